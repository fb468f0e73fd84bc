"""Choosing the start, each bond's rank and the weight of the ``"tt"`` method."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from ...data.observations import Observations
from ...methods.base import Fit
from ...methods.paths import beats, walk
from ...methods.scores import Scores, is_sure_gain
from ...methods.search import search
from ...methods.validation import Trial, Validator
from ...solvers.status import Status
from ...tensors import tt_algebra
from ...tensors.tt import TTTensor
from ...tensors.tt_ranks import attainable_rank, dimension
from ...terms.data import scaled_loss
from ...terms.losses import Squared
from ...terms.robust import RobustLoss
from .balance import divided, slice_sizes
from .growth import next_rank, promise
from .method import TT
from .start import SOLVED, Starter
from .sweeps import State, averaging

_GAIN = 0.003  # a candidate must lower the held-out error by this share to count as better
_FINE_GAIN = 0.2  # or by this share, where the error is small and comes from a few entries
_SURE = 1.5  # standard errors, by which a larger model must be better
_EXACT = 1e-8  # of the data's deviation: a held-out error that no rank need improve
_BIAS = 0.1  # while the rank is sought, the weight is this times the unexplained share
_HELD_BACK = 0.1  # it is lowered while its bias is above this share of the residual
_WIDTH = 6  # the rank of the spectral start
_SINGLE_BONDS = 3  # the most promising bonds, which are tried alone once all together fail
_GAP = 1e-3  # the ratio of singular values that sets spare components apart
_HOPELESS = 1.1  # growth ends at once where it raises the error by this factor


@search.register
def _search(method: TT, validator: Validator) -> None:
    chooser = _Chooser(method, validator)
    best = chooser.balanced(chooser.first())
    best = chooser.reg(best) if method.reg is None else best
    validator.best = chooser.scores.in_full(best)


def _state(obs: Observations, trial: Trial) -> State:
    """The trial's model at some entries, under the loss that it was fitted with."""
    return State.of(obs, trial.fits[0].method.loss_function, trial.tensor(TTTensor).cores)


