"""Sparse plus low-rank tensors, and the leading singular vectors of their unfoldings."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from ...data.entries import cached
from ...data.indices import run_pointers, without
from ...data.layouts import mode_keys
from ...data.observations import Observations
from ...kernels.simd import aligned_zeros
from ...tensors.dense import tall_gram, tall_product
from ...tensors.unfoldings import UnfoldingSum
from .folded import Folded, as_tensor, fibre_count, merged, side_by_side, transposed_terms
from .kernels import add_entries, add_product

# So many rows of a tall factor stay in cache together.
_TILE = 2048


def coordinates(obs: Observations, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One unfolding in coordinate form: runs of entries by tile of columns, rows, and columns.

    Unlike a `Grouping` it has no loop for each fibre, which pays on flat tensors such as images.
    """

    def build() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        small = max(len(obs), obs.shape[mode], fibre_count(obs.shape, mode)) < 2**31
        kind = np.int32 if small else np.int64
        fibres = mode_keys(obs.indices, obs.shape, without(range(len(obs.shape)), mode))
        tiles = fibres // _TILE
        edges = run_pointers(tiles)
        order = np.argsort(tiles[edges[:-1]], kind="stable")
        runs = np.column_stack([edges[:-1], edges[1:]])[order]
        return runs.astype(kind), obs.indices[:, mode].astype(kind), fibres.astype(kind)

    return cached(obs, ("positions", mode), build)


def observed_values(obs: Observations, parts: Sequence[Folded]) -> np.ndarray:
    """The sum of `parts` at the observed entries."""

    def add(own: Sequence[Folded]) -> np.ndarray:
        values = np.zeros(len(obs))
        for part in own:
            left, right = np.ascontiguousarray(part.left), np.ascontiguousarray(part.right)
            add_entries(values, *coordinates(obs, part.mode), left, right)
        return values

    halves = side_by_side([partial(add, parts[::2]), partial(add, parts[1::2])], len(obs))
    return reduce(operator.iadd, halves)


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    """The tensor with `values` at the entries of `obs`, plus the sum of `parts`."""

    obs: Observations
    values: np.ndarray
    parts: Sequence[Folded]

    # Without this, a NumPy scalar on the left would make an array of objects.
    __array_ufunc__ = None

    def __add__(self, other: SparsePlusLowRank) -> SparsePlusLowRank:
        parts = merged([*self.parts, *other.parts])
        return SparsePlusLowRank(self.obs, self.values + other.values, parts)

    def __mul__(self, scalar: float) -> SparsePlusLowRank:
        parts = [part.scaled(scalar) for part in self.parts]
        return SparsePlusLowRank(self.obs, scalar * self.values, parts)

    __rmul__ = __mul__

    def __neg__(self) -> SparsePlusLowRank:
        return self * -1.0

    def __sub__(self, other: SparsePlusLowRank) -> SparsePlusLowRank:
        return self + -other

    def __truediv__(self, scalar: float) -> SparsePlusLowRank:
        return self * (1 / scalar)

    def measured(self) -> np.ndarray:
        """The values at the entries of `obs`."""
        return self.values + observed_values(self.obs, self.parts)

    def inner(self, other: SparsePlusLowRank) -> float:
        """The Frobenius inner product."""
        sparse = self.values @ other.measured()
        sparse += other.values @ observed_values(self.obs, self.parts)
        low_rank = sum(mine.inner(theirs) for mine in self.parts for theirs in other.parts)
        return float(sparse + low_rank)

    def to_dense(self) -> np.ndarray:
        """Every value, as a new array."""
        terms = as_tensor(self.parts).terms if self.parts else ()
        dense = UnfoldingSum(self.obs.shape, terms).to_dense()
        dense[tuple(self.obs.indices.T)] += self.values
        return dense

    def times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """``unfold(self, mode) @ block``."""
        runs, rows, fibres = coordinates(self.obs, mode)
        block = np.ascontiguousarray(block)
        product = aligned_zeros((self.obs.shape[mode], block.shape[1]))
        jobs: list[Callable] = [
            partial(add_product, product, runs, rows, fibres, self.values, block)
        ]
        jobs += [partial(part.times, mode, block) for part in self.parts]
        return sum(side_by_side(jobs, len(self.values) + block.size)[1:], product)

    def transposed_times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """``unfold(self, mode).T @ block``."""
        runs, rows, fibres = coordinates(self.obs, mode)
        block = np.ascontiguousarray(block)
        product = aligned_zeros((fibre_count(self.obs.shape, mode), block.shape[1]))
        jobs: list[Callable] = [
            partial(add_product, product, runs, fibres, rows, self.values, block)
        ]
        jobs += transposed_terms(self.parts, mode, block)
        terms = side_by_side(jobs, len(self.values) + product.size)[1:]
        return reduce(operator.iadd, terms, product)

    def leading(
        self, start: Folded, width: int, passes: int, rng: np.random.Generator
    ) -> tuple[Folded, np.ndarray]:
        """Up to `width` singular triplets along the mode of `start`, by the block power method.

        It begins from the rows that `start` spans, so the result fits this tensor no worse than
        they can. It is exact once `width` reaches a side of the unfolding. Both factors are
        orthonormal, and come with the singular values.
        """
        mode, block = start.mode, start.right[:, :width]
        if width >= len(start.left):
            basis = np.eye(len(start.left))
            block, sigma, rotation = thin_svd(self.transposed_times(mode, basis))
        else:
            if block.shape[1] < width:
                block = np.hstack([block, rng.random((len(block), width - block.shape[1])) - 0.5])
            for _ in range(passes):
                basis = np.linalg.qr(self.times(mode, block))[0]
                block = self.transposed_times(mode, basis)
            block, sigma, rotation = thin_svd(block)
        return replace(start, left=basis @ rotation, right=block), sigma


def thin_svd(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """``u, s, v`` with ``tall = u diag(s) vᵀ``, without the null directions.

    It goes by the Gram matrix where that is accurate: when the columns, scaled to unit length,
    are well conditioned, as they are after a step of the power method.
    """
    gram = tall_gram(tall, tall)
    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 0, norms, 1.0)
    spectrum, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    if spectrum[0] < 1e-5:
        u, s, vt = np.linalg.svd(tall, full_matrices=False)
    else:
        roots = np.sqrt(spectrum)
        rotation, s, vt = np.linalg.svd(roots[:, None] * vectors.T * norms)
        u = tall_product(tall, (vectors / roots / norms[:, None]) @ rotation)
    kept = max(int((s > 1e-14 * s[0]).sum()), 1)
    return np.ascontiguousarray(u[:, :kept]), s[:kept], vt[:kept].T
