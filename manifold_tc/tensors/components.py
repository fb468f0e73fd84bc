"""Interpretable components of a fitted model: CP on its small Tucker core.

The model is compressed to a Tucker core with orthonormal factors, which keeps all distances. CP
is fitted to that core by alternating least squares (ALS) with a ridge penalty, from several
starts, and multiplied back through the factors. A *sweep* of ALS solves once for each factor.

Reference: Bro and Andersson, *Improving the speed of multiway algorithms, part II: compression*.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..data.indices import is_integer
from ..data.memory import require_dense
from .convert import HoldsTensor, Model, to_tucker
from .cp import CPTensor
from .dense import row_products, unfold
from .factored import DECOMPOSITION_COPIES, FactoredTensor
from .spectra import hosvd, mode_ranks
from .tucker import TuckerTensor

_STARTS = 6  # random starts, since ALS has local minima
_TRIAL_SWEEPS = 40  # for each start, before the best is chosen
_SWEEPS = 1500  # the most for the best start
_STALLED = 1e-8  # ALS stops when a sweep lowers the cost by less than this share
_START_FLOPS = 1e8  # multiply-adds for each mode that `to_cp` may spend
_START_CUTOFF = 1e-9  # the `cutoff` of `to_cp`, which drops next to nothing

# These are for a core of norm 1.
_LEAST_RIDGE = 1e-12  # keeps the normal equations solvable
_EXACT = 1e-6  # with less left unexplained, no larger ridge is needed
_NOISE_SHARE = 0.1  # the ridge's strength, relative to what is left unexplained
_MOST_NOISE = 0.03  # more than this does not raise the ridge further


def core_cp(model: Model, rank: int, *, cutoff: float = 0.01, seed: int = 0) -> CPTensor:
    """A CP decomposition of a model's Tucker core, multiplied back through the factors.

    Tucker factors are known only up to a rotation, while CP components are usually unique, and
    so can be read as sources. The core is small and has no gaps, which makes this quick::

        W = core ×_k U_k,   core ≈ Σ_r a_r ∘ b_r ∘ ⋯,   so   W ≈ Σ_r U_1 a_r ∘ U_2 b_r ∘ ⋯

    Parameters
    ----------
    model : Completion or factored tensor
        Any other form than a `TuckerTensor` or `TTTensor` is first written out densely.
    rank : int
        The number of components.
    cutoff : float
        The core keeps each mode's singular values above this share of the largest.
    seed : int
        Seeds the starts of alternating least squares, of which the best is kept.

    Returns
    -------
    CPTensor
        Components from the largest to the smallest. The first factor carries their sizes; the
        columns of the others have unit length, and a positive entry of largest size. A
        component that the data have no use for may be zero.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> sources = CPTensor([rng.normal(size=(size, 2)) for size in (6, 7, 8)])
    >>> found = core_cp(sources, rank=2)
    >>> bool(np.allclose(found.to_dense(), sources.to_dense(), atol=1e-4))
    True
    """
    tensor = model.tensor if isinstance(model, HoldsTensor) else model
    if not isinstance(tensor, FactoredTensor):
        raise TypeError(
            f"core_cp takes a result of complete() or its tensor; got {type(model).__name__}."
        )
    tensor._require_real("core_cp", 'Use decompose(tensor.to_dense(), "cp", rank=...).')
    if not is_integer(rank) or rank < 1:
        raise ValueError(f"rank must be a positive integer; got {rank!r}.")
    if not 0 <= cutoff < 1:
        raise ValueError(f"cutoff must be at least 0 and below 1; got {cutoff!r}.")
    return _decomposed(_orthonormal_form(tensor, cutoff), rank, cutoff, seed, _SWEEPS)


def to_cp(tensor: FactoredTensor, rank: int) -> CPTensor:
    """Approximate any tensor by a CP model, to start a fit from.

    Parameters
    ----------
    tensor : FactoredTensor
        One that is CP already comes back as it is, at its own rank.
    rank : int
        The number of components for any other.

    Returns
    -------
    CPTensor
        Each new component has equally long columns. At high order, a ridge would otherwise
        shrink them to zero.
    """
    if tensor._cp_factors is not None:
        return cast(CPTensor, tensor)
    tensor._require_real("A conversion to CP", "Start from a CP tensor, or leave init out.")
    factors = tensor._cp_without_core(rank)
    if factors is not None:
        return CPTensor(tuple(_balanced(factors)))
    tucker = to_tucker(tensor, [rank] * len(tensor.shape))
    sweeps = int(np.clip(_START_FLOPS / (tucker.core.size * rank), _TRIAL_SWEEPS, _SWEEPS))
    found = _decomposed(tucker, rank, _START_CUTOFF, seed=0, sweeps=sweeps)
    return CPTensor(tuple(_balanced(list(found.factors))))


def _decomposed(tensor: TuckerTensor, rank: int, cutoff: float, seed: int, sweeps: int) -> CPTensor:
    """Do the work of `core_cp` for a Tucker tensor whose factors are orthonormal."""
    core, bases = tensor.core, tensor.factors
    size = np.linalg.norm(core)
    if size == 0:
        return CPTensor(tuple(np.zeros((length, rank)) for length in tensor.shape))
    small = hosvd(core / size, mode_ranks(core, cutoff))
    rng = np.random.default_rng(seed)
    factors = _best_start(small.core, rank, _LEAST_RIDGE, rng, sweeps)
    # A ridge keeps spare components from splitting or cancelling the real ones. It follows what
    # is left unexplained, so that it biases the result by less than the noise does.
    cut_off = abs(1 - np.sum(small.core**2))
    noise = math.sqrt(_misfit(small.core, factors) ** 2 + cut_off)
    if noise > _EXACT:
        ridge = _NOISE_SHARE * min(noise, _MOST_NOISE) ** (2 - 2 / core.ndim)
        factors = _best_start(small.core, rank, ridge, rng, sweeps, factors)
    lifted = [u @ (v @ a) for u, v, a in zip(bases, small.factors, factors, strict=True)]
    lifted[0] *= size
    return _ordered(lifted)


def _orthonormal_form(tensor: FactoredTensor, cutoff: float) -> TuckerTensor:
    """Return `tensor` in Tucker form, with orthonormal factors.

    A train's core would be huge, so it keeps only singular values above `cutoff` of the largest.
    """
    remedy = "Fit with method 'tucker' or 'cp' instead."
    if tensor._has_core:
        return cast(TuckerTensor, tensor._spectral_form())
    rank = tensor._tucker_rank(cutoff)
    if rank is not None:
        require_dense(rank, DECOMPOSITION_COPIES, "core_cp", remedy)
        return to_tucker(tensor, rank)
    require_dense(tensor.shape, DECOMPOSITION_COPIES, "core_cp", remedy)
    return hosvd(tensor.to_dense())._spectral_form()


def _best_start(
    core: np.ndarray,
    rank: int,
    ridge: float,
    rng: np.random.Generator,
    sweeps: int,
    *given: list[np.ndarray],
) -> list[np.ndarray]:
    """Give the `given` starts and some random ones a few sweeps, and the best all `sweeps`."""
    drawn = ([rng.normal(size=(size, rank)) for size in core.shape] for _ in range(_STARTS))
    trials = [_alternate(core, start, ridge, _TRIAL_SWEEPS) for start in (*given, *drawn)]
    best, _ = min(trials, key=lambda factors_and_cost: factors_and_cost[1])
    return _alternate(core, best, ridge, sweeps)[0]


def _misfit(core: np.ndarray, factors: list[np.ndarray]) -> float:
    """Return the Frobenius distance from `core` to the CP model with these factors."""
    return float(np.linalg.norm(unfold(core, 0) - factors[0] @ row_products(factors[1:]).T))


def _balanced(factors: list[np.ndarray]) -> list[np.ndarray]:
    """Rescale each component to equally long columns, which is where the ridge is least."""
    lengths = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    even = np.prod(lengths ** (1 / len(factors)), axis=0)
    return [a * (even / np.maximum(n, 1e-300)) for a, n in zip(factors, lengths, strict=True)]


def _alternate(
    core: np.ndarray, factors: list[np.ndarray], ridge: float, sweeps: int
) -> tuple[list[np.ndarray], float]:
    """Run ALS on ``‖core − model‖² + ridge · Σ ‖factor‖²``, and return the factors and that cost.

    ALS crawls where components are alike. So each sweep's move is also extrapolated, and the
    extrapolation grows for as long as it lowers the cost.
    """

    def cost(point: list[np.ndarray]) -> float:
        return _misfit(core, point) ** 2 + ridge * sum(float(np.vdot(a, a)) for a in point)

    unfoldings = [unfold(core, mode) for mode in range(core.ndim)]
    damping = ridge * np.eye(factors[0].shape[1])
    value = np.inf
    stretch = 1.0  # how far to extrapolate, in lengths of the sweep's own move
    for _ in range(sweeps):
        swept = list(factors)
        for mode, matrix in enumerate(unfoldings):
            design = row_products(swept[:mode] + swept[mode + 1 :])
            swept[mode] = np.linalg.solve(design.T @ design + damping, (matrix @ design).T).T
        swept = _balanced(swept)
        beyond = [new + stretch * (new - old) for new, old in zip(swept, factors, strict=True)]
        swept_cost = cost(swept)
        beyond_cost = cost(beyond)
        if beyond_cost < swept_cost:
            factors = beyond
            stretch = 1.5 * stretch
        else:
            factors = swept
            stretch = max(stretch / 2, 0.5)
        before = value
        value = min(swept_cost, beyond_cost)
        if before - value <= _STALLED * value:
            break
    return factors, value


def _ordered(factors: list[np.ndarray]) -> CPTensor:
    """Move each component's size and sign to the first factor, and put the largest first."""
    for factor in factors[1:]:
        peaks = factor[np.abs(factor).argmax(axis=0), np.arange(factor.shape[1])]
        scales = np.where(peaks == 0, 1.0, np.sign(peaks) * np.linalg.norm(factor, axis=0))
        factor /= scales
        factors[0] *= scales
    order = np.argsort(-np.linalg.norm(factors[0], axis=0), kind="stable")
    return CPTensor(tuple(factor[:, order] for factor in factors))
