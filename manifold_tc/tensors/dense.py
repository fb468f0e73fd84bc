"""Algebra on dense arrays.

A *fibre* is a vector of entries along one mode. The *unfolding* along a mode is the matrix with
those fibres as columns, which run over the other modes in C order.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..data.indices import without
from ..kernels.simd import aligned_zeros

_REAL = np.dtype(np.float64)
_COMPLEX = np.dtype(np.complex128)


def working_dtype(*arrays: np.ndarray) -> np.dtype:
    """Return the type to compute in: complex128 if any array is complex, and else float64."""
    for array in arrays:
        if array.dtype.kind == "c":
            return _COMPLEX
    return _REAL


def as_numbers(array: Any) -> np.ndarray:
    """Return ``np.asarray(array)``, but give complex numbers held as objects a complex type."""
    array = np.asarray(array)
    if array.dtype == object and any(np.iscomplexobj(item) for item in array.flat):
        return array.astype(_COMPLEX)
    return array


def adjoint(matrix: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose. That of a real matrix is a view, and costs nothing."""
    return matrix.conj().T


def frobenius(array: np.ndarray) -> float:
    """Return the Frobenius norm of an array, even if its square would overflow or underflow."""
    return float(scipy.linalg.norm(array.ravel(order="K"), check_finite=False))


def binary_exponent(array: np.ndarray) -> int:
    """Return ``e`` such that the largest entry has a size from ``2^(e−1)`` to ``2^e``."""
    return math.frexp(np.abs(array).max(initial=0.0))[1]


def times_power_of_two(array: Any, exponent: Any) -> np.ndarray:
    """Return ``array · 2^exponent`` without rounding, even if that power is no float itself."""
    if np.iscomplexobj(array):
        return np.ldexp(array.real, exponent) + 1j * np.ldexp(array.imag, exponent)
    return np.ldexp(array, exponent)


def require_real(array: Any, what: str) -> None:
    """Refuse a complex array. Unlike `as_real`, this converts nothing.

    Parameters
    ----------
    array : array
        NumPy's, or one that autograd or JAX is tracing.
    what : str
        What the error calls it, at the start of a sentence.
    """
    if isinstance(array, np.ndarray) and array.dtype == object:
        is_complex = any(np.iscomplexobj(item) for item in array.flat)
    else:
        is_complex = np.iscomplexobj(array)
    if is_complex:
        raise ValueError(
            f"{what} must hold real numbers, not complex values. Treat the real and imaginary "
            "parts of the whole tensor separately."
        )


def unfold(array: np.ndarray, mode: int) -> np.ndarray:
    """Return the unfolding of `array` along `mode`, of shape ``(n_mode, array.size / n_mode)``.

    It is a view where the layout allows, and otherwise a copy.
    """
    others = list(range(array.ndim))  # on a small core, np.moveaxis would cost more than the copy
    first = others.pop(mode)
    return array.transpose(first, *others).reshape(array.shape[mode], -1)


def fold(matrix: np.ndarray, mode: int, shape: Sequence[int]) -> np.ndarray:
    """Return the array of `shape` whose unfolding along `mode` is `matrix`: a view if possible."""
    return np.moveaxis(matrix.reshape(shape[mode], *without(shape, mode)), 0, mode)


def mode_product(array: np.ndarray, matrix: np.ndarray, mode: int) -> np.ndarray:
    """Multiply every fibre along `mode` by `matrix`.

    Parameters
    ----------
    array : array
    matrix : (p, n_mode) array
    mode : int

    Returns
    -------
    array
        Of the same shape, but for size ``p`` in that mode.
    """
    return np.moveaxis(np.tensordot(matrix, array, (1, mode)), 0, mode)


def row_products(matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Form the Khatri–Rao product: one row for each choice of a row from every matrix.

    Parameters
    ----------
    matrices : sequence of (n_k, R) arrays

    Returns
    -------
    (n_1 ⋯ n_K, R) array
        The entrywise products of the chosen rows, with the choices in C order.
    """
    result = matrices[0]
    for matrix in matrices[1:]:
        result = (result[:, None] * matrix).reshape(len(result) * len(matrix), matrix.shape[1])
    return result


def exact_spectrum(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the left singular vectors and the singular values of a matrix, to full precision.

    Parameters
    ----------
    matrix : (m, n) array

    Returns
    -------
    vectors : (m, min(m, n)) array
    values : (min(m, n),) array
        Largest first.
    """
    if matrix.shape[0] < matrix.shape[1]:
        matrix = triangle(matrix.T).T  # spares the SVD the long right singular vectors
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors, values


def triangle(matrix: np.ndarray) -> np.ndarray:
    """Return ``R`` of the QR decomposition: a small matrix with the same Gram matrix."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


# BLAS takes a tall, thin matrix three times as fast in slabs of this many rows.
_SLAB = 2048
# The most columns of a matrix that counts as thin.
_THIN = 32


def _in_slabs(tall: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split a matrix into a stack of slabs of `_SLAB` rows, and the rows left over."""
    count = len(tall) // _SLAB
    return tall[: count * _SLAB].reshape(count, _SLAB, tall.shape[1]), tall[count * _SLAB :]


def tall_gram(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left.T @ right`` for (n, p) and (n, q) arrays; quicker if they are tall and thin."""
    if len(left) < _SLAB or max(left.shape[1], right.shape[1]) > _THIN:
        return left.T @ right
    lefts, left_rest = _in_slabs(left)
    rights, right_rest = _in_slabs(right)
    return (lefts.swapaxes(1, 2) @ rights).sum(axis=0) + left_rest.T @ right_rest


def tall_product(tall: np.ndarray, small: np.ndarray) -> np.ndarray:
    """Return ``tall @ small`` for (n, p) and (p, q) arrays; quicker if `tall` is tall and thin."""
    if len(tall) < _SLAB or max(small.shape) > _THIN:
        return tall @ small
    result = aligned_zeros((len(tall), small.shape[1]))
    for part, out in zip(_in_slabs(tall), _in_slabs(result), strict=True):
        np.matmul(part, small, out=out)
    return result
