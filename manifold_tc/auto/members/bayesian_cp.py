"""The Bayesian CP members of the automatic method. Their cost follows the entries."""

from __future__ import annotations

import math
import time
import zlib
from collections.abc import Callable

import numpy as np

from ...data.indices import pick
from ...data.observations import Observations, with_values
from ...methods.base import Fit
from ...solvers.status import Status
from ...tensors.blend import Mapped, rescaled
from ...tensors.cp import CPTensor
from ...tensors.factored import FactoredTensor
from ..anchors import anchored
from ..ensemble import Ensemble, Member, Work
from ..gibbs.chain import Chain, MeanOfDraws
from ..method import Auto

_RANKS = (3, 7, 11, 15, 23, 31, 47, 63)  # one less than a whole number of vectors
_STORED_NUMBERS = 25_000_000

PLAIN = "Bayesian CP"


def affordable_rank(obs: Observations) -> int:
    """The largest rank whose sweep fits a budget that grows with the number of entries.

    The costs are rough nanoseconds. No clock is read, so a seed always gives the same result.
    """
    budget = 3e6 * (max(len(obs), 3000) / 5000) ** 0.8

    def cost(rank: int) -> float:
        for_entries = len(obs) * len(obs.shape) * (15 + 0.3 * rank + 0.06 * rank**2)
        return for_entries + sum(obs.shape) * (400 + 4 * rank**2 + 0.2 * rank**3)

    floor = 7 if len(obs) > sum(obs.shape) else 3
    rank = max([floor] + [rank for rank in _RANKS if cost(rank) <= budget])
    return min(rank, useful_rank(obs))


