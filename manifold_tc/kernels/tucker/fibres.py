"""The Tucker kernel's work on the entries of a batch of fibres.

A fibre's entries share a row vector ``T``, and an entry's value is ``T · b`` for its own row ``b``
of the last factor. With the loss's `slopes` and `curvatures`, and a direction in which ``T`` and
``b`` change by ``dT`` and ``db``, the tasks are::

                    z                               S, by fibre           added to sum_b[row]
    GRADIENT        slope                           Σ z b                 z T
    GAUSS_NEWTON    curvature (dT · b + T · db)     Σ z b                 z T
    HESSIAN         the same                        Σ z b + slope db      z T + slope dT
    SPLIT_HESSIAN   0                               the same              the same

The last two also sum ``S0 = Σ slope b``. `VALUES` only writes the values to `slopes`, and
`SPLIT_HESSIAN` writes each value's change, ``dT · b + T · db``, to `curvatures`. From offset
`at`, `work` holds ``T``, ``dT``, ``S`` and ``S0``, each with `BATCH` rows of `b`'s padded width.
Fibre f has the entries from ``fibres[f]`` to ``fibres[f + 1]``, and entry e has ``b[rows[e]]``.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.runtime import inlined
from manifold_tc.kernels.simd.intrinsics import fma, lane_sum, lanes_of, load, splat, store, widen

from .blocks import fetch_row, plus_multiple, read_row, write_row, zero_row

#: The tasks. Those from `GAUSS_NEWTON` on have a direction, and from `HESSIAN` on slopes too.
VALUES, GRADIENT, GAUSS_NEWTON, HESSIAN, SPLIT_HESSIAN = range(5)
#: The fibres in a batch. With a power of two, loads would wait on unrelated stores 4 KiB away.
BATCH = 28
#: The rows of a factor with more elements than this are prefetched.
CACHED = 2**15
_AHEAD = 12  # entries between a prefetch and its use


@inlined
def _fetch(task, e, rows, b, db, sum_b, width):  # type: ignore[no-untyped-def]
    """Prefetch the rows that `task` needs for a later entry than `e`, if `b` exceeds the cache."""
    if b.size > CACHED and e + np.uint64(_AHEAD) < np.uint64(len(rows)):
        row = rows[e + np.uint64(_AHEAD)]
        fetch_row(b, row, width)
        if task != VALUES:
            fetch_row(sum_b, row, width)
        if task >= GAUSS_NEWTON:
            fetch_row(db, row, width)


@inlined
def _dot(left, right, vectors):  # type: ignore[no-untyped-def]
    """Multiply two rows of up to three `vectors`, into one vector whose lanes sum to the result."""
    result = left[0] * right[0]
    if vectors > 1:
        result = fma(left[1], right[1], result)
    if vectors > 2:
        result = fma(left[2], right[2], result)
    return result


@inlined
def narrow_fibres(task, fibres, first, count, entries, work, at, vectors):  # type: ignore[no-untyped-def]
    """Do `task` for `count` fibres from `first`, with rows of at most three `vectors`.

    A fibre's T, dT, S and S0 then stay in registers, each as a tuple of three vectors.
    """
    rows, b, db, slopes, curvatures, sum_b = entries
    real = work.dtype.type
    lanes = lanes_of(work)
    has_curvatures = len(curvatures) > 0
    width = vectors * lanes
    to_dt, to_s, to_s0 = BATCH * width, 2 * BATCH * width, 3 * BATCH * width
    for fibre in range(np.uint64(first), np.uint64(first + count)):
        members = range(np.uint64(fibres[fibre]), np.uint64(fibres[fibre + np.uint64(1)]))
        t = read_row(work, at, vectors)
        if task == VALUES:
            for e in members:
                _fetch(task, e, rows, b, db, sum_b, width)
                slopes[e] = lane_sum(_dot(t, read_row(b, rows[e] * width, vectors), vectors))
            at += width
            continue
        dt = read_row(work, at + to_dt, vectors)
        s = s0 = zero_row(work)
        for e in members:
            _fetch(task, e, rows, b, db, sum_b, width)
            row = rows[e] * width
            b_row = db_row = read_row(b, row, vectors)  # numba wants both set on every path
            if task == GRADIENT:
                z = splat(real(slopes[e]), lanes)
            else:
                db_row = read_row(db, row, vectors)
                change = lane_sum(_dot(dt, b_row, vectors) + _dot(t, db_row, vectors))
                if task == SPLIT_HESSIAN:
                    curvatures[e] = change
                    change = real(0)
                elif has_curvatures:
                    change *= real(curvatures[e])
                z = splat(change, lanes)
            s = plus_multiple(s, z, b_row)
            to_b = z * t[0], z * t[1], z * t[2]
            if task >= HESSIAN:
                slope = splat(real(slopes[e]), lanes)
                s = plus_multiple(s, slope, db_row)
                s0 = plus_multiple(s0, slope, b_row)
                to_b = plus_multiple(to_b, slope, dt)
            store(sum_b, row, load(sum_b, row, lanes) + widen(to_b[0]))
            if vectors > 1:
                store(sum_b, row + lanes, load(sum_b, row + lanes, lanes) + widen(to_b[1]))
            if vectors > 2:
                store(sum_b, row + 2 * lanes, load(sum_b, row + 2 * lanes, lanes) + widen(to_b[2]))
        write_row(work, at + to_s, vectors, s)
        write_row(work, at + to_s0, vectors, s0)
        at += width


@inlined
def wide_fibres(task, fibres, first, count, entries, work, at):  # type: ignore[no-untyped-def]
    """Do `task` for `count` fibres from `first`, with rows of any width, which stay in `work`."""
    rows, b, db, slopes, curvatures, sum_b = entries
    real = work.dtype.type
    lanes = lanes_of(work)
    has_curvatures = len(curvatures) > 0
    width = b.shape[1]
    zero = splat(real(0), lanes)
    to_dt, to_s, to_s0 = BATCH * width, 2 * BATCH * width, 3 * BATCH * width
    for fibre in range(first, first + count):
        for c in range(0, width, lanes):
            store(work, at + to_s + c, zero)
            store(work, at + to_s0 + c, zero)
        for e in range(np.uint64(fibres[fibre]), np.uint64(fibres[fibre + 1])):
            _fetch(task, e, rows, b, db, sum_b, width)
            row, value = rows[e] * width, zero
            if task == VALUES:
                for c in range(0, width, lanes):
                    value = fma(load(work, at + c, lanes), load(b, row + c, lanes), value)
                slopes[e] = lane_sum(value)
                continue
            if task == GRADIENT:
                z = splat(real(slopes[e]), lanes)
            else:
                for c in range(0, width, lanes):
                    value += load(work, at + to_dt + c, lanes) * load(b, row + c, lanes)
                    value += load(work, at + c, lanes) * load(db, row + c, lanes)
                change = lane_sum(value)
                if task == SPLIT_HESSIAN:
                    curvatures[e] = change
                    change = real(0)
                elif has_curvatures:
                    change *= real(curvatures[e])
                z = splat(change, lanes)
            for c in range(0, width, lanes):
                here, there = at + c, row + c
                b_part = load(b, there, lanes)
                to_b, to_fibre = z * load(work, here, lanes), z * b_part
                if task >= HESSIAN:
                    slope = splat(real(slopes[e]), lanes)
                    to_b = fma(slope, load(work, here + to_dt, lanes), to_b)
                    to_fibre = fma(slope, load(db, there, lanes), to_fibre)
                    store(work, here + to_s0, fma(slope, b_part, load(work, here + to_s0, lanes)))
                store(work, here + to_s, load(work, here + to_s, lanes) + to_fibre)
                store(sum_b, there, load(sum_b, there, lanes) + widen(to_b))
        at += width
