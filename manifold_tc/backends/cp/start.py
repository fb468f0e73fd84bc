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

from ...data.observations import Observations
from ...solvers.driver import Control, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.data import scaled_loss
from ...terms.losses import has_link
from ...terms.robust import Cauchy, RobustLoss
from .blocks import CPBlocks
from .guess import Linked, compress, first_guess, is_plentiful, living_components
from .kernels import Stack
from .penalty import CPPenalty
from .restarts import may_be_stuck, restarted
from .sweeps import sampled_steps, sweep_work

_TEMPERATURE = 0.6  # 1 would sample the posterior; a little less settles sooner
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
    work = sweep_work(obs, wide)
    limit = int(np.clip(_BUDGET / work, 4 if known else 12, 30 if known else 150))
    limits = Control(control.seed, deadline=control.deadline, progress=control.progress)
    sampling = sampled_steps(loose, guess, rng, _TEMPERATURE, patience=max(6, limit // 4))
    sampled = drive(None, sampling, limits, tol=0.0, max_iterations=limit)
    stack = sampled.point
    if wide > rank:
        stack = Stack.of(compress(obs, stack.factors, rank), dtype)
    if sampled.status in (Status.INTERRUPTED, Status.MAX_TIME):
        return stack, sampled.status is Status.INTERRUPTED
    if isinstance(loss, RobustLoss):
        loose = replace(loose, loss=scaled_loss(Cauchy(), obs, loose.tensor(stack)))
    settling = sampled_steps(loose, stack, rng, temperature=0.0, patience=6)
    sampled = drive(None, settling, limits, tol=0.0, max_iterations=min(limit // 4, 5))
    stack, interrupted = sampled.point, sampled.status is Status.INTERRUPTED
    if known is None and not interrupted and may_be_stuck(obs, blocks.loss, stack):
        assert isinstance(obs, Observations)
        stack, interrupted = restarted(obs, stack, limits, rng)
    for mode in blocks.penalty.laplacians:  # empty slices are still zero, which is rough
        replace(blocks, penalty=replace(blocks.penalty, reg=0.0)).update(stack, mode)
    return stack, interrupted
