"""Riemannian trust regions, with truncated conjugate gradients for the step.

Absil, Baker and Gallivan, *Trust-region methods on Riemannian manifolds*. No constant here
has a unit, so rescaling the cost changes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from numpy.linalg import LinAlgError

from ..problems.riemannian import RiemannianProblem
from .curvature import Hessians
from .driver import Steps
from .iterates import Iterate, Point, Tangent, carried, likely_trial, movement
from .status import Status
from .stopping import ErrorMeasure, Monitor
from .truncated_cg import Proposal, truncated_cg

_ACCEPT = 0.1  # the least share of the predicted decrease that a step must deliver
_SHORT = 1e-5  # a step that moves the point by less than this share may have failed by rounding
_HELD = 4  # middling steps on the boundary, after which a larger radius is tried
_SETBACKS = 25  # cuts of a radius that is near rounding already, while the gradient stays
_REJECTIONS = 60  # in a row, after which the radius has crossed any range of units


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
    monitor, hessians = Monitor(problem, point, error, superlinear=True), Hessians(problem)
    # A problem with a measure of its own is one of ours: preconditioned, with a tangent Hessian.
    # On another, rounding can draw the inner solve out to several times the dimension.
    foreign = error is None
    max_inner = max(1, min(max_inner, (10 if foreign else 2) * int(problem.manifold.dim)))
    solve = partial(truncated_cg, problem, max_inner=max_inner, deadline=deadline, project=foreign)
    radius, rejections, setbacks, held, level = None, 0, 0, 0, math.inf
    yield monitor.step
    while monitor.status is None:
        at = monitor.at
        if rejections == 0:
            operator = partial(hessian, at.point) if hessian else hessians.at(at)
        target = max(min(forcing, monitor.step.error**0.75), 1e-8)
        proposal = solve(operator, at, radius, target=target)
        ratio = _try(monitor, proposal)
        rejections = rejections + 1 if monitor.at is at else 0
        if monitor.at.norm < level / 2:
            setbacks, level = 0, monitor.at.norm
        elif ratio < 0.25 and proposal.decrease <= 1e3 * monitor.noise:
            setbacks += _is_short(problem, at.point, proposal.tangent)
        if not monitor.status and (rejections > _REJECTIONS or setbacks > _SETBACKS):
            monitor.fail(proposal.tangent if monitor.at is at else -1.0 * monitor.at.gradient)
        if rejections and monitor.status:
            break
        held = held + 1 if foreign and not proposal.interior else 0
        radius = proposal.radius
        if rejections or ratio < 0.25:
            radius = 0.25 * proposal.length or radius
        elif ratio > 0.75 and not proposal.interior:
            radius *= 4.0 if abs(ratio - 1) < 0.05 else 2.0
        elif held > _HELD:
            radius *= 2.0
        held *= radius == proposal.radius
        yield monitor.step
    return monitor.status


def _is_short(problem: RiemannianProblem, point: Point, tangent: Tangent) -> bool:
    try:
        return movement(point, problem.manifold.retraction(point, tangent)) <= _SHORT
    except LinAlgError:
        return False


def _try(monitor: Monitor, proposal: Proposal) -> float:
    """Take the step if it is good. The result is its decrease as a share of the predicted."""
    problem, at, tangent = monitor.problem, monitor.at, proposal.tangent
    if not proposal.decrease > 0:  # the model is not finite, or the preconditioner not positive
        monitor.fail(-1.0 / at.norm * at.gradient)
        return 0.0
    candidate, cost, finish = likely_trial(problem, at.point, tangent)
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
    new = finish()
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


def _try_blind(monitor: Monitor, proposal: Proposal, new: Iterate) -> float:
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
