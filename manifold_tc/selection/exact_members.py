"""Members of fixed rank and no penalty, for data whose spectrum shows a clear rank."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..manifolds._cores import attainable_rank
from ..methods.base import Fit, Method, fit_method
from ..methods.cp import CP
from ..methods.tucker import Tucker
from ..solvers.status import Status
from ..tensors.blend import Mapped, pick
from ..tensors.cp import CPTensor
from ..tensors.factored import FactoredTensor
from ..tensors.observations import Observations, with_values
from .ensemble import Ensemble, Member, Work

_TINY = 400  # entries too few to read a rank from, and so few that trying ranks costs nothing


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
    ranks = []
    for size, values in zip(tensor.shape, spectra(tensor), strict=True):
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
        falls = (values[:-1] > 2.5 * values[1:]) & (tails[1:] < error) & (values[:-1] > error / 2)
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


def exact_members(ensemble: Ensemble, sampled: Member) -> Work:
    """Try Tucker and CP at the ranks that a sampled member points to, until one is exact."""
    estimate, train = latest_draws(sampled), ensemble.train
    # Centring adds to the rank, and a huge offset drowns the rest.
    origin = ensemble.units.centre / ensemble.units.scale
    shifts = [origin] if np.abs(origin).max() < 100 else []
    shifts += [0 * origin] if sampled.error < 0.03 or not shifts else []
    for shift in shifts:
        start = _shifted(estimate, shift)
        rank = _clear_rank(start, sampled.error, sampled.rank - 1)
        tries: list[tuple[Method, CPTensor | None]] = []
        if rank is not None:
            tries.append((Tucker(rank=rank, reg=0.0), start))
            if sum(size > 1 for size in rank) > 2:
                tries.append((CP(rank=max(rank), reg=0.0), None))
        if len(train) <= _TINY:
            ranks = dict.fromkeys(attainable_rank(train.shape, [r] * shift.ndim) for r in (1, 2, 3))
            tries += [(Tucker(rank=small, reg=0.0), start) for small in ranks if small != rank]
        for method, begin in tries:
            if ensemble.exact or ensemble.out_of_time():
                return
            if method._parameter_count(train.shape) < 0.9 * len(train):
                yield from fixed_member(ensemble, method, shift, begin)
                tucker = ensemble.find("Tucker")
                if tucker and tucker.error > 2 * sampled.error > 0.01 and len(train) > _TINY:
                    return  # the fall in the spectrum was not the end of the signal


def fixed_member(
    ensemble: Ensemble, method: Method, shift: np.ndarray, start: FactoredTensor | None
) -> Work:
    """Add a named method, fitted to the standard values plus `shift`."""

    def fit(obs: Observations, begin: FactoredTensor | None, rough: bool) -> FactoredTensor:
        control = replace(ensemble.control.preliminary(), deadline=ensemble.deadline, rough=rough)
        control = replace(control, max_iterations=None if rough else 60)
        warm = None if begin is None else Fit(method, begin, math.nan, Status.CONVERGED)
        moved = with_values(obs, obs.values + pick(shift, obs.indices))
        result = fit_method(method, moved, control, warm)
        if result.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        ensemble.hurried |= result.status is Status.MAX_TIME
        return result.tensor

    def standard(tensor: FactoredTensor) -> Mapped:
        return Mapped(tensor, -shift, np.ones_like(shift))

    def refit(member: Member) -> Work:
        member.tensor = standard(fit(ensemble.obs, tensor, rough=not ensemble.exact))
        yield

    tensor = fit(ensemble.train, start, rough=True)
    if ensemble.score(standard(tensor)) < 1e-3:
        tensor = fit(ensemble.train, tensor, rough=False)
    ensemble.add(Member(type(method).__name__, standard(tensor), refit, tensor.rank))
    yield
