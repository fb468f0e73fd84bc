"""Riemannian stochastic gradient descent and Adam, with no step size to choose.

Each batch moves the point by ``−size · peak · fall · direction``, through the retraction.

- The *size* is what a line search on one batch would take. It carries all the units, and is
  measured as the run goes. Steps of that size make the fastest progress, and leave much noise.
- The *fall* goes linearly from 1 towards 0 within each epoch, so every epoch ends with little
  noise, and a run can be stopped after any.
- The *peak* starts at 1. It is halved after an epoch that gained little beside the noise of its
  steps, and doubled again after one that gained much.

The whole cost is computed after each epoch. An epoch that raised it is taken back. Bonnabel,
*Stochastic gradient descent on Riemannian manifolds*.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.linalg import LinAlgError

from ..problems.riemannian import RiemannianProblem
from ..problems.stochastic import StochasticProblem
from ..problems.traits import Trait
from . import rounding
from .batch_directions import AdamDirections, PlainDirections
from .driver import Control, Step, Steps, drive
from .iterates import Iterate, Point, Tangent, length, try_step
from .registry import offer
from .shuffling import shuffled_batches
from .status import Solution, Status
from .stopping import RelativeError

_TOL = 1e-6
_MAX_EPOCHS = 100
#: The whole gradient is computed once the estimated error is within so many times `tol`.
_NEAR_TOL = 1000
#: An epoch that gains less than this share of its steps' noise halves the peak.
_SMALL_GAIN = 0.1
#: Epochs in a row that are taken back, each at half the last one's peak, before the run ends.
_MOST_SETBACKS = 30
#: A backward error at which the gradient is all rounding.
_ROUNDING_ERROR = 1e-12
#: The size is measured at every so many steps, or at each while it changes.
_MEASURING_PERIOD = 8
#: The weight of the newest batch in the running means of the size and of the gradient's norm.
_NEWEST_WEIGHT = 0.2
#: Quarterings or quadruplings of a trial size, enough to cross any range of units.
_MOST_TRIALS = 60
#: No step is longer than so many full steps on a typical batch. Rare rows can be far steeper.
_LONGEST_STEP = 3.0


def _mini_batch(
    problem: StochasticProblem, step: Step, is_estimate: bool, epochs: _Epochs, tol: float
) -> Steps:
    """Yield `step`, the start, and then a step with the whole cost for each epoch.

    If the start's cost `is_estimate`, the whole one is computed only if an epoch fails to beat it.
    """
    yield step
    errors = _Errors(problem, step, tol)
    peak = 1.0
    setbacks = 0
    while setbacks < _MOST_SETBACKS:
        point, mean_cost = epochs.run(step.point, peak)
        cost = _whole_cost(problem, point)
        if is_estimate and not cost < step.cost:
            step = Step(step.point, _cost_at_start(problem, step.point))
        is_estimate = False
        resolution = rounding.ROUNDING * abs(step.cost)
        if not cost <= step.cost + resolution:
            peak /= 2
            setbacks += 1
            epochs.directions.forget_momentum()
            yield step
            continue
        setbacks = 0
        gain = step.cost - cost
        # Along the way the cost lay above the line between its ends by about this.
        noise = mean_cost - (step.cost + cost) / 2
        if gain > noise - resolution:
            peak = min(2 * peak, 1.0)
        elif gain < _SMALL_GAIN * noise:
            peak = max(peak / 2, min(peak, epochs.least_peak))
        step = errors.step_at(point, cost, gain, epochs.first_norm)
        yield step
        if step.gradient_norm is not None and not math.isfinite(step.gradient_norm):
            return Status.NOT_FINITE
        if gain <= resolution and _is_stationary(problem, point):
            return Status.CONVERGED
    return Status.CONVERGED if _is_stationary(problem, step.point) else Status.STALLED


class _Errors:
    """The error of each epoch: the whole gradient's `RelativeError`, where that may meet `tol`.

    That gradient takes another pass over the rows. Until it is needed, the root of the epoch's
    share of all the gain stands in for it, as near a minimum the cost is quadratic in the error.
    """

    def __init__(self, problem: StochasticProblem, start: Step, tol: float) -> None:
        self._problem = problem
        self._start = start
        self._tol = tol
        self._relative: RelativeError | None = None

    def step_at(self, point: Point, cost: float, gain: float, first_norm: float) -> Step:
        """The step of an epoch. `first_norm` is that of the run's first gradient, on a batch."""
        all_gain = self._start.cost - cost
        estimate = math.sqrt(gain / all_gain) if 0 < gain <= all_gain else 0.0
        if estimate > _NEAR_TOL * self._tol:
            return Step(point, cost, estimate)
        if self._relative is None:
            self._relative = RelativeError(self._start.point, superlinear=True)
            self._relative(self._start.point, first_norm)
        norm = length(self._problem, point, self._problem.riemannian_gradient(point))
        error = self._relative(point, norm) if math.isfinite(norm) else math.inf
        return Step(point, cost, error, norm)


