"""One pass of a Tucker model over sorted entries: its values, gradient or Hessian product.

Entries are sorted into groups, which share all but the last two indices, and then into fibres,
which share all but the last. The caller contracts the core with a group's own factor rows, which
leaves a matrix ``M``. With rows ``a`` and ``b`` of the last two factors, an entry is ``aᵀ M b``.
Fibres go through in batches, so that the work on ``M`` is small matrix products in cache.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import DTypeLike

from manifold_tc.kernels.runtime import kernel
from manifold_tc.kernels.simd import aligned_zeros

from .blocks import fetch_row, flush, lanes_of, move_rows, product, stage
from .fibres import (
    BATCH,
    CACHED,
    GAUSS_NEWTON,
    GRADIENT,
    HESSIAN,
    VALUES,
    narrow_fibres,
    wide_fibres,
)

Array = np.ndarray
__all__ = ["GAUSS_NEWTON", "GRADIENT", "HESSIAN", "VALUES", "add_rows", "sweep", "workspace"]

# A group's matrix is summed in the working precision over at most this many fibres.
_RUN = 16 * BATCH


def workspace(width_a: int, width_b: int, dtype: DTypeLike) -> Array:
    """Scratch for `sweep`, for factors padded to these widths."""
    return aligned_zeros((6 * width_a * width_b + BATCH * (3 * width_a + 4 * width_b),), dtype)


@kernel
def sweep(
    task: int,
    tree: tuple[Array, ...],
    matrices: Array,
    a: Array,
    b: Array,
    changes: Array,
    da: Array,
    db: Array,
    slopes: Array,
    curvatures: Array,
    sums: tuple[Array, ...],
    work: Array,
) -> None:
    """Do `task` for some groups.

    `tree` holds the groups' pointers to fibres, the fibres' pointers to entries and their rows
    of `a`, and the entries' rows of `b`. `changes`, `da` and `db` are the direction of a Hessian
    product. `VALUES` writes the model into `slopes`; the other tasks read the loss's derivatives
    from `slopes` and `curvatures` (empty for ones).

    `sums` is added to, in double precision: the result's parts for `matrices`, `a` and `b`,
    and for `HESSIAN` also the gradient in `matrices`.
    """
    groups, fibres, rows_a, rows_b = tree
    sum_m, sum_a, sum_b, gradient_m = sums
    leaves = rows_b, b, db, slopes, curvatures, sum_b
    rank_a, rank_b, wa, wb = matrices.shape[1], matrices.shape[2], a.shape[1], b.shape[1]
    # Typed values, since numba would compile the helpers anew for each literal.
    one, yes, no, lanes = np.int64(1), np.bool_(True), np.bool_(False), np.int64(lanes_of(work))
    # Offsets into `work`. For a batch, V holds rows of a, T = V M, S = Σ z b by fibre, N = Vᵀ S.
    size = wa * wb
    m, dm, n, n0, v = 0 * size, 2 * size, 4 * size, 5 * size, 6 * size
    dv, back, t = v + BATCH * wa, v + 2 * BATCH * wa, v + 3 * BATCH * wa
    dt, s, s0 = t + BATCH * wb, t + 2 * BATCH * wb, t + 3 * BATCH * wb
    for group in range(len(groups) - 1):
        begin, end = groups[group], groups[group + 1]
        stage(work, m, matrices[group], wa, wb)
        if task >= GAUSS_NEWTON:
            stage(work, dm, changes[group], wa, wb)
        for first in range(begin, end, BATCH):
            count = min(BATCH, end - first)
            if a.size > CACHED:
                for fibre in range(first + count, min(first + count + BATCH, len(rows_a))):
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
            if wb == lanes:
                narrow_fibres(task, fibres, first, count, leaves, work, t, one)
            elif wb == 2 * lanes:
                narrow_fibres(task, fibres, first, count, leaves, work, t, 2 * one)
            elif wb == 3 * lanes:
                narrow_fibres(task, fibres, first, count, leaves, work, t, 3 * one)
            else:
                wide_fibres(task, fibres, first, count, leaves, work, t)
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
def add_rows(out: Array, rows: Array, values: Array) -> None:
    """``out[rows] += values``, where rows may repeat."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            out[rows[i], j] += values[i, j]
