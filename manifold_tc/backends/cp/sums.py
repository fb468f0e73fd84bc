"""What CP asks of the observed entries, as sums over the parts in which they are kept.

``total(obs, function, *args)`` calls a function here on each `part`, and adds the results. Data in
memory are one part; on a cluster each worker has some. So every result can be added: a number, an
array, a `RowSums`, or a tuple or list of those. A `stack` holds the factors.

A loss's *slope* and *curvature* are its derivatives in the model's value. Its *working weight* is
the curvature of the quadratic that stands in for it in iteratively reweighted least squares.
"""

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
from ...terms.data import DataTerm
from ...terms.losses import Loss
from . import kernels
from .kernels import RowPenalty, Stack
from .kernels.slices import Slices, slice_layouts

Array = np.ndarray
_LOSS_BLOCK = 2**15  # entries for which a loss's temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class RowSums:
    """Values for some rows of a factor, and zero for the rest, so that a part sends only its own.

    ``values[i]`` belongs to the row ``rows[i]``, and `rows` is ascending.
    """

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


def layouts(part: Observations, dtype: DTypeLike) -> list[Slices]:
    """The entries grouped by the slices of each mode, built once for each precision."""
    return cached(
        part,
        ("slices", np.dtype(dtype).name),
        lambda: slice_layouts(part.indices, part.values, part.weights, part.shape, dtype),
    )


def _per_entry(function: Callable[..., Array], slices: Slices, predicted: Array) -> Array:
    """Evaluate ``weight · function(predicted, observed)`` at each entry, on all threads."""
    result = np.empty(len(predicted))

    def evaluate_block(start: int, stop: int) -> None:
        observed = slices.values[start:stop].astype(np.float64, copy=False)
        result[start:stop] = function(predicted[start:stop], observed)
        if len(slices.roots):
            result[start:stop] *= slices.roots[start:stop] ** 2

    run_chunks(evaluate_block, np.append(np.arange(0, len(result), _LOSS_BLOCK), len(result)))
    return result


def _least_squares(
    part: Observations, stack: Stack, mode: int, loss: Loss, with_losses: bool
) -> tuple[Slices, RowSums]:
    """The least-squares problem that stands in for the loss at `stack`, laid out for `mode`.

    Its weights are the working weights, and its targets ``predicted − slope / weight``. The second
    result is each slice's loss if `with_losses`, and is empty otherwise.
    """
    slices = layouts(part, stack.array.dtype)[mode]
    losses = RowSums(slices.rows[:0], np.empty(0))
    if loss._is_plain_squared:
        return slices, losses
    predicted = kernels.model_values(slices, stack)
    if with_losses:
        values = _per_entry(loss.value, slices, predicted)
        losses = RowSums(slices.rows, slices.sum_by_slice(values))
    weights = _per_entry(loss._working_weight, slices, predicted)
    steps = _per_entry(loss.derivative, slices, predicted)
    predicted -= np.divide(steps, weights, out=steps, where=weights > 0)
    return slices.with_values(predicted, weights), losses


def solved_rows(
    part: Observations, stack: Stack, mode: int, loss: Loss, with_losses: bool, penalty: RowPenalty
) -> tuple[RowSums, float, RowSums]:
    """Solve for the rows of `mode` that have entries here. Their slices must lie whole in `part`.

    Returns the new rows with their padding, their explained sum of squares, and if `with_losses`
    each slice's loss before the step.
    """
    slices, losses = _least_squares(part, stack, mode, loss, with_losses)
    factor = aligned_zeros(stack.block(mode).shape, stack.array.dtype)
    if penalty.nonnegative:  # the old rows start the solves
        factor[:] = stack.block(mode)
    explained = kernels.solve_rows(slices, stack, penalty, factor)
    solved = factor if len(slices.rows) == len(factor) else factor.take(slices.rows, axis=0)
    return RowSums(slices.rows, solved), explained, losses


