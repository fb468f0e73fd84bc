"""Gradient boosting of oblivious trees, for least squares, in plain NumPy.

Each tree is fitted to what the earlier ones leave over, on a sample of the rows and features
(Friedman, "Stochastic gradient boosting"). An *oblivious* tree asks the same question at every node
of one depth, so a row's leaf is just its answers read as a binary number (Prokhorenkova and others,
"CatBoost: unbiased boosting with categorical features"). Such a tree takes a few hundred bytes, and
needs no compiled code to be quick.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

_DEPTH = 5
# A feature may be cut at the borders of so many bins, which hold equal shares of the rows.
_BINS = 16
_LEARNING_RATE = 0.12
# Pseudo-rows that shrink a leaf towards 0.
_LEAF_PRIOR = 20.0
# The questions of a tree are chosen on so many rows, and on this share of the features.
_SAMPLED_ROWS = 8000
_SAMPLED_FEATURES = 0.5
# Residuals are cut at so many deviations, so that a few wild ones do not choose the questions.
_WILD = 5.0


@dataclass(frozen=True, eq=False)
class Trees:
    """A sum of oblivious trees.

    Attributes
    ----------
    features, cuts : ndarray of shape (trees, depth)
        The question at each depth: is this feature above this cut?
    leaves : ndarray of shape (trees, 2 ** depth)
        The first answer is the highest bit of a leaf's number.
    """

    features: np.ndarray
    cuts: np.ndarray
    leaves: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence[Trees]) -> Trees:
        """Add up several sums."""
        arrays = zip(*((part.features, part.cuts, part.leaves) for part in parts), strict=True)
        return cls(*map(np.vstack, arrays))

    def predict(self, table: np.ndarray) -> np.ndarray:
        """Predict from a `table` of shape (features, rows)."""
        total = np.zeros(table.shape[1], np.float32)
        for features, cuts, leaves in zip(self.features, self.cuts, self.leaves, strict=True):
            total += leaves.take(_leaf_numbers(table, features, cuts))
        return total


def _leaf_numbers(table: np.ndarray, features: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    numbers = np.zeros(table.shape[1], np.uint8)
    for feature, cut in zip(features, cuts, strict=True):
        numbers += numbers
        numbers += table[feature] > cut
    return numbers


def boost(table: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> Iterator[Trees]:
    """Yield tree after tree, for a single-precision `table` of shape (features, rows)."""
    count, rows = table.shape
    levels = np.arange(1, _BINS) / _BINS
    borders = np.quantile(table[:, :: 1 + rows // _SAMPLED_ROWS], levels, axis=1).T
    borders = borders.astype(np.float32)
    bins = np.array([np.searchsorted(*pair) for pair in zip(borders, table, strict=True)], np.uint8)
    residuals = targets.astype(np.float64)
    while True:
        sample = rng.choice(rows, min(rows, _SAMPLED_ROWS), replace=False, shuffle=False)
        offered = rng.choice(count, max(round(_SAMPLED_FEATURES * count), 1), replace=False)
        limit = _WILD * np.sqrt(np.mean(residuals**2))
        tamed = residuals.clip(-limit, limit)
        chosen, last_bins = _questions(bins[offered].take(sample, axis=1), tamed[sample])
        features = offered[chosen]
        cuts = borders[features, last_bins]
        numbers = _leaf_numbers(table, features, cuts).astype(np.intp)
        sums = np.bincount(numbers, tamed, 2**_DEPTH)
        leaves = _LEARNING_RATE * sums / (np.bincount(numbers, minlength=2**_DEPTH) + _LEAF_PRIOR)
        residuals -= leaves[numbers]
        yield Trees(features[None].astype(np.uint8), cuts[None], leaves[None].astype(np.float32))


def _questions(bins: np.ndarray, residuals: np.ndarray) -> tuple[list[int], list[int]]:
    """Choose, depth by depth, the feature and the last bin on its low side that gain the most."""
    count = len(bins)
    places = bins + _BINS * np.arange(count)[:, None]  # in one node's histograms of all features
    repeated = np.tile(residuals, count)
    nodes = np.zeros(len(residuals), np.intp)
    features, last_bins = [], []
    for depth in range(_DEPTH):
        keys = (places + nodes * (count * _BINS)).ravel()
        shape = (2**depth, count, _BINS)
        sums = np.bincount(keys, repeated, np.prod(shape)).reshape(shape).cumsum(axis=2)
        rows = np.bincount(keys, None, np.prod(shape)).reshape(shape).cumsum(axis=2)
        gains = sums**2 / (rows + _LEAF_PRIOR)
        gains += (sums[..., -1:] - sums) ** 2 / (rows[..., -1:] - rows + _LEAF_PRIOR)
        feature, last = divmod(int(np.argmax(gains.sum(axis=0)[:, :-1])), _BINS - 1)
        features.append(feature)
        last_bins.append(last)
        nodes = 2 * nodes + (bins[feature] > last)
    return features, last_bins
