"""The Tucker kernel's work on the entries of a batch of fibres.

From `at` on, `work` holds four matrices with one row for each fibre: ``T = aᵀM``, its change,
the sum ``S`` of the entries' rows of `b` that this code fills, and the like sum for the gradient.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.runtime import inlined
from manifold_tc.kernels.simd.intrinsics import fma, lane_sum, lanes_of, load, splat, store, widen

from .blocks import fetch_row, read_row, write_row

VALUES, GRADIENT, GAUSS_NEWTON, HESSIAN = range(4)
#: Not a power of two, or loads would wait on unrelated stores a multiple of 4 KiB away.
BATCH = 28
#: The rows of a factor with more elements than this are prefetched.
CACHED = 2**15
_AHEAD = 12


@inlined
def _fetch(task, e, rows, b, db, sum_b, width):  # type: ignore[no-untyped-def]
    if b.size > CACHED and e + np.uint64(_AHEAD) < np.uint64(len(rows)):
        row = rows[e + np.uint64(_AHEAD)]
        fetch_row(b, row, width)
        if task != VALUES:
            fetch_row(sum_b, row, width)
        if task >= GAUSS_NEWTON:
            fetch_row(db, row, width)


@inlined
def _dot(left, right, vectors):  # type: ignore[no-untyped-def]
    result = left[0] * right[0]
    if vectors > 1:
        result = fma(left[1], right[1], result)
    if vectors > 2:
        result = fma(left[2], right[2], result)
    return result


@inlined
def _plus(sums, scale, row):  # type: ignore[no-untyped-def]
    return fma(scale, row[0], sums[0]), fma(scale, row[1], sums[1]), fma(scale, row[2], sums[2])


@inlined
def narrow_fibres(task, fibres, first, count, leaves, work, at, vectors):  # type: ignore[no-untyped-def]
    """For rows of at most three vectors, so that a fibre's own stay in registers."""
    rows, b, db, slopes, curvatures, sum_b = leaves
    real, lanes, weighted = work.dtype.type, lanes_of(work), len(curvatures) > 0
    width, yes, no = vectors * lanes, vectors > 0, vectors < 0
    apart = BATCH * width
    for fibre in range(np.uint64(first), np.uint64(first + count)):
        entries = range(np.uint64(fibres[fibre]), np.uint64(fibres[fibre + np.uint64(1)]))
        t = read_row(work, at, vectors, yes)
        if task == VALUES:
            for e in entries:
                _fetch(task, e, rows, b, db, sum_b, width)
                slopes[e] = lane_sum(_dot(t, read_row(b, rows[e] * width, vectors, yes), vectors))
            at += width
            continue
        dt = read_row(work, at + apart, vectors, yes)
        s = s0 = read_row(work, at, vectors, no)
        for e in entries:
            _fetch(task, e, rows, b, db, sum_b, width)
            row = rows[e] * width
            own = change = read_row(b, row, vectors, yes)
            if task == GRADIENT:
                z = splat(real(slopes[e]), lanes)
            else:
                change = read_row(db, row, vectors, yes)
                value = lane_sum(_dot(dt, own, vectors) + _dot(t, change, vectors))
                z = splat(value * real(curvatures[e]) if weighted else value, lanes)
            s, part = _plus(s, z, own), (z * t[0], z * t[1], z * t[2])
            if task == HESSIAN:
                slope = splat(real(slopes[e]), lanes)
                s, s0, part = _plus(s, slope, change), _plus(s0, slope, own), _plus(part, slope, dt)
            store(sum_b, row, load(sum_b, row, lanes) + widen(part[0]))
            if vectors > 1:
                store(sum_b, row + lanes, load(sum_b, row + lanes, lanes) + widen(part[1]))
            if vectors > 2:
                store(sum_b, row + 2 * lanes, load(sum_b, row + 2 * lanes, lanes) + widen(part[2]))
        write_row(work, at + 2 * apart, vectors, s)
        write_row(work, at + 3 * apart, vectors, s0)
        at += width


@inlined
def wide_fibres(task, fibres, first, count, leaves, work, at):  # type: ignore[no-untyped-def]
    """The same for rows of any width."""
    rows, b, db, slopes, curvatures, sum_b = leaves
    real, lanes, weighted = work.dtype.type, lanes_of(work), len(curvatures) > 0
    width, zero = b.shape[1], splat(real(0), lanes)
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
                z = splat(lane_sum(value) * real(curvatures[e] if weighted else 1.0), lanes)
            for c in range(0, width, lanes):
                here, there = at + c, row + c
                own = load(b, there, lanes)
                to_leaf, to_fibre = z * load(work, here, lanes), z * own
                if task == HESSIAN:
                    slope = splat(real(slopes[e]), lanes)
                    to_leaf = fma(slope, load(work, here + to_dt, lanes), to_leaf)
                    to_fibre = fma(slope, load(db, there, lanes), to_fibre)
                    store(work, here + to_s0, fma(slope, own, load(work, here + to_s0, lanes)))
                store(work, here + to_s, load(work, here + to_s, lanes) + to_fibre)
                store(sum_b, there, load(sum_b, there, lanes) + widen(to_leaf))
        at += width
