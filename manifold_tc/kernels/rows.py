"""Products of a sparse matrix in coordinate form, whose entries may come in any order."""

# mypy: disable-error-code="call-arg, var-annotated"
# numba supplies the first argument of each intrinsic, which mypy cannot know.

from __future__ import annotations

import numpy as np

from .runtime import kernel
from .simd import fma, lane_sum, load, splat, store


@kernel
def add_product(
    out: np.ndarray, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, block: np.ndarray
) -> None:
    """``out += S @ block`` for ``S[rows, columns] = values``. Arrays are C-contiguous float64."""
    width = block.shape[1]
    whole = width - width % 4
    for entry in range(len(values)):
        row, column = np.int64(rows[entry]), np.int64(columns[entry])
        factor = splat(values[entry], 4)
        for at in range(0, whole, 4):
            source = load(block, column * width + at, 4)
            store(out, row * width + at, fma(factor, source, load(out, row * width + at, 4)))
        for at in range(whole, width):
            out[row, at] += values[entry] * block[column, at]


@kernel
def add_entries(
    out: np.ndarray, rows: np.ndarray, columns: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """``out += (left @ right.T)[rows, columns]``. Arrays are C-contiguous float64."""
    width = left.shape[1]
    whole = width - width % 4
    for entry in range(len(out)):
        row, column = np.int64(rows[entry]), np.int64(columns[entry])
        sums = splat(0.0, 4)
        for at in range(0, whole, 4):
            sums = fma(load(left, row * width + at, 4), load(right, column * width + at, 4), sums)
        total = lane_sum(sums)
        for at in range(whole, width):
            total += left[row, at] * right[column, at]
        out[entry] += total
