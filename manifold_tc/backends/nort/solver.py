"""The proximal average with adaptive momentum, on sparse plus low-rank iterates.

Algorithms 2 and 3 of Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped
nuclear norm regularization*, with the modes' results averaged. One iteration is

    V = W + γ (W − W_before),   Z = V − ∇f(V) / τ,   Y_k = prox(Z_k, Σλ / τ),   W = Σ_k share_k Y_k

and without momentum it cannot raise the relaxed objective

    f(W) + Σ_k λ_k Σ_i κ(σ_i(Y_k)) + (τ/2) Σ_k share_k ‖Y_k − W‖².

That is the cost which it reports, and by which momentum is accepted or cut back.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ...solvers.driver import Step, Steps
from ...solvers.status import Status
from ...terms.data import DataTerm
from ...terms.nonsmooth import NonsmoothLoss, typical_size
from ...terms.thresholds import threshold
from .folded import Folded, squared_distance
from .problem import NortProblem, Point
from .structured import SparsePlusLowRank

#: A new threshold, as a fraction of the largest singular value that the last one left out.
DESCENT = 0.6
_FIRST_MOMENTUM = 0.1
# A stage of a continuation ends at this error, or after this many iterations.
_STAGE_ERROR, _STAGE_LENGTH = 0.03, 30


@dataclass(frozen=True, eq=False)
class _Iterate:
    point: Point
    measured: np.ndarray
    cost: float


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
        return _Iterate(point, measured, cost + 0.5 * self.curvature * problem.disagreement(point))

    def shrink(self, sigma: np.ndarray) -> np.ndarray:
        weight = self.problem.reg / self.curvature
        shrunk = self.stretch * self.problem.penalty.prox(sigma / self.stretch, weight)
        shrunk[self.problem.max_rank :] = 0.0
        return shrunk

    def smoothed(self, width: float) -> _Stage:
        problem, weights = self.problem, self.data.weights
        assert isinstance(problem.data.loss, NonsmoothLoss)
        data = replace(self.data, loss=problem.data.loss.smoothed(width))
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


def proximal_average(
    problem: NortProblem,
    point: Point,
    *,
    seed: int = 0,
    tol: float = 1e-3,
    continuation: bool = True,
    exact: bool = False,
) -> Steps:
    """Yield the iterates from `point`.

    The error is ``τ ‖Y − V‖`` over the norm of the loss's gradient, and 1 while there is more to
    come. With `continuation`, the threshold falls by stages to the problem's own, which keeps
    the ranks low. A non-smooth loss is rounded ever less, until that changes the cost by under
    `tol`. With `exact`, every SVD is a full one.
    """
    rng = np.random.default_rng(seed)
    stage = _Stage(problem, problem.data, problem.curvature)
    if isinstance(problem.data.loss, NonsmoothLoss):
        stage = stage.smoothed(typical_size(problem.measure(point) - problem.obs.values))
    current = stage.iterate(point)
    yield Step(point, current.cost)
    # Where the data can be fitted exactly, the gradient vanishes and is no yardstick.
    floor = 1e-6 * float(np.linalg.norm(stage.data.derivative(current.measured)))
    finest = 1e-6 * stage.width
    if continuation:
        stage = replace(stage, stretch=math.inf).lowered(current)
        current = stage.iterate(point) if stage.stretch > 1 else current
    del point
    before, momentum, age = current, _FIRST_MOMENTUM, 0
    while True:
        passes = None if exact else 1 if age else 3
        used = momentum if age else 0.0
        for _ in range(60):
            point, slope = _advance(stage, current, before, used, passes, rng)
            new = stage.iterate(point)
            if new.cost <= current.cost or not used and _is_safe(stage, current, new):
                break
            del point, new
            if used:
                used, momentum = 0.0, momentum / 2
            else:
                stage = replace(stage, curvature=2 * stage.curvature)
                current = stage.iterate(current.point)
        else:
            return Status.STALLED
        momentum = min(2 * momentum, 1.0) if used else momentum
        moved = stage.curvature * _movement(problem, point, current.point, before.point, used)
        error = moved and moved / (slope + floor or moved)
        before, current, age = current, new, age + 1

        rounded = stage.width > finest and stage.smoothing_error(current) > tol
        growing = any(
            part.rank == part.left.shape[1] and _width(problem, part) > part.rank > old.rank
            for part, old in zip(point, before.point, strict=True)
        )
        unfinished = stage.stretch > 1 or rounded
        yield Step(point, current.cost, max(error, 1.0) if unfinished or growing else error)
        if unfinished and (error <= _STAGE_ERROR or age >= _STAGE_LENGTH):
            stage = stage.lowered(current) if stage.stretch > 1 else stage.smoothed(stage.width / 2)
            before = current = stage.iterate(point)
            age = 0


def _is_safe(stage: _Stage, current: _Iterate, new: _Iterate) -> bool:
    """Whether the loss bent no more than the step assumed, so that a rise is only rounding."""
    if stage.width or stage.data.loss.lipschitz is not None:
        return True
    change = new.measured - current.measured
    bend = (stage.data.derivative(new.measured) - stage.data.derivative(current.measured)) @ change
    return bool(bend <= (stage.curvature - stage.problem.graph_curvature) * (change @ change))
