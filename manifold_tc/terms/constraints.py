"""Linear constraints ``A vec(W) = b`` on a dense tensor, and the projection onto them."""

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
_REFINEMENTS = 30


@dataclass(frozen=True, eq=False)
class AffineSet:
    """The tensors with ``apply(vec(W)) = targets``. `solve` is the pseudo-inverse of `apply`."""

    apply: Map
    solve: Map
    targets: np.ndarray

    @classmethod
    def sampled(cls, sampling: Sampling, values: np.ndarray) -> AffineSet:
        """The tensors that have these values at the sampled entries."""
        return cls(sampling.measure, sampling.adjoint, values)

    def correction(self, dense: np.ndarray) -> np.ndarray:
        """The shortest move from a tensor into the set."""
        return self.solve(self.targets - self.apply(dense.ravel())).reshape(dense.shape)

    def normal(self, direction: np.ndarray) -> np.ndarray:
        """The part of a direction that leaves the set."""
        return self.solve(self.apply(direction.ravel())).reshape(direction.shape)


def affine_set(constraint: object, shape: tuple[int, ...]) -> AffineSet | None:
    """The set that a user's ``(A, b)`` stands for, or None if it holds no equation."""
    if constraint is None:
        return None
    if not isinstance(constraint, tuple | list) or len(constraint) != 2:
        raise ValueError("constraint must be a pair (A, b), which asks for A @ W.ravel() == b.")
    matrix, size = constraint[0], math.prod(shape)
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
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise ValueError(f"The constraint's {name} must hold finite, real numbers only.")
    return array.astype(float)


def _written_out(operator: LinearOperator) -> np.ndarray:
    rows, columns = operator.shape
    try:
        return np.array([operator.rmatvec(np.eye(1, rows, k)[0]) for k in range(rows)])
    except NotImplementedError:
        return np.array([operator.matvec(np.eye(1, columns, k)[0]) for k in range(columns)]).T


def _row_scales(lengths: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Factors that give each row unit length, so that an equation's units do not matter."""
    _require_consistent(np.abs(targets[lengths == 0]).sum(), 0.0)
    return 1 / np.where(lengths > 0, lengths, 1.0)


def _require_consistent(misfit: float | np.floating, size: float | np.floating) -> None:
    if not misfit <= _CONSISTENT * size:
        raise ValueError(
            "The constraints are inconsistent: no tensor satisfies A @ W.ravel() == b. Remove the "
            "rows that contradict each other, or put their squared error into the smooth cost."
        )


def _from_array(matrix: np.ndarray, targets: np.ndarray) -> AffineSet:
    """The same equations on orthonormal rows."""
    require_memory(40.0 * matrix.size, "Factoring the constraint", "Give A as a sparse matrix.")
    scales = _row_scales(np.linalg.norm(matrix, axis=1), targets)
    left, values, rows = np.linalg.svd(matrix * scales[:, None], full_matrices=False)
    kept = values > max(matrix.shape) * np.finfo(float).eps * values[0]
    left, rows, targets = left[:, kept], rows[kept], targets * scales
    inside = left.T @ targets
    _require_consistent(np.linalg.norm(targets - left @ inside), np.linalg.norm(targets))
    return AffineSet(rows.dot, rows.T.dot, inside / values[kept])


def _from_sparse(matrix: sparse.csr_array, targets: np.ndarray) -> AffineSet:
    """By a factorisation of ``A Aᵀ``, or by LSQR where a shared column would make that dense."""
    scales = _row_scales(np.sqrt(matrix.multiply(matrix).sum(axis=1)), targets)
    matrix = sparse.csr_array(sparse.diags(scales) @ matrix)
    shared = np.bincount(matrix.indices).astype(float)
    if min(shared @ shared, float(len(targets)) ** 2) > 10 * max(_SMALL, matrix.nnz):
        return _iterative(matrix, targets * scales)
    gram = matrix @ matrix.T + _RIDGE * sparse.identity(len(targets))
    factors, transpose = splu(sparse.csc_matrix(gram)), matrix.T
    return _refined(matrix.dot, lambda r: transpose @ factors.solve(r), targets * scales)


def _from_operator(operator: LinearOperator, targets: np.ndarray) -> AffineSet:
    """By LSQR, with the rows' lengths estimated from random vectors."""
    rng = np.random.default_rng(0)
    probes = [operator.matvec(rng.choice([-1.0, 1.0], operator.shape[1])) for _ in range(64)]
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
    def solve(residual: np.ndarray) -> np.ndarray:
        size = np.linalg.norm(residual) or 1.0  # LSQR's tests are not free of units
        return size * lsqr(matrix, residual / size, atol=1e-14, btol=1e-14, conlim=1e12)[0]

    return _refined(matrix.dot, solve, targets)


def _refined(apply: Map, roughly: Map, targets: np.ndarray) -> AffineSet:
    """The set, with a rough pseudo-inverse repeated on its own residual while that helps."""

    def solve(wanted: np.ndarray) -> np.ndarray:
        found, size = roughly(wanted), np.linalg.norm(wanted)
        before = size
        for _ in range(_REFINEMENTS):
            residual = wanted - apply(found)
            if not 1e-14 * size < (left := np.linalg.norm(residual)) < 0.9 * before:
                break
            found, before = found + roughly(residual), left
        return found

    reached = apply(solve(targets))
    _require_consistent(np.linalg.norm(targets - reached), np.linalg.norm(targets))
    return AffineSet(apply, solve, reached)
