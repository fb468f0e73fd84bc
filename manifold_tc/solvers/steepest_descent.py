"""Steepest descent for a smooth cost, with the stopping rules of the other Riemannian solvers.

Each line search starts from the size ``⟨s, y⟩ / ⟨y, y⟩``, where ``s`` is the last step and ``y``
the gradient's change over it. Unlike an exact search, that does not zigzag across a valley.
Barzilai and Borwein, *Two-point step size gradient methods*.
"""

from __future__ import annotations

import math

from ..problems.riemannian import RiemannianProblem
from .driver import Steps
from .iterates import Point, transported
from .line_search import line_search
from .stopping import Monitor

#: The line search's slack: the first size is kept unless it is far too short.
_SLACK = 3.0


def steepest_descent(problem: RiemannianProblem, point: Point) -> Steps:
    """Minimise a smooth problem by steps against its gradient.

    Parameters
    ----------
    problem : RiemannianProblem
    point : point of its manifold
        The start.

    Returns
    -------
    generator of Step
        For `drive`.
    """
    monitor = Monitor(problem, point, None)
    yield monitor.step
    if monitor.status:
        return monitor.status
    size = 1 / monitor.at.norm
    while monitor.status is None:
        old = monitor.at
        direction = -size * old.gradient
        slope = problem.inner(old.point, old.gradient, direction)
        found = line_search(monitor, direction, slope, 1.0, _SLACK) if slope < 0 else None
        if found is None:
            monitor.fail(direction)
            continue
        factor, new = found
        size *= factor
        old_gradient = transported(problem, old.point, new.point, old.gradient)
        step = -size * old_gradient
        change = new.gradient - old_gradient
        curvature = problem.inner(new.point, step, change)
        quotient = curvature / (problem.inner(new.point, change, change) or math.inf)
        if 0 < quotient < math.inf:
            size = quotient
        monitor.advance(new, step, -0.5 * slope * factor)
        yield monitor.step
    return monitor.status
