"""The first point of a complex fit: the best of several starts, each swept under a falling ridge.

On sparse data, plain sweeps from a poor start fit the entries by growing in the gaps, and stay
there. A ridge in proportion to the squared residual prevents that, and vanishes as the fit becomes
exact. Starts are tried until one is nearly exact, or two arrive at the same cost.

Most starts are *spectral*: they lie in the leading eigenvectors of each unfolding's Gram matrix,
without its diagonal, which sampling inflates. See Montanari and Sun, *Spectral algorithms for
tensor completion*.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ...data.entries import cached
from ...data.indices import row_keys, without
from ...data.observations import Observations
from ...tensors.cp import CPTensor
from ...tensors.dense import adjoint
from .problem import Arrays, ComplexProblem

_MOST_STARTS = 8
_MOST_SWEEPS = 60  # for each start
#: A start has settled once a sweep lowers its residual by less than this share.
_SETTLED = 0.003
#: A residual below this share of the values is nearly exact.
_NEARLY_EXACT = 1e-3
#: Two starts whose costs differ by less than this share have found the same minimum.
_SAME_COST = 0.01
#: The first ridge is that for noise of this share of the values.
_FIRST_NOISE = 0.5
#: The Gram matrix of a longer mode is not formed, and its start is random.
_LONGEST_SPECTRAL = 1500


def best_start(
    problem: ComplexProblem, rng: np.random.Generator, deadline: float = math.inf
) -> tuple[list[np.ndarray], bool]:
    """Find a point to start from, by `deadline` on `time.monotonic`. Also says if Ctrl-C came."""
    tensors = _first_tensors(problem, rng)
    best = problem.point_near(next(tensors), rng)
    least = math.inf
    try:
        point = best
        for _ in range(_MOST_STARTS):
            point, values = annealed(problem, point, deadline)
            cost = problem.cost_of(point, values)
            is_confirmed = abs(cost - least) <= _SAME_COST * cost
            if cost < least:
                best, least = point, cost
            is_exact = (
                problem.size_of(values - problem.obs.values) <= _NEARLY_EXACT * problem.signal
            )
            if is_confirmed or is_exact or time.monotonic() >= deadline:
                break
            point = problem.point_near(next(tensors), rng)
    except KeyboardInterrupt:
        return best, True
    return best, False


def annealed(
    problem: ComplexProblem, point: Arrays, deadline: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """Sweep under the ridge that the residual suggests. Returns the point and its values."""
    noise = _FIRST_NOISE * problem.signal
    residual = math.inf
    for _ in range(_MOST_SWEEPS):
        swept, values = problem.sweep(point, max(problem.reg, problem.ridge_for(noise)))
        point = swept
        earlier, residual = residual, problem.size_of(values - problem.obs.values)
        noise = min(noise, residual)
        has_settled = abs(earlier - residual) < _SETTLED * residual
        if has_settled or residual <= _NEARLY_EXACT * problem.signal:
            break
        if time.monotonic() >= deadline:
            break
    return swept, values


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw a complex array whose entries have variance 1."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / math.sqrt(2)


def _first_tensors(problem: ComplexProblem, rng: np.random.Generator) -> Iterator[CPTensor]:
    """Yield tensors of the values' size without end: spectral, about the mean, spectral, random."""
    obs, width = problem.obs, max(problem.mode_ranks)
    for kind in itertools.cycle(("spectral", "mean", "spectral", "random")):
        factors = [gaussian(rng, size, width) for size in obs.shape]
        for mode, rank in enumerate(problem.mode_ranks):
            if kind == "spectral" and obs.shape[mode] <= _LONGEST_SPECTRAL:
                basis = _eigenvectors(obs, mode)[:, :rank]
                mixing = gaussian(rng, rank, width) * math.sqrt(len(basis) / rank)
                factors[mode] = basis @ mixing
            elif kind == "mean":  # at high order, entries share no fibre, and only this helps
                factors[mode] /= len(obs.shape)
                factors[mode][:, 0] = 1.0
        scale = ((problem.signal or 1.0) / math.sqrt(width)) ** (1 / len(factors))
        yield CPTensor(tuple(scale * factor for factor in factors))


def _eigenvectors(obs: Observations, mode: int) -> np.ndarray:
    """Return those of an unfolding's Gram matrix without its diagonal, the leading one first."""

    def build() -> np.ndarray:
        others = [column for k, column in enumerate(obs.indices.T) if k != mode]
        keys = row_keys(others, without(obs.shape, mode))
        fibres = np.unique(keys, return_inverse=True)[1]
        values = obs.values if obs.weights is None else obs.values * obs.weights
        shape = obs.shape[mode], fibres.max() + 1
        unfolding = scipy.sparse.csr_array((values, (obs.indices[:, mode], fibres)), shape)
        gram = (unfolding @ adjoint(unfolding)).toarray()
        np.fill_diagonal(gram, 0.0)
        return np.linalg.eigh(gram)[1][:, ::-1]

    return cached(obs, ("complex eigenvectors", mode), build)
