"""``grow_rank=True``: solve on spectrahedra, and add columns until the certificate closes."""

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

_TOL, _MAX_ITERATIONS = 1e-8, 20_000
_STALLED_TOL = 1e-6  # by default, enough for a run that no step can improve
_CHECK_EVERY = 200  # iterations, whatever the gradient does
# A rank is used up once the gradient's norm is this share of the gap: the rest needs a column.
_USED_UP = 1e-3
# The same for a solver that has stopped by itself.
_NEARLY_USED_UP = 0.1
# Near an optimum of 0, this share of a random point's gap stands in for the cost's size.
_LEAST_SIZE = 1e-4
_PATIENCE = 3  # rounds that lower neither the cost nor the gap


def at_rank_of(problem: Problem, init: object, seed: int) -> RiemannianProblem:
    """The problem at the rank of `init`, or a ValueError if its rank cannot grow."""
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
        self.problem, self.point, self.cost = problem, point, problem.cost(point)
        if not math.isfinite(self.cost):
            raise ValueError(f"The cost at the starting point is {self.cost}. Start elsewhere.")
        self.control, self.began = control, time.monotonic()
        self.tol = _TOL if control.tol is None else control.tol
        self.limit = _MAX_ITERATIONS if control.max_iterations is None else control.max_iterations
        self.history: list[Record] = []
        self.cancelled, self.check_below = False, math.inf
        self.known: tuple[Any, Certificate] | None = None
        # What the cost varies by, whatever its units and whatever constant is added to it.
        anywhere = draw(problem.manifold.random_point, np.random.default_rng(control.seed))
        usable = math.isfinite(problem.cost(anywhere))
        self.range = Certificate.at(problem, anywhere if usable else point, 0.0).gap

    @property
    def size(self) -> float:
        """What `tol` is a share of."""
        return min(max(abs(self.cost), _LEAST_SIZE * self.range), self.range) or 1.0

    def certify(self) -> Certificate:
        if self.known is None or self.known[0] is not self.point:
            proof = Certificate.at(self.problem, self.point, 0.25 * self.tol * self.size)
            self.known = self.point, proof
        return self.known[1]

    def closed(self, stalled: bool = False) -> bool:
        proof, allowed = self.certify(), self.tol * self.size
        if stalled:
            allowed = (_STALLED_TOL if self.control.tol is None else self.tol) * self.range
        return proof.gap <= allowed + ROUNDING * sum(map(abs, proof.levels))

    def gradient_norm(self) -> float:
        gradient = self.problem.gradient(self.point)
        return math.sqrt(self.problem.inner(self.point, gradient, gradient))

    def run(self, solver: str | Solver | None) -> Status:
        least_cost, least_gap, idle = math.inf, math.inf, 0
        while (status := self.reason_to_stop()) is None:
            gap = self.certify().gap
            better = self.cost + ROUNDING * abs(self.cost) < least_cost or gap < least_gap / 2
            least_cost, least_gap = min(least_cost, self.cost), min(least_gap, gap)
            if (idle := 0 if better else idle + 1) >= _PATIENCE:
                return Status.CONVERGED if self.closed(stalled=True) else Status.STALLED
            if self.gradient_norm() <= (_NEARLY_USED_UP if self.history else _USED_UP) * gap:
                self.add_columns()
                if (status := self.reason_to_stop()) is not None:
                    break
            self.check_below = max(_USED_UP * gap, self.tol * self.size / 3)
            left = self.limit - len(self.history)
            inner = replace(self.control, tol=0.0, callback=self.watch)
            if self.control.max_iterations is not None:
                inner = replace(inner, max_iterations=left)
            found = runner_for(self.problem, solver)(self.problem, self.point, inner)
            self.point, self.cost = found.point, found.cost
            if found.status in (Status.INTERRUPTED, Status.NOT_FINITE):
                return found.status
        return status

    def reason_to_stop(self) -> Status | None:
        if self.cancelled:
            return Status.CALLBACK
        if self.closed():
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
            done = self.closed() or norm <= _USED_UP * gap
            self.check_below = max(_USED_UP * gap, min(self.tol * self.size, norm) / 3)
        self.note(norm)
        return done or self.cancelled or len(self.history) >= self.limit

    def note(self, norm: float) -> Record:
        """Add the point to the history. Its error is the latest gap's, and its gap its own."""
        assert self.known is not None
        certified, gap = self.known[0] is self.point, self.known[1].gap
        count, seconds = len(self.history) + 1, time.monotonic() - self.began
        record = Record(
            count, self.cost, gap / self.size, seconds, norm, gap if certified else None
        )
        self.history.append(record)
        if self.control.callback is not None:
            self.cancelled = bool(
                self.control.callback(record._with_point(self.problem, self.point))
            )
        return record

    def add_columns(self) -> None:
        """Move to ``(1 − t) U Uᵀ + t V Vᵀ``, with the largest t at which the cost still falls.

        The slope decides, since it still shows what rounding hides in the cost.
        """
        old = list(leaves(self.point))
        new = self.certify().columns([u.shape[1] for u in old])
        ceiling = self.cost + ROUNDING * abs(self.cost)
        for share in 0.5 / 4.0 ** np.arange(25):
            factors = [_mixed(u, v, share) for u, v in zip(old, new, strict=True)]
            problem, point = self.resized(factors)
            if problem.cost(point) <= ceiling and _slope(problem, point, old, share) < 0:
                break
        else:
            return
        # Where an old column had collapsed, the new one takes its place.
        pairs = zip(factors, old, strict=True)
        narrow = self.resized([_compressed(w, u.shape[1], 1e-4 * share) for w, u in pairs])
        if narrow[0].cost(narrow[1]) <= ceiling:
            problem, point = narrow
        self.problem, self.point, self.cost = problem, point, problem.cost(point)
        self.control.progress.update(self.note(self.gradient_norm()))

    def resized(self, factors: list[np.ndarray]) -> tuple[RiemannianProblem, Any]:
        problem = at_ranks(self.problem, [factor.shape[1] for factor in factors])
        return problem, nested(self.point, iter(factors), list)


def _mixed(factor: np.ndarray, columns: np.ndarray, share: float) -> np.ndarray:
    if not columns.size:
        return factor
    return np.hstack([math.sqrt(1 - share) * factor, math.sqrt(share / columns.shape[1]) * columns])


def _slope(problem: RiemannianProblem, point: Any, old: list[np.ndarray], share: float) -> float:
    """The derivative of the cost in the new columns' share of the trace, times 2."""
    slope, gradients = 0.0, leaves(problem.euclidean_gradient(point))
    for wide, gradient, factor in zip(leaves(point), gradients, old, strict=True):
        before, after = np.split(np.sum(wide * gradient, axis=0), [factor.shape[1]])
        slope += after.sum() / share - before.sum() / (1 - share) if after.size else 0.0
    return slope


def _compressed(factor: np.ndarray, least: int, negligible: float) -> np.ndarray:
    """The factor without directions of negligible trace, but with at least `least` columns."""
    basis, values, _ = np.linalg.svd(factor, full_matrices=False)
    rank = max(least, int(np.sum(values**2 > negligible)))
    if rank == factor.shape[1]:
        return factor
    kept = (basis * values)[:, :rank]
    return np.pad(kept, ((0, 0), (0, rank - kept.shape[1]))) / np.linalg.norm(kept)
