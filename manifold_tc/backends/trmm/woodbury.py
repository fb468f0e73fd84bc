"""The exact inverse of TR-MM's inner system where it has one part, a fibre at a time.

A *fibre* is the entries that share every index but the factor's. Its block of the system is
``I + F Fᵀ``, where F holds the entries' rows of the factor, times the roots of their weights.
Woodbury's formula needs a solve of only the rank's size, however long the fibre is::

    (I + F Fᵀ)⁻¹ v = v − F c,      (I + FᵀF) c = Fᵀ v

F and v are copied side by side to a ``block``, so that one Gram matrix holds ``FᵀF`` and ``Fᵀ v``.
Its rows are padded with zeros to whole vectors of `LANES` numbers. No loop checks bounds.
"""

from __future__ import annotations

import math

import numpy as np

from ...kernels.runtime import inlined, kernel
from ...kernels.simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray
LANES = 4


@inlined
def _upper_gram(block: Array, count: int, gram: Array) -> None:
    """Write the upper triangle of ``block[:count].T @ block[:count]``, in tiles of four by four."""
    width = block.shape[1]
    for top in range(0, width, LANES):
        for left in range(top, width, LANES):
            first = second = third = fourth = splat(0.0, LANES)
            for line in range(np.uint64(count)):
                part = load(block, np.int64(line) * width + left, LANES)
                first = fma(splat(block[line, np.uint64(top)], LANES), part, first)
                second = fma(splat(block[line, np.uint64(top + 1)], LANES), part, second)
                third = fma(splat(block[line, np.uint64(top + 2)], LANES), part, third)
                fourth = fma(splat(block[line, np.uint64(top + 3)], LANES), part, fourth)
            store(gram, top * width + left, first)
            store(gram, (top + 1) * width + left, second)
            store(gram, (top + 2) * width + left, third)
            store(gram, (top + 3) * width + left, fourth)


@inlined
def _solve_shifted(gram: Array, rank: int, solution: Array) -> None:
    """Solve ``(I + H) c = b`` by Cholesky. `gram` has H's upper triangle, then b, and is spoilt."""
    width = gram.shape[1]
    for i in range(rank):
        # The identity is added last, so that rounding cannot lose it.
        scale = 1.0 / math.sqrt(1.0 + max(gram[i, i], 0.0))
        for j in range(i + 1, rank + 1):
            gram[i, j] *= scale
        for j in range(i + 1, rank):
            share = splat(-gram[i, j], LANES)
            for column in range(j - j % LANES, width, LANES):
                pivot_row = load(gram, i * width + column, LANES)
                at = j * width + column
                store(gram, at, fma(share, pivot_row, load(gram, at, LANES)))
        gram[i, i] = scale
    for i in range(rank - 1, -1, -1):
        total = gram[i, rank]
        for j in range(i + 1, rank):
            total -= gram[i, j] * solution[j]
        solution[i] = total * gram[i, i]


@kernel
def woodbury_solve(
    start: int,
    stop: int,
    layout: tuple[Array, Array, Array],
    longest: int,
    table: Array,
    rank: int,
    root: Array,
    values: Array,
    out: Array,
) -> float:
    """Set ``out = (I + F Fᵀ)⁻¹ values`` in the fibres `start` to `stop`; return ``⟨out, values⟩``.

    `layout` and `longest` are as in `Fibres`. `table` is the factor of `rank` columns, padded with
    one column at least. `root` has the roots of the entries' weights.
    """
    pointers, rows, order = layout
    width = table.shape[1]
    block, gram = np.empty((longest, width)), np.empty((width, width))
    coefficients = np.zeros(width)  # of F's columns; the rest stay zero
    product = 0.0
    for fibre in range(start, stop):
        first = np.int64(pointers[fibre])
        count = np.int64(pointers[fibre + 1]) - first
        for line in range(count):
            slot = np.uint64(first + line)
            scale = splat(root[order[slot]], LANES)
            for column in range(0, width, LANES):
                row = load(table, rows[slot] * width + column, LANES)
                store(block, line * width + column, scale * row)
            block[np.uint64(line), np.uint64(rank)] = values[order[slot]]
        _upper_gram(block, int(count), gram)
        _solve_shifted(gram, rank, coefficients)
        for line in range(count):
            fitted = splat(0.0, LANES)
            for column in range(0, width, LANES):
                row = load(block, line * width + column, LANES)
                fitted = fma(row, load(coefficients, column, LANES), fitted)
            entry = order[np.uint64(first + line)]
            out[entry] = values[entry] - lane_sum(fitted)
            product += out[entry] * values[entry]
    return product
