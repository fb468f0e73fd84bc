"""Explicit vector instructions for kernels.

LLVM vectorises a loop over a small rank only when it knows the rank, which would mean one
compilation for each. Kernels instead pad the rows of factors with zeros, by the functions here,
and walk them in whole vectors. A lane is one element of a vector.

`operations` emits every instruction. A numba function calls them one at a time through
`intrinsics`, and a loop with too many accumulators to name is written with `unrolling`.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import DTypeLike

_CACHE_LINE = 64  # bytes
_VECTOR_BYTES = 32  # 256 bits


def lane_count(dtype: DTypeLike) -> int:
    """The elements in a 256-bit vector.

    Parameters
    ----------
    dtype : dtype

    Returns
    -------
    int
        4 for float64, and 8 for float32.
    """
    return _VECTOR_BYTES // np.dtype(dtype).itemsize


def padded(matrix: np.ndarray, lanes: int, dtype: DTypeLike = np.float64) -> np.ndarray:
    """A copy aligned to a cache line, with zero columns up to a multiple of `lanes`.

    Parameters
    ----------
    matrix : ndarray of shape (rows, columns)
    lanes : int
        The length of the vectors in which a kernel will read each row.
    dtype : dtype
        The type of the copy.

    Returns
    -------
    ndarray of shape (rows, width)
        C-contiguous, and at least one vector wide.
    """
    rows, columns = matrix.shape
    vectors = math.ceil(max(columns, 1) / lanes)
    result = aligned_zeros((rows, vectors * lanes), dtype)
    result[:, :columns] = matrix
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two.

    Parameters
    ----------
    shape : tuple of int
    dtype : dtype

    Returns
    -------
    ndarray
        A C-contiguous view into a slightly larger buffer.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + _CACHE_LINE, np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE  # bytes to the next cache line
    return buffer[start : start + size].view(dtype).reshape(shape)
