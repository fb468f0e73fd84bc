"""The model's values at the observed entries, as a linear function of one of its arrays.

A *block* is that function, with the other arrays held. A factor, or a train's core, has a *row* of
``p`` numbers for each slice of its mode, and an entry's value is its slice's row times the entry's
row of an (m, p) *design*. Least squares in such an array is then one small system for each slice.
A Tucker core meets every entry, and its system is solved by conjugate gradients.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse

from ...data.entries import cached
from ...data.observations import Observations
from ...tensors.dense import adjoint

#: The pull towards the present row, as a share of a system's trace. It settles the directions that
#: too few entries leave free, and moves no fixed point.
_DAMPING = 1e-12
#: Steps of conjugate gradients on a Tucker core. Orthonormal factors make it well conditioned.
_CORE_STEPS = 4
#: The key in `Entries.cache` of the slices, which depend on the indices and weights alone.
SLICES_KEY = "complex slices"


class Block(Protocol):
    """A linear map from one of the model's arrays to the (m,) values at the entries."""

    def values(self, array: np.ndarray) -> np.ndarray:
        """Apply the map."""

    def partial(self, vector: np.ndarray) -> np.ndarray:
        """Apply its adjoint, which gives the derivative of ``Re ⟨vector, values⟩`` in the array."""


