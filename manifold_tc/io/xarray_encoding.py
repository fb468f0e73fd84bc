"""The gaps and the encoding of one xarray variable, so that it survives the way back to a file.

xarray decodes a file's stored numbers (see packing.py), and keeps the way back in the variable's
`encoding`. It leaves two things to us.

- On reading, it passes over the default fill and the valid range, so some gaps arrive as numbers.
  A variable is *raw* if its data are still stored numbers: it holds integers, or it was opened
  with ``mask_and_scale=False``. Then no gap is NaN, and the fills must be stored numbers too.
- On writing, it applies the encoding without a check. So a packing is kept only if xarray's own
  encoder and decoder give the data back, and is otherwise dropped as a whole: what is left of half
  a packing, such as a valid range in stored units, would spoil every value.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .._optional import require
from ..data.messages import DataWarning, warn
from ..io_base.forms import float_type
from .packing import (
    CODING,
    DEFAULT_FILLS,
    RANGE,
    ROUNDING,
    Packing,
    invalid_values_warning,
    warn_of_clipping,
    warn_of_rounding,
)

if TYPE_CHECKING:
    import xarray as xr

_REMEDY = "predict and to_dense give them as they are."
#: How far, relative to its size, a fill may move in a few operations on float32 numbers.
_FLOAT_TOLERANCE = 4 * float(np.finfo(np.float32).eps)
_NOT_A_TIME = np.iinfo(np.int64).min  # NaT, as an integer


def is_raw(variable: xr.Variable) -> bool:
    """Whether the data of a variable are stored numbers, and not values."""
    decoded = {key for key in CODING if variable.encoding.get(key) is not None}
    if variable.dtype.kind in "iu":
        return not decoded & {"scale_factor", "add_offset"}
    undecoded = any(key in variable.attrs for key in CODING)
    return variable.dtype.kind == "f" and undecoded and not decoded


def packing_of(variable: xr.Variable) -> Packing:
    """How a variable of integers or floats is stored in its file, or would be."""
    file_type = _file_type(variable)
    if not is_raw(variable):
        return Packing.of(file_type, {**variable.encoding, **variable.attrs})
    if "_Unsigned" in variable.encoding and file_type.itemsize == variable.dtype.itemsize:
        # xarray has made the data unsigned, and has left the valid range signed.
        return Packing.of(
            file_type, {"_Unsigned": variable.encoding["_Unsigned"], **variable.attrs}
        )
    if _marks_missing_times(variable):
        in_file = [variable.encoding.get(key) for key in ("_FillValue", "missing_value")]
        markers = np.hstack([marker for marker in in_file if marker is not None])
        gaps = {"_FillValue": _NOT_A_TIME, "missing_value": markers}
        return Packing.of(variable.dtype, {**variable.attrs, **gaps})
    return Packing.of(variable.dtype, variable.attrs)


def _marks_missing_times(variable: xr.Variable) -> bool:
    """Whether the gaps are `_NOT_A_TIME`, as xarray makes them in integers that count days."""
    has_marker = any(variable.encoding.get(k) is not None for k in ("_FillValue", "missing_value"))
    return has_marker and variable.dtype == np.int64 and "units" in variable.attrs


def _file_type(variable: xr.Variable) -> np.dtype:
    """The type of numbers that the encoding asks for, or else that of the data."""
    asked = np.dtype(variable.encoding.get("dtype", variable.dtype))
    return asked if asked.kind in "iuf" else variable.dtype


# Finding the gaps


@dataclass(frozen=True)
class Values:
    """A variable's data as floats with NaN in every gap, and the warnings about those gaps."""

    array: np.ndarray
    warnings: tuple[DataWarning, ...] = ()


