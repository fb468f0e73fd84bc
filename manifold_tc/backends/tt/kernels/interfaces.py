"""Products of slices at the observed entries.

At one entry, the product of the slices to the left of a core is a row vector, and so is that to
its right. Arrays of these *interfaces* have a row for each entry, padded with zeros to a multiple
of `LANES`. The entry's value is ``left · core[:, i, :] · right``.
"""

from __future__ import annotations

import numpy as np

from ....kernels.runtime import inlined, lean_kernel
from ....kernels.simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray
LANES = 4


@lean_kernel
def advance(start: int, stop: int, rows: Array, slices: Array, index: Array, out: Array) -> None:
    """``out[e] = rows[e] @ slices[index[e]]``: the interfaces one core further on."""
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
    width = right.shape[1]
    for column in range(0, width, LANES):
        scaled = splat(z, LANES) * load(right, e * width + column, LANES)
        for a in range(rank):
            at, factor = first + a * width + column, left[np.uint64(e), np.uint64(a)]
            store(out, at, fma(splat(factor, LANES), scaled, load(out, at, LANES)))


@inlined
def _squared_norm(rows: Array, e: int) -> float:
    total = splat(0.0, LANES)
    for column in range(0, rows.shape[1], LANES):
        part = load(rows, e * rows.shape[1] + column, LANES)
        total = fma(part, part, total)
    return lane_sum(total)


@lean_kernel
def add_outer_products(left: Array, right: Array, index: Array, values: Array, out: Array) -> None:
    """``out[index[e]] += values[e] · left[e] ⊗ right[e]``: the adjoint of the values in a core."""
    _, rank, width = out.shape
    for e in range(len(values)):
        add_outer(out, np.int64(index[e]) * rank * width, rank, left, right, e, values[e])


@lean_kernel
def add_leverage(left: Array, right: Array, out: Array) -> None:
    """``out[e] += ‖left[e]‖² ‖right[e]‖²``: how strongly an entry depends on the core between."""
    for e in range(len(out)):
        out[e] += _squared_norm(left, e) * _squared_norm(right, e)
