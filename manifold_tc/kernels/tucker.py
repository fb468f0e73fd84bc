"""One pass of a Tucker model over sorted entries: its values, gradient or Hessian product.

Entries are sorted into groups, which share all but the last two indices, and then into fibres,
which share all but the last. The caller contracts the core with a group's own factor rows, which
leaves a matrix ``M``. With rows ``a`` and ``b`` of the last two factors, an entry is ``aᵀ M b``.
Fibres go through in batches, so that the work on ``M`` is small matrix products in cache, and
the work on entries is one flat loop whose branches do not depend on the fibres' lengths.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .runtime import kernel
from .simd import aligned_zeros, fma, lane_sum, load, splat, store, widen
from .tucker_blocks import flush, fetch_row, inlined, lanes_of, move_rows, product, stage

VALUES, GRADIENT, GAUSS_NEWTON, HESSIAN = range(4)
# Not a power of two, or loads would wait on unrelated stores a multiple of 4 KiB away.
_BATCH = 28
# A group's matrix is summed in the working precision over at most this many fibres.
_RUN = 16 * _BATCH
# Rows of a factor with more elements than this are fetched so many entries ahead.
_CACHED, _AHEAD = 2**15, 12


def workspace(width_a: int, width_b: int, dtype: Any) -> np.ndarray:
    """Scratch for `sweep`, for factors padded to these widths."""
    return aligned_zeros((6 * width_a * width_b + _BATCH * (3 * width_a + 4 * width_b),), dtype)


@inlined
def _entries(task, start, stop, count, leaves, work, at, width):  # type: ignore[no-untyped-def]
    """The work on a batch's entries. `at` follows the current fibre's row of T."""
    rows, ends, b, db, slopes, curvatures, sum_b = leaves
    real, lanes, weighted = work.dtype.type, lanes_of(work), len(curvatures) > 0
    zero = splat(real(0), lanes)
    to_dt, to_s, to_s0 = _BATCH * width, 2 * _BATCH * width, 3 * _BATCH * width
    ahead = np.uint64(_AHEAD)
    fetch_until = np.uint64(max(len(rows) - _AHEAD, 0) if b.size > _CACHED else 0)
    if task == VALUES:
        for e in range(start, stop):
            if e < fetch_until:
                fetch_row(b, rows[e + ahead], width)
            row, value = rows[e] * width, zero
            for c in range(0, width, lanes):
                value = fma(load(work, at + c, lanes), load(b, row + c, lanes), value)
            slopes[e] = lane_sum(value)
            at += ends[e] * width
        return
    for c in range(0, count * width, lanes):
        store(work, at + to_s + c, zero)
        if task == HESSIAN:
            store(work, at + to_s0 + c, zero)
    for e in range(start, stop):
        if e < fetch_until:
            fetch_row(b, rows[e + ahead], width)
            fetch_row(sum_b, rows[e + ahead], width)
            if task != GRADIENT:
                fetch_row(db, rows[e + ahead], width)
        row = rows[e] * width
        if task == GRADIENT:
            z = splat(real(slopes[e]), lanes)
        else:
            value = zero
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
    leaves = rows_b, ends, b, db, slopes, curvatures, sum_b
    rank_a, rank_b, wa, wb = matrices.shape[1], matrices.shape[2], a.shape[1], b.shape[1]
    # Typed values, since numba would compile the helpers anew for each literal.
    one, yes, no, lanes = np.int64(1), np.bool_(True), np.bool_(False), np.int64(lanes_of(work))
    # Offsets into `work`. For a batch, V holds rows of a, T = V M, S = Σ z b by fibre, N = Vᵀ S.
    size = wa * wb
    m, dm, n, n0, v = 0 * size, 2 * size, 4 * size, 5 * size, 6 * size
    dv, back, t = v + _BATCH * wa, v + 2 * _BATCH * wa, v + 3 * _BATCH * wa
    dt, s, s0 = t + _BATCH * wb, t + 2 * _BATCH * wb, t + 3 * _BATCH * wb
    for group in range(len(groups) - 1):
        begin, end = groups[group], groups[group + 1]
        stage(work, m, matrices[group], wa, wb)
        if task >= GAUSS_NEWTON:
            stage(work, dm, changes[group], wa, wb)
        for first in range(begin, end, _BATCH):
            count = min(_BATCH, end - first)
            if a.size > _CACHED:
                for fibre in range(first + count, min(first + count + _BATCH, len(rows_a))):
                    fetch_row(a, rows_a[fibre], wa)
                    if task != VALUES:
                        fetch_row(sum_a, rows_a[fibre], wa)
                        fetch_row(da, rows_a[fibre], wa)
            move_rows(no, work, v, a, sum_a, rows_a, first, count)
            product(work, t, v, wa, one, m, count, rank_a, wb, no)
            if task >= GAUSS_NEWTON:
                move_rows(no, work, dv, da, sum_a, rows_a, first, count)
                product(work, dt, dv, wa, one, m, count, rank_a, wb, no)
                product(work, dt, v, wa, one, dm, count, rank_a, wb, yes)
            start, stop = np.uint64(fibres[first]), np.uint64(fibres[first + count])
            # With a constant width the loops over it vanish, which halves the time.
            if wb == lanes:
                _entries(task, start, stop, count, leaves, work, t, lanes)
            elif wb == 2 * lanes:
                _entries(task, start, stop, count, leaves, work, t, 2 * lanes)
            elif wb == 3 * lanes:
                _entries(task, start, stop, count, leaves, work, t, 3 * lanes)
            else:
                _entries(task, start, stop, count, leaves, work, t, wb)
            if task == VALUES:
                continue

            running = (first - begin) % _RUN != 0
            product(work, n, v, one, wa, s, rank_a, count, wb, running)
            product(work, back, s, wb, one, m + size, count, rank_b, wa, no)
            if task == HESSIAN:
                product(work, n, dv, one, wa, s0, rank_a, count, wb, yes)
                product(work, back, s0, wb, one, dm + size, count, rank_b, wa, yes)
                product(work, n0, v, one, wa, s0, rank_a, count, wb, running)
            move_rows(yes, work, back, a, sum_a, rows_a, first, count)
            if first + count == end or (first + count - begin) % _RUN == 0:
                flush(work, n, sum_m[group], wb)
                if task == HESSIAN:
                    flush(work, n0, gradient_m[group], wb)


@kernel
def add_rows(out, rows, values):  # type: ignore[no-untyped-def]
    """``out[rows] += values``, where rows may repeat."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            out[rows[i], j] += values[i, j]
