"""Sparse plus low-rank tensors, and the leading singular vectors of their unfoldings.

A gradient step of NORT gives ``Z = S + Σ parts``. ``S`` is non-zero only at the observed entries,
and each *part* is a `Folded`, with low rank along one mode. The prox needs the leading singular
vectors of each unfolding of ``Z``. The block power method finds them from products alone, so ``Z``
is never formed. After Yao, Wang, Han and Kwok, *Low-rank tensor learning with nonconvex overlapped
nuclear norm regularization*.

The columns of an unfolding are its *fibres*, and a *block* is a matrix of a few column vectors.
"""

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
from .folded import ROUNDING, Folded, as_tensor, fibre_count, merged, run_jobs, transposed_jobs
from .kernels import add_entries, add_product

#: A *tile* is this many consecutive fibres, whose rows of a tall factor stay in cache together.
_TILE = 2048
#: `thin_svd` trusts the Gram matrix of unit columns down to this least eigenvalue.
_WELL_CONDITIONED = 1e-5


def coordinates(obs: Observations, mode: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the observed entries of one unfolding in coordinate form, cached on `obs`.

    Unlike a `Grouping` it has no loop for each fibre, which pays on flat tensors such as images.

    Returns
    -------
    runs : (number of runs, 2) array
        The start and stop of each run of consecutive entries in one tile, sorted by tile.
    rows, fibres : (len(obs),) arrays
        Each entry's row and column in the unfolding.
    """

    def build() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        largest = max(len(obs), obs.shape[mode], fibre_count(obs.shape, mode))
        dtype = np.int32 if largest < 2**31 else np.int64
        fibres = mode_keys(obs.indices, obs.shape, without(range(len(obs.shape)), mode))
        tiles = fibres // _TILE
        edges = run_pointers(tiles)
        starts, stops = edges[:-1], edges[1:]
        runs = np.column_stack([starts, stops])[np.argsort(tiles[starts], kind="stable")]
        return runs.astype(dtype), obs.indices[:, mode].astype(dtype), fibres.astype(dtype)

    return cached(obs, ("positions", mode), build)


def observed_values(obs: Observations, parts: Sequence[Folded]) -> np.ndarray:
    """Return the sum of `parts` at the observed entries."""

    def total(some: Sequence[Folded]) -> np.ndarray:
        values = np.zeros(len(obs))
        for part in some:
            left, right = np.ascontiguousarray(part.left), np.ascontiguousarray(part.right)
            add_entries(values, *coordinates(obs, part.mode), left, right)
        return values

    # Always two halves, so that the sum rounds alike on any number of threads.
    halves = run_jobs([partial(total, parts[::2]), partial(total, parts[1::2])], len(obs))
    return reduce(operator.iadd, halves)


@dataclass(frozen=True, eq=False)
class SparsePlusLowRank:
    """The tensor with `values` at the entries of `obs`, plus the sum of `parts`.

    It has the arithmetic of a vector, as it is also the type of NORT's gradients and directions.
    """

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
        """Return the whole tensor's values at the entries of `obs`."""
        return self.values + observed_values(self.obs, self.parts)

    def inner(self, other: SparsePlusLowRank) -> float:
        """Return the Frobenius inner product."""
        sparse = self.values @ other.measured()
        sparse += other.values @ observed_values(self.obs, self.parts)
        low_rank = sum(mine.inner(theirs) for mine in self.parts for theirs in other.parts)
        return float(sparse + low_rank)

    def to_dense(self) -> np.ndarray:
        """Return every value, as a new array."""
        terms = as_tensor(self.parts).terms if self.parts else ()
        dense = UnfoldingSum(self.obs.shape, terms).to_dense()
        dense[tuple(self.obs.indices.T)] += self.values
        return dense

    def times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """Return ``unfold(self, mode) @ block``."""
        runs, rows, fibres = coordinates(self.obs, mode)
        block = np.ascontiguousarray(block)
        product = aligned_zeros((self.obs.shape[mode], block.shape[1]))
        # The sparse job writes into `product`, and the others return their terms.
        jobs: list[Callable] = [
            partial(add_product, product, runs, rows, fibres, self.values, block)
        ]
        jobs += [partial(part.times, mode, block) for part in self.parts]
        _, *terms = run_jobs(jobs, len(self.values) + block.size)
        return sum(terms, product)

    def transposed_times(self, mode: int, block: np.ndarray) -> np.ndarray:
        """Return ``unfold(self, mode).T @ block``."""
        runs, rows, fibres = coordinates(self.obs, mode)
        block = np.ascontiguousarray(block)
        product = aligned_zeros((fibre_count(self.obs.shape, mode), block.shape[1]))
        # The sparse job writes into `product`, and the others return their terms.
        jobs: list[Callable] = [
            partial(add_product, product, runs, fibres, rows, self.values, block)
        ]
        jobs += transposed_jobs(self.parts, mode, block)
        _, *terms = run_jobs(jobs, len(self.values) + product.size)
        return reduce(operator.iadd, terms, product)

    def leading_svd(
        self, start: Folded, width: int, passes: int, rng: np.random.Generator
    ) -> tuple[Folded, np.ndarray]:
        """Find the leading singular triplets of one unfolding, by the block power method.

        Parameters
        ----------
        start : Folded
            Its mode names the unfolding. The iteration begins from its `right`, so the result
            fits this tensor no worse than those vectors can.
        width : int
            The most triplets. They are exact once this reaches a side of the unfolding.
        passes : int
            The number of products with the unfolding, and with its transpose.
        rng : Generator
            Draws the columns that `start` lacks.

        Returns
        -------
        vectors : Folded
            The singular vectors: both `left` and `right` are orthonormal.
        sigma : array
            The singular values, largest first.
        """
        mode, height = start.mode, len(start.left)
        if width >= height:
            basis = np.eye(height)
            block = self.transposed_times(mode, basis)
        else:
            block = start.right[:, :width]
            missing = width - block.shape[1]
            if missing > 0:
                block = np.hstack([block, rng.random((len(block), missing)) - 0.5])
            for _ in range(passes):
                basis = np.linalg.qr(self.times(mode, block))[0]
                block = self.transposed_times(mode, basis)
        right, sigma, rotation = thin_svd(block)
        return replace(start, left=basis @ rotation, right=right), sigma


def thin_svd(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``u, s, v`` with ``tall = u diag(s) vᵀ``, without the null directions.

    It goes by the small Gram matrix where that is accurate: when the columns, scaled to unit
    length, are well conditioned, as they are after a step of the power method.
    """
    gram = tall_gram(tall, tall)
    norms = np.sqrt(gram.diagonal())
    norms = np.where(norms > 0, norms, 1.0)
    spectrum, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    if spectrum[0] < _WELL_CONDITIONED:
        u, s, vt = np.linalg.svd(tall, full_matrices=False)
    else:
        # `tall` is an orthonormal matrix times the square one whose SVD is taken here.
        roots = np.sqrt(spectrum)
        rotation, s, vt = np.linalg.svd(roots[:, None] * vectors.T * norms)
        u = tall_product(tall, (vectors / roots / norms[:, None]) @ rotation)
    kept = max(int((s > ROUNDING * s[0]).sum()), 1)
    return np.ascontiguousarray(u[:, :kept]), s[:kept], vt[:kept].T
