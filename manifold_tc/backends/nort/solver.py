"""NORT's iteration: the proximal average, on estimates that stay in factored form.

With ``f`` the loss and the graph terms, τ a bound on their curvature, and γ the momentum,

    V = W + γ (W − W_before),   Z = V − ∇f(V) / τ,   Y_k = prox of (Σλ / τ) κ at Z, along mode k

The next ``W`` is the average ``Σ_k share_k Y_k`` of these *estimates*, with ``share_k = λ_k / Σλ``,
for the weights λ of the penalty κ on the singular values σ. ``Z`` is sparse plus low rank, so the
prox needs only a few passes of the power method. The loop and the choice of γ are in
`solvers.proximal_average`. The steps report the *relaxed* objective

    f(W) + Σ_k λ_k Σ_i κ(σ_i(Y_k)) + (τ/2) Σ_k share_k ‖Y_k − W‖²,

which is the problem's own only for a single mode. `finish` goes on from there to the problem's own.

A run goes through *stages*, each started from the one before (a continuation). First the prox's
threshold falls to the problem's own, so that components enter a few at a time and the ranks stay
low. Then the kink of a non-smooth loss is smoothed over an ever smaller width.

After Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped nuclear norm
regularization*.
"""

from __future__ import annotations

import itertools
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
from . import finish
from .folded import ROUNDING, Folded, Point, squared_distance
from .problem import NortProblem
from .structured import SparsePlusLowRank

_TOL = 1e-3
_MAX_ITERATIONS = 2000
#: The same for a fit that a search only scores.
_ROUGH_TOL = 1e-2
_ROUGH_ITERATIONS = 200
#: What a finish on the stated objective adds to the limit.
_FINISH_ITERATIONS = 2000

#: A stage other than the last ends at this error, or after this many iterations.
_STAGE_ERROR = 0.03
_STAGE_LENGTH = 30
#: A threshold within this factor of the problem's own is not worth a stage.
_LEAST_STRETCH = 1.3
#: The least smoothing width, as a share of the first.
_FINEST_SMOOTHING = 1e-6

#: Passes of the power method. Within a stage the last iterate's vectors are nearly right already.
_FIRST_PASSES = 3
_LATER_PASSES = 1
#: At full width one pass is exact. The second leaves well-conditioned columns to decompose.
_EXACT_PASSES = 2
#: The kernels take a block's columns this many at a time.
_LANES = 4

#: The error is relative to the gradient's norm plus this share of the first one. Where the data
#: can be fitted exactly, the gradient vanishes and is no yardstick.
_GRADIENT_FLOOR = 1e-6
#: The digits of the distance moved, which is only compared with a tolerance.
_MOVEMENT_DIGITS = 2

_Iterate = Iterate[Point]


