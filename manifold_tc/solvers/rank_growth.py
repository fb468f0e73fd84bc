"""``grow_rank=True``: add columns to semidefinite factors until the certificate closes.

A point is a factor ``U`` for each spectrahedron or elliptope. `semidefinite` bounds how far its
cost is above the optimum over all ranks: the *gap*. Each *round* runs an ordinary solver at the
present rank. Once the gradient is small beside the gap, the rank is *used up*, and the
certificate's eigenvectors become new columns. The run has converged when the gap is within the
tolerance.
"""

from __future__ import annotations

import math
import sys
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.indices import is_integer
from ..data.messages import FitWarning, warn
from ..manifolds.support import draw
from ..problems.base import Problem, model_at
from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .driver import Control
from .registry import Solver, runner_for
from .rounding import ROUNDING
from .semidefinite import Certificate, at_ranks, blocks_of, check_any_rank, radius_of
from .status import Record, Solution, Status
from .widening import ranks_of, widened

_TOL = 1e-8
_MAX_ITERATIONS = 20_000
_STALLED_TOL = 1e-6  # by default, enough for a run that no step can improve
_CHECK_EVERY = 200  # iterations, whatever the gradient does
_CHECKED_FALL = 30  # on an elliptope, a fall of the gradient that is worth a certificate too
# A rank is used up once the gradient's norm is this share of the gap: the rest needs a column.
_USED_UP = 1e-3
# The same for a solver that has stopped by itself.
_NEARLY_USED_UP = 0.1
# Near an optimum of 0, this share of a random point's gap stands in for the cost's size.
_LEAST_SIZE = 1e-4
_PATIENCE = 3  # rounds that lower neither the cost nor the gap
#: A semidefinite program's rank may double, by columns with this share of the best one's rate.
DOUBLING_RATE = 0.1


def at_rank_of(problem: Problem, init: object, seed: int) -> RiemannianProblem:
    """Resize the problem to the rank of `init`, or raise ValueError if its rank cannot grow."""
    parts = blocks_of(problem.manifold if isinstance(problem, RiemannianProblem) else None)
    assert isinstance(problem, RiemannianProblem)
    check_any_rank(problem, seed)
    factors = list(leaves(init.point if isinstance(init, Solution) else init))
    shapes = [u.shape for u in factors if isinstance(u, np.ndarray) and u.ndim == 2 and u.size]
    if [rows for rows, _ in shapes] == [part.size for part in parts]:
        return at_ranks(problem, [rank for _, rank in shapes])
    return at_ranks(problem, [part.rank for part in parts])


def rank_limits(problem: RiemannianProblem, max_rank: Any) -> list[int]:
    """Convert a user's `max_rank` to a limit for each factor, or raise ValueError."""
    blocks = blocks_of(problem.manifold)
    if max_rank is None:
        return [sys.maxsize] * len(blocks)
    limits = list(max_rank) if np.iterable(max_rank) else [max_rank] * len(blocks)
    if len(limits) != len(blocks) or not all(map(is_integer, limits)):
        raise ValueError(
            f"max_rank must be an integer, or one for each of the {len(blocks)} factors; "
            f"got {max_rank!r}."
        )
    ranks = [block.rank for block in blocks]
    if any(limit < rank for limit, rank in zip(limits, ranks, strict=True)):
        raise ValueError(
            f"max_rank is {max_rank!r}, below the starting ranks {ranks}. Start at a lower rank."
        )
    return limits


def warn_if_at_limit(point: Any, limits: list[int]) -> None:
    """Say that `max_rank` may be why a run stalled, if a factor has reached it."""
    if any(rank >= limit for rank, limit in zip(ranks_of(point), limits, strict=True)):
        fact = "The rank reached max_rank before the optimum over all ranks was proved."
        warn(FitWarning(fact, "Raise max_rank, or leave it out.", code="max-rank-reached"))


