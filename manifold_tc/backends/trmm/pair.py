"""TR-MM for a model that varies in one pair of modes only, and is constant along the others.

The full model gives each fibre coefficients of its own, and a sparse user × item × week tensor has
too few entries in a fibre for that. Here the weeks share them. The entries of each cell of the
pair pool into one weighted entry of a matrix M, which changes the loss by a constant. Both of a
matrix's unfoldings have the same norm, so one part with ``μ = (n_i + n_j) / reg`` stands for the
two. Its inner system splits by fibre, and is solved exactly.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...data.axes import Axes
from ...data.entries import cached
from ...data.indices import run_pointers, sorting_order
from ...data.layouts import mode_keys
from ...data.observations import Observations, trusted
from ...kernels.runtime import kernel, run_chunks
from ...tensors.unfoldings import Unfolding
from .kernels import Layout
from .problem import TRMMProblem
from .system import System

Array = np.ndarray
Pair = tuple[int, int]


def pooled(obs: Observations, pair: Pair) -> tuple[Observations, float]:
    """The weighted matrix of the cells' means, and the loss that is left within the cells."""

    def build() -> tuple[Observations, float]:
        keys = mode_keys(obs.indices, obs.shape, pair)
        order = sorting_order(keys)
        rows = slice(None) if order is None else order
        pointers = run_pointers(keys[rows])
        starts, lengths, values = pointers[:-1], np.diff(pointers), obs.values[rows]
        given = np.ones(len(obs)) if obs.weights is None else obs.weights[rows]
        weights = np.add.reduceat(given, starts)
        means = np.add.reduceat(given * values, starts) / weights
        within = 0.5 * float(given @ (values - np.repeat(means, lengths)) ** 2)
        members = starts if order is None else order[starts]
        indices = np.column_stack([obs.indices[members, mode] for mode in pair])
        return trusted(indices, means, weights, Axes(tuple(obs.shape[k] for k in pair))), within

    return cached(obs, ("pooled", pair), build)


class PairProblem(TRMMProblem):
    """The problem whose only factor lies in the shorter mode of `pair`. `rank` has one item."""

    coarsest = 1e-7  # the first step of an inner solve gives these digits anyway

    def __init__(self, obs: Observations, rank: Sequence[int], reg: float, pair: Pair) -> None:
        side, self.across = sorted(pair, key=obs.shape.__getitem__)
        matrix, within = pooled(obs, (side, self.across))
        super().__init__(matrix, rank, reg)
        self.shape, self.sides, self.constant = obs.shape, (side,), within
        self.mus = [sum(matrix.shape) / reg]

    def inverse_of(self, system: System) -> FibreInverse:
        return FibreInverse(system)

    def placed(self, term: Unfolding) -> Unfolding:
        assert term.fibres is not None
        right = np.zeros((self.shape[self.across], term.right.shape[1]), term.right.dtype)
        right[term.fibres[:, 0]] = term.right
        return replace(term, mode=self.sides[0], right=right, fibres=None, across=self.across)


class FibreInverse:
    """The inverse of a `System` of one part, by Woodbury's formula in each fibre."""

    def __init__(self, system: System) -> None:
        assert system.root_weights is not None  # pooled entries have weights
        self._fibres, self._root = system.modes[0], system.root_weights
        self._factor = np.ascontiguousarray(system.factors[0])
        self.scales = np.zeros(self._fibres.entries)

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write all of `out`, and return its inner product with `residual`."""
        arrays = self._fibres.layout, self._factor, self._root, residual, out
        return math.fsum(run_chunks(_woodbury, self._fibres.bounds, *arrays))


@kernel
def _woodbury(
    start: int, stop: int, layout: Layout, factor: Array, root: Array, values: Array, out: Array
) -> float:
    """``out = v − F (I + FᵀF)⁻¹ Fᵀ v``, where F holds a fibre's weighted rows of `factor`."""
    pointers, rows, order = layout
    rank, product = factor.shape[1], 0.0
    gram, right = np.empty((rank, rank)), np.empty(rank)
    for fibre in range(start, stop):
        slots = range(pointers[fibre], pointers[fibre + 1])
        gram[:], right[:] = 0.0, 0.0
        for slot in slots:
            row, scale = rows[slot], root[order[slot]]
            for i in range(rank):
                weighted = scale * factor[row, i]
                right[i] += weighted * values[order[slot]]
                for j in range(i + 1):
                    gram[i, j] += weighted * scale * factor[row, j]
        for i in range(rank):  # Cholesky's factor, and the forward substitution
            for j in range(i + 1):
                total = gram[i, j]
                for k in range(j):
                    total -= gram[i, k] * gram[j, k]
                gram[i, j] = total / gram[j, j] if j < i else math.sqrt(1.0 + max(total, 0.0))
            for j in range(i):
                right[i] -= gram[i, j] * right[j]
            right[i] /= gram[i, i]
        for i in range(rank - 1, -1, -1):
            right[i] /= gram[i, i]
            for j in range(i):
                right[j] -= gram[i, j] * right[i]
        for slot in slots:
            entry, total = order[slot], 0.0
            for i in range(rank):
                total += factor[rows[slot], i] * right[i]
            out[entry] = values[entry] - root[entry] * total
            product += out[entry] * values[entry]
    return product
