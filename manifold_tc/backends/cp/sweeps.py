"""Sweeps over the factors of a CP model: with momentum to minimise, and with noise to start.

Plain sweeps crawl through "swamps", where components are nearly collinear. Each sweep here starts
a little ahead along the last move, and starts again without that if the cost rises (Mitchell, Ye
and De Sterck, *Nesterov acceleration of alternating least squares for canonical tensor
decomposition*).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ...data.entries import Entries, total
from ...solvers.driver import Step, Steps
from ...solvers.status import Status
from ...terms.losses import has_link
from ...terms.robust import Cauchy, RobustLoss
from . import sums
from .blocks import CPBlocks
from .guess import model_moments, typical_squares
from .kernels import Stack

_CAUCHY_SCALE = 2.5  # settles at one and a half standard deviations of Gaussian errors


def sweep_work(obs: Entries, rank: int) -> float:
    """Roughly the multiply-adds of one sweep."""
    return len(obs) * len(obs.shape) * (rank**2 / 2 + 100)


def alternating_steps(blocks: CPBlocks, stack: Stack) -> Steps:
    """Sweeps from `stack`. The cost never rises, and the error is its relative decrease."""
    cost, previous, streak = blocks.cost(stack), stack, 0
    # One small decrease, such as the first after a restart, is no sign of convergence.
    decreases: deque[float] = deque(maxlen=3)
    yield Step(stack, cost)
    while True:
        trial = stack.copy()
        if streak > 1:
            np.subtract(stack.array, previous.array, out=trial.array)
            np.multiply(trial.array, (streak - 1) / (streak + 2), out=trial.array)
            np.add(trial.array, stack.array, out=trial.array)
        with np.errstate(over="ignore", invalid="ignore"):
            new_cost = blocks.sweep(trial)
        if new_cost < cost:
            decreases.append((cost - new_cost) / (blocks.excess(new_cost) or 1.0))
            previous, stack, cost, streak = stack, trial, new_cost, streak + 1
            yield Step(stack, cost, max(decreases))
        elif streak > 1:
            streak = 0
        elif math.isfinite(new_cost):
            # A plain sweep cannot raise the cost, except by rounding.
            yield Step(stack, cost, 0.0)
            return Status.CONVERGED
        else:
            return Status.NOT_FINITE


def sampled_steps(
    blocks: CPBlocks, stack: Stack, rng: np.random.Generator, temperature: float, patience: int
) -> Steps:
    """Noisy sweeps, until the fit is all but exact or has stopped improving."""
    obs, order = blocks.obs, len(blocks.modes)
    deviation, weight = model_moments(obs, blocks.loss)[1], blocks.mean_weight
    variances = [_variance(blocks, stack)]
    if temperature > 0:
        # A guess may be further from the data than their mean is.
        variances[0] = min(variances[0], deviation**2 * weight)
    yield Step(stack, variances[0])
    if has_link(blocks.loss):
        temperature = 0.0
    while True:
        stack, variance = stack.copy(), variances[-1]
        if isinstance(blocks.loss, RobustLoss):
            scale = _CAUCHY_SCALE * np.sqrt(variance / weight) + 1e-12 * (deviation or 1.0)
            blocks = replace(blocks, loss=Cauchy(scale))
        # Even an idle column keeps room to grow to the size of the error.
        floor = 0.3 * (variance / weight / stack.rank) ** (1 / order) + 1e-300
        for mode in blocks.modes:
            factor = stack.factors[mode]
            ridge = variance / (floor + typical_squares(obs, factor, mode))
            noise = None
            if temperature > 0:
                noise = np.sqrt(temperature * variance) * rng.standard_normal(factor.shape)
            blocks.update(stack, mode, ridge, noise)
        blocks.balance(stack)
        variances.append(_variance(blocks, stack))
        yield Step(stack, variances[-1])
        unexplained = variances[-1] / (deviation**2 * weight or np.inf)
        # A level stretch with little explained may still end in a breakthrough.
        window = patience if unexplained < 0.2 else 3 * patience
        level = min(variances[-window:]) > 0.98 * min(variances[:-window], default=np.inf)
        if level or unexplained < 1e-7:
            return Status.CONVERGED


def _variance(blocks: CPBlocks, stack: Stack) -> float:
    """The noise variance, times the mean weight, that the residuals suggest."""
    if sums.is_squared(blocks.loss):
        return 2 * blocks.cost(stack) / len(blocks.obs)
    squares, curvature, weight = total(blocks.obs, sums.dispersion, stack, blocks.loss)
    return float(squares / curvature * weight / len(blocks.obs))
