"""The three Riemannian solvers under their names.

A backend that brings its own start and measure of error calls `riemannian_steps`. For any other
smooth problem they are offered to `minimize`, with the guards that a user's cost needs. A run that
starts at a saddle leaves it, and so does one that is caught at the edge of its manifold. A gradient
that vanishes only because it is wrong does not count as convergence.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..data.messages import FitWarning, warn
from ..manifolds.corrections import uncorrected_flaw
from ..manifolds.edges import has_edge, straight_steps
from ..problems.base import Problem
from ..problems.flat import as_riemannian
from ..problems.riemannian import RiemannianProblem
from ..problems.traits import Trait
from .conjugate_gradients import conjugate_gradients
from .curvature import off_saddle
from .driver import Control, Steps, drive
from .iterates import Point, iterate_at, movement, random_unit
from .lbfgs import lbfgs
from .registry import offer
from .rounding import ROUNDING, slopes_down
from .status import Solution, Status
from .stopping import ErrorMeasure
from .trust_regions import trust_regions

RiemannianSolver = Callable[[RiemannianProblem, Point], Steps]

RIEMANNIAN = ("trust_regions", "conjugate_gradients", "lbfgs")

_TOL = 1e-8
_MAX_NEWTON_ITERATIONS = 1000
_MAX_FIRST_ORDER_ITERATIONS = 10_000
#: The Hessian products in one trust-region step. A user's cost may have no preconditioner.
_MAX_INNER = 1000
#: A run that moves the point by less than this share began at a stationary one.
_UNMOVED = 1e-6
#: A gradient that vanishes at so many ever cheaper points is wrong.
_ESCAPES = 4
#: The returns to the edge of a manifold after which a run has stalled there.
_EDGE_ESCAPES = 50


def riemannian_steps(
    name: str, problem: RiemannianProblem, point: Point, error: ErrorMeasure, deadline: float
) -> Steps:
    """Start a Riemannian solver on a backend's problem.

    Parameters
    ----------
    name : str
        One of `RIEMANNIAN`.
    problem : RiemannianProblem
    point : point of its manifold
        The start.
    error : callable
        ``error(point, gradient_norm)`` gives the relative error that `tol` bounds.
    deadline : float
        The time, on `time.monotonic`, at which a long trust-region step is cut short.

    Returns
    -------
    generator of Step
        For `drive`.
    """
    solvers: dict[str, Callable[..., Steps]] = {
        "trust_regions": partial(trust_regions, deadline=deadline),
        "conjugate_gradients": conjugate_gradients,
        "lbfgs": lbfgs,
    }
    return solvers[name](problem, point, error=error)


def _run_trust_regions(problem: Problem, point: Point, control: Control) -> Solution:
    solver = partial(trust_regions, max_inner=_MAX_INNER, deadline=control.deadline)
    return run_smooth(solver, _MAX_NEWTON_ITERATIONS, problem, point, control)


def run_smooth(
    solver: RiemannianSolver, limit: int, given: Problem, point: Point, control: Control
) -> Solution:
    """Run a solver on any smooth problem for up to `limit` iterations, with all the guards."""
    start = given.initial_point(control.seed) if point is None else point
    problem = as_riemannian(given, start)
    tol = _TOL if control.tol is None else control.tol
    steps = _past_saddles(partial(_past_edges, solver, tol), problem, start, control.seed)
    with np.errstate(all="ignore"):  # trial steps may leave the cost's domain
        solution = drive(problem, steps, control, tol=_TOL, max_iterations=limit)
        if solution.converged and _gradient_is_wrong(problem, solution, control.seed):
            solution = replace(solution, status=Status.STALLED)
    if solution.status in (Status.STALLED, Status.NOT_FINITE):
        flaw = uncorrected_flaw(problem.manifold, solution.point)
        if flaw is not None:
            warn(FitWarning(*flaw, code="manifold-flaw"))
    return solution


def _gradient_is_wrong(problem: RiemannianProblem, solution: Solution, seed: int) -> bool:
    """Whether the cost still falls along a random direction, though the gradient has vanished."""
    unit = random_unit(problem, solution.point, np.random.default_rng([seed, 2]))
    if unit is None or not solution.history:
        return False
    norm = solution.history[-1].gradient_norm or 0.0
    return slopes_down(problem, solution.point, solution.cost, norm, unit)


def _past_edges(
    solver: RiemannianSolver, tol: float, problem: RiemannianProblem, start: Point
) -> Steps:
    """Yield the solver's steps. If it would end where a straight step helps, go on from there."""
    if not has_edge(problem.manifold):
        return (yield from solver(problem, start))
    first_cost = problem.cost(start)
    for _ in range(_EDGE_ESCAPES):
        steps = solver(problem, start)
        try:
            while (step := next(steps)).error > tol:
                yield step
            status = Status.CONVERGED
        except StopIteration as finished:
            status = finished.value
        if status is Status.NOT_FINITE:
            return status
        # What a run that has met `tol` may have left to gain, or rounding may hide.
        negligible = max(tol, _TOL) ** 1.5 * (first_cost - step.cost) + 100 * ROUNDING * abs(
            step.cost
        )
        start = _off_edge(problem, step.point, step.cost - negligible)
        if start is None:
            if step.error <= tol:
                yield step
            return status
    return Status.STALLED


def _off_edge(problem: RiemannianProblem, point: Point, to_beat: float) -> Point | None:
    """The first of the `straight_steps` from a point whose cost is below `to_beat`, if any."""
    steps = straight_steps(problem.manifold, point, problem.riemannian_gradient(point))
    try:
        return next((moved for moved in steps if problem.cost(moved) < to_beat), None)
    except np.linalg.LinAlgError:  # the point is singular, to rounding
        return None


def _past_saddles(
    solver: RiemannianSolver, problem: RiemannianProblem, start: Point, seed: int
) -> Steps:
    """Yield the solver's steps. If the start is stationary but no minimum, go on from nearby."""
    rng = np.random.default_rng([seed, 1])  # the start's own stream would draw the start again
    for _ in range(_ESCAPES):
        steps = solver(problem, start)
        try:
            while True:
                step = next(steps)
                yield step
        except StopIteration as finished:
            status = finished.value
        if status is not Status.CONVERGED or movement(start, step.point) > _UNMOVED:
            return status
        start = off_saddle(problem, iterate_at(problem, step.point, step.cost), rng)
        if start is None:
            return status
    return Status.STALLED


offer("trust_regions", _run_trust_regions, needs=[Trait.SMOOTH])
offer(
    "conjugate_gradients",
    partial(run_smooth, conjugate_gradients, _MAX_FIRST_ORDER_ITERATIONS),
    needs=[Trait.SMOOTH],
)
offer("lbfgs", partial(run_smooth, lbfgs, _MAX_FIRST_ORDER_ITERATIONS), needs=[Trait.SMOOTH])
