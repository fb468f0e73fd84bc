"""Runs a splitting solver on convex completion.

The algorithms are in `solvers.composite`. This module adds what is particular to completion: the
default tolerance on the duality gap, the shortcut at ``reg=0``, and a quick way out of a large
problem that has no time left.
"""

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

_TOL = 1e-5
_MAX_ITERATIONS = 2000
#: The same for a fit that a search only scores.
_ROUGH_TOL = 3e-3
_ROUGH_ITERATIONS = 150
#: The default tolerance is never below this.
_LEAST_TOL = 1e-8
#: The proximal average needs about this many times the iterations of the other two.
_AVERAGE_FACTOR = 5


def solve_split(
    solver: str,
    problem: TraceNormProblem,
    point: np.ndarray | None,
    control: Control,
    earlier: Memory | None = None,
) -> tuple[Solution, Memory | None]:
    """Minimise `problem` by a splitting solver.

    Parameters
    ----------
    solver : str
        A name in `ALGORITHMS`.
    problem : TraceNormProblem
    point : array or None
        The start. None starts from the data.
    control : Control
    earlier : Memory, optional
        The step and multipliers of a run under another weight, for a warm start.

    Returns
    -------
    solution : Solution
    memory : Memory or None
        This run's step and multipliers, if it is a rough fit that a search may go on from.
    """
    # Without the constraint of reg=0, any point is a valid result.
    may_skip = problem.large and not problem.exact
    if may_skip and control.remaining <= 0:
        return _unsolved(problem, point), None
    tol = _default_tol(problem, control.rough) if control.tol is None else control.tol
    limit = _ROUGH_ITERATIONS if control.rough else _MAX_ITERATIONS
    if solver == "proximal_average":
        limit *= _AVERAGE_FACTOR

    def algorithm(run: Splitting) -> Steps:
        steps = ALGORITHMS[solver](run)
        return with_interpolation(problem, run, steps, tol) if problem.exact else steps

    solution, run = solve_composite(
        algorithm, problem, point, control, earlier=earlier, tol=tol, max_iterations=limit
    )
    never_began = solution.status is Status.MAX_TIME and not solution.history
    if may_skip and point is None and never_began:
        return _unsolved(problem, None), None
    return solution, run.memory() if control.rough else None


def _default_tol(problem: TraceNormProblem, rough: bool) -> float:
    """Return the tolerance on the gap: less where the data's deviation is under a third of them.

    The gap is relative to the whole objective, and a large mean must not hide the rest of it.
    """
    tol = _ROUGH_TOL if rough else _TOL
    return max(tol * min(1, 3 * problem.variation), _LEAST_TOL)


def _unsolved(problem: TraceNormProblem, point: np.ndarray | None) -> Solution:
    """Return the result of a large fit with no time for an iteration: its start, or else the mean.

    The usual first point fills the gaps with the mean too, but has full rank and is slow to factor.
    """
    if point is None:
        point = problem.structure.shared(np.full(problem.shape, problem.data.targets.mean()))
    return Solution(point, problem.cost(point), Status.MAX_TIME, (), gap=math.inf)


def _solve_for_minimize(
    solver: str, problem: TraceNormProblem, point: np.ndarray | None, control: Control
) -> Solution:
    """Run `solve_split` for `minimize`, which has no use for the memory."""
    return solve_split(solver, problem, point, control)[0]


register_each(TraceNormProblem, ALGORITHMS, _solve_for_minimize)
