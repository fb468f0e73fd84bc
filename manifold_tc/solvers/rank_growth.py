"""``grow_rank=True``: solve on spectrahedra, and add columns until the certificate closes.

A point is a factor ``U`` for each spectrahedron. `semidefinite` bounds how far its cost is above
the optimum over all ranks: the *gap*. Each *round* runs an ordinary solver at the present rank.
Once the gradient is small beside the gap, the rank is *used up*, and the certificate's eigenvectors
become new columns. The run has converged when the gap is within the tolerance.
"""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np

from ..manifolds.support import draw, nested
from ..problems.base import Problem, model_at
from ..problems.points import leaves
from ..problems.riemannian import RiemannianProblem
from .driver import Control
from .registry import Solver, runner_for
from .rounding import ROUNDING
from .semidefinite import Certificate, at_ranks, check_any_rank, spectrahedra
from .status import Record, Solution, Status

_TOL = 1e-8
_MAX_ITERATIONS = 20_000
_STALLED_TOL = 1e-6  # by default, enough for a run that no step can improve
_CHECK_EVERY = 200  # iterations, whatever the gradient does
# A rank is used up once the gradient's norm is this share of the gap: the rest needs a column.
_USED_UP = 1e-3
# The same for a solver that has stopped by itself.
_NEARLY_USED_UP = 0.1
# Near an optimum of 0, this share of a random point's gap stands in for the cost's size.
_LEAST_SIZE = 1e-4
_PATIENCE = 3  # rounds that lower neither the cost nor the gap
#: The shares of the trace at which new columns are tried, down to the level of rounding.
_NEW_SHARES = 0.5 / 4.0 ** np.arange(25)


def at_rank_of(problem: Problem, init: object, seed: int) -> RiemannianProblem:
    """Resize the problem to the rank of `init`, or raise ValueError if its rank cannot grow."""
    parts = spectrahedra(problem.manifold if isinstance(problem, RiemannianProblem) else None)
    assert isinstance(problem, RiemannianProblem)
    check_any_rank(problem, seed)
    factors = list(leaves(init.point if isinstance(init, Solution) else init))
    shapes = [u.shape for u in factors if isinstance(u, np.ndarray) and u.ndim == 2 and u.size]
    if [rows for rows, _ in shapes] == [part.n for part in parts]:
        return at_ranks(problem, [rank for _, rank in shapes])
    return at_ranks(problem, [part.r for part in parts])


def with_growing_rank(
    solver: str | Solver | None, problem: RiemannianProblem, point: Any, control: Control
) -> Solution:
    """Run `solver` at rising ranks, as one run. A new column counts as an iteration."""
    point = problem.initial_point(control.seed) if point is None else point
    growth = _Growth(problem, point, control)
    try:
        status = growth.run(solver)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    gap = growth.certify().gap
    tensor = model_at(growth.problem, growth.point)
    return Solution(growth.point, growth.cost, status, tuple(growth.history), tensor, gap)


