"""The Gram matrix of a sparse unfolding, without its diagonal, applied to a block."""

from __future__ import annotations

import numpy as np

from .runtime import kernel
from .simd.intrinsics import fma, load, splat, store

Array = np.ndarray
LANES = 8


@kernel
def hollow_gram(
    start: int, stop: int, pointers: Array, rows: Array, values: Array, block: Array, out: Array
) -> None:
    """Add ``(z zᵀ − diag(z²)) @ block`` to `out` for each fibre ``z`` from `start` to `stop`."""
    width = block.shape[1]
    for fibre in range(start, stop):
        entries = range(np.uint64(pointers[fibre]), np.uint64(pointers[fibre + 1]))
        for column in range(0, width, LANES):
            whole = splat(0.0, LANES)
            for e in entries:
                own = load(block, rows[e] * width + column, LANES)
                whole = fma(splat(values[e], LANES), own, whole)
            for e in entries:
                at, z = rows[e] * width + column, splat(values[e], LANES)
                store(out, at, fma(z, whole - z * load(block, at, LANES), load(out, at, LANES)))