@dataclass(frozen=True, eq=False)
class _Stage:
    """The relaxed objective as it stands at one stage."""

    problem: NortProblem
    #: The problem's data term, with the loss smoothed if it has a kink.
    data: DataTerm
    #: τ.
    curvature: float
    #: The penalty is ``stretch² κ(σ / stretch)``, whose threshold is `stretch` times that of κ.
    stretch: float = 1.0
    #: The width over which a non-smooth loss is smoothed, in the data's units, or else 0.
    smoothing: float = 0.0

    def iterate(self, point: Point) -> _Iterate:
        """Evaluate the relaxed objective at `point`."""
        problem = self.problem
        measured = problem.measure(point)
        penalty = 0.0
        for estimate, share in zip(point, problem.shares, strict=True):
            sigma = np.linalg.norm(estimate.left, axis=0)  # an estimate is held as an SVD
            penalty += share * np.sum(problem.penalty.value(sigma / self.stretch))
        cost = self.data.cost(measured) + problem.graph_cost(point)
        cost += problem.reg * self.stretch**2 * float(penalty)
        cost += 0.5 * self.curvature * problem.disagreement(point)
        return Iterate(point, measured, cost)

    def gradient_step(
        self, current: _Iterate, before: _Iterate, momentum: float
    ) -> tuple[SparsePlusLowRank, float]:
        """Return ``Z``, and the norm of the loss's gradient at the extrapolated point ``V``."""
        problem, measured = self.problem, current.measured
        parts = problem.parts(current.point, 1 + momentum)
        if momentum:
            parts += problem.parts(before.point, -momentum)
            measured = measured + momentum * (measured - before.measured)
        slopes = self.data.derivative(measured)
        del measured  # as large as the data
        parts = problem.apply_graphs(parts, identity=1.0, graph=-2 / self.curvature)
        target = SparsePlusLowRank(problem.obs, slopes / -self.curvature, parts)
        return target, float(np.linalg.norm(slopes))

    def shrink(self, sigma: np.ndarray) -> np.ndarray:
        """Apply the prox of this stage's penalty to singular values, and the limit on the rank."""
        weight = self.problem.reg / self.curvature
        shrunk = self.stretch * self.problem.penalty.prox(sigma / self.stretch, weight)
        shrunk[self.problem.max_rank :] = 0.0
        return shrunk

    def with_smoothing(self, width: float) -> _Stage:
        """Return the stage with the loss smoothed over `width`, where it curves by ``1/width``."""
        problem, weights = self.problem, self.data.weights
        data = replace(self.data, loss=problem.data.loss._smoothed(width))
        largest_weight = 1.0 if weights is None else weights.max()
        curvature = largest_weight / width + problem.graph_curvature
        return replace(self, data=data, curvature=float(curvature), smoothing=width)

    def with_lower_threshold(self, current: _Iterate) -> _Stage:
        """Return the stage whose threshold lets in the strongest of what `current` leaves out."""
        problem = self.problem
        # The singular value of the gradient that the problem's own threshold just lets in.
        final = self.curvature * threshold(problem.penalty, problem.reg / self.curvature)
        slopes = self.data.derivative(current.measured)
        steepness = problem.steepness(problem.gradient_from(current.point, slopes), seed=0)
        stretch = DESCENT * min(self.stretch, steepness / final) if final else 1.0
        return replace(self, stretch=stretch if stretch > _LEAST_STRETCH else 1.0)

    def smoothing_error(self, current: _Iterate) -> float:
        """Return how much the smoothing of the loss changes the cost, relatively."""
        if not self.smoothing:
            return 0.0
        added = self.data.cost(current.measured) - self.problem.data.cost(current.measured)
        return abs(added) / current.cost


