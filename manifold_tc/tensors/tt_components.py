"""A CP model near a tensor train, by alternating least squares on the cores.

The way through a Tucker core costs ``R^K``. Here a sweep costs ``O(K n r² R)``.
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
    """Factors with `rank` columns. Those that the train has no use for are zero.

    Random starts are nearly orthogonal to a tensor of high order, so each component starts as
    the leading one of what the others leave.
    """
    cores = tt_algebra.left_orthogonal(cores)
    size = tt_algebra.norm(cores)
    rest = cores = tt_algebra.scaled(cores, 1 / (size or 1.0))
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
    lengths = np.linalg.norm(columns, axis=0)
    return columns / np.where(lengths > 0, lengths, 1.0)


def _alternate(cores: Cores, factors: list[np.ndarray]) -> list[np.ndarray]:
    """Sweeps towards a train of norm 1. The last factor carries the components' sizes."""
    count, error = factors[0].shape[1], np.inf
    for _ in range(_SWEEPS):
        factors = [_unit(factor) for factor in factors]
        # For each component, the train's cores after a mode against the factors there.
        afters, grams = [np.ones((1, count))], [np.ones((count, count))]
        for core, factor in zip(cores[:0:-1], factors[:0:-1], strict=True):
            afters.append(np.einsum("aic,ic->ac", core @ afters[-1], factor))
            grams.append(grams[-1] * (factor.T @ factor))
        before, gram = np.ones((1, count)), np.ones((count, count))
        for mode, core in enumerate(cores):
            target = np.einsum("aic,ac->ic", core @ afters.pop(), before)
            solved = np.linalg.solve(gram * grams.pop() + _RIDGE * np.eye(count), target.T).T
            factors[mode] = _unit(solved)
            before = np.einsum("bic,ic->bc", core.T @ before, factors[mode])
            gram = gram * (factors[mode].T @ factors[mode])
        factors[-1] = solved
        error, previous = 1 - np.vdot(solved, target), error
        if previous - error <= _STALLED * error:
            break
    return factors