def read_values(name: Hashable, variable: xr.Variable) -> Values:
    """Load a variable, and mark the gaps that xarray has left as numbers.

    The variable is not changed. A raw one stays in the units of its stored numbers.
    """
    data = variable.values
    if data.dtype.kind == "c":  # no file packs these, so NaN marks every gap
        return Values(data)
    if data.dtype.kind != "f" and not is_raw(variable):  # such as booleans, which have no gap
        return Values(data)
    packing = packing_of(variable)
    from_file = "dtype" in variable.encoding  # xarray drops the encoding when it computes
    if is_raw(variable):
        data = stored = packing.view(data)
        gaps = np.isnan(data) | np.isin(stored, packing.declared)
    else:
        stored = packing.nearest(data) if packing.scaled else data
        gaps = np.isnan(data) | _unmasked_markers(variable)

    found = []
    unwritten = _is_default_fill(stored, packing, variable, from_file) & ~gaps
    if unwritten.any():
        fact = (
            f"{np.count_nonzero(unwritten):,} of the {data.size:,} values of {name} are NetCDF's "
            f"default fill value, {stored[unwritten][0]:.6g}, and are taken for gaps."
        )
        found.append(DataWarning(fact, code="default-fill"))
        gaps |= unwritten
    if from_file and packing.limited:
        invalid = packing.is_outside(stored) & ~gaps
        if invalid.any() and _range_is_credible(variable, packing, stored[~gaps]):
            found.append(invalid_values_warning(name, int(invalid.sum()), data.size))
            gaps |= invalid
    array = data.astype(float_type(data.dtype), copy=False)
    if found or is_raw(variable) or _is_unsigned(variable):
        array = np.where(gaps, np.nan, array)
    return Values(array, tuple(found))


def _is_unsigned(variable: xr.Variable) -> bool:
    return "_Unsigned" in variable.encoding or "_Unsigned" in variable.attrs


def _unmasked_markers(variable: xr.Variable) -> np.ndarray:
    """The cells of a decoded variable that still hold their file's ``missing_value``.

    Under ``_Unsigned``, xarray makes the numbers unsigned but not that marker: 255 is not -1.
    """
    if is_raw(variable) or not (_is_unsigned(variable) and "source" in variable.encoding):
        return np.zeros(variable.shape, bool)
    packing = packing_of(variable)
    return np.isin(packing.nearest(variable.values), packing.declared)


def _is_default_fill(
    stored: np.ndarray, packing: Packing, variable: xr.Variable, from_file: bool
) -> np.ndarray:
    """Which stored numbers are the default fill, where that cannot be a measurement."""
    if not packing.is_integer:  # nothing that is measured is 9.97e36, wherever it comes from
        return stored == np.float64(DEFAULT_FILLS["f8"])
    # Bytes use all of their few numbers, and under _Unsigned the default lies in mid-range.
    if from_file and packing.dtype.itemsize > 1 and not _is_unsigned(variable):
        return np.isin(stored, packing.default_fill)
    return np.zeros(stored.shape, bool)


def _range_is_credible(variable: xr.Variable, packing: Packing, stored: np.ndarray) -> bool:
    """Whether the valid range is meant for these stored numbers, none of which is a marker.

    It is not if it excludes them all. Nor is it if, against the convention, it is given in floats
    for packed integers, and suits their values better than it suits them.
    """
    outside = np.count_nonzero(packing.is_outside(stored))
    ends = [np.asarray(variable.attrs[key]) for key in RANGE if key in variable.attrs]
    in_floats = any(end.dtype.kind == "f" for end in ends)
    if outside == stored.size:
        return False
    if in_floats and packing.is_integer and packing.scaled:
        return bool(outside <= np.count_nonzero(packing.is_outside(packing.unpack(stored))))
    return True


# Putting the fills in


def put_fills(name: Hashable, variable: xr.Variable, gaps: np.ndarray, model: np.ndarray) -> None:
    """Write a model's values into the gaps of a variable, in a way that its file can hold.

    Parameters
    ----------
    name : hashable
        For warnings.
    variable : xarray.Variable
        It owns its data, which hold the given values. Its data, and perhaps its encoding and
        attributes, are changed.
    gaps : ndarray of bool
        Of the variable's shape.
    model : ndarray
        Of the same shape. It is NaN in the gaps that are to stay empty.
    """
    filled = gaps & ~np.isnan(model)
    if filled.any():
        put = _put_stored_numbers if is_raw(variable) else _put_values
        put(name, variable, gaps, filled, model[filled])
    secure_encoding(name, variable, filled)


