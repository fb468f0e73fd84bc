"""Algebra on the small cores of Tucker tensors."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from .support import positive_integer

# Singular values of a core below this fraction of the largest are treated as equal to it.
_SMALLEST_SINGULAR_VALUE = 1e-12


def unfold(core: np.ndarray, mode: int) -> np.ndarray:
    size = core.shape[mode]
    before = math.prod(core.shape[:mode])
    return core.reshape(before, size, -1).transpose(1, 0, 2).reshape(size, -1)


def multiply(core: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """``core ×_mode matrix``, with little overhead on tiny arrays."""
    shape = core.shape
    if mode == len(shape) - 1:
        product = core.reshape(-1, shape[mode]) @ matrix.T
    else:
        product = matrix @ core.reshape(math.prod(shape[:mode]), shape[mode], -1)
    return product.reshape(*shape[:mode], len(matrix), *shape[mode + 1 :])


def multiply_all(
    core: np.ndarray, matrices: Sequence[np.ndarray], skip: int | None = None
) -> np.ndarray:
    for mode, matrix in enumerate(matrices):
        if mode != skip:
            core = multiply(core, matrix, mode)
    return core


def product_rule(
    core: np.ndarray,
    core_change: np.ndarray,
    matrices: Sequence[np.ndarray],
    changes: Sequence[np.ndarray],
    skip: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """``multiply_all(core, matrices, skip)`` and its derivative along the changes."""
    for mode, (matrix, change) in enumerate(zip(matrices, changes, strict=True)):
        if mode != skip:
            core_change = multiply(core_change, matrix, mode) + multiply(core, change, mode)
            core = multiply(core, matrix, mode)
    return core, core_change


class CoreMetric:
    """The Gram matrices ``Γ_k = G_k G_kᵀ`` of a core, held as square roots.

    Working through the roots loses digits in proportion to the core's condition number,
    where ``Γ_k`` itself would lose them in proportion to its square.
    """

    def __init__(self, core: np.ndarray) -> None:
        self.unfoldings = [unfold(core, mode).copy() for mode in range(core.ndim)]
        self.roots, self.inverse_roots = [], []
        for unfolding in self.unfoldings:
            vectors, values, _ = np.linalg.svd(unfolding, full_matrices=False)
            values = np.maximum(values, _SMALLEST_SINGULAR_VALUE * values[0] or 1.0)
            self.roots.append(vectors * values)
            self.inverse_roots.append(vectors / values)

    def divide(self, matrix: np.ndarray, mode: int) -> np.ndarray:
        """``matrix Γ⁻¹``."""
        return matrix @ self.inverse_roots[mode] @ self.inverse_roots[mode].T


def attainable_rank(shape: Iterable[int], rank: Iterable[int]) -> tuple[int, ...]:
    """The largest multilinear rank that a tensor of this shape can have within ``rank``."""
    ranks = [min(int(r), int(n)) for r, n in zip(rank, shape, strict=True)]
    # Only the largest can exceed the product of the others.
    return tuple(min(r, math.prod(ranks) // r) for r in ranks)


def checked_rank(shape: Sequence[int], rank: int | Sequence[int]) -> tuple[int, ...]:
    """An integer cut to what each mode allows, or a tuple that is a multilinear rank."""
    if not isinstance(rank, Sequence) and np.ndim(rank) == 0:
        return attainable_rank(shape, [positive_integer(rank, "rank")] * len(shape))
    ranks = tuple(positive_integer(r, "Each rank") for r in rank)  # type: ignore[union-attr]
    if len(ranks) != len(shape):
        raise ValueError(
            f"rank {ranks} has {len(ranks)} values, but the tensor has {len(shape)} modes."
        )
    for mode, (r, n) in enumerate(zip(ranks, shape, strict=True)):
        if r > n:
            raise ValueError(f"rank {r} in mode {mode} is above that mode's size, {n}.")
    for mode, r in enumerate(ranks):
        if r > (others := math.prod(ranks) // r):
            raise ValueError(
                f"No tensor has multilinear rank {ranks}: the rank in mode {mode} can be at most "
                f"{others}, the product of the other ranks."
            )
    return ranks