class _Chooser:
    """One search: the rank first, under a weight that follows the error, and then the weight."""

    def __init__(self, method: TT, validator: Validator) -> None:
        self.method, self.scores = method, Scores(validator)
        self.train, self.held = validator.train, cast(Observations, self.scores.reached[0])
        self.shape, self.cells = self.train.shape, float(math.prod(self.train.shape))
        loss, control = scaled_loss(method.loss_function, self.train), validator.control
        ridge = (method.reg or 0.0) * self.cells
        self.starter = Starter(self.train, loss, ridge, control.seed, control.deadline)
        constant = self.starter.constant
        self.spread = State.of(self.held, loss, constant.cores).residual
        #: The weight that about halves the model: the data term's mean curvature.
        self.unit = float(constant.model[0].sum()) / self.cells
        floor = _EXACT * constant.residual + 1e-13 * constant.norm(constant.values)
        self.exact = floor if isinstance(loss, Squared | RobustLoss) else -math.inf

    def _held_out(self, trial: Trial) -> State:
        """The trial's model at the held-out entries."""
        return _state(self.held, trial)

    def _working_reg(self, trial: Trial) -> float:
        """A weight that keeps spare components off single entries, with a bias below the error.

        It follows the training residual. A spare component can lower the norm by shrinking the
        gaps alone, so a weight that followed the held-out error would sustain itself.
        """
        state = _state(self.train, trial)
        left = state.residual**2
        return _BIAS * self.unit * left / (left + state.norm(state.values) ** 2 or 1.0)

    def trial(self, rank: int | Sequence[int], start: Trial | None) -> Trial:
        """A fit at the method's weight, or at a working one that falls along with the residual."""
        if self.method.reg is not None:
            return self._at(rank, self.method.reg, start)
        trial = self._at(rank, self._working_reg(start) if start else 0.0, start)
        while trial.error > self.exact:
            reg = self._working_reg(trial)
            # The bias is the weight's share of `unit`, and the residual the root of the new one's.
            if (trial.method.reg / self.unit) ** 2 <= _HELD_BACK**2 * reg / self.unit / _BIAS:
                break
            if reg > trial.method.reg / 2:
                break
            if not beats(lighter := self._at(rank, reg, trial), trial):
                break
            trial = lighter
        return trial

    def _at(self, rank: int | Sequence[int], reg: float, start: Trial | None) -> Trial:
        return self.scores.trial(self.method.with_options(rank=rank, reg=reg), start)

    def _better(self, trial: Trial, than: Trial, gain: float = _GAIN) -> bool:
        return than.error > self.exact and beats(trial, than, gain)

    def _clearly_better(self, trial: Trial, than: Trial, gain: float = _GAIN) -> bool:
        """Whether the gain is also more than the luck of the held-out entries would give."""
        if not self._better(trial, than, gain) or self._better(trial, than, _FINE_GAIN):
            return self._better(trial, than, gain)
        loss, (new, old) = self.method.loss_function, map(self._held_out, (trial, than))
        return self._is_small(trial) or is_sure_gain(self.held, loss, new.values, old.values, _SURE)

    def _affordable(self, rank: Sequence[int]) -> bool:
        return dimension(self.shape, rank) <= len(self.train)

    def first(self) -> Trial:
        """The best trial at the method's rank, or at any if it has none."""
        return self.rank() if self.method.rank is None else self.trial(self.method.rank, None)

    def balanced(self, best: Trial) -> Trial:
        """The better of `best` and a start found with all slices brought to one size."""
        if not isinstance(self.method.loss_function, Squared) or best.error <= self.exact:
            return best
        if (sizes := slice_sizes(self.train)) is None:
            return best
        split = divided(self.train, sizes), divided(self.held, sizes)
        validator = Validator(split[0], self.scores.validator.control, [split])
        found = _Chooser(self.method.with_options(reg=None), validator).first()
        pairs = zip(found.tensor(TTTensor).cores, sizes, strict=True)
        cores = [core * size[:, None] for core, size in pairs]
        fit = replace(found.fits[0], tensor=TTTensor(tuple(cores)))
        trial = self.trial(found.method.rank, Trial(found.method, (fit,), math.inf))
        return trial if self._clearly_better(trial, best) else best

    def rank(self) -> Trial:
        """The best of the starts, each grown and trimmed."""
        best = None
        for route in self.starter.routes(_WIDTH):
            if best is None or self._held_out(best).residual > SOLVED * self.spread:
                best = self._rival(route(), best)
        assert best is not None
        while nearby := next(
            (t for t in self._nearby(best) if self._clearly_better(t, best)), None
        ):
            best = self._trim(self._grow(nearby))
        return best

    def _rival(self, state: State | None, best: Trial | None) -> Trial | None:
        """The better of `best` and what comes of the start `state`."""
        if state is None:
            return best
        while max(state.rank) > 1 and not self._affordable(state.rank):
            lower = [min(r, max(state.rank) - 1) for r in state.rank]
            state = self.starter.cut(state, lower)
        method = self.method.with_options(loss=state.term.loss)
        state = self.starter.raised(state, state.rank)
        fit = Fit(method, TTTensor(tuple(state.cores)), math.nan, Status.CONVERGED)
        trial = self.trial(state.rank, Trial(method, (fit,), math.inf))
        trial = self._trim(trial)
        if best is None or trial.method.rank != best.method.rank or self._better(trial, best):
            trial = self._trim(self._grow(trial))
        return trial if best is None or self._clearly_better(trial, best) else best

    def _grow(self, current: Trial) -> Trial:
        """Raise every bond's rank by steps, until that has failed twice in a row."""
        best, failures = current, 0
        while best.error > self.exact and failures < 2:
            larger = next_rank(self.shape, current.method.rank)
            if larger == current.method.rank or not self._affordable(larger):
                break
            current = self.trial(larger, current)
            small = self._is_small(best)
            gained = self._better(current, best, _FINE_GAIN if small else _GAIN)
            failures = 0 if gained else failures + 1
            best = current if current.error < best.error else best
            if current.error > _HOPELESS * best.error > 0 and not small:
                break
        return best

    def _is_small(self, trial: Trial) -> bool:
        return self._held_out(trial).residual < SOLVED * self.spread

    def _nearby(self, best: Trial) -> Iterator[Trial]:
        """One more component in a single bond, where one more in all would only fit noise."""
        if best.error <= self.exact or self._is_small(best):
            return
        rank, strengths = best.method.rank, promise(_state(self.train, best), self.starter.rng)
        for bond in np.argsort(-strengths)[:_SINGLE_BONDS]:
            larger = attainable_rank(self.shape, rank + (np.arange(len(rank)) == bond))
            if larger != rank and self._affordable(larger):
                yield self.trial(larger, best)

    def _trim(self, best: Trial) -> Trial:
        """Drop the weakest components for as long as the held-out error does not mind."""
        lowest, count = best, math.inf
        while True:
            weak = self._weak_bonds(best)
            if (count := min(count, len(weak))) < 1:
                return best
            dropped = np.bincount(weak[: int(count)], minlength=len(self.shape) - 1)
            trial = self.trial(attainable_rank(self.shape, best.method.rank - dropped), best)
            if self._clearly_better(lowest, trial, _GAIN / 3):
                count //= 2
            else:
                best, lowest = trial, min(lowest, trial, key=lambda each: each.error)

    def _weak_bonds(self, trial: Trial) -> list[int]:
        """The bond of each component that may be spare, the weakest first."""
        # Dropping a component adds its square to the squared error, unless it fitted noise.
        reach = 2 * max(self._held_out(trial).residual, self.exact)
        # A small error comes from a few entries and overstates the noise, so a gap must show too.
        gap = _GAP if trial.error > self.exact and self._is_small(trial) else 1.0
        cores, weak = averaging(trial.tensor(TTTensor).cores), []
        for bond, values in enumerate(tt_algebra.bond_spectra(cores)):
            limit = min(reach, gap * values[values > reach].min(initial=math.inf))
            weak += [(value, bond) for value in values[1:] if value <= limit]
        return [bond for _, bond in sorted(weak)]

    def reg(self, best: Trial) -> Trial:
        """Walk from the working weight in the direction that helps, as far as 0."""
        rank = best.method.rank

        def move(best: Trial, factor: float) -> Trial | None:
            reg = factor * best.method.reg or self._working_reg(best)
            if not 0 < reg < 5 * self.unit or best.error <= self.exact:
                return None
            trial = self._at(rank, reg, best)
            return trial if self._better(trial, best, _GAIN / 10) else None

        # Outliers among the held-out entries hide the small gains of a walk towards 0.
        if self._is_small(best) or isinstance(self.method.loss_function, RobustLoss):
            plain = self._at(rank, 0.0, best) if best.method.reg else best
            if not self._better(best, plain, _GAIN if self._is_small(best) else 0.0):
                return plain
        return walk(best, move, (0.2, 4.0), most=30)
