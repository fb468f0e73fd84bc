"""The CP decomposition of a dense array, at a given rank or at a low one that meets a tolerance.

A CP model of rank ``R`` has at most ``R`` directions in each mode. So the array is first compressed
to a Tucker core of that size, where many starts and many sweeps cost next to nothing. The best
factors are multiplied back, and a few sweeps on the array itself finish them.

Reference: Bro and Andersson, *Improving the speed of multiway algorithms, part II: compression*.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from ..tensors.cp import CPTensor
from ..tensors.dense import unfold
from ..tensors.truncation import Budget
from ..tensors.tucker import TuckerTensor
from ..tensors.tucker_ranks import attainable_rank
from . import cp_starts
from .cp_sweeps import EXACT, Candidate, Factors, Target, refined
from .orthogonal import tucker_of, tucker_start
from .splits import split_by_gram, squared_norm

_STALLED = 1e-6  # a fit ends when a step lowers its cost by less than this share
_TRIAL_STALLED = 1e-4  # the same while starts are compared
FIT_WORK = 4e10  # the multiply-adds that one fit may take on the array, and as many on its core
_TRIAL_SHARE = 0.05  # of that work, for brief trials of the starts
_TRIAL_SWEEPS = 20  # about what a trial takes
_PENCILS = 2
_MOST_STARTS = 8
_FINALISTS = 3
_NOISE_MARGIN = 2.0  # a core's misfit within this many times what noise would leave is all noise
_NEGLIGIBLE = 1e-3  # of the whole cost: a core's misfit below this is not worth another start

_COMPRESSION_SHARE = 0.1  # of a tolerance, for the compression before a search over ranks
_SEARCH_WORK = 1e10  # for the first rank that it tries
_RANK_GROWTH = 1.3
_MOST_SEARCHED_RANK = 1000
_LARGEST_PRODUCT = 1e9  # a search stops raising the rank at this many multiply-adds in a product


def cp_of(
    target: Target, rank: int | None, tol: float | None, rng: np.random.Generator
) -> tuple[CPTensor, float]:
    """Approximate an array by a CP tensor.

    Parameters
    ----------
    target : Target
    rank : int or None
        The number of components. With `tol`, it is only a limit.
    tol : float or None
        The relative error to aim for.
    rng : Generator

    Returns
    -------
    tensor : CPTensor
        Components from the largest to the smallest, with their sizes in the first factor.
    error : float
        The relative error.
    """
    if target.energy == 0:
        count = rank if rank and tol is None else 1
        zeros = (np.zeros((size, count), target.array.dtype) for size in target.array.shape)
        return CPTensor(tuple(zeros)), 0.0
    if tol is None:
        assert rank is not None
        found = _at_rank(target, rank, rng, FIT_WORK)
    elif target.nonnegative:
        found = _lowest_rank(replace(target, goal=tol**2 * target.energy), rank, rng)
    else:
        found = _compressed_to_tolerance(target, tol, rank, rng)
    return _ordered(found.factors, target.nonnegative), math.sqrt(found.cost / target.energy)


def _at_rank(target: Target, rank: int, rng: np.random.Generator, work: float) -> Candidate:
    """Fit `rank` components to the array, in about `work` multiply-adds for each stage."""
    array = target.array
    limits = attainable_rank(array.shape, [rank] * array.ndim)
    if array.ndim == 2 and not target.nonnegative:
        tucker = tucker_of(array, math.sqrt(target.energy), limits, None, rng)[0]
        factors = _padded(_singular_factors(tucker), rank)
        return Candidate(factors, squared_norm(target.residual(factors)))
    if rank >= cp_starts.fibre_count(array.shape) and _fibres_suit(target):
        return Candidate(_padded(cp_starts.fibre_factors(array), rank), 0.0)
    tucker = tucker_start(array, limits, rng)
    left_out = max(target.energy - squared_norm(tucker.core), 0.0)
    factors = core_factors(tucker, rank, left_out, rng, work, target.goal - left_out)
    if target.nonnegative:
        factors = _nonnegative_start(target, factors, rng, _TRIAL_SHARE * work)
    return refined(target, factors, _STALLED, work)


def core_factors(
    tucker: TuckerTensor,
    rank: int,
    left_out: float,
    rng: np.random.Generator,
    work: float = FIT_WORK,
    goal: float = 0.0,
) -> Factors:
    """Find CP factors of a compressed array, from several starts on its core.

    Parameters
    ----------
    tucker : TuckerTensor
        With orthonormal factors.
    rank : int
    left_out : float
        The squared error of the compression, which shows how much of the core is noise.
    rng : Generator
    work : float
        About the most multiply-adds to spend.
    goal : float
        A squared error on the core at which to stop.

    Returns
    -------
    list of (n_k, rank) arrays
    """
    core = Target(tucker.core, squared_norm(tucker.core), goal=goal)
    if core.array.ndim == 2:
        return _padded(_singular_factors(tucker), rank, rng)
    if rank >= cp_starts.fibre_count(tucker.rank):
        return _padded(_lifted(tucker, cp_starts.fibre_factors(core.array)), rank, rng)
    # If all that the core leaves out is noise, its own cells hold as much of it each.
    noise = left_out * core.array.size / max(math.prod(tucker.shape) - core.array.size, 1)
    enough = max(_NOISE_MARGIN * noise, _NEGLIGIBLE * left_out, EXACT**2 * core.energy, goal)
    return _lifted(tucker, _best_of_starts(core, rank, enough, rng, work).factors)


def _singular_factors(matrix: TuckerTensor) -> Factors:
    """Return the two factors of the SVD of a Tucker tensor of order 2."""
    left, values, right = np.linalg.svd(matrix.core)
    return _lifted(matrix, [left * values, right.T])


def _best_of_starts(
    core: Target, rank: int, enough: float, rng: np.random.Generator, work: float
) -> Candidate:
    """Try starts briefly, and finish the best few. The first with a cost of `enough` will do."""
    trials = []
    for start in _starts(core, rank, rng, _TRIAL_SHARE * work):
        trials.append(refined(core, start, _TRIAL_STALLED, work=0.0))
        if trials[-1].cost <= enough:
            break
    trials.sort(key=lambda trial: trial.cost)
    finished = []
    for trial in trials[:_FINALISTS]:
        finished.append(refined(core, trial.factors, _STALLED, work / _FINALISTS))
        # Another start is worth finishing only if this one may have missed an exact fit.
        if finished[-1].cost <= enough or enough > _STALLED * core.energy:
            break
    return min(finished, key=lambda candidate: candidate.cost)


def _starts(core: Target, rank: int, rng: np.random.Generator, work: float) -> Iterator[Factors]:
    """Yield as many starts as `work` can try: first from pencils, and then at random."""
    for number in range(_affordable_starts(core, rank, work)):
        pencil = cp_starts.pencil_factors(core.array, rank, rng) if number < _PENCILS else None
        yield pencil or cp_starts.random_factors(core.array, rank, rng)


def _nonnegative_start(
    target: Target, free: Factors, rng: np.random.Generator, work: float
) -> Factors:
    """Try the unconstrained factors `free` with their signs mended, and some random ones."""
    rank = free[0].shape[1]
    starts = [cp_starts.made_nonnegative(free, target.nonnegative)]
    for _ in range(_affordable_starts(target, rank, work) - 1):
        starts.append([np.abs(a) for a in cp_starts.random_factors(target.array, rank, rng)])
    if len(starts) == 1:
        return starts[0]
    trials = [refined(target, start, _TRIAL_STALLED, work=0.0) for start in starts]
    return min(trials, key=lambda trial: trial.cost).factors


def _affordable_starts(target: Target, rank: int, work: float) -> int:
    return int(np.clip(work / (_TRIAL_SWEEPS * target.sweep_work(rank)), 1, _MOST_STARTS))


def _compressed_to_tolerance(
    target: Target, tol: float, limit: int | None, rng: np.random.Generator
) -> Candidate:
    """Search for the rank on a Tucker core that is well within `tol` of the array.

    The core's fibres always meet the tolerance, so a small core bounds the search.
    """
    array = target.array
    share = max(_COMPRESSION_SHARE * tol, EXACT)
    limits = attainable_rank(array.shape, array.shape)
    tucker, error = tucker_of(array, math.sqrt(target.energy), limits, share, rng)
    left_out = error**2 * target.energy
    goal = max(tol - EXACT, 0.0) ** 2 * target.energy - left_out
    found = _lowest_rank(Target(tucker.core, squared_norm(tucker.core), goal=goal), limit, rng)
    return Candidate(_lifted(tucker, found.factors), found.cost + left_out)


def _lowest_rank(target: Target, limit: int | None, rng: np.random.Generator) -> Candidate:
    """Raise the rank from a lower bound until the goal is met, and then bisect back to the least.

    If no rank within `limit` and within reach meets it, return the best fit.
    """
    array = target.array
    attempts = itertools.count(1)

    too_low: list[Candidate] = []  # the fits that have missed the goal, at rising ranks

    def fit(rank: int) -> Candidate:
        # Each attempt gets less work, so that a long search costs only a few fits.
        work = _SEARCH_WORK / next(attempts)
        found = _at_rank(target, rank, rng, work)
        if too_low and not target.is_met(found.cost):
            grown = refined(target, _grown(target, too_low[-1].factors, rank, rng), _STALLED, work)
            found = min(found, grown, key=lambda candidate: candidate.cost)
        if not target.is_met(found.cost):
            too_low.append(found)
        return found

    failed = _least_rank(target) - 1  # the highest rank that is known to be too low
    if limit is None:
        limit = max(failed + 1, min(_MOST_SEARCHED_RANK, int(_LARGEST_PRODUCT / array.size)))
    limit = min(limit, cp_starts.fibre_count(array.shape))
    rank = min(failed + 1, limit)
    best = found = fit(rank)
    while not target.is_met(found.cost):
        if rank == limit:
            return best
        failed = rank
        rank = min(max(rank + 1, int(_RANK_GROWTH * rank)), limit)
        found = fit(rank)
        best = min(best, found, key=lambda candidate: candidate.cost)
    while rank - failed > 1:
        middle = (rank + failed) // 2
        trial = fit(middle)
        if target.is_met(trial.cost):
            rank, found = middle, trial
        else:
            failed = middle
    return found


def _grown(target: Target, factors: Factors, rank: int, rng: np.random.Generator) -> Factors:
    """Add components up to `rank`, from a brief fit to what `factors` leave of the array."""
    residual = target.residual(factors)
    rest = Target(residual, squared_norm(residual), target.nonnegative)
    drawn = cp_starts.random_factors(residual, rank - factors[0].shape[1], rng)
    start = cp_starts.made_nonnegative(drawn, target.nonnegative)
    added = refined(rest, start, _TRIAL_STALLED, work=0.0).factors
    return [np.hstack(pair) for pair in zip(factors, added, strict=True)]


def _least_rank(target: Target) -> int:
    """Return a rank below which no CP model meets the goal: the most that an unfolding needs."""
    tol = max(math.sqrt(max(target.goal, 0.0) / target.energy), 10 * EXACT)
    ranks = []
    for mode, size in enumerate(target.array.shape):
        budget = Budget(tol, math.sqrt(target.energy), 1)
        ranks.append(split_by_gram(unfold(target.array, mode), size, budget)[0].shape[1])
    return max(ranks)


def _fibres_suit(target: Target) -> bool:
    """Whether the array's own fibres may be the columns of a factor."""
    return not target.nonnegative or target.array.min() >= 0


