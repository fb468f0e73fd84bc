"""The CP objective as a function of one factor at a time: the updates of alternating least squares.

With the other factors held, the model is linear in a factor, and each of its rows meets only the
entries of one slice. Under the squared loss, a row ``a`` then has the exact minimum::

    (Σ w z zᵀ + reg I + shared) a = Σ w y z

The sums run over the slice's entries, with weights ``w`` and values ``y``, and ``z`` is the
elementwise product of an entry's rows in the other factors. ``shared`` comes from graphs on the
other modes. A graph on the factor's own mode ties its rows together; see `graphs`. Any other loss
is replaced by its quadratic model at the current point (iteratively reweighted least squares).

A row of a non-negative factor has the same objective, and an active-set method finds its exact
minimum under that constraint.

A *sweep* updates each free factor once. The *data term* is the objective without its penalty.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.entries import Entries, slice_counts, total
from ...data.observations import Observations
from ...tensors.cp import CPTensor
from ...terms.losses import Loss
from . import sums
from .constraints import Constraints
from .graphs import solve_coupled_rows
from .kernels import RowPenalty, Stack, solve_packed, unpack
from .penalty import CPPenalty, balance, balance_matrices, gram_product, squared_norms

Array = np.ndarray
_STEP_SIZES = (0.4, 0.1, 0.01, 1e-4, 0.0)  # tried in turn on rows whose cost has risen
_ROUNDING_UNITS = 64  # a row's cost may seem to rise by this many times the machine epsilon
# A data term found as a difference is trusted only above this share of the numbers subtracted.
_LEAST_DIFFERENCE = 1e-3


@dataclass(frozen=True, eq=False)
class CPBlocks:
    """Lowers the objective in one factor at a time, by changing a `Stack` of factors in place.

    Under the squared loss each update is the exact minimum. Under another it is a reweighted
    least-squares (for the logistic and Poisson losses, Newton) step that never raises the cost.

    Attributes
    ----------
    obs : Entries
        The observed entries, here or on a cluster.
    loss : Loss
        A smooth loss, with its scale if it takes one.
    penalty : CPPenalty
        The ridge and the graphs.
    constraints : Constraints
        The factors that are non-negative or fixed. Updates keep a feasible stack feasible.
    """

    obs: Entries
    loss: Loss
    penalty: CPPenalty
    constraints: Constraints = Constraints()

    @cached_property
    def modes(self) -> list[int]:
        """All the modes, longest first."""
        return np.argsort(np.negative(self.obs.shape), kind="stable").tolist()

    @cached_property
    def free_modes(self) -> list[int]:
        """The modes that are not fixed, in the order of a sweep: longest first."""
        return [mode for mode in self.modes if mode not in self.constraints.fixed]

    @cached_property
    def _loss_at_zero(self) -> Array:
        """The zero tensor's loss, and the part of that which a model can remove."""
        return total(self.obs, sums.loss_at_zero, self.loss)

    @cached_property
    def mean_weight(self) -> float:
        """The mean of the entries' own weights."""
        return total(self.obs, sums.weight_sum) / len(self.obs)

    @property
    def energy(self) -> float:
        """How much of the zero tensor's loss a model could remove."""
        return abs(float(self._loss_at_zero[1]))

    def excess(self, cost: float) -> float:
        """How far `cost` is above a perfect fit's, plus a floor for its rounding.

        Decreases are judged beside this, since a likelihood's cost has an arbitrary constant.
        """
        whole, removable = self._loss_at_zero
        perfect = whole - removable
        # The floor is float64's rounding of the loss, and float32's of the constant in it.
        return float(abs(cost - perfect) + 1e-16 * self.energy + 1e-7 * abs(perfect))

    def cost(self, stack: Stack) -> float:
        """The objective, in the stack's precision."""
        data = total(self.obs, sums.data_cost, stack, self.loss)
        return data + self.penalty.value(stack.factors)

    def tensor(self, stack: Stack) -> CPTensor:
        """The model, in float64."""
        return CPTensor(tuple(factor.astype(np.float64) for factor in stack.factors))

    def sweep(self, stack: Stack, overshoot: float = 0.0) -> float:
        """Update every free factor, and return the objective.

        Each but the last moves past its minimum by the share `overshoot` of its step. That may
        raise the cost, and heeds no constraint.
        """
        for mode in self.free_modes[:-1]:
            block = stack.block(mode)
            old = block.copy() if overshoot else None
            self.update(stack, mode)
            if old is not None:
                old -= block
                old *= overshoot
                block -= old
        data = self.update(stack, self.free_modes[-1])
        self.balance(stack)
        if data is None:
            return self.cost(stack)
        return data + self.penalty.value(stack.factors)

    def balance(self, stack: Stack) -> None:
        """Share each component's size among the free modes, to lower the ridge at no cost."""
        free = [a for mode, a in enumerate(stack.factors) if mode not in self.constraints.fixed]
        if len(free) > 1:
            balance(free)
        # Mixing a matrix's components would break any constraint.
        if len(self.modes) == 2 and self.penalty.reg > 0 and not self.constraints:
            balance_matrices(*stack.factors)

    def update(
        self, stack: Stack, mode: int, ridge: Array | None = None, noise: Array | None = None
    ) -> float | None:
        """Update one factor in place.

        Parameters
        ----------
        stack : Stack
            The factors.
        mode : int
            The one to update.
        ridge : array of shape (rank,) or (size, rank), optional
            Replaces ``reg`` with a weight for each column, or for each row and column.
        noise : array of shape (size, rank), optional
            Makes the rows random draws, as in `RowPenalty`. The cost may then rise.

        Returns
        -------
        float or None
            The new data term, if it is known without another pass over the entries.
        """
        penalty = self._row_penalty(stack, mode, ridge, noise)
        # A robust loss lies below its reweighted squares, so their minimum cannot cost more.
        may_overshoot = not self.loss._is_majorized
        if may_overshoot and noise is None:
            old = stack.factors[mode].copy()
            _, old_losses = self._solve(stack, mode, penalty, with_losses=True)
            return self._backtrack(stack, mode, penalty, old, old_losses.dense(len(old)))
        explained, _ = self._solve(stack, mode, penalty, with_losses=False)
        if ridge is not None or mode != self.free_modes[-1]:  # only a sweep's last is asked for
            return None
        return self._data_term_from(stack, mode, explained)

    def _row_penalty(
        self, stack: Stack, mode: int, ridge: Array | None, noise: Array | None
    ) -> RowPenalty:
        """What each row of a factor pays, as the kernels take it. The arguments are `update`'s."""
        weights = np.full(stack.rank, self.penalty.reg) if ridge is None else ridge
        penalty = RowPenalty(
            np.array(weights, np.float64, order="C", ndmin=2),
            nonnegative=mode in self.constraints.nonnegative,
        )
        if self.penalty.laplacians:
            penalty = replace(penalty, shared=self.penalty.shared(stack.factors, mode))
        if noise is not None:
            penalty = replace(penalty, noise=noise)
        return penalty

    def _solve(
        self, stack: Stack, mode: int, penalty: RowPenalty, with_losses: bool
    ) -> tuple[float, sums.RowSums]:
        """Set a factor to the solution of its reweighted least squares.

        Returns the explained sum of squares ``Σ bᵀa``, for right sides b and new rows a, and if
        `with_losses` each slice's loss before the step.
        """
        if mode in self.penalty.laplacians:
            return 0.0, self._solve_with_graph(stack, mode, penalty, with_losses)
        block = stack.block(mode)
        counts = slice_counts(self.obs, mode)
        task = (stack, mode, self.loss, with_losses)
        # On a cluster, only the slices of the longest mode lie whole in one part.
        if isinstance(self.obs, Observations) or mode == self.modes[0]:
            solved, explained, losses = total(self.obs, sums.solved_rows, *task, penalty)
            if len(solved.rows) == len(block):
                block[:] = solved.values
            else:
                block[solved.rows] = solved.values
        else:
            packed, losses = total(self.obs, sums.normal_equations, *task)
            rows = packed.rows
            explained = solve_packed(
                rows, counts[rows], packed.values, penalty, block, stack.is_small
            )
        if not counts.all():  # a row without entries has only its penalty, which is least at zero
            block[counts == 0] = 0
        return explained, losses

    def _solve_with_graph(
        self, stack: Stack, mode: int, penalty: RowPenalty, with_losses: bool
    ) -> sums.RowSums:
        """`_solve` for a mode whose graph ties its rows into one system. Returns the old losses."""
        factor = stack.factors[mode]
        packed, losses = total(self.obs, sums.normal_equations, stack, mode, self.loss, with_losses)
        grams, sides = unpack(packed.dense(len(factor)), stack.rank)
        coupling = 2 * gram_product(stack.factors, without={mode})
        solve_coupled_rows(grams, sides, penalty, self.penalty.laplacians[mode], coupling, factor)
        return losses

    def _data_term_from(self, stack: Stack, mode: int, explained: float) -> float | None:
        """The data term after an exact solve of `mode`, from its `explained` sum of squares.

        At the minimum, the data term plus this factor's ridge is ``½ Σ w y² − ½ explained``. The
        result is None where that does not hold, or where rounding would swamp the difference.
        """
        if self.penalty.laplacians or not self.loss._is_plain_squared:
            return None
        counts = slice_counts(self.obs, mode)
        has_damped_rows = np.any((counts > 0) & (counts < stack.rank))
        if stack.array.dtype != np.float64 or has_damped_rows:
            return None
        norms = squared_norms(stack.factors)
        loss_at_zero = self._loss_at_zero[0]
        data = loss_at_zero - 0.5 * explained - 0.5 * self.penalty.reg * norms[mode].sum()
        # Components that cancel can be far larger than the data, and then so is the rounding.
        mean_squares = np.prod(norms / np.array(self.obs.shape)[:, None], axis=0).sum()
        largest = max(loss_at_zero, 0.5 * mean_squares * self.mean_weight * len(self.obs))
        return float(data) if data > _LEAST_DIFFERENCE * largest else None

    def _backtrack(
        self, stack: Stack, mode: int, penalty: RowPenalty, old: Array, old_losses: Array
    ) -> float:
        """Move each row whose cost has risen back towards its `old` value; return the data term."""
        factor = stack.factors[mode]
        limit = self._row_costs(stack, mode, penalty, old, old_losses)
        rounding = _ROUNDING_UNITS * np.finfo(old.dtype).eps
        limit += rounding * (np.abs(limit) + np.abs(limit).mean())
        step = np.nan_to_num(factor - old, posinf=0.0, neginf=0.0)
        for size in _STEP_SIZES:
            losses = total(self.obs, sums.slice_losses, stack, mode, self.loss).dense(len(old))
            risen = ~(self._row_costs(stack, mode, penalty, factor, losses) <= limit)  # or is NaN
            if not risen.any():
                break
            factor[risen] = old[risen] + size * step[risen]
        # The last size is 0, so any row that is still marked has its old value again.
        return float(np.where(risen, old_losses, losses).sum())

    def _row_costs(
        self, stack: Stack, mode: int, penalty: RowPenalty, rows: Array, losses: Array
    ) -> Array:
        """Each row's loss plus its penalty, were `rows` the factor of `mode`."""
        costs = losses + 0.5 * np.sum(penalty.ridge * rows**2, axis=1)
        if len(penalty.shared):
            costs += 0.5 * np.sum(rows @ penalty.shared * rows, axis=1)
        laplacian = self.penalty.laplacians.get(mode)
        if laplacian is None:
            return costs
        # A graph ties the rows together, so they share one cost and one step size.
        smoothed = laplacian @ rows @ gram_product(stack.factors, without={mode})
        return np.full(len(rows), costs.sum() + np.sum(smoothed * rows))
