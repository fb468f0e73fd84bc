"""The compiled loops that evaluate and differentiate a tensor train at scattered entries.

At an entry ``e``, the product of the slices to the left of a core is a vector, and so is that to
its right. With these *interfaces*, the entry's value is ``left[e] · core[:, i, :] · right[e]``.

Arrays of interfaces have a row for each entry. A core is passed as ``slices``, of shape (size, left
rank, right rank), so that each slice is contiguous. The last axis of both is padded with zeros to a
multiple of `LANES`, so that loops take whole vectors. ``index`` holds each entry's ``i``. `load`
and `store` count elements from an array's start. Indices are unsigned where that spares numba its
test for negative ones, and no bounds are checked.
"""

from __future__ import annotations

import numpy as np

from .runtime import inlined, lean_kernel
from .simd.intrinsics import fma, load, splat, store

Array = np.ndarray
LANES = 4  # float64 numbers in a vector


@lean_kernel
def advance(start: int, stop: int, rows: Array, slices: Array, index: Array, out: Array) -> None:
    """``out[e] = rows[e] @ slices[index[e]]`` for some entries: the interfaces one core on."""
    _, rank, width = slices.shape
    for e in range(np.uint64(start), np.uint64(stop)):
        first, row = np.int64(index[e]) * rank * width, np.int64(e) * width
        for column in range(0, width, LANES):
            total = splat(0.0, LANES)
            for a in range(rank):
                part = load(slices, first + a * width + column, LANES)
                total = fma(splat(rows[e, np.uint64(a)], LANES), part, total)
            store(out, row + column, total)


@inlined
def add_outer(
    out: Array, first: int, rank: int, left: Array, right: Array, e: int, z: float
) -> None:
    """Add ``z · left[e] ⊗ right[e]`` to the slice of `rank` rows at element `first` of `out`."""
    width = right.shape[1]
    for column in range(0, width, LANES):
        scaled = splat(z, LANES) * load(right, e * width + column, LANES)
        for a in range(rank):
            at, factor = first + a * width + column, left[np.uint64(e), np.uint64(a)]
            store(out, at, fma(splat(factor, LANES), scaled, load(out, at, LANES)))


@lean_kernel
def add_outer_products(left: Array, right: Array, index: Array, values: Array, out: Array) -> None:
    """``out[index[e]] += values[e] · left[e] ⊗ right[e]``: the adjoint of the values in a core."""
    _, rank, width = out.shape
    for e in range(len(values)):
        add_outer(out, np.int64(index[e]) * rank * width, rank, left, right, e, values[e])
