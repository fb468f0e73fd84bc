"""When a Riemannian solver has converged, and when it is stuck.

Nothing here depends on the units of the cost or of the point, or on a constant in the cost.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from ..problems.riemannian import RiemannianProblem
from . import rounding
from .driver import Step
from .iterates import Iterate, Point, Tangent, iterate_at, magnitudes, movement, norm_of
from .status import Status

#: Maps a point and its gradient norm to the relative error that `tol` bounds.
ErrorMeasure = Callable[[Point, float], float]

_NEAR = 1e-6  # an error at which a point that no step improves has converged
_ORIGIN = 1e-20  # an array that has shrunk to this share of its start counts as zero
_FALLS = 3  # how many earlier tenfold falls of the gradient the distance is judged by
_PRECISION = 1e-15  # a backward error of a few units in the last place


class RelativeError:
    """The larger of the gradient's share of its peak, and the relative distance still to go.

    The first alone is met too soon after a distant start, or in a flat valley. For the second,
    each tenfold fall of the gradient shows how far the point moves for a unit of gradient. The
    largest recent such rate, times the gradient, is set against the size of each array.
    """

    def __init__(self, start: Point, superlinear: bool) -> None:
        # When a first-order method's gradient drops at once, only its stiff part has gone.
        self._pace, self._last = 0.0 if superlinear else 0.1, 1.0
        self._floors = [_ORIGIN * norm_of(array) + 1e-300 for array in magnitudes(start)]
        self._peak = 0.0
        # The gradient norm and the arrays at the last two tenfold falls.
        self._marks: list[tuple[float, list[np.ndarray]]] = []
        self._rates: deque[list[float]] = deque(maxlen=_FALLS)

    def __call__(self, point: Point, norm: float) -> float:
        self._last = max(self._estimate(point, norm), self._pace * self._last if norm else 0.0)
        return self._last

    def _estimate(self, point: Point, norm: float) -> float:
        arrays, marks = magnitudes(point), self._marks
        if not marks or norm > min(self._peak, 100 * marks[0][0]):
            self._peak, marks[:] = max(self._peak, norm), [(norm, arrays)]
            self._rates.clear()
            return 1.0
        fallen = 0 < norm <= marks[-1][0] / 10
        if fallen:
            marks[:] = [marks[-1], (norm, arrays)]
        if len(marks) < 2:
            return 1.0
        moves = [norm_of(a - b) for a, b in zip(arrays, marks[0][1], strict=True)]
        rates, error = [move / marks[0][0] for move in moves], norm / self._peak
        for array, floor, move, *seen in zip(
            arrays, self._floors, moves, rates, *self._rates, strict=True
        ):
            size = norm_of(array) + floor
            # No method converges faster than quadratically, whatever the gradient suggests.
            error = max(error, max(seen) * norm / size, (move / size) * (move / size))
        if fallen:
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
        self.problem, self._own_error = problem, error is not None
        self._error = error or RelativeError(point, superlinear)
        self.status: Status | None = None
        self._measured = 0.0  # the cost's noise
        self._measured_at: Iterate | None = None
        self._first = error is None
        self._idle, self._best_norm = 0, math.inf  # blind steps since the gradient last halved
        self._promised = 0.0  # the decrease predicted since the cost last fell visibly
        self._lowest = self._level = cost = float(problem.cost(point))
        self._move(iterate_at(problem, point, cost))

    @property
    def noise(self) -> float:
        """The change of the cost that rounding may account for."""
        return max(rounding.ROUNDING * abs(self.at.cost), self._measured, 1e-300)

    @property
    def ceiling(self) -> float:
        """The highest cost that a step may end at."""
        return self._lowest + self.noise

    @property
    def settled(self) -> bool:
        """Whether the problem's own measure is so small that blind steps are not worth taking."""
        return self._own_error and self.step.error <= _NEAR

    def advance(self, new: Iterate, tangent: Tangent, decrease: float, idle: bool = True) -> None:
        """Move to `new`, by a step like `tangent` that was predicted to gain `decrease`.

        `tangent` is at `new`. `idle` is false for a step that was too short to lower the gradient.
        """
        first, self._first = self._first, False
        short = first and movement(self.at.point, new.point) <= _NEAR
        if short and rounding.backward_error(self.problem, self.at) <= 4 * _PRECISION:
            self.status = Status.CONVERGED  # the start was the answer, and the step is noise
        if self.status:
            return
        halved = new.norm < self._best_norm / 2
        self._move(new)
        if new.cost < self._level - self.noise:
            self._level, self._promised, self._idle = new.cost, 0.0, 0
            self._best_norm = new.norm
        elif self.status is None:
            self._idle = 0 if halved else self._idle
            self.note(tangent, decrease, idle and not halved)

    def note(self, tangent: Tangent, decrease: float, idle: bool = True) -> None:
        """Count a step, taken or refused, whose predicted `decrease` the cost did not show."""
        self._promised += decrease
        if self._promised > 100 * self.noise:
            self.fail(tangent)
        elif idle and not self.settled:
            self._idle += 1
            if self._idle.bit_count() > 1:  # the probes cost gradients, so they thin out
                return
            if rounding.backward_error(self.problem, self.at) <= _PRECISION * min(self._idle, 16):
                self.status = Status.CONVERGED
            elif self._idle >= 4 and rounding.is_rough(self.problem, self.at, tangent):
                near = self.step.error <= _NEAR
                self.status = Status.CONVERGED if near else self._verdict(tangent)

    def measure(self, tangent: Tangent) -> bool:
        """Find out whether a step failed by rounding. True if there is more than was thought."""
        if self._measured_at is self.at:
            return False
        self._measured_at = self.at
        if rounding.backward_error(self.problem, self.at) <= _PRECISION:
            self.status = Status.CONVERGED
            return False
        noise = rounding.cost_noise(self.problem, self.at, tangent)
        if noise <= 2 * self.noise:
            return False
        self._measured, self._promised = noise, 0.0
        return True

    def fail(self, tangent: Tangent) -> None:
        """No step like `tangent` works. This ends the run, unless blind steps are left to try."""
        if self.settled:
            self.status = Status.CONVERGED
        elif not self.measure(tangent):
            self.status = self.status or self._verdict(tangent)

    def _verdict(self, tangent: Tangent) -> Status:
        stationary = rounding.backward_error(
            self.problem, self.at
        ) <= 1e3 * _PRECISION or rounding.is_below_resolution(
            self.problem, self.at, tangent, self.noise
        )
        return Status.CONVERGED if stationary else Status.STALLED

    def _move(self, new: Iterate) -> None:
        self.at, self._lowest = new, min(self._lowest, new.cost)
        if new.norm < self._best_norm / 2:
            self._best_norm = new.norm
        error = self._error(new.point, new.norm)
        if not math.isfinite(new.norm) or abs(new.cost) > 1e300:
            self.status, error = Status.NOT_FINITE, math.inf
        elif new.norm == 0:
            # A norm also underflows on the way to an infimum that is never reached.
            exact = self._own_error or error <= _NEAR or rounding.is_zero(new.gradient)
            self.status = Status.CONVERGED if exact else Status.STALLED
        self.step = Step(new.point, new.cost, error, new.norm)
