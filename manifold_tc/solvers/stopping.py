"""When a Riemannian solver has converged, and when it is stuck.

`RelativeError` is what `tol` bounds. `Monitor` ends a run that rounding keeps from reaching `tol`,
and tells a minimum (CONVERGED) from a kink, a wall or a wrong gradient (STALLED). For that it uses
the *backward error*: the relative change of the point's entries that would account for the whole
gradient. If that is a few units in the last place, no floating-point number is a better answer.

Nothing here depends on the units of the cost or of the point, or on a constant in the cost.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..problems.riemannian import RiemannianProblem
from . import rounding
from .driver import Step
from .iterates import Iterate, Point, Tangent, iterate_at, magnitudes, movement, norm_of
from .status import Status

#: Maps a point and its gradient norm to the relative error that `tol` bounds.
ErrorMeasure = Callable[[Point, float], float]

#: An error at which a point that no step improves has converged.
_NEAR = 1e-6
#: An array that has shrunk to this share of its start counts as zero.
_ZERO_SHARE = 1e-20
#: How many earlier tenfold falls of the gradient the distance is judged by.
_FALLS = 3
#: A backward error of a few units in the last place.
_PRECISION = 1e-15
#: Each blind step that brings nothing allows that much more backward error, up to so many.
_MOST_ALLOWANCE = 16
#: After so many such steps, the gradient is also tested for noise.
_STEPS_BEFORE_NOISE_TEST = 4
#: Blind steps that have predicted this many times the noise must have shown in the cost.
_MOST_UNSEEN = 100
#: A gradient that has risen to so many times an earlier one begins the count of falls again.
_LARGE_RISE = 100
#: A run that cannot go on is allowed so many times the usual backward error.
_FINAL_ALLOWANCE = 1e3


class _Milestone(NamedTuple):
    """An iterate at which the gradient's norm had fallen tenfold, or at which the count began."""

    norm: float
    arrays: list[np.ndarray]


class RelativeError:
    """The larger of the gradient's share of its peak, and the relative distance still to go.

    The first alone is met too soon after a distant start, or in a flat valley. For the second,
    each tenfold fall of the gradient shows how far the point moves for a unit of gradient. The
    largest recent such *rate*, times the gradient, is set against the size of each array.
    """

    def __init__(self, start: Point, superlinear: bool) -> None:
        # When a first-order method's gradient drops at once, only its stiff part has gone. So its
        # error may fall no more than tenfold in an iteration.
        self._least_share = 0.0 if superlinear else 0.1
        self._last = 1.0
        self._size_floors = [_ZERO_SHARE * norm_of(array) + 1e-300 for array in magnitudes(start)]
        self._peak = 0.0
        self._milestones: list[_Milestone] = []  # the last two, the older first
        self._rates: deque[list[float]] = deque(maxlen=_FALLS)  # each has a rate for each array

    def __call__(self, point: Point, norm: float) -> float:
        floor = self._least_share * self._last if norm else 0.0
        self._last = max(self._estimate(point, norm), floor)
        return self._last

    def _estimate(self, point: Point, norm: float) -> float:
        """The error at a point with this gradient norm. It is 1 until the first tenfold fall."""
        here = _Milestone(norm, magnitudes(point))
        if not self._milestones or norm > min(self._peak, _LARGE_RISE * self._milestones[0].norm):
            # The count begins again. Below the peak, the rise may be in a stiff direction alone,
            # whose quick fall would hide the flat ones. So the earlier rates then stay.
            if norm > self._peak:
                self._rates.clear()
            self._peak = max(self._peak, norm)
            self._milestones = [here]
            return 1.0
        has_fallen = 0 < norm <= self._milestones[-1].norm / 10
        if has_fallen:
            self._milestones = [self._milestones[-1], here]
        if len(self._milestones) < 2:
            return 1.0
        older = self._milestones[0]
        error = norm / self._peak
        rates = []
        for index, (array, earlier) in enumerate(zip(here.arrays, older.arrays, strict=True)):
            move = norm_of(array - earlier)
            rates.append(move / older.norm)
            rate = max([rates[index], *(past[index] for past in self._rates)])
            size = norm_of(array) + self._size_floors[index]
            # No method converges faster than quadratically, whatever the gradient suggests.
            error = max(error, rate * norm / size, (move / size) * (move / size))
        if has_fallen:
            self._rates.append(rates)
        return min(1.0, error)