def normal_equations(
    part: Observations, stack: Stack, mode: int, loss: Loss, with_losses: bool
) -> tuple[RowSums, RowSums]:
    """Each slice's packed normal equations, and if `with_losses` its loss."""
    slices, losses = _least_squares(part, stack, mode, loss, with_losses)
    return RowSums(slices.rows, kernels.packed_equations(slices, stack)), losses


def slice_losses(part: Observations, stack: Stack, mode: int, loss: Loss) -> RowSums:
    """The loss in each slice of `mode`."""
    slices = layouts(part, stack.array.dtype)[mode]
    values = _per_entry(loss.value, slices, kernels.model_values(slices, stack))
    return RowSums(slices.rows, slices.sum_by_slice(values))


def data_cost(part: Observations, stack: Stack, loss: Loss) -> float:
    """The whole loss, in the stack's precision."""
    mode = int(np.argmax(part.shape))  # its factor is then read in order
    if loss._is_plain_squared:
        return 0.5 * kernels.squared_error(layouts(part, stack.array.dtype)[mode], stack)
    return float(slice_losses(part, stack, mode, loss).values.sum())


def weight_sum(part: Observations) -> float:
    """The sum of the entries' own weights."""
    return float(len(part) if part.weights is None else part.weights.sum())


def dispersion(part: Observations, stack: Stack, loss: Loss) -> Array:
    """The sums of the loss's squared slopes, of its working weights and of the entries' weights.

    The first over the second estimates the noise variance: under the squared loss, it is the mean
    squared residual.
    """
    slices = layouts(part, stack.array.dtype)[int(np.argmax(part.shape))]
    predicted = kernels.model_values(slices, stack)
    squares = _per_entry(lambda p, y: loss.derivative(p, y) ** 2, slices, predicted).sum()
    working_weights = _per_entry(loss._working_weight, slices, predicted).sum()
    return np.array([squares, working_weights, weight_sum(part)])


def residual_powers(part: Observations, stack: Stack, unit: float) -> Array:
    """The sums of the weighted residuals' second and fourth powers, in multiples of `unit`."""
    slices = layouts(part, stack.array.dtype)[int(np.argmax(part.shape))]
    predicted = kernels.model_values(slices, stack)
    squares = _per_entry(lambda p, y: ((p - y) / unit) ** 2, slices, predicted)
    return np.array([squares.sum(), squares @ squares])


def loss_at_zero(part: Observations, loss: Loss) -> Array:
    """The loss of the zero tensor, and the part of it that a model can remove."""
    if loss._is_plain_squared:
        weighted = part.values if part.weights is None else part.weights * part.values
        return np.full(2, 0.5 * float(weighted @ part.values))
    term, zeros = DataTerm.sampled(part, loss), np.zeros(len(part))
    excess = term.weighted(loss._excess(zeros, part.values)).sum()
    return np.array([term.cost(zeros), excess])


def _derivatives(
    part: Observations, stack: Stack, loss: Loss, token: str
) -> list[tuple[Array, Array]]:
    """The loss's slopes and curvatures at `stack`, in the order of each mode's layout.

    An optimizer asks for many Hessian products at one point, so the part keeps those of the latest
    point of the latest problem. `token` names the problem.
    """

    def compute(array: Array) -> list[tuple[Array, Array]]:
        point = Stack(array, stack.offsets, stack.rank)
        result = []
        for slices in layouts(part, array.dtype):
            predicted = kernels.model_values(slices, point)
            slopes = _per_entry(loss.derivative, slices, predicted)
            curvatures = _per_entry(loss.curvature, slices, predicted)
            result.append((slopes, curvatures))
        return result

    latest = cached(part, "cp derivatives", dict[str, Any])
    if latest.get("token") != token:
        latest.update(token=token, derivatives=PointCache(compute, size=1))
    return latest["derivatives"](stack.array)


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
        weights = _per_entry(loss._working_weight, slices, kernels.model_values(slices, stack))
        result.append(RowSums(slices.rows, slices.sum_by_slice(weights)))
    return result