def useful_rank(obs: Observations) -> int:
    """A rank that any tensor of this shape has at most, with room for offsets."""
    return min(math.prod(obs.shape) // max(obs.shape) + 2, max(len(obs) // 10, 3))


def _sample(
    ensemble: Ensemble, chain: Chain, burn: int, sweeps: int, keep: Callable[[CPTensor], None]
) -> Work:
    """Run `chain`, and pass the mean of its draws to `keep`, even if it is stopped early."""
    every = math.ceil(sweeps / np.clip(_STORED_NUMBERS // chain.table.size, 4, 40))
    draws: list[np.ndarray] = []
    first, halfway = chain.sweeps, 0.4 * time.monotonic() + 0.6 * ensemble.deadline
    journal, rank = ensemble.control.journal, chain.table.shape[1]

    def snapshot() -> Fit:
        """The draws and then the state, side by side, with the count of sweeps as the rank."""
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
            if done < burn and time.monotonic() > halfway:  # leave some time for draws
                burn, ensemble.hurried = done + 1, True
    finally:
        if chain.sweeps > first:
            table = np.hstack(draws or [chain.draw()])
            table[: chain.firsts[1]] /= max(len(draws), 1)
            keep(MeanOfDraws(tuple(chain.factors(table))))


def sampled_member(
    ensemble: Ensemble,
    name: str,
    rank: int,
    noise: str = "gaussian",
    forward: Callable[[Observations], Observations] = lambda obs: obs,
    backward: Callable[[CPTensor, Chain], FactoredTensor] = lambda mean, _: mean,
    effort: float = 1.0,
) -> Work:
    """Add the mean of a chain that sees the entries through `forward`, mapped `backward`."""
    rng = np.random.default_rng([ensemble.control.seed, zlib.crc32(name.encode()), rank])
    chain = Chain(forward(anchored(ensemble, ensemble.train)), rank, ensemble.ordered, noise, rng)
    steadied = ensemble.anchor is not None
    effort *= 0.6 if len(ensemble.obs) > 300_000 else 1.0

    draws = 50 if len(ensemble.obs) > 20_000 else 30

    def refit(member: Member) -> Work:
        def replace(mean: CPTensor) -> None:
            if chain.sweeps >= began + 6:  # fewer draws are worse than the mean at hand
                member.tensor = backward(mean, chain)

        began = chain.sweeps
        chain.use(forward(anchored(ensemble, ensemble.obs) if steadied else ensemble.obs))
        yield from _sample(
            ensemble, chain, round(6 * effort), round((draws + 10) * effort), replace
        )
        chain.release()

    def add(mean: CPTensor) -> None:
        ensemble.add(Member(name, backward(mean, chain), refit, rank))

    yield from _sample(ensemble, chain, round(40 * effort), round(draws * effort), add)
    chain.release()


def probit_member(ensemble: Ensemble, rank: int) -> Work:
    """A model of the probability of the higher of two values."""
    low, high = float(ensemble.obs.values.min()), float(ensemble.obs.values.max())

    def backward(mean: CPTensor, chain: Chain) -> FactoredTensor:
        # Doubt about the score pulls the probability towards a half.
        indices = ensemble.held.indices[:5000]
        doubt = np.mean((chain.predict(indices) - mean.values_at(indices)) ** 2)
        tempered = CPTensor((mean.factors[0] / math.sqrt(1 + doubt), *mean.factors[1:]))
        return rescaled(tempered, low, high - low, "probit")

    name = "Bayesian CP of probabilities"
    return sampled_member(ensemble, name, rank, "probit", backward=backward, effort=1.5)


def root_member(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """A model of the square roots, relative to any `levels`. Those of counts have even noise."""
    zero = ensemble.zero

    def roots(obs: Observations, scale: np.ndarray) -> np.ndarray:
        return np.sqrt((obs.values - zero.item()).clip(0) / pick(scale, obs.indices))

    scale = np.ones_like(zero) if levels is None else levels
    scale = scale * (float(roots(ensemble.train, scale).var()) or 1.0)

    def forward(obs: Observations) -> Observations:
        return with_values(obs, roots(obs, scale))

    def backward(mean: CPTensor, chain: Chain) -> FactoredTensor:
        return Mapped(mean, zero + scale / chain.precision, scale, "square")

    return sampled_member(ensemble, f"{PLAIN} of square roots", rank, "gaussian", forward, backward)


def uneven_member(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """A model with a noise level for each slice, of the values relative to any `levels`."""
    name, zero = f"{PLAIN} with uneven noise", ensemble.zero
    if levels is None:
        return sampled_member(ensemble, name, rank, "uneven")
    ratios = (ensemble.train.values - zero.item()) / pick(levels, ensemble.train.indices)
    centre, scale = zero + levels * ratios.mean(), levels * (float(ratios.std()) or 1.0)

    def forward(obs: Observations) -> Observations:
        return with_values(obs, (obs.values - pick(centre, obs.indices)) / pick(scale, obs.indices))

    def backward(mean: CPTensor, _: Chain) -> FactoredTensor:
        return Mapped(mean, centre, scale)

    return sampled_member(ensemble, name, rank, "uneven", forward, backward)


def robust_member(ensemble: Ensemble, name: str, rank: int) -> Work:
    """A model of the bulk of the values, in units that no outlier can inflate."""
    low, middle, high = np.quantile(ensemble.train.values, [0.15, 0.5, 0.85]).tolist()
    unit = (high - low) / 2 or 1.0
    # Components that the entries cannot pin down would be spent on outliers.
    rank = min(rank, max(len(ensemble.train) // (4 * sum(ensemble.train.shape)), 5))

    def forward(obs: Observations) -> Observations:
        return with_values(obs, ((obs.values - middle) / unit).clip(-300, 300))

    def backward(mean: CPTensor, _: Chain) -> FactoredTensor:
        return rescaled(mean, middle, unit)

    return sampled_member(ensemble, name, rank, "outliers", forward, backward, effort=0.7)


def has_uneven_noise(ensemble: Ensemble) -> bool:
    """Whether some slices' held-out errors are clearly larger than others'."""
    sizes = np.abs(ensemble.best.errors)
    sizes = np.minimum(sizes / (sizes.mean() or 1.0), 5.0)
    sizes -= sizes.mean()
    for column in ensemble.held.indices.T:
        counts, sums = np.bincount(column), np.bincount(column, sizes)
        between = np.sum(sums[counts > 0] ** 2 / counts[counts > 0])
        groups = np.count_nonzero(counts)
        if between > sizes.var() * (groups + 4 * math.sqrt(2 * groups) + 0.05 * len(sizes)):
            return True
    return False
