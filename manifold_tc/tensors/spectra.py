"""Singular values and subspaces of dense unfoldings, through the Gram matrix of the short side.

An unfolding ``M`` is usually very wide, so the eigenvalues of the small ``M Mᵀ`` are several times
cheaper than an SVD. Squaring costs accuracy: a singular value ``s`` comes out with an error near
``eps · s_max² / s``. Where that matters, use `dense.exact_spectrum`.

Reference for `hosvd`: Vannieuwenhoven, Vandebril and Meerbergen, *A new truncation strategy for
the higher-order singular value decomposition*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .dense import adjoint, mode_product, unfold
from .dense import exact_spectrum as exact_spectrum
from .tucker import TuckerTensor

#: Singular values above this share of the largest keep eight digits or more in the Gram matrix.
GRAM_FLOOR = 1e-4
#: Singular values below this share of the largest are rounding errors.
_ROUNDING = 1e-13


def wide(matrix: np.ndarray) -> np.ndarray:
    """Return the matrix itself or its transposed view, whichever has fewer rows."""
    return matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T


def gram_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the left singular vectors and the singular values of a wide matrix.

    Parameters
    ----------
    matrix : (m, n) array

    Returns
    -------
    vectors : (m, m) array
    values : (m,) array
        Largest first. Those below `GRAM_FLOOR` of the largest are inexact.
    """
    squares, vectors = np.linalg.eigh(matrix @ adjoint(matrix))
    return vectors[:, ::-1].copy(), np.sqrt(np.maximum(squares[::-1], 0.0))


def singular_values(matrix: np.ndarray) -> np.ndarray:
    """Return all singular values of a matrix, largest first, each to about 1e-12 of the largest."""
    matrix = wide(matrix)
    vectors, values = gram_spectrum(matrix)
    small = values < GRAM_FLOOR * values.max(initial=0.0)
    if small.any():  # these get a Gram matrix of their own
        values[small] = gram_spectrum(adjoint(vectors[:, small]) @ matrix)[1]
    return values


def spectral_norm(matrix: np.ndarray) -> float:
    """Return the largest singular value of a matrix."""
    matrix = wide(matrix)
    return float(np.sqrt(np.linalg.eigvalsh(matrix @ adjoint(matrix)).max(initial=0.0)))


def mode_ranks(array: np.ndarray, share: float) -> tuple[int, ...]:
    """Count, for each unfolding of `array`, the singular values above `share` of the largest."""
    spectra = (singular_values(unfold(array, mode)) for mode in range(array.ndim))
    return tuple(int(np.count_nonzero(values > share * values[0])) for values in spectra)


def column_basis(matrix: np.ndarray) -> np.ndarray:
    """Return an orthonormal basis for the columns of a matrix, leaving out only rounding errors.

    A zero matrix gets one column.
    """
    vectors, values = exact_spectrum(matrix)
    rank = max(1, int(np.count_nonzero(values > _ROUNDING * values[0])))
    return vectors[:, :rank].copy()


def _leading_basis(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return an orthonormal basis for the first `count` left singular vectors."""
    vectors = gram_spectrum(wide(matrix))[0][:, :count]
    if wide(matrix) is matrix:
        return vectors
    return np.linalg.qr(matrix @ vectors.conj())[0]  # those were a tall matrix's right vectors


def hosvd(array: np.ndarray, ranks: Sequence[int] | None = None) -> TuckerTensor:
    """Find the higher-order SVD of a dense array, truncating one mode after another.

    Parameters
    ----------
    array : array
    ranks : sequence of int, optional
        The most columns for each factor. By default, only rounding errors are dropped.

    Returns
    -------
    TuckerTensor
        With orthonormal factors.
    """
    factors = []
    for mode in range(array.ndim):
        matrix = unfold(array, mode)
        basis = column_basis(matrix) if ranks is None else _leading_basis(matrix, ranks[mode])
        factors.append(basis)
        array = mode_product(array, adjoint(basis), mode)
    return TuckerTensor(np.ascontiguousarray(array), tuple(factors))
