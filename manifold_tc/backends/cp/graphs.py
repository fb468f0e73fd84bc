"""The least squares in one CP factor whose rows a graph ties together."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .kernels import RowPenalty

Array = np.ndarray


def solve_coupled_rows(
    grams: Array,
    sides: Array,
    penalty: RowPenalty,
    laplacian: sparse.csr_array,
    coupling: Array,
    factor: Array,
) -> None:
    """Move `factor` towards the ``A`` with ``H_i a_i + (L A coupling)_i = b_i`` in each row.

    ``H_i`` is ``grams[i]`` plus the penalty, and ``b_i`` is ``sides[i]``. Every step of conjugate
    gradients lowers the objective, so an inexact solve is safe; the next sweep goes on from it.
    """
    size, rank = factor.shape
    diagonal = np.arange(rank)
    grams += penalty.shared
    grams[:, diagonal, diagonal] += penalty.ridge
    blocks = grams + laplacian.diagonal()[:, None, None] * coupling
    floor = 1e-10 * np.trace(blocks, axis1=1, axis2=2)
    blocks[:, diagonal, diagonal] += np.where(floor > 0, floor, 1.0)[:, None]
    inverses = np.linalg.inv(blocks)

    def by_row(matrices: Array, flat: Array) -> Array:
        return np.einsum("irs,is->ir", matrices, flat.reshape(size, rank)).ravel()

    def apply(flat: Array) -> Array:
        return by_row(grams, flat) + (laplacian @ flat.reshape(size, rank) @ coupling).ravel()

    # A row with no entry and no edge has nothing to hold it but the ridge.
    factor[(laplacian.diagonal() == 0) & ~sides.any(axis=1)] = 0
    residual = sides.ravel() - apply(factor.ravel())
    square = (factor.size, factor.size)
    from scipy.sparse.linalg import LinearOperator, cg  # late, to keep the import quick

    step, _ = cg(
        LinearOperator(square, apply, dtype=float),
        residual,
        rtol=1e-5,
        atol=1e-14 * float(np.linalg.norm(sides)),
        maxiter=max(100, min(2 * size, 1000)),
        M=LinearOperator(square, lambda flat: by_row(inverses, flat), dtype=float),
    )
    factor += step.reshape(size, rank)
