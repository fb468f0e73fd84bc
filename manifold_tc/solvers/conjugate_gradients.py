"""Preconditioned Riemannian conjugate gradients (Polak–Ribière, with restarts).

With the gradient ``g``, the preconditioner ``M``, and earlier vectors transported to the new point,

    d = β d_before − M g,   β = ⟨M g, g − g_before⟩ / ⟨M g_before, g_before⟩

and a line search along ``d`` gives the step. A *restart* sets β to 0. Absil, Mahony and Sepulchre,
*Optimization algorithms on matrix manifolds*. For linear systems there is `linear_cg`.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Point, Tangent, for_inner_products, transported
from .line_search import line_search
from .stopping import ErrorMeasure, Monitor

# Directions stay conjugate only if each search ends close to its minimum. That matters most on
# an ill-conditioned problem, which a preconditioned one is not.
_SLACK = 1e-6
_PRECONDITIONED_SLACK = 0.1
#: Powell's limit on the overlap of successive gradients.
_LARGE_OVERLAP = 0.2
#: An overlap that was once above this level has died away when it falls to a share of its peak.
_NOTABLE_OVERLAP = 0.02
_DIED_AWAY = 0.1


class _RestartTest:
    """Judges the steps since the last restart by how far successive gradients overlap.

    The overlap is ``|⟨M g, g_before⟩| / ⟨M g, g⟩``, which is 0 on a quadratic. A large one calls
    for a restart (Powell's test). So does one that has died away: the cost has become quadratic,
    but the direction stems from before, and would never become conjugate.
    """

    def __init__(self) -> None:
        self._peak = 0.0
        self._recent: deque[float] = deque(maxlen=3)

    def calls_for_restart(self, overlap: float) -> bool:
        self._peak = max(self._peak, overlap)
        self._recent.append(overlap)
        died_away = self._peak > _NOTABLE_OVERLAP and max(self._recent) < _DIED_AWAY * self._peak
        return overlap > _LARGE_OVERLAP or died_away


def conjugate_gradients(
    problem: RiemannianProblem,
    point: Point,
    *,
    error: ErrorMeasure | None = None,
    step_size: Callable[[Point, Tangent], float] | None = None,
) -> Steps:
    """Minimise a smooth problem by nonlinear conjugate gradients.

    Parameters
    ----------
    problem : RiemannianProblem
    point : point of its manifold
        The start.
    error : callable, optional
        ``error(point, gradient_norm)`` gives what `tol` bounds. By default, `RelativeError`.
    step_size : callable, optional
        ``step_size(point, direction)`` gives a multiple of the direction that is near the best.
        The line search keeps it whenever it lowers the cost enough.

    Returns
    -------
    generator of Step
        For `drive`.
    """
    monitor = Monitor(problem, point, error)
    yield monitor.step
    if monitor.status:
        return monitor.status
    old = monitor.at
    scaled = problem.preconditioner(point, old.gradient)
    energy = problem.inner(point, scaled, old.gradient)
    if scaled is old.gradient:  # there is no preconditioner
        size, slack = 1 / old.norm, _SLACK
    else:
        size, slack = 1.0, _PRECONDITIONED_SLACK
    if step_size:
        slack = math.inf
    direction = -1.0 * scaled
    restarted = True
    restart_test = _RestartTest()
    while monitor.status is None:
        slope = problem.inner(old.point, old.gradient, direction)
        guess = step_size(old.point, direction) if step_size else size
        if not 0 < guess < math.inf:
            guess = size
        found = line_search(monitor, direction, slope, guess, slack) if slope < 0 else None
        if found is None:
            if restarted:  # even steepest descent has failed
                monitor.fail(guess * direction)
            direction = -1.0 * scaled
            restarted = True
            continue
        size, new = found

        scaled = problem.preconditioner(new.point, new.gradient)
        change = new.gradient - for_inner_products(problem, old.point, new.point, old.gradient)
        numerator = problem.inner(new.point, scaled, change)
        beta = numerator / (energy or math.inf)
        energy = problem.inner(new.point, scaled, new.gradient)
        restarted = not 0 < beta < math.inf
        # A backend, which gives `error`, searches too loosely for the overlap to say anything.
        if not restarted and error is None:
            restarted = restart_test.calls_for_restart(abs(numerator / (energy or math.inf) - 1))

        previous = transported(problem, old.point, new.point, direction)
        if restarted:
            restart_test = _RestartTest()
            direction = -1.0 * scaled
        else:
            direction = beta * previous - scaled
        monitor.advance(new, size * previous, -0.5 * slope * size)
        old = new
        yield monitor.step
    return monitor.status