def _put_stored_numbers(
    name: Hashable, variable: xr.Variable, gaps: np.ndarray, filled: np.ndarray, fills: np.ndarray
) -> None:
    """Put `fills` into the cells `filled` of a raw variable, in its own type."""
    packing = packing_of(variable)
    stored = packing.view(variable.values)
    if packing.is_outside(stored[~gaps]).any():  # a range that does not bind the given numbers
        packing = packing.without_range()
    stored[filled], clipped = replace(packing, scale=1.0, offset=0.0).pack(fills)
    variable.values = stored.view(variable.dtype.newbyteorder("=")).astype(variable.dtype)
    warn_of_clipping(name, packing, clipped, "", _REMEDY)
    warn_of_rounding(name, packing, "", _REMEDY)


def _put_values(
    name: Hashable, variable: xr.Variable, gaps: np.ndarray, filled: np.ndarray, fills: np.ndarray
) -> None:
    """Put `fills` into the cells `filled` of a decoded variable, moved only if they are invalid."""
    packing, data = packing_of(variable), variable.values
    if packing.limited:
        outside = packing.is_outside(packing.nearest(data[~gaps]))
        if outside.all() and not packing.scaled:
            _drop_false_range(name, variable)
        if outside.any():  # a range that does not bind the given values
            packing = packing.without_range()
    fills = fills.astype(data.dtype)
    moved = _would_be_gaps(packing, fills)
    stored, clipped = packing.pack(fills[moved])
    fills[moved] = packing.unpack(stored)
    data[filled] = fills
    warn_of_clipping(name, packing, clipped, "", _REMEDY)


def _would_be_gaps(packing: Packing, values: np.ndarray) -> np.ndarray:
    """Which values might be stored as a marker, or outside the valid range."""
    candidates = [packing.nearest(values)]
    if packing.is_integer:  # xarray may compute in float32, and round the other way
        exact = packing.unscaled(values)
        candidates = [np.floor(exact), np.ceil(exact)]
    risky = [packing.is_marker(stored) | packing.is_outside(stored) for stored in candidates]
    return np.logical_or.reduce(risky)


def _drop_false_range(name: Hashable, variable: xr.Variable) -> None:
    """Remove a valid range that excludes every value, as one left over from a packing does."""
    keys = [key for key in RANGE if variable.attrs.pop(key, None) is not None]
    fact = (
        f"Every value of {name} is outside its valid range, so {' and '.join(keys)} is dropped: a "
        "reader of its file would take them all for gaps."
    )
    warn(DataWarning(fact, code="dropped-range"))


# Making the encoding safe


def secure_encoding(
    name: Hashable, variable: xr.Variable, filled: np.ndarray | None = None
) -> None:
    """Change a variable's encoding and attributes as far as `to_netcdf` needs to keep its data.

    Parameters
    ----------
    name : hashable
        For warnings.
    variable : xarray.Variable
        It is changed in place. The data of one that Dask holds are not loaded, and not checked.
    filled : ndarray of bool, optional
        The cells that may move by one step of the packing. All others must come back exactly.
    """
    raw = is_raw(variable)  # asked first, since the next step makes a variable look raw
    _move_what_xarray_cannot_encode(variable)
    if variable.dtype.kind not in "iuf" or variable.chunks is not None:
        return
    if not raw:
        _warn_of_lost_digits(name, variable)
    if ROUNDING in variable.encoding and not _is_rounded(variable, filled):
        variable.attrs[ROUNDING] = variable.encoding.pop(ROUNDING)  # written, and not applied
    if _is_transformed(variable) and not _survives_encoding(variable, filled):
        _drop_packing(name, variable, raw)


def _warn_of_lost_digits(name: Hashable, variable: xr.Variable) -> None:
    """Warn if xarray has read a file's integers as floats too coarse to tell them all apart.

    That befalls 64-bit ids that have a marker, and 32-bit integers under a float32 scale.
    """
    packing = packing_of(variable)
    if not (variable.dtype.kind == "f" and packing.is_integer and "source" in variable.encoding):
        return
    largest = np.fmax.reduce(np.abs(variable.values), axis=None, initial=0)
    step = abs(packing.scale) / 2 if packing.scaled else 1  # scaling rounds there and back
    if np.spacing(largest) > step:
        fact = f"xarray has read the integers of {name} as {variable.dtype}, which rounds them."
        remedy = "To keep them, open the file with mask_and_scale=False, or use the command."
        warn(DataWarning(fact, remedy, code="values-rounded"))


