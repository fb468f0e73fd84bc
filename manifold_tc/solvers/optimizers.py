"""The Riemannian solvers under their names, for any problem on a manifold."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..problems.riemannian import RiemannianProblem
from .conjugate_gradients import conjugate_gradients
from .curvature import off_saddle
from .driver import Control, Steps, drive
from .iterates import Point, iterate_at, movement, random_unit
from .lbfgs import lbfgs
from .registry import register
from .rounding import slopes_down
from .status import Solution, Status
from .trust_regions import trust_regions

_TOL = 1e-8
_UNMOVED = 1e-6  # a run that moves the point by less than this share began at a stationary one
_ESCAPES = 4  # a gradient that vanishes at so many ever cheaper points is wrong

Solver = Callable[[RiemannianProblem, Point], Steps]


@register(RiemannianProblem, "trust_regions")
def _trust_regions(problem: RiemannianProblem, point: Point, control: Control) -> Solution:
    solver = partial(trust_regions, max_inner=1000, deadline=control.deadline)
    return _run(solver, problem, point, control, 1000)


@register(RiemannianProblem, "conjugate_gradients")
def _conjugate_gradients(problem: RiemannianProblem, point: Point, control: Control) -> Solution:
    return _run(conjugate_gradients, problem, point, control, 10_000)


@register(RiemannianProblem, "lbfgs")
def _lbfgs(problem: RiemannianProblem, point: Point, control: Control) -> Solution:
    return _run(lbfgs, problem, point, control, 10_000)


def _run(
    solver: Solver, problem: RiemannianProblem, point: Point, control: Control, limit: int
) -> Solution:
    start = problem.initial_point(control.seed) if point is None else point
    steps = _past_saddles(solver, problem, start, control.seed)
    with np.errstate(all="ignore"):  # trial steps may leave the cost's domain
        solution = drive(problem, steps, control, tol=_TOL, max_iterations=limit)
        if solution.converged and _is_refuted(problem, solution, control.seed):
            return replace(solution, status=Status.STALLED)
    return solution


def _is_refuted(problem: RiemannianProblem, solution: Solution, seed: int) -> bool:
    """Whether the cost shows that the gradient has vanished only because it is wrong."""
    unit = random_unit(problem, solution.point, np.random.default_rng([seed, 2]))
    if unit is None or not solution.history:
        return False
    norm = solution.history[-1].gradient_norm or 0.0
    return slopes_down(problem, solution.point, solution.cost, norm, unit)


def _past_saddles(solver: Solver, problem: RiemannianProblem, start: Point, seed: int) -> Steps:
    """The solver's steps. If the start is stationary but no minimum, they go on from nearby."""
    rng = np.random.default_rng([seed, 1])  # the start's own stream would draw the start again
    for _ in range(_ESCAPES):
        steps = solver(problem, start)
        try:
            while True:
                yield (step := next(steps))
        except StopIteration as finished:
            status = finished.value
        if status is not Status.CONVERGED or movement(start, step.point) > _UNMOVED:
            return status
        start = off_saddle(problem, iterate_at(problem, step.point, step.cost), rng)
        if start is None:
            return status
    return Status.STALLED
