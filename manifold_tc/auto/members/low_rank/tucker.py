"""Tucker with no penalty, which recovers data of an exact multilinear rank to rounding.

Tried at the rank where the singular values of Bayesian CP fall off, and at the lowest ranks on
tiny data. It searches for a rank of its own only where no other member has found much.
"""

from __future__ import annotations

import numpy as np

from ...backends.tucker.method import Tucker
from ...tensors.cp import CPTensor
from ...tensors.tucker_ranks import attainable_rank
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..work import Work
from .bayesian_cp import chain_rank, latest_draws, spectra
from .named_method import named_member, shifts

_TINY, _TINY_RANKS = 400, (1, 2, 3)  # too few entries to read a rank from, and cheap to try
_READABLE = 0.9  # of the baseline's error: a chain that does worse has no rank to show
_SAMPLER_FLOOR = 1e-3  # the least error to expect of a sampler in single precision
_GAP = 2.5  # the ratio of successive singular values that marks a rank
_TAIL = 0.7  # of the held-out error: what a rank leaves out must pass for noise
_MOST_PARAMETERS = 0.9  # for each entry; with more, a fit with no penalty only interpolates
_UNEXPLAINED = 0.7  # of the baseline's error: above it, the members have found little
_SEARCHABLE = (100, 50_000)  # entries: enough to hold some out again, and still quick


def tucker_members(ensemble: Ensemble, sampled: Member) -> Work:
    """Try Tucker at the rank that a Bayesian CP member shows, starting from its draws."""
    estimate, train = latest_draws(sampled), ensemble.train
    for shift in shifts(ensemble, sampled):
        start = _shifted(estimate, -shift.centre)
        readable = sampled.error < _READABLE * ensemble.baseline.error
        ranks = [_clear_rank(start, sampled.error, chain_rank(sampled) - 1)] if readable else []
        if len(train) <= _TINY:
            ranks += [attainable_rank(train.shape, [r] * len(train.shape)) for r in _TINY_RANKS]
        for method in [Tucker(rank=rank, reg=0.0) for rank in dict.fromkeys(ranks) if rank]:
            if method._parameter_count(train.shape) < _MOST_PARAMETERS * len(train):
                yield from named_member(ensemble, Kind.TUCKER, method, shift, start)


def searched_tucker_member(ensemble: Ensemble, sampled: Member) -> Work:
    """Try Tucker's own search, which can succeed near the fewest entries that determine a model."""
    train, (fewest, most) = ensemble.train, _SEARCHABLE
    needed = ensemble.best.error > _UNEXPLAINED * ensemble.baseline.error
    possible = len(train.shape) > 2 and fewest <= len(train) <= most
    if needed and possible and not ensemble.find(Kind.TUCKER):
        yield from named_member(
            ensemble, Kind.TUCKER, Tucker(center=False), shifts(ensemble, sampled)[0]
        )


def _clear_rank(tensor: CPTensor, error: float, most: int) -> tuple[int, ...] | None:
    """The multilinear rank at which the spectra fall off, leaving less than `error` behind."""
    ranks, error = [], max(error, _SAMPLER_FLOOR)
    for size, values in zip(tensor.shape, spectra(tensor), strict=True):
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))[::-1]
        gaps = values[:-1] > _GAP * values[1:]
        falls = gaps & (tails[1:] < _TAIL * error) & (values[:-1] > error / 2)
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
