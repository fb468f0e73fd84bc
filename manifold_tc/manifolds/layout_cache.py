"""Checks the indices that a cost passes to a helper, and remembers their layout for the kernels.

A cost passes the same indices at every call, and sorting them takes longer than a gradient. But the
user may also change the array in place, rebuild an equal one, or pass a new mini-batch each time.
So indices are recognised by their content, against a private copy, and few layouts are kept.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .compiled import Remembering, Sampled
from .libraries import as_numpy

#: The most layouts that are kept: enough for a cost with many sets of entries.
_MOST_KEPT = 16
#: Those whose arrays no longer exist, as a mini-batch's, may hold this many indices in all. The
#: latest few are kept whatever their size, as a cost may build its indices anew at each call.
_ORPHANS_SIZE = 2**16
_LATEST_ORPHANS = 2


def index_array(indices: Any, order: int) -> np.ndarray:
    """Return `indices` as an (m, order) NumPy array of integers, or raise ValueError."""
    if np.ma.is_masked(indices):
        raise ValueError("An index is masked, so it names no entry. Leave its row out.")
    array = as_numpy(indices)
    check_index_type(array, order)
    return array


def check_index_type(indices: Any, order: int) -> None:
    """Refuse an array unless it has `order` columns of integers. Its values are not read."""
    if indices.ndim != 2 or indices.shape[1] != order or indices.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be an (m, {order}) array of integers, not one of shape "
            f"{indices.shape} and type {indices.dtype}. np.argwhere(mask) gives that form."
        )


def checked_copy(indices: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Return an int64 copy of an `index_array`, or raise ValueError if any lies outside `shape`."""
    copy = np.array(indices, np.int64, order="C")
    # Read as unsigned, a negative index is larger than any size.
    outside = copy.view(np.uint64) >= np.array(shape, np.uint64)
    if outside.any():
        row, mode = np.argwhere(outside)[0]
        raise ValueError(
            f"Index {indices[row, mode]} in row {row}, mode {mode} is outside 0 to "
            f"{shape[mode] - 1}."
        )
    return copy


@dataclass(eq=False)
class _Kept:
    """A layout, with what it was built from. `source` is the array in which it was last seen."""

    key: tuple
    indices: np.ndarray
    layout: Sampled
    source: weakref.ref


class LayoutCache:
    """The layouts of the latest sets of indices. Threads may share it."""

    def __init__(self) -> None:
        self._kept: list[_Kept] = []  # the latest first

    def layout(
        self, kind: Callable[..., Sampled], indices: np.ndarray, shape: tuple[int, ...]
    ) -> Sampled:
        """Return ``kind(indices, shape)`` for an `index_array`, after checking its range."""
        key = kind, shape, indices.shape
        source = weakref.ref(_owner(indices))
        matches = (kept for kept in self._kept if kept.key == key and _same(kept.indices, indices))
        found = next(matches, None)
        if found is None:
            copy = checked_copy(indices, shape)
            found = _Kept(key, copy, Remembering(kind(copy, shape), len(copy)), source)
        found.source = source
        # The list is replaced and never changed, so a race at worst forgets a layout.
        self._kept = _pruned([found, *(kept for kept in self._kept if kept is not found)])
        return found.layout


def _owner(array: np.ndarray) -> np.ndarray:
    """The array that a view looks into, which outlives views such as ``indices[:100]``."""
    return array.base if isinstance(array.base, np.ndarray) else array


def _same(known: np.ndarray, indices: np.ndarray) -> bool:
    """Compare two arrays of one shape. Different ones nearly always differ in the first row."""
    return known[0].tolist() == indices[0].tolist() and np.array_equal(known, indices)


def _pruned(layouts: list[_Kept]) -> list[_Kept]:
    """Choose which layouts to keep, of a list with the latest first."""
    chosen = []
    orphans = 0
    orphans_size = 0
    for kept in layouts[:_MOST_KEPT]:
        if kept.source() is None:
            orphans += 1
            orphans_size += kept.indices.size
            if orphans > _LATEST_ORPHANS and orphans_size > _ORPHANS_SIZE:
                continue
        chosen.append(kept)
    return chosen