class Monitor:
    """A solver's current iterate, and the verdict on it.

    Close to a minimum, or under a large constant, the cost cannot show a decrease. Such steps are
    *blind*: the gradient judges them, for as long as it is above its own rounding and the cost
    does not contradict it.

    Attributes
    ----------
    at : Iterate
    step : Step
        What the solver yields for it.
    status : Status or None
        Set once there is no use in going on.
    """

    def __init__(
        self,
        problem: RiemannianProblem,
        point: Point,
        error: ErrorMeasure | None,
        superlinear: bool = False,
    ) -> None:
        self.problem = problem
        self.status: Status | None = None
        self._has_own_error = error is not None
        self._error = error or RelativeError(point, superlinear)
        self._may_start_at_answer = error is None  # checked at the first step
        self._measured_noise = 0.0
        self._measured_at: Iterate | None = None
        self._best_norm = math.inf  # the gradient's norm when it last halved
        self._idle_steps = 0  # blind steps since then
        cost = float(problem.cost(point))
        self._lowest_cost = cost
        self._last_visible_cost = cost  # the cost when it last fell by more than its noise
        self._unseen_decrease = 0.0  # what steps have predicted since then
        self._move_to(iterate_at(problem, point, cost))

    @property
    def noise(self) -> float:
        """The change of the cost that rounding may account for."""
        return max(rounding.ROUNDING * abs(self.at.cost), self._measured_noise, 1e-300)

    @property
    def ceiling(self) -> float:
        """The highest cost that a step may end at."""
        return self._lowest_cost + self.noise

    @property
    def settled(self) -> bool:
        """Whether the problem's own measure is so small that blind steps are not worth taking."""
        return self._has_own_error and self.step.error <= _NEAR

    def advance(
        self, new: Iterate, tangent: Tangent, decrease: float, long_enough: bool = True
    ) -> None:
        """Move to `new`, by a step like `tangent` that was predicted to gain `decrease`.

        `tangent` is at `new`. A step that was not `long_enough` to lower the gradient is not blamed
        for failing to.
        """
        if self._may_start_at_answer:
            self._may_start_at_answer = False
            is_short = movement(self.at.point, new.point) <= _NEAR
            if is_short and self._backward_error() <= 4 * _PRECISION:
                self.status = Status.CONVERGED  # the start was the answer, and the step is noise
        if self.status:
            return
        halved = new.norm < self._best_norm / 2
        self._move_to(new)
        if new.cost < self._last_visible_cost - self.noise:
            self._last_visible_cost = new.cost
            self._unseen_decrease = 0.0
            self._best_norm = new.norm
            self._idle_steps = 0
        elif self.status is None:
            if halved:
                self._idle_steps = 0
            self.count_blind_step(tangent, decrease, idle=long_enough and not halved)

    def count_blind_step(self, tangent: Tangent, decrease: float, idle: bool = True) -> None:
        """Count a step, taken or refused, whose predicted `decrease` the cost did not show.

        It is `idle` if the gradient gained nothing either. Enough of either kind end the run.
        """
        self._unseen_decrease += decrease
        if self._unseen_decrease > _MOST_UNSEEN * self.noise:
            self.fail(tangent)
            return
        if not idle or self.settled:
            return
        self._idle_steps += 1
        if self._idle_steps.bit_count() > 1:  # tests cost gradients: only at 1, 2, 4, 8… steps
            return
        if self._backward_error() <= _PRECISION * min(self._idle_steps, _MOST_ALLOWANCE):
            self.status = Status.CONVERGED
        elif self._idle_steps >= _STEPS_BEFORE_NOISE_TEST and rounding.is_rough(
            self.problem, self.at, tangent
        ):
            self.status = Status.CONVERGED if self.step.error <= _NEAR else self._verdict(tangent)

    def measure_noise(self, tangent: Tangent) -> bool:
        """Find out whether a step failed by rounding. True if there is more than was thought.

        Each iterate is measured once. If its gradient is all rounding, the run has converged.
        """
        if self._measured_at is self.at:
            return False
        self._measured_at = self.at
        if self._backward_error() <= _PRECISION:
            self.status = Status.CONVERGED
            return False
        noise = rounding.cost_noise(self.problem, self.at, tangent)
        if noise <= 2 * self.noise:
            return False
        self._measured_noise = noise
        self._unseen_decrease = 0.0
        return True

    def fail(self, tangent: Tangent) -> None:
        """Note that no step like `tangent` works. The run ends, unless blind steps are left."""
        if self.settled:
            self.status = Status.CONVERGED
        elif not self.measure_noise(tangent):
            self.status = self.status or self._verdict(tangent)

    def _backward_error(self) -> float:
        return rounding.backward_error(self.problem, self.at)

    def _verdict(self, tangent: Tangent) -> Status:
        """The status of a run that cannot go on: whether the point is stationary, to rounding."""
        if self._backward_error() <= _FINAL_ALLOWANCE * _PRECISION:
            return Status.CONVERGED
        if rounding.is_below_resolution(self.problem, self.at, tangent, self.noise):
            return Status.CONVERGED
        if not self._has_own_error and rounding.is_bottom_of_bowl(
            self.problem, self.at, self.noise
        ):
            return Status.CONVERGED
        return Status.STALLED

    def _move_to(self, new: Iterate) -> None:
        """Make `new` the current iterate, and end the run if its gradient is 0 or not finite."""
        self.at = new
        self._lowest_cost = min(self._lowest_cost, new.cost)
        if new.norm < self._best_norm / 2:
            self._best_norm = new.norm
        error = self._error(new.point, new.norm)
        if not math.isfinite(new.norm) or abs(new.cost) > 1e300:
            self.status = Status.NOT_FINITE
            error = math.inf
        elif new.norm == 0:
            # A norm also underflows on the way to an infimum that is never reached.
            exact = self._has_own_error or error <= _NEAR or rounding.is_zero(new.gradient)
            self.status = Status.CONVERGED if exact else Status.STALLED
        self.step = Step(new.point, new.cost, error, new.norm)
