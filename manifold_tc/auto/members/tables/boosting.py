"""Boosting: many shallow trees that mend what the sparse regression leaves, in mixed tables.

Surveys and records are noisy, and their few bends and interactions drown in deep trees. Gradient
boosting (Friedman, *Greedy function approximation*) adds shallow ones by small steps instead. These
are *oblivious*, as in CatBoost (Prokhorenkova et al.): a tree asks the same question at every node
of a level, so the trees of all the columns grow together in a few array operations.

A tree is shaped on a random half of its column's entries. Its step is then shortened by how well it
predicts the other half, so a column with nothing more to learn stays as it is.

The trees read *codes*: the quantile bin of each other cell of the row, once with gaps below every
bin and once above, and the bin of the regression's own prediction.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .layout import sample_rows, siblings
from .relevance import SparseRegression

_EDGES = 22  # quantiles that cut a column into bins
_BINS = _EDGES + 3  # with one for gaps at each end
_DEPTH = 4
_ROUNDS = 80
_RATE = 0.15
_TRIES = 8  # codes that a level may choose from, drawn more often if they have served
_LEAF_PRIOR = 8.0  # imagined entries with no residual in each leaf
_MOST_ENTRIES = 120_000  # a larger table learns from a sample of its rows
_BLOCK_NUMBERS = 2**22  # that a prediction holds at once
# A level takes this long for each entry that it tries a code on, and for each of its columns.
_SECONDS_PER_TRY = 1e-8
_SECONDS_PER_COLUMN = 2e-5
_SECONDS_PER_STEP = 4e-9  # of one cell down one level


def _codes(table: np.ndarray, linear: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Give the (rows, 3 · width) codes: with gaps low, with gaps high, and of the predictions."""
    bins, predicted = np.empty((2, *table.shape), np.int8)
    for column, (own, of_linear) in enumerate(zip(*edges, strict=True)):
        bins[:, column] = 1 + np.searchsorted(own, table[:, column])
        predicted[:, column] = 1 + np.searchsorted(of_linear, linear[:, column])
    gaps = np.isnan(table)
    return np.hstack([np.where(gaps, 0, bins), np.where(gaps, _BINS - 1, bins), predicted])


@dataclass(frozen=True, eq=False)
class BoostingModel(Model):
    """The trees of every column.

    Attributes
    ----------
    edges : ndarray of shape (2, width, edges)
        Those of the columns' values, and of the regression's predictions.
    features, cuts : ndarray of shape (depth, rounds, width)
        Each level asks whether a code is above a cut.
    leaves : ndarray of shape (rounds, width, 2 ** depth)
    """

    edges: np.ndarray
    features: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    @property
    def needs(self) -> tuple[str, ...]:
        return (SparseRegression.name,)

    def predict(self, shown: Shown) -> DenseTensor:
        table, result = _tables(shown)
        codes = _codes(table, result, self.edges)
        firsts = np.arange(self.features[0].size).reshape(self.features[0].shape) << _DEPTH
        step = 1 + _BLOCK_NUMBERS // firsts.size
        for start in range(0, len(table), step):
            block = codes[start : start + step]
            leaf = np.zeros((len(block), *firsts.shape), np.int8)
            for features, cuts in zip(self.features, self.cuts, strict=True):
                leaf = 2 * leaf + (block[:, features] > cuts)
            result[start : start + step] += self.leaves.ravel()[firsts + leaf].sum(axis=1)
        return DenseTensor(result.reshape(shown.shape))


def _tables(shown: Shown) -> tuple[np.ndarray, np.ndarray]:
    """The entries and a copy of the regression's predictions, with the last mode as columns."""
    width = shown.shape[-1]
    linear = np.array(shown.fills[SparseRegression.name]._expand(), np.float64)
    return shown.grid.reshape(-1, width), linear.reshape(-1, width)


