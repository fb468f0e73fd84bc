"""Preconditioned Riemannian conjugate gradients (Polak–Ribière, with restarts)."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Point, Tangent, carried
from .line_search import line_search
from .stopping import ErrorMeasure, Monitor

# Directions stay conjugate only if each search ends close to its minimum. That matters most on
# an ill-conditioned problem, which a preconditioned one is not.
_SLACK, _PRECONDITIONED_SLACK = 1e-6, 0.1


def conjugate_gradients(
    problem: RiemannianProblem,
    point: Point,
    *,
    error: ErrorMeasure | None = None,
    step_size: Callable[[Point, Tangent], float] | None = None,
) -> Steps:
    """Steps on a Riemannian problem from `point`.

    `step_size(point, direction)` is a good first guess for the line search, where there is one.
    """
    monitor = Monitor(problem, point, error)
    yield monitor.step
    if monitor.status:
        return monitor.status
    old = monitor.at
    scaled = problem.preconditioner(point, old.gradient)
    direction, steepest = -1.0 * scaled, True
    size, slack = (1 / old.norm, _SLACK) if scaled is old.gradient else (1.0, _PRECONDITIONED_SLACK)
    slack = math.inf if step_size else slack
    while monitor.status is None:
        slope = problem.inner(old.point, old.gradient, direction)
        guess = step_size(old.point, direction) if step_size else size
        guess = guess if 0 < guess < math.inf else size
        found = line_search(monitor, direction, slope, guess, slack) if slope < 0 else None
        if found is None:
            if steepest:
                monitor.fail(guess * direction)
            direction, steepest = -1.0 * scaled, True
            continue
        size, new = found
        new_scaled = problem.preconditioner(new.point, new.gradient)
        change = new.gradient - carried(problem, old.point, new.point, old.gradient)
        squares = problem.inner(old.point, scaled, old.gradient)
        momentum = problem.inner(new.point, new_scaled, change) / (squares or math.inf)
        steepest = not 0 < momentum < math.inf
        along = carried(problem, old.point, new.point, direction)
        direction = -1.0 * new_scaled if steepest else momentum * along - new_scaled
        monitor.advance(new, size * along, -0.5 * slope * size)
        old, scaled = new, new_scaled
        yield monitor.step
    return monitor.status
