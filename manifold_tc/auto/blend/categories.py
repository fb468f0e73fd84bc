"""The members' weights for categories, chosen by held-out log loss.

Each member's predicted indicators are first made probabilities. A category's fill is a mixture of
these and of the levels' plain frequencies, whose weights maximise the likelihood of the held-out
levels, by EM. One category has few held-out rows, so its weights are drawn towards those that suit
all the categories together. See Smyth and Wolpert, *Linearly combining density estimators via
stacking*.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..protocol import Task

# A member's probability is at least this share of the level's frequency, so no log is infinite.
_LEAST_SHARE = 0.02
# The prior, in imagined held-out rows: of equal weights, and then of the common ones.
_EQUAL_ROWS = 4.0
_COMMON_ROWS = 20.0
_ITERATIONS = 100
_LEAST_WEIGHT = 0.04  # a lighter member is not worth keeping
_FOLDS = 4  # for errors that come from weights which have not seen them


@dataclass(frozen=True, eq=False)
class Levels:
    """One category among the standardised columns.

    Attributes
    ----------
    columns : tuple of int
        Its indicators along the last mode. Two levels have one, for the second.
    zero, one : ndarray of shape (columns,)
        The standard values of 0 and 1 in each.
    frequencies : ndarray of shape (levels,)
        Positive, with the sum 1.
    """

    columns: tuple[int, ...]
    zero: np.ndarray
    one: np.ndarray
    frequencies: np.ndarray

    def raw(self, indicators: np.ndarray) -> np.ndarray:
        """Turn (..., columns) standard values into (..., levels) indicators of 0 to 1."""
        shares = (indicators - self.zero) / (self.one - self.zero)
        return np.concatenate([1 - shares, shares], axis=-1) if len(self.columns) == 1 else shares

    def probabilities(self, indicators: np.ndarray) -> np.ndarray:
        """Like `raw`, but positive and with the sum 1."""
        shares = np.maximum(self.raw(indicators), _LEAST_SHARE * self.frequencies)
        return shares / shares.sum(axis=-1, keepdims=True)

    def indicators(self, probabilities: np.ndarray) -> np.ndarray:
        """Turn (..., levels) probabilities into (..., columns) standard values."""
        return self.zero + (self.one - self.zero) * probabilities[..., -len(self.columns) :]


def levels_of(task: Task) -> tuple[Levels, ...]:
    """Describe each category that the task's entries encode."""
    entries, found = task.entries, []
    for group in entries._axes.knowledge.indicators:
        cells = np.zeros((len(group.columns), len(task.shape)), np.int64)
        cells[:, -1] = group.columns
        zero, one = (task.units.to_standard(np.full(len(cells), end), cells) for end in (0.0, 1.0))
        columns = [entries.values[entries.indices[:, -1] == column] for column in group.columns]
        counts = [
            np.sum(own > middle) for own, middle in zip(columns, (zero + one) / 2, strict=True)
        ]
        if len(columns) == 1:
            counts.insert(0, len(columns[0]) - counts[0])
        smoothed = np.array(counts) + 0.5  # Jeffreys's prior
        found.append(Levels(group.columns, zero, one, smoothed / smoothed.sum()))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Mixture:
    """The `weights` of the members for one category. The frequencies get what they leave of 1."""

    levels: Levels
    weights: np.ndarray

    def blend(self, indicators: Sequence[np.ndarray]) -> np.ndarray:
        """Mix each member's (..., columns) standard values."""
        chances = (1 - self.weights.sum()) * self.levels.frequencies
        for weight, own in zip(self.weights, indicators, strict=True):
            chances = chances + weight * self.levels.probabilities(own)
        return self.levels.indicators(chances)


def weigh_categories(
    task: Task, indices: np.ndarray, values: np.ndarray, errors: np.ndarray
) -> list[tuple[Mixture, np.ndarray, np.ndarray]]:
    """Choose a mixture for each category.

    Parameters
    ----------
    task : Task
    indices : ndarray of shape (m, K)
        The held-out entries of one or more pilots, each pilot's in sorted order.
    values : ndarray of shape (m,)
    errors : ndarray of shape (m, members)

    Returns
    -------
    list of (Mixture, ndarray, ndarray)
        With each mixture, the (rows, columns) places of its entries among the m, and its errors
        there.
    """
    every = [(levels, _held_rows(levels, indices)) for levels in levels_of(task)]
    categories = [(levels, places) for levels, places in every if places is not None]
    likelihoods = [_likelihoods(levels, values[at], errors[at]) for levels, at in categories]
    if not sum(map(len, likelihoods)):
        return []
    equal = np.full(errors.shape[1] + 1, 1 / (errors.shape[1] + 1))
    common = _mixture_weights(np.vstack(likelihoods), equal, _EQUAL_ROWS)

    def mixture(levels: Levels, seen: np.ndarray) -> Mixture:
        weights = _mixture_weights(seen, common, _COMMON_ROWS)
        weights[:-1] *= weights[:-1] >= min(_LEAST_WEIGHT, weights.max())
        return Mixture(levels, weights[:-1] / weights.sum())

    found = []
    for (levels, places), own in zip(categories, likelihoods, strict=True):
        left = np.empty(places.shape)
        folds = indices[places[:, 0], :-1].sum(axis=1) % _FOLDS
        for fold in range(_FOLDS):
            at = places[folds == fold]
            predicted = np.moveaxis(values[at][..., None] + errors[at], -1, 0)
            left[folds == fold] = mixture(levels, own[folds != fold]).blend(predicted) - values[at]
        found.append((mixture(levels, own), places, left))
    return found


def _held_rows(levels: Levels, indices: np.ndarray) -> np.ndarray | None:
    """Find the (rows, columns) places of a category's entries, or None if its rows are torn."""
    places = [np.flatnonzero(indices[:, -1] == column) for column in levels.columns]
    rows = indices[places[0], :-1]
    if not all(np.array_equal(indices[own, :-1], rows) for own in places):
        return None
    return np.column_stack(places)


def _likelihoods(levels: Levels, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """The probability of each held-out row's true level: by each member, and by the frequencies."""
    truth = levels.raw(values).argmax(axis=1)
    chances = levels.probabilities(values[:, None] + errors.transpose(0, 2, 1))
    return np.column_stack([chances[np.arange(len(truth)), :, truth], levels.frequencies[truth]])


def _mixture_weights(likelihoods: np.ndarray, prior: np.ndarray, prior_rows: float) -> np.ndarray:
    """Maximise the likelihood of a mixture by EM, with some imagined rows of `prior` weights."""
    weights = prior
    for _ in range(_ITERATIONS):
        claimed = weights * ((1 / (likelihoods @ weights)) @ likelihoods)
        weights = (claimed + prior_rows * prior) / (len(likelihoods) + prior_rows)
    return weights
