"""The CP objective as a function of one factor at a time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...data.entries import Entries, slice_counts, total
from ...data.observations import Observations
from ...tensors.cp import CPTensor
from ...terms.losses import Loss, Squared
from ...terms.robust import RobustLoss
from . import sums
from .graphs import solve_coupled_rows
from .kernels import RowPenalty, Stack, solve_packed, unpack
from .penalty import CPPenalty, balance, balance_matrices, gram_product, squared_norms

Array = np.ndarray
_STEP_SIZES = (0.4, 0.1, 0.01, 1e-4, 0.0)  # tried in turn on rows whose cost has risen


@dataclass(frozen=True, eq=False)
class CPBlocks:
    """Lowers the objective in one factor, in place. Its points are `Stack` objects.

    Under the squared loss each update is the exact minimum. Under another it is a reweighted
    least-squares (for the logistic and Poisson losses, Newton) step that never raises the cost.
    `fixed` names, by mode, columns that keep their values.
    """

    obs: Entries
    loss: Loss
    penalty: CPPenalty
    fixed: dict[int, list[int]] = field(default_factory=dict)

    @cached_property
    def modes(self) -> list[int]:
        """The order of a sweep: longest first."""
        return np.argsort(np.negative(self.obs.shape), kind="stable").tolist()

    @cached_property
    def _at_zero(self) -> Array:
        return total(self.obs, sums.loss_at_zero, self.loss)

    @cached_property
    def mean_weight(self) -> float:
        """The mean of the entries' own weights."""
        return total(self.obs, sums.weight_sum) / len(self.obs)

    @property
    def energy(self) -> float:
        """How much of the zero tensor's loss a model could remove."""
        return abs(float(self._at_zero[1]))

    def excess(self, cost: float) -> float:
        """The size of a cost: how far it is above a perfect fit's, but at least its rounding."""
        constant = self._at_zero[0] - self._at_zero[1]
        return float(abs(cost - constant) + 1e-16 * self.energy + 1e-7 * abs(constant))

    def cost(self, stack: Stack) -> float:
        """The objective, in the stack's precision."""
        data = total(self.obs, sums.data_cost, stack, self.loss)
        return data + self.penalty.value(stack.factors)

    def tensor(self, stack: Stack) -> CPTensor:
        """The model, in float64."""
        return CPTensor(tuple(factor.astype(np.float64) for factor in stack.factors))

    def sweep(self, stack: Stack) -> float:
        """Update every factor, and return the objective."""
        for mode in self.modes:
            data = self.update(stack, mode)
        self.balance(stack)
        return self.cost(stack) if data is None else data + self.penalty.value(stack.factors)

    def balance(self, stack: Stack) -> None:
        """Share each component's size among the modes, which lowers the ridge for free."""
        if not self.fixed:
            balance(stack.factors)
            if len(self.modes) == 2 and self.penalty.reg > 0:
                balance_matrices(*stack.factors)

    def update(
        self, stack: Stack, mode: int, ridge: Array | None = None, noise: Array | None = None
    ) -> float | None:
        """Update one factor, and return the data term if that is known at no cost.

        `ridge` replaces ``reg`` with one weight for each column, or for each row and column.
        `noise` is as in `RowPenalty`, and goes without a safeguard.
        """
        weights = np.full(stack.rank, self.penalty.reg) if ridge is None else ridge
        penalty = RowPenalty(
            np.array(weights, np.float64, order="C", ndmin=2),
            fixed=np.array(self.fixed.get(mode, ()), np.int64),
        )
        if self.penalty.laplacians:
            penalty = replace(penalty, shared=self.penalty.shared(stack.factors, mode))
        # A robust loss lies below its reweighted squares, so their minimum cannot cost more.
        guarded = not isinstance(self.loss, Squared | RobustLoss)
        if noise is not None:
            penalty, guarded = replace(penalty, noise=noise), False
        old = stack.factors[mode].copy() if guarded else None
        explained, losses = self._solve(stack, mode, penalty, guarded)
        if old is not None:
            return self._shorten(stack, mode, penalty, old, losses.dense(len(old)))
        if ridge is not None or mode != self.modes[-1] or not self._cost_is_free:
            return None
        return self._data_cost(stack, mode, explained)

    def _solve(
        self, stack: Stack, mode: int, penalty: RowPenalty, guarded: bool
    ) -> tuple[float, sums.RowSums]:
        block, counts = stack.block(mode), slice_counts(self.obs, mode)
        laplacian, task = self.penalty.laplacians.get(mode), (stack, mode, self.loss, guarded)
        # On a cluster, only the slices of the longest mode lie whole in one part.
        if laplacian is None and (isinstance(self.obs, Observations) or mode == self.modes[0]):
            solved, explained, losses = total(self.obs, sums.solved_rows, *task, penalty)
            block[slice(None) if len(solved.rows) == len(block) else solved.rows] = solved.values
        else:
            packed, losses = total(self.obs, sums.normal_equations, *task)
            if laplacian is not None:
                grams, sides = unpack(packed.dense(len(block)), stack.rank)
                coupling = 2 * gram_product(stack.factors, {mode})
                solve_coupled_rows(grams, sides, penalty, laplacian, coupling, stack.factors[mode])
                return 0.0, losses
            rows = packed.rows
            explained = solve_packed(rows, counts[rows], packed.values, penalty, block)
        if not counts.all():
            free = np.setdiff1d(np.arange(stack.rank), penalty.fixed)
            block[np.ix_(counts == 0, free)] = 0
        return explained, losses

    @cached_property
    def _cost_is_free(self) -> bool:
        plain = not self.fixed and not self.penalty.laplacians
        return plain and sums.is_squared(self.loss)

    def _data_cost(self, stack: Stack, mode: int, explained: float) -> float | None:
        """The data term as a by-product of the last solve, unless rounding would swamp it."""
        counts = slice_counts(self.obs, mode)
        if stack.array.dtype != np.float64 or np.any((counts > 0) & (counts < stack.rank)):
            return None
        norms = squared_norms(stack.factors)
        data = self._at_zero[0] - 0.5 * explained - 0.5 * self.penalty.reg * norms[mode].sum()
        components = np.prod(norms / np.array(self.obs.shape)[:, None], axis=0).sum()
        summed = max(self._at_zero[0], 0.5 * components * self.mean_weight * len(self.obs))
        return float(data) if data > 1e-3 * summed else None

    def _shorten(
        self, stack: Stack, mode: int, penalty: RowPenalty, old: Array, old_losses: Array
    ) -> float:
        """Take back part of the step where it raised the cost, and return the data term."""
        factor, laplacian = stack.factors[mode], self.penalty.laplacians.get(mode)

        def row_costs(rows: Array, losses: Array) -> Any:
            costs = losses + 0.5 * np.sum(penalty.ridge * rows**2, axis=1)
            if len(penalty.shared):
                costs += 0.5 * np.sum(rows @ penalty.shared * rows, axis=1)
            if laplacian is None:
                return costs
            # A graph ties the rows together, so they share one cost and one step size.
            smoothed = laplacian @ rows @ gram_product(stack.factors, {mode})
            return np.full(len(rows), costs.sum() + np.sum(smoothed * rows))

        limit = row_costs(old, old_losses)
        limit += 64 * np.finfo(old.dtype).eps * (np.abs(limit) + np.abs(limit).mean())
        step = np.nan_to_num(factor - old, posinf=0.0, neginf=0.0)
        for size in _STEP_SIZES:
            losses = total(self.obs, sums.slice_losses, stack, mode, self.loss).dense(len(old))
            risen = ~(row_costs(factor, losses) <= limit)
            if not risen.any():
                break
            factor[risen] = old[risen] + size * step[risen]
        return float(np.where(risen, old_losses, losses).sum())
