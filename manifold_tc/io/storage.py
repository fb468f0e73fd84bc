"""Giving values back in the type that their file stored them in.

Every fit works in float64. A reader records the file's own type in a `Storage`, together with
the few values that a float64 would round. A writer uses it to convert back, so that given values
return exactly and each fill is the nearest value that the type can hold.

A *marker* is a value that stands for a gap, such as -999. A fill never equals one, as it would
be read as a gap again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..data.axes import Storage
from ..data.indices import row_keys
from ..data.messages import DataWarning, warn
from ..data.values import inexact_positions
from ..io_base.contents import Contents

#: How far a float moves off a marker, in its own spacings. GDAL compares with a small tolerance.
_MARKER_CLEARANCE = 16


def record_storage(
    contents: Contents,
    format: str,
    arrangement: Sequence[str] = (),
    markers: Sequence[float] = (),
    content: bytes | None = None,
) -> None:
    """Record in `contents.axes` how a file holds the values, which must still have its type.

    Parameters
    ----------
    contents : Contents
        What was read. Its `others` join the `left_out` of its axes.
    format, arrangement, markers, content
        As in `Storage`.
    """
    values = contents.values
    storage = Storage(
        format,
        values.dtype.str,
        order="F" if np.isfortran(values) else "C",
        arrangement=tuple(arrangement),
        markers=tuple(map(float, markers)),
        content=None if content is None else np.frombuffer(content, np.uint8),
    )
    is_wide = values.itemsize > (8 if values.dtype.kind == "f" else 4)
    inexact = inexact_positions(values.ravel()) if is_wide else np.empty(0, np.intp)
    if len(inexact):
        if contents.indices is None:
            indices = np.column_stack(np.unravel_index(inexact, values.shape))
        else:
            indices = contents.indices[inexact]
        storage = replace(storage, exact_indices=indices, exact_values=values.flat[inexact])
    left_out = (*contents.axes.left_out, *contents.others)
    contents.axes = replace(contents.axes, storage=storage, left_out=left_out)


def to_type(values: np.ndarray, dtype: DTypeLike, markers: Sequence[float] = ()) -> np.ndarray:
    """The nearest values that `dtype` can hold and that are no markers.

    Parameters
    ----------
    values : ndarray
        Real numbers. NaN stays NaN among floats, and is arbitrary among integers.
    dtype : dtype
        Of booleans, integers or floats.
    markers : sequence of float
        Values to avoid. Booleans have no room for that.

    Returns
    -------
    ndarray
        A new array of that type.
    """
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return values >= 0.5
    if values.dtype == dtype:
        result = values.copy()
    elif dtype.kind == "f":
        largest = np.finfo(dtype.str).max
        with np.errstate(over="ignore"):
            result = values.astype(dtype)
        overflowed = np.isinf(result) & np.isfinite(values)
        result[overflowed] = np.copysign(largest, result[overflowed])
    else:
        result = _to_integers(np.nan_to_num(values.astype(np.float64)), dtype)
    avoided = held_markers(markers, dtype)
    for marker in avoided:
        hits = result == marker
        if hits.any():
            below, above = (_next_free(marker, step, avoided) for step in (-1, 1))
            if below is None or above is None:
                result[hits] = above if below is None else below
            else:
                result[hits] = np.where(values[hits] < float(marker), below, above)
    return result


def _to_integers(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round and clip. The largest 64-bit integer is no float64, so it is put in afterwards."""
    limits, rounded = np.iinfo(dtype), np.rint(values)
    too_large = rounded >= float(limits.max)
    result = np.where(too_large, 0, np.maximum(rounded, float(limits.min))).astype(dtype)
    result[too_large] = limits.max
    return result


def held_markers(markers: Sequence[float], dtype: np.dtype) -> np.ndarray:
    """The finite markers as values of `dtype`, without those that no integer of it equals."""
    finite = [marker for marker in markers if np.isfinite(float(marker))]
    if dtype.kind == "f":
        return to_type(np.array(finite, np.float64), dtype) if finite else np.empty(0, dtype)
    lowest, highest = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.array([int(m) for m in finite if m % 1 == 0 and lowest <= m <= highest], dtype)


