"""Products with a sparse matrix whose pattern is fixed and whose values keep changing."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from manifold_tc.kernels.runtime import balanced_bounds, kernel, run_chunks

Array = np.ndarray
Pair = tuple[Array, Array]
T = TypeVar("T")

_ENTRY_FLOPS, _COLUMN_FLOPS = 4.0, 16.0  # the end of a column is often a mispredicted branch
_ONE = np.uint64(1)


class Columns:
    """A pattern of `height` rows; column c holds the entries `pointers[c : c + 2]` of `rows`.

    Below, A is the matrix with `values` on the pattern and B the one with `weights`.
    """

    def __init__(self, pointers: Array, rows: Array, height: int) -> None:
        self.height, self.width, self.size = height, len(pointers) - 1, len(rows)
        # Unsigned indices spare the kernels a test for negative ones.
        kind = np.uint32 if max(height, self.size) < 2**32 else np.uint64
        self.pointers, self.rows = pointers.astype(kind), rows.astype(kind)
        # Each chunk sums into rows of its own, which must stay cheap beside its entries.
        most = int(np.clip(self.size // (8 * height), 2, 8))
        self._bounds = balanced_bounds(pointers, _ENTRY_FLOPS, _COLUMN_FLOPS, most)
        filled = int(np.count_nonzero(np.bincount(rows))) * int(np.count_nonzero(np.diff(pointers)))
        #: The share of entries present, among the rows and columns that hold any.
        self.density = self.size / filled

    def _run(self, function: Callable[..., T], *args: object) -> list[T]:
        return run_chunks(function, self._bounds, (self.pointers, self.rows), *args)

    def _sum(self, function: Callable[..., Array], *args: Array) -> Array:
        first, *others = self._run(function, *args, self.height)
        for other in others:
            first += other
        return first

    def times(self, values: Array, right: Array) -> Array:
        """``A right``."""
        return self._sum(_times, values, right)

    def contract(self, values: Array, left: Array) -> Array:
        """``Aᵀ left``."""
        result = np.empty(self.width)
        self._run(_contract, values, left, result)
        return result

    def gram(self, values: Array, left: Array) -> Array:
        """``A Aᵀ left``, in one pass."""
        return self._sum(_gram, values, left)

    def outer(self, left: Array, right: Array) -> Array:
        """``left rightᵀ`` on the pattern."""
        result = np.empty(self.size)
        self._run(_outer, left, right, result)
        return result

    def times_both(self, values: Array, weights: Array, right: Array) -> Pair:
        """``A right`` and ``B right²``."""
        sums = self._sum(_times_both, values, weights, right)
        return sums[:, 0].copy(), sums[:, 1].copy()

    def contract_both(self, values: Array, weights: Array, left: Array) -> Pair:
        """``Aᵀ left`` and ``Bᵀ left²``."""
        out = np.empty(self.width), np.empty(self.width)
        self._run(_contract_both, values, weights, left, out)
        return out


@kernel
def _times(start: int, stop: int, pattern: Pair, values: Array, right: Array, height: int) -> Array:
    pointers, rows = pattern
    result = np.zeros(height)
    for column in range(start, stop):
        scale = right[column]
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            result[rows[entry]] += values[entry] * scale
    return result


@kernel
def _contract(
    start: int, stop: int, pattern: Pair, values: Array, left: Array, result: Array
) -> None:
    pointers, rows = pattern
    for column in range(start, stop):
        total = 0.0
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            total += values[entry] * left[rows[entry]]
        result[column] = total


@kernel
def _gram(start: int, stop: int, pattern: Pair, values: Array, left: Array, height: int) -> Array:
    pointers, rows = pattern
    result = np.zeros(height)
    for column in range(start, stop):
        first, last = np.uint64(pointers[column]), np.uint64(pointers[column + 1])
        # Two at a time: left alone, the compiler picks gather instructions, which are slower.
        total = odd = 0.0
        entry: int | np.uint64 = first
        while entry + _ONE < last:
            total += values[entry] * left[rows[entry]]
            odd += values[entry + _ONE] * left[rows[entry + _ONE]]
            entry += _ONE + _ONE
        if entry < last:
            odd += values[entry] * left[rows[entry]]
        total += odd
        for entry in range(first, last):
            result[rows[entry]] += values[entry] * total
    return result


@kernel
def _outer(start: int, stop: int, pattern: Pair, left: Array, right: Array, result: Array) -> None:
    pointers, rows = pattern
    for column in range(start, stop):
        scale = right[column]
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            result[entry] = left[rows[entry]] * scale


@kernel
def _times_both(
    start: int, stop: int, pattern: Pair, values: Array, weights: Array, right: Array, height: int
) -> Array:
    pointers, rows = pattern
    result = np.zeros((height, 2))
    for column in range(start, stop):
        scale = right[column]
        square = scale * scale
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            row, value, weight = rows[entry], values[entry], weights[entry]
            result[row, 0] += value * scale
            result[row, 1] += weight * square
    return result


@kernel
def _contract_both(
    start: int, stop: int, pattern: Pair, values: Array, weights: Array, left: Array, out: Pair
) -> None:
    pointers, rows = pattern
    for column in range(start, stop):
        total = squares = 0.0
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            scale = left[rows[entry]]
            total += values[entry] * scale
            squares += weights[entry] * (scale * scale)
        out[0][column], out[1][column] = total, squares
