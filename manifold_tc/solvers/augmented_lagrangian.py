"""The augmented Lagrangian method on a manifold.

Each *round* minimises the augmented Lagrangian of `problems.constrained` roughly, by an ordinary
solver, and then moves the multipliers to ``y + w v``. Liu and Boumal, *Simple algorithms for
optimization on Riemannian manifolds with constraints*.

The weights are ``w_i = ρ / slope_i²``, with ``ρ = stiffness × force / length`` in the terms of
`constraint_scales`, so the *stiffness* has no unit. It rises while the constraints are met too
slowly, and falls while the solver cannot keep up with it. Two relative errors must meet `tol`:

- the *distance* to the equalities, and to the inequalities that are broken or have a multiplier;
- the *stationarity*: the Lagrangian's gradient as a share of the cost's.
"""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..problems.base import Problem, model_at
from ..problems.constrained import ConstrainedProblem, plus, without_cost
from ..problems.flat import as_riemannian
from ..problems.riemannian import RiemannianProblem
from ..problems.sums import Sum
from .constraint_scales import Scales
from .driver import Control
from .iterates import length
from .progress import Progress
from .registry import Solver, runner_for
from .status import Record, Solution, Status

_TOL = 1e-8
_STALLED_TOL = 1e-6  # by default, enough for a run that no round can improve
_MAX_ITERATIONS = 50_000
#: A round ends once the gradient has fallen to this share, or after so many iterations.
_GRADIENT_FALL = 0.01
_NEWTON_ITERATIONS = 30
_FIRST_ORDER_ITERATIONS = 300
#: Where the cost's own gradient vanishes, this share of its force stands in for it. The force
#: is that of the stiffest direction, so the share times `_TOL` must be as small as rounding.
_LEAST_FORCE = 1e-8
#: A round should cut the distance to this share. One that multiplies it by the next has diverged.
_GOOD_FALL = 0.25
_DIVERGED = 10.0
#: The factor by which the stiffness then rises.
_AFTER_DIVERGENCE = 100.0
#: The ratio of the two errors that changes the stiffness, while the solver does not finish.
_IMBALANCE = 3.0
#: The bounds on the stiffness. Beyond the upper one, rounding hides the cost.
_LEAST_STIFFNESS = 1e-3
_MOST_STIFFNESS = 1e12
#: The constraints are studied alone after so many rounds that did not halve their violation.
_SUSPECT_ROUNDS = 4
#: They are then minimised from the point and from so many other starts, each for so long.
_OTHER_STARTS = 3
_FEASIBILITY_ITERATIONS = 1000
#: Rounds whose solver finishes without a gain in the error, after which the run has stalled.
_PATIENCE = 25


