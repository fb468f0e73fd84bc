"""The covariance of a tensor's entries, held by its eigenvectors mode by mode."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import DTypeLike

from ...problems.points import leaves


@dataclass(frozen=True, eq=False, repr=False)
class Covariance:
    """``K = U diag(λ) Uᵀ`` with ``U = bases[0] ⊗ bases[1] ⊗ …``, around a constant `mean`.

    A basis of None is the cosine basis, which needs no matrix. ``λ`` is the outer product of the
    `spectra`, times a smooth factor whose logarithm is `correction` on a coarse grid. Without that
    factor ``K = K_1 ⊗ K_2 ⊗ …``; with it, colour can be smoother than brightness.
    """

    mean: float
    bases: tuple[np.ndarray | None, ...]
    spectra: tuple[np.ndarray, ...]
    correction: np.ndarray

    @classmethod
    def of_matrices(cls, matrices: Sequence[Any]) -> Covariance:
        """``K_1 ⊗ K_2 ⊗ …`` with mean 0."""
        bases, spectra = [], []
        for mode, given in enumerate(matrices):
            matrix = np.asarray(given)
            square = matrix.ndim == 2 and 0 < len(matrix) == matrix.shape[1]
            if not (square and matrix.dtype.kind in "biuf" and np.isfinite(matrix).all()):
                raise ValueError(f"covariance[{mode}] must be a square matrix of finite numbers.")
            matrix = matrix.astype(np.float64)
            values, vectors = np.linalg.eigh(matrix)
            slack = 1e-6 * abs(values[-1])
            if np.abs(matrix - matrix.T).max() > slack or values[0] < -slack:
                raise ValueError(f"covariance[{mode}] must be symmetric and positive semidefinite.")
            bases.append(vectors[:, ::-1].copy())
            spectra.append(np.maximum(values[::-1], 0.0))
        return cls(0.0, tuple(bases), tuple(spectra), np.zeros((1,) * len(bases)))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the tensor."""
        return tuple(len(spectrum) for spectrum in self.spectra)

    def variances(self, dtype: DTypeLike = np.float64) -> np.ndarray:
        """λ, in the shape of the tensor."""
        grids = zip(self.shape, self.correction.shape, strict=True)
        spread = [hats(size, knots).T.astype(dtype) for size, knots in grids]
        result = np.exp(transform(self.correction.astype(dtype), spread))
        for spectrum in np.ix_(*self.spectra):
            result *= spectrum.astype(dtype)
        return result

    def _arrays(self) -> list[Any]:
        return list(leaves([self.mean, self.bases, self.spectra, self.correction]))

    def __eq__(self, other: object) -> bool:
        alike = isinstance(other, Covariance) and self.shape == other.shape
        return alike and all(map(np.array_equal, self._arrays(), other._arrays()))  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.mean, self.shape))

    def __repr__(self) -> str:
        return f"Covariance(shape={self.shape})"


def knot_count(size: int) -> int:
    """How many knots the correction has along a mode."""
    return min(size, int(math.log(size) / 0.55) + 2)


def hats(size: int, knots: int) -> np.ndarray:
    """Weights that interpolate between knots spaced evenly in the log of an eigenvalue's place.

    Two knots tell only the first eigenvalue from the rest.
    """
    places = np.log(np.arange(1.0, size + 1))
    grid = np.linspace(0.0, math.log(2) if knots == 2 else places[-1], knots)
    return np.array([np.interp(places, grid, row) for row in np.eye(knots)])


def transform(
    array: np.ndarray, matrices: Sequence[np.ndarray | None], inverse: bool = False
) -> np.ndarray:
    """Multiply every mode by its matrix. None is the cosine transform, or its `inverse`."""
    for matrix in matrices:
        # Each product moves its mode to the end, so all are plain matrix products.
        fibres = array.reshape(len(array), -1).T
        if matrix is None:
            transform = scipy.fft.idct if inverse else scipy.fft.dct  # SciPy loads it on first use
            product = transform(np.ascontiguousarray(fibres), norm="ortho")
        else:
            product = fibres @ matrix.T
        array = product.reshape(*array.shape[1:], -1)
    return array