def _move_what_xarray_cannot_encode(variable: xr.Variable) -> None:
    """Move keys from the encoding to the attributes, from which they reach the file as they are.

    xarray reads several markers, but refuses to write more than one. It writes ``_Unsigned`` only
    beside a marker.
    """
    encoding = variable.encoding
    fill, missing = encoding.get("_FillValue"), encoding.get("missing_value")
    if missing is not None:
        markers = np.append(missing, missing if fill is None else fill)
        if len(np.unique(markers)) > 1:  # which counts NaN once
            variable.attrs["missing_value"] = encoding.pop("missing_value")
    if "_Unsigned" in encoding and fill is None and encoding.get("missing_value") is None:
        variable.attrs["_Unsigned"] = encoding.pop("_Unsigned")


def _is_rounded(variable: xr.Variable, filled: np.ndarray | None) -> bool:
    """Whether the given values lie on the grid to which netCDF4 would round them.

    For d decimal digits, its step is the largest power of 2 that is at most 10⁻ᵈ.
    """
    given = variable.values if filled is None else variable.values[~filled]
    steps = given * 2.0 ** math.ceil(math.log2(10.0 ** int(variable.encoding[ROUNDING])))
    return np.array_equal(np.rint(steps), steps, equal_nan=True)


def _is_transformed(variable: xr.Variable) -> bool:
    """Whether the encoding would have xarray write other numbers than the data."""
    settings = [variable.encoding.get(key) for key in CODING]
    # NaN, which differs from itself, is the one marker that changes nothing.
    coded = any(setting is not None and np.all(setting == setting) for setting in settings)
    return coded or _file_type(variable) != variable.dtype


def _survives_encoding(variable: xr.Variable, filled: np.ndarray | None) -> bool:
    """Whether encoding and decoding give the `filled` cells within a step, and the rest exactly."""
    xarray = require("xarray", "io")
    data = variable.values.ravel()
    moves = np.zeros(data.shape, bool) if filled is None else filled.ravel()
    checked = ~_unmasked_markers(variable).ravel()
    if _marks_missing_times(variable):  # which xarray encodes by their units
        checked &= data != _NOT_A_TIME
    data, moves = data[checked], moves[checked]
    attrs = {key: variable.attrs[key] for key in CODING if key in variable.attrs}
    encoding = {
        key: variable.encoding[key] for key in (*CODING, "dtype") if key in variable.encoding
    }
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # of casts that fail, which the comparison shows
            flat = xarray.Variable("cell", data, attrs, encoding)
            encoded = xarray.Dataset({"data": xarray.conventions.encode_cf_variable(flat)})
            back = xarray.decode_cf(encoded)["data"].values
    except (ValueError, TypeError, OverflowError):  # such as a marker that the type cannot hold
        return False
    if not np.array_equal(back[~moves], data[~moves], equal_nan=True):
        return False
    packing = packing_of(variable)
    step = abs(packing.scale) if packing.is_integer else 0.0
    slack = step + _FLOAT_TOLERANCE * abs(packing.offset)
    return np.allclose(back[moves], data[moves], rtol=_FLOAT_TOLERANCE, atol=slack)


def _drop_packing(name: Hashable, variable: xr.Variable, raw: bool) -> None:
    """Have a variable written in the type of its data, and name what that removes.

    The attributes of a `raw` variable describe its data as they are, and stay.
    """
    file_type = _file_type(variable)
    if not raw:
        values = read_values(name, variable)
        if values.warnings or _unmasked_markers(variable).any():
            variable.values = values.array  # gaps that only the packing marked must now be NaN
    variable.encoding.pop("dtype", None)
    dropped = [key for key in CODING if variable.encoding.pop(key, None) is not None]
    if not raw:
        dropped += [key for key in (*CODING, *RANGE) if variable.attrs.pop(key, None) is not None]
    without = f", without {', '.join(dropped)}" if dropped else ""
    fact = (
        f"The packing of {name} as {file_type.name} cannot hold all of its values, so it is "
        f"dropped. A file will store the type {variable.dtype.name}{without}."
    )
    remedy = "To pack it again, set its encoding."
    warn(DataWarning(fact, remedy, code="dropped-packing"))
