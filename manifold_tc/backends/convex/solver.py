"""A splitting solver on a completion problem, with its tolerance and its shortcut at reg=0."""

from __future__ import annotations

import math

import numpy as np

from ...solvers.composite import ALGORITHMS, solve_composite
from ...solvers.driver import Control, Steps
from ...solvers.registry import register_each
from ...solvers.splitting import Memory, Splitting
from ...solvers.status import Solution, Status
from .interpolation import with_interpolation
from .problem import TraceNormProblem

_TOL, _MAX_ITERATIONS = 1e-5, 2000
_ROUGH_TOL, _ROUGH_ITERATIONS = 3e-3, 150
#: The proximal average needs about this many times the iterations of the other two.
_AVERAGE_FACTOR = 5


def solve_split(
    solver: str,
    problem: TraceNormProblem,
    point: np.ndarray | None,
    control: Control,
    earlier: Memory | None = None,
) -> tuple[Solution, Memory | None]:
    """Minimise from `point`, or from the data. A rough fit comes with its memory."""
    hasty = problem.large and not problem.exact
    if hasty and control.remaining <= 0:
        return _unsolved(problem, point), None
    # The gap is relative to the whole objective, and an offset must not hide the rest of it.
    default = max((_ROUGH_TOL if control.rough else _TOL) * min(1, 3 * problem.variation), 1e-8)
    tol = default if control.tol is None else control.tol

    def algorithm(run: Splitting) -> Steps:
        steps = ALGORITHMS[solver](run)
        return with_interpolation(problem, run, steps, tol) if problem.exact else steps

    limit = _ROUGH_ITERATIONS if control.rough else _MAX_ITERATIONS
    limit *= _AVERAGE_FACTOR if solver == "proximal_average" else 1
    solution, run = solve_composite(
        algorithm, problem, point, control, earlier=earlier, tol=tol, max_iterations=limit
    )
    if hasty and point is None and solution.status is Status.MAX_TIME and not solution.history:
        return _unsolved(problem, None), None
    return solution, run.memory() if control.rough else None


def _unsolved(problem: TraceNormProblem, point: np.ndarray | None) -> Solution:
    """The result of a large fit with no time for an iteration: its start, or else the mean.

    The usual first point fills the gaps with the mean too, but has full rank and is slow to factor.
    """
    if point is None:
        point = problem.structure.shared(np.full(problem.shape, problem.data.targets.mean()))
    return Solution(point, problem.cost(point), Status.MAX_TIME, (), gap=math.inf)


def _run(
    solver: str, problem: TraceNormProblem, point: np.ndarray | None, control: Control
) -> Solution:
    return solve_split(solver, problem, point, control)[0]


register_each(TraceNormProblem, ALGORITHMS, _run)
