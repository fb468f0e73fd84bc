"""TR-MM: L-BFGS and trust regions on the spectrahedra, guided by the duality certificate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from ...solvers.driver import Control, Steps, drive
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register_each
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from .columns import extended, live_columns
from .layout import SHARP
from .problem import TRMMProblem
from .quasi_newton import quasi_newton

TOLERANCE, ROUGH_TOLERANCE = 1e-7, 1e-2
# Trust regions take over at this error, or after this many steps of L-BFGS.
_FINISH, _QUASI_NEWTON_STEPS = 1e-5, 200
_MAX_ITERATIONS = {"lbfgs": 400, "trust_regions": 200, "conjugate_gradients": 5000}


def descent_columns(
    problem: TRMMProblem, point: Sequence[np.ndarray], mode: int, count: int, margin: float
) -> np.ndarray:
    """Up to `count` top singular vectors of Z that would each lower the cost as a new column.

    Each must account for more than `margin` of the cost in the duality gap.
    """
    # A column is kept only if it lowers the cost, so a rough one will do.
    squares, vectors = problem.modes[mode].top_eigenpairs(
        problem.dual(point), count, max(10 * margin, SHARP)
    )
    level = -float(np.vdot(point[mode], problem.euclidean_gradient(point)[mode]))
    return vectors[:, problem.mus[mode] * squares - level > 2 * margin * problem.cost(point)]


def _revived(problem: TRMMProblem, point: Sequence[np.ndarray], tol: float) -> list | None:
    """A cheaper point whose collapsed columns follow the certificate, if there is one.

    The gradient vanishes along a zero column, so trust regions alone would not wake it.
    """
    columns = []
    for mode, factor in enumerate(point):
        spare = factor.shape[1] - live_columns(factor).shape[1]
        columns.append(
            descent_columns(problem, point, mode, spare, tol) if spare else factor[:, :0]
        )
    for size in (0.5, 0.1, 0.02) if any(new.size for new in columns) else ():
        cost = problem.cost(point)
        candidate = [
            extended(factor, new, factor.shape[1], size) if new.size else factor
            for factor, new in zip(point, columns, strict=True)
        ]
        if problem.cost(candidate) < cost * (1 - tol**2):
            return candidate
    return None


def _steps(problem: TRMMProblem, point: list, tol: float, deadline: float) -> Steps:
    solver = problem.default_solver
    if solver == "conjugate_gradients":
        return (yield from riemannian_steps(solver, problem, point, problem.error, deadline))
    if solver == "lbfgs":
        for step in islice(quasi_newton(problem, point, tol), _QUASI_NEWTON_STEPS + 1):
            yield step
            if step.error <= _FINISH:
                break
        point = step.point
        problem.forget()  # trust regions need more digits of the same point
    finish = trust_regions(problem, point, error=problem.error, max_inner=40, deadline=deadline)
    if solver == "lbfgs":
        next(finish)  # its start has been yielded
    return (yield from finish)


def trmm_steps(problem: TRMMProblem, point: list, tol: float, deadline: float) -> Steps:
    """The problem's solver, started again wherever a collapsed column can be put to use."""
    point, revivals = _revived(problem, point, tol) or point, 0
    while True:
        steps = _steps(problem, point, tol, deadline)
        status: Status | None = None
        try:
            while (step := next(steps)).error > tol:
                yield step
        except StopIteration as finished:
            status = finished.value
        revivals += 1
        revived = _revived(problem, step.point, tol) if revivals <= 10 else None
        if revived is None:
            if status is None:
                yield step
            return status
        point = revived


def solved(problem: TRMMProblem, point: list, control: Control, tol: float) -> Solution:
    """Run the problem's solver to `tol`, unless `control` has its own."""
    tol = tol if control.tol is None else control.tol
    steps = trmm_steps(problem, point, tol, control.deadline)
    limit = _MAX_ITERATIONS[problem.default_solver]
    return drive(problem, steps, control, tol=tol, max_iterations=limit)


def working_problem(problem: TRMMProblem, solver: str, deadline: float) -> TRMMProblem:
    """The problem as `solver` works on it. Only conjugate gradients need exact inner solves."""
    working = problem.varied(problem.rank, solver != "conjugate_gradients", deadline)
    working.default_solver = solver
    return working


def _run(solver: str, problem: TRMMProblem, point: list | None, control: Control) -> Solution:
    working = working_problem(problem, solver, control.deadline)
    start = problem.initial_point(control.seed) if point is None else point
    solution = solved(working, start, control, ROUGH_TOLERANCE if control.rough else TOLERANCE)
    problem.guess = working.guess
    return replace(solution, cost=problem.cost(solution.point))


register_each(TRMMProblem, RIEMANNIAN, _run)
