"""TR-MM's inner linear system at one point, and its preconditioner."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...kernels.runtime import kernel, run_chunks
from .kernels import Layout
from .layout import Fibres, table_for

Array = np.ndarray
_BLOCK = 4  # the longest fibre whose block is worth inverting


class System:
    """``z ↦ z + Σ_k μ_k (Z ×_k U_k U_kᵀ)_Ω``.

    With weights w on the entries, it acts on ``z / √w``, and stays the identity plus a
    semidefinite part. A fibre of one entry only scales it, and on sparse data most fibres are
    such, so they are gathered into `diagonal`.
    """

    def __init__(
        self,
        modes: Sequence[Fibres],
        mus: Sequence[float],
        point: Sequence[Array],
        root: Array | None,
    ) -> None:
        self.modes, self.root_weights = modes, root
        self.factors = [math.sqrt(mu) * u for mu, u in zip(mus, point, strict=True)]
        self.row_squares = [np.einsum("ir,ir->i", factor, factor) for factor in self.factors]
        self._tables = [table_for(factor) for factor in self.factors]
        self.diagonal = np.zeros(modes[0].entries)
        for fibres, squares in zip(modes, self.row_squares, strict=True):
            fibres.add_single_diagonal(squares, self.diagonal)
        if root is not None:
            self.diagonal *= root**2
        self.diagonal += 1.0

    def weigh(self, vector: Array) -> Array:
        return vector if self.root_weights is None else vector * self.root_weights

    def __call__(self, vector: Array, out: Array) -> None:
        values = self.weigh(vector)
        if self.root_weights is None:
            np.multiply(self.diagonal, vector, out=out)
        else:
            out[:] = 0.0
        for fibres, table in zip(self.modes, self._tables, strict=True):
            fibres.add_projection(table, table, values, out, singles=False)
        if self.root_weights is not None:
            out *= self.root_weights
            out += self.diagonal * vector


class Inverse(Protocol):
    """What conjugate gradients need of a preconditioner: a diagonal, and the blocks beside it."""

    scales: Array

    def solve_blocks(self, residual: Array, out: Array) -> float: ...


class Preconditioner:
    """An approximate inverse of a `System`: `scales` for single entries, and small blocks.

    The Jacobi diagonal evens out busy and quiet rows. Where one mode has only short fibres, such
    as an image's colours, their blocks set the least eigenvalues and are inverted exactly. The
    other modes' diagonal would drown those blocks, so a fibre's then counts as 1 / its length.
    """

    def __init__(self, system: System) -> None:
        short = [fibres for fibres in system.modes if 1 < fibres.longest <= _BLOCK]
        self._blocks = blocks = min(short, key=lambda fibres: fibres.count, default=None)
        diagonal, root = np.zeros_like(system.diagonal), system.root_weights
        for fibres, squares in zip(system.modes, system.row_squares, strict=True):
            if fibres is not blocks:
                fibres.add_shared_diagonal(squares, diagonal, by_length=blocks is not None)
        if root is not None:
            diagonal *= root**2
        diagonal += system.diagonal
        if blocks is not None:
            self._inverses = np.empty((blocks.entries - blocks.singles, _BLOCK))
            root = np.ones_like(diagonal) if root is None else root
            factor = np.ascontiguousarray(system.factors[blocks.mode])
            bounds, layout, singles = blocks.shared_bounds, blocks.layout, blocks.singles
            run_chunks(_invert, bounds, layout, singles, factor, root, diagonal, self._inverses)
        self.scales = np.reciprocal(diagonal, out=diagonal)

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write the blocks' entries of `out`, and return their inner product with `residual`."""
        if (blocks := self._blocks) is None:
            return 0.0
        bounds, layout, singles = blocks.shared_bounds, blocks.layout, blocks.singles
        return sum(run_chunks(_multiply, bounds, layout, singles, self._inverses, residual, out))


@kernel
def _invert(
    start: int,
    stop: int,
    layout: Layout,
    skipped: int,
    factor: Array,
    root: Array,
    diagonal: Array,
    out: Array,
) -> None:
    """Each fibre's inverse block, by Gauss–Jordan. Its entries' `diagonal` becomes infinite."""
    pointers, rows, order = layout
    for fibre in range(start, stop):
        first = np.int64(pointers[fibre])
        size, at = np.int64(pointers[fibre + 1]) - first, first - skipped
        for i in range(size):
            entry = order[first + i]
            for j in range(size):
                total = 0.0
                for column in range(factor.shape[1]):
                    total += factor[rows[first + i], column] * factor[rows[first + j], column]
                out[at + i, j] = total * root[entry] * root[order[first + j]]
            # The margin keeps the block definite where rounding would lose the identity.
            out[at + i, i] += diagonal[entry] + 1e-10 * out[at + i, i]
            diagonal[entry] = np.inf
        for i in range(size):
            scale, out[at + i, i] = 1.0 / out[at + i, i], 1.0
            for j in range(size):
                out[at + i, j] *= scale
            for other in range(size):
                if other != i:
                    share, out[at + other, i] = out[at + other, i], 0.0
                    for j in range(size):
                        out[at + other, j] -= share * out[at + i, j]


@kernel
def _multiply(
    start: int,
    stop: int,
    layout: Layout,
    skipped: int,
    inverses: Array,
    values: Array,
    out: Array,
) -> float:
    pointers, _, order = layout
    product = 0.0
    for fibre in range(np.uint64(start), np.uint64(stop)):
        first, last = np.uint64(pointers[fibre]), np.uint64(pointers[fibre + np.uint64(1)])
        for slot in range(first, last):
            total, row = 0.0, slot - np.uint64(skipped)
            for other in range(first, last):
                total += inverses[row, other - first] * values[order[other]]
            out[order[slot]] = total
            product += total * values[order[slot]]
    return product
