"""Riemannian trust regions, with truncated conjugate gradients for the step.

Each iteration minimises the quadratic model ``⟨grad, s⟩ + ½⟨s, Hess s⟩`` within a *radius*. The
*ratio* of the actual to the predicted decrease decides whether the step is taken, and how the
radius changes. A step is *blind* if its predicted decrease is below the cost's rounding error. Its
ratio then comes from the slopes at both its ends.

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
from .iterates import Iterate, Point, Tangent, movement, transported, try_likely_step
from .status import Status
from .stopping import ErrorMeasure, Monitor
from .truncated_cg import Proposal, truncated_cg

# A step is taken above the first ratio. The radius shrinks below the second, and grows above the
# third.
_ACCEPTED_RATIO = 0.1
_POOR_RATIO = 0.25
_GOOD_RATIO = 0.75
#: Within this of a ratio of 1 the model is all but exact, and the radius grows faster.
_EXACT_MARGIN = 0.05
#: The inner residual falls to the error to this power, which makes convergence superlinear.
_FORCING_POWER = 0.75
_LEAST_FORCING = 1e-8
#: A step that moves the point by less than this share may have failed by rounding.
_SHORT = 1e-5
#: Middling steps on the boundary, after which a larger radius is tried.
_MOST_ON_BOUNDARY = 4
#: Cuts of a radius that is near rounding already, while the gradient does not halve.
_MOST_SETBACKS = 25
#: Rejections in a row, after which the radius has crossed any range of units.
_MOST_REJECTIONS = 60
#: A predicted decrease within so many times the cost's noise is near rounding.
_NEAR_NOISE = 1e3
#: A step that moves the point by less than this share changes only its last digits.
_LAST_DIGITS = 1e-12
#: A gradient or a slope that keeps more than this share of itself has hardly fallen.
_HARDLY_FALLEN = 0.9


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
    """Minimise a smooth problem by trust regions.

    Parameters
    ----------
    problem : RiemannianProblem
    point : point of its manifold
        The start.
    hessian : callable, optional
        ``hessian(point, tangent)`` replaces the problem's own, as a Gauss–Newton model does.
    error : callable, optional
        ``error(point, gradient_norm)`` gives what `tol` bounds. By default, `RelativeError`.
        A problem that brings one is taken to be a backend's: preconditioned, and with a Hessian
        that gives tangent vectors.
    max_inner : int
        The most Hessian products in one step.
    forcing : float
        The share to which the inner residual falls at least. It falls further as the error shrinks.
    deadline : float
        The time, on `time.monotonic`, at which a long step is cut short.

    Returns
    -------
    generator of Step
        For `drive`. A rejected step counts as an iteration.
    """
    monitor = Monitor(problem, point, error, superlinear=True)
    hessians = Hessians(problem)
    is_users = error is None
    # On a user's cost, rounding can draw the inner solve out to several times the dimension.
    products_per_dimension = 10 if is_users else 2
    max_inner = max(1, min(max_inner, products_per_dimension * int(problem.manifold.dim)))
    solve = partial(truncated_cg, problem, max_inner=max_inner, deadline=deadline, project=is_users)
    radius = _Radius(grows_when_held=is_users)
    setbacks = _Setbacks()
    rejections = 0
    yield monitor.step
    while monitor.status is None:
        at = monitor.at
        if rejections == 0:  # else the point is the same, and so is its Hessian
            operator = partial(hessian, at.point) if hessian else hessians.at(at)
        target = max(min(forcing, monitor.step.error**_FORCING_POWER), _LEAST_FORCING)
        proposal = solve(operator, at, radius.value, target=target)
        ratio = _take_if_good(monitor, proposal)
        rejected = monitor.at is at
        rejections = rejections + 1 if rejected else 0
        setbacks.update(monitor, at, proposal, ratio)
        stuck = rejections > _MOST_REJECTIONS or setbacks.count > _MOST_SETBACKS
        if stuck and not monitor.status:
            monitor.fail(proposal.tangent if rejected else -1.0 * monitor.at.gradient)
        if rejected and monitor.status:
            break
        radius.update(proposal, ratio, rejected)
        yield monitor.step
    return monitor.status


class _Radius:
    """The trust region's radius. It is None at first, and the first proposal chooses it."""

    def __init__(self, grows_when_held: bool) -> None:
        self.value: float | None = None
        self._grows_when_held = grows_when_held
        self._on_boundary = 0  # steps in a row that ended on the boundary, at this radius

    def update(self, proposal: Proposal, ratio: float, rejected: bool) -> None:
        """Shrink the radius after a poor step, and grow it after a good one that it cut short."""
        if self._grows_when_held and not proposal.interior:
            self._on_boundary += 1
        else:
            self._on_boundary = 0
        radius = proposal.radius
        if rejected or ratio < _POOR_RATIO:
            radius = 0.25 * proposal.length or radius
        elif ratio > _GOOD_RATIO and not proposal.interior:
            radius *= 4.0 if abs(ratio - 1) < _EXACT_MARGIN else 2.0
        elif self._on_boundary > _MOST_ON_BOUNDARY:
            radius *= 2.0
        if radius != proposal.radius:
            self._on_boundary = 0
        self.value = radius


