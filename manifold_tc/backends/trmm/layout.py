"""The unfolding Z of a sparse tensor along one mode, with only its non-empty fibres numbered.

A *fibre* is a column of Z: the entries that share every index but this mode's, which is their row.
There are at most as many fibres as entries, so no product of the modes' sizes is ever formed. The
positions are laid out once, and each product takes Z's values in the entries' own order.
"""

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
_CACHED_ENTRIES = 2**16  # with more, the values exceed the cache, and prefetching pays
_WORK = 20.0  # nominal multiply-adds for an entry, and for a fibre, when work is cut into chunks
# Each chunk of a Gram product has its own accumulator, which its entries must outweigh.
_ENTRIES_PER_ACCUMULATED_ROW = 32
_MOST_GRAM_CHUNKS = 16
# Z Zᵀ is formed and decomposed in full up to this many rows, and this many products for an entry.
_DENSE_ROWS = 400
_DENSE_PRODUCTS = 400
# Otherwise its top eigenpairs come from a block Krylov iteration.
_NARROWEST_BLOCK = 8
_KRYLOV_DEPTH = 5  # blocks that are added to the first
_KRYLOV_RESTARTS = 12


def table_for(factor: np.ndarray) -> np.ndarray:
    """Pad a factor's rows to whole vectors, as the kernels read it."""
    return padded(factor, loops.lanes_for(factor.shape[1]))