class _Growth:
    """The state of a run. It stops the solver from a callback, so that any solver will do."""

    def __init__(self, problem: RiemannianProblem, point: Any, control: Control) -> None:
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
        #: The gradient norm at which the next certificate is worth its cost.
        self.check_below = math.inf
        #: The last point that was certified, and its certificate.
        self.certified: tuple[Any, Certificate] | None = None
        # What the cost varies by, whatever its units and whatever constant is added to it.
        anywhere = draw(problem.manifold.random_point, np.random.default_rng(control.seed))
        usable = math.isfinite(problem.cost(anywhere))
        self.cost_range = Certificate.at(problem, anywhere if usable else point, 0.0).gap

    @property
    def cost_scale(self) -> float:
        """What `tol` is a share of."""
        return min(max(abs(self.cost), _LEAST_SIZE * self.cost_range), self.cost_range) or 1.0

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
            used_up = _NEARLY_USED_UP if self.history else _USED_UP
            if self.gradient_norm() <= used_up * gap:
                self.add_columns()
                if (status := self.reason_to_stop()) is not None:
                    return status
            ending = self.solve_at_rank(solver, gap)
            if ending in (Status.INTERRUPTED, Status.NOT_FINITE):
                return ending
        return status

    def solve_at_rank(self, solver: str | Solver | None, gap: float) -> Status:
        """Run the solver until `watch` or the solver itself ends the round."""
        self.check_below = max(_USED_UP * gap, self.tol * self.cost_scale / 3)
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
        done = False
        # A certificate costs more than an iteration.
        if norm <= self.check_below or record.iteration % _CHECK_EVERY == 0:
            gap = self.certify().gap
            done = self.gap_is_closed() or norm <= _USED_UP * gap
            self.check_below = max(_USED_UP * gap, min(self.tol * self.cost_scale, norm) / 3)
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
            self.cancelled = bool(
                self.control.callback(record._with_point(self.problem, self.point))
            )
        return record

    def add_columns(self) -> None:
        """Move to ``(1 − t) U Uᵀ + t V Vᵀ``, with the largest t at which the cost still falls.

        ``V`` holds the certificate's columns. The slope decides, since it still shows what rounding
        hides in the cost.
        """
        old = list(leaves(self.point))
        new = self.certify().columns([u.shape[1] for u in old])
        ceiling = self.cost + ROUNDING * abs(self.cost)
        for share in _NEW_SHARES:
            factors = [_mixed(u, v, share) for u, v in zip(old, new, strict=True)]
            problem, point = self.resized(factors)
            if problem.cost(point) <= ceiling and _slope(problem, point, old, share) < 0:
                break
        else:
            return
        # Where an old column had collapsed, the new one takes its place.
        pairs = zip(factors, old, strict=True)
        compressed = [_compressed(w, u.shape[1], 1e-4 * share) for w, u in pairs]
        narrow_problem, narrow_point = self.resized(compressed)
        if narrow_problem.cost(narrow_point) <= ceiling:
            problem, point = narrow_problem, narrow_point
        self.problem, self.point = problem, point
        self.cost = problem.cost(point)
        self.control.progress.update(self.add_record(self.gradient_norm()))

    def resized(self, factors: list[np.ndarray]) -> tuple[RiemannianProblem, Any]:
        """The problem at the ranks of these factors, and the factors as its point."""
        problem = at_ranks(self.problem, [factor.shape[1] for factor in factors])
        return problem, nested(self.point, iter(factors), list)


def _mixed(factor: np.ndarray, columns: np.ndarray, share: float) -> np.ndarray:
    """Append orthonormal columns to a factor of norm 1, with `share` of the trace of ``U Uᵀ``."""
    if not columns.size:
        return factor
    return np.hstack([math.sqrt(1 - share) * factor, math.sqrt(share / columns.shape[1]) * columns])


def _slope(problem: RiemannianProblem, point: Any, old: list[np.ndarray], share: float) -> float:
    """The derivative of the cost in the new columns' share of the trace, times 2."""
    slope = 0.0
    gradients = leaves(problem.euclidean_gradient(point))
    for wide, gradient, factor in zip(leaves(point), gradients, old, strict=True):
        of_old, of_new = np.split(np.sum(wide * gradient, axis=0), [factor.shape[1]])
        if of_new.size:
            slope += of_new.sum() / share - of_old.sum() / (1 - share)
    return slope


def _compressed(factor: np.ndarray, least: int, negligible: float) -> np.ndarray:
    """The factor without directions of negligible trace, but with at least `least` columns."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    rank = max(least, int(np.sum(values**2 > negligible)))
    if rank == factor.shape[1]:
        return factor
    kept = (basis * values)[:, :rank]
    return np.pad(kept, ((0, 0), (0, rank - kept.shape[1]))) / np.linalg.norm(kept)
