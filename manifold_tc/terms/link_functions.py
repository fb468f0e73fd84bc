"""Link functions: the map between a model's values and the predictions that they stand for.

As in a generalized linear model, the low-rank tensor ``W`` lives on the *model's scale*, and
``mean(W)`` on the *data's scale*. The link is the inverse of ``mean``:

========  ============  ===================
Link      ``mean(w)``   Data
========  ============  ===================
identity  ``w``         measurements
logit     ``expit(w)``  labels, 0/1 or ±1
log       ``exp(w)``    counts
own       the user's    any; no inverse
========  ============  ===================

The logit and the log are infinite at the ends of their ranges, so each use of them below keeps
its own distance from those ends. Reference: McCullagh and Nelder, *Generalized Linear Models*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.special import logit

from ..data.entries import Entries, moments, total
from ..data.observations import Observations

#: Two links count as the same if their means agree at these values of the model.
_PROBE = (-1.0, 0.5, 2.0)
#: How near a start may come to a probability of 0 or 1, or (relative to the mean) a rate of 0.
_START_MARGIN = 1e-3
#: Simple means can leave the valid range. They are raised to this share of the data's mean.
_BASELINE_MARGIN = 0.05
#: Keeps that margin positive where every value is zero.
_TINY = 1e-12


class Link:
    """The link of a loss. This base class is the identity.

    Attributes
    ----------
    name : str
        ``"identity"``, ``"logit"``, ``"log"``, or ``"own"`` for a user's own `mean`.
    mean : callable
        Maps an array of the model's values to predictions.
    is_known : bool
        Whether predictions can be mapped back. If not, `start`, `baseline` and `level` raise.
    """

    name: ClassVar[str] = "identity"
    is_known: ClassVar[bool] = True

    def __init__(self, mean: Callable[[np.ndarray], np.ndarray]) -> None:
        self.mean = mean

    def __repr__(self) -> str:
        return f"Link({self.name!r})"

    def __eq__(self, other: object) -> bool:
        """Whether models under the two links are on the same scale."""
        if not isinstance(other, Link):
            return NotImplemented
        return np.array_equal(self.mean(np.array(_PROBE)), other.mean(np.array(_PROBE)))

    def __hash__(self) -> int:
        return hash(tuple(self.mean(np.array(_PROBE))))

    def targets(self, observed: np.ndarray) -> np.ndarray:
        """Return the observed values as `mean` would predict them: labels become 0 and 1."""
        return observed

    def start(self, predictions: np.ndarray) -> np.ndarray:
        """Return finite values of a model that makes these predictions, to start a fit from."""
        return predictions

    def baseline(self, predictions: np.ndarray, average: float) -> np.ndarray:
        """Put the predictions of simple means on the model's scale, so that they can be scored.

        Parameters
        ----------
        predictions : (m,) array
            On the data's scale, but possibly outside its range.
        average : float
            The mean of the training data's `targets`.
        """
        return predictions

    def level(self, entries: Entries) -> float:
        """Return the constant model that predicts the mean of `entries`."""
        return moments(entries).mean


class LogitLink(Link):
    """The model is the log-odds that a label is positive."""

    name = "logit"

    def targets(self, observed: np.ndarray) -> np.ndarray:
        return (observed > 0).astype(np.float64)

    def start(self, predictions: np.ndarray) -> np.ndarray:
        return logit(predictions.clip(_START_MARGIN, 1 - _START_MARGIN))

    def baseline(self, predictions: np.ndarray, average: float) -> np.ndarray:
        lowest = _BASELINE_MARGIN * average + _TINY
        highest = (1 - _BASELINE_MARGIN) + lowest - 2 * _TINY
        return logit(predictions.clip(lowest, highest))

    def level(self, entries: Entries) -> float:
        # Half a label of each kind keeps the level finite where all labels are alike.
        return float(logit((total(entries, _count_positives) + 0.5) / (len(entries) + 1)))


def _count_positives(part: Observations) -> int:
    return int(np.count_nonzero(part.values > 0))


class LogLink(Link):
    """The model is the logarithm of a rate."""

    name = "log"

    def start(self, predictions: np.ndarray) -> np.ndarray:
        typical = float(np.abs(predictions).mean()) or 1.0
        return np.log(predictions.clip(_START_MARGIN * typical))

    def baseline(self, predictions: np.ndarray, average: float) -> np.ndarray:
        return np.log(predictions.clip(_BASELINE_MARGIN * average + _TINY))

    def level(self, entries: Entries) -> float:
        # Half a count keeps the level finite where all counts are zero.
        return math.log(moments(entries).mean + 0.5 / len(entries))


class OwnLink(Link):
    """The link of a user's own `mean`, whose inverse is not known. Ask `is_known` first."""

    name = "own"
    is_known = False

    def start(self, predictions: np.ndarray) -> np.ndarray:
        raise ValueError(_NO_INVERSE)

    def baseline(self, predictions: np.ndarray, average: float) -> np.ndarray:
        raise ValueError(_NO_INVERSE)

    def level(self, entries: Entries) -> float:
        raise ValueError(_NO_INVERSE)


_NO_INVERSE = "The inverse of this loss's mean() is not known. Give values on the model's scale."


def _unchanged(values: np.ndarray) -> np.ndarray:
    return values


IDENTITY = Link(_unchanged)
