"""A start of rank one for a cost about which nothing else is known.

A random tensor is a poor start for a fit to data: it has the wrong size, and at high order it is
nearly orthogonal to everything, so the cost is flat around it. The higher-order power method turns
a rank-one tensor towards the cost's steepest descent from zero. It runs from random vectors, and
from nearly constant ones, which suit positive data. Each candidate is then scaled, and the cheapest
is the start.
"""

from __future__ import annotations

import math

import numpy as np

from ..manifolds.fixed_rank import Arrays
from ..problems.riemannian import RiemannianProblem
from ..tensors.dense import frobenius
from .normal_directions import partials_at

_SWEEPS = 4
#: The deviation of the nearly constant vectors. Constant ones are a stationary point of many costs.
_UNEVENNESS = 0.1
#: The power method runs at this share of the best size, where the gradient is nearly that at zero.
_NEAR_ZERO = 1e-3
#: A size must lower the cost by this share, or rounding would choose one where size has no effect.
_VISIBLE = 1e-12
#: The factors by which a size is searched: from a norm of 1 to any units, and then ever finer.
_SCALINGS = (
    np.outer(10.0 ** np.arange(-32, 33, 4), [1, -1]).ravel(),
    10.0 ** np.arange(-3, 4),
    2.0 ** np.arange(-2, 3),
)


def rank_one_start(problem: RiemannianProblem, seed: int) -> list[np.ndarray]:
    """Return a start for a problem on Tucker tensors or tensor trains of rank one."""
    rng = np.random.default_rng(seed)
    random = problem.manifold.random_point(rng)
    even = [1 + _UNEVENNESS * rng.standard_normal(array.shape) + 0 * array for array in random]
    candidates = []
    with np.errstate(all="ignore"):  # most sizes are absurd, and may leave the cost's domain
        for arrays in (random, even):
            point = _best_multiple(problem, [array / frobenius(array) for array in arrays])
            candidates += [point, _best_multiple(problem, _power_method(problem, point))]
        return min(candidates, key=lambda point: _cost(problem, point))


def _power_method(problem: RiemannianProblem, start: Arrays) -> list[np.ndarray]:
    """Turn each array in turn against the gradient near zero. The result's arrays have norm 1."""
    scale_index = problem.manifold._scale_index
    size = _NEAR_ZERO * frobenius(start[scale_index])
    arrays = [array / frobenius(array) for array in start]
    for _ in range(_SWEEPS):
        for index in range(len(arrays)):
            partial = partials_at(problem, _times(problem, arrays, size))[index]
            if np.isfinite(partial).all() and partial.any():
                arrays[index] = -partial / frobenius(partial)
    return arrays


def _best_multiple(problem: RiemannianProblem, point: Arrays) -> list[np.ndarray]:
    """Scale a point by about the cheapest factor, of either sign."""
    best = list(point)
    least = _cost(problem, best)
    for factors in _SCALINGS:
        base = best
        for factor in factors:
            trial = _times(problem, base, factor)
            cost = _cost(problem, trial)
            if cost + _VISIBLE * abs(cost) < least:
                best, least = trial, cost
    return best


def _times(problem: RiemannianProblem, point: Arrays, factor: float) -> list[np.ndarray]:
    result = list(point)
    result[problem.manifold._scale_index] = factor * point[problem.manifold._scale_index]
    return result


def _cost(problem: RiemannianProblem, point: Arrays) -> float:
    """The cost, or infinity where it is not finite."""
    cost = problem.cost(point)
    return cost if math.isfinite(cost) else math.inf
