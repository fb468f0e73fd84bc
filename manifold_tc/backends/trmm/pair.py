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
from ...kernels.simd import aligned_zeros
from ...tensors.unfoldings import Unfolding
from .evaluation import Evaluation, Factors
from .layout import Fibres
from .problem import TRMMProblem
from .system import System
from .woodbury import LANES, woodbury_solve

Array = np.ndarray
Pair = tuple[int, int]
# A solve that is not refined serves while the squared error of the point, which is the share of
# the cost that is left to gain, is this many times the cost's rounding error.
_ROUNDING_MARGIN = 1e3


def _pooled(obs: Observations, pair: Pair) -> tuple[Observations, float]:
    """Pool the entries that share both indices of `pair` into their weighted mean.

    Returns the matrix of those means, each with its entries' total weight, and the loss that is
    left within the cells. The means lie column by column, which is how the kernels read them.
    """
    keys = mode_keys(obs.indices, obs.shape, pair[::-1])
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
        assert self.root_weights is not None  # pooled entries have weights
        self._root = self.root_weights
        self._largest_weight = float(self._root.max()) ** 2

    def inverse_of(self, system: System) -> FibreInverse:
        """The exact inverse, so that an inner solve takes one step."""
        return FibreInverse(system.modes[0], system.factors[0], self._root)

    def _evaluate(self, point: Factors) -> Evaluation:
        """Apply the exact inverse once. Refine its rounding only where those digits are needed."""
        if self._inexact:
            inverse = FibreInverse(self.modes[0], math.sqrt(self.mus[0]) * point[0], self._root)
            solution = np.empty_like(self.targets)
            cost = 0.5 * inverse.solve_blocks(self.targets, solution)
            rounding = np.finfo(float).eps * (1 + self.mus[0] * self._largest_weight)
            at = self._evaluation_from(point, solution * self._root, cost, math.sqrt(rounding))
            if at.error**2 > _ROUNDING_MARGIN * rounding:
                return at
            self.guess = solution
        return super()._evaluate(point)

    def placed(self, term: Unfolding) -> Unfolding:
        """Give the matrix's term a row of coefficients for every index of `across`, seen or not."""
        assert term.fibres is not None
        right = np.zeros((self.shape[self.across], term.right.shape[1]), term.right.dtype)
        right[term.fibres[:, 0]] = term.right
        mode = self.tensor_modes[0]
        return replace(term, mode=mode, right=right, fibres=None, across=self.across)


class FibreInverse:
    """The inverse of a `System` of one part, by Woodbury's formula in each fibre.

    `factor` is ``√μ U``, and `root` has the roots of the entries' weights.
    """

    def __init__(self, fibres: Fibres, factor: Array, root: Array) -> None:
        self._fibres = fibres
        self._root = root
        size, self._rank = factor.shape
        self._table = aligned_zeros((size, (self._rank // LANES + 1) * LANES))
        self._table[:, : self._rank] = factor
        self.scales = np.zeros(fibres.entries)  # every entry lies in a block

    def solve_blocks(self, residual: Array, out: Array) -> float:
        """Write all of `out`, and return its inner product with `residual`."""
        fibres = self._fibres
        arguments = fibres.layout, fibres.longest, self._table, self._rank, self._root
        return math.fsum(run_chunks(woodbury_solve, fibres.bounds, *arguments, residual, out))
