"""The ranks and weights of ``"tucker"``, described for the search in `methods.option_search`.

The rank starts at 1 in every mode, and grows along the strong directions of the residual. It grows
under a working weight whose bias is a share of the held-out error. That is far stronger than the
light weight of `MultiRankSpace`, and leads to better minima where slices have few entries.

A given rank may be too high, and its spare components would fill the gaps under such a weight. So
it is fitted with no weight first, and the working weight is tried only if that overfits.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data.entries import Entries, moments, total
from ...manifolds.tucker import FixedRankTucker
from ...methods.complex_fit.space import ComplexRankSpace
from ...methods.multirank import GAIN, REG_WALK, MultiRankSpace, RankLadder, Ranks, Sizes
from ...methods.paths import beats
from ...methods.search_space import Ladder, Proposal, Walk, space_for
from ...methods.validation import Trial, Validator
from ...tensors.convert import mode_spectrum
from ...tensors.tucker import TuckerTensor
from ...tensors.tucker_ranks import attainable_rank
from ...terms.data import scaled_loss
from ...terms.losses import Loss
from . import sums
from .method import Tucker
from .ranks import as_tensor, singular_values, trimmed
from .start import next_stage

#: The share of the data's spread below which a held-out error counts as zero.
_PRECISION = 1e-8
#: The same under a robust loss, whose scale has a floor that leaves outliers a slight pull.
_ROBUST_PRECISION = 1e-5
#: The working weight biases the model by this share of its error. A robust loss pulls only weakly
#: on large entries, so it gets less, or they would be crushed.
_BIAS = 0.15
_ROBUST_BIAS = 0.015
#: The working weight in units, under a loss whose error says nothing of the model's.
_BLIND_REG = 0.05
#: The weight is lowered while the error is less than this multiple of its bias: by the first
#: factor, or by the second if the model is nearly exact.
_MOSTLY_BIAS = 4
_LIGHTER = 0.2
_FAR_LIGHTER = 0.01
#: A step of growth that fails is tried again at this share of the weight, while the bias is above
#: the share below.
_RETRY_SHARE = 0.15
_LEAST_BIAS = 0.01
#: The gain that a retry or a neighbour needs, since each is a second chance.
_SECOND_CHANCE_GAIN = 3 * GAIN
#: A few large errors can hide a step's gain if its error is within this share of the best.
_HIDDEN_GAIN_REACH = 0.1
#: A fit overfits if its held-out residual is this many times its training residual.
_OVERFITTED = 1.5


class TuckerSpace(MultiRankSpace[Tucker]):
    """Multilinear ranks, with one cut for each mode."""

    drops_many = False
    grows_under_bias = True

    def __init__(self, method: Tucker, validator: Validator) -> None:
        super().__init__(method, validator)
        self.single_cuts = len(self.shape)
        self._started_afresh: set[Ranks] = set()
        loss = scaled_loss(method.loss_function, self.train)
        link = loss._link_function
        level = link.level(self.train) if link.is_known else 0.0
        ones = tuple(np.ones((size, 1)) for size in self.shape)
        constant = TuckerTensor(np.full((1,) * len(ones), level), ones)
        self.set_scale(constant, loss, _ROBUST_PRECISION if loss._is_robust else _PRECISION)
        self.bias = _ROBUST_BIAS if loss._is_robust else _BIAS
        #: The size of the model's values.
        self.signal = max(abs(level), 1.0) if loss._takes_counts else moments(self.train).rms or 1.0
        #: Whether the held-out residuals stand in for the error. A user's loss reports its own
        #: mean, which is not in the data's units.
        self.by_residuals = not loss._metric_in_data_units and loss._reads_residual_only()
        #: Whether the held-out entries tell how far the model's values are off.
        self.error_has_scale = loss._metric_in_data_units or loss._takes_counts or self.by_residuals

    def attainable(self, rank: Iterable[int]) -> Ranks:
        return attainable_rank(self.shape, list(rank))

    def dimension(self, rank: Ranks) -> int:
        return FixedRankTucker(self.shape, rank).dim

    def spectra(self, trial: Trial) -> Sequence[np.ndarray]:
        root_cells = math.sqrt(math.prod(map(float, self.shape)))
        spectra = singular_values(self.train, trial.tensor(TuckerTensor))
        return [values / root_cells for values in spectra]

    def sizes(self, entries: Entries, tensor: TuckerTensor, loss: Loss) -> Sizes:
        model = sums.Model([tensor.core, *tensor.factors], loss)
        misfit, squares, curvature = total(entries, sums.weighted_squares, model)
        divisor = curvature or 1.0
        return Sizes(math.sqrt(misfit / divisor), math.sqrt(squares / divisor), curvature)

    # The working weight

    def _model_error(self, trial: Trial | None) -> float:
        """Return the held-out error in the model's units, without what outliers add to it.

        With no trial, it is that of a constant.
        """
        loss = trial.fits[0].method.loss_function if trial else self.method.loss_function
        summary = moments(self.train)
        if loss._takes_counts:  # the model is a logarithm, and the loss's curvature is the mean
            mean = summary.mean or 1.0
            if trial is None:
                return summary.deviation / mean
            return math.sqrt(2 * max(trial.error, 0.0) / mean)
        if trial is None:
            return summary.deviation
        if self.by_residuals:
            return self.held_out_residual(trial)
        return min(trial.error, loss._scale_or_one) if loss._has_robust_scale else trial.error

    def working_reg(self, trial: Trial | None) -> float:
        if not self.error_has_scale:
            return _BLIND_REG * self.unit
        return self.bias * self.unit * min(self._model_error(trial) / self.signal, 0.5)

    def lighter(self, trial: Trial) -> Proposal | None:
        if self.method.reg is not None or not self.error_has_scale:
            return None
        bias = self.signal * trial.method.reg / self.unit
        if self._model_error(trial) >= _MOSTLY_BIAS * bias:
            return None
        factor = _FAR_LIGHTER if self.is_nearly_exact(trial) else _LIGHTER
        return Proposal(trial.method._with_options(reg=factor * trial.method.reg), trial, gain=GAIN)

    def may_be_held_back(self, best: Trial) -> bool:
        """Tell whether the weight, and not noise, may be why a model above `best` has failed.

        The bias grows with the rank, above all where whole fibres are missing. It shows once the
        error is small beside the signal.
        """
        may_fall = self.method.reg is None and self.bias > _LEAST_BIAS
        return may_fall and self._explains_most(best)

    def _explains_most(self, trial: Trial) -> bool:
        """Tell whether the held-out error is under half the values' deviation."""
        if self.by_residuals:
            return self.held_out_residual(trial) < 0.5 * self.spread
        in_units = self.method.loss_function._metric_in_data_units
        return in_units and trial.error < 0.5 * moments(self.train).deviation

    # Starts and growth

    def starts(self) -> Iterator[Proposal]:
        if self.method.rank is not None:
            yield self.at_rank(self.method.rank, None)
            if self.method.reg is not None or not self._overfits(self.leader):
                return
        reg = self.working_reg(None) if self.method.reg is None else self.method.reg
        rank = self.method.rank or (1,) * len(self.shape)
        yield Proposal(self.method._with_options(rank=rank, reg=reg))

    def _overfits(self, trial: Trial | None) -> bool:
        """Tell whether the trial predicts far worse than it fits, or its error cannot tell."""
        assert trial is not None
        if self.is_exact(trial):
            return False
        fitted = self.training_sizes(trial).residual
        return not self.error_has_scale or self.held_out_residual(trial) > _OVERFITTED * fitted

    def start_walks(self) -> Sequence[Walk]:
        """Tune the second start at a given rank, so that it meets the first at its best."""
        return [] if self.leader is None else [REG_WALK]

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        return self.surely_improves(trial, leader, GAIN)

    def rank_ladder(self, trial: Trial) -> Ladder | None:
        return _TuckerLadder(self, trial) if self.method.rank is None else None

    def along_residual(self, trial: Trial) -> Proposal | None:
        """Propose to grow the modes in which the residual is strong, from a start that has."""
        limit, fit = self.next_rank(trial.method.rank), trial.fits[0]
        loss, seed = fit.method.loss_function, self.validator.control.seed
        point = trimmed(self.train, fit.tensor, limit)
        tensor = as_tensor(next_stage(self.train, point, limit, trial.method.reg, loss, seed))
        if math.prod(tensor.rank) <= math.prod(trial.method.rank):
            return None
        proposal = self.at_larger_rank(tensor.rank, trial)
        extended = replace(trial, fits=(replace(fit, tensor=tensor), *trial.fits[1:]))
        return proposal and replace(proposal, start=extended)

    def neighbours(self, best: Trial) -> Iterator[Proposal]:
        """Propose one more component in a few modes, and then fresh starts."""
        if self.method.rank is not None:
            return
        rank = best.method.rank
        steps = list(np.eye(len(rank), dtype=int))
        # A mode whose rank is the product of the others' can only grow along with a second.
        blocked = [step for step in steps if self.attainable(rank + step) == rank]
        steps += [one + other for one, other in itertools.combinations(blocked, 2)]
        for step in steps:
            larger = self.attainable(rank + step)
            if larger != rank and self.is_affordable(larger):
                method = best.method._with_options(rank=larger)
                yield Proposal(method, best, gain=_SECOND_CHANCE_GAIN)
        fresh_ranks = [rank]
        # With few entries, components may show only together.
        if self._overfits(best) or not self._explains_most(best):
            fresh_ranks.append(self.attainable(r + 1 if r > 1 else r for r in rank))
        for fresh in fresh_ranks:
            if max(fresh) > 1 and fresh not in self._started_afresh and self.is_affordable(fresh):
                self._started_afresh.add(fresh)
                yield Proposal(best.method._with_options(rank=fresh), gain=_SECOND_CHANCE_GAIN)


