"""What CP asks of the entries. Each function here is summed over their parts by `total`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ...data.entries import cached
from ...data.observations import Observations
from ...kernels.runtime import run_chunks
from ...kernels.simd import aligned_zeros
from ...problems.points import PointCache
from ...tensors.factored import FactoredTensor
from ...terms.data import DataTerm
from ...terms.losses import Loss, Poisson, Squared
from . import kernels
from .kernels import RowPenalty, Stack
from .kernels.slices import Slices, slice_layouts

Array = np.ndarray
_LOSS_BLOCK = 2**15  # entries for which a loss's temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class RowSums:
    """Values for some rows of a factor, in order, and zero for the rest."""

    rows: Array
    values: Array

    def __add__(self, other: RowSums) -> RowSums:
        rows = np.union1d(self.rows, other.rows)
        values = np.zeros((len(rows), *self.values.shape[1:]), self.values.dtype)
        for term in (self, other):
            values[np.searchsorted(rows, term.rows)] += term.values
        return RowSums(rows, values)

    def dense(self, size: int) -> Array:
        """The values of all `size` rows."""
        if len(self.rows) == size:
            return self.values
        result = np.zeros((size, *self.values.shape[1:]), self.values.dtype)
        result[self.rows] = self.values
        return result


def is_squared(loss: Loss) -> bool:
    """Whether the kernels' own loss applies. A subclass may have changed it."""
    return type(loss) is Squared


def layouts(part: Observations, dtype: DTypeLike) -> list[Slices]:
    """The entries grouped by the slices of each mode."""
    return cached(
        part,
        ("slices", np.dtype(dtype).name),
        lambda: slice_layouts(part.indices, part.values, part.weights, part.shape, dtype),
    )


def _per_entry(function: Callable[..., Array], slices: Slices, predicted: Array) -> Array:
    """One of a loss's functions at each entry, times its weight."""
    result = np.empty(len(predicted))

    def work(start: int, stop: int) -> None:
        observed = slices.values[start:stop].astype(np.float64, copy=False)
        result[start:stop] = function(predicted[start:stop], observed)
        if len(slices.roots):
            result[start:stop] *= slices.roots[start:stop] ** 2

    run_chunks(work, np.append(np.arange(0, len(result), _LOSS_BLOCK), len(result)))
    return result


def _least_squares(
    part: Observations, stack: Stack, mode: int, loss: Loss, guarded: bool
) -> tuple[Slices, RowSums]:
    """The reweighted least squares (IRLS) at `stack`, and if `guarded` each slice's loss."""
    slices = layouts(part, stack.array.dtype)[mode]
    losses = RowSums(slices.rows[:0], np.empty(0))
    if is_squared(loss):
        return slices, losses
    predicted = kernels.model_values(slices, stack)
    if guarded:
        values = _per_entry(loss.value, slices, predicted)
        losses = RowSums(slices.rows, slices.sum_by_slice(values))
    weights = _per_entry(loss.working_weight, slices, predicted)
    steps = _per_entry(loss.derivative, slices, predicted)
    predicted -= np.divide(steps, weights, out=steps, where=weights > 0)
    return slices.with_values(predicted, weights), losses


def solved_rows(
    part: Observations, stack: Stack, mode: int, loss: Loss, guarded: bool, penalty: RowPenalty
) -> tuple[RowSums, float, RowSums]:
    """New rows for slices that lie whole in one part, their ``Σ bᵀa``, and the old losses."""
    slices, losses = _least_squares(part, stack, mode, loss, guarded)
    factor = aligned_zeros(stack.block(mode).shape, stack.array.dtype)
    factor[:, penalty.fixed] = stack.block(mode)[:, penalty.fixed]
    explained = kernels.solve_rows(slices, stack, penalty, factor)
    solved = factor if len(slices.rows) == len(factor) else factor.take(slices.rows, axis=0)
    return RowSums(slices.rows, solved), explained, losses


