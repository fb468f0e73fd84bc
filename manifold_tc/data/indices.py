"""Checking, ordering and finding rows of indices.

The indices of m entries of a tensor with K modes form an (m, K) array, with one row for each
entry. Rows are sorted in C order, the last mode varying fastest. To sort or search them quickly,
each row is reduced to a key: one integer that orders as the row does.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .masked import as_array

_KEY_LIMIT = 2**63 - 1  # the largest int64


def is_integer(value: object) -> bool:
    """Whether `value` is an integer, and not a boolean.

    Parameters
    ----------
    value : object

    Returns
    -------
    bool
        True for Python's and NumPy's integers.
    """
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_shape(shape: Any) -> tuple[int, ...]:
    """Check that `shape` is that of a tensor, or raise a `ValueError`.

    Parameters
    ----------
    shape : sequence of int
        At least two positive sizes.

    Returns
    -------
    tuple of int
        Python's integers, whose products cannot overflow.
    """
    sizes = tuple(shape) if np.iterable(shape) else (shape,)
    if not all(is_integer(size) and 1 <= size <= _KEY_LIMIT for size in sizes):
        raise ValueError(f"shape must hold positive integers, one for each mode; got {shape!r}.")
    if len(sizes) < 2:
        raise ValueError(
            f"A tensor needs at least 2 modes, and shape {sizes} has {len(sizes)}. "
            "Reshape a series into a table: one column, as series[:, None] or to_frame() gives."
        )
    return tuple(int(size) for size in sizes)


def check_indices(indices: ArrayLike, shape: Sequence[int]) -> np.ndarray:
    """Check the user's indices. A negative, fractional or masked one is a `ValueError`.

    Parameters
    ----------
    indices : array_like of shape (m, K)
        Integers, or floats that are whole. It may be empty.
    shape : sequence of int
        The size of each of the K modes.

    Returns
    -------
    ndarray of shape (m, K)
        C-contiguous int64, which shares the memory of `indices` if that is so already.
    """
    given = as_array(indices)
    array = np.asarray(given)
    if array.shape == (0,):
        array = np.empty((0, len(shape)), np.int64)
    if array.ndim != 2 or array.shape[1] != len(shape):
        raise ValueError(
            f"indices must have shape (m, {len(shape)}), one row for each entry; got "
            f"{array.shape}. For the result of np.nonzero, use np.column_stack."
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"indices must be integers from 0; got values of type {array.dtype}.")
    refuse_masked_indices(given)
    if len(array):
        for mode, size in enumerate(shape):
            _check_column(array[:, mode], mode, size)
    return np.ascontiguousarray(array, dtype=np.int64)


def refuse_masked_indices(indices: np.ndarray) -> None:
    """Raise a `ValueError` if any of an array of rows of `indices` is masked."""
    if np.ma.is_masked(indices):
        row = np.argwhere(np.ma.getmaskarray(indices))[0, 0]
        raise ValueError(f"An index in row {row} is masked, so it names no entry. Leave it out.")


def _check_column(column: np.ndarray, mode: int, size: int) -> None:
    """Raise a `ValueError` unless the indices in `mode` are whole numbers from 0 below `size`."""
    whole = column.dtype.kind != "f" or np.array_equal(column, np.floor(column))
    if not (whole and column.min() >= 0 and column.max() < size):
        row = np.argmax((column < 0) | (column >= size) | (column != np.floor(column)))
        raise ValueError(
            f"Index {column[row]} in row {row}, mode {mode} is not valid: it must be a "
            f"whole number from 0 to {size - 1}."
        )


def row_keys(columns: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """Give each row of indices one integer, which orders as the rows do.

    Parameters
    ----------
    columns : sequence of ndarray of shape (m,)
        The indices in each mode, the most significant first.
    sizes : sequence of int
        The size of each of those modes.

    Returns
    -------
    ndarray of shape (m,)
        The flat index, in int64, where that fits. Otherwise only the values that occur are
        numbered, so keys from different calls cannot be compared.
    """
    keys = columns[0].astype(np.int64)
    span = int(sizes[0])  # every key is below it
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        if span * size > _KEY_LIMIT:
            keys = _dense_ranks(keys)
            span = len(keys)
        if span * size > _KEY_LIMIT:
            column = _dense_ranks(column)
            size = len(keys)
        keys *= size
        keys += column
        span *= size
    return keys


def _dense_ranks(numbers: np.ndarray) -> np.ndarray:
    """Replace each number by its position among the distinct ones, which keeps their order."""
    return np.unique(numbers, return_inverse=True)[1]


def sorting_order(keys: np.ndarray) -> np.ndarray | None:
    """Find the stable order that sorts `keys`, and leave them as they are.

    Parameters
    ----------
    keys : ndarray of shape (m,)
        Non-negative int64.

    Returns
    -------
    ndarray of shape (m,), or None
        The permutation, or None if the keys are sorted already.
    """
    if np.all(keys[1:] >= keys[:-1]):
        return None
    bits = (len(keys) - 1).bit_length()  # of a position
    if int(keys.max()).bit_length() + bits > 64:
        return np.argsort(keys, kind="stable")
    # Sorting values with their positions packed in is several times faster than argsort.
    packed = keys.astype(np.uint64)
    packed <<= np.uint64(bits)
    packed |= np.arange(len(keys), dtype=np.uint64)
    packed.sort()
    packed &= np.uint64(2**bits - 1)
    return packed.view(np.int64)


def run_pointers(sorted_keys: np.ndarray) -> np.ndarray:
    """Find the runs of equal keys.

    Parameters
    ----------
    sorted_keys : ndarray of shape (m,)

    Returns
    -------
    ndarray of shape (runs + 1,)
        Where each run starts, and then ``m``.
    """
    changes = np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1
    return np.concatenate([[0], changes, [len(sorted_keys)]])


def find_rows(table: np.ndarray, queries: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """Look up rows of indices by binary search.

    Parameters
    ----------
    table : ndarray of shape (m, K)
        Sorted rows.
    queries : ndarray of shape (n, K)
    sizes : sequence of int
        The size of each mode.

    Returns
    -------
    ndarray of shape (n,)
        The position of each query in `table`, or -1 if it is absent.
    """
    if len(table) == 0:
        return np.full(len(queries), -1)
    if math.prod(sizes) <= _KEY_LIMIT:
        known = row_keys(list(table.T), sizes)
        asked = row_keys(list(queries.T), sizes)
    else:  # such keys can be compared only if they come from one call
        both = row_keys(list(np.concatenate([table, queries]).T), sizes)
        known, asked = both[: len(table)], both[len(table) :]
    positions = np.minimum(np.searchsorted(known, asked), len(known) - 1)
    return np.where(known[positions] == asked, positions, -1)


def without(shape: Sequence[int], mode: int) -> tuple[int, ...]:
    """Leave one mode out of a shape.

    Parameters
    ----------
    shape : sequence of int
        Sizes, or any other number for each mode.
    mode : int
        Counted from 0.

    Returns
    -------
    tuple of int
    """
    return (*shape[:mode], *shape[mode + 1 :])


def pick(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Read an array at `indices` as if it were broadcast to the tensor's shape.

    Parameters
    ----------
    array : ndarray
        It has K axes, each of its mode's size or of size 1.
    indices : ndarray of shape (m, K)

    Returns
    -------
    ndarray of shape (m,)
        Read-only.
    """
    where = tuple(indices[:, mode] if size > 1 else 0 for mode, size in enumerate(array.shape))
    return np.broadcast_to(array[where], len(indices))
