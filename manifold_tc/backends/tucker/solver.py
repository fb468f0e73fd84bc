"""Riemannian steps at rising ranks: weak components enter after the strong ones."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.entries import moments
from ...solvers.conjugate_gradients import conjugate_gradients
from ...solvers.driver import Control, Steps, drive, with_points
from ...solvers.lbfgs import lbfgs
from ...solvers.named import RIEMANNIAN
from ...solvers.registry import register_each
from ...solvers.status import Solution
from ...solvers.trust_regions import trust_regions
from .problem import TuckerProblem
from .ranks import Point, padded, trimmed
from .start import next_stage

_TOLERANCE = 1e-10
# A rough fit ends once its next step is this share of its residual.
_ROUGH_TOLERANCE = 0.02
# A stage ends once its next step is this share: the rest of the residual needs a higher rank.
_STAGE_TOLERANCE = 0.3
_STAGE_ITERATIONS = 15
# Gauss–Newton serves while the next step is above this share of the residual.
_NEAR = 0.1
# In a given start, a component below this share of the largest only fills a place.
_FILLING = 1e-6


def solve_in_stages(
    problem: TuckerProblem,
    point: Point | None,
    control: Control,
    optimizer: str,
    fitted: bool = True,
) -> Solution:
    """Minimise from `point`, or from the data's leading subspaces.

    A point of lower rank is extended along its residual: at once if it is `fitted` to these data.
    """
    limit = 30 if control.rough else 100
    steps = _stages(problem, point, control, optimizer, fitted)
    return drive(
        problem,
        with_points(steps, lambda point: padded(point, problem.manifold.rank, control.seed)),
        control,
        tol=_ROUGH_TOLERANCE if control.rough else _TOLERANCE,
        max_iterations=limit if optimizer == "trust_regions" else 5 * limit,
    )


def _run(solver: str, problem: TuckerProblem, point: Point | None, control: Control) -> Solution:
    if point is not None:  # components that only fill a place come back by stages, from the data
        kept = trimmed(problem.obs, problem.tensor(point), problem.manifold.rank, _FILLING)
        point = point if kept and kept[0].shape == point[0].shape else kept
    return solve_in_stages(problem, point, control, solver, fitted=False)


register_each(TuckerProblem, RIEMANNIAN, _run)


def _stages(
    problem: TuckerProblem, point: Point | None, control: Control, optimizer: str, fitted: bool
) -> Steps:
    """Steps at rising ranks up to the problem's. Every one of them is an iteration."""
    obs, rank, first = problem.obs, problem.manifold.rank, True
    while True:
        if point is None or (point[0].shape != rank and (fitted or not first)):
            point = next_stage(obs, point, rank, problem.reg, problem.loss, control.seed)
        last = point[0].shape == rank
        stage = problem if last else problem.at_rank(point[0].shape)
        steps = _steps(stage, point, control, optimizer, last)
        if last:
            start = next(steps)
            if first:
                yield start if control.rough else replace(start, error=math.inf)
            # A stage's start is no iteration, but it must be reported if it is also the end.
            try:
                yield next(steps)
            except StopIteration as finished:
                if not first:
                    yield start
                return finished.value
            return (yield from steps)
        for count, step in enumerate(steps):
            point = step.point
            length, residual, _ = stage.norms(point)
            if count or first:
                # Short of the full rank, a fit has converged only if nothing is left over.
                yield replace(step, error=_error(stage, point, control, residual))
            if count >= _STAGE_ITERATIONS or (count and length <= _STAGE_TOLERANCE * residual):
                break
        first = False


def _steps(
    problem: TuckerProblem, point: Point, control: Control, optimizer: str, last: bool
) -> Steps:
    def error(point: Point, _: float) -> float:
        return _error(problem, point, control, problem.norms(point)[0])

    def hessian(point: Point, tangent: Point) -> Sequence[np.ndarray]:
        length, residual, _ = problem.norms(point)
        near = last and length < _NEAR * residual
        exact = problem.model == "exact" or (problem.model == "auto" and near)
        return (problem.riemannian_hessian if exact else problem.gauss_newton)(point, tangent)

    def step_size(point: Point, direction: Point) -> float:
        inner = problem.manifold.inner_product
        curvature = inner(point, direction, problem.gauss_newton(point, direction))
        slope = inner(point, direction, problem.riemannian_gradient(point))
        return -slope / curvature if curvature > 0 else 1.0

    if optimizer == "conjugate_gradients":
        return conjugate_gradients(problem, point, error=error, step_size=step_size)
    if optimizer == "lbfgs":
        return lbfgs(problem, point, error=error)
    return trust_regions(
        problem,
        point,
        hessian=hessian,
        error=error,
        max_inner=50 if last and not control.rough else 20,
        deadline=control.deadline,
    )


def _error(problem: TuckerProblem, point: Point, control: Control, length: float) -> float:
    """`length` as a share of the model, or in a rough fit as a share of the residual."""
    _, residual, size = problem.norms(point)
    summary = moments(problem.obs)
    if summary.deviation > 0:
        size *= max(summary.deviation / summary.rms, 1e-3)  # an offset is not signal
    if control.rough:
        size = residual + size * _TOLERANCE / _ROUGH_TOLERANCE
    return length / (size or residual) if length else 0.0
