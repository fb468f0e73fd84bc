"""TR-MM's inner linear system at one point, and its preconditioner.

    z + Σ_k μ_k (Z ×_k U_k U_kᵀ)_Ω = y

``z`` and ``y`` have a number for each observed entry, and ``Z`` is the sparse tensor of ``z``. Part
k couples only the entries of one *fibre*, which share every index but the k-th. There it is the
block ``F Fᵀ``, where ``F`` holds those entries' rows of ``√μ_k U_k``. The matrix is never formed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from ...kernels.runtime import run_chunks
from .kernels import invert_blocks, multiply_blocks
from .layout import Fibres, table_for

Array = np.ndarray
_LONGEST_BLOCK = 4  # the longest fibre whose block is worth inverting


class System:
    """``z ↦ z + Σ_k μ_k (Z ×_k U_k U_kᵀ)_Ω``.

    With weights w on the entries, it acts on ``z / √w``, and stays the identity plus a
    semidefinite part. A fibre of one entry only scales it, and on sparse data most fibres are
    such, so they are gathered into `diagonal`.

    Parameters
    ----------
    modes : sequence of Fibres
        The entries by fibre, for each part.
    mus : sequence of float
        The ``μ_k``.
    point : sequence of arrays
        The ``U_k``.
    root : array or None
        ``√w`` at each entry, or None if all are 1.

    Attributes
    ----------
    factors, row_squares : lists of arrays
        Each ``√μ_k U_k``, and the squared norms of its rows.
    diagonal : array
        The identity, plus the terms of the fibres of one entry.
    """

    def __init__(
        self,
        modes: Sequence[Fibres],
        mus: Sequence[float],
        point: Sequence[Array],
        root: Array | None,
    ) -> None:
        self.modes = modes
        self.root_weights = root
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
        """Multiply by ``√w``, which turns the system's unknown into z. It may return `vector`."""
        return vector if self.root_weights is None else vector * self.root_weights

    def __call__(self, vector: Array, out: Array) -> None:
        """Write the system's product with `vector` to `out`."""
        if self.root_weights is None:
            np.multiply(self.diagonal, vector, out=out)
            self._add_shared_fibres(vector, out)
        else:
            out[:] = 0.0
            self._add_shared_fibres(vector * self.root_weights, out)
            out *= self.root_weights
            out += self.diagonal * vector

    def _add_shared_fibres(self, values: Array, out: Array) -> None:
        """Add ``F Fᵀ values`` to `out`, in every fibre that has more than one entry."""
        for fibres, table in zip(self.modes, self._tables, strict=True):
            fibres.add_projection(table, table, values, out, singles=False)


class Inverse(Protocol):
    """What conjugate gradients need of a preconditioner: a diagonal, and the blocks beside it."""

    #: The inverse diagonal at each entry, which is zero at the entries that lie in blocks.
    scales: Array

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write the blocks' entries of `out`, and return their inner product with `residual`."""


class Preconditioner:
    """An approximate inverse of a `System`: `scales` for single entries, and small blocks.

    The Jacobi diagonal evens out busy and quiet rows. Where one mode has only short fibres, such
    as an image's colours, their blocks set the least eigenvalues and are inverted exactly. The
    other modes' diagonal would drown those blocks, so a fibre's then counts as 1 / its length.
    """

    def __init__(self, system: System) -> None:
        short = [fibres for fibres in system.modes if 1 < fibres.longest <= _LONGEST_BLOCK]
        blocks = min(short, key=lambda fibres: fibres.count, default=None)
        self._blocks = blocks  # the part whose fibres are inverted, if any
        root = system.root_weights
        diagonal = np.zeros_like(system.diagonal)
        for fibres, squares in zip(system.modes, system.row_squares, strict=True):
            if fibres is not blocks:
                fibres.add_shared_diagonal(squares, diagonal, by_length=blocks is not None)
        if root is not None:
            diagonal *= root**2
        diagonal += system.diagonal
        if blocks is not None:
            self._inverses = np.empty((blocks.entries - blocks.singles, _LONGEST_BLOCK))
            root = np.ones_like(diagonal) if root is None else root
            factor = np.ascontiguousarray(system.factors[blocks.mode])
            bounds, layout, singles = blocks.shared_bounds, blocks.layout, blocks.singles
            inverses = self._inverses
            run_chunks(invert_blocks, bounds, layout, singles, factor, root, diagonal, inverses)
        self.scales = np.reciprocal(diagonal, out=diagonal)

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write the blocks' entries of `out`, and return their inner product with `residual`."""
        blocks = self._blocks
        if blocks is None:
            return 0.0
        bounds, layout, singles = blocks.shared_bounds, blocks.layout, blocks.singles
        sums = run_chunks(multiply_blocks, bounds, layout, singles, self._inverses, residual, out)
        return sum(sums)