def _next_free(marker: np.generic, step: int, markers: np.ndarray) -> np.generic | None:
    """The first value above (`step` 1) or below (-1) a marker that is none, if the type has one."""
    kind, taken = markers.dtype.type, set(markers.tolist())
    if markers.dtype.kind == "f":
        limits = np.finfo(markers.dtype)
        value = float(marker)  # type: ignore[arg-type]
        stride = max(_MARKER_CLEARANCE * float(limits.eps) * abs(value), float(limits.tiny))
        lowest, highest = float(limits.min), float(limits.max)
    else:
        value, stride = marker.item(), 1
        lowest, highest = np.iinfo(markers.dtype).min, np.iinfo(markers.dtype).max
    while lowest <= (value := value + step * stride) <= highest:
        if kind(value).item() not in taken:
            return kind(value)
    return None


def first_rows(wanted: np.ndarray, among: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """For each row of the indices `wanted`, the first equal row of `among`, or -1.

    Neither needs to be sorted.
    """
    keys = row_keys(list(np.vstack([among, wanted]).T), shape)
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    rows = first[inverse[len(among) :]]
    return np.where(rows < len(among), rows, -1)


def exact_places(contents: Contents) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Where `contents.values` holds the rounded form of one of the file's values, and those values.

    An entry that was held out or masked since the reading has a fill, and is not among them.
    """
    storage = contents.axes.storage
    if storage is None or storage.exact_indices is None or storage.exact_values is None:
        return (np.empty(0, np.intp),) * contents.values.ndim, np.empty(0, np.int64)
    exact = storage.exact_values
    if contents.indices is None:
        places = tuple(storage.exact_indices.T)
    else:
        rows = first_rows(storage.exact_indices, contents.indices, contents.axes.shape)
        places, exact = (rows[rows >= 0],), exact[rows >= 0]
    unchanged = contents.values[places].astype(np.float64) == exact.astype(np.float64)
    return tuple(place[unchanged] for place in places), exact[unchanged]


def stored_values(
    contents: Contents, dtype: DTypeLike, markers: Sequence[float] = ()
) -> np.ndarray:
    """`to_type` of the values, where `dtype` is their file's: given ones are exact again."""
    storage = contents.axes.storage
    result = to_type(contents.values, dtype, [*markers, *(storage.markers if storage else ())])
    places, exact = exact_places(contents)
    result[places] = exact
    return result


def in_stored_type(contents: Contents, path: Path, kind: str) -> Contents:
    """The contents in the type of their file, for a format that can hold any type.

    Integers become floats if gaps remain or fills have fractions, and a warning says so. But
    where floats would round given values, the type stays and the fills are rounded instead.

    Parameters
    ----------
    contents : Contents
        What is to be written.
    path : Path
        The output, for the warnings.
    kind : str
        The output's format. In the input's own, the values also get their order in memory.
    """
    storage, values = contents.axes.storage, contents.values
    if storage is None:
        return contents
    if _needs_conversion(values, storage, path):
        values = stored_values(contents, storage.dtype)
    if storage.order == "F" and kind == storage.format:
        values = np.asfortranarray(values)
    return replace(contents, values=values)


def _needs_conversion(values: np.ndarray, storage: Storage, path: Path) -> bool:
    """Whether to convert `values` to the stored type, by the rule of `in_stored_type`.

    Warns of what either answer loses.
    """
    dtype, exact = np.dtype(storage.dtype), storage.exact_values
    if exact is not None and exact.dtype != dtype:  # the digits of a text file
        warn_of_rounding(storage, path)
        return False
    if dtype.kind == "f" or values.dtype.kind != "f":
        return bool(values.dtype != dtype)
    if np.isnan(values).any():
        warn_of_type(path, dtype.name, values.dtype.name, "so that NaN can mark the gaps")
        warn_of_rounding(storage, path)
        return False
    if np.array_equal(to_type(values, dtype), values):
        return True
    if exact is None:
        warn_of_type(path, dtype.name, values.dtype.name, "to hold the fills as they are")
        return False
    fact = f"The fills in {path} are rounded to {dtype.name}, as floats would round given values."
    warn(DataWarning(fact, code="fills-rounded"))
    return True


def warn_of_type(path: Path, given: str, written: str, reason: str) -> None:
    """Say that `path` has the type `written` where the input had `given`, and the `reason`."""
    fact = f"{path} has the type {written} in place of {given}, {reason}."
    warn(DataWarning(fact, code="type-changed"))


def warn_of_rounding(storage: Storage | None, path: Path) -> None:
    """Say that `path`, which holds float64, rounds given values, if it does."""
    if storage is not None and storage.exact_values is not None:
        exact = storage.exact_values
        fact = (
            f"{path} holds floats, which round {len(exact):,} of the given values, "
            f"such as {exact[0]!s}."
        )
        remedy = "They stay exact in a filled file of the input's own format."
        warn(DataWarning(fact, remedy, code="values-rounded"))
