"""``grow_rank=True`` on Tucker tensors and tensor trains: find the rank along with the point.

Each *round* adds the best directions normal to the manifold (`normal_directions`), runs an ordinary
solver at the new rank, and trims the components that turned out to be spare. Growth ends in one of
two ways.

- Nothing is left: a round gains a *negligible* amount, which `tol` sets.
- Only noise is left. A fit to noisy data gains from every new parameter, so ranks are compared by
  the *score* ``cost + κ ν dim``, as in Mallows's Cp. ``dim`` is the manifold's dimension, and ``ν``
  is the *chance gain*: what a random new parameter gains, at the highest rank so far. Under noise
  ``ν`` levels off, and a lower rank keeps the best score. Without noise it keeps falling.

A robust loss also gains much from a component that fits a few outliers. Its gradient does not show
such a component, since outliers have little weight there. So under a cost that is not quadratic, a
rank is also high enough once the best normal directions promise no more than those of noise
would. That is a score test, where the comparison of costs is a likelihood-ratio test.

The point with the best score then loses one component after another while its score improves, and
is solved once more. Nothing depends on the units of the cost or of the tensor.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..manifolds.fixed_rank import Arrays
from ..problems.base import model_at
from ..problems.resizing import at_tensor_rank
from ..problems.riemannian import RiemannianProblem
from ..tensors.dense import frobenius
from .driver import Control
from .normal_directions import NormalPart, line_minimum
from .padding import padding_at
from .rank_one_start import rank_one_start
from .registry import Solver, runner_for
from .rounding import ROUNDING
from .status import Record, Solution, Status

_TOL = 1e-8
_MAX_ITERATIONS = 20_000
#: κ. The best direction in pure noise gains 2 to 3 chance gains for each of its parameters, and
#: more where the data are few.
_PENALTY = 8.0
#: Directions that promise less than this share of their parameters' price hold only noise.
_NOISE_SHARE = 0.6
#: A cost is quadratic if its third difference is below this share of its second.
_QUADRATIC = 1e-6
#: Growth ends after so many rounds without a better score.
_PATIENCE = 2
#: Unless the best fit's parameters gained less than this many times what the later ones did.
_GAP = 3.0
#: While rounds improve the score, each may raise a rank by this share, or else by 1.
_GROWTH = 1 / 3
#: A rank is used up once the gradient's norm is this share of the normal part's.
_USED_UP = 0.1
#: The most runs of the solver at one rank. Each aims at a gradient of a third of that share.
_STAGES = 12
#: A run has slowed down if the later half of its iterations made this share of its gain.
_SLOW = 0.05
_LEAST_ITERATIONS = 8  # before that is judged
#: A run that has slowed is the last at its rank, if it made at most this share of the round's gain.
_LAST_STAGE = 0.3
#: The iterations of a round that is expected to find only noise. More would chase outliers.
_LOOK_AHEAD = 25
#: Trimming may give back this share of a round's gain.
_SPARE = 1e-3
#: The relative errors at which trimming is tried.
_TRIMS = 10.0 ** -np.arange(1.0, 13.0, 0.5)
#: The solver may gain this many times what the first step along new directions did.
_MOST_AFTER_STEP = 100.0
#: Failures to remove a component, after which the rest are taken to be needed.
_REMOVAL_ATTEMPTS = 2
_ESCAPE_STEPS = 3
#: The last solve may end at an iteration that gains this share of what `tol` allows.
_SETTLED = 0.1


def with_growing_tensor_rank(
    solver: str | Solver | None,
    limits: Sequence[int],
    problem: RiemannianProblem,
    point: Arrays | None,
    control: Control,
) -> Solution:
    """Run `solver` at changing ranks, of at most `limits` for each mode or bond, as one run."""
    if point is None:
        point = _start(problem, control.seed)
    growth = _Growth(solver, limits, _Fit.at(problem, point), control)
    try:
        status = growth.run()
    except _StoppedError as stopped:
        status = stopped.status
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    fit = growth.fit
    tensor = model_at(fit.problem, fit.point)
    return Solution(fit.point, fit.cost, status, tuple(growth.history), tensor)


def _start(problem: RiemannianProblem, seed: int) -> Arrays:
    """The problem's own start, unless that would be a random point of rank one."""
    if problem.is_fitted_to_data or max(problem.manifold.rank) > 1:
        return problem.initial_point(seed)
    return rank_one_start(problem, seed)


