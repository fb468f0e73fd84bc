"""Entries grouped by the slices of each mode, for loops that own one factor row at a time.

A slice is the entries that share an index in one mode, and so share a row of that mode's factor.
Each mode keeps its own sorted copy of the entries. That costs memory, but a pass then reads them
in order, and no two threads write to one row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.data.layouts import Grouping, group_by_slices

from .products import LOOKAHEAD
from .rows import NO_SLOT, ROW

Array = np.ndarray
SHORTEST_CUT = 8192  # a slice is never cut into runs shorter than this
_MOST_CUTS = 256  # nor into runs shorter than all the entries divided by this


@dataclass(frozen=True)
class Slices:
    """A `Grouping` by slices with the values in its order, and heavy slices cut into runs.

    Attributes
    ----------
    mode : int
        The mode whose slices these are.
    rows, counts : arrays
        The slices that hold entries, and how many each holds.
    runs : array of shape (count, 4)
        ``(start, stop, row, slot)``: the entries from ``start`` to ``stop`` lie in slice ``row``.
        Only the runs of a slice that is cut have a ``slot``, which numbers their partial sums.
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
        return np.add.reduceat(sums, np.searchsorted(self.runs[:, ROW], self.rows))


def slice_layouts(
    indices: Array,
    values: Array,
    weights: Array | None,
    shape: Sequence[int],
    dtype: DTypeLike = np.float64,
) -> list[Slices]:
    """Lay the entries out once for each mode.

    Within a slice the entries follow the longest mode, so its factor is read in order.

    Parameters
    ----------
    indices : array of shape (count, order)
        The entries' positions, in any order.
    values, weights : arrays of shape (count,)
        `weights` is None if all are 1.
    shape : sequence of int
        The tensor's shape.
    dtype : data type
        The precision in which values and weights are kept.

    Returns
    -------
    list of Slices
        One for each mode.
    """
    modes = range(len(shape))
    by_size = np.argsort(np.negative(shape), kind="stable").tolist()
    values = np.asarray(values, dtype)
    roots = np.empty(0, dtype) if weights is None else np.sqrt(weights).astype(dtype, copy=False)

    longest = indices[:, by_size[0]]
    if (longest[1:] < longest[:-1]).any():
        # Grouping is stable, so every layout inherits this order within its slices.
        grouping = group_by_slices(indices, shape, by_size[0], modes, stacked=False)
        indices = grouping.rows
        values, roots = _in_order(grouping, values, roots)

    layouts = []
    for mode in modes:
        others = [other for other in by_size if other != mode]
        grouping = group_by_slices(indices, shape, mode, others, LOOKAHEAD)
        rows = np.flatnonzero(grouping.lengths)
        counts = grouping.lengths[rows]
        ordered = _in_order(grouping, values, roots)
        layouts.append(Slices(mode, rows, counts, _cut_runs(rows, counts), grouping.rows, *ordered))
        del grouping  # its order is as long as the entries
    return layouts


def _in_order(grouping: Grouping, values: Array, roots: Array) -> tuple[Array, Array]:
    """The values and root weights in the grouping's order. Empty `roots` stay empty."""
    return values[grouping.order], roots[grouping.order] if len(roots) else roots


def _cut_runs(rows: Array, counts: Array) -> Array:
    """Make the `Slices.runs` of slices with `counts` entries: one each, or more for a heavy one.

    The cuts ignore the number of threads, so that the results do too.
    """
    longest = max(SHORTEST_CUT, int(counts.sum()) // _MOST_CUTS)
    pieces = -(-counts // longest)  # for each slice, rounded up
    # The rest has one item for each run.
    owner = np.repeat(np.arange(len(rows)), pieces)
    place_in_slice = np.arange(len(owner)) - (np.cumsum(pieces) - pieces)[owner]
    slice_ends = np.cumsum(counts)[owner]
    starts = slice_ends - counts[owner] + place_in_slice * longest
    stops = np.minimum(starts + longest, slice_ends)
    is_cut = pieces[owner] > 1
    slots = np.where(is_cut, np.cumsum(is_cut) - 1, NO_SLOT)
    return np.column_stack([starts, stops, rows[owner], slots])
