"""Entries grouped by the slices of each mode, for loops that own one factor row at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.kernels.runtime import kernel

from .products import LOOKAHEAD

Array = np.ndarray
SHORTEST_CUT = 8192  # a slice is never cut into runs shorter than this


@dataclass(frozen=True)
class Slices:
    """The entries in the order of one mode's slices.

    Attributes
    ----------
    rows, counts : arrays
        The slices that hold entries, and how many each holds.
    runs : array of shape (count, 4)
        ``(start, stop, row, slot)``, as `manifold_tc.backends.cp.kernels.rows` describes them.
    others : uint32 array
        For each entry, its rows of the stacked factors in the other modes, longest mode first.
    values, roots : arrays
        Each entry's value and the square root of its weight. ``roots`` is empty if all are 1.
    """

    mode: int
    rows: Array
    counts: Array
    runs: Array
    others: Array
    values: Array
    roots: Array

    def with_values(self, values: Array, weights: Array | None = None) -> Slices:
        """The same entries with other values and weights, both in this layout's order."""
        dtype = self.values.dtype
        roots = np.empty(0) if weights is None else np.sqrt(weights)
        return replace(self, values=values.astype(dtype), roots=roots.astype(dtype, copy=False))

    def sum_by_slice(self, numbers: Array) -> Array:
        """Add up one number for each entry into one for each of `rows`."""
        return np.add.reduceat(numbers, np.cumsum(self.counts) - self.counts, dtype=np.float64)

    def merge_runs(self, sums: Array) -> Array:
        """Add up one row of ``sums`` for each run into one for each of `rows`."""
        if len(self.runs) == len(self.rows):
            return sums
        return np.add.reduceat(sums, np.searchsorted(self.runs[:, 2], self.rows))


def group_by_slices(
    indices: Array,
    values: Array,
    weights: Array | None,
    shape: Sequence[int],
    dtype: DTypeLike = np.float64,
) -> list[Slices]:
    """One layout for each mode, by counting sorts.

    Within a slice the entries follow the longest mode, so its factor is read in order.
    """
    by_size = np.argsort(np.negative(shape), kind="stable")
    offsets = np.cumsum([0, *shape])
    roots = np.empty(0) if weights is None else np.sqrt(weights)
    source = [
        np.ascontiguousarray(indices),
        np.ascontiguousarray(values, dtype),
        roots.astype(dtype),
    ]

    def sort(mode: int, columns: Array, shifts: Array) -> list[Array]:
        ends = np.zeros(shape[mode], np.int64)
        rows = np.zeros((len(values) + LOOKAHEAD, len(columns)), np.uint32)
        moved = np.empty_like(source[1]), np.empty_like(source[2])
        _counting_sort(*map(_read_only, source), mode, columns, shifts, ends, rows, *moved)
        return [np.diff(ends, prepend=0), rows, *moved]

    longest = source[0][:, by_size[0]]
    if (longest[1:] < longest[:-1]).any():
        source = sort(by_size[0], np.arange(len(shape)), np.zeros_like(offsets))[1:]
    layouts = []
    for mode in range(len(shape)):
        counts, *arrays = sort(mode, by_size[by_size != mode], offsets)
        rows = np.flatnonzero(counts)
        layouts.append(Slices(mode, rows, counts[rows], _cut_runs(rows, counts[rows]), *arrays))
    return layouts


def _read_only(array: Array) -> Array:
    """A view that numba takes for one type, whether or not the array can be written."""
    view = array.view()
    view.flags.writeable = False
    return view


def _cut_runs(rows: Array, counts: Array) -> Array:
    """Cut heavy slices. The cuts ignore the thread count, and so the results do too."""
    longest = max(SHORTEST_CUT, int(counts.sum()) // 256)
    pieces = -(-counts // longest)
    owner = np.repeat(np.arange(len(rows)), pieces)
    within = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    ends = np.cumsum(counts)[owner]
    starts = ends - counts[owner] + within * longest
    cut = pieces[owner] > 1
    slots = np.where(cut, np.cumsum(cut) - 1, -1)
    return np.column_stack([starts, np.minimum(starts + longest, ends), rows[owner], slots])


@kernel
def _counting_sort(
    rows: Array,
    values: Array,
    roots: Array,
    mode: int,
    columns: Array,
    shifts: Array,
    cursor: Array,
    new_rows: Array,
    new_values: Array,
    new_roots: Array,
) -> None:
    """A stable sort by ``rows[:, mode]``, after which `cursor` holds where each group ends."""
    for entry in range(len(values)):
        cursor[rows[entry, mode]] += 1
    start = 0
    for row in range(len(cursor)):
        start, cursor[row] = start + cursor[row], start
    for entry in range(len(values)):
        place = cursor[rows[entry, mode]]
        cursor[rows[entry, mode]] = place + 1
        for position in range(len(columns)):
            new_rows[place, position] = rows[entry, columns[position]] + shifts[columns[position]]
        new_values[place] = values[entry]
        if len(roots):
            new_roots[place] = roots[entry]
