"""Entries grouped by the slices of each mode, for loops that own one factor row at a time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.data.layouts import Grouping, group_by_slices

from .products import LOOKAHEAD

Array = np.ndarray
SHORTEST_CUT = 8192  # a slice is never cut into runs shorter than this


@dataclass(frozen=True)
class Slices:
    """A `Grouping` by slices with the values in its order, and heavy slices cut into runs.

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


def slice_layouts(
    indices: Array,
    values: Array,
    weights: Array | None,
    shape: Sequence[int],
    dtype: DTypeLike = np.float64,
) -> list[Slices]:
    """One layout for each mode.

    Within a slice the entries follow the longest mode, so its factor is read in order.
    """
    by_size = np.argsort(np.negative(shape), kind="stable").tolist()
    values = np.asarray(values, dtype)
    roots = np.empty(0, dtype) if weights is None else np.sqrt(weights).astype(dtype, copy=False)

    def arranged(slices: Grouping) -> tuple[Array, Array, Array]:
        return slices.rows, values[slices.order], roots[slices.order] if len(roots) else roots

    def layout(mode: int) -> Slices:
        slices = group_by_slices(indices, shape, mode, [k for k in by_size if k != mode], LOOKAHEAD)
        rows = np.flatnonzero(slices.lengths)
        counts = slices.lengths[rows]
        return Slices(mode, rows, counts, _cut_runs(rows, counts), *arranged(slices))

    longest, modes = indices[:, by_size[0]], range(len(shape))
    if (longest[1:] < longest[:-1]).any():
        indices, values, roots = arranged(
            group_by_slices(indices, shape, by_size[0], modes, stacked=False)
        )
    return [layout(mode) for mode in modes]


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