def cost_scale(cost: float, cost_range: float) -> float:
    """What `tol` is a share of: the cost's size, within bounds set by what it varies by."""
    return min(max(abs(cost), _LEAST_SIZE * cost_range), cost_range) or 1.0


def cost_range(problem: RiemannianProblem, point: Any, seed: int) -> float:
    """What the cost varies by, whatever its units and whatever constant is added to it.

    That is the gap of a random point, or of `point` if the cost is not finite at the other.
    """
    anywhere = draw(problem.manifold.random_point, np.random.default_rng(seed))
    usable = math.isfinite(problem.cost(anywhere))
    return Certificate.at(problem, anywhere if usable else point, 0.0).gap


def with_growing_rank(
    solver: str | Solver | None,
    problem: RiemannianProblem,
    point: Any,
    control: Control,
    max_rank: object = None,
) -> Solution:
    """Run `solver` at ranks that rise up to `max_rank`. A new column counts as an iteration."""
    point = problem.initial_point(control.seed) if point is None else point
    limits = rank_limits(problem, max_rank)
    growth = _Growth(problem, point, control, limits)
    try:
        status = growth.run(solver)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    if status is Status.STALLED:
        warn_if_at_limit(growth.point, limits)
    gap = growth.certify().gap
    tensor = model_at(growth.problem, growth.point)
    return Solution(growth.point, growth.cost, status, tuple(growth.history), tensor, gap)


