"""Bayesian CP for noise that is not Gaussian with one variance.

- `RobustCP` models the bulk of the values, and ignores gross errors.
- `ProbitCP` gives the probability of the higher of two values.
- `SquareRootCP` models square roots, which evens out the noise of counts.
- `UnevenNoiseCP` has a noise variance for each slice.

The last two gain little, so they are tried only if the plain chain is near the best member. Inside
holes they may be steadied by an anchor (see `anchors.py`).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ....data.observations import Observations, with_values
from ....units.standard import BULK
from ...protocol import Task
from ..levels import find_levels
from .anchors import anchored, choose_anchor
from .bayesian_cp import BayesianCP
from .encoding import Encoding, label_encoding
from .posterior import ChainMember, ChainState, PosteriorModel, affordable_rank

# A robust chain would spend on outliers any component that the entries cannot determine.
_ENTRIES_PER_PARAMETER = 4
_LEAST_ROBUST_RANK = 5
# In robust deviations: plainly an outlier, and still safe in single precision.
_FARTHEST_TARGET = 300

# Cells enough to estimate one variance from.
_VARIANCE_CELLS = 5000

# The plain chain must be within this factor of the best error.
_NEAR_BEST = 1.4
# An anchor and square roots together can make up for this factor.
_ANCHORED_ROOTS_NEAR_BEST = 2.5

# In mean errors: a cap, so that one outlier cannot make its slice look noisy.
_ERROR_CAP = 5.0
# Noise is uneven if the slices explain more of its variance than chance would, by this many
# standard deviations and this share. Less is not worth a chain, however significant.
_SIGNIFICANT = 4
_LEAST_EXPLAINED = 0.05


@dataclass(frozen=True)
class RobustCP(ChainMember):
    """A chain with Cauchy weights. The search for outliers reads its residuals."""

    name = "robust Bayesian CP"
    noise = "cauchy"
    likelihood = "cauchy"
    effort = 0.7  # finding outliers takes less accuracy than predicting
    time_share = 0.2

    def suits(self, task: Task) -> bool:
        return task.units.kind != "binary"

    def chosen(self, task: Task) -> ChainMember:
        determined = len(task.entries) // (_ENTRIES_PER_PARAMETER * sum(task.shape))
        rank = min(affordable_rank(task), max(determined, _LEAST_ROBUST_RANK))
        return replace(self, rank=self.rank or rank)

    def encoding(self, task: Task) -> Encoding:
        """Return units that no outlier can inflate."""
        low, middle, high = np.quantile(task.entries.values, BULK).tolist()
        return Encoding.uniform(task, middle, (high - low) / 2 or 1.0)

    def targets(self, task: Task, encoding: Encoding) -> Observations:
        targets = encoding.targets(task.shown)
        return with_values(targets, targets.values.clip(-_FARTHEST_TARGET, _FARTHEST_TARGET))


@dataclass(frozen=True)
class ProbitCP(ChainMember):
    """A chain with a probit link, for data that hold two values only."""

    name = "Bayesian CP of probabilities"
    noise = "probit"
    likelihood = "probit"
    effort = 1.5  # a chain with latent values mixes more slowly

    def suits(self, task: Task) -> bool:
        return task.units.kind == "binary" and not task.settled

    def encoding(self, task: Task) -> Encoding:
        return label_encoding(task, "probit")

    def calibrated(self, model: PosteriorModel, state: ChainState) -> PosteriorModel:
        """Shrink the scores: for a Gaussian s, the mean of Φ(s) is Φ(mean / √(1 + variance))."""
        # Mixing the indices of different entries gives gaps that are as typical as the entries.
        indices = state.chain.obs.indices
        size = (_VARIANCE_CELLS, indices.shape[1])
        picks = np.random.default_rng(0).integers(len(indices), size=size)
        cells = np.take_along_axis(indices, picks, axis=0)
        variance = np.mean((state.chain.predict(cells) - state.mean._values_at(cells)) ** 2)
        return replace(model, gain=1 / math.sqrt(1 + variance))


def _is_skewed(task: Task) -> bool:
    """Tell whether the values are never negative, and have a long tail or unequal levels."""
    return task.units.kind == "skewed" or find_levels(task) is not None


def is_chain_near_best(task: Task) -> bool:
    """Tell whether the plain chain is near enough to the best member to be worth refining.

    Parameters
    ----------
    task : Task
        Of a pilot fit.

    Returns
    -------
    bool
    """
    if task.settled or task.units.kind == "binary":
        return False
    error = task.error_of(BayesianCP.name)
    if error <= _NEAR_BEST * task.best_error:
        return True
    is_near = error <= _ANCHORED_ROOTS_NEAR_BEST * task.best_error
    return is_near and bool(choose_anchor(task)) and _is_skewed(task)


@dataclass(frozen=True)
class _AnchoredMember(ChainMember):
    """A chain that is steadied by the member named `anchor`, or by none if that is ""."""

    anchor: str | None = None

    def _anchor(self, task: Task) -> str:
        return choose_anchor(task) if self.anchor is None else self.anchor

    def chosen(self, task: Task) -> ChainMember:
        return replace(self, rank=self.rank or affordable_rank(task), anchor=self._anchor(task))

    def targets(self, task: Task, encoding: Encoding) -> Observations:
        fills = {name: result.fill for name, result in task.results.items()}
        anchor = {**fills, **task.shown.fills}.get(self.anchor or "")
        if anchor is None or anchor.shape != task.shape:
            return encoding.targets(task.shown)
        return encoding.targets(task.shown, anchored(task, anchor))

    def supersedes(self, task: Task) -> tuple[str, ...]:
        return (BayesianCP.name, RobustCP.name) if self.anchor else ()


@dataclass(frozen=True)
class SquareRootCP(_AnchoredMember):
    """A chain of the square roots of skewed values, relative to any slice levels."""

    name = "Bayesian CP of square roots"

    def suits(self, task: Task) -> bool:
        return is_chain_near_best(task) and _is_skewed(task)

    def encoding(self, task: Task) -> Encoding:
        zero = task.units.zero
        roots = Encoding(zero, np.ones_like(zero), "square", levels=find_levels(task))
        variance = float(roots.targets(task.shown).values.var())
        return replace(roots, unit=roots.unit * (variance or 1.0))

    def calibrated(self, model: PosteriorModel, state: ChainState) -> PosteriorModel:
        """Add the noise's variance to the squares."""
        return replace(model, encoding=replace(model.encoding, shift=1 / state.chain.precision))


