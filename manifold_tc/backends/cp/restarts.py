"""Further starts for CP, on very sparse data where the first has left structure unexplained.

Each *round* fits new components to the residual, clipped so that its few largest entries cannot
lead. They join the components so far under a ridge that is too strong for any that fits only a few
entries, and the whole is cut back to the rank. Strong components are found first, and weak ones
come into view in later rounds. All of it is under the squared loss, on data in memory.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...data.entries import Entries, moments
from ...data.observations import Observations, with_values
from ...solvers.driver import Control, Steps, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.losses import Loss, Squared
from .blocks import CPBlocks
from .guess import compress, entries_per_fibre, first_guess, typical_squares
from .kernels import Stack
from .penalty import CPPenalty
from .sweeps import alternating_steps, sampled_steps, sweep_work
from .unfolding import square_guess

Array = np.ndarray
#: Makes factors of a rank for some entries, and gives the ridge that suits them.
Guess = Callable[[Observations, int, np.random.Generator], tuple[list[Array], float]]

SPARSE_FIBRE = 2.0  # entries in a fibre, above which the first start is reliable
_BUDGET = 4e10  # multiply-adds for all the rounds
_ROUND_SWEEPS = 80  # about as many as a round takes
_ROUND_SPARE = 8  # and about as many components as it has beyond the rank
_MOST_ROUNDS = 12
# At order 3, a round that follows a failure fits this many new components. Each is one more chance
# to meet a true one, and the spare ones take up the sampling noise that hides it.
_WIDE_COUNT = 32
_PATIENCE = 5  # rounds without progress
_PROGRESS = 0.1  # the share of the cost that a round must remove
_SAME = 0.003  # costs this close come from one minimum
_SOLVED = 1e-4  # a share of the variance that is too small to hide a component
NOISE_KURTOSIS = 3.6  # Gaussian noise has 3. A product of factors has far heavier tails
_UNCLIPPED = 0.8  # the share of a residual's entries that keep their values
_RIDGE = 2.5  # on values of unit mean square, it just removes what fits sampling noise
_JOINT_RIDGE = 0.8 * _RIDGE  # once the new components have joined the others
_SWEEP_TOL = 1e-4  # the relative decrease at which a stage of a round ends early
# The most sweeps of the stages that follow the fit of a round's new components.
_JOINED_SWEEPS = 15  # of the old and the new components together
_COMPRESSED_SWEEPS = 5  # once they are cut back to the rank
_FADING_SWEEPS = 15  # while the strong ridge fades
_CLEAR_MEAN = 5  # standard errors from zero, beyond which the data count as having a mean
_RIDGE_SPREAD = 1.4  # a spectral guess has a random ridge, of up to this many times `_RIDGE`
_RIDGE_PER_MODE = 0.3  # the factor on a square guess's ridge, for each mode beyond the third
_NEAR_ONE = 0.2  # the standard deviation of the elements of a guess near 1


def may_be_stuck(obs: Entries, loss: Loss, stack: Stack) -> bool:
    """Whether further starts are worth their time, given the factors `stack` from a first one.

    They are if the data are so sparse that a start can fail, and the residual is more than noise.
    """
    if not (isinstance(obs, Observations) and len(obs.shape) > 2 and loss._is_plain_squared):
        return False
    # With fewer entries than parameters, every start explains them all.
    if len(obs) <= stack.rank * sum(obs.shape) or not moments(obs).deviation > 0:
        return False
    if _affordable_rounds(obs, stack.rank) == 0 or entries_per_fibre(obs) >= SPARSE_FIBRE:
        return False
    squares = (_residual(obs, stack) / moments(obs).deviation) ** 2
    if obs.weights is not None:
        squares *= obs.weights / obs.weights.mean()
    unexplained = squares.mean()
    if unexplained < _SOLVED:
        return False
    heavy_tails = np.mean(squares**2) > NOISE_KURTOSIS * unexplained**2
    # Above order 3, a start can miss even components whose entries are all of one size.
    return bool(heavy_tails or (unexplained > _PROGRESS and len(obs.shape) > 3))


def _residual(obs: Observations, stack: Stack) -> Array:
    """The observed values less the model's, in float64."""
    factors = tuple(factor.astype(np.float64) for factor in stack.factors)
    return obs.values - CPTensor(factors)._values_at(obs.indices)


def _affordable_rounds(obs: Entries, rank: int) -> int:
    """The number of rounds that the budget allows, which may be none."""
    round_work = _ROUND_SWEEPS * sweep_work(obs, rank + _ROUND_SPARE)
    return min(int(_BUDGET / round_work), _MOST_ROUNDS)


def restarted(
    obs: Observations, first: Stack, control: Control, rng: np.random.Generator
) -> tuple[Stack, bool]:
    """Run rounds, and return factors with a clearly lower squared error than `first`, or else it.

    The rounds end early at `control`'s deadline, and at Ctrl-C, which the second result reports.
    """
    rounds = _Rounds(obs, first.rank, control, rng)
    best, lowest = first, rounds.blocks.cost(first)
    try:
        for stack, cost in rounds.candidates():
            if best is first and abs(cost - lowest) < _SAME * lowest:
                break  # two starts agree, so there is hardly a better minimum
            required_gain = _PROGRESS if best is first else 0
            if cost < (1 - required_gain) * lowest:
                best, lowest = Stack.of(stack.factors, first.array.dtype), cost
                if not may_be_stuck(obs, Squared(), stack):
                    break
    except TimeoutError:
        pass
    except KeyboardInterrupt:
        return best, True
    return best, False


