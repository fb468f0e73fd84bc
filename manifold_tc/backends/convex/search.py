"""Choosing reg for the convex methods, whose every trial is a dense fit."""

from __future__ import annotations

from ...data.entries import moments
from ...methods.base import Method
from ...methods.search import search
from ...methods.validation import Trial, Validator
from .method import AsMatrix, Latent, Overlapped

#: A smaller reg must gain this much, since the larger one gives a lower rank and a quicker fit.
_GAIN = 0.998


@search.register(AsMatrix)
@search.register(Overlapped)
@search.register(Latent)
def _search(method: Method, validator: Validator) -> None:
    """Follow the path until it has twice gained nothing, then look on both sides of the best."""
    best: Trial | None = None
    trial, idle = None, 0
    for reg in method.reg_path(validator.train):
        trial = validator.trial(method.with_options(reg=reg), trial)
        if best is None or trial.error < _GAIN * best.error:
            best, idle = trial, 0
        # A path can begin on a level stretch, where the model fits little but the mean.
        elif trial.error > 1.01 * best.error or _beats_the_mean(validator):
            idle += 1
        if idle == 2:
            break
    assert best is not None
    del trial
    for factor in (2.0, 0.5):
        trial = validator.trial(method.with_options(reg=factor * best.method.reg), best)
        if trial.error < best.error * (1 if factor > 1 else _GAIN):
            best = trial
            break
    validator.best = best


def _beats_the_mean(validator: Validator) -> bool:
    """Whether the model has come to predict more than the mean."""
    return validator.path[-1].error < 0.9 * moments(validator.train).deviation
