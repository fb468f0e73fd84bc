"""Singular values and subspaces of dense unfoldings, through the Gram matrix of the short side.

Squaring costs accuracy: a singular value ``s`` comes out with an error near ``eps · s_max² / s``.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .dense import exact_spectrum as exact_spectrum
from .dense import mode_product, unfold
from .tucker import TuckerTensor

#: Singular values above this share of the largest keep eight digits or more in the Gram matrix.
GRAM_FLOOR = 1e-4
#: Singular values below this share of the largest are rounding errors.
_ROUNDING = 1e-13


def wide(matrix: np.ndarray) -> np.ndarray:
    """The matrix or its transpose, whichever has fewer rows."""
    return matrix if matrix.shape[0] <= matrix.shape[1] else matrix.T


def gram_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The left singular vectors and the singular values of a wide matrix, largest first."""
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    return vectors[:, ::-1].copy(), np.sqrt(np.maximum(squares[::-1], 0.0))


def singular_values(matrix: np.ndarray) -> np.ndarray:
    """All singular values, largest first, each to about 1e-12 of the largest."""
    matrix = wide(matrix)
    vectors, values = gram_spectrum(matrix)
    small = values < GRAM_FLOOR * values.max(initial=0.0)
    if small.any():  # these get a Gram matrix of their own
        values[small] = gram_spectrum(vectors[:, small].T @ matrix)[1]
    return values


def spectral_norm(matrix: np.ndarray) -> float:
    """The largest singular value."""
    matrix = wide(matrix)
    return float(np.sqrt(np.linalg.eigvalsh(matrix @ matrix.T).max(initial=0.0)))


def mode_ranks(array: np.ndarray, share: float) -> tuple[int, ...]:
    """For each mode, the number of singular values above `share` of the largest."""
    spectra = (singular_values(unfold(array, mode)) for mode in range(array.ndim))
    return tuple(int(np.count_nonzero(values > share * values[0])) for values in spectra)


def column_basis(matrix: np.ndarray) -> np.ndarray:
    """An orthonormal basis that loses only rounding errors. A zero matrix gets one column."""
    vectors, values = exact_spectrum(matrix)
    return vectors[:, : max(1, int(np.count_nonzero(values > _ROUNDING * values[0])))].copy()


def _leading_basis(matrix: np.ndarray, count: int) -> np.ndarray:
    vectors = gram_spectrum(wide(matrix))[0][:, :count]
    return vectors if wide(matrix) is matrix else np.linalg.qr(matrix @ vectors)[0]


def hosvd(array: np.ndarray, ranks: Sequence[int] | None = None) -> TuckerTensor:
    """The higher-order SVD, truncated mode by mode to `ranks`, or else without loss."""
    factors = []
    for mode in range(array.ndim):
        matrix = unfold(array, mode)
        factors.append(
            column_basis(matrix) if ranks is None else _leading_basis(matrix, ranks[mode])
        )
        array = mode_product(array, factors[-1].T, mode)
    return TuckerTensor(np.ascontiguousarray(array), tuple(factors))