@dataclass(frozen=True)
class UnevenNoiseCP(_AnchoredMember):
    """A chain with a noise variance for each slice, of the values relative to any slice levels."""

    name = "Bayesian CP with uneven noise"
    noise = "uneven"

    def suits(self, task: Task) -> bool:
        return is_chain_near_best(task) and (_has_uneven_noise(task) or bool(self._anchor(task)))

    def encoding(self, task: Task) -> Encoding:
        levels = find_levels(task)
        if levels is None:
            return Encoding.uniform(task)
        relative = replace(Encoding.uniform(task, levels.zero), levels=levels)
        ratios = relative.targets(task.shown).values
        spread = float(ratios.std()) or 1.0
        return replace(relative, unit=relative.unit * spread, shift=float(ratios.mean()) / spread)


def _has_uneven_noise(task: Task) -> bool:
    """Tell, by an analysis of variance, whether the least held-out errors differ between slices."""
    best = min(task.results.values(), key=lambda result: result.error)
    sizes = np.abs(best.errors)
    sizes = np.minimum(sizes / (sizes.mean() or 1.0), _ERROR_CAP)
    sizes -= sizes.mean()
    for column in task.held.indices.T:
        counts, sums = np.bincount(column), np.bincount(column, sizes)
        between = np.sum(sums[counts > 0] ** 2 / counts[counts > 0])
        slices = np.count_nonzero(counts)
        by_chance = slices + _SIGNIFICANT * math.sqrt(2 * slices)
        if between > sizes.var() * (by_chance + _LEAST_EXPLAINED * len(sizes)):
            return True
    return False
