"""Finding a train from which a local method reaches a good minimum.

No one start suits all data, so there are three: a product of one factor for each mode, the
low-order marginals, and the leading subspaces of an unfolding. Each is raised to the wanted rank by
steps, with sweeps in between.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...data.observations import Observations, with_values
from ...tensors import tt_algebra
from ...tensors.tt_algebra import Cores
from ...tensors.tt_ranks import attainable_rank
from ...terms.data import DataTerm
from ...terms.losses import Loss, Squared
from .growth import grown, next_rank
from .marginals import marginal_train
from .spectral import clipped, entries_per_row, spectral_train
from .sweeps import State, relaxation_after

#: A start that leaves less than this share of a constant's residual needs no rival.
SOLVED = 0.01
_LITTLE = 0.95  # a model that leaves more than this share has found nothing
_PROMISING = 0.7  # a product that leaves more than this share waits for the spectral start
_LEVEL_STEPS = 12  # of Newton's method, for the best constant
_SPARE = 2  # components beyond the wanted rank, in a spectral start
# With fewer entries than this in a row, a spectral start succeeds only some of the time. While it
# leaves this share of the values, it is tried again: with more components, and other clipping.
_SPARSE, _FAINT = 15.0, 0.88
_ATTEMPTS = ((0, 1.5), (4, 0.5), (4, 1.5), (6, 0.5), (6, 1.0))
_CLIPPED_SWEEPS, _CLIPPED_RIDGE = 3, 0.2  # on the clipped values, and for each entry
_RIDGE = 0.3  # for each entry, times the share of the model's square that is left to fit
_DAMPING = 3.0  # an entry's weight is halved at this many times the median leverage
_EARLY_SWEEPS, _SWEEPS = 5, 24  # the most at a rank on the way, and at the last
_SETTLED = 0.1  # a sweep that moves the values by less than this share of the residual is the last
_FOUND = 1e-3  # and so is one that leaves this share of the residual that the rank began with


class Starter:
    """The starts for one data set and loss, under a `ridge` on the mean square.

    Attributes
    ----------
    latest : State
        The train in hand, which stands if the work is interrupted.
    """

    def __init__(
        self, obs: Observations, loss: Loss, ridge: float, seed: int, deadline: float = math.inf
    ) -> None:
        self.obs, self.ridge, self.deadline = obs, ridge, deadline
        self.rng = np.random.default_rng(seed)
        ones = [np.ones((1, size, 1)) for size in obs.shape]
        state, level = State.of(obs, loss, tt_algebra.scaled(ones, 0.0)), 0.0
        for _ in range(_LEVEL_STEPS):
            weights, moves = state.model
            level += (move := float(weights @ moves / (weights.sum() or 1.0)))
            cores = tt_algebra.scaled(ones, level)
            state = State(state.samples, state.term, cores, np.full(len(obs), level))
            if abs(move) <= 0.01 * state.residual:
                break
        self.constant = self.latest = state
        self._level = level

    @property
    def late(self) -> bool:
        """Whether the time is up."""
        return time.monotonic() > self.deadline

    def best(self, rank: Sequence[int]) -> State:
        """The cheapest of the starts, at this rank."""
        best = None
        for route in self.routes(max(rank) + _SPARE):
            if (state := route()) is not None:
                state = self.raised(self.cut(state, rank), rank)
                best = min(best or state, state, key=lambda each: each.cost(self.ridge))
                if self.late or best.residual <= SOLVED * self.constant.residual:
                    break
        assert best is not None
        return best

    def routes(self, width: int) -> Iterator[Callable[[], State | None]]:
        """The starts, each at a rank of its own, with the likeliest first."""
        product = self.product()
        routes = [lambda: product, self.marginals, lambda: self.spectral(width)]
        dense_enough = entries_per_row(self.obs.shape, len(self.obs)) >= 1
        last = not self._leaves_under(product, _PROMISING if dense_enough else _LITTLE)
        return reversed(routes) if last else iter(routes)

    def product(self) -> State:
        """A train of rank 1."""
        constant = self.constant
        if abs(self._level) < 1e-3 * constant.residual:  # a zero train would have no direction
            ones = [np.ones_like(core) for core in constant.cores]
            constant = constant.at(tt_algebra.scaled(ones, 1e-3 * constant.residual))
        return self.settled(constant, _EARLY_SWEEPS)

    def marginals(self) -> State | None:
        """The sum of the low-order marginals, if they explain anything."""
        values = self._level + self._deviations()
        cores = marginal_train(with_values(self.obs, values), self.rng)
        state = self.constant.at(tt_algebra.rounded(cores, floor=1e-10))
        return state if self._leaves_under(state, _LITTLE) else None

    def spectral(self, width: int) -> State | None:
        """The leading subspaces, at ranks up to `width`, if there are entries enough."""
        density = entries_per_row(self.obs.shape, len(self.obs))
        if density < 1:
            return None
        values = self._level + self._deviations()
        for spare, reach in _ATTEMPTS if density < _SPARSE else _ATTEMPTS[:1]:
            tame = with_values(self.obs, clipped(values, reach))
            cores = spectral_train(self.constant.samples, tame.values, width + spare, self.rng)
            cores = tt_algebra.rounded(cores, [width] * (len(cores) - 1))
            state = replace(self.constant, term=DataTerm.sampled(tame, Squared())).at(cores)
            for _ in range(_CLIPPED_SWEEPS):
                state = state.swept(_CLIPPED_RIDGE * float(state.model[0].sum()))
            if self.late or state.residual < _FAINT * state.norm(tame.values):
                break
        return self.settled(self.constant.at(state.cores), _EARLY_SWEEPS)

    def _deviations(self) -> np.ndarray:
        """The values about the best constant, on the model's scale and tempered by the loss."""
        weights, moves = self.constant.weighted(None).model
        return weights * moves / (weights.mean() or 1.0)

    def _leaves_under(self, state: State, share: float) -> bool:
        """Whether a model leaves less than this share of the constant's residual."""
        gain = self.constant.cost(0.0) - state.cost(0.0)
        whole = 0.5 * self.constant.model[0].sum() * self.constant.residual**2
        return bool(gain > (1 - share**2) * whole)

    def cut(self, state: State, rank: Sequence[int]) -> State:
        """The train rounded to at most `rank`."""
        if all(own <= limit for own, limit in zip(state.rank, rank, strict=True)):
            return state
        return state.at(tt_algebra.rounded(state.cores, rank))

    def raised(self, state: State, rank: Sequence[int]) -> State:
        """The train taken up to `rank` by steps, so that strong components enter first."""
        shape, rank = self.obs.shape, tuple(rank)
        if state.rank != rank and math.isinf(state.moved):
            state = self.settled(state, _EARLY_SWEEPS)
        while state.rank != rank:
            step = attainable_rank(shape, np.minimum(next_rank(shape, state.rank), rank))
            step = rank if self.late or step == state.rank else step
            state = grown(state, step, self.rng)
            state = state if step == rank else self.settled(state, _EARLY_SWEEPS)
        return self.settled(state, _SWEEPS)

    def settled(self, state: State, most: int) -> State:
        """Up to `most` sweeps that are guarded against the usual traps.

        A ridge falls with the residual. Entries of high leverage count less, or else a new
        component fits one of them alone and is wrong at the gaps that resemble it.
        """
        given, relaxation, first = self.obs.weights, 1.0, state.residual
        self.latest = state
        for count in range(most):
            if self.late:
                break
            weights = given
            if state.leverage is not None and (typical := float(np.median(state.leverage))):
                weights = 1 / (1 + state.leverage / (_DAMPING * typical))
                weights = weights if given is None else weights * given
            damped = state.weighted(weights)
            left = damped.residual**2
            share = left / (left + damped.norm(state.values) ** 2 or 1.0)
            ridge = max(self.ridge, _RIDGE * share * float(damped.model[0].sum()))
            new = damped.swept(ridge, relaxation)
            done = new.moved <= _SETTLED * new.residual or new.residual <= _FOUND * first
            relaxation = relaxation_after(state, new, relaxation) if count > 1 else 1.0
            self.latest = state = new.weighted(given)
            if count and done:
                break
        return state

    def padded(self, cores: Cores, rank: Sequence[int]) -> State:
        """Any train as one of exactly `rank`, at once."""
        return grown(self.cut(self.constant.at(cores), rank), rank, self.rng)
