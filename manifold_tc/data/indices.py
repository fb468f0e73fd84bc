"""Checking, ordering and numbering rows of indices."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_KEY_LIMIT = 2**63 - 1


def is_integer(value: object) -> bool:
    """Whether `value` is an integer, and not a boolean."""
    return isinstance(value, int | np.integer) and not isinstance(value, bool)


def check_shape(shape: Any) -> tuple[int, ...]:
    """`shape` as Python integers, whose products cannot overflow."""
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
    """`indices` as an (m, K) int64 array. Nothing wraps and nothing is rounded."""
    array = np.asarray(indices)
    if array.shape == (0,):
        array = np.empty((0, len(shape)), np.int64)
    if array.ndim != 2 or array.shape[1] != len(shape):
        raise ValueError(
            f"indices must have shape (m, {len(shape)}), one row for each entry; got "
            f"{array.shape}. For the result of np.nonzero, use np.column_stack."
        )
    if array.dtype.kind not in "iuf":
        raise ValueError(f"indices must be integers from 0; got values of type {array.dtype}.")
    for mode, size in enumerate(shape if len(array) else ()):
        column = array[:, mode]
        whole = array.dtype.kind != "f" or np.array_equal(column, np.floor(column))
        if not (whole and column.min() >= 0 and column.max() < size):
            row = np.argmax((column < 0) | (column >= size) | (column != np.floor(column)))
            raise ValueError(
                f"Index {column[row]} in row {row}, mode {mode} is not valid: it must be a "
                f"whole number from 0 to {size - 1}."
            )
    return np.ascontiguousarray(array, dtype=np.int64)


def row_keys(columns: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
    """One int64 for each row, ordered as the rows are.

    It is the flat index where that fits. Otherwise only the values that occur are numbered,
    so keys from different calls cannot be compared.
    """
    keys, span = columns[0].astype(np.int64), int(sizes[0])
    for column, size in zip(columns[1:], sizes[1:], strict=True):
        if span * size > _KEY_LIMIT:
            keys, span = np.unique(keys, return_inverse=True)[1], len(keys)
        if span * size > _KEY_LIMIT:
            column, size = np.unique(column, return_inverse=True)[1], len(keys)
        keys *= size
        keys += column
        span *= size
    return keys


def sorting_order(keys: np.ndarray) -> np.ndarray | None:
    """The stable order that sorts non-negative int64 `keys`, or None if they are sorted."""
    if np.all(keys[1:] >= keys[:-1]):
        return None
    bits = (len(keys) - 1).bit_length()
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
    """Where each run of equal keys starts, and then the total."""
    changes = np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1
    return np.concatenate([[0], changes, [len(sorted_keys)]])


def find_rows(table: np.ndarray, queries: np.ndarray, sizes: Sequence[int]) -> np.ndarray:
    """The position of each row of `queries` in the sorted rows of `table`, or -1."""
    if len(table) == 0:
        return np.full(len(queries), -1)
    if math.prod(sizes) <= _KEY_LIMIT:
        known, asked = row_keys(list(table.T), sizes), row_keys(list(queries.T), sizes)
    else:
        both = row_keys(list(np.concatenate([table, queries]).T), sizes)
        known, asked = both[: len(table)], both[len(table) :]
    positions = np.minimum(np.searchsorted(known, asked), len(known) - 1)
    return np.where(known[positions] == asked, positions, -1)


def without(shape: Sequence[int], mode: int) -> tuple[int, ...]:
    """The sizes of the other modes."""
    return (*shape[:mode], *shape[mode + 1 :])


def pick(array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """The values at (m, K) indices of an array whose modes of size 1 broadcast."""
    where = tuple(indices[:, mode] if size > 1 else 0 for mode, size in enumerate(array.shape))
    return np.broadcast_to(array[where], len(indices))
