"""Riemannian limited-memory BFGS, with the problem's preconditioner as its first inverse Hessian.

The memory holds pairs of a step ``s`` and the gradient's change ``y`` over it. Transporting them
all at every iteration would cost more than the gradient on most manifolds. So they are left as
they are while the tangent space has hardly turned, and only the direction is projected.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Iterate, Point, Tangent, carried, length, projected
from .line_search import line_search
from .stopping import ErrorMeasure, Monitor

_DRIFT = 0.2  # the summed relative change under transport at which the memory is transported
_CAUTION = 1e-10  # the least cosine between s and y for a pair to be kept
_FIRST_SLACK, _SLACK = 0.1, 3.0  # a quasi-Newton step is kept unless it is far too short


@dataclass(frozen=True)
class _Pair:
    step: Tangent
    change: Tangent
    curvature: float  # ⟨s, y⟩


def lbfgs(
    problem: RiemannianProblem, point: Point, *, error: ErrorMeasure | None = None, memory: int = 10
) -> Steps:
    """Steps on a Riemannian problem from `point`, remembering the last `memory` of them."""
    monitor = Monitor(problem, point, error)
    yield monitor.step
    if monitor.status:
        return monitor.status
    pairs: deque[_Pair] = deque(maxlen=memory)
    old, drift = monitor.at, 0.0
    plain = problem.preconditioner(point, old.gradient) is old.gradient
    scale = 1 / old.norm if plain else 1.0
    while monitor.status is None:
        direction = _direction(problem, old, pairs, scale, plain)
        slope = problem.inner(old.point, old.gradient, direction)
        slack = _SLACK if pairs else _FIRST_SLACK
        found = line_search(monitor, direction, slope, 1.0, slack) if slope < 0 else None
        if found is None:
            if not pairs:
                monitor.fail(direction)
            pairs.clear()
            continue
        size, new = found
        step = carried(problem, old.point, new.point, size * direction)
        gradient = carried(problem, old.point, new.point, old.gradient)
        drift += length(problem, new.point, gradient - old.gradient) / old.norm
        if not drift < _DRIFT:
            drift = 0.0
            pairs = _transported(problem, old.point, new.point, pairs)
        change = new.gradient - gradient
        curvature = problem.inner(new.point, step, change)
        change_norm = length(problem, new.point, change)
        if curvature > _CAUTION * length(problem, new.point, step) * change_norm > 0:
            pairs.append(_Pair(step, change, curvature))
            scaled = problem.preconditioner(new.point, change)
            scale = curvature / (problem.inner(new.point, change, scaled) or math.inf) or scale
        elif not pairs:
            scale *= size
        monitor.advance(new, step, -0.5 * slope * size)
        old = new
        yield monitor.step
    return monitor.status


def _direction(
    problem: RiemannianProblem, at: Iterate, pairs: deque[_Pair], scale: float, plain: bool
) -> Tangent:
    """Minus the inverse Hessian's estimate times the gradient, by the two-loop recursion."""
    point, vector, weights = at.point, at.gradient, []
    for pair in reversed(pairs):
        weights.append(problem.inner(point, pair.step, vector) / pair.curvature)
        vector = vector - weights[-1] * pair.change
    if not plain:
        vector = problem.preconditioner(point, projected(problem, point, vector))
    vector = scale * vector
    for pair, weight in zip(pairs, reversed(weights), strict=True):
        excess = weight - problem.inner(point, pair.change, vector) / pair.curvature
        vector = vector + excess * pair.step
    return -1.0 * projected(problem, point, vector)


def _transported(
    problem: RiemannianProblem, source: Point, target: Point, pairs: deque[_Pair]
) -> deque[_Pair]:
    """The pairs at another point, without those whose curvature the move has spoilt."""
    kept: deque[_Pair] = deque(maxlen=pairs.maxlen)
    for pair in pairs:
        step, change = (carried(problem, source, target, v) for v in (pair.step, pair.change))
        curvature = problem.inner(target, step, change)
        if curvature > 0.1 * pair.curvature:
            kept.append(_Pair(step, change, curvature))
    return kept
