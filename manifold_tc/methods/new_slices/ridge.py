"""Many independent ridge regressions at once, one for each slice.

Each slice has its own coefficients ``z``, which minimise

    Σ_e w_e · loss(base_e + design_e · z, y_e) + (noise/2) ‖z‖²

over its entries ``e``. Least squares takes one solve, and any other loss is reweighted. Nothing
that is computed for one slice depends on another, not even when its iterations stop. So a slice
gets the same answer alone as in a batch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from ...terms.losses import Loss

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_REWEIGHTINGS = 60
_MOST_HALVINGS = 30
#: A slice is done once a step lowers its cost by less than this share.
_COST_TOLERANCE = 1e-10
#: Steps towards the least absolute error, from which a robust loss starts.
_ABSOLUTE_ERROR_STEPS = 15
#: Conjugate gradients stop at this relative residual, or after this many steps.
_RESIDUAL_TOLERANCE = 1e-7
_MOST_STEPS = 1000


class Design(Protocol):
    """The regressors of each entry. Coefficients are flat, and each belongs to one slice."""

    #: The slice of each entry, and of each coefficient.
    slices: np.ndarray
    owners: np.ndarray
    slice_count: int

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the value that the coefficients give each entry."""

    def solve(self, targets: np.ndarray, weights: np.ndarray, noise: float) -> np.ndarray:
        """Return the coefficients of the weighted ridge regression on `targets`."""


class DenseDesign:
    """The same q regressors in every slice, solved directly.

    Parameters
    ----------
    rows : (m, q) array
        The regressors of each entry.
    slices : (m,) array of int
        The slice of each entry, in rising order.
    slice_count : int
    """

    def __init__(self, rows: np.ndarray, slices: np.ndarray, slice_count: int) -> None:
        self.rows = rows
        self.slices = slices
        self.slice_count = slice_count
        self.owners = np.repeat(np.arange(slice_count), rows.shape[1])

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        by_slice = coefficients.reshape(self.slice_count, self.rows.shape[1])
        return np.einsum("mq,mq->m", self.rows, by_slice[self.slices])

    def solve(self, targets: np.ndarray, weights: np.ndarray, noise: float) -> np.ndarray:
        width = self.rows.shape[1]
        result = np.zeros((self.slice_count, width), np.result_type(self.rows, targets))
        roots = np.sqrt(weights)
        for members, entries in self._equal_counts():
            rows = self.rows[entries] * roots[entries][..., None]
            adjoint = rows.conj().transpose(0, 2, 1)
            right = (targets[entries] * roots[entries])[..., None]
            count = entries.shape[1]
            if count < width:  # the dual system is the smaller
                solved = adjoint @ np.linalg.solve(rows @ adjoint + noise * np.eye(count), right)
            else:
                solved = np.linalg.solve(adjoint @ rows + noise * np.eye(width), adjoint @ right)
            result[members] = solved[..., 0]
        return result.ravel()

    def covariances(self, weights: np.ndarray, noise: float) -> np.ndarray:
        """Return each slice's (q, q) posterior covariance, under a standard normal prior."""
        identity = np.eye(self.rows.shape[1])
        result = np.tile(identity, (self.slice_count, 1, 1))
        for members, entries in self._equal_counts():
            rows = self.rows[entries] * np.sqrt(weights[entries])[..., None]
            gram = rows.transpose(0, 2, 1) @ rows
            result[members] = noise * np.linalg.inv(gram + noise * identity)
        return result

    def _equal_counts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the g slices that have c entries each, and the (g, c) numbers of those entries."""
        counts = np.bincount(self.slices, minlength=self.slice_count)
        starts = np.cumsum(counts) - counts
        for count in np.unique(counts[counts > 0]).tolist():
            members = np.flatnonzero(counts == count)
            yield members, starts[members, None] + np.arange(count)


@dataclass(eq=False)
class SparseDesign:
    """A sparse matrix with a row for each entry, solved by conjugate gradients in the dual."""

    matrix: csr_array
    slices: np.ndarray
    owners: np.ndarray
    slice_count: int

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix @ coefficients

    def solve(self, targets: np.ndarray, weights: np.ndarray, noise: float) -> np.ndarray:
        transposed, roots = self.matrix.T, np.sqrt(weights)

        def multiply(dual: np.ndarray) -> np.ndarray:
            return roots * (self.matrix @ (transposed @ (roots * dual))) + noise * dual

        def inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.bincount(self.slices, first * second, self.slice_count)[self.slices]

        return transposed @ (roots * separate_cg(multiply, roots * targets, inner))


def separate_cg(
    multiply: Callable[[np.ndarray], np.ndarray],
    right: np.ndarray,
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray],
    scaling: float | np.ndarray = 1.0,
    tolerance: float = _RESIDUAL_TOLERANCE,
) -> np.ndarray:
    """Solve a block-diagonal positive definite system, with its own steps in each block.

    Parameters
    ----------
    multiply : callable
        The product with the matrix.
    right : array
        The right-hand side.
    inner : callable
        The inner products of two arrays within each block, in a shape that broadcasts to theirs.
    scaling : float or array
        A diagonal preconditioner.
    tolerance : float
        The relative residual at which a block stops.

    Returns
    -------
    array
        The solution, in the shape of `right`.
    """
    solution, residual = np.zeros_like(right), right.copy()
    direction = scaling * residual
    energy = inner(residual, direction)
    goal = tolerance**2 * energy
    is_active = energy > goal
    for _ in range(_MOST_STEPS):
        if not is_active.any():
            break
        image = multiply(direction)
        length = _ratio(energy, inner(direction, image), is_active)
        solution += length * direction
        residual -= length * image
        scaled = scaling * residual
        previous, energy = energy, inner(residual, scaled)
        is_active &= energy > goal
        direction = scaled + _ratio(energy, previous, is_active) * direction
    return solution


def _ratio(top: np.ndarray, bottom: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Divide where `wanted`, and give 0 elsewhere."""
    return np.divide(top, bottom, out=np.zeros_like(top), where=wanted & (bottom > 0))


