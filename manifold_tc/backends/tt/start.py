"""Finding a tensor train from which a local method reaches a good minimum.

No one start suits all data, so there are three: a product of one factor for each mode, the
low-order marginals, and the leading subspaces of an unfolding (the *spectral* start). Each is
raised to the wanted rank by steps, with sweeps of alternating least squares in between.

Starts are judged by the share that they leave of the best constant's residual. A `State` is a train
with its values at the entries. Its quadratic model has the loss's working weight at each entry, and
the move of that entry's value that the loss calls for. Its ``residual`` is the size of those moves.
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

#: Once a start leaves less than this share of a constant's residual, no other is tried.
SOLVED = 0.01
_LITTLE = 0.95  # a model that leaves more than this share has found nothing
_PROMISING = 0.7  # a product that leaves more than this share waits for the spectral start

_LEVEL_STEPS = 12  # the most of Newton's method, for the best constant
_LEVEL_TOL = 0.01  # a step below this share of the residual is the last
_LEAST_LEVEL = 1e-3  # of the residual: a constant nearer to zero would give a sweep no direction
_MARGINAL_FLOOR = 1e-10  # the marginals' components below this share of the largest are rounding

_SPARE = 2  # components beyond the wanted rank, in a spectral start
_SPARSE = 15.0  # with fewer entries than this in a row, it succeeds only some of the time
_FAILED = 0.88  # so while it leaves this share of the values, it is tried again
# Each attempt's further components, and its bound on the values in multiples of their median size.
_ATTEMPTS = ((0, 1.5), (4, 0.5), (4, 1.5), (6, 0.5), (6, 1.0))
_CLIPPED_SWEEPS = 3  # on the bounded values
_CLIPPED_RIDGE = 0.2  # in those sweeps, for each entry

_RIDGE = 0.3  # for each entry, times the share of the model's square that is left to fit
_DAMPING = 3.0  # an entry's weight is halved at this many times the median leverage
_EARLY_SWEEPS = 5  # the most at a rank on the way
_FINAL_SWEEPS = 24  # and at the wanted rank
_SETTLED = 0.1  # a sweep that moves the values by less than this share of the residual is the last
_FOUND = 1e-3  # and so is one that leaves this share of the residual that the rank began with


class Starter:
    """The starts for one data set and loss.

    Parameters
    ----------
    obs : Observations
        The entries.
    loss : Loss
        A smooth loss, with its scale if it takes one.
    ridge : float
        The fit's weight on the model's mean square over all cells.
    seed : int
        For the random directions.
    deadline : float
        The reading of `time.monotonic` after which every step takes its shortest way.

    Attributes
    ----------
    constant : State
        The best constant, as a train of rank 1.
    latest : State
        The train in hand, which stands if the work is interrupted.
    """

    def __init__(
        self, obs: Observations, loss: Loss, ridge: float, seed: int, deadline: float = math.inf
    ) -> None:
        self.obs = obs
        self.ridge = ridge
        self.deadline = deadline
        self.rng = np.random.default_rng(seed)
        self.constant, self._level = _best_constant(obs, loss)
        self.latest = self.constant

    @property
    def late(self) -> bool:
        """Whether the time is up."""
        return time.monotonic() > self.deadline

    def best(self, rank: Sequence[int]) -> State:
        """Bring each start to `rank`, and return the one of least cost."""
        best = None
        for make_start in self.start_makers(max(rank) + _SPARE):
            state = make_start()
            if state is None:
                continue
            state = self.raised(self.cut(state, rank), rank)
            if best is None or state.cost(self.ridge) < best.cost(self.ridge):
                best = state
            if self.late or best.residual <= SOLVED * self.constant.residual:
                break
        assert best is not None
        return best

    def start_makers(self, width: int) -> Iterator[Callable[[], State | None]]:
        """List functions that each make a start, with the likeliest to succeed first.

        Each start has a rank of its own, the spectral one up to `width`. A function gives None if
        its start does not suit the data. The caller can stop before paying for the later ones.
        """
        product = self.product()
        makers = [lambda: product, self.marginals, lambda: self.spectral(width)]
        spectral_can_work = entries_per_row(self.obs.shape, len(self.obs)) >= 1
        if self._leaves_under(product, _PROMISING if spectral_can_work else _LITTLE):
            return iter(makers)
        return reversed(makers)

    def product(self) -> State:
        """Fit a train of rank 1, by sweeps from the best constant."""
        constant = self.constant
        least = _LEAST_LEVEL * constant.residual
        if abs(self._level) < least:
            ones = [np.ones_like(core) for core in constant.cores]
            constant = constant.at(tt_algebra.scaled(ones, least))
        return self._settled(constant, _EARLY_SWEEPS)

    def marginals(self) -> State | None:
        """Add up the effects of single modes and of pairs. None if they explain next to nothing."""
        cores = marginal_train(with_values(self.obs, self._working_values()), self.rng)
        state = self.constant.at(tt_algebra.rounded(cores, floor=_MARGINAL_FLOOR))
        return state if self._leaves_under(state, _LITTLE) else None

    def spectral(self, width: int) -> State | None:
        """Fit from the leading subspaces, at ranks up to `width`. None if entries are too few."""
        density = entries_per_row(self.obs.shape, len(self.obs))
        if density < 1:
            return None
        values = self._working_values()
        attempts = _ATTEMPTS if density < _SPARSE else _ATTEMPTS[:1]
        for spare, medians in attempts:
            bounded = with_values(self.obs, clipped(values, medians))
            cores = spectral_train(self.constant.samples, bounded.values, width + spare, self.rng)
            cores = tt_algebra.rounded(cores, [width] * (len(cores) - 1))
            state = replace(self.constant, term=DataTerm.sampled(bounded, Squared())).at(cores)
            for _ in range(_CLIPPED_SWEEPS):
                state = state.swept(_CLIPPED_RIDGE * _total_weight(state))
            if self.late or state.residual < _FAILED * state.norm(bounded.values):
                break
        return self._settled(self.constant.at(state.cores), _EARLY_SWEEPS)

    def _working_values(self) -> np.ndarray:
        """The data on the model's scale: the best constant, less the loss's scaled slopes there.

        Under the squared loss they are the observed values. A robust loss draws outliers in.
        """
        weights, moves = self.constant.weighted(None).quadratic_model
        return self._level + weights * moves / (weights.mean() or 1.0)

    def _leaves_under(self, state: State, share: float) -> bool:
        """Whether a model leaves less than this share of the constant's residual."""
        gain = self.constant.cost(0.0) - state.cost(0.0)
        possible_gain = 0.5 * _total_weight(self.constant) * self.constant.residual**2
        return bool(gain > (1 - share**2) * possible_gain)

    def cut(self, state: State, rank: Sequence[int]) -> State:
        """Round the train to at most `rank` in each bond."""
        if all(own <= limit for own, limit in zip(state.rank, rank, strict=True)):
            return state
        return state.at(tt_algebra.rounded(state.cores, rank))

    def raised(self, state: State, rank: Sequence[int]) -> State:
        """Take the train up to `rank` by steps and sweeps, so strong components enter first."""
        shape, rank = self.obs.shape, tuple(rank)
        never_swept = math.isinf(state.moved)
        if state.rank != rank and never_swept:
            state = self._settled(state, _EARLY_SWEEPS)
        while state.rank != rank:
            higher = attainable_rank(shape, np.minimum(next_rank(shape, state.rank), rank))
            if self.late or higher == state.rank:
                higher = rank
            state = grown(state, higher, self.rng)
            if higher != rank:
                state = self._settled(state, _EARLY_SWEEPS)
        return self._settled(state, _FINAL_SWEEPS)

    def padded(self, cores: Cores, rank: Sequence[int]) -> State:
        """Cut or pad any train to exactly `rank`, without a sweep."""
        return grown(self.cut(self.constant.at(cores), rank), rank, self.rng)

    def _settled(self, state: State, most: int) -> State:
        """Run up to `most` sweeps that are guarded against overfitting.

        They have a ridge that falls with the residual, and give less weight to entries of high
        leverage. The result has the entries' own weights again.
        """
        first_residual = state.residual
        relaxation = 1.0
        self.latest = state
        for count in range(most):
            if self.late:
                break
            damped = state.weighted(self._damped_weights(state))
            unfitted = damped.residual**2
            share = unfitted / (unfitted + damped.norm(state.values) ** 2 or 1.0)
            new = damped.swept(max(self.ridge, _RIDGE * share * _total_weight(damped)), relaxation)
            done = new.moved <= _SETTLED * new.residual or new.residual <= _FOUND * first_residual
            if count > 1:
                relaxation = relaxation_after(state, new, relaxation)
            self.latest = state = new.weighted(self.obs.weights)
            if done and count > 0:
                break
        return state

    def _damped_weights(self, state: State) -> np.ndarray | None:
        """The entries' weights, lowered where their leverage in the latest sweep was high.

        Otherwise a new component fits one such entry alone, and is wrong at the gaps like it.
        """
        given = self.obs.weights
        if state.leverage is None:
            return given
        typical = float(np.median(state.leverage))
        if typical == 0:
            return given
        damping = 1 / (1 + state.leverage / (_DAMPING * typical))
        return damping if given is None else damping * given


def _best_constant(obs: Observations, loss: Loss) -> tuple[State, float]:
    """Find the constant of least loss by Newton's method. Returns it as a train and as a number."""
    ones = [np.ones((1, size, 1)) for size in obs.shape]
    level = 0.0
    state = State.of(obs, loss, tt_algebra.scaled(ones, level))
    for _ in range(_LEVEL_STEPS):
        weights, moves = state.quadratic_model
        move = float(weights @ moves / (weights.sum() or 1.0))
        level += move
        cores = tt_algebra.scaled(ones, level)
        state = State(state.samples, state.term, cores, np.full(len(obs), level))
        if abs(move) <= _LEVEL_TOL * state.residual:
            break
    return state, level


def _total_weight(state: State) -> float:
    """The sum of the working weights, which under the plain squared loss is the entries' count."""
    weights, _ = state.quadratic_model
    return float(weights.sum())
