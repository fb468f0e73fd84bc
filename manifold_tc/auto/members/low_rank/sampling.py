"""Running a Gibbs chain as a member: burn-in, thinning, checkpoints and the refit."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import numpy as np

from ...data.observations import Observations
from ...methods.base import Fit
from ...solvers.status import Status
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..anchors import anchored
from ..ensemble import Ensemble, Member
from ..gibbs.chain import Chain, MeanOfDraws, Noise
from ..kinds import STREAMS, Kind
from ..method import Auto
from ..work import Work

# Counts of sweeps trade Monte Carlo error for time.
_BURN_IN, _SWEEPS = 40, 30
_LARGE, _LARGE_SWEEPS = 20_000, 50  # more entries resolve smaller errors, so they get more sweeps
_HUGE, _HUGE_EFFORT = 300_000, 0.6  # entries beyond which time matters more
_REFIT_BURN_IN, _REFIT_EXTRA = 6, 10  # a refit starts warm, and its draws are the ones returned
_BURN_IN_TIME = 0.6  # of a time limit; the rest is left for draws
_STORED_NUMBERS, _STORED_DRAWS = 25_000_000, (4, 40)  # thinning bounds the model's size


def _sample(
    ensemble: Ensemble, chain: Chain, burn: int, sweeps: int, keep: Callable[[CPTensor], None]
) -> Work:
    """Run `burn` and then `sweeps` sweeps. `keep` gets the mean draw, even after an early stop."""
    every = math.ceil(sweeps / np.clip(_STORED_NUMBERS // chain.table.size, *_STORED_DRAWS))
    draws: list[np.ndarray] = []
    first = chain.sweeps
    burn_in_ends = (1 - _BURN_IN_TIME) * time.monotonic() + _BURN_IN_TIME * ensemble.deadline
    journal, rank = ensemble.control.journal, chain.table.shape[1]

    def snapshot() -> Fit:
        """A checkpoint: the draws and the state as one CP tensor, and the sweeps as `rank`."""
        tensor = CPTensor(tuple(chain.factors(np.hstack([*draws, chain.table]))))
        return Fit(Auto(), tensor, math.nan, Status.INTERRUPTED, rank=chain.sweeps)

    if journal is not None:
        key = f"{journal.key(Auto(), chain.obs)} {chain.noise} {rank} {first}"
        if (saved := journal.recall(key)) is not None:
            stacked = np.vstack(saved.tensor.factors)
            *draws, state = np.hsplit(stacked, stacked.shape[1] // rank)
            chain.restore(state, saved.rank)
    try:
        while (left := burn + sweeps - (done := chain.sweeps - first)) > 0:
            chain.sweep()
            if done >= burn and (left - 1) % every == 0:
                draws.append(chain.draw())
            if journal is not None:
                journal.record(key, snapshot, finished=left == 1)
            yield
            if left > 1 and ensemble.out_of_time():
                break
            if done < burn and time.monotonic() > burn_in_ends:
                burn, ensemble.hurried = done + 1, True
    finally:
        if chain.sweeps > first:
            table = np.hstack(draws or [chain.draw()])
            table[: chain.firsts[1]] /= max(len(draws), 1)
            keep(MeanOfDraws(tuple(chain.factors(table))))


def sampled_member(
    ensemble: Ensemble,
    kind: Kind,
    rank: int,
    noise: Noise = "gaussian",
    forward: Callable[[Observations], Observations] = lambda obs: obs,
    backward: Callable[[CPTensor, Chain], FactoredTensor] = lambda mean, _: mean,
    effort: float = 1.0,
) -> Work:
    """Add the posterior mean of a Bayesian CP model.

    `forward` transforms the entries for the chain, and `backward` turns the mean of its draws
    into a model of the standard values. `effort` scales the number of sweeps.
    """
    rng = np.random.default_rng([ensemble.control.seed, STREAMS[kind], rank])
    chain = Chain(forward(anchored(ensemble, ensemble.train)), rank, ensemble.ordered, noise, rng)
    has_anchor = ensemble.anchor is not None
    effort *= _HUGE_EFFORT if len(ensemble.obs) > _HUGE else 1.0
    sweeps = _LARGE_SWEEPS if len(ensemble.obs) > _LARGE else _SWEEPS

    def refit(member: Member) -> Work:
        def replace(mean: CPTensor) -> None:
            if chain.sweeps >= began + _REFIT_BURN_IN:  # else the earlier mean is better
                member.tensor = backward(mean, chain)

        began = chain.sweeps
        chain.use(forward(anchored(ensemble, ensemble.obs) if has_anchor else ensemble.obs))
        burn, more = round(_REFIT_BURN_IN * effort), round((sweeps + _REFIT_EXTRA) * effort)
        yield from _sample(ensemble, chain, burn, more, replace)
        chain.release()

    def add(mean: CPTensor) -> None:
        ensemble.add(Member(kind, backward(mean, chain), refit, rank))

    yield from _sample(ensemble, chain, round(_BURN_IN * effort), round(sweeps * effort), add)
    chain.release()