class _Setbacks:
    """Counts the poor steps at the level of rounding since the gradient's norm last halved.

    Such steps can alternate with accepted ones for ever, so rejections in a row do not show them.
    """

    def __init__(self) -> None:
        self.count = 0
        self._norm = math.inf

    def update(self, monitor: Monitor, start: Iterate, proposal: Proposal, ratio: float) -> None:
        """Take in the step that was just tried from `start`."""
        if monitor.at.norm < self._norm / 2:
            self.count = 0
            self._norm = monitor.at.norm
            return
        is_poor = ratio < _POOR_RATIO and proposal.decrease <= _NEAR_NOISE * monitor.noise
        if is_poor and _is_short(monitor.problem, start.point, proposal.tangent):
            self.count += 1


def _is_short(problem: RiemannianProblem, point: Point, tangent: Tangent) -> bool:
    try:
        return movement(point, problem.manifold.retraction(point, tangent)) <= _SHORT
    except LinAlgError:
        return False


def _ratio(monitor: Monitor, proposal: Proposal, cost: float) -> float:
    """The decrease to `cost` over the predicted one. It tends to 1 where rounding hides both."""
    if cost > monitor.ceiling:
        return 0.0
    return (monitor.at.cost - cost + monitor.noise) / (proposal.decrease + monitor.noise)


def _take_if_good(monitor: Monitor, proposal: Proposal) -> float:
    """Move the monitor by the step if it is good, and return its ratio. It may also end the run."""
    problem, at, tangent = monitor.problem, monitor.at, proposal.tangent
    if not proposal.decrease > 0:  # the model is not finite, or the preconditioner not positive
        monitor.fail(-1.0 / at.norm * at.gradient)
        return 0.0
    candidate, cost, finish = try_likely_step(problem, at.point, tangent)
    if cost == -math.inf:
        monitor.status = Status.NOT_FINITE
    if not math.isfinite(cost):
        return 0.0

    if _ratio(monitor, proposal, cost) <= _ACCEPTED_RATIO and proposal.decrease > monitor.noise:
        # A very short step that fails may show that the cost is noisier than was thought.
        moved = movement(at.point, candidate)
        if monitor.settled and moved <= _LAST_DIGITS:
            monitor.status = Status.CONVERGED
        elif moved <= _SHORT or cost == at.cost:
            monitor.measure_noise(tangent)
    ratio = _ratio(monitor, proposal, cost)
    blind = proposal.decrease <= monitor.noise
    if ratio <= _ACCEPTED_RATIO or monitor.status:
        if blind and monitor.settled:
            monitor.status = Status.CONVERGED
        elif blind and not monitor.status:
            monitor.count_blind_step(tangent, 10 * monitor.noise)
        return 0.0

    new = finish()
    if math.isnan(new.norm):
        return 0.0
    if blind and not monitor.settled:
        return _take_blind_if_good(monitor, proposal, new)
    if blind and not new.norm < _HARDLY_FALLEN * at.norm:
        monitor.status = Status.CONVERGED
        return ratio
    # Unless the cost has visibly fallen, the monitor may probe along the step from its end.
    if not cost < at.cost - 2 * monitor.noise:
        tangent = transported(problem, at.point, candidate, tangent)
    monitor.advance(new, tangent, proposal.decrease)
    return ratio


def _take_blind_if_good(monitor: Monitor, proposal: Proposal, new: Iterate) -> float:
    """Judge a blind step to `new` by the mean of its two slopes, and return its ratio."""
    problem, at, tangent = monitor.problem, monitor.at, proposal.tangent
    along = transported(problem, at.point, new.point, tangent)
    slope_before = problem.inner(at.point, at.gradient, tangent)
    slope_after = problem.inner(new.point, new.gradient, along)
    ratio = -0.5 * (slope_before + slope_after) / proposal.decrease
    if ratio > _ACCEPTED_RATIO:
        long_enough = proposal.interior or slope_after > _HARDLY_FALLEN * slope_before
        monitor.advance(new, along, proposal.decrease, long_enough)
    else:
        monitor.count_blind_step(tangent, 0.0)
    return ratio
