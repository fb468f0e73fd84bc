"""The ranks and weights of ``"trmm"``, described for the search in `methods.option_search`.

The weight follows its path from strong to weak. At each weight, columns are added in the modes
whose duality gap is still open, for as long as the held-out error falls. Where fibres are nearly
empty, the models of single *pairs* of modes are tried before the full model.

On a matrix the full model's two parts have the same norm, and the same optimum as the pair's one
part, whose inner system is solved exactly. So the pair alone is searched, unless a rank is given.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

from ...data.entries import Entries
from ...methods.base import Fit
from ...methods.fitting import fit_method
from ...methods.paths import beats
from ...methods.search_space import (
    Finish,
    Ladder,
    Proposal,
    SearchSpace,
    Walk,
    WeightLadder,
    space_for,
)
from ...methods.validation import Trial, Validator
from ...solvers.driver import Control
from ...solvers.status import Status
from ...tensors.unfoldings import UnfoldingSum
from .columns import live_columns
from .method import TRMM, fibre_length
from .pair import Pair

#: A mode's gap counts as closed below these, in a rough fit and in the final one.
_ROUGHLY_CLOSED = 1e-2
_CLOSED = 1e-4
#: How often the final fit may add columns to close its gap.
_CLOSING_ROUNDS = 3
#: The gain that a lower weight or a higher rank needs.
_GAIN = 0.005
#: Where noise is most of the error, a higher rank needs only this share of what the model has
#: changed in the error so far, but at least the gain below.
_SHARE_OF_CHANGE = 0.05
_LEAST_GAIN = 1e-4
#: Below this rank, growth is given a second try after a miss.
_LOW_RANK = 3
#: A pair above rank 1 gets no such second try after a miss by this share of the error.
_CLEAR_HARM = 0.1
#: The square root of the ratio between the path's weights.
_HALF_STEP = 3**0.5
#: A weight whose error is this share above the lowest has lost.
_LOST = 0.002
#: Once more columns have done harm at so many weights in a row, a pair tries them again only
#: below this share of the error at the last.
_HARMFUL_WEIGHTS = 2
_RETRY_SHARE = 0.5
#: Within this share of the error, the stronger weight is the safer.
_TIE = 0.001
#: A matrix with so many entries has fits that are slow, and seldom stop in a poor minimum.
_LARGE_MATRIX = 30_000
#: Pairs of modes are tried where a typical fibre has fewer entries than this.
_THIN_FIBRE = 6.0
#: The gain over a constant with which a pair can be trusted without trying the full model.
_CLEAR_GAIN = 0.05


class TRMMSpace(SearchSpace[TRMM]):
    """The pair of modes if any, the weight, and the columns of each mode."""

    trims_early = True

    def __init__(self, method: TRMM, validator: Validator) -> None:
        super().__init__(method, validator)
        #: The weights of the current variant, and its ladder once that has begun.
        self._regs: Sequence[Any] = ()
        self._ladder: _WeightLadder | None = None
        #: The variant's latest ladders of columns, one for each weight.
        self._growths: deque[_ColumnLadder] = deque(maxlen=_HARMFUL_WEIGHTS)

    def starts(self) -> Iterator[Proposal]:
        if self._is_free_matrix():
            yield self._matrix_start()
            return
        for pair in self._pairs():
            yield self._start(self.method._with_options(pair=pair))
            self.validator.release()
        if self.leader is None or not self._exceeds_fibres(self.leader):
            yield self._start(self.method)

    def _is_free_matrix(self) -> bool:
        """Tell whether the data are a matrix, and the rank, weight and pair are all left out."""
        shape, method = self.train.shape, self.method
        is_free = method.pair is None and method.reg is None and method.rank is None
        return is_free and len(shape) == 2 and min(shape) > 1

    def _matrix_start(self) -> Proposal:
        """Begin a matrix's path. A large one goes on from any pilot.

        That has the options that were best with more centring, and with less the best weight is
        no stronger and the best rank no lower.
        """
        first = self._start(self.method._with_options(pair=(0, 1)))
        pilot = self.validator.pilot
        if pilot is None or len(self.train) < _LARGE_MATRIX:
            return first
        return Proposal(pilot.method, pilot)

    def _start(self, variant: TRMM) -> Proposal:
        """Begin a variant's path: propose its strongest weight, at rank 1 if no rank is given."""
        if variant.rank is not None:
            variant = variant._for_data(self.train)
        self._regs = variant.reg_path(self.train) if variant.reg is None else [variant.reg]
        self._ladder = None
        self._growths.clear()
        rank = variant.rank or (1,) * len(self.train.shape)
        return Proposal(variant._with_options(reg=self._regs[0], rank=rank))

    def _pairs(self) -> list[Pair]:
        """Return the pairs worth a trial: those of the three longest modes, the longest first."""
        shape = self.train.shape
        modes = sorted((k for k, size in enumerate(shape) if size > 1), key=lambda k: -shape[k])
        is_free = self.method.pair is None and self.method.reg is None and len(modes) > 2
        if not (is_free and fibre_length(self.train) < _THIN_FIBRE):
            return []
        return [(min(pair), max(pair)) for pair in combinations(modes[:3], 2)]

    def _exceeds_fibres(self, pair: Trial) -> bool:
        """Tell whether a pair has found more components than a full model's fibre has entries."""
        constant = self.validator.error_of_the_mean(pair.method.loss_function)
        is_clear = pair.error < (1 - _CLEAR_GAIN) * constant
        return is_clear and max(pair.method.rank) > fibre_length(self.train)

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        """Let a tie go to the earlier of two pairs, and to the full model over a pair."""
        if trial.method.pair:
            return beats(trial, leader, _TIE)
        return not beats(leader, trial, _TIE)

    def weight_ladder(self, trial: Trial) -> Ladder:
        tie = _TIE if self.method.rank is None else 0.0
        is_given = self.method.reg is not None
        weaker = [] if is_given else [reg for reg in self._regs if reg < trial.method.reg]
        self._ladder = _WeightLadder(trial, weaker, tie)
        return self._ladder

    def rank_ladder(self, trial: Trial) -> Ladder | None:
        if self.method.rank is not None or (self._ladder and self._ladder.is_lost(trial)):
            return None
        if not trial.method.pair:
            return _ColumnLadder(trial, self.validator.path[0].error)
        if self._columns_would_harm(trial):
            return None
        self._growths.append(_ColumnLadder(trial, self.validator.path[0].error))
        return self._growths[-1]

    def _columns_would_harm(self, trial: Trial) -> bool:
        """Tell whether more columns have kept doing harm, and `trial` has gained little since.

        They have fitted noise, and under a weaker weight they fit more of it.
        """
        harmful = [each for each in self._growths if beats(each.best, each.latest, _GAIN)]
        if len(harmful) < _HARMFUL_WEIGHTS:
            return False
        return trial.error > _RETRY_SHARE * harmful[-1].best.error

    def neighbours(self, best: Trial) -> Iterator[Proposal]:
        """Give a pair one more column, if the ladders have not tried that at the best weight."""
        if self.method.rank is not None or not best.method.pair:
            return
        if _with_more_columns(best.fits[0], _ROUGHLY_CLOSED) is None:
            return
        larger = best.method._with_options(rank=max(best.method.rank) + 1)._for_data(self.train)
        if all((each.rank, each.reg) != (larger.rank, larger.reg) for each in self.validator.path):
            self._regs = larger.reg_path(self.train) if self.method.reg is None else [larger.reg]
            self._growths.clear()
            yield Proposal(larger, best, gain=_GAIN)

    def smaller(self, trial: Trial, verdicts: Mapping[Any, bool]) -> Proposal | None:
        """Drop a pair's weakest column. The full model's penalty empties its own spare ones."""
        rank = max(trial.method.rank)
        may_shrink = self.method.rank is None and trial.method.pair and rank > 1
        if self.is_tuned or not (may_shrink and all(verdicts.values())):
            return None
        return Proposal(trial.method._with_options(rank=rank - 1)._for_data(self.train), trial)

    def does_as_well(self, smaller: Trial, lowest: Trial) -> bool:
        return beats(smaller, lowest)

    def walks(self) -> Sequence[Walk]:
        """Try a matrix half-way between the best weight and its neighbours on the path."""
        if not self._is_free_matrix():
            return ()
        return [Walk("reg", (1 / _HALF_STEP, _HALF_STEP), 1, _TIE, _TIE)]

    def finish(self, best: Trial) -> Finish | None:
        """Where the gap had closed on the training entries, close it on them all."""
        if self.method.rank is None and _with_more_columns(best.fits[0], _ROUGHLY_CLOSED) is None:
            return _close_gap
        return None


