"""A CP tensor at scattered entries: its values and their derivatives.

This file stacks and pads the factors and splits the entries among threads, and
`manifold_tc.kernels.cp` does the arithmetic. The entries stay in their given order.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..kernels import cp as kernels
from ..kernels.runtime import even_bounds, run_chunks
from ..kernels.simd import aligned_zeros, padded

Factors = Sequence[np.ndarray]

_MOST_CHUNKS = 16
#: Each chunk sums into its own copy of the factors, so it must have this many entries for each row.
_ENTRIES_PER_ROW = 8


class CPEntries:
    """The positions of some entries, laid out for the kernels.

    Parameters
    ----------
    indices : integer array of shape (m, K)
        They must lie within `shape`, since no kernel checks them. Rows may repeat.
    shape : sequence of int
    """

    def __init__(self, indices: np.ndarray, shape: Sequence[int]) -> None:
        self._first_rows = np.cumsum([0, *shape])[:-1]  # of each factor in the stack
        self._rows = np.ascontiguousarray(indices + self._first_rows, np.uint32)

    def values(self, factors: Factors) -> np.ndarray:
        """The tensor's value at each entry."""
        stack = _stacked(factors)
        values = np.empty(len(self._rows))
        run_chunks(kernels.evaluate, self._bounds(stack), self._rows, stack, values)
        return values

    def partials(self, factors: Factors, vector: np.ndarray) -> list[np.ndarray]:
        """The derivative of ``vector @ values(factors)`` in each factor."""
        return self._summed(kernels.add_partials, factors, vector)

    def second_order(
        self, factors: Factors, vector: np.ndarray, changes: Factors
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivatives of `values` and of `partials` along `changes` of the factors.

        A Hessian product needs both.

        Parameters
        ----------
        factors : sequence of arrays
            The tensor, as `values` takes it.
        vector : (m,) array
            A number for each entry, as in `partials`. It is held fixed.
        changes : sequence of arrays
            The direction, with the shapes of `factors`.

        Returns
        -------
        moves : (m,) array
            The derivative of the value at each entry.
        products : list of arrays
            The derivative of the partial in each factor, with that factor's shape.
        """
        moves = np.empty(len(self._rows))
        products = self._summed(kernels.add_second_order, factors, vector, _stacked(changes), moves)
        return moves, products

    def _summed(
        self, kernel: Callable[..., None], factors: Factors, *arguments: np.ndarray
    ) -> list[np.ndarray]:
        """Run a kernel that adds to an array like the stack, and split its sum into factors."""
        stack = _stacked(factors)

        def sum_chunk(start: int, stop: int) -> np.ndarray:
            work = aligned_zeros((2 * len(factors), kernels.LANES))
            out = aligned_zeros(stack.shape)
            kernel(start, stop, self._rows, stack, *arguments, work, out)
            return out

        total, *others = run_chunks(sum_chunk, self._bounds(stack))
        for other in others:
            total += other
        rank = factors[0].shape[1]
        return np.split(np.ascontiguousarray(total[:, :rank]), self._first_rows[1:])

    def _bounds(self, stack: np.ndarray) -> np.ndarray:
        """Cut the entries into chunks for the threads."""
        count, order = self._rows.shape
        affordable = max(count // (_ENTRIES_PER_ROW * len(stack)), 1)
        return even_bounds(count, order * stack.shape[1], min(affordable, _MOST_CHUNKS))


def _stacked(factors: Factors) -> np.ndarray:
    return padded(np.concatenate(factors), kernels.LANES)