@dataclass(frozen=True)
class Boosting(Member):
    """Boosted trees for each column of a table that has categories."""

    name = "boosted trees"

    def suits(self, task: Task) -> bool:
        return SparseRegression.name in task.results

    def cost(self, task: Task) -> float:
        level = _SECONDS_PER_TRY * _TRIES * min(len(task.entries), _MOST_ENTRIES)
        level += _SECONDS_PER_COLUMN * task.shape[-1] + _SECONDS_PER_STEP * task.cells
        return _ROUNDS * _DEPTH * level

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        table, linear = _tables(task.shown)
        rows = sample_rows(~np.isnan(table), _MOST_ENTRIES // table.shape[1] + 1)
        table, linear = table[rows], linear[rows]
        levels = np.linspace(0, 1, _EDGES + 2)[1:-1]
        # A column with no entry has no quantile, and gets those of its predictions.
        stand_in = np.where(np.isnan(table).all(axis=0), linear, table)
        edges = np.nanquantile([stand_in, linear], levels, axis=1, method="lower")
        edges = edges.transpose(1, 2, 0)
        others = ~siblings(table.shape[1], task.entries._axes.knowledge.linked_columns)
        allowed = np.hstack([others, others, np.eye(len(others), dtype=bool)])
        growth = _Growth(_codes(table, linear, edges), table - linear, allowed, task.control.seed)
        trees = [growth.next_trees()]
        while len(trees) < _ROUNDS and not task.clock.expired():
            trees.append(growth.next_trees())
        features, cuts, leaves = map(np.array, zip(*trees, strict=True))
        parts = features.swapaxes(0, 1), cuts.swapaxes(0, 1), leaves.astype(np.float32)
        return self.result(task, BoostingModel(edges, *parts))


class _Growth:
    """The residuals of the known cells, as trees are added. `allowed` is (width, codes)."""

    def __init__(
        self, codes: np.ndarray, residuals: np.ndarray, allowed: np.ndarray, seed: int
    ) -> None:
        self.codes = codes
        self.rows, self.columns = np.nonzero(~np.isnan(residuals))
        self.residuals = residuals[self.rows, self.columns]
        self.width = len(allowed)
        # How likely each code is to be tried for each column. Useful ones gain.
        self.chances = allowed / allowed.sum(axis=1, keepdims=True)
        self.rng = np.random.default_rng([seed, 6])

    def next_trees(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add a tree to each column. Return their (depth, width) features and cuts, and leaves."""
        shaping = self.rng.random(len(self.rows)) < 0.5
        nodes, features, cuts = self.columns, [], []
        for level in range(_DEPTH):
            feature, cut = self._best_cuts(np.flatnonzero(shaping), nodes, 2**level)
            nodes = 2 * nodes + (self.codes[self.rows, feature[self.columns]] > cut[self.columns])
            features.append(feature)
            cuts.append(cut)

        trial = self._leaf_values(nodes[shaping], self.residuals[shaping])[nodes[~shaping]]
        columns, left = self.columns[~shaping], self.residuals[~shaping]
        agreement = np.bincount(columns, trial * left, self.width)
        size = np.bincount(columns, trial**2, self.width)
        steps = np.clip(agreement / np.maximum(size, np.finfo(float).tiny), 0, 1)
        leaves = self._leaf_values(nodes, self.residuals).reshape(self.width, -1)
        leaves *= _RATE * steps[:, None]
        self.residuals = self.residuals - leaves.ravel()[nodes]
        for feature in features:
            is_allowed = self.chances[np.arange(self.width), feature] > 0
            self.chances[np.arange(self.width), feature] += is_allowed * steps / _ROUNDS
        return np.array(features, np.int32), np.array(cuts, np.int8), leaves

    def _leaf_values(self, nodes: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        count = self.width << _DEPTH
        return np.bincount(nodes, residuals, count) / (
            np.bincount(nodes, None, count) + _LEAF_PRIOR
        )

    def _best_cuts(
        self, entries: np.ndarray, nodes: np.ndarray, node_count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each column, the code and the cut that best split all its nodes on some entries."""
        # The largest of these keys are a draw without replacement, in proportion to the chances.
        keys = self.chances / self.rng.exponential(size=self.chances.shape)
        tried = np.argsort(-keys, axis=1)[:, :_TRIES]
        tries = tried.shape[1]
        codes = self.codes[self.rows[entries, None], tried[self.columns[entries]]]
        cells = ((nodes[entries, None] * tries + np.arange(tries)) * _BINS + codes).ravel()
        shape = (self.width, node_count, tries, _BINS)
        repeated = np.repeat(self.residuals[entries], tries)
        sums = np.bincount(cells, repeated, np.prod(shape)).reshape(shape).cumsum(axis=-1)
        counts = np.bincount(cells, None, np.prod(shape)).reshape(shape).cumsum(axis=-1)
        below = sums**2 / (counts + _LEAF_PRIOR)
        above = (sums[..., -1:] - sums) ** 2 / (counts[..., -1:] - counts + _LEAF_PRIOR)
        gains = (below + above).sum(axis=1)
        gains[np.take_along_axis(self.chances, tried, axis=1) == 0] = -1.0
        best, cut = np.divmod(gains.reshape(self.width, -1).argmax(axis=1), _BINS)
        return tried[np.arange(self.width), best], cut