class _Growth:
    """The state of a run. It stops the solver from a callback, so that any solver will do."""

    def __init__(
        self, problem: RiemannianProblem, point: Any, control: Control, limits: list[int]
    ) -> None:
        self.limits = limits
        self.radius = radius_of(problem.manifold)
        #: An elliptope's optimum has a rank of up to √(2n), so its rank grows early, and doubles.
        self.is_eager = self.radius > 1
        self.used_up = _NEARLY_USED_UP if self.is_eager else _USED_UP
        self.problem = problem
        self.point = point
        self.cost = problem.cost(point)
        if not math.isfinite(self.cost):
            raise ValueError(f"The cost at the starting point is {self.cost}. Start elsewhere.")
        self.control = control
        self.began = time.monotonic()
        self.tol = _TOL if control.tol is None else control.tol
        self.limit = _MAX_ITERATIONS if control.max_iterations is None else control.max_iterations
        self.history: list[Record] = []
        self.cancelled = False  # by the user's callback
        #: The gradient norm, times the radius, at which the next certificate is worth its cost.
        self.check_below = math.inf
        #: The last point that was certified, and its certificate.
        self.certified: tuple[Any, Certificate] | None = None
        self.cost_range = cost_range(problem, point, control.seed)

    @property
    def cost_scale(self) -> float:
        """What `tol` is a share of."""
        return cost_scale(self.cost, self.cost_range)

    def certify(self) -> Certificate:
        """The certificate of the present point, computed once."""
        if self.certified is None or self.certified[0] is not self.point:
            proof = Certificate.at(self.problem, self.point, 0.25 * self.tol * self.cost_scale)
            self.certified = self.point, proof
        return self.certified[1]

    def gap_is_closed(self, stalled: bool = False) -> bool:
        """Whether the gap is within the tolerance, which is looser for a `stalled` run."""
        proof = self.certify()
        allowed = self.tol * self.cost_scale
        if stalled:
            allowed = (_STALLED_TOL if self.control.tol is None else self.tol) * self.cost_range
        return proof.gap <= allowed + ROUNDING * sum(map(abs, proof.levels))

    def gradient_norm(self) -> float:
        gradient = self.problem.gradient(self.point)
        return math.sqrt(self.problem.inner(self.point, gradient, gradient))

    def run(self, solver: str | Solver | None) -> Status:
        """Alternate between new columns and the solver, until there is a reason to stop."""
        least_cost = least_gap = math.inf
        idle_rounds = 0
        while (status := self.reason_to_stop()) is None:
            gap = self.certify().gap
            better = self.cost + ROUNDING * abs(self.cost) < least_cost or gap < least_gap / 2
            least_cost = min(least_cost, self.cost)
            least_gap = min(least_gap, gap)
            idle_rounds = 0 if better else idle_rounds + 1
            if idle_rounds >= _PATIENCE:
                return Status.CONVERGED if self.gap_is_closed(stalled=True) else Status.STALLED
            used_up = _NEARLY_USED_UP if self.history else self.used_up
            if self.radius * self.gradient_norm() <= used_up * self.certify().gain:
                self.add_columns()
                if (status := self.reason_to_stop()) is not None:
                    return status
            ending = self.solve_at_rank(solver, gap)
            if ending in (Status.INTERRUPTED, Status.NOT_FINITE):
                return ending
        return status

    def solve_at_rank(self, solver: str | Solver | None, gap: float) -> Status:
        """Run the solver until `watch` or the solver itself ends the round."""
        self.check_below = max(self.used_up * gap, self.tol * self.cost_scale / 3)
        control = replace(self.control, tol=0.0, callback=self.watch)
        if self.control.max_iterations is not None:
            control = replace(control, max_iterations=self.limit - len(self.history))
        found = runner_for(self.problem, solver)(self.problem, self.point, control)
        self.point, self.cost = found.point, found.cost
        return found.status

    def reason_to_stop(self) -> Status | None:
        """The status that the whole run ends with at this point, if it ends."""
        if self.cancelled:
            return Status.CALLBACK
        if self.gap_is_closed():
            return Status.CONVERGED
        if len(self.history) >= self.limit:
            return Status.MAX_ITERATIONS
        return Status.MAX_TIME if self.control.remaining <= 0 else None

    def watch(self, record: Record) -> bool:
        """Note one of the solver's iterations, and say whether its work at this rank is done."""
        self.point, self.cost = record.point, record.cost
        norm = self.gradient_norm() if record.gradient_norm is None else record.gradient_norm
        slope = self.radius * norm
        done = False
        # A certificate costs more than an iteration.
        if slope <= self.check_below or record.iteration % _CHECK_EVERY == 0:
            proof = self.certify()
            done = self.gap_is_closed() or slope <= self.used_up * proof.gain
            # The gap falls with the gradient, if the rank is high enough.
            closing = min(self.tol * self.cost_scale, slope) / 3
            self.check_below = max(self.used_up * proof.gain, closing)
            if self.is_eager:
                self.check_below = max(self.check_below, slope / _CHECKED_FALL)
        self.add_record(norm)
        return done or self.cancelled or len(self.history) >= self.limit

    def add_record(self, norm: float) -> Record:
        """Add the point, whose gradient has this norm, to the history, and tell the callback.

        Its error comes from the latest certificate. It has a gap only if that was its own.
        """
        assert self.certified is not None
        certified_point, proof = self.certified
        record = Record(
            iteration=len(self.history) + 1,
            cost=self.cost,
            error=proof.gap / self.cost_scale,
            time=time.monotonic() - self.began,
            gradient_norm=norm,
            gap=proof.gap if certified_point is self.point else None,
        )
        self.history.append(record)
        if self.control.callback is not None:
            self.cancelled = bool(self.control.callback(record._at(self.problem, self.point)))
        return record

    def add_columns(self) -> None:
        """Give the factors the certificate's best columns, if they lower the cost."""
        ranks = ranks_of(self.point)
        room = np.subtract(self.limits, ranks)
        if self.is_eager:
            columns = self.certify().columns(np.minimum(ranks, room), DOUBLING_RATE)
        else:
            # Several at once only at a high rank, where one too many matters little.
            most = [max(1, rank // 4) for rank in ranks]
            columns = self.certify().columns(np.minimum(most, room))
        point = widened(self.problem, self.point, columns)
        if point is None:
            return
        self.problem = at_ranks(self.problem, ranks_of(point))
        self.point = point
        self.cost = self.problem.cost(point)
        self.control.progress.update(self.add_record(self.gradient_norm()))
