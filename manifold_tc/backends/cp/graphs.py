"""The least squares in one CP factor whose rows a graph ties together.

Without a graph, row ``a_i`` of the factor ``A`` has its own normal equations ``H_i a_i = b_i``. The
penalty ``tr(W_kᵀ L W_k)``, for the graph's Laplacian ``L``, joins them into one sparse system::

    H_i a_i + (L A C)_i = b_i      for each row i

``C`` is twice the elementwise product of the other factors' Gram matrices. The system is solved by
conjugate gradients, preconditioned with the inverse of each row's own block.

A non-negative factor minimises the same quadratic under that constraint. Projected gradient steps
choose which elements are positive, and conjugate gradients solve for those (Moré and Toraldo, *On
the solution of large quadratic programming problems with bound constraints*).
"""

from __future__ import annotations

from collections.abc import Callable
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
_MOST_ROUNDS = 5  # of choosing the positive elements in one solve; the next sweep goes on
_MOST_HALVINGS = 20  # of a step that raises the cost once it is clipped at zero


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
        The ridge, the term of the graphs on other modes, and whether ``A`` is non-negative.
    laplacian : sparse array of shape (size, size)
        ``L``, times the graph's weight.
    coupling : array of shape (rank, rank)
        ``C``.
    factor : array of shape (size, rank)
        ``A``.
    """
    diagonal = np.arange(factor.shape[1])
    grams += penalty.shared
    grams[:, diagonal, diagonal] += penalty.ridge
    blocks = grams + laplacian.diagonal()[:, None, None] * coupling
    floor = _BLOCK_FLOOR * np.trace(blocks, axis1=1, axis2=2)
    blocks[:, diagonal, diagonal] += np.where(floor > 0, floor, 1.0)[:, None]

    def multiply(rows: Array) -> Array:
        return _by_row(grams, rows) + laplacian @ rows @ coupling

    # A row with no entry and no edge has nothing to hold it but the ridge.
    factor[(laplacian.diagonal() == 0) & ~sides.any(axis=1)] = 0
    if not penalty.nonnegative:
        factor += _step(multiply, blocks, sides - multiply(factor), sides)
        return
    # The sums of a symmetric matrix's absolute rows bound it from above.
    between_rows = np.outer(laplacian.diagonal(), np.abs(coupling).sum(axis=0))
    bound = np.abs(blocks).sum(axis=2) + between_rows
    rows = factor.astype(np.float64)
    for _ in range(_MOST_ROUNDS):
        rows = np.maximum(rows + (sides - multiply(rows)) / bound, 0)
        rows, was_clipped = _step_on_support(multiply, blocks, sides, rows)
        if not was_clipped:
            break
    factor[:] = rows


def _step(
    multiply: Callable[[Array], Array], blocks: Array, residual: Array, sides: Array
) -> Array:
    """Solve ``multiply(step) = residual`` roughly, with the rows' `blocks` as the preconditioner.

    The system's own right `sides` set the level of rounding.
    """
    allowed = max(_TOLERANCE * np.linalg.norm(residual), _ROUNDING * np.linalg.norm(sides))
    solver = LinearCG(multiply, residual, precondition=partial(_by_row, np.linalg.inv(blocks)))
    step = np.zeros_like(residual)
    for _ in range(int(np.clip(2 * len(residual), *_STEP_LIMITS))):
        if np.linalg.norm(solver.residual) <= allowed or not solver.advance():
            break
        step += solver.length * solver.direction
    return step


def _step_on_support(
    multiply: Callable[[Array], Array], blocks: Array, sides: Array, rows: Array
) -> tuple[Array, bool]:
    """Lower the cost in the positive elements of `rows`, and keep them from going below zero.

    Returns the new rows, and whether the full step would have made any element negative.
    """
    positive = rows > 0
    # A zero element keeps only its diagonal, so that the preconditioner leaves it at zero.
    kept = (positive[:, :, None] & positive[:, None, :]) | np.eye(rows.shape[1], dtype=bool)
    residual = positive * (sides - multiply(rows))
    step = _step(lambda change: positive * multiply(change), kept * blocks, residual, sides)
    if np.all(rows + step >= 0):
        return rows + step, False
    for _ in range(_MOST_HALVINGS):
        change = np.maximum(step, -rows)
        if np.vdot(change, residual - 0.5 * multiply(change)) > 0:  # the cost's decrease
            return rows + change, True
        step /= 2
    return rows, True


def _by_row(matrices: Array, rows: Array) -> Array:
    """Multiply each of the `rows` by its own matrix."""
    return np.einsum("irs,is->ir", matrices, rows)
