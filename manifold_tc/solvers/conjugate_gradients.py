"""Preconditioned Riemannian conjugate gradients (Polak–Ribière, with restarts)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Point, Tangent, carried, comparable
from .line_search import line_search
from .stopping import ErrorMeasure, Monitor

# Directions stay conjugate only if each search ends close to its minimum. That matters most on
# an ill-conditioned problem, which a preconditioned one is not.
_SLACK, _PRECONDITIONED_SLACK = 1e-6, 0.1


class _Cycle:
    """The steps since the last restart, judged by how far successive gradients overlap.

    On a quadratic they are orthogonal. A large overlap calls for a restart (Powell's test). So
    does one that has died away: the cost has become quadratic, but the direction stems from
    before, and would never become conjugate.
    """

    def __init__(self) -> None:
        self._worst = 0.0
        self._recent: deque[float] = deque(maxlen=3)

    def is_over(self, overlap: float) -> bool:
        self._worst = max(self._worst, overlap)
        self._recent.append(overlap)
        return overlap > 0.2 or (self._worst > 0.02 and max(self._recent) < 0.1 * self._worst)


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
    cycle = _Cycle()
    scaled = problem.preconditioner(point, old.gradient)
    squares = problem.inner(point, scaled, old.gradient)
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
        change = new.gradient - comparable(problem, old.point, new.point, old.gradient)
        numerator = problem.inner(new.point, new_scaled, change)
        new_squares = problem.inner(new.point, new_scaled, new.gradient)
        momentum = numerator / (squares or math.inf)
        steepest = not 0 < momentum < math.inf
        # A backend's own searches are too loose for the overlap to say anything.
        if not steepest and error is None:
            steepest = cycle.is_over(abs(numerator / (new_squares or math.inf) - 1))
        if steepest:
            cycle = _Cycle()
        along = carried(problem, old.point, new.point, direction)
        direction = -1.0 * new_scaled if steepest else momentum * along - new_scaled
        monitor.advance(new, size * along, -0.5 * slope * size)
        old, scaled, squares = new, new_scaled, new_squares
        yield monitor.step
    return monitor.status
