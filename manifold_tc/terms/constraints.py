"""Linear constraints ``A vec(W) = b`` on a dense tensor, and the projection onto them.

``vec(W)`` lists the entries in C order. The projection adds ``A⁺ (b − A vec(W))``, so the work is
to apply the pseudo-inverse ``A⁺``: by an SVD for a small ``A``, by factoring ``A Aᵀ`` for a sparse
one, and otherwise by LSQR. Rows may be redundant, but must not contradict each other.

Reference: Paige and Saunders, *LSQR: an algorithm for sparse linear equations and sparse least
squares*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, lsqr, splu

from ..data.memory import require_memory
from .data import Sampling

Map = Callable[[np.ndarray], np.ndarray]

#: Equations may miss by this share of their size, and still count as consistent.
_CONSISTENT = 1e-8
#: A sparse matrix or an operator with up to this many entries is treated as an array.
_SMALL = 2_000_000
#: Added to the unit diagonal of ``A Aᵀ``, so that redundant rows leave it invertible.
_RIDGE = 1e-13
#: ``A Aᵀ`` is factored only if it has at most this many times the entries of ``A``, or of `_SMALL`.
_MOST_FILL = 10
#: The bytes that an SVD holds for each entry of its matrix: five float64 copies.
_SVD_BYTES = 40.0
#: Random vectors from which an operator's row lengths are estimated.
_PROBES = 64
#: The relative residual at which a solve is exact to rounding.
_SOLVED = 1e-14
#: The condition number at which LSQR gives up.
_MOST_CONDITION = 1e12
#: Refinement ends after this many rounds, or once a round leaves this share of the residual.
_REFINEMENTS = 30
_STALLED = 0.9


@dataclass(frozen=True, eq=False)
class AffineSet:
    """The tensors with ``apply(vec(W)) = targets``. `solve` is the pseudo-inverse of `apply`."""

    apply: Map
    solve: Map
    targets: np.ndarray

    @classmethod
    def sampled(cls, sampling: Sampling, values: np.ndarray) -> AffineSet:
        """Return the set of tensors that have these `values` at the sampled entries."""
        return cls(sampling.measure, sampling.adjoint, values)

    def correction(self, dense: np.ndarray) -> np.ndarray:
        """Return the shortest move from a tensor into the set, in the tensor's shape."""
        return self.solve(self.targets - self.apply(dense.ravel())).reshape(dense.shape)

    def normal(self, direction: np.ndarray) -> np.ndarray:
        """Return the part of a direction that is orthogonal to the set, in its shape."""
        return self.solve(self.apply(direction.ravel())).reshape(direction.shape)


def affine_set(constraint: object, shape: tuple[int, ...]) -> AffineSet | None:
    """Check a user's constraint, and prepare the projection onto it.

    Parameters
    ----------
    constraint : (A, b) or None
        ``A`` is an array, a sparse matrix or a `LinearOperator`, with a column for each entry.
    shape : tuple of int
        The tensor's.

    Returns
    -------
    AffineSet or None
        None if there is no equation.
    """
    if constraint is None:
        return None
    if not isinstance(constraint, tuple | list) or len(constraint) != 2:
        raise ValueError("constraint must be a pair (A, b), which asks for A @ W.ravel() == b.")
    matrix = constraint[0]
    size = math.prod(shape)
    if not (sparse.issparse(matrix) or isinstance(matrix, LinearOperator)):
        matrix = np.atleast_2d(_real(matrix, "A"))
    if matrix.shape[1:] != (size,):
        raise ValueError(
            f"The constraint's A has shape {matrix.shape}. It needs a row for each equation and "
            f"{size} columns, one for each entry of the {shape} tensor in C order."
        )
    targets = np.atleast_1d(_real(constraint[1], "b"))
    if targets.shape != matrix.shape[:1]:
        raise ValueError(
            f"The constraint's b has shape {targets.shape}, and A has {matrix.shape[0]} rows. "
            "Give a vector with one value for each row."
        )
    if not len(targets):
        return None
    if isinstance(matrix, LinearOperator):
        if len(targets) * size > _SMALL:
            return _from_operator(matrix, targets)
        matrix = _real(_written_out(matrix), "A")
    if sparse.issparse(matrix):
        matrix = sparse.csr_array(matrix)
        _real(matrix.data, "A")
        if len(targets) * size > _SMALL:
            return _from_sparse(matrix.astype(float), targets)
        matrix = matrix.toarray().astype(float)
    return _from_array(matrix, targets)


def _real(value: object, name: str) -> np.ndarray:
    """Return part `name` of the constraint as a float array, or raise unless finite and real."""
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"The constraint's {name} must hold finite, real numbers only.")
    return array.astype(float)


def _written_out(operator: LinearOperator) -> np.ndarray:
    """Return an operator's matrix: row by row if it has a transpose, else column by column."""
    rows, columns = operator.shape
    try:
        return np.array([operator.rmatvec(np.eye(1, rows, k)[0]) for k in range(rows)])
    except NotImplementedError:
        return np.array([operator.matvec(np.eye(1, columns, k)[0]) for k in range(columns)]).T


