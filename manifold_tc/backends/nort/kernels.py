"""The two products of NORT that touch the observed entries, on a matrix in coordinate form.

Entry ``e`` of the matrix lies at ``(rows[e], columns[e])``. Entries are visited in `runs`, the rows
``(start, stop)`` of an array that covers each entry once, so that a caller can order them for the
cache without moving them.

The dense matrices are C-contiguous float64, and all have the same `width`. An entry reads or writes
one whole row of each, so the vector lanes go along that row: 8 at once for the usual width, and
otherwise 4 at a time and then one by one. `load` and `store` take an offset into the flat array.
Loops run over unsigned integers, which spares numba a test for negative indices.
"""

from __future__ import annotations

import numpy as np

from ...kernels.runtime import kernel
from ...kernels.simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray


@kernel
def add_product(
    out: Array, runs: Array, rows: Array, columns: Array, values: Array, block: Array
) -> None:
    """Add ``S @ block`` to `out`, for the sparse matrix with ``S[rows, columns] = values``.

    With `rows` and `columns` exchanged it adds ``Sᵀ @ block``, so one layout serves both.
    """
    width = block.shape[1]
    for run in range(len(runs)):
        for entry in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            target = np.int64(rows[entry]) * width
            source = np.int64(columns[entry]) * width
            if width == 8:
                row = fma(splat(values[entry], 8), load(block, source, 8), load(out, target, 8))
                store(out, target, row)
                continue
            factor = splat(values[entry], 4)
            at = 0
            while at + 4 <= width:
                added = fma(factor, load(block, source + at, 4), load(out, target + at, 4))
                store(out, target + at, added)
                at += 4
            while at < width:
                product = splat(values[entry], 1) * load(block, source + at, 1)
                store(out, target + at, product + load(out, target + at, 1))
                at += 1


@kernel
def add_entries(
    out: Array, runs: Array, rows: Array, columns: Array, left: Array, right: Array
) -> None:
    """Add ``(left @ right.T)[rows, columns]`` to `out`, by one dot product for each entry."""
    width = left.shape[1]
    for run in range(len(runs)):
        for entry in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            row = np.int64(rows[entry]) * width
            column = np.int64(columns[entry]) * width
            if width == 8:
                out[entry] += lane_sum(load(left, row, 8) * load(right, column, 8))
                continue
            sums = splat(0.0, 4)
            at = 0
            while at + 4 <= width:
                sums = fma(load(left, row + at, 4), load(right, column + at, 4), sums)
                at += 4
            total = lane_sum(sums)
            while at < width:
                total += lane_sum(load(left, row + at, 1) * load(right, column + at, 1))
                at += 1
            out[entry] += total