class AugmentedLagrangian:
    """The state of a run. It stops the solver from a callback, so that any solver will do.

    Parameters
    ----------
    problem : ConstrainedProblem
    solver : str or generator function
        It runs in each round. Its iterations are the run's.
    point : point
        The start.
    multipliers : pair of ndarray or None
        Those of an earlier solution, to go on from.
    control : Control
    """

    #: The factor by which the stiffness rises after a slow round.
    stiffening = 10.0

    def __init__(
        self,
        problem: ConstrainedProblem,
        solver: str | Solver,
        point: Any,
        multipliers: Sequence[np.ndarray] | None,
        control: Control,
    ) -> None:
        self.base: Any = problem.base
        self.constraints = problem.constraints
        self.solver = solver
        self.control = control
        self.tol = _TOL if control.tol is None else control.tol
        self.limit = _MAX_ITERATIONS if control.max_iterations is None else control.max_iterations
        self.began = time.monotonic()
        self.history: list[Record] = []
        self.cancelled = False  # by the user's callback
        self.start = self.point = point
        self.values = self.constraints.values(point)  # at the end of the last round
        self.cost = float(self.base.cost(point))
        if not (math.isfinite(self.cost) and np.isfinite(self.values).all()):
            raise ValueError(
                "The cost or a constraint is not finite at the starting point. Give an init at "
                "which they are, and leave out any bound that is infinite."
            )
        self.multipliers = self.constraints.joined(multipliers)
        self.stiffness = 1.0
        self.scales = self.measured_scales()
        self.has_just_rescaled = False
        self.error = math.inf
        self.distance = self.violation()
        #: What was broken when the violation last halved, and the rounds since.
        self.least_broken = np.full(self.constraints.count, math.inf)
        self.suspect_rounds = 0

    def solve(self, interrupted: bool = False) -> Solution:
        """Run to the end, unless the search for a start was `interrupted`."""
        self.control.progress.begin_fit(self.limit)
        try:
            status = Status.INTERRUPTED if interrupted else self.run_rounds()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        broken = self.constraints.broken(self.constraints.values(self.point))
        cost = float(self.base.cost(self.point))
        return Solution(
            self.point,
            cost,
            status,
            tuple(self.history),
            tensor=model_at(self.base, self.point),
            gap=self.final_gap(cost, status),
            violation=float(np.abs(broken).max(initial=0.0)),
            multipliers=self.constraints.split(self.multipliers),
        )

    def run_rounds(self) -> Status:
        """Run rounds until there is a reason to stop."""
        least_error = math.inf
        idle_rounds = 0
        while (status := self.limit_reached()) is None:
            status, finished = self.run_round()
            if status is not None:
                return status
            if self.limit_reached() is None and self.is_suspect() and self.is_infeasible():
                return Status.INFEASIBLE
            if self.error < least_error / 2:
                least_error = self.error
                idle_rounds = 0
            elif finished:
                idle_rounds += 1
            if idle_rounds >= _PATIENCE:
                is_near = self.control.tol is None and self.error <= _STALLED_TOL
                return Status.CONVERGED if is_near else Status.STALLED
        return status

    def limit_reached(self) -> Status | None:
        if self.cancelled:
            return Status.CALLBACK
        if len(self.history) >= self.limit:
            return Status.MAX_ITERATIONS
        return Status.MAX_TIME if self.control.remaining <= 0 else None

    def run_round(self) -> tuple[Status | None, bool]:
        """Run one round. Return the run's status if it ends, and whether the solver finished."""
        before = self.point
        weights = self.weights()
        augmented = plus(self.base, self.constraints.penalty_term(self.multipliers, weights))
        ending, finished = self.descend(augmented)
        if ending is Status.INTERRUPTED:
            return ending, finished
        values = self.constraints.values(self.point)
        distance = self.scales.distance(self.constraints.broken(values))
        if ending is Status.NOT_FINITE or not distance <= _DIVERGED * max(self.distance, 1.0):
            # The penalty was too weak to bound the cost from below.
            self.point = before
            self.stiffness *= _AFTER_DIVERGENCE
            return (Status.NOT_FINITE if self.stiffness > _MOST_STIFFNESS else None), False
        self.values = values
        if not self.scales_hold():
            # The weights were meant for another place, and the multipliers could be far off.
            self.rescale()
            return None, finished
        self.has_just_rescaled = False
        moved = self.multipliers + weights * values
        self.multipliers = self.constraints.broken(moved)  # an inequality's is never negative
        return self.review(augmented, ending, finished), finished

    def rescale(self) -> None:
        """Measure the scales at the present point."""
        if self.has_just_rescaled:  # or the point could swing between two places for ever
            self.stiffness = min(self.stiffening * self.stiffness, _MOST_STIFFNESS)
        self.has_just_rescaled = True
        self.scales = self.measured_scales()
        self.distance = self.violation()

    def review(self, augmented: Problem, ending: Status, finished: bool) -> Status | None:
        """Judge the round's point and its new multipliers, and prepare the next round."""
        is_active = ~self.constraints.is_inequality | (self.multipliers > 0)
        distance = self.scales.distance(np.where(is_active, self.values, 0.0))
        norm = _gradient_norm(augmented, self.point)
        self.error = max(distance, self.optimality(norm, ending))
        if self.history:
            self.history[-1] = replace(self.history[-1], error=self.error)
        if self.error <= self.tol:
            return Status.CONVERGED
        if (status := self.limit_reached()) is not None:
            return status
        if self.widen(augmented, norm):
            self.suspect_rounds = 0
        else:
            self.adjust_stiffness(distance, norm, finished)
        self.distance = distance
        return None

    def adjust_stiffness(self, distance: float, norm: float, finished: bool) -> None:
        """Raise it after a slow round. Where the solver lags, keep the two errors in balance."""
        stationarity = norm / self.scales.force
        is_slow = distance > max(_GOOD_FALL * self.distance, self.target_distance())
        if not finished and stationarity > _IMBALANCE * distance:
            self.stiffness = max(self.stiffness / 2, _LEAST_STIFFNESS)
        elif is_slow and (finished or distance > _IMBALANCE * stationarity):
            self.stiffness = min(self.stiffening * self.stiffness, _MOST_STIFFNESS)

    def descend(self, augmented: Problem) -> tuple[Status, bool]:
        """Run the solver for a round. Return its status, and whether it met the round's target."""
        first_norm = _gradient_norm(augmented, self.point)
        target = max(_GRADIENT_FALL * first_norm, self.target_norm())
        has_met_target = False

        def watch(record: Record) -> bool:
            nonlocal has_met_target
            self.point = record.point
            norm = record.gradient_norm
            norm = _gradient_norm(augmented, self.point) if norm is None else norm
            self.add_record(norm)
            has_met_target = norm <= target
            return has_met_target or self.cancelled

        most = _NEWTON_ITERATIONS if self.solver == "trust_regions" else _FIRST_ORDER_ITERATIONS
        control = replace(
            self.control,
            tol=0.0,
            max_iterations=min(most, self.limit - len(self.history)),
            callback=watch,
            progress=Progress(),
        )
        found = runner_for(augmented, self.solver)(augmented, self.point, control)
        if found.status is not Status.CALLBACK:
            self.point = found.point
        return found.status, has_met_target or found.status in (Status.CONVERGED, Status.STALLED)

    def add_record(self, norm: float) -> None:
        """Add the point to the history, with the last round's error, and tell the callback."""
        self.cost = float(self.base.cost(self.point))
        seconds = time.monotonic() - self.began
        record = Record(len(self.history) + 1, self.cost, self.error, seconds, norm)
        self.history.append(record)
        self.control.progress.update(record)
        if self.control.callback is not None:
            self.cancelled = bool(self.control.callback(record._at(self.base, self.point)))

    def weights(self) -> np.ndarray:
        rho = self.stiffness * self.scales.force / self.scales.length
        return rho / self.scales.slopes / self.scales.slopes

    def violation(self) -> float:
        """The relative distance to the feasible set, at the end of the last round."""
        return self.scales.distance(self.constraints.broken(self.values))

    def is_suspect(self) -> bool:
        """Count the rounds that leave a clear violation as it was. True after every few."""
        violation = self.violation()
        has_halved = violation < self.scales.distance(self.least_broken) / 2
        if has_halved or violation <= max(self.tol, _STALLED_TOL):
            self.least_broken = self.constraints.broken(self.values)
            self.suspect_rounds = 0
            return False
        self.suspect_rounds += 1
        return self.suspect_rounds % _SUSPECT_ROUNDS == 0

    # A run whose rank grows replaces the rest.

    def measured_scales(self) -> Scales:
        smooth = as_riemannian(self.base, self.point)
        return Scales.at(smooth, self.constraints, self.point, self.start)

    def scales_hold(self) -> bool:
        return self.scales.holds_at(self.point, self.start)

    def cost_gradient_scale(self) -> float:
        """What the Lagrangian's gradient is a share of."""
        return max(_gradient_norm(self.base, self.point), _LEAST_FORCE * self.scales.force)

    def target_norm(self) -> float:
        """A gradient norm that is small enough to end with."""
        return self.tol * self.cost_gradient_scale() / 3

    def target_distance(self) -> float:
        """A distance that is small enough to end with."""
        return self.tol

    def optimality(self, norm: float, ending: Status) -> float:
        """The stationarity at this gradient `norm`, after a solver that had this `ending`."""
        stationarity = norm / self.cost_gradient_scale()
        # A solver converges by itself where rounding lets no step help. Under a very stiff
        # penalty, that says nothing of the cost.
        if ending is Status.CONVERGED and norm <= math.sqrt(_TOL) * self.scales.force:
            return min(stationarity, self.tol)
        return stationarity

    def widen(self, augmented: Any, norm: float) -> bool:
        """Raise the rank if that helps, and say whether it did."""
        return False

    def final_gap(self, cost: float, status: Status) -> float | None:
        return None

    def is_infeasible(self) -> bool:
        """Minimise the violation alone. True if it ends at a minimum that is little lower.

        If only another start does better, or the rounds keep missing a way down, the run moves.
        """
        weights = 1 / np.square(self.scales.slopes * self.scales.length)
        penalty = self.constraints.penalty_term(np.zeros_like(weights), weights)
        alone = plus(without_cost(self.base), penalty)
        enough = alone.cost(self.point) / 4  # half the violation
        nearest = self.least_violation_from(alone, self.point, enough)
        if nearest.cost < enough:
            if self.suspect_rounds > 2 * _SUSPECT_ROUNDS:
                self.restart_at(nearest.point)
            return False
        if nearest.status not in (Status.CONVERGED, Status.STALLED):
            return False
        for number in range(1, _OTHER_STARTS + 1):
            start = alone.initial_point(self.control.seed + number)
            if math.isfinite(alone.cost(start)):
                other = self.least_violation_from(alone, start, enough)
                if other.cost < enough and self.restart_at(other.point):
                    return False
        self.point = nearest.point
        return True

    def least_violation_from(self, alone: Problem, start: Any, enough: float) -> Solution:
        """Minimise the squared violation, which is the cost of `alone`, until it is `enough`."""
        control = Control(
            self.control.seed,
            max_iterations=_FEASIBILITY_ITERATIONS,
            deadline=self.control.deadline,
            callback=lambda record: record.cost < enough,
        )
        found = runner_for(alone, "lbfgs")(alone, start, control)
        if found.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        return found

    def restart_at(self, point: Any) -> bool:
        """Go on from another point, with no multipliers. False if the cost is not finite there."""
        if not math.isfinite(self.base.cost(point)):
            return False
        self.point = point
        self.multipliers = np.zeros_like(self.multipliers)
        return True


def start_of(problem: ConstrainedProblem, control: Control) -> tuple[Any, bool]:
    """Choose a start: for a backend's problem, its rough solution without the constraints.

    Returns the point, and whether the search for it was interrupted.
    """
    base = problem.base.base if isinstance(problem.base, Sum) else problem.base
    if not (isinstance(base, RiemannianProblem) and base.is_fitted_to_data):
        return base.initial_point(control.seed), False
    rough = replace(control.preliminary(0.5), max_iterations=None)
    first = runner_for(base, None)(base, None, rough)
    return base._checked_point(first.point), first.status is Status.INTERRUPTED


def _gradient_norm(problem: Problem, point: Any) -> float:
    smooth = as_riemannian(problem, point)
    return length(smooth, point, smooth.riemannian_gradient(point))
