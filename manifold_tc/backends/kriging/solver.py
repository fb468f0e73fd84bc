"""Preconditioned conjugate gradients for kriging."""

from __future__ import annotations

import math
import time
from dataclasses import replace

import numpy as np

from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.linear_cg import LinearCG
from ...solvers.registry import register
from ...solvers.status import Solution
from .problem import KrigingProblem


def kriging_steps(
    problem: KrigingProblem, point: np.ndarray, targets: np.ndarray | None = None
) -> Steps:
    """Minimise from `point`, for the problem's own centred `targets` or for others.

    The error is the root of the cost's estimated relative excess over its minimum.
    """
    residual = problem.measure(point) - (problem.targets if targets is None else targets)
    change = residual  # the latest direction, at the observed entries

    def multiply(direction: np.ndarray) -> np.ndarray:
        nonlocal change
        change = problem.measure(direction)
        image = problem.pull_back(change)
        image += problem.reg * direction
        return image

    solver = LinearCG(
        multiply,
        -(problem.pull_back(residual) + problem.reg * point),
        lambda descent: problem.scaling * descent,
    )
    while True:
        cost = problem.cost_at(point, residual)
        error = math.sqrt(solver.energy / (2 * cost)) if cost else 0.0
        gradient_norm = math.sqrt(np.vdot(solver.residual, solver.residual))
        yield Step(point, cost, error, gradient_norm, _gap(cost, gradient_norm, problem.reg))
        if not solver.advance():
            return None
        point = point + solver.length * solver.direction
        residual += solver.length * change


def _gap(cost: float, gradient_norm: float, reg: float) -> float:
    """Return a bound on ``(cost − optimum) / optimum``, as the cost is `reg`-strongly convex."""
    excess = 0.5 * gradient_norm**2 / reg
    if cost > excess:
        return excess / (cost - excess)
    return math.inf if gradient_norm else 0.0


@register(KrigingProblem, "conjugate_gradients")
def solve_kriging(problem: KrigingProblem, point: np.ndarray | None, control: Control) -> Solution:
    """Minimise from `point`, or from the mean."""
    steps = kriging_steps(problem, problem.initial_point() if point is None else point)
    tol = 1e-2 if control.rough else 1e-4
    solution = drive(problem, steps, control, tol=tol, max_iterations=3000)
    return solution if math.isfinite(solution.gap or 0) else replace(solution, gap=None)


def solve_roughly(
    problem: KrigingProblem,
    point: np.ndarray,
    targets: np.ndarray | None,
    deadline: float,
    care: float = 1.0,
) -> np.ndarray:
    """A point whose cost is within about 1% of the least, or that divided by `care`."""
    # Small tensors can afford more iterations, and holes need them.
    excess = float(np.clip(point.size * 4e-8, 1.5e-3, 1e-2)) / (care * (8 if problem.patchy else 1))
    # The sparser the entries, the more the preconditioner understates the excess.
    tol = math.sqrt(excess * len(problem.targets) / point.size)
    # Wide holes converge slowly, and the next round of learning goes on from here anyway.
    work, fewest = (2.4e7, 40) if problem.patchy and care == 1 else (2e8, 60)
    limit = int(np.clip(work / point.size, fewest, 250))
    for count, step in enumerate(kriging_steps(problem, point, targets)):
        point = step.point
        if (count >= 3 and step.error <= tol) or count == limit or time.monotonic() > deadline:
            break
    return point
