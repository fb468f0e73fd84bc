"""The state that the splitting solvers share: the copies, the step, and the gap or the residual.

A splitting solver alternates between the smooth term and the spectral penalties of a
`CompositeProblem`. Its iterate is a list of *parts*. Each norm has a `Copy` of the parts that it
covers, which thresholding splits into `low`, of low rank, and `rest`, the *step* times the
multiplier. At the optimum every `low` agrees with the parts.

`Splitting` holds these arrays, judges how far they are from the optimum, and adapts the step. The
algorithms in `admm`, `douglas_rachford` and `dense_average` only say how to update them.
"""

from __future__ import annotations

import math

import numpy as np

from ..problems.composite import CompositeProblem
from ..problems.split import copies_for
from ..problems.structures import Parts, joined, split_like
from ..tensors.spectra import spectral_norm
from .anderson import Anderson
from .driver import Step
from .residuals import relative_residuals
from .status import Status

#: Over-relaxation. Any value below 2 converges, and this one saves about a third of the work.
_RELAXATION = 1.6
#: Added to the gap, for the rounding errors in both bounds.
_ROUNDING = 1e-11
#: Iterations between two evaluations of the gap, which costs as much as one or two of them.
_PERIOD = 5
#: The entries of each copy that are watched to adapt the step.
_WATCHED = 20_000
#: An accelerated run loses its history with each new step, so it adapts the step ever more rarely:
#: at iterations that grow by the first factor, and by up to the second.
_ADAPTATION_SPACING = 1.3
_MOST_ACCELERATED_CHANGE = 3.0
#: Any other run may double or halve its step at first. That fades over about so many iterations.
_FADING_ITERATIONS = 300
#: Without a penalty, the step is lengthened until this residual or this iteration.
_UNPENALISED_RESIDUAL = 1e-9
_LAST_LENGTHENING = 30 * _PERIOD
#: A start's singular values below this share of its norm count as zero.
_NEGLIGIBLE = 1e-4
#: An iterate this many times the problem's length has run off, as on an unbounded problem.
_ESCAPE = 1e30

#: What a later run on other weights or data can start from: see `Splitting.memory`.
Memory = tuple[float, Parts]


