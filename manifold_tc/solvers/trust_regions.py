"""Riemannian trust regions, with truncated conjugate gradients for the step.

Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds*. No constant here
has a unit, so rescaling the cost changes nothing.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from pymanopt.manifolds.manifold import Manifold

from ..problems.riemannian import RiemannianProblem
from .curvature import Hessians, Operator
from .driver import Steps
from .iterates import Iterate, Point, Tangent, carried, iterate_at, movement, trial
from .status import Status
from .stopping import ErrorMeasure, Monitor

_ACCEPT = 0.1  # the least share of the predicted decrease that a step must deliver
_SHORT = 1e-5  # a step that moves the point by less than this share may have failed by rounding
_REJECTIONS = 60  # in a row, after which the radius has crossed any range of units


@dataclass(frozen=True)
class _Proposal:
    tangent: Tangent
    decrease: float  # that the quadratic model predicts
    length: float  # in the preconditioner's norm
    interior: bool
    radius: float


def trust_regions(
    problem: RiemannianProblem,
    point: Point,
    *,
    hessian: Callable[[Point, Tangent], Tangent] | None = None,
    error: ErrorMeasure | None = None,
    max_inner: int = 250,
    forcing: float = 0.1,
    deadline: float = math.inf,
) -> Steps:
    """Steps on a Riemannian problem from `point`; `hessian` replaces the problem's own.

    The inner residual falls by `forcing` at least, and by more as the error shrinks, which makes
    convergence superlinear. A long inner loop is cut short at `deadline`.
    """
    monitor, hessians = Monitor(problem, point, error), Hessians(problem)
    max_inner = max(1, min(max_inner, 2 * int(problem.manifold.dim)))
    radius, rejections = None, 0
    yield monitor.step
    while monitor.status is None:
        at = monitor.at
        if rejections == 0:
            operator = partial(hessian, at.point) if hessian else hessians.at(at)
        target = max(min(forcing, monitor.step.error**0.75), 1e-8)
        proposal = _truncated_cg(problem, operator, at, radius, target, max_inner, deadline)
        ratio = _try(monitor, proposal)
        rejections = rejections + 1 if monitor.at is at else 0
        if rejections > _REJECTIONS:
            monitor.fail(proposal.tangent)
        if rejections and monitor.status:
            break
        radius = proposal.radius
        if rejections or ratio < 0.25:
            radius = 0.25 * proposal.length or radius
        elif ratio > 0.75 and not proposal.interior:
            radius *= 4.0 if abs(ratio - 1) < 0.05 else 2.0
        yield monitor.step
    return monitor.status


def _try(monitor: Monitor, proposal: _Proposal) -> float:
    """Take the step if it is good. The result is its decrease as a share of the predicted."""
    problem, at, tangent = monitor.problem, monitor.at, proposal.tangent
    if not proposal.decrease > 0:  # the model is not finite, or the preconditioner not positive
        monitor.fail(-1.0 / at.norm * at.gradient)
        return 0.0
    candidate, cost = trial(problem, at.point, tangent)
    if cost == -math.inf:
        monitor.status = Status.NOT_FINITE
    if not math.isfinite(cost):
        return 0.0

    def shown() -> float:
        gain = (at.cost - cost + monitor.noise) / (proposal.decrease + monitor.noise)
        return gain if cost <= monitor.ceiling else 0.0

    if shown() <= _ACCEPT and proposal.decrease > monitor.noise:
        moved = movement(at.point, candidate)
        if monitor.settled and moved <= 1e-12:
            monitor.status = Status.CONVERGED
        elif moved <= _SHORT or cost == at.cost:
            monitor.measure(tangent)
    ratio, blind = shown(), proposal.decrease <= monitor.noise
    if ratio <= _ACCEPT or monitor.status:
        if blind and monitor.settled:
            monitor.status = Status.CONVERGED
        elif blind and not monitor.status:
            monitor.note(tangent, 10 * monitor.noise)
        return 0.0
    new = iterate_at(problem, candidate, cost)
    if math.isnan(new.norm):
        return 0.0
    if blind and not monitor.settled:
        return _try_blind(monitor, proposal, new)
    if blind and not new.norm < 0.9 * at.norm:
        monitor.status = Status.CONVERGED
    else:
        # Unless the cost has visibly fallen, the monitor may probe along the step.
        visible = cost < at.cost - 2 * monitor.noise
        along = tangent if visible else carried(problem, at.point, candidate, tangent)
        monitor.advance(new, along, proposal.decrease)
    return ratio


def _try_blind(monitor: Monitor, proposal: _Proposal, new: Iterate) -> float:
    """The same where the cost cannot show the decrease: the slopes at both ends give it."""
    problem, at, tangent = monitor.problem, monitor.at, proposal.tangent
    along = carried(problem, at.point, new.point, tangent)
    before = problem.inner(at.point, at.gradient, tangent)
    after = problem.inner(new.point, new.gradient, along)
    ratio = -0.5 * (before + after) / proposal.decrease
    if ratio > _ACCEPT:
        monitor.advance(new, along, proposal.decrease, proposal.interior or after > 0.9 * before)
    else:
        monitor.note(tangent, 0.0)
    return ratio


def _first_radius(manifold: Manifold, slope: float, curvature: float, scaled: bool) -> float:
    """A few steepest-descent steps, within the manifold's size where lengths are its own."""
    length = math.sqrt(slope) * (slope / abs(curvature) if curvature else 1.0)
    if scaled:
        return 2 * length
    try:
        return min(4 * length, manifold.typical_dist / 4)
    except NotImplementedError:
        return length