class _WeightLadder(WeightLadder):
    """The path over `reg`, on which a weaker weight must gain more than `tie` to be preferred."""

    def __init__(self, first: Trial, regs: Sequence[float], tie: float) -> None:
        super().__init__(first, regs, _GAIN)
        self.tie = tie

    def replaces_best(self, trial: Trial) -> bool:
        return beats(trial, self.best, self.tie)

    def is_lost(self, trial: Trial) -> bool:
        """Tell whether columns did not save the weight before this one, and this is worse still."""
        return beats(self.best, self.latest, _LOST) and beats(self.latest, trial)


class _ColumnLadder(Ladder):
    """More columns at one weight, until the gap closes or the held-out error stops falling.

    `initial_error` is that of the search's first trial, which fits almost nothing.
    """

    def __init__(self, first: Trial, initial_error: float) -> None:
        # A pair's spare columns cost little under a strong weight, and harm under a weak one.
        super().__init__(first, simplest=bool(first.method.pair))
        self.initial_error = initial_error

    @property
    def ended(self) -> bool:
        rank = max(self.best.method.rank)
        if self.best.method.pair and rank > 1 and beats(self.best, self.latest, _CLEAR_HARM):
            return True
        patience = 2 if rank < _LOW_RANK else 1
        return self.misses >= patience

    def next_step(self) -> Proposal | None:
        change = abs(self.initial_error - self.best.error) / (self.best.error or 1.0)
        self.gain = min(_GAIN, max(_SHARE_OF_CHANGE * change, _LEAST_GAIN))
        method = _with_more_columns(self.latest.fits[0], _ROUGHLY_CLOSED)
        return None if method is None else Proposal(method, self.latest)


def _with_more_columns(fit: Fit, closed: float) -> TRMM | None:
    """Return the method with more columns in each mode that needs them, or None if none does.

    A mode needs them if its gap is above `closed` although all its columns are in use.
    """
    method, tensor = fit.method, fit.tensor
    assert isinstance(method, TRMM) and isinstance(method.rank, tuple)
    assert isinstance(tensor, UnfoldingSum)
    rank = list(method.rank)
    for gap, term in zip(fit.state.mode_gaps, tensor.terms, strict=True):
        size, width = term.left.shape
        if gap > closed and live_columns(term.left).shape[1] == width:
            for mode in method.pair or (term.mode,):
                rank[mode] = min(size, width + max(1, width // 2))
    return None if tuple(rank) == method.rank else method._with_options(rank=rank)


def _close_gap(obs: Entries, fit: Fit, control: Control) -> Fit:
    """Add columns to a converged fit of `obs` while its duality gap asks for them."""
    for _ in range(_CLOSING_ROUNDS):
        method = _with_more_columns(fit, _CLOSED) if fit.status is Status.CONVERGED else None
        if method is None:
            break
        fit = fit_method(method, obs, control, fit)
    return fit


space_for.register(TRMM, TRMMSpace)
