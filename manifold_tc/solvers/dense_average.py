"""The proximal average on a composite problem, whose estimates are dense.

Norms that overlap get an estimate each, as do further terms and the constraints. At a fixed τ the
estimates never quite agree, and their average misses the optimum by about 1/τ. So the relaxed
objective gets a term ``Σ_k ⟨M_k, Y_k − W⟩``, and each stage ends with
``M_k += τ share_k (Y_k − W)``. That is the method of multipliers, whose limit is a stationary point
of the problem itself, without τ growing for ever.
The symbols are those of `proximal_average`.

The first stages are a *continuation*: they start from a threshold so high that few singular values
pass, and lower it to the problem's own. That keeps the ranks low on the way.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..problems.split import Copy
from ..problems.structures import Parts, joined
from ..tensors.spectra import singular_values, spectral_norm
from ..terms.thresholds import threshold
from .driver import Step, Steps
from .proximal_average import DESCENT, Iterate, Relaxation, proximal_average
from .splitting import Splitting
from .status import Status

#: A stage ends once an iteration moves by this share of the disagreement, or at the longest.
_SETTLED = 0.3
_LONGEST_STAGE = 100
#: A stage of the continuation ends at this move, relative to a gradient step, or at the longest.
_ROUGHLY_SETTLED = 0.03
_LONGEST_ROUGH_STAGE = 30
#: The continuation ends once its threshold is within this factor of the problem's own.
_LEAST_STRETCH = 1.3
#: The largest factor by which one stage lowers τ.
_MOST_LOOSENING = 100.0
#: Stages over which the disagreement should halve.
_WINDOW = 10


class _Estimates(NamedTuple):
    rows: np.ndarray  # each estimate, with its parts end to end
    spectra: list[np.ndarray]  # for each norm, the singular values of its estimate


def dense_average(run: Splitting) -> Steps:
    """Iterate on any `CompositeProblem`. `run` lends its copies, and judges the iterates."""
    relaxation = _DenseRelaxation(run)
    rows = np.tile(joined(run.parts), (len(relaxation.shares), 1))
    spectra = [singular_values(norm.matrix(run.parts)) for norm in run.problem.norms]
    return proximal_average(relaxation, _Estimates(rows, spectra))


class _DenseRelaxation(Relaxation[_Estimates]):
    """The relaxed objective with multipliers. An iterate's `measured` is the average, ``W``."""

    def __init__(self, run: Splitting) -> None:
        self.run = run
        self.problem = run.problem
        self.unpacked = self.problem.structure.unpacked
        penalised = [copy for copy in run.copies if copy.norm.weight > 0]
        #: The norms that act on each of the first estimates. An estimate for each further term
        #: follows, and then one for the linear constraints.
        self.groups: list[list[Copy]] = [penalised] if penalised else []
        if max(self.problem.structure.counts) > 1:
            self.groups = [[copy] for copy in penalised]
        shares = [sum(copy.norm.weight for copy in group) for group in self.groups]
        self._norm_copies = run.copies[: len(self.problem.norms)]
        self._term_copies = run.copies[len(self.problem.norms) :]
        shares += [sum(shares) or 1.0] * len(self._term_copies)
        self._projects = self.problem.constraint is not None or not shares
        if self._projects:
            shares.append(sum(shares) or 1.0)
        self.shares = np.array(shares) / sum(shares)
        self.multipliers = np.zeros((len(shares), sum(part.size for part in run.parts)))
        #: τ
        self.curvature = self.problem.scales.curvature or max(run.counts) / run.step
        #: The penalty is ``stretch² κ(σ / stretch)``, whose threshold is `stretch` times that of κ.
        self.stretch = 1.0
        self._iteration = 0
        self._age = 0  # iterations in this stage
        self._gradient_norm = 0.0
        self._ahead = np.empty(0)  # where the last gradient was taken
        self._longest_stage = _LONGEST_STAGE
        #: The factor by which τ was last lowered, or 1 if it has been raised since.
        self._loosening = 1.0
        self._disagreements: list[float] = []

    def _gradient(self, vector: np.ndarray) -> np.ndarray:
        return joined(self.problem.smooth(self.unpacked(vector))[1])

    def _disagreement(self, current: Iterate[_Estimates]) -> float:
        """The root mean square distance of the estimates from their average."""
        return math.sqrt(self.shares @ np.sum((current.point.rows - current.measured) ** 2, axis=1))

    def iterate(self, point: _Estimates) -> Iterate[_Estimates]:
        """Average the estimates, and evaluate the relaxed objective with its multipliers."""
        mean = self.shares @ point.rows
        if not np.isfinite(mean).all():
            return Iterate(point, mean, math.nan)
        deviations = point.rows - mean
        pairs = zip(self.problem.norms, point.spectra, strict=True)
        cost = self.problem.fit_cost(self.unpacked(mean)) + np.vdot(self.multipliers, deviations)
        cost += self.stretch**2 * sum(norm.of_spectrum(s / self.stretch) for norm, s in pairs)
        for term, row in zip(self.problem.terms, point.rows[len(self.groups) :], strict=False):
            cost += term.value(self.unpacked(row))
        cost += 0.5 * self.curvature * self.shares @ np.sum(deviations**2, axis=1)
        return Iterate(point, mean, float(cost))

    def first_report(self, current: Iterate[_Estimates]) -> Step:
        return self.run.report()

    def begin(self, current: Iterate[_Estimates]) -> Iterate[_Estimates]:
        self.stretch = math.inf
        self._lower_threshold(current)
        return self.iterate(current.point)

    def _lower_threshold(self, current: Iterate[_Estimates]) -> None:
        """Lower `stretch` until a gradient step lets its largest singular values through."""
        slopes = self.problem.tangent(self.unpacked(self._gradient(current.measured)))
        excess = 0.0  # the largest singular value of a gradient step, over its threshold
        for group, share in zip(self.groups, self.shares, strict=False):
            for norm in (copy.norm for copy in group):
                level = threshold(norm.penalty, norm.weight / (share * self.curvature))
                excess = max(excess, spectral_norm(norm.matrix(slopes)) / (self.curvature * level))
        stretch = DESCENT * min(self.stretch, excess, 1e16)
        self.stretch = stretch if stretch > _LEAST_STRETCH else 1.0

    def advance(
        self, current: Iterate[_Estimates], before: Iterate[_Estimates], momentum: float, age: int
    ) -> _Estimates:
        """Take a gradient step from the extrapolated average, and then each estimate's prox."""
        self._ahead = ahead = current.measured + momentum * (current.measured - before.measured)
        gradient = self._gradient(ahead)
        self._gradient_norm = float(np.linalg.norm(gradient))
        rows = ahead - (gradient + self.multipliers / self.shares[:, None]) / self.curvature
        if not math.isfinite(np.vdot(rows, rows)):
            return _Estimates(np.full_like(rows, np.nan), [])
        for row, group, share in zip(rows, self.groups, self.shares, strict=False):
            self._apply_prox(group, self.unpacked(row), 1 / (share * self.curvature), self.stretch)
        for number, copy in enumerate(self._term_copies, len(self.groups)):
            step = 1 / (self.shares[number] * self.curvature)
            self._apply_prox([copy], self.unpacked(rows[number]), step, stretch=1.0)
        if self._projects:
            rows[-1] = joined(self.problem.project(self.unpacked(rows[-1])))
        return _Estimates(rows, [self.stretch * c.thresholder.values for c in self._norm_copies])

    def _apply_prox(self, group: list[Copy], parts: Parts, step: float, stretch: float) -> None:
        """Replace an estimate's parts, in place, by the prox of its stretched penalties."""
        for copy in group:
            for at, view in copy.rest_parts.items():
                np.divide(parts[at], stretch, out=view)
            copy.threshold(step, 0.0)
            copy.rest *= self.run.step / step  # the multiplier, in the run's units
            for at, view in copy.low_parts.items():
                np.multiply(view, stretch, out=parts[at])

    def is_safe(self, current: Iterate[_Estimates], new: Iterate[_Estimates]) -> bool:
        return math.isfinite(new.cost) and not self._exceeds_curvature(
            current.measured, new.measured
        )

    def _exceeds_curvature(self, start: np.ndarray, end: np.ndarray) -> bool:
        """Whether the smooth term's curvature between two points exceeds τ."""
        move = end - start
        if not np.linalg.norm(move) > 1e-14 * np.linalg.norm(end):
            return False
        bend = (self._gradient(end) - self._gradient(start)) @ move
        return not bend <= 1.01 * self.curvature * (move @ move)

    def accepts(
        self, current: Iterate[_Estimates], new: Iterate[_Estimates], momentum: float
    ) -> bool:
        """Whether to keep the new iterate: by its cost, or by its direction if costs are level."""
        if not abs(new.cost - current.cost) <= 1e-13 * abs(current.cost):
            kept = math.isfinite(new.cost) and super().accepts(current, new, momentum)
            # A step that is a little too long still lowers the cost, but makes momentum unstable.
            if not kept and momentum and self._exceeds_curvature(self._ahead, new.measured):
                self.stiffen()
            return kept
        # The costs differ by rounding, so ask whether the step turned back on the momentum.
        onward = (new.measured - self._ahead) @ (new.measured - current.measured) >= 0
        return bool(onward) and self.is_safe(current, new)

    def stiffen(self) -> None:
        self.curvature *= 2
        if self._loosening > 1:  # no longer step is to be had, so momentum needs longer stages
            self._longest_stage *= 4
            self._loosening = 1.0

    def review(
        self,
        new: Iterate[_Estimates],
        current: Iterate[_Estimates],
        before: Iterate[_Estimates],
        momentum: float,
        age: int,
    ) -> tuple[Step, bool]:
        """Have the run judge the average when that is due, and say whether the stage is over."""
        run = self.run
        self._age = age
        self._iteration += 1
        if run.is_due(self._iteration):
            run.parts = self.problem.project(self.unpacked(new.measured.copy()))
            run.judge(on_target=self.stretch == 1)
        moved = float(np.linalg.norm(new.measured - self._ahead))
        if self.stretch > 1:
            settled = self.curvature * moved <= _ROUGHLY_SETTLED * self._gradient_norm
            ended = settled or age >= _LONGEST_ROUGH_STAGE
        else:
            settled = moved <= _SETTLED * self._disagreement(new)
            ended = settled or age >= self._longest_stage
        return run.report(), ended

    def next_stage(self, current: Iterate[_Estimates]) -> None:
        """Lower the threshold during the continuation, and after it update the multipliers."""
        if self.stretch > 1:
            self._lower_threshold(current)
            return
        deviations = current.point.rows - current.measured
        self.multipliers += self.curvature * self.shares[:, None] * deviations
        self.multipliers -= self.shares[:, None] * self.multipliers.sum(axis=0)  # they sum to 0
        self._adapt_curvature(current)

    def _adapt_curvature(self, current: Iterate[_Estimates]) -> None:
        """Lower τ after a stage that ran out, and raise it if the estimates are slow to agree."""
        seen = self._disagreements
        seen.append(self._disagreement(current))
        if self._age >= self._longest_stage:  # the step is what holds it back
            self._loosening = min(2 * self._loosening, _MOST_LOOSENING)
            self.curvature /= self._loosening
            seen.clear()
        elif len(seen) > _WINDOW and seen[-1] > 0.5 * seen[-1 - _WINDOW]:
            if seen[-1] > 1e-13 * np.linalg.norm(current.measured):  # not only rounding
                self.curvature *= 2
            seen.clear()

    def ending(self) -> Status | None:
        return self.run.ending