@dataclass(frozen=True, eq=False)
class _Fit:
    """A point in orthogonal form, the problem at its rank, and its cost."""

    problem: RiemannianProblem
    point: Arrays
    cost: float

    @classmethod
    def at(cls, problem: RiemannianProblem, point: Arrays) -> _Fit:
        return cls(problem, point, float(problem.cost(point)))

    @property
    def rank(self) -> tuple[int, ...]:
        return self.problem.manifold.rank

    @property
    def dim(self) -> int:
        return self.problem.manifold.dim

    @property
    def tensor(self) -> Any:
        """The point's own tensor, without any offsets."""
        return self.problem.manifold.tensor(self.point)

    def near(self, tensor: Any, rank: Sequence[int] | None = None) -> _Fit:
        """The fit nearest to a tensor, at its own rank or at as much of `rank` as is attainable."""
        rank = padding_at(self.problem.manifold, self.point).attainable(rank or tensor.rank)
        problem = at_tensor_rank(self.problem, rank)
        return _Fit.at(problem, problem.manifold._nearest_point(tensor))

    def cost_of_multiple(self, factor: float) -> float:
        point = list(self.point)
        point[self.problem.manifold._scale_index] = (
            factor * point[self.problem.manifold._scale_index]
        )
        with np.errstate(all="ignore"):  # it may lie outside the cost's domain
            return float(self.problem.cost(point))

    def effect_of_size(self) -> float:
        """How much the cost changes when the tensor is halved, or 0 if that is rounding."""
        change = abs(self.cost_of_multiple(0.5) - self.cost)
        return change if ROUNDING * abs(self.cost) < change < math.inf else 0.0

    def gradient_norm(self) -> float:
        gradient = self.problem.gradient(self.point)
        return math.sqrt(self.problem.inner(self.point, gradient, gradient))


class _StoppedError(Exception):
    """Ends the whole run from within a round, at a limit or a failure."""

    def __init__(self, status: Status) -> None:
        self.status = status


