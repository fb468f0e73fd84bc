"""TR-MM: trust regions on the spectrahedra, guided by the duality certificate."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ...solvers.driver import Control, Steps, drive
from ...solvers.named import RIEMANNIAN, riemannian_steps
from ...solvers.registry import register
from ...solvers.status import Solution, Status
from ...solvers.trust_regions import trust_regions
from .columns import extended, live_columns
from .problem import TRMMProblem


def descent_columns(
    problem: TRMMProblem, point: Sequence[np.ndarray], mode: int, count: int, margin: float
) -> np.ndarray:
    """Up to `count` top singular vectors of Z that would each lower the cost as a new column.

    Each must account for more than `margin` of the cost in the duality gap.
    """
    squares, vectors = problem.modes[mode].top_eigenpairs(problem.dual(point), count)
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


def trmm_steps(
    problem: TRMMProblem,
    point: list,
    tol: float,
    deadline: float = math.inf,
    solver: str = "trust_regions",
) -> Steps:
    """Riemannian steps that start again wherever a collapsed column can be put to use."""
    point, revivals = _revived(problem, point, tol) or point, 0
    while True:
        if solver == "trust_regions":
            steps = trust_regions(
                problem, point, error=problem.error, max_inner=40, deadline=deadline
            )
        else:
            steps = riemannian_steps(solver, problem, point, problem.error, deadline)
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


def _run(solver: str, problem: TRMMProblem, point: list | None, control: Control) -> Solution:
    """Trust regions solve the inner systems only as well as they need; a line search cannot."""
    inexact = solver == "trust_regions"
    working = TRMMProblem(problem.obs, problem.rank, problem.reg, inexact, control.deadline)
    tol = (1e-2 if control.rough else 1e-7) if control.tol is None else control.tol
    start = problem.initial_point(control.seed) if point is None else point
    steps = trmm_steps(working, start, tol, control.deadline, solver)
    solution = drive(working, steps, control, tol=tol, max_iterations=200 if inexact else 5000)
    problem.guess = working.guess
    return replace(solution, cost=problem.cost(solution.point))


for _name in RIEMANNIAN:
    register(TRMMProblem, _name)(partial(_run, _name))