def _block_width(problem: NortProblem, estimate: Folded) -> int:
    """Return how many singular vectors to seek: the rank, and spare ones that may enter next."""
    spare = max(2, estimate.rank // 5)
    wanted = min(estimate.rank + spare, problem.max_rank)
    padded = _LANES * math.ceil(wanted / _LANES)
    return min(padded, problem.full_rank(estimate.mode))


def _may_grow(problem: NortProblem, new: Folded, old: Folded) -> bool:
    """Tell whether an estimate's rank rose to fill its block, so that more may be waiting."""
    fills_block = new.rank == new.left.shape[1]
    return fills_block and old.rank < new.rank < _block_width(problem, new)


def _movement(
    problem: NortProblem, new: Point, current: Point, before: Point, momentum: float
) -> float:
    """Return the distance from the extrapolated estimates to the new ones, less rounding errors."""
    squared = 0.0
    for share, estimate, now, then in zip(problem.shares, new, current, before, strict=True):
        extrapolated = [now.scaled(1 + momentum), then.scaled(-momentum)] if momentum else [now]
        squared += share * squared_distance(estimate, extrapolated, _MOVEMENT_DIGITS)
    rounding = ROUNDING * max(np.linalg.norm(estimate.left) for estimate in new)
    return max(math.sqrt(squared) - rounding, 0.0)


class _FactoredRelaxation(Relaxation[Point]):
    """The operations that the proximal average asks for. `nort_steps` explains the options."""

    def __init__(
        self,
        problem: NortProblem,
        point: Point,
        seed: int,
        tol: float,
        continuation: bool,
        exact: bool,
    ) -> None:
        self.problem = problem
        self.tol = tol
        self.continuation = continuation
        self.exact = exact
        self.rng = np.random.default_rng(seed)
        self.stage = _Stage(problem, problem.data, problem.curvature)
        if not problem.data.loss._is_smooth:
            residual = problem.measure(point) - problem.obs.values
            self.stage = self.stage.with_smoothing(typical_size(residual))
        self._finest_smoothing = _FINEST_SMOOTHING * self.stage.smoothing
        self._gradient_norm = 0.0  # of the loss, in the latest `advance`
        self._gradient_floor = 0.0

    def iterate(self, point: Point) -> _Iterate:
        return self.stage.iterate(point)

    def first_report(self, current: _Iterate) -> Step:
        return Step(current.point, current.cost)

    def begin(self, current: _Iterate) -> _Iterate:
        """Raise the threshold to where the first components enter, and evaluate the start there."""
        slopes = self.stage.data.derivative(current.measured)
        self._gradient_floor = _GRADIENT_FLOOR * float(np.linalg.norm(slopes))
        if self.continuation:
            self.stage = replace(self.stage, stretch=math.inf).with_lower_threshold(current)
        return self.iterate(current.point) if self.stage.stretch > 1 else current

    def advance(self, current: _Iterate, before: _Iterate, momentum: float, age: int) -> Point:
        """Take a gradient step, and then each mode's prox, `age` iterations into the stage."""
        target, self._gradient_norm = self.stage.gradient_step(current, before, momentum)
        point = []
        for estimate, rng in zip(current.point, self.rng.spawn(len(current.point)), strict=True):
            if self.exact:
                width = self.problem.full_rank(estimate.mode)
                passes = _EXACT_PASSES
            else:
                width = _block_width(self.problem, estimate)
                passes = _LATER_PASSES if age else _FIRST_PASSES
            vectors, sigma = target.leading_svd(estimate, width, passes, rng)
            point.append(replace(vectors, left=vectors.left * self.stage.shrink(sigma)))
        return tuple(point)

    def is_safe(self, current: _Iterate, new: _Iterate) -> bool:
        """Tell whether the loss curved no more between two iterates than τ allows for."""
        stage, data = self.stage, self.stage.data
        if stage.smoothing or data.loss.lipschitz is not None:
            return True  # τ is a true bound
        change = new.measured - current.measured
        bend = (data.derivative(new.measured) - data.derivative(current.measured)) @ change
        allowed = stage.curvature - self.problem.graph_curvature
        return bool(bend <= allowed * (change @ change))

    def stiffen(self) -> None:
        self.stage = replace(self.stage, curvature=2 * self.stage.curvature)

    def review(
        self, new: _Iterate, current: _Iterate, before: _Iterate, momentum: float, age: int
    ) -> tuple[Step, bool]:
        """Report on an accepted iterate, and tell whether it ends the stage."""
        problem, stage = self.problem, self.stage
        distance = _movement(problem, new.point, current.point, before.point, momentum)
        moved = stage.curvature * distance
        yardstick = self._gradient_norm + self._gradient_floor
        error = moved / (yardstick or moved) if moved else 0.0

        can_sharpen = stage.smoothing > self._finest_smoothing
        too_smooth = can_sharpen and stage.smoothing_error(new) > self.tol
        more_stages = stage.stretch > 1 or too_smooth
        ends_stage = more_stages and (error <= _STAGE_ERROR or age >= _STAGE_LENGTH)

        pairs = zip(new.point, current.point, strict=True)
        if more_stages or any(_may_grow(problem, estimate, old) for estimate, old in pairs):
            error = max(error, 1.0)  # so that the driver does not stop here
        return Step(new.point, new.cost, error), ends_stage

    def next_stage(self, current: _Iterate) -> None:
        """Lower the threshold or, once it is the problem's own, halve the smoothing."""
        if self.stage.stretch > 1:
            self.stage = self.stage.with_lower_threshold(current)
        else:
            self.stage = self.stage.with_smoothing(self.stage.smoothing / 2)


def nort_steps(
    problem: NortProblem,
    point: Point,
    *,
    seed: int = 0,
    tol: float = _TOL,
    continuation: bool = True,
    exact: bool = False,
) -> Steps:
    """Run the proximal average from `point`.

    Parameters
    ----------
    problem : NortProblem
    point : tuple of Folded
        The estimates to start from.
    seed : int
        For the vectors that the power method adds as a rank grows.
    tol : float
        A non-smooth loss is smoothed ever less, until that changes the cost by under this share.
    continuation : bool
        Whether the threshold falls by stages to the problem's own.
    exact : bool
        Whether every SVD is a full one.

    Returns
    -------
    generator of Step
        The cost is the relaxed objective. The error is ``τ ‖Y − V‖`` over the norm of the loss's
        gradient, and at least 1 while a stage or a rise in rank is still to come.
    """
    relaxation = _FactoredRelaxation(problem, point, seed, tol, continuation, exact)
    return proximal_average(relaxation, point, problem.momentum)


def ends_on_stated(problem: NortProblem) -> bool:
    """Tell whether `solve_nort` will minimise the problem's own objective, or the relaxed one.

    Where the problem asks for its own and that cannot be had, it is refused.
    """
    if not finish.needs_finish(problem):
        return True
    if problem.objective == "relaxed":
        return False
    obstacle = finish.obstacle(problem)
    if problem.objective is None:
        return obstacle is None and finish.is_affordable(problem)
    finish.check_room(problem)
    if obstacle is not None:
        raise ValueError(
            f'NORT cannot finish on the stated objective, as {obstacle}. Use objective="relaxed".'
        )
    return True


def _then_finished(problem: NortProblem, relaxed: Steps, tol: float, limit: int) -> Steps:
    """Pass on the `relaxed` steps to the tolerance or `limit`, and then go on to the finish."""
    for step in itertools.islice(relaxed, limit + 1):
        if step.error <= tol:
            yield replace(step, error=1.0)  # so that the driver does not stop here
            break
        yield step
    relaxed.close()
    return (yield from finish.finishing_steps(problem, step.point))


@register(NortProblem, "proximal_average")
def solve_nort(problem: NortProblem, point: Point | None, control: Control) -> Solution:
    """Minimise from `point`, or from the best constant.

    The solution's cost is the problem's own objective, while its history has the relaxed one
    until any finish begins. A search only scores its fits, which are never finished.
    """
    default_tol = _ROUGH_TOL if control.rough else _TOL
    max_iterations = _ROUGH_ITERATIONS if control.rough else _MAX_ITERATIONS
    tol = default_tol if control.tol is None else control.tol
    if point is None:
        point = problem.initial_point(control.seed)
    steps = nort_steps(problem, point, seed=control.seed, tol=tol)
    del point  # estimates can fill much of the memory
    if ends_on_stated(problem) and finish.needs_finish(problem) and not control.rough:
        steps = _then_finished(problem, steps, max(tol, _TOL), max_iterations)
        max_iterations += _FINISH_ITERATIONS
    solution = drive(problem, steps, control, tol=default_tol, max_iterations=max_iterations)
    found = tuple(estimate.trimmed() for estimate in solution.point)
    # The true objective takes an SVD for each mode, which a search has no use for.
    only_scored = control.rough and solution.status in (Status.CONVERGED, Status.MAX_ITERATIONS)
    cost = solution.cost if only_scored else problem.cost(found)
    return replace(solution, point=found, cost=cost)
