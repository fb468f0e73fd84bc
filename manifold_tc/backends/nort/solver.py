"""NORT's part in the proximal average: sparse plus low-rank iterates, and its stages.

After Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped nuclear norm
regularization*. Its steps report the relaxed objective

    f(W) + Σ_k λ_k Σ_i κ(σ_i(Y_k)) + (τ/2) Σ_k share_k ‖Y_k − W‖².
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.proximal_average import DESCENT, Iterate, Relaxation, proximal_average
from ...solvers.registry import register
from ...solvers.status import Solution, Status
from ...terms.data import DataTerm
from ...terms.nonsmooth import typical_size
from ...terms.thresholds import threshold
from .folded import Folded, Point, squared_distance
from .problem import NortProblem
from .structured import SparsePlusLowRank

_TOL, _MAX_ITERATIONS = 1e-3, 2000
_ROUGH_TOL, _ROUGH_ITERATIONS = 1e-2, 200
# A stage of a continuation ends at this error, or after this many iterations.
_STAGE_ERROR, _STAGE_LENGTH = 0.03, 30

_Iterate = Iterate[Point]


@dataclass(frozen=True, eq=False)
class _Stage:
    """The problem as it stands at one point of a continuation."""

    problem: NortProblem
    data: DataTerm
    curvature: float
    #: The penalty is ``stretch² κ(σ / stretch)``, whose threshold is `stretch` times that of κ.
    stretch: float = 1.0
    #: The width over which a non-smooth loss is rounded.
    width: float = 0.0

    def iterate(self, point: Point) -> _Iterate:
        problem, measured = self.problem, self.problem.measure(point)
        spectral = sum(
            share * np.sum(problem.penalty.value(np.linalg.norm(part.left, axis=0) / self.stretch))
            for part, share in zip(point, problem.shares, strict=True)
        )
        cost = self.data.cost(measured) + problem.graph_cost(point)
        cost += problem.reg * self.stretch**2 * float(spectral)
        return Iterate(point, measured, cost + 0.5 * self.curvature * problem.disagreement(point))

    def shrink(self, sigma: np.ndarray) -> np.ndarray:
        weight = self.problem.reg / self.curvature
        shrunk = self.stretch * self.problem.penalty.prox(sigma / self.stretch, weight)
        shrunk[self.problem.max_rank :] = 0.0
        return shrunk

    def smoothed(self, width: float) -> _Stage:
        problem, weights = self.problem, self.data.weights
        data = replace(self.data, loss=problem.data.loss._smoothed(width))
        curvature = (1.0 if weights is None else weights.max()) / width + problem.graph_curvature
        return replace(self, data=data, curvature=float(curvature), width=width)

    def lowered(self, current: _Iterate) -> _Stage:
        """The stage whose threshold lets in the strongest of what `current` leaves out."""
        problem = self.problem
        target = self.curvature * threshold(problem.penalty, problem.reg / self.curvature)
        slopes = self.data.derivative(current.measured)
        steepness = problem.steepness(problem.gradient_from(current.point, slopes), seed=0)
        stretch = DESCENT * min(self.stretch, steepness / target) if target else 1.0
        return replace(self, stretch=stretch if stretch > 1.3 else 1.0)

    def smoothing_error(self, current: _Iterate) -> float:
        """How much the rounding of the loss adds to the cost, relatively."""
        if not self.width:
            return 0.0
        added = self.data.cost(current.measured) - self.problem.data.cost(current.measured)
        return abs(added) / current.cost


def _width(problem: NortProblem, part: Folded) -> int:
    """The rank and some spare columns, where the next singular vectors take shape."""
    wanted = min(part.rank + max(2, part.rank // 5), problem.max_rank)
    return min(-(-wanted // 4) * 4, problem.side(part.mode))


def _advance(
    stage: _Stage,
    current: _Iterate,
    before: _Iterate,
    momentum: float,
    passes: int | None,
    rng: np.random.Generator,
) -> tuple[Point, float]:
    """The next point, and the norm of the loss's gradient. `passes` of None is an exact SVD."""
    problem, measured = stage.problem, current.measured
    parts = problem.parts(current.point, 1 + momentum)
    if momentum:
        parts += problem.parts(before.point, -momentum)
        measured = measured + momentum * (measured - before.measured)
    slopes = stage.data.derivative(measured)
    del measured
    parts = problem.with_graphs(parts, 1.0, -2 / stage.curvature)
    target = SparsePlusLowRank(problem.obs, slopes / -stage.curvature, parts)

    def prox(part: Folded, rng: np.random.Generator) -> Folded:
        width = _width(problem, part) if passes else problem.side(part.mode)
        vectors, sigma = target.leading(part, width, passes or 2, rng)
        return replace(vectors, left=vectors.left * stage.shrink(sigma))

    point = map(prox, current.point, rng.spawn(len(current.point)))
    return tuple(point), float(np.linalg.norm(slopes))


