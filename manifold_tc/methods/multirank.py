"""The search space that Tucker and the tensor train share: several ranks, and a ridge on ``‖W‖²``.

Such a model has one rank for each *cut* of the tensor (a mode of Tucker, a bond of a train), and
singular values at each cut. Its weight shrinks it by about ``reg / (reg + unit)``, where ``unit``
is the data term's mean curvature over all cells: under the squared loss, the observed fraction.

A spare component can lower ``‖W‖`` by cancelling the model in the gaps alone, often in so few of
them that no held-out entry shows it. That also relieves the shrinkage of the observed entries, so
under a strong weight a model with such a component seems the better one. The *light weight*

    reg = RIDGE_SHARE · unit · residual² / (residual² + model²)

with both sizes taken on the training entries, has a bias below the noise and does no such harm.
A backend may grow under a stronger *working weight*. Its last steps are then compared again under
the light one, before a rank is kept.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from ..data.entries import Entries
from ..tensors.factored import FactoredTensor
from ..terms.losses import Loss
from .refit import DriftCheck
from .search_space import Finish, Ladder, M, Proposal, SearchSpace, Walk
from .validation import Trial, Validator

Ranks = tuple[int, ...]

#: The gain that a larger model needs.
GAIN = 0.003
#: The gain that a step needs once the model is nearly exact, when its error is in a few entries.
_NEARLY_EXACT_GAIN = 0.2
#: A model that leaves less than this share of a constant's residual is *nearly exact*.
_NEARLY_EXACT = 0.01
#: Growth ends at once where it raises the error by this factor.
_HOPELESS = 1.1
_RIDGE_SHARE = 0.1
#: The weight is lowered while its bias is above this share of the residual.
_TOLERATED_BIAS = 0.1
#: In a nearly exact model, the ratio of singular values that sets spare components apart.
_SPECTRAL_GAP = 1e-3
#: The strongest weight, in units. It leaves a sixth of the model.
_STRONGEST = 5
#: An error that counts as zero, as a share of the data's mean: what rounding leaves of an offset.
_ROUNDING = 1e-13
#: How many earlier steps of growth are kept, to be compared again once the weight is tuned.
_MILESTONES = 3
REG_WALK = Walk("reg", (0.2, 4.0), most_moves=30, gain_up=GAIN / 10, gain_down=GAIN / 10)


class Sizes(NamedTuple):
    """A model on some entries. Sizes are root mean squares under the loss's working weights."""

    #: The size of what is left to fit, in the model's units.
    residual: float
    #: The size of the model's values.
    model: float
    #: The sum of the working weights.
    curvature: float


