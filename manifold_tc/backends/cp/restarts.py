"""Further starts, for very sparse data on which the first has left structure unexplained.

Each round fits new components to the residual, clipped so that its few largest entries cannot
lead. They join the components so far under a ridge that is too strong for any that fits only a few
entries, and the whole is cut back to the rank. Strong components are found first, and weak ones
come into view in later rounds.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from ...data.entries import Entries, moments
from ...data.observations import Observations, with_values
from ...solvers.driver import Control, Steps, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.losses import Loss, Squared
from . import sums
from .blocks import CPBlocks
from .guess import compress, entries_per_fibre, first_guess, typical_squares
from .kernels import Stack
from .penalty import CPPenalty
from .sweeps import alternating_steps, sampled_steps, sweep_work
from .unfolding import square_guess

Array = np.ndarray
#: Makes factors of a rank for some entries, and gives the ridge that suits them.
Guess = Callable[[Observations, int, np.random.Generator], tuple[list[Array], float]]

_SPARSE = 2.0  # entries in a fibre, above which the first start is reliable
_BUDGET = 4e10  # multiply-adds for all the rounds
_ROUND_SWEEPS, _MOST_ROUNDS = 80, 12
_PATIENCE = 5  # rounds without progress
_PROGRESS = 0.1  # the share of the cost that a round must remove
_SAME = 0.003  # costs this close come from one minimum
_SOLVED = 1e-4  # a share of the variance that is too small to hide a component
_NOISE_KURTOSIS = 3.6  # Gaussian noise has 3. A product of factors has far heavier tails
_UNCLIPPED = 0.8  # the share of a residual's entries that keep their values
_RIDGE = 2.5  # on values of unit mean square, it just crushes what fits sampling noise


def may_be_stuck(obs: Entries, loss: Loss, stack: Stack) -> bool:
    """Whether the data are so sparse that a start can fail, and `stack` leaves more than noise."""
    if not (isinstance(obs, Observations) and len(obs.shape) > 2 and sums.is_squared(loss)):
        return False
    # With fewer entries than parameters, every start explains them all.
    determined = len(obs) > stack.rank * sum(obs.shape) and moments(obs).deviation > 0
    if not (determined and _rounds(obs, stack.rank) and entries_per_fibre(obs) < _SPARSE):
        return False
    squares = (_residual(obs, stack) / moments(obs).deviation) ** 2
    if obs.weights is not None:
        squares *= obs.weights / obs.weights.mean()
    if (share := squares.mean()) < _SOLVED:
        return False
    heavy_tails = np.mean(squares**2) > _NOISE_KURTOSIS * share**2
    # Above order 3, a start can miss even components whose entries are all of one size.
    return bool(heavy_tails or (share > _PROGRESS and len(obs.shape) > 3))


def _residual(obs: Observations, stack: Stack) -> Array:
    factors = tuple(factor.astype(np.float64) for factor in stack.factors)
    return obs.values - CPTensor(factors).values_at(obs.indices)


def _rounds(obs: Entries, rank: int) -> int:
    return min(int(_BUDGET / (_ROUND_SWEEPS * sweep_work(obs, rank + 8))), _MOST_ROUNDS)


def restarted(
    obs: Observations, first: Stack, control: Control, rng: np.random.Generator
) -> tuple[Stack, bool]:
    """`first`, or factors with a clearly lower squared error, and whether Ctrl-C came."""
    rounds = _Rounds(obs, first.rank, control, rng)
    best, lowest = first, rounds.blocks.cost(first)
    try:
        for stack, cost in rounds.candidates():
            if best is first and abs(cost - lowest) < _SAME * lowest:
                break
            if cost < (1 - (_PROGRESS if best is first else 0)) * lowest:
                best, lowest = Stack.of(stack.factors, first.array.dtype), cost
                if not may_be_stuck(obs, Squared(), stack):
                    break
    except TimeoutError:
        pass
    except KeyboardInterrupt:
        return best, True
    return best, False


class _Rounds:
    def __init__(
        self, obs: Observations, rank: int, control: Control, rng: np.random.Generator
    ) -> None:
        self.obs, self.rank, self.control, self.rng = obs, rank, control, rng
        self.blocks = CPBlocks(obs, Squared(), CPPenalty(0.0))

    def candidates(self) -> Iterator[tuple[Stack, float]]:
        """Each round's factors and cost. A round that gains little changes the kind of guess."""
        guesses, lowest, failures = _guesses(self.obs), np.inf, 0
        kept: Stack | None = None
        for _ in range(_rounds(self.obs, self.rank)):
            stack = self._round(kept, guesses[0])
            settled = self._run(sampled_steps(self.blocks, stack, self.rng, 0.0, patience=3), 15)
            cost = self.blocks.cost(settled)
            yield settled, cost
            failures = 0 if cost < (1 - _PROGRESS) * lowest else failures + 1
            if failures == _PATIENCE:
                return
            if cost < lowest:
                kept, lowest = stack, cost
            if failures:
                guesses.append(guesses.pop(0))
                kept = self._strongest(kept or stack)

    def _strongest(self, stack: Stack) -> Stack | None:
        """Half of the components. Weak ones may fit only sampling noise, and hide the rest."""
        count = stack.rank // 2
        return Stack.of(compress(self.obs, stack.factors, count)) if count else None

    def _round(self, kept: Stack | None, guess: Guess) -> Stack:
        obs, order = self.obs, len(self.obs.shape)
        residual = obs.values if kept is None else _residual(obs, kept)
        limit = np.quantile(np.abs(residual[residual != 0]), _UNCLIPPED)
        clipped = with_values(obs, residual.clip(-limit, limit))
        count = max(self.rank + 2, 8 if order == 3 else 4)
        factors, ridge = guess(clipped, count, self.rng)
        share = (moments(clipped).rms / count**0.5) ** (1 / order)
        for mode, factor in enumerate(factors):
            factor *= share / np.sqrt(typical_squares(obs, factor, mode) + 1e-300)
        new = self._fit(clipped, Stack.of(factors), ridge, clipped.values, 40 if order == 3 else 20)
        if kept is not None:
            new = Stack.of([np.hstack(p) for p in zip(kept.factors, new.factors, strict=True)])
        wide = self._fit(obs, new, 0.8 * _RIDGE, residual, 15)
        narrow = Stack.of(compress(obs, wide.factors, self.rank))
        return self._fit(obs, narrow, 0.8 * _RIDGE, residual, 5)

    def _fit(
        self, obs: Observations, stack: Stack, ridge: float, residual: Array, sweeps: int
    ) -> Stack:
        """Sweeps under `ridge`, which is given for a `residual` of unit mean square."""
        unit = np.mean(residual**2) ** (1 - 1 / len(obs.shape)) * self.blocks.mean_weight
        blocks = replace(self.blocks, obs=obs, penalty=CPPenalty(float(ridge * unit)))
        return self._run(alternating_steps(blocks, stack), sweeps)

    def _run(self, steps: Steps, sweeps: int) -> Stack:
        solution = drive(None, steps, self.control, tol=1e-4, max_iterations=sweeps)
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
    has_mean = abs(summary.mean) > 5 * summary.deviation / len(obs) ** 0.5
    return [_near_ones, _square] if has_mean else [_square, _near_ones]


def _spectral(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    stack = first_guess(CPBlocks(obs, Squared(), CPPenalty(0.0)), rank, rng)
    return list(stack.factors), _RIDGE * rng.uniform(1, 1.4)


def _near_ones(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    """A product of many random factors is nearly orthogonal to the data. One of these is not."""
    return [rng.normal(1, 0.2, (size, rank)) for size in obs.shape], _RIDGE


def _square(obs: Observations, rank: int, rng: np.random.Generator) -> tuple[list[Array], float]:
    # Each mode multiplies a guess's error, and the full ridge would crush it before it improves.
    return square_guess(obs, rank, rng), _RIDGE * 0.3 ** (len(obs.shape) - 3)
