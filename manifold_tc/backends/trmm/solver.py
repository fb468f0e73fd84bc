"""Minimising TR-MM's dual: L-BFGS and trust regions on the spectrahedra, guided by the certificate.

L-BFGS needs one rough inner solve for a step, and does most of the work. Trust regions, whose every
Hessian product is another solve, give the last digits.

A factor's column can *collapse* to zero, where its gradient vanishes too, so no local solver brings
it back. The duality gap shows when it is needed after all: a top singular vector of the unfolded
residual ``Z_k`` then lowers the cost as a new column. It is put in, and the solver starts again.
"""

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

#: Default tolerances on `TRMMProblem.error`, for a final fit and for a search's rough one.
TOLERANCE = 1e-7
ROUGH_TOLERANCE = 1e-2
_HANDOVER_ERROR = 1e-5  # trust regions take over from L-BFGS at this error,
_MOST_LBFGS_STEPS = 200  # or after this many steps
_MOST_INNER_STEPS = 40  # of truncated conjugate gradients, in one step of trust regions
_MAX_ITERATIONS = {"lbfgs": 400, "trust_regions": 200, "conjugate_gradients": 5000}
_MOST_RESTARTS = 10
_NEW_COLUMN_SIZES = (0.5, 0.1, 0.02)  # tried in turn, beside the smallest column that is live


def solve_trmm(problem: TRMMProblem, point: list, control: Control, tol: float) -> Solution:
    """Run the problem's default solver.

    Parameters
    ----------
    problem : TRMMProblem
        From `working_problem`.
    point : list of arrays
        The first factors.
    control : Control
        The limits.
    tol : float
        The tolerance on `TRMMProblem.error`, unless `control` has its own.

    Returns
    -------
    Solution
        Its cost is the dual's, from an inner solve that may be inexact.
    """
    tol = tol if control.tol is None else control.tol
    steps = _restarted_steps(problem, point, tol, control.deadline)
    limit = _MAX_ITERATIONS[problem.default_solver]
    return drive(problem, steps, control, tol=tol, max_iterations=limit)


def working_problem(problem: TRMMProblem, solver: str, deadline: float) -> TRMMProblem:
    """Copy the problem for `solver` to use. Only conjugate gradients need exact inner solves."""
    inexact = solver != "conjugate_gradients"
    working = problem.varied(problem.rank, inexact, deadline)
    working.default_solver = solver
    return working


def _restarted_steps(problem: TRMMProblem, point: list, tol: float, deadline: float) -> Steps:
    """Yield the solver's steps, and start it again whenever a collapsed column can be put to use.

    A step within `tol` would end the run, so it is held back until no such column is found.
    """
    point = _with_columns_restored(problem, point, tol) or point
    restarts = 0
    while True:
        steps = _solver_steps(problem, point, tol, deadline)
        status: Status | None = None
        try:
            while (step := next(steps)).error > tol:
                yield step
        except StopIteration as finished:
            status = finished.value
        restored = None
        if restarts < _MOST_RESTARTS:
            restored = _with_columns_restored(problem, step.point, tol)
        if restored is None:
            if status is None:
                yield step
            return status
        point = restored
        restarts += 1


def _solver_steps(problem: TRMMProblem, point: list, tol: float, deadline: float) -> Steps:
    """Yield the steps of the problem's default solver from `point`, which is the first."""
    solver = problem.default_solver
    if solver == "conjugate_gradients":
        return (yield from riemannian_steps(solver, problem, point, problem.error, deadline))
    if solver == "lbfgs":
        for step in islice(quasi_newton(problem, point, tol), _MOST_LBFGS_STEPS + 1):
            yield step
            if step.error <= _HANDOVER_ERROR:
                break
        point = step.point
        problem.forget()  # trust regions need more digits of the same point
    finish = trust_regions(
        problem, point, error=problem.error, max_inner=_MOST_INNER_STEPS, deadline=deadline
    )
    if solver == "lbfgs":
        next(finish)  # its start has been yielded
    return (yield from finish)


def _with_columns_restored(
    problem: TRMMProblem, point: Sequence[np.ndarray], tol: float
) -> list | None:
    """Replace collapsed columns by descent directions. None if that does not lower the cost."""
    columns = [_descent_columns(problem, point, part, tol) for part in range(len(point))]
    if not any(new.size for new in columns):
        return None
    for size in _NEW_COLUMN_SIZES:
        cost = problem.cost(point)
        candidate = [
            extended(factor, new, factor.shape[1], size) if new.size else factor
            for factor, new in zip(point, columns, strict=True)
        ]
        if problem.cost(candidate) < cost * (1 - tol**2):
            return candidate
    return None


def _descent_columns(
    problem: TRMMProblem, point: Sequence[np.ndarray], part: int, margin: float
) -> np.ndarray:
    """Find top singular vectors of ``Z_k`` for one part, at most one for each collapsed column.

    Each must add more than the share `margin` of the cost to the duality gap, in which a singular
    value σ counts as ``(μ_k/2) (σ² − ‖U_kᵀ Z_k‖²)``.
    """
    factor = point[part]
    collapsed = factor.shape[1] - live_columns(factor).shape[1]
    if not collapsed:
        return factor[:, :0]
    # A column is kept only if it lowers the cost, so a rough one will do.
    accuracy = max(10 * margin, SHARP)
    squares, vectors = problem.modes[part].top_eigenpairs(problem.dual(point), collapsed, accuracy)
    captured = -float(np.vdot(factor, problem.euclidean_gradient(point)[part]))  # μ ‖Uᵀ Z‖²
    return vectors[:, problem.mus[part] * squares - captured > 2 * margin * problem.cost(point)]


def _run(solver: str, problem: TRMMProblem, point: list | None, control: Control) -> Solution:
    """`solve_trmm` as `minimize` calls it. The cost that it reports is from an exact solve."""
    working = working_problem(problem, solver, control.deadline)
    start = problem.initial_point(control.seed) if point is None else point
    solution = solve_trmm(working, start, control, ROUGH_TOLERANCE if control.rough else TOLERANCE)
    problem.guess = working.guess
    return replace(solution, cost=problem.cost(solution.point))


register_each(TRMMProblem, RIEMANNIAN, _run)
