"""The unfolding of a sparse tensor along one mode, with only its non-empty fibres numbered."""

from __future__ import annotations

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from ...data.entries import cached
from ...data.indices import without
from ...data.layouts import group_by_fibres
from ...data.observations import Observations
from ...kernels.runtime import balanced_bounds, run_chunks, run_tasks
from ...kernels.simd import aligned_zeros, padded
from ...tensors.unfoldings import Unfolding
from . import kernels as loops


def table_for(factor: np.ndarray) -> np.ndarray:
    """A factor as the kernels read it."""
    return padded(factor, loops.lanes_for(factor.shape[1]))


class Fibres:
    """Products with one unfolding Z, on the entries' grouping by fibres. Each takes Z's values."""

    def __init__(self, obs: Observations, mode: int) -> None:
        self.mode, self.size, self._indices = mode, obs.shape[mode], obs.indices
        self._others = without(range(len(obs.shape)), mode)
        fibres = group_by_fibres(obs.indices, obs.shape, mode, spare=loops.AHEAD)
        pointers, lengths = fibres.pointers, fibres.lengths
        self._layout = pointers, fibres.rows, fibres.order
        self._scattered = len(obs) > 2**16  # beyond the cache, fetching ahead pays
        self.count = len(lengths)
        self._pairs = float(lengths @ (lengths + 1.0)) / 2
        self._bounds = balanced_bounds(pointers, 20.0, 20.0)
        # Each chunk of a Gram product has its own accumulator.
        chunks = 1 << min(4, max(0, (len(obs) // (32 * self.size)).bit_length() - 1))
        self._gram_bounds = balanced_bounds(pointers, 20.0, 20.0, most=chunks).tolist()

    @classmethod
    def of(cls, obs: Observations, mode: int) -> Fibres:
        """The layout, built once for these entries."""
        return cached(obs, ("fibres", mode), lambda: cls(obs, mode))

    def add_projection(
        self, left: np.ndarray, right: np.ndarray, values: np.ndarray, out: np.ndarray
    ) -> None:
        """``out += (left @ right.T @ Z)`` at the entries, for two tables of one shape."""
        project = loops.project_kernel(loops.lanes_for(left.shape[1]), self._scattered)
        run_chunks(project, self._bounds, self._layout, left, right, values, out)

    def gram_product(self, outer: np.ndarray, inner: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """``A @ B.T @ factor``, where A and B hold the values `outer` and `inner`."""
        table, edges = table_for(factor), self._gram_bounds
        parts = [aligned_zeros(table.shape) for _ in edges[1:]]
        tasks = [
            (start, stop, self._layout, outer, inner, table, part)
            for start, stop, part in zip(edges, edges[1:], parts, strict=False)
        ]
        run_tasks(loops.gram_kernel(loops.lanes_for(table.shape[1]), self._scattered), tasks)
        for part in parts[1:]:
            parts[0] += part
        return parts[0][:, : factor.shape[1]]

    def top_eigenpairs(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The `count` largest eigenvalues of ``Z @ Z.T``, descending, with their vectors.

        Where they come from an iteration, each value is raised by its residual.
        """
        count = min(count, self.size)
        if self.size <= max(400, 4 * count) and self._pairs <= 400 * len(values):
            gram = np.zeros((self.size, self.size))
            loops.lower_gram(self._layout, values, gram)
            # The drivers for a subset can fail on the repeated eigenvalues of an optimum.
            squares, vectors = scipy.linalg.eigh(gram, driver="evd")
            return squares[::-1][:count], vectors[:, ::-1][:, :count]
        return self._block_lanczos(values, count)

    def _block_lanczos(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Restarted block Krylov iteration: a block costs a kernel little more than a vector."""
        width = min(max(count + 2, 8), self.size)
        block = np.random.default_rng(0).standard_normal((self.size, width))
        for _ in range(12):
            basis = np.linalg.qr(block)[0]
            images = block = self.gram_product(values, values, basis)
            for _ in range(min(5, self.size // width - 1)):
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
            if residuals[0] <= 1e-7 * squares[0]:
                break
        return (squares + residuals)[:count], block[:, :count]

    def unfolding(self, factor: np.ndarray, values: np.ndarray, dtype: DTypeLike) -> Unfolding:
        """``factor @ factor.T @ Z`` on every fibre, observed or not."""
        right = np.empty((self.count, factor.shape[1]), dtype)
        arrays = values, np.ascontiguousarray(factor), right
        run_chunks(loops.fibre_coefficients, self._bounds, self._layout, *arrays)
        pointers, _, order = self._layout
        members = order[pointers[:-1]]
        narrow = np.int32 if self._indices.max() < 2**31 else np.int64
        fibres = np.column_stack([self._indices[members, k].astype(narrow) for k in self._others])
        return Unfolding(self.mode, factor, right, fibres)
