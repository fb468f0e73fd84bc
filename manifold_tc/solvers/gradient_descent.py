"""Gradient descent with backtracking, through `Problem.step` alone, so that it suits any problem.

It is Riemannian gradient descent on a manifold, and the proximal gradient method under a penalty.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np
from numpy.linalg import LinAlgError

from ..problems.base import D, P, Problem
from ..problems.points import as_direction
from .driver import Control, Step, Steps, drive
from .registry import offer
from .rounding import ROUNDING
from .status import Solution, Status

_TOL, _MAX_ITERATIONS = 1e-12, 10_000
_TRIALS = 100  # quarterings of a size, enough to cross any range of units
_WINDOW = 5  # iterations over which the decrease is judged, since one can be small by chance


def gradient_descent(problem: Problem[P, D], point: P) -> Steps:
    """Steps from `point`. The error is the recent decrease, as a share of the cost."""
    cost, size = problem.cost(point), None
    recent = deque([cost], maxlen=_WINDOW + 1)
    yield Step(point, cost)
    while True:
        gradient = as_direction(problem.gradient(point))
        squares = problem.inner(point, gradient, gradient)
        # At first, the size at which the linear model would remove the whole smooth cost.
        size = size or (abs(problem.smooth_cost(point)) / squares if squares else 0.0) or 1.0
        downhill: D = gradient * -1.0
        found = _line_search(problem, point, cost, downhill, size)
        if found is None:
            return Status.CONVERGED if _is_flat(problem, point, downhill, size) else Status.STALLED
        size, point, cost = found
        recent.append(cost)
        error = (recent[0] - cost) / (abs(cost) or 1e-300) if len(recent) > _WINDOW else math.inf
        yield Step(point, cost, error, math.sqrt(squares))


def _line_search(
    problem: Problem[P, D], point: P, cost: float, direction: D, size: float
) -> tuple[float, P, float] | None:
    """From four times `size` down, the cheapest step before the cost rises again."""
    best, size, level = None, 4 * size, False
    for _ in range(_TRIALS):
        try:
            trial = problem.step(point, direction, size)
            value = problem.cost(trial)
        except (LinAlgError, OverflowError):  # a size far too large
            value = math.inf
        # One step can land across the valley at the same height. Two in a row move nothing.
        was_level, level = level, abs(value - cost) <= ROUNDING * abs(cost) / 100
        if value < (cost if best is None else best[2]):
            best = size, trial, value
        elif best is not None or (level and was_level):
            break
        size /= 2.5 if best else 4
    return best


def _is_flat(problem: Problem[P, D], point: P, downhill: D, size: float) -> bool:
    """Whether the smooth cost does not rise against the gradient, as it would were that wrong."""
    level = problem.smooth_cost(point)
    ahead, behind = (problem.smooth_cost_along(point, downhill, s * size) for s in (1e-4, -1e-4))
    return ahead - behind <= 100 * ROUNDING * abs(level) or problem.cost(point) == 0


def _run(problem: Problem, point: object, control: Control) -> Solution:
    start = problem.initial_point(control.seed) if point is None else point
    steps = gradient_descent(problem, start)
    with np.errstate(over="ignore", invalid="ignore"):
        return drive(problem, steps, control, tol=_TOL, max_iterations=_MAX_ITERATIONS)


offer("gradient_descent", _run, needs=[])
