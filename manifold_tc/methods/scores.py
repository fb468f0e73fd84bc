"""Scoring candidates on the held-out entries that a low-rank model can predict."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..data.entries import Entries, slice_counts
from ..data.observations import Observations, take
from ..terms.losses import Loss
from .base import Method
from .validation import Trial, Validator, held_out_error


class Scores:
    """A validator's trials, without the held-out entries in slices that have no training entry.

    No rank or weight predicts those. Their errors would hide the gain of a larger model, and pass
    for noise that calls for a heavy weight.
    """

    def __init__(self, validator: Validator) -> None:
        self.validator = validator
        self.held = [held for _, held in validator.splits]
        self.reached = [_within_reach(train, held) for train, held in validator.splits]

    def trial(self, method: Method, start: Trial | None) -> Trial:
        return self._scored(self.validator.trial(method, start), self.reached)

    def in_full(self, trial: Trial) -> Trial:
        """`trial` with its error on all the held-out entries, as other searches report it."""
        return self._scored(trial, self.held)

    def _scored(self, trial: Trial, parts: list[Entries]) -> Trial:
        if all(some is whole for some, whole in zip(self.reached, self.held, strict=True)):
            return trial
        return replace(trial, error=held_out_error(list(trial.fits), parts))


def is_sure_gain(
    held: Observations, loss: Loss, new: np.ndarray, old: np.ndarray, standard_errors: float
) -> bool:
    """Whether the values `new` predict `held` better than `old` beyond chance, by a paired test."""
    gains = loss.held_out_error(old, held.values) - loss.held_out_error(new, held.values)
    gains = gains * (1.0 if held.weights is None else held.weights)
    return bool(gains.sum() > standard_errors * gains.std() * math.sqrt(len(gains)))


def _within_reach(train: Entries, held: Entries) -> Entries:
    if not isinstance(held, Observations):
        return held
    seen = [slice_counts(train, mode)[column] > 0 for mode, column in enumerate(held.indices.T)]
    kept = np.all(seen, axis=0)
    return take(held, kept) if kept.any() and not kept.all() else held
