"""Choosing reg for the convex methods, whose every trial is a dense fit."""

from __future__ import annotations

import math

import numpy as np

from ...data.entries import moments
from ...data.observations import Observations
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
# A variant whose first error is this many times the best is not tuned further.
_HOPELESS = 1.5
_MOST_MODES = 6  # the longest are tried; a short mode has few rows to share anything


@search.register(AsMatrix)
@search.register(Overlapped)
@search.register(Latent)
def _search(method: Method, validator: Validator[Observations]) -> None:
    """Follow the first variant's path. Each other one walks from the same place on its own."""
    train, (first, *others) = validator.train, _variants(method, validator.train)
    plateau = _BEYOND_THE_MEAN * moments(train).deviation

    def miss(trial: Trial, best: Trial) -> bool:
        return trial.error > (1 + _HARM) * best.error or trial.error < plateau

    def move(best: Trial, factor: float) -> Trial | None:
        trial = validator.trial(best.method.with_options(reg=factor * best.method.reg), best)
        return trial if beats(trial, best, 0.0 if factor > 1 else _GAIN) else None

    regs = first.reg_path(train)
    candidates = (first.with_options(reg=reg) for reg in regs)
    best = Path(miss, _GAIN, simplest=True).follow(warm_started(validator.trial, candidates))
    depth = best.method.reg / regs[0]
    for other in others:
        trial = validator.trial(other.with_options(reg=depth * other.reg_path(train)[0]))
        if trial.error < _HOPELESS * best.error:
            trial = walk(trial, move, (0.25, 4.0), most=4)
        best = best if beats(best, trial, _GAIN) else trial
    validator.best = walk(best, move, (2.0, 0.5), most=1)


def _variants(method: Method, obs: Observations) -> list[Method]:
    """The modes or weights to choose from: the likeliest first, and the plainest last."""
    if len(obs.shape) == 2:  # both unfoldings have the same norm
        return [method]
    if isinstance(method, AsMatrix) and method.mode is None:
        longest = np.argsort(obs.shape, kind="stable")[::-1].tolist()
        return [method.with_options(mode=mode) for mode in longest[:_MOST_MODES]]
    if isinstance(method, Latent) and method.weights is None and len(set(obs.shape)) > 1:
        # A short mode's unfolding has the largest norm under noise, so at equal weights it takes
        # in noise before the others take in signal. These weights are those norms.
        norms = np.array([size**0.5 + (math.prod(obs.shape) / size) ** 0.5 for size in obs.shape])
        return [method.with_options(weights=w) for w in (norms / norms.min(), "scaled", None)]
    return [method]
