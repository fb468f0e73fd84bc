"""The compiled loops that evaluate and differentiate a CP tensor at entries in any order.

The factors lie one above the other in a ``stack``, whose rows are padded with zeros to a multiple
of `LANES`. Entry ``e`` has the rows ``rows[e]`` of the stack, one for each mode, and its value is
the sum of their elementwise product. The derivative in one row is the product of the others, which
is that of the rows before it times that of the rows after it.

One pass serves all modes and needs no sorting. `load` and `store` count elements from an array's
start, and no bounds are checked. The loops take the entries from `start` to `stop`.
"""

from __future__ import annotations

import numpy as np

from .runtime import inlined, lean_kernel
from .simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray
LANES = 4  # float64 numbers in a vector


@inlined
def _offset(rows: Array, e: int, mode: int, width: int) -> int:
    """Where the row of entry `e` in this mode starts in the stack."""
    return np.int64(rows[np.uint64(e), np.uint64(mode)]) * width  # type: ignore[return-value]


@lean_kernel
def evaluate(start: int, stop: int, rows: Array, stack: Array, out: Array) -> None:
    """Write each entry's value to `out`."""
    order, width = rows.shape[1], stack.shape[1]
    for e in range(start, stop):
        total = splat(0.0, LANES)
        for column in range(0, width, LANES):
            product = splat(1.0, LANES)
            for mode in range(order):
                product *= load(stack, _offset(rows, e, mode, width) + column, LANES)
            total += product
        out[np.uint64(e)] = lane_sum(total)


@lean_kernel
def add_partials(
    start: int, stop: int, rows: Array, stack: Array, vector: Array, work: Array, out: Array
) -> None:
    """Add the gradient of ``vector @ values`` to `out`. `work` holds a vector for each mode."""
    order, width = rows.shape[1], stack.shape[1]
    for e in range(start, stop):
        for column in range(0, width, LANES):
            before = splat(vector[np.uint64(e)], LANES)
            for mode in range(order):
                store(work, mode * LANES, before)
                before *= load(stack, _offset(rows, e, mode, width) + column, LANES)
            after = splat(1.0, LANES)
            for mode in range(order - 1, -1, -1):
                at = _offset(rows, e, mode, width) + column
                store(out, at, fma(load(work, mode * LANES, LANES), after, load(out, at, LANES)))
                after *= load(stack, at, LANES)


@lean_kernel
def add_second_order(
    start: int,
    stop: int,
    rows: Array,
    stack: Array,
    vector: Array,
    changes: Array,
    moves: Array,
    work: Array,
    out: Array,
) -> None:
    """Differentiate `evaluate` into `moves`, and `add_partials` into `out`, along `changes`.

    A name with ``d_`` is such a derivative. `work` holds two vectors for each mode.
    """
    order, width = rows.shape[1], stack.shape[1]
    for e in range(start, stop):
        move = splat(0.0, LANES)
        for column in range(0, width, LANES):
            before = splat(1.0, LANES)
            d_before = splat(0.0, LANES)
            for mode in range(order):
                store(work, 2 * mode * LANES, before)
                store(work, (2 * mode + 1) * LANES, d_before)
                at = _offset(rows, e, mode, width) + column
                d_before = fma(d_before, load(stack, at, LANES), before * load(changes, at, LANES))
                before *= load(stack, at, LANES)
            move += d_before
            after = splat(vector[np.uint64(e)], LANES)
            d_after = splat(0.0, LANES)
            for mode in range(order - 1, -1, -1):
                at = _offset(rows, e, mode, width) + column
                total = fma(load(work, 2 * mode * LANES, LANES), d_after, load(out, at, LANES))
                store(out, at, fma(load(work, (2 * mode + 1) * LANES, LANES), after, total))
                d_after = fma(d_after, load(stack, at, LANES), after * load(changes, at, LANES))
                after *= load(stack, at, LANES)
        moves[np.uint64(e)] = lane_sum(move)