class _Growth:
    """The state of a run. It stops the solver from a callback, so that any solver will do."""

    def __init__(
        self, solver: str | Solver | None, limits: Sequence[int], fit: _Fit, control: Control
    ) -> None:
        if not math.isfinite(fit.cost):
            raise ValueError(f"The cost at the starting point is {fit.cost}. Start elsewhere.")
        self.solver = solver
        self.limits = limits
        self.fit = fit
        self.control = control
        self.rng = np.random.default_rng([control.seed, 3])
        self.began = time.monotonic()
        self.tol = _TOL if control.tol is None else control.tol
        self.limit = _MAX_ITERATIONS if control.max_iterations is None else control.max_iterations
        self.history: list[Record] = []
        self.cancelled = False  # by the user's callback
        self.may_hurry = False  # whether a round may add several directions at a site
        self.normal = self.normal_part()
        #: What the cost varies by, whatever constant is added to it.
        self.cost_range = 0.0
        #: κ ν, the price of a parameter in the score.
        self.price = 0.0
        self.is_quadratic = True

    def run(self) -> Status:
        self.settle(self.fit.cost)
        self.fit = self.grow()
        self.remove_spare_components()
        return self.finish()

    # The rules.

    @property
    def negligible(self) -> float:
        """The change of the cost that is not worth a higher rank."""
        cost = abs(self.fit.cost)
        # Near a cost of 0, this stands for a change of the tensor by the share `tol`.
        floor = max(self.tol**2, ROUNDING / 10) * self.cost_range
        return max(self.tol * min(cost, self.cost_range), ROUNDING * cost, floor)

    def score(self, fit: _Fit) -> float:
        return fit.cost + self.price * fit.dim

    def may_hide_signal(self, best: _Fit) -> bool:
        """Whether the rounds since the `best` fit may have found signal, despite their scores.

        Where few samples see many equal components, each is noise to the others until most are
        found. Later parameters then gain about as much as the earlier ones, and more than in noise.
        """
        later = (best.cost - self.fit.cost) / max(self.fit.dim - best.dim, 1)
        earlier = 4 * best.effect_of_size() / best.dim  # halving gives back a quarter of the gain
        return later > self.price / 2 > 0 and earlier < _GAP * later

    def promise(self) -> float:
        """What the gradient promises for each new parameter along the best normal directions.

        It is infinite where it is not to be judged: under a quadratic cost, or with no such step.
        """
        if self.is_quadratic or self.normal.best_step is None:
            return math.inf
        return self.normal.best_step.prominence * self.normal.chance_gain

    def best_of(self, fits: list[_Fit], promises: list[float]) -> _Fit:
        """The fit with the best score, among those up to the first that has only noise left."""
        for count, promise in enumerate(promises, start=1):
            if promise < _NOISE_SHARE * self.price:
                return min(fits[:count], key=self.score)
        return min(fits, key=self.score)

    # The phases.

    def grow(self) -> _Fit:
        """Raise the rank until nothing or only noise is left, and return the best fit."""
        costs = [self.fit.cost_of_multiple(factor) for factor in (0.5, 1.0, 1.5, 2.0)]
        self.is_quadratic = _lie_on_parabola(costs)
        fits = [self.fit]
        promises = [self.promise()]
        # A cost that ignores the tensor's size, such as a Rayleigh quotient, is no fit to data.
        may_be_noisy = self.fit.effect_of_size() > 0
        while True:
            self.cost_range = max(self.fit.effect_of_size(), fits[0].cost - self.fit.cost)
            if may_be_noisy:
                self.price = _PENALTY * self.normal.chance_gain
            best = self.best_of(fits, promises)
            idle_rounds = len(fits) - 1 - fits.index(best)
            is_exhausted = len(fits) > 1 and abs(fits[-2].cost - self.fit.cost) <= self.negligible
            if is_exhausted or (idle_rounds >= _PATIENCE and not self.may_hide_signal(best)):
                return best
            wider = self.along_normal() or self.off_saddle()
            if wider is None:
                return best
            self.may_hurry = idle_rounds == 0
            self.move_to(wider)
            if promises[-1] < _NOISE_SHARE * self.price:
                self.solve(lambda costs, _: _has_slowed(costs) or len(costs) > _LOOK_AHEAD)
                self.normal = self.normal_part()
            else:
                self.settle(fits[-1].cost)
            fits.append(self.fit)
            promises.append(self.promise())

    def along_normal(self) -> _Fit | None:
        """Step along the best normal directions, if that promises more than a negligible gain."""
        if self.normal.best_step is None:
            return None
        tensor, gain, _ = self.normal.best_step
        if _MOST_AFTER_STEP * gain <= self.negligible:
            return None
        return self.fit.near(tensor.round())

    def off_saddle(self) -> _Fit | None:
        """Descend from tiny random components at every site, if that gains anything.

        `NormalPart` looks at one bond of a train at a time, and misses a component that is new in
        three modes or more. The gradient at a point of higher rank does not.
        """
        fit = self.fit
        wider = fit.near(fit.tensor, np.minimum(np.add(fit.rank, 1), self.limits).tolist())
        if wider.rank == fit.rank:
            return None
        for _ in range(_ESCAPE_STEPS):
            wider = _after_gradient_step(wider)
        return wider if wider.cost < fit.cost - self.negligible else None

    def settle(self, earlier_cost: float) -> None:
        """Solve and trim until the rank is used up. The round began at `earlier_cost`."""
        for _ in range(_STAGES):
            before = self.fit.cost
            target = _USED_UP / 3 * self.normal.slope

            def is_done(costs: list[float], norm: float, target: float = target) -> bool:
                return norm <= target or _has_slowed(costs)

            status = self.solve(is_done)
            gain = before - self.fit.cost
            was_trimmed = self.trim(_SPARE * (earlier_cost - self.fit.cost))
            self.normal = self.normal_part()
            if was_trimmed:
                continue
            if status is not Status.CALLBACK or not self.normal.slope:
                return
            if gain <= max(self.normal.chance_gain * self.fit.dim, _SPARE * self.negligible):
                return
            if self.promise() < _NOISE_SHARE * _PENALTY * self.normal.chance_gain:
                return  # further iterations would chase outliers
            norm = self.fit.gradient_norm()
            if norm <= _USED_UP * self.normal.slope:
                return
            if norm > target and gain <= _LAST_STAGE * (earlier_cost - self.fit.cost):
                return

    def trim(self, allowed: float) -> bool:
        """Round the tensor as far as raises the cost by at most `allowed`. True if a rank fell."""
        fit = self.fit
        for tol in _TRIMS:
            tensor = fit.tensor.round(tol=tol)
            if tensor.rank == fit.rank:
                break
            lower = fit.near(tensor)
            if lower.cost <= fit.cost + max(allowed, 0.0):
                self.move_to(lower)
                return True
        return False

    def remove_spare_components(self) -> None:
        """Lower one rank after another, for as long as the solver makes up for the loss."""
        self.trim(self.negligible / 4)
        if not self.price:  # there is no noise, so trimming has found what is spare
            return
        self.may_hurry = False
        allowance = self.negligible / 2  # for all removals together
        while True:
            kept = self.fit
            ceiling = self.score(kept) + allowance
            trials = sorted(_lower_fits(kept), key=self.score)[:_REMOVAL_ATTEMPTS]
            if not any(self.moves_down_to(trial, ceiling) for trial in trials):
                return
            allowance = min(allowance, max(ceiling - self.score(self.fit), 0.0))

    def moves_down_to(self, trial: _Fit, ceiling: float) -> bool:
        """Solve from a trial of lower rank, and keep it if that rank is high enough.

        It is, if the score falls to `ceiling` or only noise is left. Returns whether it was kept.
        """
        kept = self.fit
        needed = ceiling - self.price * trial.dim

        def is_done(costs: list[float], _: float) -> bool:
            is_slow = _recent_gain(costs) < _SLOW * (costs[-1] - needed)
            return costs[-1] <= needed or (is_slow and len(costs) > _LEAST_ITERATIONS / 2)

        is_enough = False
        try:
            self.move_to(trial)
            if trial.cost > needed:
                self.solve(is_done)
            is_enough = self.fit.cost <= needed
            if not is_enough and not self.is_quadratic:
                self.normal = self.normal_part()
                is_enough = self.promise() < _NOISE_SHARE * self.price
        finally:  # a run that is stopped must not end on a failed trial
            if not is_enough:
                self.fit = kept
        return is_enough

    def finish(self) -> Status:
        """Solve at the final rank, to the solver's own tolerance or as far as the rank deserves.

        Where `tol` has set the rank, the weakest components are near its level. Their directions
        hardly show in the cost, and a solver would spend long on settling them.
        """
        fit = self.fit
        is_noisy = self.price * fit.dim > self.negligible
        scale = min(abs(fit.cost), self.cost_range)
        size = frobenius(fit.point[fit.problem.manifold.scale_index])

        def is_done(costs: list[float], norm: float) -> bool:
            # The cost's excess is quadratic in the gradient.
            is_flat = norm * size <= math.sqrt(self.tol) * scale
            gains_little = 0 < costs[-2] - costs[-1] <= _SETTLED * self.tol * scale
            return not is_noisy and is_flat and gains_little

        status = self.solve(is_done)
        return Status.CONVERGED if status is Status.CALLBACK else status

    # The solver and the history.

    def normal_part(self) -> NormalPart:
        """Look for directions to add at the present point, within the limits on the rank."""
        counts = []
        for rank, limit in zip(self.fit.rank, self.limits, strict=True):
            count = max(1, int(_GROWTH * rank)) if self.may_hurry else 1
            counts.append(min(count, limit - rank))
        return NormalPart(self.fit.problem, self.fit.point, counts, self.rng)

    def solve(self, is_done: Callable[[list[float], float], bool]) -> Status:
        """Run the solver at the present rank, and return its status.

        That is CALLBACK if ``is_done(costs, gradient_norm)`` ended it. `costs` has the cost at its
        start, and after each iteration.
        """
        self.check_limits()
        problem = self.fit.problem
        costs = [self.fit.cost]

        def watch(record: Record) -> bool:
            self.fit = _Fit(problem, record.point, record.cost)
            costs.append(record.cost)
            norm = record.gradient_norm
            if norm is None:
                norm = self.fit.gradient_norm()
            self.add_record(record.error, norm)
            return self.cancelled or len(self.history) >= self.limit or is_done(costs, norm)

        control = replace(self.control, callback=watch)
        found = runner_for(problem, self.solver)(problem, self.fit.point, control)
        self.fit = _Fit(problem, found.point, found.cost)
        if found.status in (Status.INTERRUPTED, Status.NOT_FINITE):
            raise _StoppedError(found.status)
        if not found.converged:
            self.check_limits()
        return found.status

    def move_to(self, fit: _Fit) -> None:
        """Change the rank, which counts as an iteration."""
        self.check_limits()
        self.fit = fit
        self.control.progress.update(self.add_record(1.0, None))

    def add_record(self, error: float, norm: float | None) -> Record:
        """Add the present point to the history, and tell the callback."""
        elapsed = time.monotonic() - self.began
        record = Record(len(self.history) + 1, self.fit.cost, error, elapsed, norm)
        self.history.append(record)
        if self.control.callback is not None:
            with_point = record._at(self.fit.problem, self.fit.point)
            self.cancelled = bool(self.control.callback(with_point))
        return record

    def check_limits(self) -> None:
        if self.cancelled:
            raise _StoppedError(Status.CALLBACK)
        if len(self.history) >= self.limit:
            raise _StoppedError(Status.MAX_ITERATIONS)
        if self.control.remaining <= 0:
            raise _StoppedError(Status.MAX_TIME)