@dataclass(frozen=True, eq=False)
class Regressions:
    """The problems in the module's formula. `base`, `observed` and `weights` go by entry."""

    design: Design
    base: np.ndarray
    observed: np.ndarray
    weights: np.ndarray
    loss: Loss
    noise: float

    def solve(self, typical_residual: float) -> np.ndarray:
        """Return the coefficients. A robust loss needs the fit's `typical_residual`."""
        if self.loss._is_plain_squared:
            return self.design.solve(self.observed - self.base, self.weights, self.noise)
        coefficients = self._start(typical_residual)
        costs = self._costs(coefficients)
        is_active = np.ones(self.design.slice_count, bool)
        for _ in range(_MOST_REWEIGHTINGS):
            step = self.design.solve(*self.linearised(coefficients), self.noise) - coefficients
            coefficients, lower = self._descend(coefficients, step, costs, is_active)
            is_active &= costs - lower > _COST_TOLERANCE * np.abs(costs)
            costs = lower
            if not is_active.any():
                break
        return coefficients

    def linearised(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the targets and weights of the least squares that match the loss at a point."""
        fitted = self.design.times(coefficients)
        predicted = self.base + fitted
        curvature = self.loss._working_weight(predicted, self.observed)
        slope = self.loss.derivative(predicted, self.observed)
        return fitted - _ratio(slope, curvature, curvature > 0), self.weights * curvature

    def _start(self, typical_residual: float) -> np.ndarray:
        """Return zeros, or for a robust loss the coefficients of about the least absolute error.

        From zeros, a loss that flattens out would take every entry of a slice for an outlier.
        """
        coefficients = np.zeros(len(self.design.owners))
        if not self.loss._is_robust:
            return coefficients
        targets = self.observed - self.base
        weights = self.weights * self.loss._working_weight(np.zeros(1), np.zeros(1))
        shares = np.ones(len(targets))
        for _ in range(_ABSOLUTE_ERROR_STEPS):
            coefficients = self.design.solve(targets, weights * shares, self.noise)
            sizes = np.abs(targets - self.design.times(coefficients))
            shares = typical_residual / np.maximum(sizes, typical_residual)
        return coefficients

    def _costs(self, coefficients: np.ndarray) -> np.ndarray:
        """Return each slice's cost."""
        design = self.design
        losses = self.loss.value(self.base + design.times(coefficients), self.observed)
        misfit = np.bincount(design.slices, self.weights * losses, design.slice_count)
        squares = np.bincount(design.owners, coefficients**2, design.slice_count)
        return misfit + 0.5 * self.noise * squares

    def _descend(
        self, start: np.ndarray, step: np.ndarray, costs: np.ndarray, is_active: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Halve each active slice's step until its cost does not rise. Return point and costs."""
        lengths = is_active.astype(np.float64)
        allowed = costs + _COST_TOLERANCE * np.abs(costs)
        for _ in range(_MOST_HALVINGS):
            moved = start + lengths[self.design.owners] * step
            found = self._costs(moved)
            has_risen = ~(found <= allowed)
            if not has_risen.any():
                return moved, found
            lengths[has_risen] /= 2
        lengths[has_risen] = 0.0
        moved = start + lengths[self.design.owners] * step
        return moved, self._costs(moved)
