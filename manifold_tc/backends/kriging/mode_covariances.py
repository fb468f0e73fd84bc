"""One mode's covariance, and how it learns from real and simulated fits.

`real` and `simulated` are the kriging solutions for the data and for a draw from the model. Both
are *whitened*: given in the covariance's eigenvectors, and divided by the roots of its eigenvalues.
The gradient of the marginal likelihood is the difference of their second moments, which are called
*seen* and *expected* here. So each update scales the covariance by the ratio of the two.

Learning has two stages. At first a covariance is a weighted sum of fixed *kernels*: white noise, a
constant and, if the mode is ordered, Matérn 5/2 kernels of several lengths ℓ,

    k(lag) = (1 + d + d²/3) exp(−d),      d = √5 lag / ℓ.

Later it is *free* to take any form, with that sum as its prior.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ...tensors.dense import unfold
from .covariance import knot_count

#: The longest mode that can learn a whole matrix, which is decomposed in every round.
_LONGEST_MATRIX = 600
#: That matrix may have this many entries for each cell of the tensor, or else the number below.
_MATRIX_ENTRIES_PER_CELL = 4
_SMALL_MATRIX = 2500
#: A mode this short is free from its second update on.
_ALWAYS_FREE = 8

#: The shortest Matérn length, in indices, and the ratio of each to the one before.
_SHORTEST_LENGTH = 1.5
_LENGTH_RATIO = 2.5
#: A cap on ``d`` in the exponential, which keeps the far tail from underflowing.
_LARGEST_DECAY = 40.0
#: The least eigenvalue, as a share of the largest. Whitening divides by them.
_LEAST_EIGENVALUE = 1e-7
#: The prior of a free spectrum counts as this many samples at each frequency.
_SPECTRUM_PRIOR = 10


def _matern_lengths(size: int, ordered: bool) -> np.ndarray:
    """Return a column of lengths, from the next index to the whole mode, or none if unordered."""
    count = math.ceil(math.log(size / _SHORTEST_LENGTH, _LENGTH_RATIO)) if ordered else 0
    return np.array([_SHORTEST_LENGTH * _LENGTH_RATIO**power for power in range(count)])[:, None]


class ModeCovariance(ABC):
    """The covariance along one mode, as it is being learnt."""

    #: The eigenvectors, as columns, or None for the cosine basis.
    basis: np.ndarray | None
    #: The eigenvalues.
    spectrum: np.ndarray
    #: The number of knots that the correction of a `Covariance` has along this mode.
    knots: int

    @abstractmethod
    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        """Take one step on the kernels' weights, or if `free` on the whole covariance.

        The solutions have the tensor's shape, and this covariance is that of their axis `mode`.
        """


def has_matrix(shape: tuple[int, ...], mode: int) -> bool:
    """Tell whether a mode is short enough, and has fibres enough, to learn a whole matrix.

    Parameters
    ----------
    shape : tuple of int
        The tensor's shape.
    mode : int

    Returns
    -------
    bool
        If False, the mode's covariance is diagonal in the cosine basis.
    """
    most_entries = max(_MATRIX_ENTRIES_PER_CELL * math.prod(shape), _SMALL_MATRIX)
    return shape[mode] <= _LONGEST_MATRIX and shape[mode] ** 2 <= most_entries


def mode_covariance(shape: tuple[int, ...], mode: int, ordered: bool) -> ModeCovariance:
    """Return the covariance that learning starts from: all its kernels, with equal weights."""
    if has_matrix(shape, mode):
        return _FullCovariance(shape[mode], ordered)
    return _StationaryCovariance(shape[mode], ordered)


class _FullCovariance(ModeCovariance):
    """Any n × n covariance, under an inverse Wishart prior around the sum of kernels."""

    def __init__(self, size: int, ordered: bool) -> None:
        self.knots = knot_count(size)
        #: The number of samples that the prior counts as.
        self._prior_samples = size * (1.0 if ordered else 0.5)
        self._lags = np.abs(np.arange(size)[:, None] - np.arange(size))
        distance = np.arange(size) * math.sqrt(5) / _matern_lengths(size, ordered)
        matern = (1 + distance + distance**2 / 3) * np.exp(-np.minimum(distance, _LARGEST_DECAY))
        white, constant = np.eye(1, size), np.ones(size)
        #: A row for each kernel, and a column for each lag.
        self._kernels = np.vstack([white, constant, matern])
        self._weights = np.full(len(self._kernels), 1 / len(self._kernels))
        self._set((self._weights @ self._kernels)[self._lags])
        self._updates = 0

    def _set(self, matrix: np.ndarray) -> None:
        """Make `matrix` the covariance."""
        values, vectors = np.linalg.eigh(matrix)
        self._diagonal = np.diag(matrix).copy()
        self.spectrum = np.maximum(values[::-1], _LEAST_EIGENVALUE * values[-1])
        self._vectors = np.ascontiguousarray(vectors[:, ::-1])
        self.basis = self._vectors

    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        seen = _second_moments(real, mode)
        expected = _second_moments(simulated, mode)
        self._updates += 1
        if free or (len(seen) <= _ALWAYS_FREE and self._updates > 1):
            self._update_matrix(seen, expected)
        else:
            self._update_weights(seen, expected)

    def _update_weights(self, seen: np.ndarray, expected: np.ndarray) -> None:
        """Scale each kernel's weight by the ratio of the moments that fall to that kernel."""
        whiten = self._vectors / np.sqrt(self.spectrum)

        def by_kernel(moments: np.ndarray) -> np.ndarray:
            """Return each weighted kernel's inner product with the moments, as seen by index."""
            by_lag = np.bincount(self._lags.ravel(), (whiten @ moments @ whiten.T).ravel())
            return self._weights * (self._kernels @ by_lag).clip(0)

        # The 1 holds a weight still where both are small.
        self._weights *= (by_kernel(seen) + 1) / (by_kernel(expected) + 1)
        self._set((self._weights @ self._kernels)[self._lags])

    def _update_matrix(self, seen: np.ndarray, expected: np.ndarray) -> None:
        """Multiply the covariance by the matrix form of ``(seen + ν prior) / (expected + ν)``.

        ν is the prior's number of samples, and `prior` the sum of kernels, whitened.
        """
        by_lag = self._weights @ self._kernels
        whiten = self._vectors / np.sqrt(self.spectrum)
        # Only correlations are shrunk: the prior takes each index's present variance.
        whiten *= np.sqrt(self._diagonal / by_lag[0])[:, None]
        prior = whiten.T @ by_lag[self._lags] @ whiten
        values, vectors = np.linalg.eigh(expected)
        inverse_root = (vectors / np.sqrt(values.clip(0) + self._prior_samples)) @ vectors.T
        unwhiten = (self._vectors * np.sqrt(self.spectrum)) @ inverse_root
        self._set(unwhiten @ (seen + self._prior_samples * prior) @ unwhiten.T)


