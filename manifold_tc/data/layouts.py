"""Sparse entries grouped by the fibres along a mode, or by the slices of a mode.

A fibre along a mode is the entries that share their indices in all the other modes. A slice of a
mode is the entries that share their index in it. Kernels work through one group at a time, so
they need each group's entries side by side. A slot is a position in that arrangement.

A grouping depends on the indices alone. Its users keep it on the entries, with `cached`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..kernels.small import is_small
from ..kernels.sorting import counting_sort
from .indices import row_keys, run_pointers, sorting_order, without


@dataclass(frozen=True, eq=False)
class Grouping:
    """Entries in groups, as in a compressed sparse row matrix.

    Integers are unsigned where kernels index with them, which spares a test for negative ones.

    Attributes
    ----------
    pointers : array
        Group g owns the slots from ``pointers[g]`` to ``pointers[g + 1]``.
    order : array
        The entry in each slot. Within a group, entries keep their given order.
    rows : array
        For each slot, the indices that vary within its group.
    """

    pointers: np.ndarray
    order: np.ndarray
    rows: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        """The number of entries in each group."""
        return np.diff(self.pointers).astype(np.int64, copy=False)

    def same_as_next(self) -> np.ndarray:
        """For each slot but the last, whether the next one is in the same group."""
        continues_group = np.ones(int(self.pointers[-1]) + 1, bool)
        continues_group[self.pointers] = False
        return continues_group[1:-1]

    def without_singletons(self) -> Grouping:
        """The groups that hold several entries."""
        lengths = self.lengths
        slots = np.repeat(lengths > 1, lengths)
        pointers = np.append(0, np.cumsum(lengths[lengths > 1])).astype(self.pointers.dtype)
        return Grouping(pointers, self.order[slots], self.rows[slots])


def mode_keys(indices: np.ndarray, shape: Sequence[int], modes: Sequence[int]) -> np.ndarray:
    """Give each entry a sort key from its indices in some of the modes.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
    shape : sequence of int
    modes : sequence of int
        The last of them varies fastest.

    Returns
    -------
    ndarray of shape (m,)
        int64, and equal for entries that agree in all of `modes`.
    """
    return row_keys([indices[:, mode] for mode in modes], [shape[mode] for mode in modes])


def group_by_fibres(
    indices: np.ndarray, shape: Sequence[int], mode: int, spare: int = 0
) -> Grouping:
    """Group the entries by the fibres along `mode`.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
    shape : sequence of int
    mode : int
    spare : int
        Further valid slots at the end of `order` and `rows`, for kernels that prefetch.

    Returns
    -------
    Grouping
        The fibres that have entries, in C order. `rows` holds each slot's index in `mode`.
    """
    keys = mode_keys(indices, shape, without(range(len(shape)), mode))
    order = sorting_order(keys)
    kind = _unsigned(max(len(keys), shape[mode]))
    pointers = run_pointers(keys if order is None else keys[order]).astype(kind)
    order = np.arange(len(keys), dtype=kind) if order is None else order.astype(kind)
    order = np.pad(order, (0, spare))
    return Grouping(pointers, order, indices[:, mode].astype(kind)[order])


def group_by_slices(
    indices: np.ndarray,
    shape: Sequence[int],
    mode: int,
    others: Sequence[int],
    spare: int = 0,
    stacked: bool = True,
) -> Grouping:
    """Group the entries by the slices of `mode`.

    Parameters
    ----------
    indices : ndarray of shape (m, K)
    shape : sequence of int
    mode : int
    others : sequence of int
        The modes whose indices `rows` holds, one in each column.
    spare : int
        Further valid slots at the end of `rows`, for kernels that prefetch.
    stacked : bool
        Whether those indices count the rows of all the factors, laid one above the other.

    Returns
    -------
    Grouping
        A group for every slice, empty or not. `rows` is uint32, of shape (m + spare, len(others)).
    """
    columns = np.array(others, np.int64)
    first_rows = np.cumsum([0, *shape])[columns]
    offsets = first_rows if stacked else np.zeros_like(first_rows)
    pointers = np.zeros(shape[mode] + 1, np.int64)
    order = np.empty(len(indices), _unsigned(len(indices)))
    rows = np.zeros((len(indices) + spare, len(columns)), np.uint32)
    if is_small(shape):
        keys = indices[:, mode].astype(np.uint16)  # which NumPy sorts by counting
        order[:] = np.argsort(keys, kind="stable")
        pointers[1:] = np.cumsum(np.bincount(keys, minlength=shape[mode]))
        rows[: len(indices)] = (indices[:, columns] + offsets).take(order, axis=0)
        return Grouping(pointers, order, rows)
    source = np.ascontiguousarray(indices).view()
    source.flags.writeable = False  # one type for numba, and so one compilation
    counting_sort(source, mode, columns, offsets, pointers, order, rows)
    return Grouping(pointers, order, rows)


def _unsigned(largest: int) -> type[np.unsignedinteger]:
    """The narrower of uint32 and uint64 that holds `largest`."""
    return np.uint32 if largest < 2**32 else np.uint64
