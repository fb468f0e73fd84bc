"""Truncating a large unfolding by matrix products, which BLAS does far sooner than an SVD.

Each function here that takes a `Budget` is a `truncation.Split`: it returns an orthonormal basis
for the leading left singular vectors of a matrix ``M``, and ``M`` in that basis.

The eigenvalues of the Gram matrix ``M Mᴴ`` are the squared singular values, with errors near
``eps`` times the largest. So that route is taken only where such errors cannot change the result,
and the SVD otherwise. Reference for subspace iteration: Halko, Martinsson and Tropp, *Finding
structure with randomness*.
"""

from __future__ import annotations

import numpy as np

from ..tensors.dense import adjoint
from ..tensors.truncation import Budget, split_by_svd

_EPS = float(np.finfo(float).eps)
#: An eigenvalue of a Gram matrix below this share of the largest has under six digits.
_RESOLVED = 1e-10
#: The error of the Gram matrix may take this much of a truncation's share of the tolerance.
_NOISE_SHARE = 0.2
#: Columns sampled for each vector wanted. The basis then misses 1/200 more than the best one.
_SAMPLES = 200
#: Sampling pays only if it leaves out most columns.
_LEAST_THINNING = 4
#: A sample sets its leading directions apart if the next has this many times less energy.
_CLEAR_GAP = 10
#: A direction that a sample should meet in this many columns is not missed.
_LEAST_HITS = 20
_OVERSAMPLING = 10  # spare vectors in subspace iteration
_POWER_STEPS = 3
#: With this many times more rows than vectors, subspace iteration is cheaper than a Gram matrix.
_ITERATE_ABOVE = 20


def split_by_gram(matrix: np.ndarray, limit: int, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
    """Truncate by the Gram matrix of the short side, or by the SVD where that is too coarse."""
    is_wide = matrix.shape[0] <= matrix.shape[1]
    squares, vectors = _gram_spectrum(matrix if is_wide else adjoint(matrix))
    if budget.tol is None:
        is_resolved = squares[:limit][-1] > _RESOLVED * squares[0]
    else:
        is_resolved = (
            _EPS * len(squares) * squares[0] < _NOISE_SHARE * budget.share * budget.norm**2
        )
        squares = squares + _EPS * squares[0]  # so that what is dropped is never underrated
    if not is_resolved:
        return split_by_svd(matrix, limit, budget)
    basis = np.ascontiguousarray(vectors[:, : budget.keep(np.sqrt(squares), limit)])
    if not is_wide:  # those were the right singular vectors
        basis = np.linalg.qr(matrix @ basis)[0]
    return basis, adjoint(basis) @ matrix


def leading_basis(matrix: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return `split_by_gram` for a rank alone: `count` vectors, or as many as the matrix has."""
    return split_by_gram(matrix, count, Budget(None, 1.0, 1))


def split_roughly(
    rng: np.random.Generator, matrix: np.ndarray, limit: int, budget: Budget
) -> tuple[np.ndarray, np.ndarray]:
    """Truncate to `limit` vectors, nearly as well as the SVD, for a start that sweeps will refine.

    The `budget` has no tolerance, and is not charged.
    """
    sampled = _split_by_sample(matrix, limit, rng)
    if sampled is not None:
        return sampled
    width = limit + _OVERSAMPLING
    if min(matrix.shape) <= _ITERATE_ABOVE * width:
        return leading_basis(matrix, limit)
    rows = rng.standard_normal((width, len(matrix))) @ matrix
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix @ np.linalg.qr(adjoint(rows))[0])[0]
        rows = adjoint(basis) @ matrix
    rotation, rows = leading_basis(rows, limit)
    return basis @ rotation, rows


def _split_by_sample(
    matrix: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray] | None:
    """Truncate by the Gram matrix of a few columns, or return None if that may miss something.

    The basis is accepted if all that it leaves of the whole matrix is less than the weakest
    direction that it keeps. No direction that the sample missed can then be a leading one.

    Under heavier noise, it is accepted if the sample has a clear gap after it, and no column leaves
    much. A leading direction would then be spread over too many columns for the sample to miss.
    One step of subspace iteration then takes the sample's noise out of the basis.
    """
    rows, columns = matrix.shape
    size = _SAMPLES * count
    if count >= rows or rows > size or columns < _LEAST_THINNING * size:
        return None
    chosen = np.sort(rng.choice(columns, size, replace=False))
    squares, vectors = _gram_spectrum(matrix.take(chosen, axis=1))
    has_gap = squares[count - 1] > _CLEAR_GAP * squares[count]
    if not has_gap and squares[count - 1] <= squares[count:].sum():  # it would fail both tests
        return None
    basis = np.ascontiguousarray(vectors[:, :count])
    small = adjoint(basis) @ matrix
    kept = np.linalg.eigvalsh(small @ adjoint(small))
    column_energies = _column_energies(matrix)
    whole = column_energies.sum()
    weakest = kept[0] - _RESOLVED * whole
    if weakest > whole - kept.sum():
        return basis, small
    most_left = np.max(column_energies - _column_energies(small))
    is_spread = weakest * size / columns > _LEAST_HITS * max(most_left, 0.0)
    if not (has_gap and is_spread):
        return None
    basis = np.linalg.qr(adjoint(small @ adjoint(matrix)))[0]
    rotation, small = leading_basis(adjoint(basis) @ matrix, count)
    return basis @ rotation, small


def _column_energies(matrix: np.ndarray) -> np.ndarray:
    """Return the squared norm of each column, with no copy of the matrix."""
    parts = (matrix.real, matrix.imag) if np.iscomplexobj(matrix) else (matrix,)
    return np.sum([np.einsum("ij,ij->j", part, part) for part in parts], axis=0)


def _gram_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues and eigenvectors of ``M Mᴴ``, largest first."""
    squares, vectors = np.linalg.eigh(matrix @ adjoint(matrix))
    return squares[::-1].clip(0), vectors[:, ::-1]


def squared_norm(array: np.ndarray) -> float:
    """Return the sum of the squared sizes of the entries, in one quick pass."""
    flat = array.ravel(order="K")
    return float(np.vdot(flat, flat).real)
