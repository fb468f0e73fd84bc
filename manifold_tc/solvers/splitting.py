"""The state that the splitting solvers share: the copies, the step, and the gap or the residual."""

from __future__ import annotations

import math

import numpy as np

from ..problems.composite import CompositeProblem
from ..problems.split import Copy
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
#: An accelerated run loses its history with each new step, so it adapts the step ever more rarely,
#: at iterations that grow by one factor, and by up to another.
_SPACING, _RARE_CHANGE = 1.3, 3.0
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
    """

    def __init__(
        self,
        problem: CompositeProblem,
        start: Parts,
        earlier: Memory | None = None,
        last: int | None = None,
    ) -> None:
        self.problem, self._last = problem, last
        self.best = problem.feasible(start)
        self.cost, self.lower = problem.objective(self.best), 0.0
        self.parts = [np.array(part, dtype=float, order="C") for part in self.best]
        self.copies = [Copy(norm) for norm in problem.norms]
        self.counts = problem.structure.counts
        #: The primal and the dual one, where there is no gap.
        self.residuals = math.inf, math.inf
        self.step = problem.first_step()
        #: How far the copies were from agreeing, at the last iteration.
        self.residual = 0.0
        #: Whether the iterate is held at the edge of the smooth term's domain.
        self.stuck = False
        self._penalised = [copy for copy in self.copies if copy.norm.weight > 0]
        self._top_weight = max(norm.weight for norm in problem.norms)
        if earlier is not None:
            self.step = earlier[0] / self._top_weight
            for copy, direction in zip(self._penalised, earlier[1], strict=True):
                np.multiply(direction, self.step * copy.norm.weight, out=copy.rest)
        rng = np.random.default_rng(0)
        self._watched = [
            np.sort(rng.integers(size, size=_WATCHED)) if size > _WATCHED else np.arange(size)
            for size in (copy.low.size for copy in self._penalised)
        ]
        self._seen: tuple[np.ndarray, np.ndarray] | None = None
        self.accelerated = not problem.has_dual and bool(self._penalised)
        self._anderson: Anderson | None = None
        self._next_change = 0.0
        self._first_size = math.hypot(*(np.linalg.norm(part) for part in self.parts))

    @property
    def gap(self) -> float:
        """A bound on ``(cost − optimum) / optimum``."""
        if self.cost == 0:
            return 0.0
        return max(self.cost / self.lower - 1, 0.0) + _ROUNDING if self.lower > 0 else math.inf

    @property
    def stalled(self) -> bool:
        """Whether the gap is down to rounding errors."""
        return self.gap <= 2 * _ROUNDING

    @property
    def escaped(self) -> bool:
        """Whether the iterate has left every scale of the problem behind."""
        if self.problem.has_dual:
            return False
        limit = _ESCAPE * self.problem.units.length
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
        for copy in self._penalised:
            copy.rest[...] = copy.norm.matrix(self.parts)
            level = 1e-4 * float(np.linalg.norm(copy.rest)) or 1.0
            copy.threshold(level / copy.norm.weight, 0.0)
            copy.rest *= self.step * copy.norm.weight / level
        slopes = [] if self.problem.constraint else self.problem.smooth(self.parts)[1]
        for at, slope in enumerate(slopes):
            sharing = [copy for copy in self._penalised if at in copy.rest_parts]
            missing = -self.step * slope - sum(copy.rest_parts[at] for copy in sharing)
            weight = sum(copy.norm.weight for copy in sharing)
            for copy in sharing:
                copy.rest_parts[at] += copy.norm.weight / weight * missing
        for copy in self._penalised:
            copy.rest /= max(1.0, spectral_norm(copy.rest) / (self.step * copy.norm.weight))
        self.lower = self.problem.lower_bound(self.parts, self.copies, self.step)

    def memory(self) -> Memory:
        """The threshold, and the multipliers in units of their weights. It only seeds a run."""
        return self.step * self._top_weight, [
            (copy.rest / (self.step * copy.norm.weight)).astype(np.float32)
            for copy in self._penalised
        ]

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
        for copy in self.copies:
            copy.threshold(self.step, 0.1 * self.residual / len(self.copies))

    def is_due(self, iteration: int) -> bool:
        """Whether an iteration is one to `judge`."""
        return iteration % _PERIOD == 0 or iteration in (1, self._last)

    def review(self, iteration: int) -> None:
        """Right after `threshold`, and when it is due: judge the iterate and adapt the step."""
        if self.is_due(iteration):
            self.judge()
        if iteration % _PERIOD or iteration < self._next_change:
            return
        self._next_change = _SPACING * iteration * self.accelerated
        if self._penalised:
            self._adapt(iteration)
        elif max(self.residuals) > 1e-9 and iteration <= 30 * _PERIOD:
            self.rescale(10.0)  # with no penalty, a longer step is always nearer the minimiser

    def judge(self, on_target: bool = True) -> None:
        """Tighten the gap, or measure the residual if the copies are those of this very penalty."""
        problem = self.problem
        if problem.has_dual:
            self.offer(*problem.candidate(self.parts, self.copies))
            self.lower = max(self.lower, problem.lower_bound(self.parts, self.copies, self.step))
        elif not self.escaped:
            best, cost = problem.candidate(self.parts, self.copies)
            # Under a stiff term, or near the edge of its domain, the cut can raise the cost.
            whole = [part.copy() for part in problem.feasible(self.parts)]
            if not cost <= (uncut := problem.objective(whole)) + 1e-14 * abs(uncut):
                best, cost = whole, uncut
            if math.isfinite(cost):
                self.best, self.cost, self.residuals = best, cost, (math.inf, math.inf)
                if on_target:
                    self._measure_residuals()

    def _measure_residuals(self) -> None:
        """At the iterate, or at zero if it tends there, since it then has no size to compare to."""
        problem = self.problem
        self.residuals = relative_residuals(problem, self.parts, self.copies, self.step)
        if self._penalised:
            vanishing = not any(len(copy.thresholder.values) for copy in self._penalised)
        else:
            vanishing = float(np.linalg.norm(joined(self.parts))) <= 1e-12 * self._first_size
        if vanishing and not (problem.constraint and problem.constraint.targets.any()):
            zero = [np.zeros_like(part) for part in self.parts]
            there = relative_residuals(problem, zero, self.copies, self.step)
            self.residuals = min(self.residuals, there, key=max)

    def _adapt(self, iteration: int) -> None:
        """Move the step towards the ratio of the primal to the dual distance lately travelled.

        That ratio estimates the one of the distances still to go, at which the bound on the
        method's error is least. The changes die out, so convergence is kept.
        """
        pairs = list(zip(self._penalised, self._watched, strict=True))
        low = np.concatenate([copy.low.ravel("K")[where] for copy, where in pairs])
        dual = np.concatenate([copy.rest.ravel("K")[where] for copy, where in pairs]) / self.step
        seen, self._seen = self._seen, (low, dual)
        if seen is None:
            return
        primal_move = float(np.linalg.norm(low - seen[0]))
        dual_move = self.step * float(np.linalg.norm(dual - seen[1]))
        if primal_move == dual_move:
            return
        limit = _RARE_CHANGE if self.accelerated else 1 + 1 / (1 + (iteration / 300) ** 2)
        self.rescale(min(max(math.sqrt(primal_move / (dual_move or 1e-300)), 1 / limit), limit))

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
        self.residual = math.hypot(*(np.linalg.norm(copy.low) for copy in self.copies))

    def relax(self) -> None:
        """After `disagreement`, move the multipliers further than the plain iteration would."""
        for copy in self.copies:
            copy.low *= _RELAXATION - 1
            copy.rest -= copy.low
