"""Riemannian steps at rising ranks: weak components enter after the strong ones.

A *stage* minimises at one rank, until its steps are short beside the residual. `start.next_stage`
then adds the residual's strongest directions. So the number of iterations hardly depends on the
core's condition number. The steps of every stage count as iterations of one run.
"""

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
# The most iterations of trust regions, in a full fit and in a rough one. The other optimizers'
# steps are cheaper, and they get a multiple.
_ITERATIONS = 100
_ROUGH_ITERATIONS = 30
_FIRST_ORDER_MULTIPLE = 5
# The most inner iterations of a trust-region step: at the full rank of a full fit, and otherwise.
_INNER_ITERATIONS = 50
_ROUGH_INNER_ITERATIONS = 20
# However large the data's offset, this share of the model counts as signal.
_LEAST_SIGNAL = 1e-3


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
    limit = _ROUGH_ITERATIONS if control.rough else _ITERATIONS
    if optimizer != "trust_regions":
        limit *= _FIRST_ORDER_MULTIPLE
    steps = _stages(problem, point, control, optimizer, fitted)
    return drive(
        problem,
        with_points(steps, lambda point: padded(point, problem.manifold.rank, control.seed)),
        control,
        tol=_ROUGH_TOLERANCE if control.rough else _TOLERANCE,
        max_iterations=limit,
    )


def _run(solver: str, problem: TuckerProblem, point: Point | None, control: Control) -> Solution:
    """Run the named solver for `minimize`, from a user's point if there is one."""
    if point is not None:  # components that only fill a place come back by stages, from the data
        kept = trimmed(problem.obs, problem.tensor(point), problem.manifold.rank, _FILLING)
        point = point if kept and kept[0].shape == point[0].shape else kept
    return solve_in_stages(problem, point, control, solver, fitted=False)


register_each(TuckerProblem, RIEMANNIAN, _run)


def _stages(
    problem: TuckerProblem, point: Point | None, control: Control, optimizer: str, fitted: bool
) -> Steps:
    """Yield the start, and then the steps of every stage up to the problem's rank."""
    rank = problem.manifold.rank
    first = True
    while True:
        # A start that was not fitted to these data gets a stage at its own rank first.
        if point is None or (point[0].shape != rank and (fitted or not first)):
            point = next_stage(problem.obs, point, rank, problem.reg, problem.loss, control.seed)
        if point[0].shape == rank:
            steps = _steps(problem, point, control, optimizer, last=True)
            return (yield from _last_stage(steps, control, first))
        stage = problem.at_rank(point[0].shape)
        for count, step in enumerate(_steps(stage, point, control, optimizer, last=False)):
            point = step.point
            norms = stage.norms(point)
            if count or first:
                # Short of the full rank, a fit has converged only if nothing is left over.
                yield replace(step, error=_error(stage, point, control, norms.residual))
            has_slowed = count > 0 and norms.step <= _STAGE_TOLERANCE * norms.residual
            if has_slowed or count >= _STAGE_ITERATIONS:
                break
        first = False


def _last_stage(steps: Steps, control: Control, first: bool) -> Steps:
    """Pass on the steps at the full rank. Their start is the run's only in the `first` stage."""
    start = next(steps)
    if first:  # a full fit takes at least one step
        yield start if control.rough else replace(start, error=math.inf)
    # A later stage's start is no iteration, but it must be reported if it is also the end.
    try:
        yield next(steps)
    except StopIteration as finished:
        if not first:
            yield start
        return finished.value
    return (yield from steps)


def _steps(
    problem: TuckerProblem, point: Point, control: Control, optimizer: str, last: bool
) -> Steps:
    """Return the optimizer's steps at one rank. `last` says that it is the full rank."""

    def error(point: Point, _: float) -> float:
        return _error(problem, point, control, problem.norms(point).step)

    def hessian(point: Point, tangent: Point) -> Sequence[np.ndarray]:
        norms = problem.norms(point)
        near = last and norms.step < _NEAR * norms.residual
        exact = problem.model == "exact" or (problem.model == "auto" and near)
        return (problem.riemannian_hessian if exact else problem.gauss_newton)(point, tangent)

    def step_size(point: Point, direction: Point) -> float:
        """Return the minimiser along `direction` of the Gauss–Newton model."""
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
        max_inner=_INNER_ITERATIONS if last and not control.rough else _ROUGH_INNER_ITERATIONS,
        deadline=control.deadline,
    )


def _error(problem: TuckerProblem, point: Point, control: Control, length: float) -> float:
    """Return `length` as a share of the model, or in a rough fit as a share of the residual."""
    _, residual, size = problem.norms(point)
    summary = moments(problem.obs)
    if summary.deviation > 0:
        size *= max(summary.deviation / summary.rms, _LEAST_SIGNAL)  # an offset is not signal
    if control.rough:  # the second term ends a fit of exact data, whose residual vanishes
        size = residual + size * _TOLERANCE / _ROUGH_TOLERANCE
    return length / (size or residual) if length else 0.0
