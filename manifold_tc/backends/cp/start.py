"""A start for CP that lies in the basin of a good minimum.

On sparse data, sweeps from a random or even a spectral guess often end with components that fit
a few entries and nothing else. Three things together avoid most of that: spare components, a
ridge that follows the current error, and noise. The rows are drawn from their posterior under a
Gaussian model, as in a Gibbs sampler, so the noise fades as the fit improves.

The steps are: a first guess with spare components, noisy sweeps, compression to the rank, a few
sweeps without noise, and on very sparse data the further starts of `restarts`.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import Entries
from ...data.observations import Observations
from ...solvers.driver import Control, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.data import scaled_loss
from ...terms.losses import Loss
from ...terms.robust import Cauchy
from .blocks import CPBlocks
from .guess import LinkScaleSquared, compress, first_guess, is_plentiful, living_components
from .kernels import Stack
from .penalty import CPPenalty
from .restarts import may_be_stuck, restarted
from .sweeps import sampled_steps, sweep_work

_TEMPERATURE = 0.6  # 1 would sample the posterior; a little less settles sooner
_BUDGET = 2e9  # multiply-adds that a start may spend beyond its first sweeps
# The fewest and the most noisy sweeps, whatever the budget.
_COLD_SWEEPS = (12, 150)
_WARM_SWEEPS = (4, 30)  # from a known model
_PATIENCE = 6  # sweeps without improvement after which sampling ends, at the least
_SETTLING_SWEEPS = 5  # the most, without noise
_FEWEST_SPARE = 2
_MOST_SPARE = 8


def starting_factors(
    blocks: CPBlocks,
    rank: int,
    control: Control,
    known: CPTensor | None,
    keep_zeros: bool,
    dtype: DTypeLike,
) -> tuple[Stack, bool]:
    """Find the factors from which a fit starts.

    Parameters
    ----------
    blocks : CPBlocks
        The objective.
    rank : int
        The number of components wanted.
    control : Control
        The seed and the deadline.
    known : CPTensor or None
        A model of any rank to start near.
    keep_zeros : bool
        Zero is a local minimum for every component, so no sweep revives one that a stronger ridge
        has shrunk to nothing. Such components of `known` are drawn afresh, unless this is true and
        it has the right rank.
    dtype : data type
        The precision of the result.

    Returns
    -------
    stack : Stack
        The factors.
    interrupted : bool
        Whether Ctrl-C cut the work short.
    """
    if known is not None and not (keep_zeros and known.rank == rank):
        known = living_components(known, blocks.obs, blocks.loss)
    if known is None or known.rank < rank:
        return _sampled_start(blocks, rank, control, known, dtype)
    factors = known.factors if known.rank == rank else compress(blocks.obs, known.factors, rank)
    return Stack.of(factors, dtype), False


def _sampled_start(
    blocks: CPBlocks, rank: int, control: Control, known: CPTensor | None, dtype: DTypeLike
) -> tuple[Stack, bool]:
    """Add components to `known`'s, if any, by the module's steps. Also says if Ctrl-C came."""
    obs = blocks.obs
    rng = np.random.default_rng(control.seed)
    # The caller's tolerance, limit on iterations and callback are for the fit itself.
    limits = Control(control.seed, deadline=control.deadline, progress=control.progress)
    unpenalised = CPBlocks(obs, _sampling_loss(blocks, known), CPPenalty(0.0))
    wide_rank = rank + _spare_components(obs, rank - (known.rank if known else 0))
    fewest, most = _WARM_SWEEPS if known else _COLD_SWEEPS
    sweeps = int(np.clip(_BUDGET / sweep_work(obs, wide_rank), fewest, most))

    guess = first_guess(blocks, wide_rank, rng, known, dtype)
    steps = sampled_steps(unpenalised, guess, rng, _TEMPERATURE, max(_PATIENCE, sweeps // 4))
    sampled = drive(None, steps, limits, tol=0.0, max_iterations=sweeps)
    stack = sampled.point
    if wide_rank > rank:
        stack = Stack.of(compress(obs, stack.factors, rank), dtype)
    if sampled.status in (Status.INTERRUPTED, Status.MAX_TIME):
        return stack, sampled.status is Status.INTERRUPTED

    if unpenalised.loss._has_robust_scale:
        loss = scaled_loss(Cauchy(), obs, unpenalised.tensor(stack))
        unpenalised = replace(unpenalised, loss=loss)
    steps = sampled_steps(unpenalised, stack, rng, temperature=0.0, patience=_PATIENCE)
    settled = drive(None, steps, limits, tol=0.0, max_iterations=min(sweeps // 4, _SETTLING_SWEEPS))
    stack = settled.point
    interrupted = settled.status is Status.INTERRUPTED

    if known is None and not interrupted and may_be_stuck(obs, blocks.loss, stack):
        assert isinstance(obs, Observations)
        stack, interrupted = restarted(obs, stack, limits, rng)
    # Rows without entries are still zero. Under a graph they should resemble their neighbours.
    for mode in blocks.penalty.laplacians:
        graphs_only = replace(blocks, penalty=replace(blocks.penalty, reg=0.0))
        graphs_only.update(stack, mode)
    return stack, interrupted


def _spare_components(obs: Entries, new: int) -> int:
    """How many components to sample beyond the `new` ones that are wanted."""
    if len(obs.shape) <= 2:
        return 0
    if is_plentiful(obs):
        return 1
    return min(max(new, _FEWEST_SPARE), _MOST_SPARE)


def _sampling_loss(blocks: CPBlocks, known: CPTensor | None) -> Loss:
    """The loss under which a start is sampled, in place of the fit's own."""
    if blocks.loss._has_link and known is None:
        # Newton steps are not safe far from the data, and squares find the same structure.
        return LinkScaleSquared(blocks.loss)
    if blocks.loss._has_robust_scale:
        # Under a convex loss, spare components would be spent on outliers.
        return scaled_loss(Cauchy(), blocks.obs, known)
    return blocks.loss