class MultiRankSpace(SearchSpace[M]):
    """A base for the spaces of Tucker and the tensor train.

    A subclass gives `starts`, the members below that raise `NotImplementedError`, and any
    `neighbours`. It calls `set_scale` in its constructor.
    """

    method: Any
    skips_empty_slices = True
    trims_early = True
    #: Whether trimming first drops many components at once, even where the model is not exact.
    drops_many = True
    #: Whether the working weight is stronger than the light one. Its bias then hides the gain of
    #: weak components, so they are not asked for a sure gain until the weight is tuned.
    grows_under_bias = False
    #: How many cuts are tried alone, the weakest first, before trimming gives up.
    single_cuts = 1

    def __init__(self, method: M, validator: Validator) -> None:
        super().__init__(method, validator)
        self.shape = self.train.shape
        #: The latest steps of growth that were the best in their turn, the smallest first.
        self.milestones: deque[Trial] = deque(maxlen=_MILESTONES)
        #: The ranks and weights that trimming has refused by a significant margin.
        self._surely_too_small: set[tuple[Ranks, float]] = set()
        self._training_sizes: WeakKeyDictionary[Trial, Sizes] = WeakKeyDictionary()
        self._held_out_sizes: WeakKeyDictionary[Trial, Sizes] = WeakKeyDictionary()

    # What a backend describes

    def attainable(self, rank: Iterable[int]) -> Ranks:
        """Return the nearest ranks, none higher, that a tensor of this shape can have."""
        raise NotImplementedError

    def dimension(self, rank: Ranks) -> int:
        """Return the number of free parameters at these ranks."""
        raise NotImplementedError

    def spectra(self, trial: Trial) -> Sequence[np.ndarray]:
        """Return each cut's singular values, largest first, scaled like the size of an entry."""
        raise NotImplementedError

    def sizes(self, entries: Entries, tensor: Any, loss: Loss) -> Sizes:
        """Measure a model of this backend's form on some entries."""
        raise NotImplementedError

    # The scale of errors and weights

    def set_scale(self, constant: FactoredTensor, loss: Loss, precision: float) -> None:
        """Take the scales of weights and errors from the best `constant` model.

        An error below the share `precision` of that model's residual counts as zero.
        """
        on_train = self.sizes(self.train, constant, loss)
        self.unit = on_train.curvature / math.prod(map(float, self.shape))
        self.spread = self.sizes(self.scores.held[0], constant, loss).residual
        if loss._metric_in_data_units:
            self.exact = precision * on_train.residual + _ROUNDING * on_train.model

    def _measured(self, trial: Trial, entries: Entries, known: WeakKeyDictionary) -> Sizes:
        """Return the `sizes` of the trial's first fold, through the cache `known`."""
        if trial not in known:
            fit = trial.fits[0]
            known[trial] = self.sizes(entries, fit.tensor, fit.method.loss_function)
        return known[trial]

    def training_sizes(self, trial: Trial) -> Sizes:
        """Return the sizes of the trial's model on the training entries."""
        return self._measured(trial, self.train, self._training_sizes)

    def held_out_residual(self, trial: Trial) -> float:
        """Return the size of the held-out residuals in the model's units, less outliers' share."""
        return self._measured(trial, self.scores.held[0], self._held_out_sizes).residual

    def is_nearly_exact(self, trial: Trial) -> bool:
        """Tell whether the model leaves almost nothing of a constant's held-out residual."""
        return self.held_out_residual(trial) < _NEARLY_EXACT * self.spread

    def working_reg(self, trial: Trial) -> float:
        """Return the weight under which to grow from `trial`. By default it is the light one."""
        return self.light_reg(trial)

    def light_reg(self, trial: Trial) -> float:
        """Return the light weight that the trial's training residual suggests."""
        sizes = self.training_sizes(trial)
        left = sizes.residual**2
        return _RIDGE_SHARE * self.unit * left / (left + sizes.model**2 or 1.0)

    # Growing

    def at_rank(self, rank: Sequence[int], start: Trial | None, gain: float = 0.0) -> Proposal:
        """Propose `rank` under the user's weight, or else the working weight of `start`.

        The fit begins at `start`, if given. `gain` is passed on to the `Proposal`.
        """
        reg = self.method.reg
        if reg is None:
            reg = 0.0 if start is None else self.working_reg(start)
        return Proposal(self.method._with_options(rank=rank, reg=reg), start, gain=gain)

    def next_rank(self, rank: Ranks) -> Ranks:
        """Return ranks that are higher by 1, or by a quarter, at every cut that can take it."""
        return self.attainable([r + max(r // 4, 1) for r in rank])

    def is_affordable(self, rank: Ranks) -> bool:
        """Tell whether there are as many training entries as free parameters."""
        return self.dimension(rank) <= len(self.train)

    def at_larger_rank(self, rank: Iterable[int], start: Trial) -> Proposal | None:
        """Propose `rank` from `start`, unless it is no larger or is not affordable."""
        larger = self.attainable(rank)
        if larger == start.method.rank or not self.is_affordable(larger):
            return None
        return self.at_rank(larger, start, GAIN)

    def rank_ladder(self, trial: Trial) -> Ladder | None:
        return RankLadder(self, trial) if self.method.rank is None else None

    def lighter(self, trial: Trial) -> Proposal | None:
        if self.method.reg is not None:
            return None
        reg = self.light_reg(trial)
        # Both as shares of the model: the bias of the trial's weight, and the residual.
        bias = trial.method.reg / self.unit
        residual = math.sqrt(reg / self.unit / _RIDGE_SHARE)
        if bias <= _TOLERATED_BIAS * residual or reg > trial.method.reg / 2:
            return None
        return Proposal(trial.method._with_options(reg=reg), trial)

    # Trimming

    def smaller(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Proposal | None:
        """Propose the next lower rank to try in place of `trial`, or None if there is none.

        Once the weight is tuned, an earlier step of growth is tried first.
        """
        if self.method.rank is not None:
            return None
        if self.is_tuned:
            if milestone := self._milestone_below(trial, verdicts):
                return milestone
            assert self.leader is not None
            if not self.grows_under_bias and trial.method.reg >= self.leader.method.reg:
                return None  # it has been trimmed under this weight, or a lighter one
        rank = next(self._lower_ranks(trial, verdicts), None)
        if rank is None:
            return None
        if self.is_tuned or self.grows_under_bias:
            return Proposal(trial.method._with_options(rank=rank), trial)
        return self.at_rank(rank, trial)

    def _milestone_below(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Proposal | None:
        """Propose the last smaller step of growth again, if its weight may have held it back.

        It starts from its own fit. Cutting `trial` down would keep a spare component that has
        grown large in the gaps, and drop a real one.
        """
        if self.method.reg is not None:
            return None
        rank = trial.method.rank
        nested = [each for each in self.milestones if _is_within(each.method.rank, rank)]
        smaller = [each for each in nested if each.method.rank != rank]
        if not smaller or smaller[-1].method.rank in verdicts:
            return None
        milestone = smaller[-1]
        reg = min(trial.method.reg, self.light_reg(trial))
        if reg > milestone.method.reg / 2:
            return None
        return Proposal(milestone.method._with_options(reg=reg), milestone)

    def _lower_ranks(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Iterator[Ranks]:
        """Yield untried ranks without all the weak components, half of them, and then just one."""
        rank = trial.method.rank

        def without(cuts: list[int]) -> Ranks:
            return self.attainable(rank - np.bincount(cuts, minlength=len(rank)))

        refused = [other for other, accepted in verdicts.items() if not accepted]
        if self.drops_many or self.is_exact(trial):
            weak = self._weak_cuts(trial, with_gap=self.is_nearly_exact(trial))
            count = len(weak)
            while count > 1:
                lower = without(weak[:count])
                if not any(_is_within(lower, other) for other in refused):
                    yield lower
                count //= 2
        for cut in list(dict.fromkeys(self._weak_cuts(trial)))[: self.single_cuts]:
            lower = without([cut])
            is_known = self.is_tuned and (lower, trial.method.reg) in self._surely_too_small
            if lower not in refused and not is_known:
                yield lower

    def _weak_cuts(self, trial: Trial, with_gap: bool = False) -> list[int]:
        """Return the cut of each component that may be spare, the weakest first.

        A small error comes from a few entries and overstates the noise. `with_gap` then asks also
        for a gap in the spectrum, unless the model is exact.
        """
        # Dropping a component adds its square to the squared error, unless it fitted noise.
        noise = 2 * max(self.held_out_residual(trial), self.exact)
        weak = []
        for cut, values in enumerate(self.spectra(trial)):
            limit = noise
            if with_gap and not self.is_exact(trial):
                limit = min(noise, _SPECTRAL_GAP * values[values > noise].min(initial=math.inf))
            weak += [(value, cut) for value in values[1:] if value <= limit]
        return [cut for _, cut in sorted(weak)]

    def does_as_well(self, smaller: Trial, lowest: Trial) -> bool:
        if self.surely_improves(lowest, smaller, GAIN / 3):
            self._surely_too_small.add((smaller.method.rank, smaller.method.reg))
            return False
        if self.grows_under_bias and not self.is_tuned:
            return not self.improves(lowest, smaller, GAIN / 3)
        return True

    # Tuning

    def unweighted(self, best: Trial) -> Proposal | None:
        if self.method.reg is not None or not best.method.reg:
            return None
        if self.is_nearly_exact(best):
            return Proposal(best.method._with_options(reg=0.0), best, gain=GAIN)
        # Outliers among the held-out entries hide the small gains of a walk towards 0.
        if self.method.loss_function._is_robust:
            return Proposal(best.method._with_options(reg=0.0), best)
        return None

    def walks(self) -> Sequence[Walk]:
        return [REG_WALK] if self.method.reg is None else []

    def reweighted(self, best: Trial, name: str, factor: float) -> Proposal | None:
        reg = factor * best.method.reg
        if not best.method.reg and factor > 1:
            reg = self.light_reg(best)
        if not 0 < reg < _STRONGEST * self.unit:
            return None
        return Proposal(best.method._with_options(reg=reg), best)

    def finish(self, best: Trial) -> Finish | None:
        if self.method.loss_function._metric_in_data_units and not self.is_exact(best):
            return DriftCheck(best, self.train)
        return None


def _is_within(rank: Ranks, limit: Ranks) -> bool:
    """Tell whether `rank` is at most `limit` at every cut."""
    return bool(np.all(np.less_equal(rank, limit)))


class RankLadder(Ladder):
    """Higher ranks at every cut, until two steps in a row have failed or one has done harm."""

    def __init__(self, space: MultiRankSpace, first: Trial) -> None:
        super().__init__(first, GAIN)
        self.space = space
        if first not in space.milestones:
            space.milestones.append(first)

    def is_hopeless(self) -> bool:
        """Tell whether the latest step has raised the error so far that no other is worth a try."""
        did_harm = self.latest.error > _HOPELESS * self.best.error > 0
        return did_harm and not self.space.is_nearly_exact(self.best)

    def next_step(self) -> Proposal | None:
        if self.is_hopeless():
            return None
        return self.space.at_larger_rank(self.space.next_rank(self.latest.method.rank), self.latest)

    def add(self, trial: Trial) -> None:
        self.gain = _NEARLY_EXACT_GAIN if self.space.is_nearly_exact(self.best) else GAIN
        super().add(trial)
        if self.best is trial:
            self.space.milestones.append(trial)
