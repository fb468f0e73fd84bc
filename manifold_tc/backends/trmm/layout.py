"""The unfolding of a sparse tensor along one mode, with only its non-empty fibres numbered."""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import cached
from ...data.indices import without
from ...data.layouts import group_by_fibres
from ...data.observations import Observations
from ...kernels.runtime import balanced_bounds, even_bounds, run_chunks, run_tasks
from ...kernels.simd import aligned_zeros, padded
from ...tensors.unfoldings import Unfolding
from . import kernels as loops

#: The relative residual of an eigenvalue that is wanted in full.
SHARP = 1e-7
_BLOCK = 2**16  # fibres at a time, where all at once would raise the peak of memory


def table_for(factor: np.ndarray) -> np.ndarray:
    """A factor as the kernels read it."""
    return padded(factor, loops.lanes_for(factor.shape[1]))


class Fibres:
    """Products with one unfolding Z, on the entries' grouping by fibres. Each takes Z's values.

    The first `singles` fibres hold one entry each, and act as a diagonal. The others are shared.
    """

    def __init__(self, obs: Observations, mode: int) -> None:
        self.mode, self.size, self._indices = mode, obs.shape[mode], obs.indices
        self._others = without(range(len(obs.shape)), mode)
        fibres = group_by_fibres(obs.indices, obs.shape, mode, spare=loops.AHEAD)
        lengths, given = fibres.lengths, (fibres.pointers, fibres.rows, fibres.order)
        self._scattered = len(obs) > 2**16  # beyond the cache, fetching ahead pays
        self.entries, self.count, self.longest = len(obs), len(lengths), int(lengths.max())
        self.singles = int(np.count_nonzero(lengths == 1))
        self._pairs = float(lengths @ (lengths + 1.0)) / 2
        # Within the cache, runs of equal lengths spare mispredicted loops. Beyond, order is better.
        classes = np.minimum(lengths, 2 if self._scattered else 255).astype(np.uint8)
        self._places = np.argsort(classes, kind="stable").astype(fibres.pointers.dtype)
        self.layout: loops.Layout = (
            np.zeros_like(given[0]),
            np.zeros_like(given[1]),
            np.zeros_like(given[2]),
        )
        loops.regroup(self._places, given, self.layout)
        shared = self.layout[0][self.singles :] - self.singles
        self._single_bounds = even_bounds(self.singles, 20.0)
        self.shared_bounds = self.singles + balanced_bounds(shared, 20.0, 20.0)
        self.bounds = np.concatenate([self._single_bounds[:-1], self.shared_bounds])
        # Each chunk of a Gram product has its own accumulator.
        chunks = 1 << min(4, max(0, (int(shared[-1]) // (32 * self.size)).bit_length() - 1))
        self._gram_bounds = self.singles + balanced_bounds(shared, 20.0, 20.0, most=chunks)

    @classmethod
    def of(cls, obs: Observations, mode: int) -> Fibres:
        """The layout, built once for these entries."""
        return cached(obs, ("fibres", mode), lambda: cls(obs, mode))

    def add_projection(
        self,
        left: np.ndarray,
        right: np.ndarray,
        values: np.ndarray,
        out: np.ndarray,
        singles: bool = True,
    ) -> None:
        """``out += (left @ right.T @ Z)`` at the entries, for two tables of one shape."""
        project = loops.project_kernel(loops.lanes_for(left.shape[1]), self._scattered)
        bounds = self.bounds if singles else self.shared_bounds
        run_chunks(project, bounds, self.layout, left, right, values, out)

    def add_single_diagonal(self, by_row: np.ndarray, out: np.ndarray) -> None:
        """Add its row's number to each entry that is alone in its fibre."""
        run_chunks(loops.spread_rows, self._single_bounds, self.layout, by_row, out)

    def add_shared_diagonal(self, by_row: np.ndarray, out: np.ndarray, by_length: bool) -> None:
        """The same for the other entries; if `by_length`, divided by their fibre's length."""
        if by_length:
            run_chunks(loops.spread_rows_by_length, self.shared_bounds, self.layout, by_row, out)
        else:
            slots = self.layout[0][self.shared_bounds]
            run_chunks(loops.spread_rows, slots, self.layout, by_row, out)

    def gram_product(self, outer: np.ndarray, inner: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """``A @ B.T @ factor``, where A and B hold the values `outer` and `inner`."""
        table, edges = table_for(factor), self._gram_bounds.tolist()
        parts = [aligned_zeros(table.shape) for _ in edges[1:]]
        tasks = [
            (start, stop, self.layout, outer, inner, table, part)
            for start, stop, part in zip(edges, edges[1:], parts, strict=False)
        ]
        run_tasks(loops.gram_kernel(loops.lanes_for(table.shape[1]), self._scattered), tasks)
        for part in parts[1:]:
            parts[0] += part
        product = parts[0][:, : factor.shape[1]]
        if self.singles:
            diagonal = np.zeros(self.size)
            loops.row_products(self.singles, self.layout, outer, inner, diagonal)
            product += diagonal[:, None] * factor
        return product

    def top_eigenpairs(
        self, values: np.ndarray, count: int, accuracy: float = SHARP
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `count` largest eigenvalues of ``Z @ Z.T``, descending, with their vectors.

        Where they come from an iteration, each value is raised by its residual, which for the
        first is at most the share `accuracy` unless the iteration runs out.
        """
        count = min(count, self.size)
        if (gram := self._small_gram(values, count)) is None:
            return self._block_lanczos(values, count, accuracy)
        # The drivers for a subset can fail on the repeated eigenvalues of an optimum.
        squares, vectors = np.linalg.eigh(gram)
        return squares[::-1][:count], vectors[:, ::-1][:, :count]

    def top_eigenvalue(self, values: np.ndarray, accuracy: float = SHARP) -> float:
        """The first of `top_eigenpairs`, without the work for its vector."""
        if (gram := self._small_gram(values, 1)) is None:
            return float(self._block_lanczos(values, 1, accuracy)[0][0])
        return float(np.linalg.eigvalsh(gram)[-1])

    def _small_gram(self, values: np.ndarray, count: int) -> np.ndarray | None:
        """The lower triangle of ``Z @ Z.T``, where that is cheaper than an iteration."""
        if self.size > max(400, 4 * count) or self._pairs > 400 * len(values):
            return None
        gram = np.zeros((self.size, self.size))
        loops.lower_gram(self.layout, values, gram)
        return gram

    def _block_lanczos(
        self, values: np.ndarray, count: int, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Restarted block Krylov iteration: a block costs a kernel little more than a vector."""
        width = min(max(count + 2, 8), self.size)
        block = np.random.default_rng(0).standard_normal((self.size, width))
        depth = 2 if width > 16 and accuracy >= 0.1 else 5  # wide bases are dear to orthogonalise
        for _ in range(12):
            basis = np.linalg.qr(block)[0]
            images = block = self.gram_product(values, values, basis)
            for _ in range(min(depth, self.size // width - 1)):
                for _ in range(2):
                    block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
                if np.abs(basis.T @ block).max() > 1e-8:  # the range is exhausted
                    break
                basis, block = np.hstack([basis, block]), self.gram_product(values, values, block)
                images = np.hstack([images, block])
            squares, mix = np.linalg.eigh(basis.T @ images)
            squares, mix = squares[::-1][:width], mix[:, ::-1][:, :width]
            block = basis @ mix
            residuals = np.linalg.norm(images @ mix - block * squares, axis=0)
            if residuals[0] <= accuracy * squares[0]:
                break
        return (squares + residuals)[:count], block[:, :count]

    def unfolding(self, factor: np.ndarray, values: np.ndarray, dtype: DTypeLike) -> Unfolding:
        """``factor @ factor.T @ Z`` on every fibre, observed or not."""
        right = np.empty((self.count, factor.shape[1]), dtype)
        arrays = values, np.ascontiguousarray(factor), self._places, right
        run_chunks(loops.fibre_coefficients, self.bounds, self.layout, *arrays)
        return Unfolding(self.mode, factor, right, self._fibre_indices())

    def _fibre_indices(self) -> np.ndarray:
        """Each fibre's indices in the other modes, in C order."""
        pointers, _, order = self.layout
        narrow = np.int32 if self._indices.max() < 2**31 else np.int64
        fibres = np.empty((self.count, len(self._others)), narrow)
        for start in range(0, self.count, _BLOCK):
            block = slice(start, start + _BLOCK)
            members = self._indices[order[pointers[:-1][block]]]
            fibres[self._places[block]] = members[:, self._others]
        return fibres
