"""A CP model near a tensor train, by alternating least squares (ALS) on the cores.

For ``R`` components and ``K`` modes of size ``n``, the way through a Tucker core costs ``R^K``.
Here a sweep over the factors costs ``O(K n r² R)``, for bonds of rank ``r``.
"""

from __future__ import annotations

import numpy as np

from . import tt_algebra
from .tt_algebra import Cores

_SWEEPS = 50  # after each new component; the result is only a start
_STALLED = 1e-6  # the share of the squared error by which a sweep must lower it
_RIDGE = 1e-12  # beside a unit diagonal; it keeps like components solvable
_EXPLAINED = 1e-7  # the relative error below which a new component would fit rounding


def cp_factors(cores: Cores, rank: int) -> list[np.ndarray]:
    """Return (n_k, rank) CP factors near the train. Columns that it has no use for are zero.

    Random starts are nearly orthogonal to a tensor of high order. So components are added one
    at a time, each starting as the rank-one rounding of what the others leave.
    """
    cores = tt_algebra.left_orthogonal(cores)
    size = tt_algebra.norm(cores)
    cores = tt_algebra.scaled(cores, 1 / (size or 1.0))
    rest = cores
    factors = [np.zeros((core.shape[1], 0)) for core in cores]
    while factors[0].shape[1] < rank and tt_algebra.norm(rest) > _EXPLAINED:
        leading = tt_algebra.rounded(rest, [1] * (len(cores) - 1))
        pairs = zip(factors, leading, strict=True)
        factors = _alternate(cores, [np.hstack([a, _unit(core[0])]) for a, core in pairs])
        model = tt_algebra.from_cp(factors)
        rest = tt_algebra.summed(cores, tt_algebra.scaled(model, -1.0))
    factors[-1] = size * factors[-1]
    return [np.pad(factor, [(0, 0), (0, rank - factor.shape[1])]) for factor in factors]


def _unit(columns: np.ndarray) -> np.ndarray:
    """Scale each column that is not zero to length 1."""
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1.0)


def _alternate(cores: Cores, factors: list[np.ndarray]) -> list[np.ndarray]:
    """Improve the factors by ALS, for a train of norm 1. The last carries the components' sizes.

    Each factor solves its normal equations. Their matrix is the entrywise product of the other
    factors' Gram matrices, and their target the train contracted with those factors. Both are
    built from a part for the modes before, and a part for the modes after.
    """
    count = factors[0].shape[1]
    error = np.inf
    for _ in range(_SWEEPS):
        factors = [_unit(factor) for factor in factors]
        # The parts for the modes after each mode, from the last mode to the first.
        afters = [np.ones((1, count))]
        grams = [np.ones((count, count))]
        for core, factor in zip(reversed(cores[1:]), reversed(factors[1:]), strict=True):
            afters.append(np.einsum("aic,ic->ac", core @ afters[-1], factor))
            grams.append(grams[-1] * (factor.T @ factor))
        before = np.ones((1, count))
        gram = np.ones((count, count))
        for mode, core in enumerate(cores):
            target = np.einsum("aic,ac->ic", core @ afters.pop(), before)
            solved = np.linalg.solve(gram * grams.pop() + _RIDGE * np.eye(count), target.T).T
            factors[mode] = _unit(solved)
            before = np.einsum("bic,ic->bc", core.T @ before, factors[mode])
            gram = gram * (factors[mode].T @ factors[mode])
        factors[-1] = solved
        previous = error
        error = 1 - np.vdot(solved, target)  # the squared distance, at a least-squares solution
        if previous - error <= _STALLED * error:
            break
    return factors
