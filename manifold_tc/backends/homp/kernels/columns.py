"""Products with a sparse matrix whose pattern is fixed and whose values keep changing.

The pattern is in compressed columns: column ``c`` holds the entries from ``pointers[c]`` up to
``pointers[c + 1]``, and entry ``e`` lies in row ``rows[e]``. ``A`` is the matrix with `values` on
the pattern, and ``B`` the one with `weights`. A `left` vector has a number for each row, and a
`right` one for each column.

Each kernel takes the columns from `start` up to `stop`, so that threads can share a product. A
result by column or by entry is written in place. For a result by row, each chunk of columns returns
a vector of its own, and these are added. Indices are unsigned, which spares numba a test for
negative ones.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from manifold_tc.kernels.runtime import balanced_bounds, kernel, run_chunks

Array = np.ndarray
Pair = tuple[Array, Array]
T = TypeVar("T")

#: The work for each entry and each column. The end of a column is often a mispredicted branch.
_ENTRY_FLOPS = 4.0
_COLUMN_FLOPS = 16.0
#: Each chunk sums into rows of its own, which stays cheap with this many entries to a row.
_ENTRIES_PER_ROW = 8
#: The range of that limit on the chunks.
_FEWEST_CHUNKS = 2
_MOST_CHUNKS = 8
#: Adding a plain 1 to an unsigned index would change its type.
_ONE = np.uint64(1)


class Columns:
    """A pattern of `height` rows and `width` columns, with `size` entries."""

    def __init__(self, pointers: Array, rows: Array, height: int) -> None:
        self.height = height
        self.width = len(pointers) - 1
        self.size = len(rows)
        dtype = np.uint32 if max(height, self.size) < 2**32 else np.uint64
        self.pointers = pointers.astype(dtype)
        self.rows = rows.astype(dtype)
        cheap_chunks = self.size // (_ENTRIES_PER_ROW * height)
        most = int(np.clip(cheap_chunks, _FEWEST_CHUNKS, _MOST_CHUNKS))
        self._bounds = balanced_bounds(pointers, _ENTRY_FLOPS, _COLUMN_FLOPS, most)
        rows_in_use = int(np.count_nonzero(np.bincount(rows)))
        columns_in_use = int(np.count_nonzero(np.diff(pointers)))
        #: The share of entries present, among the rows and columns that hold any.
        self.density = self.size / (rows_in_use * columns_in_use)

    def _run(self, function: Callable[..., T], *args: object) -> list[T]:
        """Run a kernel on each chunk of columns, and return the results."""
        return run_chunks(function, self._bounds, (self.pointers, self.rows), *args)

    def _sum(self, function: Callable[..., Array], *args: Array) -> Array:
        """Run a kernel whose result is by row, and add up the chunks' results."""
        total, *others = self._run(function, *args, self.height)
        for other in others:
            total += other
        return total

    def times(self, values: Array, right: Array) -> Array:
        """Return ``A @ right``."""
        return self._sum(_times, values, right)

    def contract(self, values: Array, left: Array) -> Array:
        """Return ``Aᵀ @ left``."""
        result = np.empty(self.width)
        self._run(_contract, values, left, result)
        return result

    def gram(self, values: Array, left: Array) -> Array:
        """Return ``A @ Aᵀ @ left``, in one pass."""
        return self._sum(_gram, values, left)

    def outer(self, left: Array, right: Array) -> Array:
        """Return the outer product of `left` and `right`, at each entry."""
        result = np.empty(self.size)
        self._run(_outer, left, right, result)
        return result

    def times_both(self, values: Array, weights: Array, right: Array) -> Pair:
        """Return ``A @ right`` and ``B @ right²``, in one pass."""
        sums = self._sum(_times_both, values, weights, right)
        return sums[:, 0].copy(), sums[:, 1].copy()

    def contract_both(self, values: Array, weights: Array, left: Array) -> Pair:
        """Return ``Aᵀ @ left`` and ``Bᵀ @ left²``, in one pass."""
        out = np.empty(self.width), np.empty(self.width)
        self._run(_contract_both, values, weights, left, out)
        return out


@kernel
def _times(start: int, stop: int, pattern: Pair, values: Array, right: Array, height: int) -> Array:
    """Return these columns' share of ``A @ right``."""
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
    """Write ``Aᵀ @ left`` into `result`, for these columns."""
    pointers, rows = pattern
    for column in range(start, stop):
        total = 0.0
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            total += values[entry] * left[rows[entry]]
        result[column] = total


@kernel
def _gram(start: int, stop: int, pattern: Pair, values: Array, left: Array, height: int) -> Array:
    """Return these columns' share of ``A @ Aᵀ @ left``. Each is used twice while it is in cache."""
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
    """Write ``left[row] * right[column]`` into `result`, for each entry of these columns."""
    pointers, rows = pattern
    for column in range(start, stop):
        scale = right[column]
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            result[entry] = left[rows[entry]] * scale


@kernel
def _times_both(
    start: int, stop: int, pattern: Pair, values: Array, weights: Array, right: Array, height: int
) -> Array:
    """Return these columns' share of ``A @ right`` and ``B @ right²``, as two columns.

    A row's two sums lie side by side, so that an entry touches one cache line.
    """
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
    """Write ``Aᵀ @ left`` and ``Bᵀ @ left²`` into the two arrays of `out`, for these columns."""
    pointers, rows = pattern
    for column in range(start, stop):
        total = squares = 0.0
        for entry in range(np.uint64(pointers[column]), np.uint64(pointers[column + 1])):
            scale = left[rows[entry]]
            total += values[entry] * scale
            squares += weights[entry] * (scale * scale)
        out[0][column], out[1][column] = total, squares