def _row_scales(lengths: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return factors that give each row unit length, so that an equation's units do not matter.

    A row of zeros is refused unless its target is zero too.
    """
    _require_consistent(np.abs(targets[lengths == 0]).sum(), 0.0)
    return 1 / np.where(lengths > 0, lengths, 1.0)


def _require_consistent(misfit: float | np.floating, size: float | np.floating) -> None:
    """Raise if the least `misfit` of the equations is more than rounding beside their `size`."""
    if not misfit <= _CONSISTENT * size:
        raise ValueError(
            "The constraints are inconsistent: no tensor satisfies A @ W.ravel() == b. Remove the "
            "rows that contradict each other, or put their squared error into the smooth cost."
        )


def _from_array(matrix: np.ndarray, targets: np.ndarray) -> AffineSet:
    """Rewrite the equations on orthonormal rows, whose pseudo-inverse is their transpose."""
    require_memory(
        _SVD_BYTES * matrix.size, "Factoring the constraint", "Give A as a sparse matrix."
    )
    scales = _row_scales(np.linalg.norm(matrix, axis=1), targets)
    left, values, rows = np.linalg.svd(matrix * scales[:, None], full_matrices=False)
    kept = values > max(matrix.shape) * np.finfo(float).eps * values[0]
    left = left[:, kept]
    rows = rows[kept]
    targets = targets * scales
    inside = left.T @ targets
    _require_consistent(np.linalg.norm(targets - left @ inside), np.linalg.norm(targets))
    return AffineSet(rows.dot, rows.T.dot, inside / values[kept])


def _from_sparse(matrix: sparse.csr_array, targets: np.ndarray) -> AffineSet:
    """Build the set by factoring ``A Aᵀ``, or by LSQR if shared columns would make that dense."""
    scales = _row_scales(np.sqrt(matrix.multiply(matrix).sum(axis=1)), targets)
    matrix = sparse.csr_array(sparse.diags(scales) @ matrix)
    # A column with c entries adds up to c² entries to A Aᵀ.
    column_counts = np.bincount(matrix.indices).astype(float)
    gram_entries = min(column_counts @ column_counts, float(len(targets)) ** 2)
    if gram_entries > _MOST_FILL * max(_SMALL, matrix.nnz):
        return _iterative(matrix, targets * scales)
    gram = matrix @ matrix.T + _RIDGE * sparse.identity(len(targets))
    factors = splu(sparse.csc_matrix(gram))
    transpose = matrix.T
    return _refined(matrix.dot, lambda r: transpose @ factors.solve(r), targets * scales)


def _from_operator(operator: LinearOperator, targets: np.ndarray) -> AffineSet:
    """Build the set by LSQR, with the rows' lengths estimated from vectors of random signs."""
    rng = np.random.default_rng(0)
    probes = [operator.matvec(rng.choice([-1.0, 1.0], operator.shape[1])) for _ in range(_PROBES)]
    scales = _row_scales(np.sqrt(np.mean(_real(probes, "A") ** 2, axis=0)), targets)
    try:
        operator.rmatvec(targets)
    except NotImplementedError:
        raise ValueError("A LinearOperator this large needs rmatvec, its transpose.") from None
    scaled = LinearOperator(
        operator.shape,
        lambda x: scales * operator.matvec(x),
        lambda y: operator.rmatvec(scales * y),
        dtype=float,
    )
    return _iterative(scaled, targets * scales)


def _iterative(matrix: LinearOperator | sparse.csr_array, targets: np.ndarray) -> AffineSet:
    """Build the set with LSQR as its pseudo-inverse, for rows that are already scaled."""

    def solve(residual: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(residual) or 1.0  # LSQR's tests are not free of units
        found = lsqr(matrix, residual / size, atol=_SOLVED, btol=_SOLVED, conlim=_MOST_CONDITION)
        return size * found[0]

    return _refined(matrix.dot, solve, targets)


def _refined(apply: Map, roughly: Map, targets: np.ndarray) -> AffineSet:
    """Build the set from an approximate pseudo-inverse, `roughly`, by iterative refinement.

    That applies it again to its own residual, for as long as the residual falls.
    """

    def solve(wanted: np.ndarray) -> np.ndarray:
        found = roughly(wanted)
        size = np.linalg.norm(wanted)
        before = size
        for _ in range(_REFINEMENTS):
            residual = wanted - apply(found)
            remaining = np.linalg.norm(residual)
            if not _SOLVED * size < remaining < _STALLED * before:
                break
            found = found + roughly(residual)
            before = remaining
        return found

    reached = apply(solve(targets))
    _require_consistent(np.linalg.norm(targets - reached), np.linalg.norm(targets))
    return AffineSet(apply, solve, reached)