class _TuckerLadder(RankLadder):
    """Growth along the residual. A failed step is retried under less weight, or in all modes."""

    space: TuckerSpace

    def __init__(self, space: TuckerSpace, first: Trial) -> None:
        super().__init__(space, first)
        self._proposal: Proposal | None = None
        self._is_retry = False
        self._has_gained = True

    def next_step(self) -> Proposal | None:
        space, latest = self.space, self.latest
        is_first_miss = self.misses > 0 and not self._is_retry
        self._is_retry = is_first_miss and space.may_be_held_back(self.best)
        if self._is_retry:
            assert self._proposal is not None
            lighter = latest.method._with_options(reg=_RETRY_SHARE * latest.method.reg)
            return Proposal(lighter, self._proposal.start)
        if self._has_gained:
            self._proposal = space.along_residual(latest)
        else:
            self._proposal = super().next_step()
        return self._proposal

    def miss(self, trial: Trial) -> float:
        """Count no miss where most entries gain, and a few large errors hide that."""
        is_squared = self.space.method.loss_function._is_quadratic
        if not is_squared or beats(self.best, trial, _HIDDEN_GAIN_REACH):
            return 1
        return 0 if self.space.scores.is_surely_closer(trial, self.best) else 1

    def add(self, trial: Trial) -> None:
        self._has_gained = beats(trial, self.best, GAIN)
        if self._is_retry and beats(trial, self.best, _SECOND_CHANCE_GAIN):
            self.space.bias *= _RETRY_SHARE
        super().add(trial)


@space_for.register
def _space(method: Tucker, validator: Validator) -> MultiRankSpace:
    if not validator.train._is_complex:
        return TuckerSpace(method, validator)
    order = len(validator.train.shape)

    def spectra(tensor: TuckerTensor) -> list[np.ndarray]:
        return [mode_spectrum(tensor, mode)[1] for mode in range(order)]

    return ComplexRankSpace(method, validator, order, attainable_rank, spectra)
