"""Preconditioned conjugate gradients for kriging.

The cost is a quadratic in the whitened array ``g``. With ``A`` the map from ``g`` to the observed
entries, ``w`` their weights and ``y`` their centred values, its minimum solves

    (Aᵀ diag(w) A + reg I) g = Aᵀ diag(w) y.

An iteration applies ``A`` and ``Aᵀ`` once each. The residual ``A g − y`` is updated along the way,
so the cost comes free. The cost's *excess* is how far it lies above its minimum.
"""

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

_TOL = 1e-4
#: The same for a fit that a search only scores.
_ROUGH_TOL = 1e-2
_MAX_ITERATIONS = 3000

#: The relative excess that `solve_roughly` leaves, for each cell and within these bounds. Small
#: tensors can afford more iterations.
_EXCESS_PER_CELL = 4e-8
_LEAST_EXCESS = 1.5e-3
_MOST_EXCESS = 1e-2
#: Holes need the excess to be smaller by this factor.
_PATCHY_CARE = 8
#: The iterations that `solve_roughly` takes at least, and at most.
_LEAST_ROUGH_ITERATIONS = 3
_MOST_ROUGH_ITERATIONS = 250
#: Its budget, in iterations times cells, and the iterations that it is allowed regardless.
_BUDGET = 2e8
_ALWAYS_ALLOWED = 60
#: The same for a round of learning on wide holes. They converge slowly, and the next round goes on
#: from here anyway.
_PATCHY_BUDGET = 2.4e7
_PATCHY_ALWAYS_ALLOWED = 40
#: `solve_from_mean` starts with at least this noise, and lowers it by this factor at each stage.
_FIRST_REG = 5e-3
_REG_RATIO = 10.0
#: The budget of each of its stages, in iterations times cells, and the bounds on those iterations.
_STAGE_BUDGET = 2e6
_STAGE_ITERATIONS = (20, 80)


def kriging_steps(
    problem: KrigingProblem, point: np.ndarray, targets: np.ndarray | None = None
) -> Steps:
    """Minimise from `point`, for the problem's own centred `targets` or for others.

    The error is the root of the cost's estimated relative excess over its minimum.
    """
    residual = problem.measure(point) - (problem.targets if targets is None else targets)
    change = residual  # the latest direction, at the observed entries

    def multiply(direction: np.ndarray) -> np.ndarray:
        """Apply the Hessian, and keep what the residual's update needs."""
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
    if point is None:
        point = problem.initial_point()
    tol = _ROUGH_TOL if control.rough else _TOL
    steps = kriging_steps(problem, point)
    del point  # as large as the tensor
    solution = drive(problem, steps, control, tol=tol, max_iterations=_MAX_ITERATIONS)
    has_gap = solution.gap is not None and math.isfinite(solution.gap)
    return solution if has_gap else replace(solution, gap=None)


def solve_roughly(
    problem: KrigingProblem,
    point: np.ndarray,
    targets: np.ndarray | None,
    deadline: float,
    care: float = 1.0,
    most: int = _MOST_ROUGH_ITERATIONS,
) -> np.ndarray:
    """Minimise until the cost is within about 1% of the least, or less on a small tensor.

    Parameters
    ----------
    problem : KrigingProblem
    point : array
        The start.
    targets : (entries,) array or None
        Centred values to fit in place of the problem's own.
    deadline : float
        On `time.monotonic`. The solve ends early once it has passed.
    care : float
        The excess is made smaller by this factor. It is 1 in a round of learning.
    most : int
        A limit on the iterations.

    Returns
    -------
    array
        The last point.
    """
    cells = point.size
    excess = float(np.clip(cells * _EXCESS_PER_CELL, _LEAST_EXCESS, _MOST_EXCESS))
    excess /= _PATCHY_CARE * care if problem.patchy else care
    # The sparser the entries, the more the preconditioner understates the excess.
    tol = math.sqrt(excess * len(problem.targets) / cells)
    if problem.patchy and care == 1:
        affordable = max(_PATCHY_BUDGET / cells, _PATCHY_ALWAYS_ALLOWED)
    else:
        affordable = max(_BUDGET / cells, _ALWAYS_ALLOWED)
    limit = int(min(affordable, most))
    for iteration, step in enumerate(kriging_steps(problem, point, targets)):
        point = step.point
        converged = iteration >= _LEAST_ROUGH_ITERATIONS and step.error <= tol
        if converged or iteration == limit or time.monotonic() > deadline:
            break
    return point


def solve_from_mean(problem: KrigingProblem, care: float) -> np.ndarray:
    """Minimise roughly with no start, by continuation in the noise.

    Under little noise, the middle of a hole takes hundreds of iterations to move. Under more it
    takes few, and each solution is a good start for the next lower noise.

    Parameters
    ----------
    problem : KrigingProblem
    care : float
        As for `solve_roughly`.

    Returns
    -------
    array
        The last point.
    """
    point = problem.initial_point()
    most = int(np.clip(_STAGE_BUDGET / point.size, *_STAGE_ITERATIONS))
    relative_reg = problem.reg / float(problem.weights.mean())
    stages = max(math.ceil(math.log(_FIRST_REG / relative_reg, _REG_RATIO)), 0)
    for stage in range(stages, 0, -1):
        noisier = problem.with_reg(problem.reg * _REG_RATIO**stage)
        point = solve_roughly(noisier, point, None, math.inf, most=most)
    return solve_roughly(problem, point, None, math.inf, care, 2 * most)
