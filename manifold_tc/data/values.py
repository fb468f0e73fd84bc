"""Checking observed values, and merging those that share an index."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .axes import Axes

MERGE_RULES = ("mean", "sum", "last")  # the values of `duplicates`


class DuplicateError(ValueError):
    """The same index twice. A reader can say where the two `rows` were in its file."""

    REMEDY = 'Pass duplicates="mean", "sum" or "last" to merge such rows.'

    def __init__(self, message: str, entry: str = "", rows: tuple[int, int] = (0, 0)) -> None:
        super().__init__(message)
        self.entry, self.rows = entry, rows

    @classmethod
    def of(cls, entry: str, first: int, second: int) -> DuplicateError:
        message = f"Index {entry} is a duplicate: it is in rows {first} and {second}. {cls.REMEDY}"
        return cls(message, entry, (first, second))


def as_real(array: ArrayLike, what: str) -> np.ndarray:
    """Convert to float64 as ``np.asarray(array, float)`` does, but lose nothing in silence.

    Parameters
    ----------
    array : array_like
        Dense numbers of any shape. For a sparse matrix, check its ``data``.
    what : str
        What an error calls it, at the start of a sentence, such as "factors[0]".

    Returns
    -------
    ndarray of float64
        `array` itself if it is one. Masked values become NaN.

    Raises
    ------
    ValueError
        If it is complex, even with imaginary parts of zero.
    """
    numbers = np.asanyarray(array)
    if numbers.dtype == object:
        is_complex = any(np.iscomplexobj(item) for item in numbers.flat)
    else:
        is_complex = numbers.dtype.kind == "c"
    if is_complex:
        raise ValueError(
            f"{what} must hold real numbers, not complex values. Take the real part, or treat "
            "the real and imaginary parts separately."
        )
    return np.asarray(np.ma.filled(numbers.astype(np.float64, copy=False), np.nan))


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """`values` as an array of real numbers. `name` is what an error calls them."""
    array = np.asarray(values)
    if array.dtype.kind not in "biuf":
        kind = {"c": "complex", "U": "text", "S": "text"}.get(array.dtype.kind, str(array.dtype))
        raise ValueError(
            f"{name} must hold real numbers, not {kind} values. Convert them, with NaN for gaps."
        )
    return array


def finite_values(values: ArrayLike, indices: np.ndarray, axes: Axes, name: str) -> np.ndarray:
    """One finite float for each row of `indices`, as a copy."""
    array = real_array(values, name).astype(np.float64)
    if array.shape != (len(indices),):
        raise ValueError(
            f"{name} must have shape ({len(indices)},), one for each index; got {array.shape}."
        )
    bad = ~np.isfinite(array) | np.ma.getmask(values)
    if bad.any():
        row = int(np.argmax(bad))
        found = "masked" if np.isfinite(array[row]) else array[row]
        raise ValueError(
            f"Observed {name} must be finite, and the one at index {axes.entry(indices[row])} "
            f"(row {row}) is {found}. Leave it out, or mark it as a gap."
        )
    return array


def merge_duplicates(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    order: np.ndarray,
    pointers: np.ndarray,
    rule: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """One row for each index. `order` sorts the rows, and `pointers` bound its equal runs."""
    starts, counts, last = pointers[:-1], np.diff(pointers), order[pointers[1:] - 1]
    if rule == "last":
        return indices[last], values[last], None if weights is None else weights[last]
    merged = np.add.reduceat(values[order], starts)
    summed = None if weights is None else np.add.reduceat(weights[order], starts)
    if rule == "mean":
        merged /= counts
        if weights is not None and summed is not None:
            weighted = np.add.reduceat((values * weights)[order], starts)
            np.divide(weighted, summed, out=merged, where=summed > 0)
    return indices[last], merged, summed