def normal_equations(
    part: Observations, stack: Stack, mode: int, loss: Loss, guarded: bool
) -> tuple[RowSums, RowSums]:
    """The packed normal equations of each slice, and its loss."""
    slices, losses = _least_squares(part, stack, mode, loss, guarded)
    return RowSums(slices.rows, kernels.packed_equations(slices, stack)), losses


def slice_losses(part: Observations, stack: Stack, mode: int, loss: Loss) -> RowSums:
    """The loss in each slice."""
    slices = layouts(part, stack.array.dtype)[mode]
    values = _per_entry(loss.value, slices, kernels.model_values(slices, stack))
    return RowSums(slices.rows, slices.sum_by_slice(values))


def data_cost(part: Observations, stack: Stack, loss: Loss) -> float:
    """The whole loss, in the stack's precision."""
    mode = int(np.argmax(part.shape))  # its factor is then read in order
    if is_squared(loss):
        return 0.5 * kernels.squared_error(layouts(part, stack.array.dtype)[mode], stack)
    return float(slice_losses(part, stack, mode, loss).values.sum())


def weight_sum(part: Observations) -> float:
    """The sum of the entries' own weights."""
    return float(len(part) if part.weights is None else part.weights.sum())


def dispersion(part: Observations, stack: Stack, loss: Loss) -> Array:
    """The sums of the loss's squared slopes, of its working weights and of the given weights."""
    slices = layouts(part, stack.array.dtype)[int(np.argmax(part.shape))]
    predicted = kernels.model_values(slices, stack)
    squares = _per_entry(lambda p, y: loss.derivative(p, y) ** 2, slices, predicted).sum()
    return np.array(
        [squares, _per_entry(loss.working_weight, slices, predicted).sum(), weight_sum(part)]
    )


def exact_data_cost(part: Observations, tensor: FactoredTensor, loss: Loss) -> float:
    """The whole loss in float64, without a layout."""
    return DataTerm.sampled(part, loss).cost(tensor.values_at(part.indices))


def loss_at_zero(part: Observations, loss: Loss) -> Array:
    """The loss of the zero tensor, and the part of it that a model can remove."""
    term, zeros = DataTerm.sampled(part, loss), np.zeros(len(part))
    removable = loss.held_out_error if isinstance(loss, Poisson) else loss.value
    excess = term.weighted(removable(zeros, part.values)).sum()
    return np.array([term.cost(zeros), excess])


def _derivatives(
    part: Observations, stack: Stack, loss: Loss, token: str
) -> list[tuple[Array, ...]]:
    """For each layout the loss's slopes and curvatures, kept for the products at one point."""

    def compute(array: Array) -> list[tuple[Array, ...]]:
        result = []
        for slices in layouts(part, array.dtype):
            predicted = kernels.model_values(slices, Stack(array, stack.offsets, stack.rank))
            functions = loss.derivative, loss.curvature
            result.append(tuple(_per_entry(f, slices, predicted) for f in functions))
        return result

    slot = cached(part, "cp derivatives", list[Any])
    if not slot or slot[0] != token:
        slot[:] = token, PointCache(compute, size=1)
    return slot[1](stack.array)


def data_derivative(
    part: Observations, stack: Stack, loss: Loss, direction: Stack | None, token: str
) -> list[RowSums]:
    """The gradient of the loss in each factor, or its derivative along `direction`.

    Calls with the same `token` have the same loss and rank, and share their work.
    """
    derivatives = _derivatives(part, stack, loss, token)
    pairs = zip(layouts(part, stack.array.dtype), derivatives, strict=True)
    return [
        RowSums(slices.rows, kernels.derivative_rows(slices, stack, slopes, curvatures, direction))
        for slices, (slopes, curvatures) in pairs
    ]


def slice_weights(part: Observations, stack: Stack, loss: Loss) -> list[RowSums]:
    """The sum of the loss's working weights in each slice of each mode."""
    result = []
    for slices in layouts(part, stack.array.dtype):
        weights = _per_entry(loss.working_weight, slices, kernels.model_values(slices, stack))
        result.append(RowSums(slices.rows, slices.sum_by_slice(weights)))
    return result