class Fibres:
    """Products with one unfolding Z, on the entries' grouping by fibres. Get one from `of`.

    Attributes
    ----------
    mode, size : int
        The mode, and its size, which is Z's number of rows.
    entries, count, longest : int
        The number of entries, of fibres, and of entries in the longest fibre.
    singles : int
        The number of fibres that hold one entry. They come first, and act as a diagonal. The
        others are *shared*.
    layout : tuple of three arrays
        ``(pointers, rows, order)``: fibre f has the slots from ``pointers[f]`` to
        ``pointers[f + 1]``, and a slot holds the entry ``order[slot]`` in the row ``rows[slot]``.
    bounds, shared_bounds : arrays
        The edges of the threads' chunks of all the fibres, and of the shared ones.
    """

    def __init__(self, obs: Observations, mode: int) -> None:
        self.mode = mode
        self.size = obs.shape[mode]
        self._indices = obs.indices
        self._others = without(range(len(obs.shape)), mode)
        self._scattered = len(obs) > _CACHED_ENTRIES
        grouping = group_by_fibres(obs.indices, obs.shape, mode, spare=loops.AHEAD)
        lengths = grouping.lengths
        self.entries = len(obs)
        self.count = len(lengths)
        self.longest = int(lengths.max())
        self.singles = int(np.count_nonzero(lengths == 1))
        self._gram_products = float(lengths @ (lengths + 1.0)) / 2  # for a triangle of Z Zᵀ

        # Within the cache, sorting by length spares mispredicted loops. Beyond it, the entries'
        # order matters more, and only the singles are set apart.
        sort_keys = np.minimum(lengths, 2 if self._scattered else 255).astype(np.uint8)
        # For each fibre here, its place in C order.
        self._places = np.argsort(sort_keys, kind="stable").astype(grouping.pointers.dtype)
        self.layout: loops.FibreArrays = (
            np.zeros_like(grouping.pointers),
            np.zeros_like(grouping.rows),
            np.zeros_like(grouping.order),
        )
        loops.regroup(self._places, (grouping.pointers, grouping.rows, grouping.order), self.layout)
        self._cut_into_chunks()

    def _cut_into_chunks(self) -> None:
        """Set the edges of the threads' chunks, as numbers of fibres."""
        shared_pointers = self.layout[0][self.singles :] - self.singles
        self._single_bounds = even_bounds(self.singles, _WORK)
        self.shared_bounds = self.singles + balanced_bounds(shared_pointers, _WORK, _WORK)
        self.bounds = np.concatenate([self._single_bounds[:-1], self.shared_bounds])
        affordable = int(shared_pointers[-1]) // (_ENTRIES_PER_ACCUMULATED_ROW * self.size)
        power_of_two = 2 ** max(affordable.bit_length() - 1, 0)  # rounded down
        most = min(power_of_two, _MOST_GRAM_CHUNKS)
        self._gram_bounds = self.singles + balanced_bounds(shared_pointers, _WORK, _WORK, most=most)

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
        """``out += left @ right.T @ Z`` at the entries, where Z holds `values`.

        `left` and `right` come from `table_for`, and have one shape. Without `singles`, the fibres
        of one entry are left out.
        """
        project = loops.project_kernel(loops.lanes_for(left.shape[1]), self._scattered)
        bounds = self.bounds if singles else self.shared_bounds
        run_chunks(project, bounds, self.layout, left, right, values, out)

    def add_single_diagonal(self, by_row: np.ndarray, out: np.ndarray) -> None:
        """``out[entry] += by_row[row]``, for each entry that is alone in its fibre."""
        run_chunks(loops.spread_rows, self._single_bounds, self.layout, by_row, out)

    def add_shared_diagonal(self, by_row: np.ndarray, out: np.ndarray, by_length: bool) -> None:
        """``out[entry] += by_row[row]`` in shared fibres; if `by_length`, over their lengths."""
        if by_length:
            run_chunks(loops.spread_rows_by_length, self.shared_bounds, self.layout, by_row, out)
        else:
            slots = self.layout[0][self.shared_bounds]
            run_chunks(loops.spread_rows, slots, self.layout, by_row, out)

    def gram_product(self, outer: np.ndarray, inner: np.ndarray, factor: np.ndarray) -> np.ndarray:
        """``A @ B.T @ factor``, where A and B hold the values `outer` and `inner`."""
        table = table_for(factor)
        edges = self._gram_bounds.tolist()
        parts = [aligned_zeros(table.shape) for _ in edges[1:]]  # an accumulator for each chunk
        tasks = [
            (start, stop, self.layout, outer, inner, table, part)
            for start, stop, part in zip(edges, edges[1:], parts, strict=False)
        ]
        run_tasks(loops.gram_kernel(loops.lanes_for(table.shape[1]), self._scattered), tasks)
        for part in parts[1:]:
            parts[0] += part
        product = parts[0][:, : factor.shape[1]]
        if self.singles:  # each adds to the diagonal of A @ B.T alone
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
        gram = self._small_gram(values, count)
        if gram is None:
            return self._block_lanczos(values, count, accuracy)
        # The drivers for a subset can fail on the repeated eigenvalues of an optimum.
        squares, vectors = np.linalg.eigh(gram)
        return squares[::-1][:count], vectors[:, ::-1][:, :count]

    def top_eigenvalue(self, values: np.ndarray, accuracy: float = SHARP) -> float:
        """The first of `top_eigenpairs`, without the work for its vector."""
        gram = self._small_gram(values, 1)
        if gram is None:
            squares, _ = self._block_lanczos(values, 1, accuracy)
            return float(squares[0])
        return float(np.linalg.eigvalsh(gram)[-1])

    def _small_gram(self, values: np.ndarray, count: int) -> np.ndarray | None:
        """Form the lower triangle of ``Z @ Z.T``. None if iterating for `count` pairs pays."""
        too_large = self.size > max(_DENSE_ROWS, 4 * count)
        if too_large or self._gram_products > _DENSE_PRODUCTS * len(values):
            return None
        gram = np.zeros((self.size, self.size))
        loops.lower_gram(self.layout, values, gram)
        return gram

    def _block_lanczos(
        self, values: np.ndarray, count: int, accuracy: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Find `top_eigenpairs` in Krylov spaces, each started from the last one's best vectors.

        It works on blocks, since a block costs a kernel little more than a vector.
        """
        width = min(max(count + 2, _NARROWEST_BLOCK), self.size)
        block = np.random.default_rng(0).standard_normal((self.size, width))
        # Wide bases are dear to orthogonalise, and a rough answer needs no deep one.
        depth = 2 if width > 16 and accuracy >= 0.1 else _KRYLOV_DEPTH
        for _ in range(_KRYLOV_RESTARTS):
            basis, images = self._krylov_basis(values, block, min(depth, self.size // width - 1))
            squares, mix = np.linalg.eigh(basis.T @ images)
            squares, mix = squares[::-1][:width], mix[:, ::-1][:, :width]
            block = basis @ mix
            residuals = np.linalg.norm(images @ mix - block * squares, axis=0)
            if residuals[0] <= accuracy * squares[0]:
                break
        return (squares + residuals)[:count], block[:, :count]

    def _krylov_basis(
        self, values: np.ndarray, block: np.ndarray, depth: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Orthonormalise `block` and its products with `depth` powers of ``Z @ Z.T``.

        Returns that basis, and its product with ``Z @ Z.T``.
        """
        basis = np.linalg.qr(block)[0]
        images = block = self.gram_product(values, values, basis)
        for _ in range(depth):
            for _ in range(2):  # the second pass removes what rounding left of the basis
                block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
            if np.abs(basis.T @ block).max() > 1e-8:  # the range is exhausted
                break
            basis = np.hstack([basis, block])
            block = self.gram_product(values, values, block)
            images = np.hstack([images, block])
        return basis, images

    def unfolding(self, factor: np.ndarray, values: np.ndarray, dtype: DTypeLike) -> Unfolding:
        """The model's term ``factor @ factor.T @ Z``, with `dtype` coefficients for each fibre.

        It has values at the fibres' unobserved rows too, and is zero in a fibre without entries.
        """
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
            first_entries = order[pointers[:-1][block]]
            fibres[self._places[block]] = self._indices[first_entries][:, self._others]
        return fibres
