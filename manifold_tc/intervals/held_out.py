"""The held-out errors that a fit keeps, with their signs and places.

An interval needs only the sizes of errors. A joint draw also needs their shape, and how those of
neighbours go together, so a sample of them is kept as it was found.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .surroundings import Survey

#: A cell's *reach* is half the width of its interval at this level.
REACH_LEVEL = 0.9
# Entries that are kept, which bounds a saved model's size.
_MOST_KEPT = 40_000
_COLUMNS = ("indices", "scores", "reaches", "depths", "weights", "groups", "pilots")


@dataclass(frozen=True, eq=False)
class HeldOut:
    """The errors at m held-out entries, in standard units and sorted positions.

    Attributes
    ----------
    indices : ndarray of shape (m, K)
    scores : ndarray of shape (m,)
        The true value less the prediction, over the reach.
    reaches, depths, weights, groups : ndarray of shape (m,)
        The last three are as in `Split`.
    pilots : ndarray of shape (m,)
        The number of the pilot fit that made each error.
    survey : Survey
        What measured the depths.
    ordered : tuple of int
        The modes along which neighbours are alike.
    """

    indices: np.ndarray
    scores: np.ndarray
    reaches: np.ndarray
    depths: np.ndarray
    weights: np.ndarray
    groups: np.ndarray
    pilots: np.ndarray
    survey: Survey
    ordered: tuple[int, ...]

    def take(self, rows: np.ndarray) -> HeldOut:
        """Return the errors at some rows, given as numbers or as a mask."""
        return replace(self, **{name: getattr(self, name)[rows] for name in _COLUMNS})

    def capped(self) -> HeldOut:
        """Return as many whole groups as may be kept, chosen at random."""
        if len(self.scores) <= _MOST_KEPT:
            return self
        turns = np.random.default_rng(0).permutation(int(self.groups.max()) + 1)[self.groups]
        return self.take(np.sort(np.argsort(turns, kind="stable")[:_MOST_KEPT]))
