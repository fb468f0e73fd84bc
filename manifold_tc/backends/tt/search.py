"""The starts, ranks and weights of ``"tt"``, described for the search in `methods.option_search`.

No one start suits all data, so each of the `Starter`'s is tried until one is nearly exact.
`MultiRankSpace` supplies the growth, the weights and the trimming.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import cast

import numpy as np

from ...data.entries import Entries
from ...data.observations import Observations
from ...methods.complex_fit.space import ComplexRankSpace
from ...methods.multirank import GAIN, MultiRankSpace, Ranks, Sizes
from ...methods.option_search import choose_rank
from ...methods.search_space import Proposal, space_for
from ...methods.validation import Trial, Validator, unscored_start
from ...tensors import tt_algebra
from ...tensors.tt import TTTensor
from ...tensors.tt_ranks import attainable_rank, dimension
from ...terms.data import scaled_loss
from ...terms.losses import Loss
from .balance import divided, slice_sizes
from .growth import bond_scores
from .method import TT
from .start import Starter
from .sweeps import State, averaging

#: The share of the data's spread below which a held-out error counts as zero.
_PRECISION = 1e-8
#: The rank of the spectral start.
_SPECTRAL_RANK = 6
#: How many of the most promising bonds are tried alone, once growing them all has failed.
_SINGLE_BONDS = 3


class TTSpace(MultiRankSpace[TT]):
    """Tensor-train ranks, with one cut for each bond.

    `may_balance` allows a second search, on values whose slices are brought to one size.
    """

    def __init__(self, method: TT, validator: Validator, may_balance: bool = True) -> None:
        super().__init__(method, validator)
        loss = scaled_loss(method.loss_function, self.train)
        ridge = (method.reg or 0.0) * float(math.prod(self.shape))
        control = validator.control
        self.starter = Starter(self.train, loss, ridge, control.seed, control.deadline)
        self.set_scale(TTTensor(tuple(self.starter.constant.cores)), loss, _PRECISION)
        self._may_balance = may_balance and loss._is_quadratic

    def attainable(self, rank: Iterable[int]) -> Ranks:
        return attainable_rank(self.shape, list(rank))

    def dimension(self, rank: Ranks) -> int:
        return dimension(self.shape, rank)

    def spectra(self, trial: Trial) -> Sequence[np.ndarray]:
        return tt_algebra.bond_spectra(averaging(trial.tensor(TTTensor).cores))

    def sizes(self, entries: Entries, tensor: TTTensor, loss: Loss) -> Sizes:
        state = State.of(cast(Observations, entries), loss, tensor.cores)
        return Sizes(
            state.residual, state.norm(state.values), float(state.quadratic_model[0].sum())
        )

    def surely_improves(self, trial: Trial, other: Trial, gain: float = 0.0) -> bool:
        """Go by the paired test alone, unless the model is nearly exact.

        One more component at a bond brings so many parameters that it can fit single entries, and
        the held-out error then swings by more than Gaussian noise would explain.
        """
        if not self.improves(trial, other, gain):
            return False
        is_nearly_exact = self.is_nearly_exact(trial)
        return self.scores.is_sure_gain(trial, other, by_ratio=is_nearly_exact)

    def starts(self) -> Iterator[Proposal]:
        if self.method.rank is not None:
            yield self.at_rank(self.method.rank, None)
            return
        for make_start in self.starter.start_makers(_SPECTRAL_RANK):
            if self.leader is not None and self.is_nearly_exact(self.leader):
                return
            if (state := make_start()) is not None:
                yield self._from_state(state)

    def _from_state(self, state: State) -> Proposal:
        """Propose a start at its own rank, or at the highest below it that is affordable."""
        while max(state.rank) > 1 and not self.is_affordable(state.rank):
            lower = [min(r, max(state.rank) - 1) for r in state.rank]
            state = self.starter.cut(state, lower)
        method = self.method._with_options(loss=state.term.loss)
        state = self.starter.raised(state, state.rank)
        return self.at_rank(state.rank, unscored_start(method, TTTensor(tuple(state.cores))))

    def is_promising(self, start: Trial) -> bool:
        """Pass over a start that has come to the leader's rank, and is no better."""
        if self.leader is None or start.method.rank != self.leader.method.rank:
            return True
        return self.improves(start, self.leader, GAIN)

    def replaces_leader(self, trial: Trial, leader: Trial) -> bool:
        return self.surely_improves(trial, leader, GAIN)

    def neighbours(self, best: Trial) -> Iterator[Proposal]:
        """Propose one more component in single bonds, a fresh start, and once a balanced one."""
        if self.method.rank is None and not self.is_nearly_exact(best):
            yield from self._single_bonds(best)
            yield from self._fresh_start(best)
        if self._may_balance:
            self._may_balance = False
            yield from self._balanced_start()

    def _single_bonds(self, best: Trial) -> Iterator[Proposal]:
        """Propose to grow one bond alone, where one more in all of them would fit noise."""
        loss = best.fits[0].method.loss_function
        state = State.of(self.train, loss, best.tensor(TTTensor).cores)
        strengths = bond_scores(state, self.starter.rng)
        steps = np.eye(len(strengths), dtype=int)
        for bond in np.argsort(-strengths)[:_SINGLE_BONDS]:
            if proposal := self.at_larger_rank(best.method.rank + steps[bond], best):
                yield proposal

    def _fresh_start(self, best: Trial) -> Iterator[Proposal]:
        """Propose rank 2 from the data, where growth has found nothing beyond a poor rank 1."""
        rank = self.next_rank(best.method.rank)
        if max(best.method.rank) == 1 < max(rank) and self.is_affordable(rank):
            yield Proposal(self.method._with_options(rank=rank, reg=best.method.reg), gain=GAIN)

    def _balanced_start(self) -> Iterator[Proposal]:
        """Where a few large slices dominate, search with all at one size, and scale that back."""
        sizes = slice_sizes(self.train)
        if sizes is None:
            return
        train = divided(self.train, sizes)
        held = divided(cast(Observations, self.scores.held[0]), sizes)
        validator = Validator(train, self.validator.control, [(train, held)])
        space = TTSpace(self.method._with_options(reg=None), validator, may_balance=False)
        found = choose_rank(space)
        pairs = zip(found.tensor(TTTensor).cores, sizes, strict=True)
        tensor = TTTensor(tuple(core * size[:, None] for core, size in pairs))
        yield self.at_rank(found.method.rank, unscored_start(found.fits[0].method, tensor), GAIN)


@space_for.register
def _space(method: TT, validator: Validator) -> MultiRankSpace:
    if not validator.train._is_complex:
        return TTSpace(method, validator)
    bonds = len(validator.train.shape) - 1

    def spectra(tensor: TTTensor) -> list[np.ndarray]:
        return tt_algebra.bond_spectra(tensor.cores)

    return ComplexRankSpace(method, validator, bonds, attainable_rank, spectra)
