"""One pass of a Tucker model over sorted entries: its values, gradient or Hessian product.

Entries are sorted into *groups*, which share all but the last two indices, and then into *fibres*,
which share all but the last. The caller contracts the core with a group's own factor rows, which
leaves a matrix ``M``. With rows ``a`` and ``b`` of the last two factors, an entry is ``aᵀ M b``.

Fibres go through in *batches*, so that the work on ``M`` is small matrix products in the cache.
With ``z`` the loss's derivative at an entry, and one row for each fibre of a batch::

    V   the fibres' rows a
    T   = V M, so that an entry's value is T[fibre] · b
    S   = Σ z b, over each fibre's entries
    the gradients are  Vᵀ S  in M,   S Mᵀ  in the rows a,   and  z T[fibre]  in an entry's row b

A Hessian product is the derivative of these along a direction ``(dM, da, db)``. There ``S`` stands
for its own derivative, and ``S0`` for the gradient's sum. The Gauss–Newton product leaves out the
terms in ``z`` itself. The *split* Hessian has only those, and hands back the change of each value,
for a caller that knows the loss's curvature only as a linear map. `fibres` has the loops over
entries, and `blocks` the matrix products.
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
    SPLIT_HESSIAN,
    VALUES,
    narrow_fibres,
    wide_fibres,
)

Array = np.ndarray
__all__ = [
    "GAUSS_NEWTON",
    "GRADIENT",
    "HESSIAN",
    "SPLIT_HESSIAN",
    "VALUES",
    "add_rows",
    "sweep",
    "workspace",
]

# A group's gradient in M is summed in the working precision over at most this many fibres, and
# then joins the sum in double precision.
_RUN = 16 * BATCH


def workspace(width_a: int, width_b: int, dtype: DTypeLike) -> Array:
    """Allocate the scratch array of `sweep`, for the last two factors padded to these widths.

    It has room for six matrices of M's size, and for seven with a row for each fibre of a batch.
    """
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
    """Evaluate or differentiate the model at the entries of some groups.

    Parameters
    ----------
    task : {VALUES, GRADIENT, GAUSS_NEWTON, HESSIAN, SPLIT_HESSIAN}
        What to compute.
    tree : tuple of four arrays
        The groups' pointers to fibres, the fibres' pointers to entries, each fibre's row of `a`,
        and each entry's row of `b`.
    matrices : array of shape (groups, rank of a, rank of b)
        Each group's M.
    a, b : arrays
        The last two factors in the working precision, padded with zeros to whole vectors.
    changes, da, db : arrays
        The direction of a product, shaped like `matrices`, `a` and `b`.
    slopes, curvatures : arrays
        The loss's first and second derivatives at each entry. Empty `curvatures` stand for ones.
        `VALUES` writes the model's values to `slopes`, and `SPLIT_HESSIAN` their changes to
        `curvatures`.
    sums : tuple of four float64 arrays
        Added to: the result's parts in `matrices`, `a` and `b`, and for both Hessians the
        gradient in `matrices`, which the caller needs for the other modes.
    work : array
        From `workspace`.
    """
    groups, fibres, rows_a, rows_b = tree
    sum_m, sum_a, sum_b, gradient_m = sums
    entries = rows_b, b, db, slopes, curvatures, sum_b
    rank_a, rank_b = matrices.shape[1], matrices.shape[2]
    width_a, width_b = a.shape[1], b.shape[1]
    # Typed values, since numba would compile the helpers anew for each literal.
    one = np.int64(1)
    lanes = np.int64(lanes_of(work))
    add, assign = np.bool_(True), np.bool_(False)
    scatter, gather = add, assign

    # Where each matrix starts in `work`.
    size = width_a * width_b
    m = 0 * size
    m_transposed = m + size
    dm = 2 * size
    dm_transposed = dm + size
    to_m = 4 * size  # the result's part in M, until it is added to `sum_m`
    to_gradient = 5 * size  # and the same for `gradient_m`
    v = 6 * size
    dv = v + BATCH * width_a
    to_a = v + 2 * BATCH * width_a  # the result's part in the batch's rows of a
    t = v + 3 * BATCH * width_a  # the loops over entries expect T, dT, S and S0 in this order
    dt = t + BATCH * width_b
    s = t + 2 * BATCH * width_b
    s0 = t + 3 * BATCH * width_b

    for group in range(len(groups) - 1):
        begin, end = groups[group], groups[group + 1]
        stage(work, m, matrices[group], width_a, width_b)
        if task >= GAUSS_NEWTON:
            stage(work, dm, changes[group], width_a, width_b)
        for first in range(begin, end, BATCH):
            count = min(BATCH, end - first)
            if a.size > CACHED:  # prefetch for the next batch
                for fibre in range(first + count, min(first + count + BATCH, len(rows_a))):
                    fetch_row(a, rows_a[fibre], width_a)
                    if task != VALUES:
                        fetch_row(sum_a, rows_a[fibre], width_a)
                        fetch_row(da, rows_a[fibre], width_a)

            # T = V M, and dT = dV M + V dM.
            move_rows(gather, work, v, a, sum_a, rows_a, first, count)
            product(work, t, v, width_a, one, m, count, rank_a, width_b, assign)
            if task >= GAUSS_NEWTON:
                move_rows(gather, work, dv, da, sum_a, rows_a, first, count)
                product(work, dt, dv, width_a, one, m, count, rank_a, width_b, assign)
                product(work, dt, v, width_a, one, dm, count, rank_a, width_b, add)

            # The entries: their values, or S, S0 and the result's part in b. Each branch is
            # inlined with its own constant number of vectors.
            if width_b == lanes:
                narrow_fibres(task, fibres, first, count, entries, work, t, one)
            elif width_b == 2 * lanes:
                narrow_fibres(task, fibres, first, count, entries, work, t, 2 * one)
            elif width_b == 3 * lanes:
                narrow_fibres(task, fibres, first, count, entries, work, t, 3 * one)
            else:
                wide_fibres(task, fibres, first, count, entries, work, t)
            if task == VALUES:
                continue

            # Vᵀ S and S Mᵀ. The Hessian adds dVᵀ S0 and S0 dMᵀ, and keeps the gradient Vᵀ S0.
            continues = (first - begin) % _RUN != 0
            product(work, to_m, v, one, width_a, s, rank_a, count, width_b, continues)
            product(work, to_a, s, width_b, one, m_transposed, count, rank_b, width_a, assign)
            if task >= HESSIAN:
                product(work, to_m, dv, one, width_a, s0, rank_a, count, width_b, add)
                product(work, to_a, s0, width_b, one, dm_transposed, count, rank_b, width_a, add)
                product(work, to_gradient, v, one, width_a, s0, rank_a, count, width_b, continues)
            move_rows(scatter, work, to_a, a, sum_a, rows_a, first, count)
            if first + count == end or (first + count - begin) % _RUN == 0:
                flush(work, to_m, sum_m[group], width_b)
                if task >= HESSIAN:
                    flush(work, to_gradient, gradient_m[group], width_b)


@kernel
def add_rows(out: Array, rows: Array, values: Array) -> None:
    """``out[rows] += values``, where rows may repeat: a quicker ``np.add.at`` for matrices."""
    for i in range(len(rows)):
        for j in range(values.shape[1]):
            out[rows[i], j] += values[i, j]
