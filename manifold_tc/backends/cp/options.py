"""The options `nonnegative` and `fixed` of CP: their checks, and their modes as numbers.

A user may name modes, and give a fixed factor with labelled rows, before any data are known. So
the options are checked when the method is made, and matched to the data's axes when it is fitted.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...data.axes import Axes
from ...data.indices import is_integer
from ...data.labels import as_labels
from ...data.lookup import find_labels
from ...data.modes import Mode, mode_number, mode_numbers

Array = np.ndarray


class FixedFactors(dict[Mode, Array]):
    """Read-only factors by mode. It compares and hashes by value, and prints only the shapes.

    `labels` has, by mode, the row labels of a factor that came with some. They last only until
    `numbered_fixed` has put the rows in the data's order.
    """

    def __init__(
        self, factors: Any = (), labels: Mapping[Mode, list[object]] | None = None
    ) -> None:
        super().__init__(factors)
        self.labels = dict(labels or {})
        for factor in self.values():
            factor.setflags(write=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or self.keys() != other.keys():
            return False
        same_values = all(np.array_equal(factor, other[mode]) for mode, factor in self.items())
        return same_values and self.labels == getattr(other, "labels", {})

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset((mode, factor.shape) for mode, factor in self.items()))

    def __repr__(self) -> str:
        shapes = (f"{mode!r}: {len(a)} x {a.shape[1]} array" for mode, a in self.items())
        return f"{{{', '.join(shapes)}}}"


def check_nonnegative(nonnegative: Any) -> bool | tuple[Mode, ...]:
    """Return the option as True, False or a tuple of modes, or refuse it. 0 and 1 are modes."""
    if nonnegative is None or isinstance(nonnegative, bool | np.bool_):
        return bool(nonnegative)
    is_one_mode = isinstance(nonnegative, str) or not np.iterable(nonnegative)
    modes = [nonnegative] if is_one_mode else list(nonnegative)
    if isinstance(nonnegative, Mapping) or not all(map(_is_mode, modes)):
        raise ValueError(
            "nonnegative must be True, False, or modes by number or name, such as (0, 2); "
            f"got {nonnegative!r}."
        )
    return tuple(map(_plain_mode, modes)) or False


def check_fixed(fixed: Any) -> FixedFactors | None:
    """Copy a user's ``{mode: factor}``, checked as far as is possible without the data."""
    if fixed is None or isinstance(fixed, FixedFactors):
        return fixed
    if not (isinstance(fixed, Mapping) and all(map(_is_mode, fixed))):
        raise TypeError("fixed must map modes to their factors, as in fixed={1: spectra}.")
    factors = {_plain_mode(mode): _checked_factor(factor, mode) for mode, factor in fixed.items()}
    if len({factor.shape[1] for factor in factors.values()}) > 1:
        raise ValueError(
            f"The fixed factors are {FixedFactors(factors)}. Give each one column for every "
            "component, so that they have equally many."
        )
    labels = {_plain_mode(mode): _row_labels(factor) for mode, factor in fixed.items()}
    return FixedFactors(factors, {mode: each for mode, each in labels.items() if each}) or None


def rank_with_fixed(rank: int | None, fixed: FixedFactors | None) -> int | None:
    """The rank that fixed factors set, or without any `rank` itself. Refuse a disagreement."""
    if not fixed:
        return rank
    columns = int(next(iter(fixed.values())).shape[1])
    if rank not in (None, columns):
        raise ValueError(
            f"rank is {rank}, but the fixed factors have {columns} columns, one for each "
            "component. Leave rank out, or give factors with that many columns."
        )
    return columns


def numbered_fixed(fixed: FixedFactors | None, axes: Axes) -> FixedFactors | None:
    """Key the factors by the modes' numbers, with one row for each of the data's slices."""
    if not fixed:
        return None
    numbered: dict[int, Array] = {}
    for key, factor in fixed.items():
        mode = mode_number(key, len(axes.shape), axes.names)
        if mode in numbered:
            raise ValueError(f"Mode {mode} has two fixed factors. Give it one.")
        if key in fixed.labels:
            factor = factor[_rows_by_label(fixed.labels[key], axes, mode)]
        if len(factor) != axes.shape[mode]:
            raise ValueError(
                f"The fixed factor of mode {key!r} has {len(factor)} rows, but that mode has "
                f"{axes.shape[mode]} slices. Give it a row for each slice, and a column for each "
                "component."
            )
        numbered[mode] = factor
    if len(numbered) == len(axes.shape):
        raise ValueError(
            "Every factor is fixed, so nothing is left to fit. Leave a mode out of fixed, or use "
            "mtc.CPTensor(factors) for that model."
        )
    return FixedFactors(sorted(numbered.items()))


def numbered_nonnegative(
    nonnegative: Any, fixed: FixedFactors | None, axes: Axes
) -> bool | tuple[int, ...]:
    """Give listed modes by number. Refuse one whose numbered `fixed` factor says otherwise."""
    if isinstance(nonnegative, bool):
        return nonnegative
    modes = mode_numbers(nonnegative, axes)
    for mode in modes:
        if fixed and mode in fixed and fixed[mode].min() < 0:
            raise ValueError(
                f"Mode {mode} is listed in nonnegative, but its fixed factor has a negative "
                "element. Clip the factor, or leave that mode out of nonnegative."
            )
    return modes


def _is_mode(mode: object) -> bool:
    return isinstance(mode, str) or is_integer(mode)


def _plain_mode(mode: Any) -> Mode:
    """A mode as Python's own string or integer, which prints and saves plainly."""
    return str(mode) if isinstance(mode, str) else int(mode)


def _checked_factor(factor: Any, mode: Mode) -> Array:
    """Copy one fixed factor to float64, or refuse it."""
    what = f"The fixed factor of mode {mode!r}"
    array = np.asarray(factor)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(
            f"{what} has shape {array.shape}. Give a matrix with a row for each slice, and a "
            "column for each component."
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{what} must hold real numbers, not {array.dtype}.")
    if np.ma.is_masked(factor) or not np.isfinite(array).all():
        raise ValueError(f"{what} has a gap or an infinite value. Fill it in first.")
    return np.array(array, np.float64, order="C")


def _row_labels(factor: Any) -> list[object] | None:
    """The row labels of a pandas frame or an xarray array. pandas' own numbering is not one."""
    if hasattr(factor, "dims") and hasattr(factor, "indexes"):
        index = factor.indexes.get(factor.dims[0])
    elif hasattr(factor, "columns") and hasattr(factor, "index"):
        index = factor.index
        if index.name is None and list(index) == list(range(len(index))):
            return None
    else:
        return None
    return None if index is None else list(index.to_numpy())


def _rows_by_label(labels: list[object], axes: Axes, mode: int) -> Array:
    """For each of the data's slices in `mode`, find its row among a fixed factor's `labels`."""
    wanted = axes.along(mode)
    if wanted is None:  # nothing to match, so the rows keep their order
        return np.arange(len(labels))
    rows = find_labels(as_labels(labels), wanted, axes.date_order)
    if (rows < 0).any():
        missing = axes.describe(mode, [int(np.argmax(rows < 0))])
        raise ValueError(
            f"The fixed factor has no single row for {missing}. Give it one for each label, or "
            "pass it as a NumPy array with its rows in the data's order."
        )
    return rows
