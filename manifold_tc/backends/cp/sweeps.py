"""Sweeps over the factors of a CP model: with momentum to minimise, and with noise to start.

A sweep solves for each factor in turn, with the others held. Plain sweeps crawl through "swamps",
where components are nearly collinear. In `alternating_steps` each sweep starts a little ahead along
the last move, and starts again without that if the cost rises (Mitchell, Ye and De Sterck,
*Nesterov acceleration of alternating least squares for canonical tensor decomposition*). Where
a large fit is slow, each factor also moves a little past its minimum (successive over-relaxation).

`sampled_steps` resembles a Gibbs sampler with Gaussian noise and a Gaussian prior on each column.
Its ridge and its noise both follow the current error, and so fade as the fit improves.
"""

from __future__ import annotations

import math
from collections import deque
from contextlib import closing
from dataclasses import replace

import numpy as np

from ...data.entries import Entries, total
from ...solvers.driver import Step, Steps
from ...solvers.status import Status
from ...terms.robust import Cauchy
from . import sums
from .blocks import CPBlocks
from .guess import model_moments, typical_squares
from .kernels import Stack

_CAUCHY_SCALE = 2.5  # settles at one and a half standard deviations of Gaussian errors
_RECENT_SWEEPS = 3  # one small decrease, such as the first after a restart, is no convergence
#: From so many entries on, a fit takes long enough for shortcuts to be worth their risk.
MANY_ENTRIES = 30_000
_OVERSHOOT = 0.3  # the share of its step by which a factor passes its minimum
_FAST_DECREASE = 0.1  # sweeps that remove this share of the cost would only be slowed by that
# The least prior variance of a column, as a share of what a component of the error's size has.
_PRIOR_FLOOR = 0.3
# Sampling stops at these shares of the data's variance, and of the lowest variance so far.
_EXACT = 1e-7  # unexplained, below which the fit is all but exact
_MOSTLY_EXPLAINED = 0.2  # unexplained, above which a plateau is given three times as long
_PLATEAU = 0.98  # recent sweeps that stay above this have stopped improving
# The time that an entry takes in each mode at any rank, counted in multiply-adds.
_ENTRY_OVERHEAD = 100


def sweep_work(obs: Entries, rank: int) -> float:
    """Estimate the multiply-adds of one sweep, so that callers can keep to a budget of work.

    In each mode, each entry adds to half of a symmetric ``rank × rank`` normal matrix.
    """
    return len(obs) * len(obs.shape) * (rank**2 / 2 + _ENTRY_OVERHEAD)


def alternating_steps(blocks: CPBlocks, stack: Stack, cost: float | None = None) -> Steps:
    """Yield `stack`, and then the result of each accelerated sweep that lowers the cost.

    A step's error is the largest relative decrease of the last few. `stack` is not changed. Its
    `cost`, if that is known, saves a pass over the entries.
    """
    if cost is None:
        cost = blocks.cost(stack)
    previous = stack
    streak = 0  # sweeps since the momentum was last dropped
    decreases: deque[float] = deque(maxlen=_RECENT_SWEEPS)
    is_plain = blocks.loss._is_plain_squared and not blocks.constraints
    may_overshoot = is_plain and len(blocks.obs) >= MANY_ENTRIES
    yield Step(stack, cost)
    while True:
        has_momentum = streak > 1
        if has_momentum:
            candidate = _extrapolated(stack, previous, momentum=(streak - 1) / (streak + 2))
            blocks.constraints.clip(candidate.factors)
        else:
            candidate = stack.copy()
        overshoots = may_overshoot and has_momentum and decreases[-1] < _FAST_DECREASE
        with np.errstate(over="ignore", invalid="ignore"):
            new_cost = blocks.sweep(candidate, _OVERSHOOT if overshoots else 0.0)
        if new_cost < cost:
            decreases.append((cost - new_cost) / (blocks.excess(new_cost) or 1.0))
            previous, stack, cost = stack, candidate, new_cost
            streak += 1
            yield Step(stack, cost, max(decreases))
        elif has_momentum:
            streak = 0
        elif math.isfinite(new_cost):
            # A plain sweep cannot raise the cost, except by rounding.
            yield Step(stack, cost, 0.0)
            return Status.CONVERGED
        else:
            return Status.NOT_FINITE