def _second_moments(solution: np.ndarray, mode: int) -> np.ndarray:
    """Return the Gram matrix of the unfolding along `mode`, in double precision."""
    rows = unfold(solution, mode)
    return (rows @ rows.T).astype(np.float64)


class _StationaryCovariance(ModeCovariance):
    """A covariance that the cosine transform diagonalises. Once free, it can find periods."""

    def __init__(self, size: int, ordered: bool) -> None:
        self.basis = None
        self._ordered = ordered
        self.knots = knot_count(size) if ordered else 2
        scaled_frequency = np.pi * np.arange(size) / size * _matern_lengths(size, ordered)
        matern = (1 + scaled_frequency**2 / 5) ** -3  # its spectral density
        white, constant = np.ones(size), np.eye(1, size)
        kernels = np.vstack([white, constant, matern])
        #: A row for each kernel, at unit variance, and a column for each frequency.
        self._kernels = kernels / kernels.mean(axis=1, keepdims=True)
        self._weights = np.full(len(kernels), 1 / len(kernels))
        self.spectrum = self._weights @ self._kernels

    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        others = tuple(axis for axis in range(real.ndim) if axis != mode)
        seen = np.sum(real**2, others, np.float64)
        expected = np.sum(simulated**2, others, np.float64)
        if free and self._ordered:  # without an order, frequencies mean nothing
            prior = self._weights @ self._kernels / self.spectrum
            scaled = self.spectrum * (seen + _SPECTRUM_PRIOR * prior)
            self.spectrum = scaled / (expected + _SPECTRUM_PRIOR)
        else:
            shares = self._weights[:, None] * self._kernels / self.spectrum
            # The 1 holds a weight still where both are small.
            self._weights *= (shares @ seen + 1) / (shares @ expected + 1)
            self.spectrum = self._weights @ self._kernels