def _lifted(tucker: TuckerTensor, factors: Factors) -> Factors:
    """Multiply the CP factors of a Tucker core by that tensor's factors."""
    return [basis @ factor for basis, factor in zip(tucker.factors, factors, strict=True)]


def _padded(factors: Factors, rank: int, rng: np.random.Generator | None = None) -> Factors:
    """Add zero components up to `rank`. With `rng`, only their first factor is zero.

    A sweep can then put them to use.
    """
    missing = rank - factors[0].shape[1]
    padded = [np.pad(factor, [(0, 0), (0, missing)]) for factor in factors]
    if rng is not None and missing:
        for factor in padded[1:]:
            factor[:, -missing:] = rng.standard_normal((len(factor), missing))
    return padded


def _ordered(factors: Factors, nonnegative: Collection[int]) -> CPTensor:
    """Move the components' sizes to the first factor, and put the largest component first.

    Where the first factor may take any sign, the other columns' largest entries become positive.
    """
    first, *others = factors
    units = []
    for factor in others:
        scales = np.linalg.norm(factor, axis=0)
        if 0 not in nonnegative:
            peaks = factor[np.abs(factor).argmax(axis=0), np.arange(factor.shape[1])]
            scales = scales * peaks / np.where(peaks == 0, 1.0, np.abs(peaks))
        units.append(factor / np.where(scales == 0, 1.0, scales))
        first = first * scales
    order = np.argsort(-np.linalg.norm(first, axis=0), kind="stable")
    return CPTensor(tuple(np.ascontiguousarray(factor[:, order]) for factor in (first, *units)))
