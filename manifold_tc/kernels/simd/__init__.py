"""Explicit vector instructions for kernels.

LLVM vectorises a loop over a small rank only when it knows the rank, which would mean one
compilation for each. Kernels instead pad factor rows, here, and walk them in vectors.
`operations` emits every instruction. A numba function calls them one at a time through
`intrinsics`, and a loop with too many accumulators to name is written with `unrolling`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64  # bytes


def lane_count(dtype: DTypeLike) -> int:
    """The elements in a 256-bit vector."""
    return 32 // np.dtype(dtype).itemsize


def padded(matrix: np.ndarray, lanes: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A copy aligned to a cache line, with zero columns up to a multiple of `lanes`."""
    rows, columns = matrix.shape
    result = aligned_zeros((rows, -(-max(columns, 1) // lanes) * lanes), dtype)
    result[:, :columns] = matrix
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + size].view(dtype).reshape(shape)
