"""The covariance of a tensor's entries, held by its eigenvectors mode by mode.

    K = U diag(λ) Uᵀ,      U = U_1 ⊗ U_2 ⊗ …,      λ = (s_1 ⊗ s_2 ⊗ …) · exp(correction)

``U_k`` is the *basis* of mode k and ``s_k`` its *spectrum*. Without the last factor this is the
Kronecker product ``K_1 ⊗ K_2 ⊗ …``. The *correction* lets the modes interact: in an image, colour
can then be smoother than brightness. It is given on a coarse grid of *knots*, and interpolated.

``K`` is never formed. A product with ``U`` is one matrix product for each mode.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from ...problems.points import leaves

#: A given matrix may be asymmetric or indefinite by this share of its largest eigenvalue.
_ROUNDING = 1e-6
#: About the distance between knots, in the logarithm of an eigenvalue's position.
_KNOT_SPACING = 0.55


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """The covariance ``K`` of a Gaussian tensor, and its constant `mean`.

    Attributes
    ----------
    mean : float
    bases : tuple of (n_k, n_k) arrays or None
        Each mode's eigenvectors, as columns. None is the cosine basis, which needs no matrix.
    spectra : tuple of (n_k,) arrays
        Each mode's eigenvalues.
    correction : array
        The logarithm of a smooth factor on the eigenvalues, with an axis of knots for each mode.
    """

    mean: float
    bases: tuple[np.ndarray | None, ...]
    spectra: tuple[np.ndarray, ...]
    correction: np.ndarray

    @classmethod
    def of_matrices(cls, matrices: Sequence[Any]) -> Covariance:
        """Return ``K_1 ⊗ K_2 ⊗ …`` with mean 0, from a user's matrix for each mode."""
        bases, spectra = [], []
        for mode, matrix in enumerate(matrices):
            basis, spectrum = _checked_eigenpairs(matrix, mode)
            bases.append(basis)
            spectra.append(spectrum)
        no_correction = np.zeros((1,) * len(bases))
        return cls(0.0, tuple(bases), tuple(spectra), no_correction)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return tuple(len(spectrum) for spectrum in self.spectra)

    def variances(self, dtype: DTypeLike = np.float64) -> np.ndarray:
        """Return the eigenvalues λ, in the shape of the tensor."""
        interpolation = [
            hat_functions(size, knots).T.astype(dtype)
            for size, knots in zip(self.shape, self.correction.shape, strict=True)
        ]
        result = np.exp(transform(self.correction.astype(dtype), interpolation))
        for spectrum in np.ix_(*self.spectra):
            result *= spectrum.astype(dtype)
        return result

    def _arrays(self) -> list[Any]:
        """Return all the fields' arrays in one list, for comparison."""
        return list(leaves([self.mean, self.bases, self.spectra, self.correction]))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Covariance) or self.shape != other.shape:
            return False
        return all(map(np.array_equal, self._arrays(), other._arrays()))

    def __hash__(self) -> int:
        return hash((self.mean, self.shape))

    def __repr__(self) -> str:
        return f"Covariance(shape={self.shape})"


def _checked_eigenpairs(given: Any, mode: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors and eigenvalues of a user's matrix, largest first, or refuse it."""
    matrix = np.asarray(given)
    is_square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1]
    if not (is_square and matrix.dtype.kind in "biuf" and np.isfinite(matrix).all()):
        raise ValueError(f"covariance[{mode}] must be a square matrix of finite numbers.")
    matrix = matrix.astype(np.float64)
    values, vectors = np.linalg.eigh(matrix)
    slack = _ROUNDING * abs(values[-1])
    if np.abs(matrix - matrix.T).max() > slack or values[0] < -slack:
        raise ValueError(f"covariance[{mode}] must be symmetric and positive semidefinite.")
    return vectors[:, ::-1].copy(), np.maximum(values[::-1], 0.0)


def knot_count(size: int) -> int:
    """Return how many knots the correction has along a mode of this size."""
    return min(size, int(math.log(size) / _KNOT_SPACING) + 2)


def hat_functions(size: int, knots: int) -> np.ndarray:
    """Return the (knots, size) weights of linear interpolation from knots to eigenvalues.

    The knots are spaced evenly in the logarithm of an eigenvalue's position, so they are densest
    among the first. Two knots tell only the first eigenvalue from the rest.
    """
    positions = np.log(np.arange(1.0, size + 1))
    last_knot = math.log(2) if knots == 2 else positions[-1]
    grid = np.linspace(0.0, last_knot, knots)
    return np.array([np.interp(positions, grid, row) for row in np.eye(knots)])


def transform(
    array: np.ndarray, matrices: Sequence[np.ndarray | None], inverse: bool = False
) -> np.ndarray:
    """Multiply every mode by its matrix. None is the cosine transform, or its `inverse`."""
    for matrix in matrices:
        # Each product moves its mode to the end, so all are plain matrix products.
        fibres = array.reshape(len(array), -1).T
        if matrix is None:
            cosine = scipy.fft.idct if inverse else scipy.fft.dct  # SciPy loads it on first use
            product = cosine(np.ascontiguousarray(fibres), norm="ortho")
        else:
            product = fibres @ matrix.T
        array = product.reshape(*array.shape[1:], -1)
    return array
