"""A start for CP that lies in the basin of a good minimum.

On sparse data, sweeps from a random or even a spectral guess often end with components that fit
a few entries and nothing else. Three things together avoid most of that: spare components, a
ridge that follows the current error, and noise. The rows are drawn from their posterior under a
Gaussian model, as in a Gibbs sampler, so the noise fades as the fit improves.

The steps are: a first guess with spare components, noisy sweeps, compression to the rank, a few
sweeps without noise, and on very sparse data the further starts of `restarts`.

Non-negative factors stay so in every sweep. The noise then also revives a column that has reached
zero, which no exact solve would. Fixed factors give the components their places, so there are no
spare ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import DTypeLike

from ...data.observations import Observations
from ...solvers.driver import Control, drive
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...terms.data import scaled_loss
from ...terms.losses import Loss
from ...terms.robust import Cauchy
from .blocks import CPBlocks
from .guess import (
    LinkScaleSquared,
    compress,
    first_guess,
    is_plentiful,
    living_components,
    signs_are_known,
)
from .kernels import Stack
from .penalty import CPPenalty, balance
from .restarts import may_be_stuck, restarted
from .sweeps import sampled_steps, sweep_work

_TEMPERATURE = 0.6  # 1 would sample the posterior; a little less settles sooner
_BUDGET = 2e9  # multiply-adds that a start may spend beyond its first sweeps
# The fewest and the most noisy sweeps, whatever the budget.
_COLD_SWEEPS = (12, 150)
_WARM_SWEEPS = (4, 30)  # from a known model
_MOST_NONNEGATIVE_SWEEPS = 24  # where signs are known, there is no long plateau to cross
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
        The factors, which meet the constraints.
    interrupted : bool
        Whether Ctrl-C cut the work short.
    """
    constraints = blocks.constraints
    if known is not None and constraints:
        known = CPTensor(tuple(constraints.feasible(known.factors)))
    if len(blocks.free_modes) == 1:  # the model is linear in that factor, so any start will do
        zeros = [np.zeros((size, rank)) for size in blocks.obs.shape]
        return Stack.of(constraints.projected(known.factors if known else zeros), dtype), False
    if known is not None and not (keep_zeros and known.rank == rank):
        known = living_components(known, blocks.obs, blocks.loss)
    if known is None or known.rank < rank:
        return _sampled_start(blocks, rank, control, known, dtype)
    if known.rank == rank:
        return Stack.of(known.factors, dtype), False
    return _feasible_at_rank(blocks, known.factors, rank, dtype), False


def _feasible_at_rank(
    blocks: CPBlocks, factors: Sequence[np.ndarray], rank: int, dtype: DTypeLike
) -> Stack:
    """Compress `factors` to `rank` if they have more components, and make them feasible."""
    if factors[0].shape[1] > rank:
        factors = compress(blocks.obs, factors, rank)
    if blocks.constraints:
        factors = blocks.constraints.feasible(factors)
    return Stack.of(factors, dtype)


def _sampled_start(
    blocks: CPBlocks, rank: int, control: Control, known: CPTensor | None, dtype: DTypeLike
) -> tuple[Stack, bool]:
    """Add components to `known`'s, if any, by the module's steps. Also says if Ctrl-C came."""
    obs = blocks.obs
    rng = np.random.default_rng(control.seed)
    # The caller's tolerance, limit on iterations and callback are for the fit itself.
    limits = Control(control.seed, deadline=control.deadline, progress=control.progress)
    unpenalised = replace(blocks, loss=_sampling_loss(blocks, known), penalty=CPPenalty(0.0))
    wide_rank = rank + _spare_components(blocks, rank - (known.rank if known else 0))
    fewest, most = _WARM_SWEEPS if known else _COLD_SWEEPS
    if signs_are_known(blocks):
        most = min(most, _MOST_NONNEGATIVE_SWEEPS)
    sweeps = int(np.clip(_BUDGET / sweep_work(obs, wide_rank), fewest, most))

    guess = first_guess(blocks, wide_rank, rng, known, dtype)
    if blocks.constraints:
        guess = _constrained_guess(blocks, guess)
    steps = sampled_steps(unpenalised, guess, rng, _TEMPERATURE, max(_PATIENCE, sweeps // 4))
    sampled = drive(None, steps, limits, tol=0.0, max_iterations=sweeps)
    stack = sampled.point
    if wide_rank > rank:
        stack = _feasible_at_rank(blocks, stack.factors, rank, dtype)
    if sampled.status in (Status.INTERRUPTED, Status.MAX_TIME):
        stack = _feasible_at_rank(blocks, stack.factors, rank, dtype)
        return stack, sampled.status is Status.INTERRUPTED

    if unpenalised.loss._has_robust_scale:
        loss = scaled_loss(Cauchy(), obs, unpenalised.tensor(stack))
        unpenalised = replace(unpenalised, loss=loss)
    steps = sampled_steps(unpenalised, stack, rng, temperature=0.0, patience=_PATIENCE)
    settled = drive(None, steps, limits, tol=0.0, max_iterations=min(sweeps // 4, _SETTLING_SWEEPS))
    stack = _feasible_at_rank(blocks, settled.point.factors, rank, dtype)
    interrupted = settled.status is Status.INTERRUPTED

    if known is None and not interrupted and may_be_stuck(obs, blocks.loss, stack):
        stack, interrupted = _restarted(unpenalised, stack, limits, rng)
    # Rows without entries are still zero. Under a graph they should resemble their neighbours.
    graphs_only = replace(blocks, penalty=replace(blocks.penalty, reg=0.0))
    for mode in blocks.penalty.laplacians:
        if mode in blocks.free_modes:
            graphs_only.update(stack, mode)
    return stack, interrupted


def _constrained_guess(blocks: CPBlocks, guess: Stack) -> Stack:
    """Adapt a guess to the constraints, without the loss of any component.

    The fixed factors' columns come out rescaled, since sampling expects a component's columns to
    be of one size. `Constraints.feasible` gives them their own scale again.
    """
    constraints = blocks.constraints
    factors = constraints.reflected(constraints.matched(guess.factors))
    balance(factors)
    return Stack.of(factors, guess.array.dtype)


def _restarted(
    blocks: CPBlocks, stack: Stack, control: Control, rng: np.random.Generator
) -> tuple[Stack, bool]:
    """Try the further starts of `restarts`. Also says if Ctrl-C came.

    They know no constraints, so their result must still be the better once it is made feasible.
    """
    assert isinstance(blocks.obs, Observations)
    found, interrupted = restarted(blocks.obs, stack, control, rng)
    if found is stack or not blocks.constraints:
        return found, interrupted
    found = _feasible_at_rank(blocks, found.factors, stack.rank, stack.array.dtype)
    blocks.sweep(found)
    return min(stack, found, key=blocks.cost), interrupted


def _spare_components(blocks: CPBlocks, new: int) -> int:
    """How many components to sample beyond the `new` ones that are wanted."""
    if len(blocks.modes) <= 2 or blocks.constraints.fixed:
        return 0
    if is_plentiful(blocks.obs):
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