def _whole_cost(problem: StochasticProblem, point: Point) -> float:
    """The cost of all the rows, or NaN if it is not finite."""
    try:
        cost = problem.cost(point)
    except (LinAlgError, OverflowError):
        return math.nan
    return cost if math.isfinite(cost) else math.nan


def _cost_at_start(problem: StochasticProblem, start: Point) -> float:
    """The whole cost at the start, which must be finite."""
    cost = problem.cost(start)
    if not math.isfinite(cost):
        raise ValueError(
            f"The cost at the starting point is {cost}. Look for NaN or infinity in the rows, "
            "rescale the data, or start elsewhere."
        )
    return cost


def _is_stationary(problem: RiemannianProblem, point: Point) -> bool:
    """Whether the whole gradient is no more than rounding."""
    at = _evaluated(problem, point)
    if at is None:
        return False
    return at.norm == 0 or rounding.backward_error(problem, at) <= _ROUNDING_ERROR


def _evaluated(problem: RiemannianProblem, point: Point) -> Iterate | None:
    """The cost and the gradient at a point, or None unless both are finite."""
    try:
        cost, finish = problem.cost_and_gradient(point)
        gradient = finish()
        norm = length(problem, point, gradient)
    except (LinAlgError, OverflowError):
        return None
    return Iterate(point, cost, gradient, norm) if math.isfinite(cost + norm) else None


class _Epochs:
    """Runs epochs, and keeps from one to the next what it has learnt of the step's size.

    `rng` orders the rows. An epoch is cut short at `deadline`, a time on `time.monotonic`.
    """

    def __init__(
        self,
        problem: StochasticProblem,
        directions: PlainDirections,
        rng: np.random.Generator,
        deadline: float,
    ) -> None:
        self._problem = problem
        self.directions = directions
        self._rng = rng
        self._deadline = deadline
        self._batches = math.ceil(problem.samples / problem.batch_size)
        self._epochs = 0
        self._size = 0.0  # until it is measured
        self._steps_to_measuring = 0
        self._typical_norm = 0.0
        #: The norm of the first batch gradient that was not zero.
        self.first_norm = 0.0

    @property
    def least_peak(self) -> float:
        """A peak that falls like 1 / epochs, so that the steps can still add up to any distance."""
        return 4 / (self._batches * self._epochs)

    def run(self, point: Point, peak: float) -> tuple[Point, float]:
        """Pass over the rows once. Give the last point, and the mean cost of the batches."""
        problem = self._problem
        self._epochs += 1
        previous = point
        total = 0.0
        seen = 0
        for index, rows in enumerate(shuffled_batches(problem.samples, self._batches, self._rng)):
            batch = problem.on_rows(rows)
            at = _evaluated(batch, point)
            if at is None:  # the last step left the cost's domain
                point = previous
                self.directions.forget_momentum()
                self._steps_to_measuring = 0
                self._size /= 2
            else:
                total += len(rows) * at.cost
                seen += len(rows)
                previous = point
                point = self._moved(batch, at, peak * (1 - index / self._batches))
            if time.monotonic() > self._deadline:
                break
        return point, total / max(seen, 1)

    def _moved(self, batch: RiemannianProblem, at: Iterate, share: float) -> Point:
        """Take one step, of this `share` of the size."""
        if at.norm == 0:
            return at.point
        self.first_norm = self.first_norm or at.norm
        typical = self._typical_norm or at.norm
        self._typical_norm = typical + _NEWEST_WEIGHT * (at.norm - typical)
        direction = self.directions.update(at.point, at.gradient, self._typical_norm)
        self._steps_to_measuring -= 1
        if self._steps_to_measuring <= 0:
            self._measure_size(batch, at)
        share = min(share, _LONGEST_STEP * typical / at.norm)
        try:
            return batch.manifold.retraction(at.point, -share * self._size * direction)
        except LinAlgError:
            return at.point

    def _measure_size(self, batch: RiemannianProblem, at: Iterate) -> None:
        """Average in this batch's best size. The mean is harmonic, so it is that of curvatures."""
        direction = self.directions.scaled(at.point, at.gradient)
        found = _best_size(batch, at, direction, self._size)
        if found is None:
            self._steps_to_measuring = _MEASURING_PERIOD if self._size else 0
            return
        if self._size / 2 < found < 2 * self._size:
            self._steps_to_measuring = _MEASURING_PERIOD
        if self._size:
            found = 1 / ((1 - _NEWEST_WEIGHT) / self._size + _NEWEST_WEIGHT / found)
        self._size = found