def _lie_on_parabola(costs: list[float]) -> bool:
    """Whether four costs at evenly spaced points are those of a quadratic, up to rounding."""
    with np.errstate(all="ignore"):
        allowed = _QUADRATIC * abs(np.diff(costs, 2)[0]) + ROUNDING * np.abs(costs).max()
        return bool(abs(np.diff(costs, 3)[0]) <= allowed < math.inf)


def _recent_gain(costs: list[float]) -> float:
    """How much the later half of a run lowered the cost; infinity if every step was refused."""
    if costs[-1] == costs[0] and len(costs) <= 2 * _LEAST_ITERATIONS:
        return math.inf
    return costs[(len(costs) - 1) // 2] - costs[-1]


def _has_slowed(costs: list[float]) -> bool:
    """Whether a run with these costs has made most of the gain that it will make."""
    return len(costs) > _LEAST_ITERATIONS and _recent_gain(costs) <= _SLOW * (costs[0] - costs[-1])


def _lower_fits(fit: _Fit) -> Iterator[_Fit]:
    """Yield the fit without the weakest component of each mode or bond in turn."""
    seen = set()
    for site, rank in enumerate(fit.rank):
        if rank > 1:
            lower = fit.near(fit.tensor, [*fit.rank[:site], rank - 1, *fit.rank[site + 1 :]])
            if lower.rank not in seen and math.isfinite(lower.cost):
                seen.add(lower.rank)
                yield lower


def _after_gradient_step(fit: _Fit) -> _Fit:
    """Move against the Riemannian gradient, as far as is best."""
    problem, point = fit.problem, fit.point
    gradient = problem.gradient(point)
    norm = math.sqrt(problem.inner(point, gradient, gradient))
    size = frobenius(point[problem.manifold._scale_index]) or 1.0

    def point_at(length: float) -> Arrays:
        return problem.step(point, gradient, -length / norm)

    length, _ = line_minimum(lambda length: problem.cost(point_at(length)), norm, size)
    return _Fit.at(problem, point_at(length)) if length else fit
