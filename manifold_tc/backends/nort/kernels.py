"""Products of a sparse matrix in coordinate form.

Entries are visited in `runs`, the rows ``(start, stop)`` of an array that covers each entry once,
so that a caller can order them for the cache without moving them. Matrices are C-contiguous
float64.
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
    """``out += S @ block`` for ``S[rows, columns] = values``."""
    width = block.shape[1]
    for run in range(len(runs)):
        for entry in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            target, source = np.int64(rows[entry]) * width, np.int64(columns[entry]) * width
            if width == 8:  # the usual width, in one step
                row = fma(splat(values[entry], 8), load(block, source, 8), load(out, target, 8))
                store(out, target, row)
                continue
            factor, at = splat(values[entry], 4), 0
            while at + 4 <= width:
                added = fma(factor, load(block, source + at, 4), load(out, target + at, 4))
                store(out, target + at, added)
                at += 4
            while at < width:
                one = splat(values[entry], 1) * load(block, source + at, 1)
                store(out, target + at, one + load(out, target + at, 1))
                at += 1


@kernel
def add_entries(
    out: Array, runs: Array, rows: Array, columns: Array, left: Array, right: Array
) -> None:
    """``out += (left @ right.T)[rows, columns]``."""
    width = left.shape[1]
    for run in range(len(runs)):
        for entry in range(np.uint64(runs[run, 0]), np.uint64(runs[run, 1])):
            row, column = np.int64(rows[entry]) * width, np.int64(columns[entry]) * width
            if width == 8:
                out[entry] += lane_sum(load(left, row, 8) * load(right, column, 8))
                continue
            sums, at = splat(0.0, 4), 0
            while at + 4 <= width:
                sums = fma(load(left, row + at, 4), load(right, column + at, 4), sums)
                at += 4
            total = lane_sum(sums)
            while at < width:
                total += lane_sum(load(left, row + at, 1) * load(right, column + at, 1))
                at += 1
            out[entry] += total
