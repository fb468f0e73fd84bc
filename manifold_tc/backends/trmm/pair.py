"""TR-MM for a model that varies in one pair of modes only, and is constant along the others.

The full model gives each fibre coefficients of its own, and a sparse user × item × week tensor has
too few entries in a fibre for that. Here the weeks share them. The entries of each cell of the
pair pool into one weighted entry of a matrix M, which changes the loss by a constant. Both of a
matrix's unfoldings have the same norm, so one part with ``μ = μ_i + μ_j`` stands for the
two. Here ``μ_k = n_k / (mode_weights[k] · reg)`` for a mode of size ``n_k``, as in `problem`. The
part's inner system splits by fibre, and is solved exactly.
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
from ...kernels.runtime import run_chunks
from ...tensors.unfoldings import Unfolding
from .kernels import woodbury_solve
from .problem import TRMMProblem
from .system import System

Array = np.ndarray
Pair = tuple[int, int]


def _pooled(obs: Observations, pair: Pair) -> tuple[Observations, float]:
    """Pool the entries that share both indices of `pair` into their weighted mean.

    Returns the matrix of those means, each with its entries' total weight, and the loss that is
    left within the cells.
    """
    keys = mode_keys(obs.indices, obs.shape, pair)
    order = sorting_order(keys)  # None if they are sorted already
    by_cell = slice(None) if order is None else order
    pointers = run_pointers(keys[by_cell])
    starts = pointers[:-1]
    values = obs.values[by_cell]
    weights = np.ones(len(obs)) if obs.weights is None else obs.weights[by_cell]
    cell_weights = np.add.reduceat(weights, starts)
    means = np.add.reduceat(weights * values, starts) / cell_weights
    within = 0.5 * float(weights @ (values - np.repeat(means, np.diff(pointers))) ** 2)
    first_entries = starts if order is None else order[starts]
    indices = np.column_stack([obs.indices[first_entries, mode] for mode in pair])
    axes = Axes(tuple(obs.shape[mode] for mode in pair))
    return trusted(indices, means, cell_weights, axes), within


class PairProblem(TRMMProblem):
    """The problem on the pooled matrix, whose only factor lies in the shorter mode of `pair`.

    `rank` has one item. The longer mode, `across`, numbers the matrix's fibres.
    """

    coarsest_accuracy = 1e-7  # the first step of an inner solve gives these digits anyway

    def __init__(
        self,
        obs: Observations,
        rank: Sequence[int],
        reg: float,
        mode_weights: Sequence[float],
        pair: Pair,
    ) -> None:
        shorter, longer = sorted(pair, key=lambda mode: obs.shape[mode])
        modes = shorter, longer
        matrix, within = cached(obs, ("pooled", modes), lambda: _pooled(obs, modes))
        weights = [mode_weights[mode] for mode in modes]
        super().__init__(matrix, rank, reg, weights)
        # The base class has seen only the matrix. The model still has the tensor's shape and modes.
        self.shape = obs.shape
        self.tensor_modes = (shorter,)
        self.across = longer
        self.constant = within  # the loss within the cells, which no model of the pair can lower
        # The one part stands for both of the matrix's unfoldings, so it has the sum of their μ.
        self.mus = [(matrix.shape[0] / weights[0] + matrix.shape[1] / weights[1]) / reg]

    def inverse_of(self, system: System) -> FibreInverse:
        """The exact inverse, so that an inner solve takes one step."""
        return FibreInverse(system)

    def placed(self, term: Unfolding) -> Unfolding:
        """Give the matrix's term a row of coefficients for every index of `across`, seen or not."""
        assert term.fibres is not None
        right = np.zeros((self.shape[self.across], term.right.shape[1]), term.right.dtype)
        right[term.fibres[:, 0]] = term.right
        mode = self.tensor_modes[0]
        return replace(term, mode=mode, right=right, fibres=None, across=self.across)


class FibreInverse:
    """The inverse of a `System` of one part, by Woodbury's formula in each fibre."""

    def __init__(self, system: System) -> None:
        assert system.root_weights is not None  # pooled entries have weights
        self._fibres = system.modes[0]
        self._root = system.root_weights
        self._factor = np.ascontiguousarray(system.factors[0])
        self.scales = np.zeros(self._fibres.entries)  # every entry lies in a block

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write all of `out`, and return its inner product with `residual`."""
        arrays = self._fibres.layout, self._factor, self._root, residual, out
        return math.fsum(run_chunks(woodbury_solve, self._fibres.bounds, *arrays))
