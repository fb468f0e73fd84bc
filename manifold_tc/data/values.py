"""Checking observed values, and merging those that share an index.

Models are fitted in float64, or in complex128 where a caller allows it. Elsewhere complex numbers
are refused, because a cast would drop their imaginary parts. A masked value is never read as the
number under its mask.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .axes import Axes
from .masked import as_array

MERGE_RULES = ("mean", "sum", "last")  # the values of `duplicates`


class DuplicateError(ValueError):
    """The same index twice.

    Attributes
    ----------
    entry : str
        The index, in the user's labels.
    rows : tuple of int
        The two rows that hold it, from 0, so that a reader can say where they are in its file.
    """

    REMEDY = 'Pass duplicates="mean", "sum" or "last" to merge such rows.'

    def __init__(self, message: str, entry: str = "", rows: tuple[int, int] = (0, 0)) -> None:
        super().__init__(message)
        self.entry = entry
        self.rows = rows

    @classmethod
    def of(cls, entry: str, first: int, second: int) -> DuplicateError:
        """The error, in its usual words, for an `entry` that is in rows `first` and `second`."""
        message = f"Index {entry} is a duplicate: it is in rows {first} and {second}. {cls.REMEDY}"
        return cls(message, entry, (first, second))


def as_real(array: ArrayLike, what: str) -> np.ndarray:
    """Convert to float64 as ``np.asarray(array, float)`` does, but refuse complex values.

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
    if type(array) is np.ndarray and array.dtype == np.float64:
        return array
    numbers = as_array(array)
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


def values_and_gaps(
    values: ArrayLike, what: str, allow_complex: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Separate numbers from the marks of their gaps. Any other type is refused.

    Parameters
    ----------
    values : array_like
        Booleans, integers or floats, in any container that `as_array` takes.
    what : str
        What an error calls them, at the start of a sentence.
    allow_complex : bool
        Whether they may be complex too. NaN in either part then marks a gap.

    Returns
    -------
    numbers : ndarray
        A plain array in the type of `values`, not a copy. In the gaps it may hold anything.
    gaps : ndarray of bool
        True where a value is NaN or masked.
    """
    array = as_array(values)
    if array.dtype.kind not in ("biufc" if allow_complex else "biuf"):
        kind = {"c": "complex", "U": "text", "S": "text"}.get(array.dtype.kind, str(array.dtype))
        raise ValueError(
            f"{what} must hold real numbers, not {kind} values. Convert them, with NaN for gaps."
        )
    numbers = np.asarray(array)
    gaps = np.isnan(numbers)
    if np.ma.is_masked(array):
        gaps |= np.ma.getmaskarray(array)
    return numbers, gaps


def finite_values(
    values: ArrayLike, indices: np.ndarray, axes: Axes, what: str, allow_complex: bool = False
) -> np.ndarray:
    """Check that there is one finite, unmasked number for each row of `indices`.

    Parameters
    ----------
    values : array_like of shape (m,)
    indices : ndarray of shape (m, K)
    axes : Axes
        The labels by which an error names an entry.
    what : str
        What an error calls the numbers, such as "values" or "weights".
    allow_complex : bool

    Returns
    -------
    ndarray of shape (m,)
        A copy in float64, or in complex128.
    """
    given = as_array(values)
    numbers, gaps = values_and_gaps(given, what, allow_complex)
    if numbers.shape != (len(indices),):
        raise ValueError(
            f"{what} must have shape ({len(indices)},), one for each index; got {numbers.shape}."
        )
    with np.errstate(over="ignore"):  # a long double may overflow, which is reported below
        floats = in_double(numbers, copy=True)
    bad = gaps | np.isinf(floats)
    if not bad.any():
        return floats

    row = int(np.argmax(bad))
    found = str(numbers[row])
    if np.ma.getmaskarray(given)[row]:
        found = "masked"
    elif np.isfinite(numbers[row]):
        found += ", too large for float64"
    raise ValueError(
        f"Observed {what} must be finite, and the one at index {axes.entry(indices[row])} "
        f"(row {row}) is {found}. Leave it out, or mark it as a gap."
    )


def in_double(numbers: np.ndarray, copy: bool = False) -> np.ndarray:
    """Convert an array to complex128 if it is complex, and otherwise to float64."""
    return numbers.astype(np.complex128 if numbers.dtype.kind == "c" else np.float64, copy=copy)


def inexact_positions(numbers: np.ndarray) -> np.ndarray:
    """Find the numbers that float64 cannot hold: some 64-bit integers and long doubles.

    Parameters
    ----------
    numbers : ndarray of shape (m,)
        Numbers of any type, within the range of float64.

    Returns
    -------
    ndarray of int
        Their positions, in rising order.
    """
    if numbers.dtype.kind == "c":
        return np.union1d(inexact_positions(numbers.real), inexact_positions(numbers.imag))
    is_float = numbers.dtype.kind == "f"
    if numbers.dtype.itemsize <= (8 if is_float else 4):
        return np.empty(0, np.intp)
    floats = numbers.astype(np.float64)
    if is_float:
        return np.flatnonzero((floats != numbers) & ~np.isnan(floats))
    # The largest integers round up to a power of two, which cannot be converted back.
    floats[floats >= float(np.iinfo(numbers.dtype).max)] = 0
    return np.flatnonzero(floats.astype(numbers.dtype) != numbers)


def merge_duplicates(
    indices: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray | None,
    order: np.ndarray,
    pointers: np.ndarray,
    rule: str,
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Merge the rows that have the same index into one.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
    values : ndarray of shape (m,)
    weights : ndarray of shape (m,), or None
    order : ndarray of shape (m,)
        The stable permutation that sorts the rows.
    pointers : ndarray of shape (distinct + 1,)
        Where each run of equal indices starts among the sorted rows, and then ``m``.
    rule : {"mean", "sum", "last"}
        "last" keeps the last row of a run. The others add its weights; the mean is weighted.

    Returns
    -------
    indices, values, weights
        One row for each distinct index, sorted.
    """
    starts = pointers[:-1]
    last = order[pointers[1:] - 1]
    if rule == "last":
        return indices[last], values[last], None if weights is None else weights[last]
    merged = np.add.reduceat(values[order], starts)
    if rule == "mean":
        merged /= np.diff(pointers)
    if weights is None:
        return indices[last], merged, None
    total_weights = np.add.reduceat(weights[order], starts)
    if rule == "mean":  # a run whose weights are all zero keeps its plain mean
        weighted = np.add.reduceat((values * weights)[order], starts)
        np.divide(weighted, total_weights, out=merged, where=total_weights > 0)
    return indices[last], merged, total_weights
