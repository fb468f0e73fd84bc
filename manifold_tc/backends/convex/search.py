"""Choosing reg for the convex methods, whose every trial is a dense fit."""

from __future__ import annotations

from ...data.entries import moments
from ...methods.base import Method
from ...methods.paths import Path, beats, walk, warm_started
from ...methods.search import search
from ...methods.validation import Trial, Validator
from .method import AsMatrix, Latent, Overlapped

# A smaller reg must remove this share of the error, since a larger one gives a lower rank.
_GAIN = 0.002
# On the plateau at the path's start, only a rise by this share counts against a candidate.
_HARM = 0.01
# The plateau has ended once the error is below this share of the values' deviation.
_BEYOND_THE_MEAN = 0.9


@search.register(AsMatrix)
@search.register(Overlapped)
@search.register(Latent)
def _search(method: Method, validator: Validator) -> None:
    """Follow the path until it has twice gained nothing, then look on both sides of the best."""
    plateau = _BEYOND_THE_MEAN * moments(validator.train).deviation

    def miss(trial: Trial, best: Trial) -> bool:
        return trial.error > (1 + _HARM) * best.error or trial.error < plateau

    def move(best: Trial, factor: float) -> Trial | None:
        trial = validator.trial(method.with_options(reg=factor * best.method.reg), best)
        return trial if beats(trial, best, 0.0 if factor > 1 else _GAIN) else None

    candidates = (method.with_options(reg=reg) for reg in method.reg_path(validator.train))
    best = Path(miss, _GAIN, simplest=True).follow(warm_started(validator.trial, candidates))
    validator.best = walk(best, move, (2.0, 0.5), most=1)