def _truncated_cg(
    problem: RiemannianProblem,
    hessian: Operator,
    at: Iterate,
    radius: float | None,
    target: float,
    max_inner: int,
    deadline: float,
) -> _Proposal:
    """Minimise the quadratic model within `radius`, by the method of Steihaug and Toint."""
    manifold, point, inner = problem.manifold, at.point, partial(problem.inner, at.point)
    tangent, residual = 0.0 * at.gradient, at.gradient
    scaled = problem.preconditioner(point, residual)
    slope = first_slope = inner(residual, scaled)
    direction = -1.0 * scaled
    # Inner products of the step (s) and the direction (d) in the preconditioner's norm.
    ss, sd, dd, decrease = 0.0, 0.0, slope, 0.0
    if not slope > 0:
        return _Proposal(tangent, 0.0, 0.0, True, radius or 1.0)
    for _ in range(max_inner):
        curved = hessian(direction)
        curvature = inner(direction, curved)
        if not math.isfinite(curvature):  # go by the gradient alone
            curvature = 0.0
        if radius is None:
            radius = _first_radius(manifold, slope, curvature, scaled is not residual)
        size = slope / curvature if curvature > 0 else math.inf
        if curvature <= 0 or not ss + size * (2 * sd + size * dd) < radius * radius:
            size = (math.sqrt(sd * sd + dd * max(radius * radius - ss, 0.0)) - sd) / dd
            decrease += size * (slope - 0.5 * size * curvature)
            return _Proposal(tangent + size * direction, decrease, radius, False, radius)
        tangent = tangent + size * direction
        decrease += 0.5 * size * slope
        ss += size * (2 * sd + size * dd)
        residual = residual + size * curved
        scaled = problem.preconditioner(point, residual)
        previous, slope = slope, inner(residual, scaled)
        if not slope > target**2 * first_slope or time.monotonic() > deadline:
            break
        momentum = slope / previous
        direction = momentum * direction - scaled
        sd, dd = momentum * (sd + size * dd), slope + momentum * momentum * dd
    assert radius is not None
    return _Proposal(tangent, decrease, math.sqrt(ss), True, radius)
