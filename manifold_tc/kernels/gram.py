"""Products with the Gram matrix of a sparse unfolding, less its diagonal.

Let ``Z`` be the unfolding of a tensor along one mode, with zeros in the gaps; its columns ``z``
are the fibres. Sampling inflates the diagonal of ``Z Zᵀ`` relative to its other entries, so a
spectral start leaves the diagonal out. The rest, the hollow Gram matrix, is the sum of
``z zᵀ − diag(z²)`` over the fibres, and is applied here without being formed.
"""

from __future__ import annotations

import numpy as np

from .runtime import kernel
from .simd.intrinsics import fma, load, splat, store

Array = np.ndarray
LANES = 8  # columns of the block that are handled at once


@kernel
def hollow_gram(
    start: int, stop: int, pointers: Array, rows: Array, values: Array, block: Array, out: Array
) -> None:
    """Add ``(z zᵀ − diag(z²)) @ block`` to `out` for each fibre ``z`` from `start` to `stop`.

    Parameters
    ----------
    start, stop : int
        The range of fibres.
    pointers : ndarray of shape (fibres + 1,)
        Fibre ``f`` holds the entries from ``pointers[f]`` up to ``pointers[f + 1]``.
    rows, values : ndarray of shape (entries,)
        Each entry's row in the unfolding, and its float64 value.
    block, out : ndarray of shape (rows of the unfolding, width)
        C-contiguous float64, with a width that is a multiple of `LANES`.
    """
    width = block.shape[1]
    for fibre in range(start, stop):
        entries = range(np.uint64(pointers[fibre]), np.uint64(pointers[fibre + 1]))
        for column in range(0, width, LANES):
            product = splat(0.0, LANES)  # zᵀ @ block, in these columns
            for entry in entries:
                block_row = load(block, rows[entry] * width + column, LANES)
                product = fma(splat(values[entry], LANES), block_row, product)
            for entry in entries:
                at = rows[entry] * width + column
                z = splat(values[entry], LANES)
                off_diagonal = product - z * load(block, at, LANES)
                store(out, at, fma(z, off_diagonal, load(out, at, LANES)))
