"""A pool of stored rows, and the search for those most like a row that has gaps.

Gaps hold estimates, in the pool and in the row alike. The distance is Euclidean between *places*:
a place is a value plus its quantile, so that the tail of a skewed column does not decide alone.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ....kernels.runtime import run_tasks
from ...protocol import Task
from ...shown import Shown
from .layout import Layout, is_picture, row_layout

#: The most rows in a pool, so that the cost of a search stays linear in the rows.
POOL_ROWS = 5000

# Each distance carries its row's number in its last bits, which leaves it three digits.
_NUMBER_BITS = 2 ** POOL_ROWS.bit_length() - 1
# Added to all distances, so that rounding errors cannot decide among equal rows.
_LEAST_DISTANCE = 1e-3
# No more than one in so many rows is a neighbour, or the neighbours would not be near.
_POOL_PER_NEIGHBOR = 4
# With fewer rows, a row would have only a handful of neighbours.
_FEWEST_ROWS = 40
# Rows are searched for in blocks of this many, which bounds memory.
_BLOCK_ROWS = 256
# In a distance, an estimated value counts for this much beside a known one.
_GAP_WEIGHT = 0.06
# With a smaller share of known cells, estimates would make up a third or more of each distance.
_LEAST_KNOWN_SHARE = 0.1
# Gives quantiles, which are uniform, a variance of 1.
_QUANTILE_SCALE = 12**0.5


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of a table: float32 `values` with estimates in the gaps, and the mask of the `known`.

    `positions` has each row's place along its mode, by which a row is kept from finding itself. It
    is None for new samples, which are in no pool.
    """

    values: np.ndarray
    known: np.ndarray
    positions: np.ndarray | None

    @staticmethod
    def of(layout: Layout, shown: Shown, estimate: np.ndarray) -> Rows:
        """Take the rows that are `shown`, with a table that has an `estimate` of their gaps."""
        table = layout.table(shown.grid)
        known = ~np.isnan(table)
        values = np.where(known, table, estimate).astype(np.float32)
        if layout.mode != shown.roles.growing:
            return Rows(values, known, np.arange(len(table)))
        return Rows(values, known, None if shown.start is None else shown.positions)

    def pool(self, earlier: Pool | None = None) -> Pool:
        """Make a pool of these rows and the `earlier` ones at other positions, thinned evenly.

        New samples add nothing to it, so that each gets the same neighbours alone as in a batch.
        """
        if self.positions is None:
            assert earlier is not None
            return earlier
        parts = [self.values, self.known, self.positions]
        if earlier is not None:
            others = ~np.isin(earlier.positions, self.positions)
            stored = earlier.values, earlier.known, earlier.positions
            parts = [np.concatenate([a[others], b]) for a, b in zip(stored, parts, strict=True)]
        count = len(parts[0])
        kept = np.linspace(0, count - 1, min(count, POOL_ROWS)).round().astype(np.intp)
        return Pool(*(part[kept] for part in parts))


@dataclass(frozen=True, eq=False)
class Pool:
    """The rows among which neighbours are sought. Its attributes are those of `Rows`."""

    values: np.ndarray
    known: np.ndarray
    positions: np.ndarray

    @cached_property
    def _sorted_columns(self) -> np.ndarray:
        return np.sort(np.ascontiguousarray(self.values.T), axis=1)

    def quantiles(self, values: np.ndarray) -> np.ndarray:
        """Place each of some rows' `values` in its column, from 0 to 1. Ties get their middle."""
        ranks = np.empty(values.shape[::-1], np.float32)
        for rank, column, own in zip(ranks, self._sorted_columns, values.T, strict=True):
            order = own.argsort()  # a search for sorted values is several times as quick
            own = own[order]
            rank[order] = column.searchsorted(own) + column.searchsorted(own, "right")
        return np.ascontiguousarray(ranks.T) / np.float32(2 * len(self.values))

    @cached_property
    def own_quantiles(self) -> np.ndarray:
        """The quantiles of its own values."""
        return self.quantiles(self.values)

    @cached_property
    def _terms(self) -> np.ndarray:
        """The factors of w, w x and Σ w x² in the distance Σ w (x − y)² to each row y."""
        places = (self.values + _QUANTILE_SCALE * self.own_quantiles).astype(np.float64)
        return np.hstack([places**2, -2 * places, np.ones((len(places), 1))])

    def apply(
        self, function: Callable[[slice, np.ndarray], np.ndarray], rows: Rows, most: int
    ) -> np.ndarray:
        """Call ``function(block, nearest)`` for each block of `rows`, and join the results.

        `nearest` numbers up to `most` of the pool's rows for each row, the nearest first.
        """
        count = max(1, min(most, len(self.values) // _POOL_PER_NEIGHBOR))
        places = rows.values + np.float32(_QUANTILE_SCALE) * self.quantiles(rows.values)
        # A product in float32 rounds by the size of its block, which new samples must not feel.
        terms = self._terms if rows.positions is None else self._terms.astype(np.float32)
        numbers = np.arange(len(terms), dtype=np.int32)
        by_position = np.argsort(self.positions, kind="stable")

        def search(block: slice) -> np.ndarray:
            weights = np.where(rows.known[block], 1.0, _GAP_WEIGHT)
            weighted = weights * places[block]
            lengths = np.sum(weighted * places[block], axis=1, keepdims=True) + _LEAST_DISTANCE
            factors = np.hstack([weights, weighted, lengths]).astype(terms.dtype)
            distances = (factors @ terms.T).astype(np.float32, copy=False)
            if rows.positions is not None:
                found = self.positions.searchsorted(rows.positions[block], sorter=by_position)
                own = by_position.take(found, mode="clip")
                is_pooled = self.positions[own] == rows.positions[block]
                distances[is_pooled, own[is_pooled]] = np.inf
            # Positive floats sort as their bits do, and values sort faster than their indices.
            keys = distances.view(np.int32)
            keys &= ~_NUMBER_BITS
            keys |= numbers
            keys.partition(count - 1)
            return function(block, np.sort(keys[:, :count]) & _NUMBER_BITS)

        starts = range(0, len(places), _BLOCK_ROWS)
        return np.concatenate(run_tasks(search, [(slice(at, at + _BLOCK_ROWS),) for at in starts]))


def has_samples(task: Task) -> bool:
    """Whether one mode holds many small samples, among which distances mean something."""
    if not task.is_dense or is_picture(task):
        return False
    rows, width = row_layout(task).size(task)
    has_shape = rows >= max(_FEWEST_ROWS, width / 2) and width >= 2
    return has_shape and len(task.entries) > max(rows, _LEAST_KNOWN_SHARE * task.cells)


def searching_seconds(rows: int, width: int) -> float:
    """Estimate the time to find the neighbours of each row of a table."""
    return rows * (min(rows, POOL_ROWS) * (4e-9 + 8e-11 * width) + 1.5e-7 * width)
