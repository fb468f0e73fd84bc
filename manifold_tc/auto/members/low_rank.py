"""The Tucker and CP members of the automatic method, for data that have a clear rank."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...backends.cp.method import CP
from ...backends.tucker.method import Tucker
from ...data.indices import pick
from ...data.observations import Observations, with_values
from ...manifolds.cores import attainable_rank
from ...methods.base import Fit, Method
from ...methods.search import resolve
from ...solvers.status import Status
from ...tensors.blend import Mapped
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..ensemble import Ensemble, Member, Work

_TINY = 400  # entries too few to read a rank from, and so few that trying ranks costs nothing
_SHARP = 0.003  # a held-out error that only data of an exact rank allow
_SEARCHABLE = 500_000  # entries


def latest_draws(member: Member, count: int = 6) -> CPTensor:
    """The mean of the last few draws of a sampled member."""
    assert isinstance(member.tensor, CPTensor)
    factors = [f[:, -count * member.rank :].astype(np.float64) for f in member.tensor.factors]
    factors[0] *= member.tensor.rank / factors[0].shape[1]
    return CPTensor(tuple(factors))


def spectra(tensor: CPTensor) -> list[np.ndarray]:
    """The singular values of each unfolding, scaled so that their squares sum to a mean square."""
    grams = [factor.T @ factor / len(factor) for factor in tensor.factors]
    result = []
    for mode, factor in enumerate(tensor.factors):
        others = np.prod([gram for k, gram in enumerate(grams) if k != mode], axis=0)
        triangle = np.linalg.qr(factor)[1]
        squares = np.linalg.eigvalsh(triangle @ others @ triangle.T / len(factor))
        result.append(np.sqrt(squares[::-1].clip(1e-300)))
    return result


def _clear_rank(tensor: CPTensor, error: float, most: int) -> tuple[int, ...] | None:
    """The multilinear rank at which the spectra fall off, leaving less than `error` behind."""
    ranks, error = [], max(error, 1e-3)  # the sampler works in single precision
    for size, values in zip(tensor.shape, spectra(tensor), strict=True):
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
        falls = (
            (values[:-1] > 2.5 * values[1:]) & (tails[1:] < 0.7 * error) & (values[:-1] > error / 2)
        )
        if falls[:most].any():
            ranks.append(int(np.flatnonzero(falls[:most])[-1]) + 1)
        elif size <= most:
            ranks.append(size)
        else:
            return None
    return None if tuple(ranks) == tensor.shape else attainable_rank(tensor.shape, ranks)


def _shifted(tensor: CPTensor, shift: np.ndarray) -> CPTensor:
    """`tensor` plus an array that varies along one mode at most."""
    mode = int(np.argmax(shift.shape))
    columns = [np.ones((size, 1)) for size in tensor.shape]
    columns[mode] = columns[mode] * shift.reshape(-1, 1)
    return CPTensor(tuple(map(np.hstack, zip(tensor.factors, columns, strict=True))))


def _shifts(ensemble: Ensemble, sampled: Member) -> list[np.ndarray]:
    """What to add to the standard values: centring adds to the rank, a huge offset drowns it."""
    origin = -ensemble.zero
    shifts = [origin] if np.abs(origin).max() < 100 else []
    return shifts + ([0 * origin] if sampled.error < _SHARP or not shifts else [])


def tucker_members(ensemble: Ensemble, sampled: Member) -> Work:
    """Try Tucker with no penalty, at the rank that a sampled member shows."""
    estimate, train = latest_draws(sampled), ensemble.train
    for shift in _shifts(ensemble, sampled):
        start = _shifted(estimate, shift)
        found = sampled.error < 0.9 * ensemble.members[0].error
        ranks = [_clear_rank(start, sampled.error, sampled.rank - 1)] if found else []
        if len(train) <= _TINY:
            ranks += [attainable_rank(train.shape, [rank] * shift.ndim) for rank in (1, 2, 3)]
        for method in [Tucker(rank=rank, reg=0.0) for rank in dict.fromkeys(ranks) if rank]:
            if method.parameter_count(train.shape) < 0.9 * len(train):
                yield from _named_member(ensemble, "Tucker", method, _moving(shift), start)


def searched_members(ensemble: Ensemble, sampled: Member, counts: bool) -> Work:
    """Try CP and Tucker with their own searches, unless the data look smooth instead."""
    train, units, tucker = ensemble.train, ensemble.units, ensemble.find("Tucker")
    sharp = sampled.error < _SHARP or (tucker and tucker.error < 1.1 * sampled.error)
    least = max(20, 3 * sum(train.shape))  # with fewer entries a slice, only priors can help
    if not least <= len(train) <= _SEARCHABLE or (ensemble.ordered and not sharp):
        return
    zero, unit = ensemble.zero, 1 / units.scale
    if units.kind == "binary":
        low, high = zero + unit * units.lower, zero + unit * units.upper
        frame = _Frame(low, high - low, "logistic")
        yield from _named_member(ensemble, "logistic CP", CP(loss="logistic"), frame)
        return
    shifts = _shifts(ensemble, sampled)
    for shift in shifts:
        if ensemble.best.error > 1e-4 or ensemble.best is sampled:
            yield from _named_member(ensemble, "CP", CP(), _moving(shift))
    if counts:
        frame = _Frame(zero, unit, "exp")
        yield from _named_member(ensemble, "Poisson CP", CP(loss="poisson"), frame)
    # Near the fewest entries that determine it, only a search of its own finds a Tucker model.
    lost = ensemble.best.error > 0.7 * ensemble.members[0].error
    if lost and not tucker and zero.ndim > 2 and 100 <= len(train) <= _SEARCHABLE / 10:
        yield from _named_member(ensemble, "Tucker", Tucker(), _moving(shifts[0]))


@dataclass(frozen=True)
class _Frame:
    """The units in which a method sees the data: ``standard = centre + scale · link(model)``."""

    centre: np.ndarray
    scale: np.ndarray
    link: str = "identity"

    def entries(self, obs: Observations) -> Observations:
        values = (obs.values - pick(self.centre, obs.indices)) / pick(self.scale, obs.indices)
        # Labels and counts must come back free of rounding errors.
        return with_values(obs, values if self.link == "identity" else values.round(9).clip(0))

    def standard(self, tensor: FactoredTensor) -> Mapped:
        return Mapped(tensor, self.centre, self.scale, self.link)


def _moving(shift: np.ndarray) -> _Frame:
    return _Frame(-shift, np.ones_like(shift))


def _named_member(
    ensemble: Ensemble, name: str, method: Method, frame: _Frame, start: CPTensor | None = None
) -> Work:
    """Add a named method, which chooses what it leaves out among the training entries."""

    def fit(method: Method, obs: Observations, begin: Any, rough: bool) -> Fit:
        control = ensemble.control.preliminary()
        limit = None if rough else 100
        control = replace(control, deadline=ensemble.deadline, rough=rough, max_iterations=limit)
        warm = None if begin is None else Fit(method, begin, math.nan, Status.CONVERGED)
        result = resolve(method, frame.entries(obs), control, warm)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        ensemble.hurried |= result.status is Status.MAX_TIME
        return result

    def refit(member: Member) -> Work:
        final = fit(result.method, ensemble.obs, result.tensor, rough=member.error > 1e-3)
        member.tensor = frame.standard(final.tensor)
        yield

    if ensemble.exact or ensemble.out_of_time():
        return
    result = fit(method, ensemble.train, start, rough=True)
    if frame.link == "identity" and not frame.centre.any():
        # The mean of the entries is only near the offset that leaves the rest of low rank.
        for _ in range(3):
            fitted = frame.standard(result.tensor).values_at(ensemble.train.indices)
            frame = replace(frame, centre=frame.centre + np.mean(ensemble.train.values - fitted))
            result = fit(result.method, ensemble.train, result.tensor, rough=True)
    if ensemble.score(frame.standard(result.tensor)) < 1e-3:
        result = fit(result.method, ensemble.train, result.tensor, rough=False)
    ensemble.add(Member(name, frame.standard(result.tensor), refit, result.tensor.rank))
    yield