def _best_size(
    batch: RiemannianProblem, at: Iterate, direction: Tangent, known: float
) -> float | None:
    """Estimate the size that minimises a batch's cost against a direction.

    At the minimum of a parabola, a step gains half of what the slope predicts. So this looks for a
    size that gains between a quarter and three quarters, from the `known` one if that is not 0.
    The result is None if rounding hides every gain.
    """
    slope = batch.inner(at.point, at.gradient, direction)
    if not slope > 0:
        return None
    least_visible = 100 * rounding.ROUNDING * abs(at.cost) / slope

    def gained_share(size: float) -> float:
        cost = try_step(batch, at.point, -size * direction)[1]
        return (at.cost - cost) / (size * slope or math.inf) if math.isfinite(cost) else -math.inf

    size = max(known or (abs(at.cost) or 1.0) / slope, 4 * least_visible)
    share = gained_share(size)
    for _ in range(_MOST_TRIALS):
        if share >= 0.25:
            break
        size /= 4
        if size < least_visible:
            return None
        share = gained_share(size)
    else:
        return None
    # One batch alone may have no minimum, so a known size is not grown far on its word.
    for _ in range(1 if known else _MOST_TRIALS):
        if share <= 0.75:
            break
        longer = gained_share(4 * size)
        if longer < 0.25:
            break
        size, share = 4 * size, longer
    return size / (2 * (1 - min(share, 0.75)))


def _run(
    kind: type[PlainDirections], problem: StochasticProblem, point: Point, control: Control
) -> Solution:
    """Run epochs with directions of this `kind`, from `point` or from a random start."""
    rng = np.random.default_rng([control.seed, 1])  # not the stream that draws the start
    tol = _TOL if control.tol is None else control.tol
    epochs = _Epochs(problem, kind(problem), rng, control.deadline)
    with np.errstate(all="ignore"):  # trial steps may leave the cost's domain
        if point is None:  # a random start is not worth a pass over the rows
            start = problem.initial_point(control.seed)
            cost = problem.on_rows(rng.integers(problem.samples, size=problem.batch_size)).cost(
                start
            )
        else:
            start, cost = point, _cost_at_start(problem, point)
        steps = _mini_batch(problem, Step(start, cost), point is None, epochs, tol)
        solution = drive(problem, steps, control, tol=tol, max_iterations=_MAX_EPOCHS)
    if point is None and not solution.history:
        return replace(solution, cost=_cost_at_start(problem, start))
    return solution


offer("sgd", partial(_run, PlainDirections), needs=[Trait.STOCHASTIC])
offer("adam", partial(_run, AdamDirections), needs=[Trait.STOCHASTIC])
