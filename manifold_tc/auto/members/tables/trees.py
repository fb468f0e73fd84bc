"""Randomised regression trees that are small enough to store one forest for every column.

They follow Geurts, Ernst and Wehenkel, "Extremely randomized trees": a node takes the best of a few
random cuts. A cut lies between two of the node's own rows, which needs no pass to find their range.

A node takes three bytes: its feature, and a 16-bit *code* for its threshold or, in a leaf, its
value. Nodes are listed level by level, tree after tree, so no pointer is stored: the children of
the k-th inner node of the forest, in tree t, are the nodes 2k + t + 1 and 2k + t + 2.

Trees cannot extrapolate. So each column has a linear prediction too, and every second tree learns
the residual of that instead of the value.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: The feature number that marks a leaf, and so the most features that there can be.
LEAF = 255
#: The bytes that a tree takes for each row that it learns from, which makes about one node.
BYTES_PER_ROW = 3.0
#: With fewer entries in a typical column, trees have too few leaves to show a bend.
FEWEST_KNOWN = 20
#: The trees of tables with up to this many entries grow in NumPy, sooner than numba can start.
MOST_NUMPY_ENTRIES = 3000

_LEAF_ROWS = 3
_LARGEST_CODE = 2**15 - 1
# Gains below this are rounding errors.
_LEAST_GAIN = 1e-12
# A prime, so that the cycle of random numbers does not fall in step with the tries.
_RANDOM_CUTS = 4099
# Dropping the rows that have reached a leaf costs as much as a step, so it is done only now and
# then.
_STEPS_BETWEEN_CHECKS = 4
# Pairs of a tree and a row that descend together, which keeps their arrays in the cache.
_BLOCK_PAIRS = 2**15


def encode(values: np.ndarray) -> np.ndarray:
    """Turn standard values into 16-bit codes, in order, finest near 0, with no limit on range."""
    return np.rint(_LARGEST_CODE * values / (1 + np.abs(values))).astype(np.int16)


def decode(codes: np.ndarray) -> np.ndarray:
    """Turn codes back into values."""
    sizes = np.abs(codes).clip(max=_LARGEST_CODE - 1)
    return codes / (_LARGEST_CODE - sizes)


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees: the uint8 `features` and int16 `codes` of all nodes, and each tree's `sizes`."""

    features: np.ndarray
    codes: np.ndarray
    sizes: np.ndarray

    @staticmethod
    def join(forests: Sequence[Forest]) -> Forest:
        """Put the trees of several forests into one, in their order."""
        return Forest(
            np.concatenate([forest.features for forest in forests]),
            np.concatenate([forest.codes for forest in forests]),
            np.concatenate([forest.sizes for forest in forests]),
        )

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The roots, and each node's left child, feature and threshold. A leaf leads to itself."""
        is_inner = self.features != LEAF
        trees = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        children = 2 * np.cumsum(is_inner, dtype=np.int32) + trees - 1
        children = np.where(is_inner, children, np.arange(len(trees), dtype=np.int32))
        thresholds = np.where(is_inner, self.codes, np.int16(_LARGEST_CODE))
        return np.cumsum(self.sizes) - self.sizes, children, self.features * is_inner, thresholds

    def values(self, trees: np.ndarray, rows: np.ndarray, table: np.ndarray) -> np.ndarray:
        """Give, for each i, what ``trees[i]`` predicts for ``table[rows[i]]``, a row of codes."""
        leaves = np.empty(len(trees), np.intp)
        for first in range(0, len(trees), _BLOCK_PAIRS):
            part = slice(first, first + _BLOCK_PAIRS)
            leaves[part] = self._descend(trees[part], rows[part] * table.shape[1], table.ravel())
        return decode(self.codes[leaves])

    def _descend(self, trees: np.ndarray, starts: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Find the leaf of each tree for the row that `starts` at that place among the `cells`."""
        roots, children, features, thresholds = self._links
        nodes = roots[trees]
        leaves = np.empty(len(nodes), np.intp)
        active = np.arange(len(nodes))
        while len(active):
            for _ in range(_STEPS_BETWEEN_CHECKS):
                goes_right = cells.take(starts + features.take(nodes)) > thresholds.take(nodes)
                nodes = np.add(children.take(nodes), goes_right, dtype=np.intp)
            leaves[active] = nodes
            going = np.flatnonzero(self.features.take(nodes) != LEAF)
            active, nodes, starts = active.take(going), nodes.take(going), starts.take(going)
        return leaves

    def predict_columns(
        self, tables: np.ndarray, linear: np.ndarray, start: int, width: int
    ) -> np.ndarray:
        """Predict adjacent columns, by a forest that joins those of `grow_column` for a table.

        Parameters
        ----------
        tables : ndarray of int16, shape (columns, rows, features)
            The codes that the trees of each column see.
        linear : ndarray of shape (rows, columns)
        start, width : int
            The number of the first of these columns, and the count of all the table's.

        Returns
        -------
        ndarray of shape (rows, columns)
        """
        columns, count, _ = tables.shape
        each = len(self.sizes) // width
        result = linear / 2
        step = max(1, _BLOCK_PAIRS // (count * each))
        for first in range(0, columns, step):
            part = tables[first : first + step]
            trees = np.arange(len(part) * each).repeat(count)
            rows = trees // each * count + np.tile(np.arange(count), len(part) * each)
            trees += (start + first) * each
            votes = self.values(trees, rows, part.reshape(len(part) * count, -1))
            result[:, first : first + step] += votes.reshape(-1, each, count).mean(axis=1).T
        return result


@dataclass(frozen=True)
class Growth:
    """How the forest of each column is grown.

    Attributes
    ----------
    trees : int
        An even number.
    tries : int
        The random cuts that a node takes the best of.
    bag_share : float
        The chance that a tree learns from a given row.
    compiled : bool
        Whether to grow them by the compiled loop.
    """

    trees: int
    tries: int
    bag_share: float
    compiled: bool


def grow_column(
    table: np.ndarray,
    values: np.ndarray,
    linear: np.ndarray,
    growth: Growth,
    rng: np.random.Generator,
) -> tuple[Forest, np.ndarray]:
    """Grow the forest of one column, and predict each row by the trees that did not learn from it.

    Parameters
    ----------
    table : ndarray of int16, shape (rows, features)
        Codes.
    values : ndarray of shape (rows,)
        The column, with NaN in its gaps.
    linear : ndarray of shape (rows,)
        A linear prediction of it. A row that every tree has learnt from keeps this.
    growth : Growth
    rng : Generator

    Returns
    -------
    forest : Forest
    predictions : ndarray of shape (rows,)
    """
    bags = rng.random((growth.trees, len(values)), np.float32) < growth.bag_share
    bags &= ~np.isnan(values)
    targets = np.nan_to_num([values, values - linear]).astype(np.float32)
    grow = _grow_compiled if growth.compiled else _grow_in_numpy
    features, numbers, sizes = grow(np.ascontiguousarray(table.T), targets, bags, growth.tries, rng)
    is_leaf = features < 0
    codes = np.where(is_leaf, encode(numbers), numbers).astype(np.int16)
    forest = Forest(np.where(is_leaf, LEAF, features).astype(np.uint8), codes, sizes)

    trees, rows = np.nonzero(~bags)
    votes = forest.values(trees, rows, table) + trees % 2 * linear[rows]
    counts = np.bincount(rows, minlength=len(values))
    means = np.bincount(rows, votes, len(values)) / counts.clip(1)
    return forest, np.where(counts > 0, means, linear)


def _grow_compiled(
    features: np.ndarray,
    targets: np.ndarray,
    bags: np.ndarray,
    tries: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Grow tree t on the rows ``bags[t]`` of ``targets[t % 2]``, from (F, rows) `features`.

    It returns each node's feature (−1 in a leaf), its threshold or mean, and each tree's size.
    """
    from .tree_kernel import grow_tree

    most_nodes = 2 * int(bags.sum()) + len(bags)
    chosen = np.full(most_nodes, -1, np.int16)
    numbers = np.zeros(most_nodes, np.float32)
    spans = np.empty((2 * bags.shape[1], 2), np.int64)
    sizes = np.ones(len(bags), np.int32)  # a tree with no rows is one leaf of 0
    randoms = rng.integers(2**32, size=(_RANDOM_CUTS, 4), dtype=np.uint64)
    used = 0
    for tree, bag in enumerate(bags):
        rows = np.flatnonzero(bag).astype(np.uint32)
        if len(rows):
            randoms ^= rng.integers(2**32, dtype=np.uint64)
            outputs = spans, chosen[used:], numbers[used:]
            own = targets[tree % 2]
            sizes[tree] = grow_tree(features, own, rows, tries, _LEAF_ROWS, randoms, *outputs)
        used += int(sizes[tree])
    return chosen[:used], numbers[:used], sizes


def _grow_in_numpy(
    features: np.ndarray,
    targets: np.ndarray,
    bags: np.ndarray,
    tries: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Do what `_grow_compiled` does, for one level of all the trees at a time."""
    # A sample is a row in one tree. Samples stay sorted by their node within the level.
    nodes, rows = np.nonzero(bags)
    values = targets[nodes % 2, rows]
    trees = np.arange(len(bags))  # of each node of the level
    levels = []
    while len(trees):
        counts = np.bincount(nodes, minlength=len(trees))
        numbers = np.bincount(nodes, values, len(trees)) / counts.clip(1)
        chosen = np.full(len(trees), -1)
        is_large = counts > _LEAF_ROWS
        if is_large.any():
            kept = is_large[nodes]
            nodes, rows, values = nodes[kept], rows[kept], values[kept]
            centred = (values - numbers[nodes]).astype(np.float32)
            best, thresholds = _best_cuts(features, rows, centred, counts[is_large], tries, rng)
            chosen[is_large] = best
            numbers[chosen >= 0] = thresholds[best >= 0]
        levels.append((trees, chosen, numbers))

        is_inner = chosen >= 0
        kept = is_inner[nodes]
        nodes, rows, values = nodes[kept], rows[kept], values[kept]
        goes_right = features[chosen[nodes], rows] > numbers[nodes]
        nodes = 2 * (np.cumsum(is_inner) - 1)[nodes] + goes_right
        order = np.argsort(nodes, kind="stable")
        nodes, rows, values = nodes[order], rows[order], values[order]
        trees = trees[is_inner].repeat(2)
    trees, chosen, numbers = (np.concatenate(parts) for parts in zip(*levels, strict=True))
    order = np.argsort(trees, kind="stable")
    return chosen[order], numbers[order], np.bincount(trees).astype(np.int32)


def _best_cuts(
    features: np.ndarray,
    rows: np.ndarray,
    centred: np.ndarray,
    counts: np.ndarray,
    tries: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Choose a feature, or −1, and a threshold for nodes that hold `counts` of the `rows` in turn.

    `centred` has each row's target less the mean of its node.
    """
    shape = tries, len(counts)
    starts = np.cumsum(counts) - counts
    tried = rng.integers(len(features), size=shape)
    two_rows = rows[starts + (rng.random((2, *shape)) * counts).astype(np.intp)]
    one, other = features[tried, two_rows].astype(np.int32)
    thresholds = (np.minimum(one, other) + rng.random(shape) * np.abs(one - other)) // 1

    cells = features.take((tried * features.shape[1]).repeat(counts, axis=1) + rows)
    is_below = (cells <= thresholds.astype(np.int16).repeat(counts, axis=1)).astype(np.float32)
    below = np.add.reduceat(is_below, starts, axis=1)
    total_below = np.add.reduceat(is_below * centred, starts, axis=1)
    balance = below * (counts - below)
    gains = np.where(balance > 0, total_below**2 / balance.clip(1), 0.0)
    best = gains.argmax(axis=0), np.arange(len(counts))
    return np.where(gains[best] > _LEAST_GAIN, tried[best], -1), thresholds[best]


def growing_seconds(entries: int, cells: int, growth: Growth) -> float:
    """Estimate the time to grow and use the forests of a table with so many entries and cells."""
    learnt = growth.bag_share * entries
    return growth.trees * (3e-8 * (growth.tries + 4) * learnt + 1.5e-7 * (cells - learnt))