class Splitting:
    """A run on a `CompositeProblem`, with the best point and the best lower bound found so far.

    A problem with no dual has no bound. `best` is then the latest point, with its residual.
    That must get much smaller than a gap, so such a run is accelerated.

    Parameters
    ----------
    problem, start
        The problem, and the parts to start from.
    earlier
        The `memory` of a run on the same arrays under other weights or data.
    last
        An iteration at which the gap is evaluated out of turn, because the run will end there.

    Attributes
    ----------
    parts : list of ndarray
        The iterate, which is changed in place.
    copies : list of Copy
        One for each norm and further term. `counts` has the number of copies of each part.
    step : float
        The step of both proxes.
    best, cost : list of ndarray, float
        The feasible point to report, and its objective.
    lower : float
        The best lower bound on the optimum.
    """

    def __init__(
        self,
        problem: CompositeProblem,
        start: Parts,
        earlier: Memory | None = None,
        last: int | None = None,
    ) -> None:
        self.problem = problem
        self._last = last
        self.best = problem.feasible(start)
        self.cost = problem.objective(self.best)
        self.lower = 0.0
        self.parts = [np.array(part, dtype=float, order="C") for part in self.best]
        self.copies = copies_for(problem.norms, problem.terms)
        self.counts = [count + len(problem.terms) for count in problem.structure.counts]
        #: The relative primal and dual residuals, where there is no gap.
        self.residuals = math.inf, math.inf
        self.step = problem.first_step()
        #: How far the copies were from agreeing, at the last iteration.
        self._disagreement = 0.0
        #: Whether the iterate is held at the edge of the smooth term's domain.
        self.stuck = False
        self._penalised = [copy for copy in self.copies if copy.norm.weight > 0]
        self._acting = [copy for copy in self.copies if copy.acts]
        self._top_weight = max(norm.weight for norm in problem.norms)
        if earlier is not None:
            self._recall(earlier)
        rng = np.random.default_rng(0)
        self._watched = [_some_positions(copy.low.size, rng) for copy in self._acting]
        #: The watched entries of the copies and of the multipliers, when the step was last adapted.
        self._seen: tuple[np.ndarray, np.ndarray] | None = None
        self.accelerated = not problem.has_dual and bool(self._acting)
        self._anderson: Anderson | None = None
        self._next_adaptation = 0.0
        self._first_size = math.hypot(*(np.linalg.norm(part) for part in self.parts))

    @property
    def gap(self) -> float:
        """A bound on ``(cost − optimum) / optimum``."""
        if self.cost == 0:
            return 0.0
        if not self.lower > 0:
            return math.inf
        return max(self.cost / self.lower - 1, 0.0) + _ROUNDING

    @property
    def stalled(self) -> bool:
        """Whether the gap is down to rounding errors."""
        return self.gap <= 2 * _ROUNDING

    @property
    def escaped(self) -> bool:
        """Whether the iterate has left every scale of the problem behind."""
        if self.problem.has_dual:
            return False
        limit = _ESCAPE * self.problem.scales.length
        return not all(np.linalg.norm(part) < limit for part in self.parts)

    @property
    def ending(self) -> Status | None:
        """The reason why no further iteration can help, if there is one."""
        if self.problem.has_dual:
            return Status.STALLED if self.stalled else None
        if self.escaped or not math.isfinite(self.cost):
            return Status.NOT_FINITE
        return Status.STALLED if self.stuck else None

    def report(self) -> Step:
        """The best point so far, for the driver."""
        if not self.problem.has_dual:
            return Step(self.best, self.cost, max(self.residuals))
        return Step(self.best, self.cost, self.gap, gap=self.gap)

    def offer(self, parts: Parts, cost: float) -> None:
        """Keep a feasible point if it is the best so far."""
        if cost <= self.cost:
            self.best, self.cost = parts, cost

    def infer_multipliers(self) -> None:
        """Without a `memory`, guess the multipliers that would make the start optimal.

        Each is a subgradient of its norm, and they add up to minus the gradient where there are no
        constraints. Starting from zero instead would threshold the start away.
        """
        # What a low threshold takes off the start is a subgradient there, up to its scale.
        for copy in self._penalised:
            copy.rest[...] = copy.norm.matrix(self.parts)
            level = _NEGLIGIBLE * float(np.linalg.norm(copy.rest)) or 1.0
            copy.threshold(level / copy.norm.weight, 0.0)
            copy.rest *= self.step * copy.norm.weight / level
        # The norms on a part share what is missing to minus its gradient, by their weights.
        slopes = [] if self.problem.constraint else self.problem.smooth(self.parts)[1]
        for at, slope in enumerate(slopes):
            sharing = [copy for copy in self._penalised if at in copy.rest_parts]
            missing = -self.step * slope - sum(copy.rest_parts[at] for copy in sharing)
            weight = sum(copy.norm.weight for copy in sharing)
            for copy in sharing:
                copy.rest_parts[at] += copy.norm.weight / weight * missing
        # No subgradient of a nuclear norm has a spectral norm above the weight.
        for copy in self._penalised:
            copy.rest /= max(1.0, spectral_norm(copy.rest) / (self.step * copy.norm.weight))
        self.lower = self.problem.lower_bound(self.parts, self.copies, self.step)

    def memory(self) -> Memory:
        """The threshold, and the multipliers in units of their weights. It only seeds a run."""
        return self.step * self._top_weight, [
            (copy.rest / (self.step * copy.norm.weight)).astype(np.float32)
            for copy in self._penalised
        ]

    def _recall(self, earlier: Memory) -> None:
        """Take the step and the multipliers from another run's `memory`."""
        threshold, directions = earlier
        self.step = threshold / self._top_weight
        for copy, direction in zip(self._penalised, directions, strict=True):
            np.multiply(direction, self.step * copy.norm.weight, out=copy.rest)

    def extrapolate(self, sign: int) -> None:
        """Accelerate an iteration whose whole state is each `rest` plus `sign` times the parts."""
        if not self.accelerated:
            return
        views = [pair for copy in self.copies for pair in copy.rest_parts.items()]
        image = joined([view + sign * self.parts[at] for at, view in views])
        self._anderson = self._anderson or Anderson(len(image))
        changes = split_like(self._anderson(image) - image, [view.shape for _, view in views])
        for (_, view), change in zip(views, changes, strict=True):
            view += change

    def threshold(self) -> None:
        """The prox of the penalty: split each copy's `rest` into `low` and `rest`."""
        allowed_error = 0.1 * self._disagreement / len(self.copies)  # too small to set the pace
        for copy in self.copies:
            copy.threshold(self.step, allowed_error)

    def is_due(self, iteration: int) -> bool:
        """Whether an iteration is one to `judge`."""
        return iteration % _PERIOD == 0 or iteration in (1, self._last)

    def review(self, iteration: int) -> None:
        """Right after `threshold`, and when it is due: judge the iterate and adapt the step."""
        if self.is_due(iteration):
            self.judge()
        if iteration % _PERIOD or iteration < self._next_adaptation:
            return
        if self.accelerated:
            self._next_adaptation = _ADAPTATION_SPACING * iteration
        if self._acting:
            self._adapt(iteration)
        elif max(self.residuals) > _UNPENALISED_RESIDUAL and iteration <= _LAST_LENGTHENING:
            self.rescale(10.0)  # with no penalty, a longer step is always nearer the minimiser

    def judge(self, on_target: bool = True) -> None:
        """Update the best point, and tighten the gap or measure the residuals.

        `on_target` is false while the copies belong to another penalty than the problem's, as in a
        continuation. Their residuals would then mean nothing.
        """
        problem = self.problem
        if problem.has_dual:
            self.offer(*problem.candidate(self.parts, self.copies))
            self.lower = max(self.lower, problem.lower_bound(self.parts, self.copies, self.step))
            return
        if self.escaped:
            return
        best, cost = problem.candidate(self.parts, self.copies)
        # Under a stiff term, or near the edge of its domain, cutting the rank can raise the cost.
        uncut = [part.copy() for part in problem.feasible(self.parts)]
        uncut_cost = problem.objective(uncut)
        if not cost <= uncut_cost + 1e-14 * abs(uncut_cost):
            best, cost = uncut, uncut_cost
        if math.isfinite(cost):
            self.best, self.cost = best, cost
            self.residuals = math.inf, math.inf
            if on_target:
                self._measure_residuals()

    def _measure_residuals(self) -> None:
        """Measure the relative residuals at the iterate.

        An iterate that tends to zero has no size to compare them to, so zero itself is tried too.
        """
        problem = self.problem
        self.residuals = relative_residuals(problem, self.parts, self.copies, self.step)
        if problem.terms:  # their residuals have a floor instead
            return
        if self._penalised:
            vanishing = not any(len(copy.thresholder.values) for copy in self._penalised)
        else:
            vanishing = float(np.linalg.norm(joined(self.parts))) <= 1e-12 * self._first_size
        zero_is_feasible = not (problem.constraint and problem.constraint.targets.any())
        if vanishing and zero_is_feasible:
            zero = [np.zeros_like(part) for part in self.parts]
            there = relative_residuals(problem, zero, self.copies, self.step)
            self.residuals = min(self.residuals, there, key=max)

    def _adapt(self, iteration: int) -> None:
        """Move the step towards the ratio of the primal to the dual distance lately travelled.

        That ratio estimates the one of the distances still to go, at which the bound on the
        method's error is least. The changes die out, so convergence is kept.
        """
        pairs = list(zip(self._acting, self._watched, strict=True))
        low = np.concatenate([copy.low.ravel("K")[where] for copy, where in pairs])
        dual = np.concatenate([copy.rest.ravel("K")[where] for copy, where in pairs]) / self.step
        seen, self._seen = self._seen, (low, dual)
        if seen is None:
            return
        primal_move = float(np.linalg.norm(low - seen[0]))
        dual_move = self.step * float(np.linalg.norm(dual - seen[1]))
        if primal_move == dual_move:
            return
        if self.accelerated:
            limit = _MOST_ACCELERATED_CHANGE
        else:
            limit = 1 + 1 / (1 + (iteration / _FADING_ITERATIONS) ** 2)
        factor = math.sqrt(primal_move / (dual_move or 1e-300))
        self.rescale(min(max(factor, 1 / limit), limit))

    def rescale(self, factor: float) -> None:
        """Multiply the step by `factor`, and keep the multipliers."""
        self.step *= factor
        if self._anderson:
            self._anderson.reset()
        for copy in self.copies:
            copy.rest *= factor

    def disagreement(self) -> None:
        """Replace each `low` by its difference from the parts, and measure that."""
        for copy in self.copies:
            for at, view in copy.low_parts.items():
                view -= self.parts[at]
        self._disagreement = math.hypot(*(np.linalg.norm(copy.low) for copy in self.copies))

    def relax(self) -> None:
        """After `disagreement`, move the multipliers further than the plain iteration would."""
        for copy in self.copies:
            copy.low *= _RELAXATION - 1
            copy.rest -= copy.low


def _some_positions(size: int, rng: np.random.Generator) -> np.ndarray:
    """The positions to watch in an array of `size` entries: all of them, or a sorted sample."""
    if size <= _WATCHED:
        return np.arange(size)
    return np.sort(rng.integers(size, size=_WATCHED))