def by_latest_decrease(blocks: CPBlocks, steps: Steps) -> Steps:
    """Judge each of `steps` by its own decrease alone, provided that the one before was larger.

    That saves a rough fit two sweeps. Decreases that grow show a component that is still forming.
    """
    cost = decrease = math.nan
    with closing(steps):
        while True:
            try:
                step = next(steps)
            except StopIteration as finished:
                return finished.value
            earlier, decrease = decrease, (cost - step.cost) / (blocks.excess(step.cost) or 1.0)
            cost = step.cost
            yield replace(step, error=decrease) if decrease < earlier else step


def _extrapolated(stack: Stack, previous: Stack, momentum: float) -> Stack:
    """``stack + momentum · (stack − previous)``, computed without temporary arrays."""
    result = stack.copy()
    np.subtract(stack.array, previous.array, out=result.array)
    np.multiply(result.array, momentum, out=result.array)
    np.add(result.array, stack.array, out=result.array)
    return result


def sampled_steps(
    blocks: CPBlocks, stack: Stack, rng: np.random.Generator, temperature: float, patience: int
) -> Steps:
    """Yield noisy sweeps from `stack`, until the fit is all but exact or has stopped improving.

    Parameters
    ----------
    blocks : CPBlocks
        The entries and the loss. Its penalty should be zero, as these sweeps set their own ridge.
    stack : Stack
        The first factors, which are not changed.
    rng : Generator
        The source of the noise.
    temperature : float
        The noise's variance as a share of the posterior's. With 0, only the ridge adapts.
    patience : int
        The sweeps without improvement after which to stop.

    Yields
    ------
    Step
        The factors, with the estimated noise variance in place of a cost.
    """
    deviation = model_moments(blocks.obs, blocks.loss)[1]
    weight = blocks.mean_weight
    data_variance = deviation**2 * weight
    variances = [_noise_variance(blocks, stack)]
    if temperature > 0:
        # A guess may be further from the data than their mean is.
        variances[0] = min(variances[0], data_variance)
    yield Step(stack, variances[0])
    if blocks.loss._has_link:  # noisy rows would skip the backtracking that Newton steps need
        temperature = 0.0
    while True:
        stack = stack.copy()
        if blocks.loss._has_robust_scale:
            # A scale that follows the error sets more outliers aside as the fit improves.
            scale = _CAUCHY_SCALE * np.sqrt(variances[-1] / weight) + 1e-12 * (deviation or 1.0)
            blocks = replace(blocks, loss=Cauchy(scale))
        _sampled_sweep(blocks, stack, variances[-1], temperature, rng)
        variances.append(_noise_variance(blocks, stack))
        yield Step(stack, variances[-1])
        unexplained = variances[-1] / (data_variance or np.inf)
        # A plateau with little explained may still end in a breakthrough.
        window = patience if unexplained < _MOSTLY_EXPLAINED else 3 * patience
        stalled = min(variances[-window:]) > _PLATEAU * min(variances[:-window], default=np.inf)
        if stalled or unexplained < _EXACT:
            return Status.CONVERGED


def _sampled_sweep(
    blocks: CPBlocks, stack: Stack, variance: float, temperature: float, rng: np.random.Generator
) -> None:
    """Draw the free factors in place, under a ridge of `variance` over each column's own."""
    order = len(blocks.modes)
    # Even an idle column keeps room to grow to the size of the error.
    floor = _PRIOR_FLOOR * (variance / blocks.mean_weight / stack.rank) ** (1 / order) + 1e-300
    for mode in blocks.free_modes:
        factor = stack.factors[mode]
        ridge = variance / (floor + typical_squares(blocks.obs, factor, mode))
        noise = None
        if temperature > 0:
            noise = np.sqrt(temperature * variance) * rng.standard_normal(factor.shape)
        blocks.update(stack, mode, ridge, noise)
    blocks.balance(stack)


def _noise_variance(blocks: CPBlocks, stack: Stack) -> float:
    """Estimate the noise variance from the residuals, times the entries' mean weight.

    Under other losses than the squared one, it is the squared slopes' sum over the curvatures'.
    """
    if blocks.loss._is_plain_squared:
        return 2 * blocks.cost(stack) / len(blocks.obs)
    squares, curvature, weight = total(blocks.obs, sums.dispersion, stack, blocks.loss)
    return float(squares / curvature * weight / len(blocks.obs))
