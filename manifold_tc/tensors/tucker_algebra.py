"""Products of the small cores of Tucker tensors with matrices.

``core ×_k M`` multiplies every fibre along mode ``k`` by ``M``. Solvers take thousands of these on
tiny arrays, where NumPy's overhead counts for more than the arithmetic. So they are written as one
reshape and one matrix product, where `dense.mode_product` moves axes about.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .dense import fold, unfold
from .truncation import Budget, Split, split_by_svd
from .tucker_ranks import attainable_rank


def multiply(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Return ``core ×_mode matrix``, for a matrix with as many columns as that mode's size."""
    shape = core.shape
    if mode == len(shape) - 1:
        product = core.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ core.reshape(math.prod(shape[:mode]), shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multiply_all(
    core: np.ndarray, matrices: Sequence[np.ndarray], skip: int | None = None
) -> np.ndarray:
    """Multiply the core by a matrix in each mode.

    Parameters
    ----------
    core : (r_1, …, r_K) array
    matrices : sequence of (p_k, r_k) arrays
    skip : int, optional
        A mode to leave as it is.

    Returns
    -------
    (p_1, …, p_K) array
    """
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            core = multiply(core, matrix, mode)
    return core


def truncated(
    array: np.ndarray, limits: Sequence[int], budget: Budget, split: Split = split_by_svd
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Find the higher-order SVD of an array, truncating one mode after another.

    Parameters
    ----------
    array : array
    limits : sequence of int
        The most columns for each factor.
    budget : Budget
        With a step for each mode.
    split : callable
        Truncates one unfolding.

    Returns
    -------
    core : array
        Of an attainable multilinear rank.
    factors : list of (n_k, r_k) arrays
        With orthonormal columns.
    """
    core, factors = _truncated_once(array, limits, budget, split)
    # An equal share of the tolerance keeps too much noise in the first modes, and leaves some of
    # the later shares unused. The small core can spend what is left.
    while budget.tol is not None:
        budget.steps = core.ndim
        smaller, bases = _truncated_once(core, core.shape, budget, split)
        if smaller.shape == core.shape:
            break
        core = smaller
        factors = [factor @ basis for factor, basis in zip(factors, bases, strict=True)]
    return core, factors


def _truncated_once(
    array: np.ndarray, limits: Sequence[int], budget: Budget, split: Split
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Truncate each mode once, as `truncated` describes."""
    factors = []
    for limit in limits:
        # Each mode moves to the end when it is done, so the next one is always the first.
        basis, small = split(array.reshape(len(array), -1), limit, budget)
        factors.append(basis)
        array = small.T.reshape(*array.shape[1:], len(small))
    # Later truncations can leave a mode with more rows than its unfolding has columns.
    for mode, rank in enumerate(attainable_rank(array.shape, array.shape)):
        if rank < array.shape[mode]:
            basis, small = np.linalg.qr(unfold(array, mode))
            factors[mode] = factors[mode] @ basis
            array = fold(small, mode, (*array.shape[:mode], rank, *array.shape[mode + 1 :]))
    return np.ascontiguousarray(array), factors


def product_rule(
    core: np.ndarray,
    core_change: np.ndarray,
    matrices: Sequence[np.ndarray],
    changes: Sequence[np.ndarray],
    skip: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ``multiply_all(core, matrices, skip)``, and its derivative.

    The derivative is along `core_change` in the core and `changes` in the matrices, each of the
    shape of what it changes.
    """
    for mode, (matrix, change) in enumerate(zip(matrices, changes, strict=True)):
        if mode != skip:
            core_change = multiply(core_change, matrix, mode) + multiply(core, change, mode)
            core = multiply(core, matrix, mode)
    return core, core_change
