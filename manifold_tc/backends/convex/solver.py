"""ADMM or Douglas–Rachford on a completion problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...problems.split import Parts
from ...solvers.admm import admm
from ...solvers.douglas_rachford import douglas_rachford
from ...solvers.driver import Control, Steps, drive
from ...solvers.splitting import Splitting
from ...solvers.status import Solution, Status
from .interpolation import with_interpolation
from .problem import TraceNormProblem

SOLVERS = {"admm": admm, "douglas_rachford": douglas_rachford}
_TOL, _MAX_ITERATIONS = 1e-5, 2000
_ROUGH_TOL, _ROUGH_ITERATIONS = 3e-3, 150

#: What a later run on other weights or data can start from: see `Splitting.memory`.
Memory = tuple[float, Parts]


def solve_split(
    problem: TraceNormProblem,
    point: np.ndarray | None,
    control: Control,
    solver: str,
    earlier: Memory | None = None,
) -> tuple[Solution, float, Memory | None]:
    """Minimise from `point`, or from the data. With the solution come its gap and its memory."""
    # The gap is relative to the whole objective, and an offset must not hide the rest of it.
    default = max((_ROUGH_TOL if control.rough else _TOL) * min(1, 3 * problem.variation), 1e-8)
    tol = default if control.tol is None else control.tol
    parts = problem.parts(problem.initial_point() if point is None else point)
    run = Splitting(problem, parts, earlier, control.max_iterations)
    if point is not None and earlier is None:
        run.infer_multipliers(None if problem.exact else problem.parts(problem.gradient(point)))
    del point, parts
    steps = SOLVERS[solver](run)
    if problem.exact:
        steps = with_interpolation(problem, run, steps, tol)
    limit = _ROUGH_ITERATIONS if control.rough else _MAX_ITERATIONS
    solution = drive(
        problem, _as_points(problem, run, steps), control, tol=tol, max_iterations=limit
    )
    run.cost = solution.cost  # after Ctrl-C the run can be ahead of what the driver saw
    return solution, run.gap, run.memory() if control.rough else None


def _as_points(problem: TraceNormProblem, run: Splitting, steps: Steps) -> Steps:
    """The solver's steps with the problem's own points."""
    parts, point = None, None
    for step in steps:
        if step.point is not parts:
            point = problem.point(step.point)
            parts = run.best = problem.parts(point)  # one array serves both
        yield replace(step, point=point)
    return Status.STALLED
