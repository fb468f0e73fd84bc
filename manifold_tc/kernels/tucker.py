"""One pass of a Tucker model over sorted entries: its values, gradient or Hessian product.

Entries are sorted into groups, which share all but the last two indices, and then into fibres,
which share all but the last. The caller contracts the core with a group's own factor rows, which
leaves a matrix ``M``. With rows ``a`` and ``b`` of the last two factors, an entry is ``aᵀ M b``.
Fibres go through in batches, so that the work on ``M`` is small matrix products in cache, and
the work on entries is one flat loop whose branches do not depend on the fibres' lengths.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from .runtime import kernel
from .simd import aligned_zeros, fma, lane_sum, load, splat, store, widen

LANES = 8
VALUES, GRADIENT, GAUSS_NEWTON, HESSIAN = range(4)
_BATCH = 32


def workspace(width_a: int, width_b: int, dtype: Any) -> np.ndarray:
    """Scratch for `sweep`, for factors padded to these widths."""
    return aligned_zeros((6 * width_a * width_b + _BATCH * (3 * width_a + 4 * width_b),), dtype)


@kernel
def _product(work, out, left, row_step, step, right, rows, inner, width, add):  # type: ignore[no-untyped-def]
    """``out (+)= left @ right`` at offsets into `work`, four rows at a time.

    Element (i, j) of `left` is at ``i * row_step + j * step``. The others are row-major.
    """
    zero = splat(work.dtype.type(0), LANES)
    for row in range(0, rows, 4):
        column = 0
        while column < width:
            o0 = out + row * width + column
            o1, o2, o3 = o0 + width, o0 + 2 * width, o0 + 3 * width
            at, source = left + row * row_step, right + column
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = zero
            double = column + LANES < width
            if double:
                for _ in range(inner):
                    p, q = load(work, source, LANES), load(work, source + LANES, LANES)
                    x = splat(work[np.uint64(at)], LANES)
                    s0, t0 = fma(x, p, s0), fma(x, q, t0)
                    x = splat(work[np.uint64(at + row_step)], LANES)
                    s1, t1 = fma(x, p, s1), fma(x, q, t1)
                    x = splat(work[np.uint64(at + 2 * row_step)], LANES)
                    s2, t2 = fma(x, p, s2), fma(x, q, t2)
                    x = splat(work[np.uint64(at + 3 * row_step)], LANES)
                    s3, t3 = fma(x, p, s3), fma(x, q, t3)
                    at, source = at + step, source + width
                if add:
                    t0, t1 = t0 + load(work, o0 + LANES, LANES), t1 + load(work, o1 + LANES, LANES)
                    t2, t3 = t2 + load(work, o2 + LANES, LANES), t3 + load(work, o3 + LANES, LANES)
                store(work, o0 + LANES, t0)
                store(work, o1 + LANES, t1)
                store(work, o2 + LANES, t2)
                store(work, o3 + LANES, t3)
            else:
                for _ in range(inner):
                    p = load(work, source, LANES)
                    s0 = fma(splat(work[np.uint64(at)], LANES), p, s0)
                    s1 = fma(splat(work[np.uint64(at + row_step)], LANES), p, s1)
                    s2 = fma(splat(work[np.uint64(at + 2 * row_step)], LANES), p, s2)
                    s3 = fma(splat(work[np.uint64(at + 3 * row_step)], LANES), p, s3)
                    at, source = at + step, source + width
            if add:
                s0, s1 = s0 + load(work, o0, LANES), s1 + load(work, o1, LANES)
                s2, s3 = s2 + load(work, o2, LANES), s3 + load(work, o3, LANES)
            store(work, o0, s0)
            store(work, o1, s1)
            store(work, o2, s2)
            store(work, o3, s3)
            column += 2 * LANES


@kernel
def _gather(work, out, factor, rows, first, count):  # type: ignore[no-untyped-def]
    width = factor.shape[1]
    for c in range(0, width, LANES):
        for i in range(count):
            row = rows[np.uint64(first + i)] * width
            store(work, out + i * width + c, load(factor, row + c, LANES))


@kernel
def _stage(work, out, matrices, group, width_a, width_b):  # type: ignore[no-untyped-def]
    """Copy a group's matrix to `out`, and its transpose after it."""
    transposed = out + width_a * width_b
    for i in range(matrices.shape[1]):
        for j in range(matrices.shape[2]):
            value = matrices[group, i, j]
            work[np.uint64(out + i * width_b + j)] = value
            work[np.uint64(transposed + j * width_a + i)] = value


@kernel
def _flush(work, source, matrices, group, width):  # type: ignore[no-untyped-def]
    for i in range(matrices.shape[1]):
        for j in range(matrices.shape[2]):
            matrices[group, i, j] += work[np.uint64(source + i * width + j)]


@numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})
def _entries(task, start, stop, leaves, work, at, width):  # type: ignore[no-untyped-def]
    """The work on a batch's entries. `at` follows the current fibre's row of T."""
    rows, ends, b, db, slopes, curvatures, sum_b = leaves
    real, weighted = work.dtype.type, len(curvatures) > 0
    zero = splat(real(0), LANES)
    to_dt, to_s, to_s0 = _BATCH * width, 2 * _BATCH * width, 3 * _BATCH * width
    if task == VALUES:
        for e in range(start, stop):
            row, value = rows[e] * width, zero
            for c in range(0, width, LANES):
                value = fma(load(work, at + c, LANES), load(b, row + c, LANES), value)
            slopes[e] = lane_sum(value)
            at += ends[e] * width
        return
    for e in range(start, stop):
        row = rows[e] * width
        if task == GRADIENT:
            z = splat(real(slopes[e]), LANES)
        else:
            value = zero
            for c in range(0, width, LANES):
                value += load(work, at + to_dt + c, LANES) * load(b, row + c, LANES)
                value += load(work, at + c, LANES) * load(db, row + c, LANES)
            z = splat(lane_sum(value) * real(curvatures[e] if weighted else 1.0), LANES)
        for c in range(0, width, LANES):
            here, there = at + c, row + c
            own = load(b, there, LANES)
            to_leaf, to_fibre = z * load(work, here, LANES), z * own
            if task == HESSIAN:
                slope = splat(real(slopes[e]), LANES)
                to_leaf = fma(slope, load(work, here + to_dt, LANES), to_leaf)
                to_fibre = fma(slope, load(db, there, LANES), to_fibre)
                store(work, here + to_s0, fma(slope, own, load(work, here + to_s0, LANES)))
            store(work, here + to_s, load(work, here + to_s, LANES) + to_fibre)
            store(sum_b, there, load(sum_b, there, LANES) + widen(to_leaf))
        at += ends[e] * width


@kernel
def sweep(task, tree, matrices, a, b, changes, da, db, slopes, curvatures, sums, work):  # type: ignore[no-untyped-def]
    """Do `task` for some groups.

    `tree` holds the groups' pointers to fibres, the fibres' pointers to entries and their rows
    of `a`, and the entries' rows of `b` and flags that mark the last of a fibre. `changes`, `da`
    and `db` are the direction of a Hessian product. `VALUES` writes the model into `slopes`;
    the other tasks read the loss's derivatives from `slopes` and `curvatures` (empty for ones).

    `sums` is added to, in double precision: the result's parts for `matrices`, `a` and `b`,
    and for `HESSIAN` also the gradient in `matrices`.
    """
    groups, fibres, rows_a, rows_b, ends = tree
    sum_m, sum_a, sum_b, gradient_m = sums
    rank_a, rank_b, wa, wb = matrices.shape[1], matrices.shape[2], a.shape[1], b.shape[1]
    zero = splat(work.dtype.type(0), LANES)
    # Offsets into `work`. For a batch: V holds rows of a, T = V M, and S = Σ z b by fibre.
    size = wa * wb
    m, dm, n = np.int64(0), 2 * size, 4 * size
    v = 6 * size
    dv, back = v + _BATCH * wa, v + 2 * _BATCH * wa
    t = back + _BATCH * wa
    to_dt, to_s, to_s0 = _BATCH * wb, 2 * _BATCH * wb, 3 * _BATCH * wb
    # Typed values, since numba would compile the helpers anew for each literal.
    one, yes, no = np.int64(1), np.bool_(True), np.bool_(False)
    leaves = rows_b, ends, b, db, slopes, curvatures, sum_b
    for group in range(len(groups) - 1):
        _stage(work, m, matrices, group, wa, wb)
        if task >= GAUSS_NEWTON:
            _stage(work, dm, changes, group, wa, wb)
        for first in range(groups[group], groups[group + 1], _BATCH):
            count = min(_BATCH, np.int64(groups[group + 1]) - first)
            _gather(work, v, a, rows_a, first, count)
            _product(work, t, v, wa, one, m, count, rank_a, wb, no)
            if task >= GAUSS_NEWTON:
                _gather(work, dv, da, rows_a, first, count)
                _product(work, t + to_dt, dv, wa, one, m, count, rank_a, wb, no)
                _product(work, t + to_dt, v, wa, one, dm, count, rank_a, wb, yes)
            if task != VALUES:
                for c in range(0, count * wb, LANES):
                    store(work, t + to_s + c, zero)
                    store(work, t + to_s0 + c, zero)
            start, stop = np.uint64(fibres[first]), np.uint64(fibres[first + count])
            # With a constant width the loops over it vanish, which halves the time.
            if wb == LANES:
                _entries(task, start, stop, leaves, work, t, one * LANES)
            elif wb == 2 * LANES:
                _entries(task, start, stop, leaves, work, t, one * 2 * LANES)
            else:
                _entries(task, start, stop, leaves, work, t, wb)
            if task == VALUES:
                continue

            _product(work, n, v, one, wa, t + to_s, rank_a, count, wb, no)
            _product(work, back, t + to_s, wb, one, m + size, count, rank_b, wa, no)
            if task == HESSIAN:
                _product(work, n, dv, one, wa, t + to_s0, rank_a, count, wb, yes)
                _product(work, back, t + to_s0, wb, one, dm + size, count, rank_b, wa, yes)
                _product(work, n + size, v, one, wa, t + to_s0, rank_a, count, wb, no)
                _flush(work, n + size, gradient_m, group, wb)
            _flush(work, n, sum_m, group, wb)
            for c in range(0, wa, LANES):
                for i in range(count):
                    row = rows_a[np.uint64(first + i)] * wa + c
                    part = widen(load(work, back + i * wa + c, LANES))
                    store(sum_a, row, load(sum_a, row, LANES) + part)


@kernel
def add_rows(out, rows, values):  # type: ignore[no-untyped-def]
    """``out[rows] += values``, where rows may repeat."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            out[rows[i], j] += values[i, j]
