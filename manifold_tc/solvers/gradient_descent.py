"""Gradient descent with backtracking, through `Problem.step` alone, so that it suits any problem.

It is Riemannian gradient descent on a manifold, and the proximal gradient method under a penalty.
It can judge its progress by the cost alone. A user's smooth cost may have a kink or a large
constant, which would mislead it. So that goes to `steepest_descent`, which judges by the gradient.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from ..problems.base import D, P, Problem
from ..problems.points import as_direction
from ..problems.riemannian import RiemannianProblem
from ..problems.traits import Trait
from .driver import Control, Step, Steps, drive
from .named import run_smooth
from .registry import offer
from .rounding import ROUNDING
from .status import Solution, Status
from .steepest_descent import steepest_descent

_TOL = 1e-12
_MAX_ITERATIONS = 10_000
#: Quarterings of a step's size, enough to cross any range of units.
_MOST_TRIALS = 100
#: Iterations over which the decrease is judged, since one can be small by chance.
_WINDOW = 5
#: The share of a step over which the gradient is compared with the cost.
_PROBE = 1e-4
#: What a cost has beyond so many times its whole decrease is taken for a constant.
_MOST_DECREASES = 1000


class _Move(NamedTuple):
    size: float
    point: Any
    cost: float


def gradient_descent(problem: Problem[P, D], point: P) -> Steps:
    """Yield the steps from `point`. The error is the recent decrease, as a share of the cost."""
    first_cost = cost = problem.cost(point)
    size = 0.0
    recent = deque([cost], maxlen=_WINDOW + 1)
    yield Step(point, cost)
    while True:
        gradient = as_direction(problem.gradient(point))
        squared_norm = problem.inner(point, gradient, gradient)
        size = size or _first_size(problem, point, squared_norm)
        downhill: D = gradient * -1.0
        found = _line_search(problem, point, cost, downhill, size)
        if found is None:
            trusted = _gradient_is_plausible(problem, point, downhill, size)
            return Status.CONVERGED if trusted else Status.STALLED
        size, point, cost = found
        recent.append(cost)
        error = math.inf
        if len(recent) > _WINDOW:
            scale = min(abs(cost), _MOST_DECREASES * (first_cost - cost))
            error = (recent[0] - cost) / (scale or 1e-300)
        yield Step(point, cost, error, math.sqrt(squared_norm))


def _first_size(problem: Problem[P, D], point: P, squared_norm: float) -> float:
    """The size at which the linear model would remove the whole smooth cost, or else 1."""
    if not squared_norm:
        return 1.0
    return abs(problem.smooth_cost(point)) / squared_norm or 1.0


def _line_search(
    problem: Problem[P, D], point: P, cost: float, direction: D, size: float
) -> _Move | None:
    """Shorten the step from four times `size`, and give the cheapest before the cost rises."""
    best: _Move | None = None
    size = 4 * size
    was_level = False
    for _ in range(_MOST_TRIALS):
        try:
            candidate = problem.step(point, direction, size)
            value = problem.cost(candidate)
        except (LinAlgError, OverflowError):  # a size far too large
            value = math.inf
        # One step can land across the valley at the same height. Two in a row move nothing.
        is_level = abs(value - cost) <= ROUNDING * abs(cost) / 100
        if value < (cost if best is None else best.cost):
            best = _Move(size, candidate, value)
        elif best is not None or (is_level and was_level):
            break
        was_level = is_level
        size /= 4 if best is None else 2.5
    return best


def _gradient_is_plausible(problem: Problem[P, D], point: P, downhill: D, size: float) -> bool:
    """Whether the smooth cost does not rise `downhill`, as it would if the gradient were wrong."""
    level = problem.smooth_cost(point)
    ahead = problem._smooth_cost_along(point, downhill, _PROBE * size)
    behind = problem._smooth_cost_along(point, downhill, -_PROBE * size)
    return ahead - behind <= 100 * ROUNDING * abs(level) or problem.cost(point) == 0


def _run(problem: Problem, point: object, control: Control) -> Solution:
    is_backends = isinstance(problem, RiemannianProblem) and problem.is_fitted_to_data
    if Trait.SMOOTH in problem._traits() and not is_backends:
        return run_smooth(steepest_descent, _MAX_ITERATIONS, problem, point, control)
    start = problem.initial_point(control.seed) if point is None else point
    steps = gradient_descent(problem, start)
    with np.errstate(over="ignore", invalid="ignore"):  # a trial step may be far too long
        return drive(problem, steps, control, tol=_TOL, max_iterations=_MAX_ITERATIONS)


offer("gradient_descent", _run, needs=[])
