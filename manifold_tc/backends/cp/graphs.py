"""The least squares in one CP factor whose rows a graph ties together.

Without a graph, row ``a_i`` of the factor ``A`` has its own normal equations ``H_i a_i = b_i``. The
penalty ``tr(W_kᵀ L W_k)``, for the graph's Laplacian ``L``, joins them into one sparse system::

    H_i a_i + (L A C)_i = b_i      for each row i

``C`` is twice the elementwise product of the other factors' Gram matrices. The system is solved by
conjugate gradients, preconditioned with the inverse of each row's own block.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse

from ...solvers.linear_cg import LinearCG
from .kernels import RowPenalty

Array = np.ndarray

_BLOCK_FLOOR = 1e-10  # of a block's trace, added to its diagonal so that it has an inverse
_TOLERANCE = 1e-5  # the share of the first residual that a solve may leave
_ROUNDING = 1e-14  # or this share of the right side
_STEP_LIMITS = (100, 1000)  # a solve may take two steps for each row, within these


def solve_coupled_rows(
    grams: Array,
    sides: Array,
    penalty: RowPenalty,
    laplacian: sparse.csr_array,
    coupling: Array,
    factor: Array,
) -> None:
    """Move `factor` in place towards the solution of the module's system.

    Every step of conjugate gradients lowers the objective, so an inexact solve is safe; the next
    sweep goes on from it.

    Parameters
    ----------
    grams : array of shape (size, rank, rank)
        The data's part of each ``H_i``. The penalty's is added in place.
    sides : array of shape (size, rank)
        The ``b_i``.
    penalty : RowPenalty
        The ridge, and the term of the graphs on other modes.
    laplacian : sparse array of shape (size, size)
        ``L``, times the graph's weight.
    coupling : array of shape (rank, rank)
        ``C``.
    factor : array of shape (size, rank)
        ``A``.
    """
    size, rank = factor.shape
    diagonal = np.arange(rank)
    grams += penalty.shared
    grams[:, diagonal, diagonal] += penalty.ridge
    blocks = grams + laplacian.diagonal()[:, None, None] * coupling
    floor = _BLOCK_FLOOR * np.trace(blocks, axis1=1, axis2=2)
    blocks[:, diagonal, diagonal] += np.where(floor > 0, floor, 1.0)[:, None]
    inverses = np.linalg.inv(blocks)

    def multiply(rows: Array) -> Array:
        return _by_row(grams, rows) + laplacian @ rows @ coupling

    # A row with no entry and no edge has nothing to hold it but the ridge.
    factor[(laplacian.diagonal() == 0) & ~sides.any(axis=1)] = 0
    residual = sides - multiply(factor)
    allowed = max(_TOLERANCE * np.linalg.norm(residual), _ROUNDING * np.linalg.norm(sides))
    solver = LinearCG(multiply, residual, precondition=partial(_by_row, inverses))
    step = np.zeros_like(residual)
    for _ in range(int(np.clip(2 * size, *_STEP_LIMITS))):
        if np.linalg.norm(solver.residual) <= allowed or not solver.advance():
            break
        step += solver.length * solver.direction
    factor += step


def _by_row(matrices: Array, rows: Array) -> Array:
    """Multiply each of the `rows` by its own matrix."""
    return np.einsum("irs,is->ir", matrices, rows)
