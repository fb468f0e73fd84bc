"""Fitting a named method, such as CP or Tucker, as a member."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ...data.observations import Observations
from ...methods.base import Fit, Method
from ...methods.search import resolve
from ...solvers.status import Status
from ...tensors.factored import FactoredTensor
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..units import Transform
from ..work import Work

SHARP = 0.003  # a held-out error that only data of an exact rank allow
LARGEST_OFFSET = 100  # in standard deviations; a larger one drowns the other components
_OFFSET_ROUNDS = 3  # of alternating between the offset and the model, each a warm fit
# Below this held-out error a loose tolerance is what limits the fit, so it is solved in full.
_POLISH_BELOW, _POLISH_ITERATIONS = 1e-3, 100


def shifts(ensemble: Ensemble, sampled: Member) -> list[Transform]:
    """The offsets worth fitting at: the data's own origin, and their mean.

    Centring adds one to the rank, so the origin comes first unless it is very far away.
    """
    origin = -ensemble.zero
    offsets = [origin] if np.abs(origin).max() < LARGEST_OFFSET else []
    offsets += [0 * origin] if sampled.error < SHARP or not offsets else []
    return [Transform(-offset, np.ones_like(offset)) for offset in offsets]


def named_member(
    ensemble: Ensemble,
    kind: Kind,
    method: Method,
    transform: Transform,
    start: FactoredTensor | None = None,
) -> Work:
    """Add a fit of the transformed values. Options left out are chosen on the training entries."""

    def fit(method: Method, obs: Observations, begin: FactoredTensor | None, rough: bool) -> Fit:
        control = ensemble.control.preliminary()
        limit = None if rough else _POLISH_ITERATIONS
        control = replace(control, deadline=ensemble.deadline, rough=rough, max_iterations=limit)
        warm = None if begin is None else Fit(method, begin, math.nan, Status.CONVERGED)
        result = resolve(method, transform.forward(obs), control, warm)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        ensemble.hurried |= result.status is Status.MAX_TIME
        return result

    def refit(member: Member) -> Work:
        final = fit(result.method, ensemble.obs, result.tensor, rough=member.error > _POLISH_BELOW)
        member.tensor = transform.backward(final.tensor)
        yield

    if ensemble.exact or ensemble.out_of_time():
        return
    result = fit(method, ensemble.train, start, rough=True)
    if transform.link == "identity" and not transform.centre.any():
        # The mean of the entries is only near the offset that leaves the rest of low rank.
        for _ in range(_OFFSET_ROUNDS):
            fitted = transform.backward(result.tensor)._values_at(ensemble.train.indices)
            offset = np.mean(ensemble.train.values - fitted)
            transform = replace(transform, centre=transform.centre + offset)
            result = fit(result.method, ensemble.train, result.tensor, rough=True)
    if ensemble.score(transform.backward(result.tensor)) < _POLISH_BELOW:
        result = fit(result.method, ensemble.train, result.tensor, rough=False)
    ensemble.add(Member(kind, transform.backward(result.tensor), refit, result.tensor.rank))
    yield
