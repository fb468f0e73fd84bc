"""A start for CP that costs two sweeps, and a test of whether the fit from it has stalled.

The *careful* start in `start` takes dozens of noisy sweeps, which would be most of a short fit.
With many entries, well-filled fibres and a ridge, plain sweeps from random factors usually reach as
good a minimum. So they are tried first, as the fit's own iterations.

A matrix under a ridge seldom has a poor local minimum. A tensor's fit has *stalled* if, once it has
slowed down, it has lost a component or left a residual that is more than noise. The careful start
is then made after all, and the fit goes on from whichever is the better.
"""

from __future__ import annotations

from contextlib import closing

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import Entries, total
from ...solvers.driver import Control, Steps, drive
from ...solvers.status import Solution, Status
from ...tensors.cp import CPTensor
from . import sums
from .blocks import CPBlocks
from .guess import entries_per_fibre, first_guess, living_components, model_moments
from .kernels import Stack
from .restarts import NOISE_KURTOSIS, SPARSE_FIBRE
from .start import starting_factors
from .sweeps import MANY_ENTRIES, alternating_steps

# A ridge that suits noise of less than this share of the variance cannot hold a random start back
# from fitting single entries.
_LEAST_NOISE_SHARE = 0.01
_SPREAD = 0.3  # the standard deviation of a guess's random elements, beside constant ones of 1
_FIRST_SWEEPS = 2
# A fit has slowed down at this relative decrease in a sweep, or after this many sweeps.
_SLOW = 1e-3
_MOST_SWEEPS = 40


def is_large_matrix(obs: Entries) -> bool:
    """Tell whether the entries are of a matrix, and so many that sweeps are worth saving."""
    return len(obs.shape) == 2 and len(obs) >= MANY_ENTRIES


def suits_cheap_start(blocks: CPBlocks, rank: int, known: CPTensor | None) -> bool:
    """Tell whether to try the cheap start: for a new model, or to add components to a matrix's."""
    obs = blocks.obs
    if blocks.constraints or blocks.penalty.laplacians or not blocks.loss._is_plain_squared:
        return False
    if known is not None and not (len(obs.shape) == 2 and known.rank < rank):
        return False
    if len(obs) < MANY_ENTRIES or entries_per_fibre(obs) < SPARSE_FIBRE:
        return False
    return blocks.penalty.reg > _LEAST_NOISE_SHARE * _ridge_for_noise(blocks, rank) > 0


def _ridge_for_noise(blocks: CPBlocks, rank: int) -> float:
    """Divide the data's variance, as if it were all noise, by that of a factor's elements."""
    variance = model_moments(blocks.obs, blocks.loss)[1] ** 2
    return blocks.mean_weight * rank * (variance / rank) ** (1 - 1 / len(blocks.modes))


def cheap_steps(
    blocks: CPBlocks, rank: int, control: Control, known: CPTensor | None, dtype: DTypeLike
) -> tuple[Steps, bool]:
    """Make a cheap start of `rank` components, among them any of `known`'s.

    Returns the sweeps that go on from it, and whether Ctrl-C cut it short.
    """
    rng = np.random.default_rng(control.seed)
    if known is not None:
        known = living_components(known, blocks.obs, blocks.loss)
    if known is None:
        stack = Stack.of(_random_factors(blocks, rank, rng), dtype)
    else:
        stack = first_guess(blocks, rank, rng, known, dtype)
    cost = None
    try:
        for _ in range(_FIRST_SWEEPS):
            swept = stack.copy()
            cost, stack = blocks.sweep(swept), swept
    except KeyboardInterrupt:
        return alternating_steps(blocks, stack), True
    steps = alternating_steps(blocks, stack, cost)
    return (steps if len(blocks.modes) == 2 else _watched(steps, blocks, control)), False


def _random_factors(blocks: CPBlocks, rank: int, rng: np.random.Generator) -> list[np.ndarray]:
    """Draw one constant component, and others that are nearly constant beyond the longest modes.

    The first sweeps then fit the matrix of the two longest modes, in which the entries are densest.
    """
    obs = blocks.obs
    size = np.hypot(*model_moments(obs, blocks.loss)) ** (1 / len(obs.shape))
    factors = []
    for mode, length in enumerate(obs.shape):
        level = 0.0 if mode in blocks.modes[:2] else 1.0
        factor = rng.normal(level, _SPREAD, (length, rank))
        factor[:, 0] = 1.0
        factors.append(size * factor)
    return factors


def _watched(steps: Steps, blocks: CPBlocks, control: Control) -> Steps:
    """Pass on the sweeps from a cheap start, and change to a careful one if they stall."""
    with closing(steps):
        for count, step in enumerate(steps):
            if step.error <= _SLOW or count == _MOST_SWEEPS:
                break
            yield step
        else:
            return Status.NOT_FINITE  # sweeps that converge end with an error of zero
        if _has_stalled(blocks, step.point):
            careful = _careful_fit(blocks, step.point, control)
            if careful.status is Status.INTERRUPTED:
                return Status.INTERRUPTED
            if careful.cost < step.cost:
                return (yield from alternating_steps(blocks, careful.point, careful.cost))
        yield step
        return (yield from steps)


def _has_stalled(blocks: CPBlocks, stack: Stack) -> bool:
    """Tell whether a component is zero, or the residual has the heavy tails of one it lacks."""
    living = living_components(blocks.tensor(stack), blocks.obs, blocks.loss)
    if living is None or living.rank < stack.rank:
        return True
    unit = model_moments(blocks.obs, blocks.loss)[1] * blocks.mean_weight**0.5
    squares, fourth_powers = total(blocks.obs, sums.residual_powers, stack, unit)
    return bool(len(blocks.obs) * fourth_powers > NOISE_KURTOSIS * squares**2)


def _careful_fit(blocks: CPBlocks, like: Stack, control: Control) -> Solution:
    """Sweep from a careful start, of the rank and precision of `like`, until that slows down."""
    # The caller's tolerance, limit on iterations and callback are for the fit itself.
    limits = Control(control.seed, deadline=control.deadline)
    stack, interrupted = starting_factors(blocks, like.rank, limits, None, False, like.array.dtype)
    if interrupted:
        raise KeyboardInterrupt
    steps = alternating_steps(blocks, stack)
    return drive(None, steps, limits, tol=_SLOW, max_iterations=_MOST_SWEEPS)
