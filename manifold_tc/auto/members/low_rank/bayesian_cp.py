"""Bayesian CP with Gaussian noise: the mean of Gibbs draws, at a cost that follows the entries.

Tried on all but small matrices, at the largest rank that is affordable. Its error and its singular
values decide which other members are tried.
"""

from __future__ import annotations

import math

import numpy as np

from ...data.observations import Observations
from ...tensors.convert import mode_spectrum
from ...tensors.cp import CPTensor
from ..ensemble import Ensemble, Member
from ..kinds import Kind
from ..work import Work
from .sampling import sampled_member

_RANKS = (3, 7, 11, 15, 23, 31, 47, 63)  # with the column of values, these fill SIMD vectors
# Rough nanoseconds of a sweep, as polynomials in the rank: for an entry in a mode, and for a row.
_ENTRY_COST, _ROW_COST = (15, 0.3, 0.06), (400, 0, 4, 0.2)
# A sweep may take 3 ms at 5,000 entries. The budget grows more slowly than the entries, which
# trades rank for time on large data, and it stops shrinking on data that are quick anyway.
_BUDGET, _BUDGET_ENTRIES, _BUDGET_POWER, _BUDGET_FLOOR = 3e6, 5000, 0.8, 3000
_ENTRIES_PER_COMPONENT = 10  # fewer cannot determine one
_SPECTRUM_DRAWS = 6  # enough to average out some noise, and few enough to decompose quickly
_TINY = 1e-150  # keeps singular values positive


def bayesian_cp_member(ensemble: Ensemble, rank: int, effort: float = 1.0) -> Work:
    """Add the plain chain. Components that the data do not need fade, so `rank` is a bound."""
    return sampled_member(ensemble, Kind.BAYESIAN_CP, rank, effort=effort)


def affordable_rank(obs: Observations) -> int:
    """The largest rank whose sweep fits a budget that grows with the number of entries.

    No clock is read, so a seed always gives the same result.
    """
    budget = _BUDGET * (max(len(obs), _BUDGET_FLOOR) / _BUDGET_ENTRIES) ** _BUDGET_POWER

    def cost(rank: int) -> float:
        entry, row = (sum(c * rank**p for p, c in enumerate(cs)) for cs in (_ENTRY_COST, _ROW_COST))
        return len(obs) * len(obs.shape) * entry + sum(obs.shape) * row

    floor = _RANKS[1] if len(obs) > sum(obs.shape) else _RANKS[0]
    rank = max([floor] + [rank for rank in _RANKS if cost(rank) <= budget])
    return min(rank, useful_rank(obs))


def useful_rank(obs: Observations) -> int:
    """The most that the entries can determine, or that this shape can need, with two offsets."""
    determined = max(len(obs) // _ENTRIES_PER_COMPONENT, _RANKS[0])
    return min(math.prod(obs.shape) // max(obs.shape) + 2, determined)


def chain_rank(member: Member) -> int:
    """The number of components in each draw of a Bayesian CP member."""
    assert isinstance(member.rank, int)
    return member.rank


def latest_draws(member: Member, count: int = _SPECTRUM_DRAWS) -> CPTensor:
    """The mean of the last few draws of a sampled member."""
    assert isinstance(member.tensor, CPTensor)
    width = count * chain_rank(member)
    factors = [f[:, -width:].astype(np.float64) for f in member.tensor.factors]
    factors[0] *= member.tensor.rank / factors[0].shape[1]
    return CPTensor(tuple(factors))


def spectra(tensor: CPTensor) -> list[np.ndarray]:
    """The singular values of each unfolding, scaled so that their squares sum to a mean square."""
    scale = math.prod(map(math.sqrt, tensor.shape))
    modes = range(len(tensor.shape))
    return [(mode_spectrum(tensor, mode)[1] / scale).clip(_TINY) for mode in modes]
