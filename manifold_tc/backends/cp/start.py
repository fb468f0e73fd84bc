"""A start for CP that lies in a good basin.

On sparse data, sweeps from a random or even a spectral guess often end with components that fit
a few entries and nothing else. Three things together avoid most of that: spare components, a
ridge that follows the current error, and noise. The rows are drawn from their posterior under a
Gaussian model, as in a Gibbs sampler, so the noise fades as the fit improves.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import total
from ...solvers.driver import Control, Step, Steps, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.data import scaled_loss
from ...terms.losses import has_link
from ...terms.robust import Cauchy, RobustLoss
from . import sums
from .blocks import CPBlocks
from .guess import (
    Linked,
    compress,
    first_guess,
    is_plentiful,
    living_components,
    model_moments,
    typical_squares,
)
from .kernels import Stack
from .penalty import CPPenalty

_TEMPERATURE = 0.6  # 1 would sample the posterior; a little less settles sooner
_CAUCHY_SCALE = 2.5  # settles at one and a half standard deviations of Gaussian errors
_BUDGET = 2e9  # multiply-adds that a start may spend beyond its first sweeps


def starting_factors(
    blocks: CPBlocks,
    rank: int,
    control: Control,
    known: CPTensor | None,
    settled: bool,
    dtype: DTypeLike,
) -> tuple[Stack, bool]:
    """Factors of `rank` near the `known` model, if any, and whether Ctrl-C came.

    Zero is a local minimum for every component, so no sweep revives one that a stronger ridge has
    crushed. Such components are drawn afresh, unless the model is `settled`: fitted under a ridge
    no stronger than this one.
    """
    if known is not None and not (settled and known.rank == rank):
        known = living_components(known, blocks.obs, blocks.loss)
    if known is None or known.rank < rank:
        return good_start(blocks, rank, control, known, dtype)
    factors = known.factors if known.rank == rank else compress(blocks.obs, known.factors, rank)
    return Stack.of(factors, dtype), False


def good_start(
    blocks: CPBlocks, rank: int, control: Control, known: CPTensor | None, dtype: DTypeLike
) -> tuple[Stack, bool]:
    """Factors of `rank` that build on `known`'s fewer components, and whether Ctrl-C came."""
    obs, rng = blocks.obs, np.random.default_rng(control.seed)
    new = rank - (known.rank if known else 0)
    spare = min(max(new, 2), 1 if is_plentiful(obs) else 8)
    wide = rank + (spare if len(obs.shape) > 2 else 0)
    # Newton steps are not safe far from the data, and squares find the same structure.
    loss = Linked(blocks.loss) if has_link(blocks.loss) and known is None else blocks.loss
    if isinstance(loss, RobustLoss):
        # Under a convex loss, spare components would be spent on outliers.
        loss = scaled_loss(Cauchy(), obs, known)
    loose = CPBlocks(obs, loss, CPPenalty(0.0))
    guess = first_guess(blocks, wide, rng, known, dtype)
    work = len(obs) * len(obs.shape) * (wide**2 / 2 + 100)
    limit = int(np.clip(_BUDGET / work, 4 if known else 12, 30 if known else 150))
    limits = Control(control.seed, deadline=control.deadline, progress=control.progress)
    sampling = _sample(loose, guess, rng, _TEMPERATURE, patience=max(6, limit // 4))
    sampled = drive(None, sampling, limits, tol=0.0, max_iterations=limit)
    stack = sampled.point
    if wide > rank:
        stack = Stack.of(compress(obs, stack.factors, rank), dtype)
    if sampled.status not in (Status.INTERRUPTED, Status.MAX_TIME):
        if isinstance(loss, RobustLoss):
            loose = replace(loose, loss=scaled_loss(Cauchy(), obs, loose.tensor(stack)))
        settling = _sample(loose, stack, rng, temperature=0.0, patience=6)
        sampled = drive(None, settling, limits, tol=0.0, max_iterations=min(limit // 4, 5))
        stack = sampled.point
        for mode in blocks.penalty.laplacians:  # empty slices are still zero, which is rough
            replace(blocks, penalty=replace(blocks.penalty, reg=0.0)).update(stack, mode)
    return stack, sampled.status is Status.INTERRUPTED


def _sample(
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