def _movement(
    problem: NortProblem, new: Point, current: Point, before: Point, momentum: float
) -> float:
    """The distance from the extrapolated point to the new one, less what rounding explains."""
    squared = 0.0
    for share, part, now, then in zip(problem.shares, new, current, before, strict=True):
        start = [now.scaled(1 + momentum), then.scaled(-momentum)] if momentum else [now]
        squared += share * squared_distance(part, start, 2)
    return max(math.sqrt(squared) - 1e-14 * max(np.linalg.norm(part.left) for part in new), 0.0)


class _Factored(Relaxation[Point]):
    """The stages: a threshold that falls to the problem's own, then a loss rounded ever less."""

    def __init__(
        self, problem: NortProblem, point: Point, seed: int, tol: float, falling: bool, exact: bool
    ) -> None:
        self.problem, self.tol, self.falling, self.exact = problem, tol, falling, exact
        self.rng = np.random.default_rng(seed)
        self.stage = _Stage(problem, problem.data, problem.curvature)
        if not problem.data.loss._is_smooth:
            residual = problem.measure(point) - problem.obs.values
            self.stage = self.stage.smoothed(typical_size(residual))
        self._finest = 1e-6 * self.stage.width
        self._slope = self._floor = 0.0

    def iterate(self, point: Point) -> _Iterate:
        return self.stage.iterate(point)

    def first_report(self, current: _Iterate) -> Step:
        return Step(current.point, current.cost)

    def begin(self, current: _Iterate) -> _Iterate:
        # Where the data can be fitted exactly, the gradient vanishes and is no yardstick.
        self._floor = 1e-6 * float(np.linalg.norm(self.stage.data.derivative(current.measured)))
        if self.falling:
            self.stage = replace(self.stage, stretch=math.inf).lowered(current)
        return self.iterate(current.point) if self.stage.stretch > 1 else current

    def advance(self, current: _Iterate, before: _Iterate, momentum: float, age: int) -> Point:
        passes = None if self.exact else 1 if age else 3
        point, self._slope = _advance(self.stage, current, before, momentum, passes, self.rng)
        return point

    def is_safe(self, current: _Iterate, new: _Iterate) -> bool:
        stage, data = self.stage, self.stage.data
        if stage.width or data.loss.lipschitz is not None:
            return True
        change = new.measured - current.measured
        bend = (data.derivative(new.measured) - data.derivative(current.measured)) @ change
        return bool(bend <= (stage.curvature - self.problem.graph_curvature) * (change @ change))

    def stiffen(self) -> None:
        self.stage = replace(self.stage, curvature=2 * self.stage.curvature)

    def review(
        self, new: _Iterate, current: _Iterate, before: _Iterate, momentum: float, age: int
    ) -> tuple[Step, bool]:
        problem, stage, point = self.problem, self.stage, new.point
        moved = stage.curvature * _movement(problem, point, current.point, before.point, momentum)
        error = moved and moved / (self._slope + self._floor or moved)
        rounded = stage.width > self._finest and stage.smoothing_error(new) > self.tol
        growing = any(
            part.rank == part.left.shape[1] and _width(problem, part) > part.rank > old.rank
            for part, old in zip(point, current.point, strict=True)
        )
        unfinished = stage.stretch > 1 or rounded
        step = Step(point, new.cost, max(error, 1.0) if unfinished or growing else error)
        return step, unfinished and (error <= _STAGE_ERROR or age >= _STAGE_LENGTH)

    def next_stage(self, current: _Iterate) -> None:
        stage = self.stage
        self.stage = (
            stage.lowered(current) if stage.stretch > 1 else stage.smoothed(stage.width / 2)
        )


def nort_steps(
    problem: NortProblem,
    point: Point,
    *,
    seed: int = 0,
    tol: float = _TOL,
    continuation: bool = True,
    exact: bool = False,
) -> Steps:
    """The iterates of the proximal average from `point`.

    The error is ``τ ‖Y − V‖`` over the norm of the loss's gradient, and 1 while there is more to
    come. With `continuation`, the threshold falls by stages to the problem's own, which keeps
    the ranks low. A non-smooth loss is rounded ever less, until that changes the cost by under
    `tol`. With `exact`, every SVD is a full one.
    """
    relaxation = _Factored(problem, point, seed, tol, continuation, exact)
    return proximal_average(relaxation, point, problem.momentum)


@register(NortProblem, "proximal_average")
def solve_nort(problem: NortProblem, point: Point | None, control: Control) -> Solution:
    """Minimise from `point`, or from the best constant. The cost is the true objective."""
    tol, limit = (_ROUGH_TOL, _ROUGH_ITERATIONS) if control.rough else (_TOL, _MAX_ITERATIONS)
    point = problem.initial_point(control.seed) if point is None else point
    steps = nort_steps(
        problem, point, seed=control.seed, tol=tol if control.tol is None else control.tol
    )
    del point
    solution = drive(problem, steps, control, tol=tol, max_iterations=limit)
    found = tuple(part.trimmed() for part in solution.point)
    # The true objective takes an SVD for each mode, which a search has no use for.
    only_scored = control.rough and solution.status in (Status.CONVERGED, Status.MAX_ITERATIONS)
    return replace(
        solution, point=found, cost=solution.cost if only_scored else problem.cost(found)
    )