class _Rounds:
    """The rounds for one data set and rank."""

    def __init__(
        self, obs: Observations, rank: int, control: Control, rng: np.random.Generator
    ) -> None:
        self.obs = obs
        self.rank = rank
        self.control = control
        self.rng = rng
        self.blocks = CPBlocks(obs, Squared(), CPPenalty(0.0))

    def candidates(self) -> Iterator[tuple[Stack, float]]:
        """Yield each round's factors and cost. One that gains little changes the kind of guess."""
        guesses = deque(_guesses(self.obs))
        kept: Stack | None = None  # the components on which the next round builds
        lowest = np.inf
        failures = 0
        rounds = _affordable_rounds(self.obs, self.rank)
        may_widen = len(self.obs.shape) == 3 and _affordable_rounds(self.obs, _WIDE_COUNT) > 1
        for _ in range(rounds):
            stack = self._round(kept, guesses[0], wide=may_widen and failures > 0)
            # The round's strong ridge biases the model, so it is judged after that has faded.
            fading = sampled_steps(self.blocks, stack, self.rng, temperature=0.0, patience=3)
            settled = self._run(fading, _FADING_SWEEPS)
            cost = self.blocks.cost(settled)
            yield settled, cost
            failures = 0 if cost < (1 - _PROGRESS) * lowest else failures + 1
            if failures == _PATIENCE:
                return
            if cost < lowest:
                kept, lowest = stack, cost
            if failures:
                guesses.rotate(-1)
                kept = self._stronger_half(kept or stack)

    def _stronger_half(self, stack: Stack) -> Stack | None:
        """Compress to half the rank. Weak components may fit only noise, and hide the rest."""
        count = stack.rank // 2
        return Stack.of(compress(self.obs, stack.factors, count)) if count else None

    def _round(self, kept: Stack | None, guess: Guess, wide: bool) -> Stack:
        """Add components for the residual of `kept`, refit them all, and cut back to the rank."""
        obs = self.obs
        residual = obs.values if kept is None else _residual(obs, kept)
        joined = self._components_for(residual, guess, wide)
        if kept is not None:
            pairs = zip(kept.factors, joined.factors, strict=True)
            joined = Stack.of([np.hstack(pair) for pair in pairs])
        joined = self._fit(obs, joined, _JOINT_RIDGE, residual, _JOINED_SWEEPS)
        compressed = Stack.of(compress(obs, joined.factors, self.rank))
        return self._fit(obs, compressed, _JOINT_RIDGE, residual, _COMPRESSED_SWEEPS)

    def _components_for(self, residual: Array, guess: Guess, wide: bool) -> Stack:
        """Fit more components than the rank to the clipped `residual`, starting from `guess`."""
        order = len(self.obs.shape)
        fewest_components = 8 if order == 3 else 4
        sweeps = 40 if order == 3 else 20
        count = max(self.rank + 2, fewest_components)
        limit = np.quantile(np.abs(residual[residual != 0]), _UNCLIPPED)
        clipped = with_values(self.obs, residual.clip(-limit, limit))
        if wide:
            count = max(count, _WIDE_COUNT)
        factors, ridge = guess(clipped, count, self.rng)
        if wide:
            ridge = _JOINT_RIDGE
        # Scale the columns so that the components add up to the size of the clipped residual.
        column_rms = (moments(clipped).rms / count**0.5) ** (1 / order)
        for mode, factor in enumerate(factors):
            factor *= column_rms / np.sqrt(typical_squares(self.obs, factor, mode) + 1e-300)
        return self._fit(clipped, Stack.of(factors), ridge, clipped.values, sweeps)

    def _fit(
        self, obs: Observations, stack: Stack, ridge: float, residual: Array, sweeps: int
    ) -> Stack:
        """Run sweeps on `obs`, with `ridge` scaled from a unit mean square to `residual`'s."""
        unit = np.mean(residual**2) ** (1 - 1 / len(obs.shape)) * self.blocks.mean_weight
        blocks = replace(self.blocks, obs=obs, penalty=CPPenalty(float(ridge * unit)))
        return self._run(alternating_steps(blocks, stack), sweeps)

    def _run(self, steps: Steps, sweeps: int) -> Stack:
        """Take up to `sweeps` steps. Ctrl-C and the deadline are raised, to end all the rounds."""
        solution = drive(None, steps, self.control, tol=_SWEEP_TOL, max_iterations=sweeps)
        if solution.status is Status.INTERRUPTED:
            raise KeyboardInterrupt
        if self.control.remaining <= 0:
            raise TimeoutError
        return solution.point


def _guesses(obs: Observations) -> list[Guess]:
    """The kinds of guess that suit the data, the likeliest first."""
    if len(obs.shape) == 3:
        return [_spectral]
    summary = moments(obs)
    has_mean = abs(summary.mean) > _CLEAR_MEAN * summary.deviation / len(obs) ** 0.5
    return [_near_ones, _square] if has_mean else [_square, _near_ones]


def _spectral(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    """Guess from each mode's leading directions, with a ridge that varies between rounds."""
    stack = first_guess(CPBlocks(obs, Squared(), CPPenalty(0.0)), rank, rng)
    return list(stack.factors), _RIDGE * rng.uniform(1, _RIDGE_SPREAD)


def _near_ones(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    """Guess factors whose elements are all near 1.

    At high order, a product of centred random factors is nearly orthogonal to the data. This one is
    not, if the data have a mean.
    """
    return [rng.normal(1, _NEAR_ONE, (size, rank)) for size in obs.shape], _RIDGE


def _square(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    """Guess from a square unfolding, with a ridge that weakens as the order grows."""
    # Each mode multiplies a guess's error, and the full ridge would zero it before it improves.
    return square_guess(obs, rank, rng), _RIDGE * _RIDGE_PER_MODE ** (len(obs.shape) - 3)