class Slices:
    """The entries, grouped by their slice along one mode.

    Each slice's entries are cut into *runs* of one length, the last padded with weight zero. The
    Gram matrices of all runs are then one batched product, however uneven the slices are.

    Attributes
    ----------
    column : (m,) array
        Each entry's slice.
    weights : (m,) array
    totals : (n,) array
        The sum of the weights in each slice.
    summing : (n, m) sparse array
        Adds up the entries of each slice.
    """

    def __init__(self, column: np.ndarray, size: int, weights: np.ndarray) -> None:
        count = len(column)
        self.column = np.ascontiguousarray(column)
        self.weights = weights
        self.totals = np.bincount(column, weights, size)
        self.summing = scipy.sparse.csr_array(
            (np.ones(count), (column, np.arange(count))), (size, count)
        )
        counts = np.bincount(column, minlength=size)
        self._seen = np.flatnonzero(counts)
        counts = counts[self._seen]
        # Half the mean slice, so that padding adds at most half the entries.
        length = math.ceil(counts.mean() / 2)
        runs = -(-counts // length)
        self._first_runs = np.cumsum(runs) - runs
        shifts = self._first_runs * length - (np.cumsum(counts) - counts)
        places = np.arange(count) + np.repeat(shifts, counts)
        order = np.argsort(column, kind="stable")
        self._entries = np.zeros((runs.sum(), length), np.intp)
        self._entries.flat[places] = order
        self._weights = np.zeros((*self._entries.shape, 1))
        self._weights.flat[places] = weights[order]

    def grams(self, design: np.ndarray) -> np.ndarray:
        """Return the (n, p, p) matrices ``Σ weight · conj(d) dᵀ`` over each slice's design rows."""
        runs = design[self._entries]
        products = (runs.conj() * self._weights).swapaxes(1, 2) @ runs
        grams = np.zeros((len(self.totals), *products.shape[1:]), complex)
        grams[self._seen] = np.add.reduceat(products, self._first_runs)
        return grams


def slices_of(obs: Observations) -> list[Slices]:
    """Return the `Slices` of each mode. They are cached with the entries."""

    def build() -> list[Slices]:
        weights = np.ones(len(obs)) if obs.weights is None else obs.weights
        pairs = zip(obs.indices.T, obs.shape, strict=True)
        return [Slices(column, size, weights) for column, size in pairs]

    return cached(obs, SLICES_KEY, build)


class RowBlock:
    """The block of an (n, p) factor."""

    def __init__(self, slices: Slices, design: np.ndarray) -> None:
        self._slices = slices
        self._design = design

    def _rows(self, array: np.ndarray) -> np.ndarray:
        """Return the array with one row for each slice."""
        return array

    def _array(self, rows: np.ndarray) -> np.ndarray:
        """Undo `_rows`."""
        return rows

    def values(self, array: np.ndarray) -> np.ndarray:
        return np.einsum("ep,ep->e", self._design, self._rows(array)[self._slices.column])

    def partial(self, vector: np.ndarray) -> np.ndarray:
        return self._array(self._sums(vector))

    def _sums(self, vector: np.ndarray) -> np.ndarray:
        """Return `partial`, with one row for each slice."""
        return self._slices.summing @ (self._design.conj() * vector[:, None])

    def systems(self, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each slice's (p, p) matrix with the ridge and the damping, and that damping."""
        grams = self._slices.grams(self._design)
        traces = np.einsum("npp->n", grams).real
        damping = _DAMPING * np.where(traces > 0, traces, traces.max() or 1.0)
        diagonals = np.einsum("npp->np", grams)  # a view
        diagonals += (ridge + damping)[:, None]
        return grams, damping

    def solved(self, array: np.ndarray, targets: np.ndarray, ridge: float) -> np.ndarray:
        """Minimise ``Σ weight · |values − targets|² + ridge · ‖array‖²``, from `array`."""
        systems, damping = self.systems(ridge)
        pull = damping * (self._slices.totals > 0)  # an empty slice goes to zero
        right = self._sums(self._slices.weights * targets) + pull[:, None] * self._rows(array)
        return self._array(np.linalg.solve(systems, right[:, :, None])[:, :, 0])


class TrainBlock(RowBlock):
    """The block of a train's core, given each entry's product of the cores before and after it."""

    def __init__(self, slices: Slices, before: np.ndarray, after: np.ndarray) -> None:
        super().__init__(slices, entrywise_kron([before, after]))
        self._left_rank = before.shape[1]

    def _rows(self, array: np.ndarray) -> np.ndarray:
        return array.swapaxes(0, 1).reshape(array.shape[1], -1)

    def _array(self, rows: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(rows.reshape(len(rows), self._left_rank, -1).swapaxes(0, 1))


class CoreBlock:
    """The block of a Tucker core, given each entry's (m, r_k) rows of the factors.

    The core is taken as a matrix between two halves of the modes, so that no entry holds a number
    for each of its elements.
    """

    def __init__(self, rows: Sequence[np.ndarray], weights: np.ndarray) -> None:
        self._shape = tuple(each.shape[1] for each in rows)
        self._rows = rows
        self._weights = weights

    @cached_property
    def _halves(self) -> tuple[np.ndarray, np.ndarray]:
        cut = (len(self._rows) + 1) // 2
        return entrywise_kron(self._rows[:cut]), entrywise_kron(self._rows[cut:])

    def values(self, array: np.ndarray) -> np.ndarray:
        left, right = self._halves
        return np.einsum("ep,ep->e", left @ array.reshape(left.shape[1], -1), right)

    def partial(self, vector: np.ndarray) -> np.ndarray:
        left, right = self._halves
        return adjoint((right * vector.conj()[:, None]).T @ left).reshape(self._shape)

    def solved(self, core: np.ndarray, targets: np.ndarray, ridge: float) -> np.ndarray:
        """Lower the cost of `RowBlock.solved` by a few steps of conjugate gradients."""
        remainder = self.partial(self._weights * (targets - self.values(core))) - ridge * core
        direction = remainder
        squared = np.vdot(remainder, remainder).real
        for _ in range(_CORE_STEPS):
            product = self.partial(self._weights * self.values(direction)) + ridge * direction
            curvature = np.vdot(direction, product).real
            if not (curvature > 0 and squared > 0):
                break
            core = core + squared / curvature * direction
            remainder = remainder - squared / curvature * product
            earlier, squared = squared, np.vdot(remainder, remainder).real
            direction = remainder + squared / earlier * direction
        return core


def entrywise_kron(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Return, for each entry, the Kronecker product of its rows of these (m, r) matrices."""
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, :, None] * matrix[:, None, :]).reshape(len(result), -1)
    return result
