"""One mode's covariance, and how it learns from real and simulated fits.

`real` and `simulated` are the whitened kriging solutions for the data and for a draw from the
model. The gradient of the marginal likelihood is the difference of their second moments, so each
update scales the covariance by their ratio.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import numpy as np

from ...tensors.dense import unfold
from .covariance import knot_count

_LONGEST_FULL = 600


def _lengths(size: int, ordered: bool) -> list[float]:
    """Correlation lengths from the next index to the whole mode."""
    count = math.ceil(math.log(size / 1.5, 2.5)) if ordered else 0
    return [1.5 * 2.5**power for power in range(count)]


class ModeCovariance(ABC):
    """A weighted sum of white noise, a constant and Matérn 5/2 kernels, later set free."""

    basis: np.ndarray | None
    spectrum: np.ndarray
    knots: int

    @abstractmethod
    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        """One step on the kernels' weights, or if `free` on the whole covariance."""


def has_matrix(shape: tuple[int, ...], mode: int) -> bool:
    """Whether a mode is short enough, and has fibres enough, to learn a whole matrix."""
    return shape[mode] <= _LONGEST_FULL and shape[mode] ** 2 <= max(4 * math.prod(shape), 2500)


def mode_covariance(shape: tuple[int, ...], mode: int, ordered: bool) -> ModeCovariance:
    """The covariance that learning starts from."""
    return (_Matrix if has_matrix(shape, mode) else _Stationary)(shape[mode], ordered)


class _Matrix(ModeCovariance):
    """Any n × n covariance, under an inverse Wishart prior around the sum of kernels."""

    def __init__(self, size: int, ordered: bool) -> None:
        self.knots = knot_count(size)
        self._trust = size * (1.0 if ordered else 0.5)
        self._lags = np.abs(np.arange(size)[:, None] - np.arange(size))
        reach = np.arange(size) * math.sqrt(5) / np.array(_lengths(size, ordered))[:, None]
        matern = (1 + reach + reach**2 / 3) * np.exp(-np.minimum(reach, 40.0))
        self._kernels = np.vstack([np.eye(1, size), np.ones(size), matern])  # by lag
        self._weights = np.full(len(self._kernels), 1 / len(self._kernels))
        self._set((self._weights @ self._kernels)[self._lags])
        self._updates = 0

    def _set(self, matrix: np.ndarray) -> None:
        values, vectors = np.linalg.eigh(matrix)
        self._diagonal = np.diag(matrix).copy()
        self.spectrum = np.maximum(values[::-1], 1e-7 * values[-1])
        self.basis = self._vectors = np.ascontiguousarray(vectors[:, ::-1])

    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        unfolded = (unfold(real, mode), unfold(simulated, mode))
        seen, expected = ((rows @ rows.T).astype(np.float64) for rows in unfolded)
        whiten = self._vectors / np.sqrt(self.spectrum)
        self._updates += 1
        if not (free or (len(seen) <= 8 and self._updates > 1)):
            above, below = (
                self._kernels @ np.bincount(self._lags.ravel(), (whiten @ gram @ whiten.T).ravel())
                for gram in (seen, expected)
            )
            weights = self._weights
            weights *= (weights * above.clip(0) + 1) / (weights * below.clip(0) + 1)
            self._set((weights @ self._kernels)[self._lags])
            return
        # Only correlations are shrunk: each index keeps the variance that it has earned.
        by_lag = self._weights @ self._kernels
        whiten *= np.sqrt(self._diagonal / by_lag[0])[:, None]
        prior = whiten.T @ by_lag[self._lags] @ whiten
        counts, axes = np.linalg.eigh(expected)
        shrink = (axes / np.sqrt(counts.clip(0) + self._trust)) @ axes.T
        colour = (self._vectors * np.sqrt(self.spectrum)) @ shrink
        self._set(colour @ (seen + self._trust * prior) @ colour.T)


class _Stationary(ModeCovariance):
    """A covariance that the cosine transform diagonalises. Set free, it finds periods."""

    def __init__(self, size: int, ordered: bool) -> None:
        self.basis, self._ordered = None, ordered
        self.knots = knot_count(size) if ordered else 2
        angles = np.pi * np.arange(size) / size * np.array(_lengths(size, ordered))[:, None]
        kernels = np.vstack([np.ones(size), np.eye(1, size), (1 + angles**2 / 5) ** -3])
        self._kernels = kernels / kernels.mean(axis=1, keepdims=True)
        self._weights = np.full(len(kernels), 1 / len(kernels))
        self.spectrum = self._weights @ self._kernels

    def update(self, real: np.ndarray, simulated: np.ndarray, mode: int, free: bool) -> None:
        others = tuple(axis for axis in range(real.ndim) if axis != mode)
        seen, expected = (np.sum(part**2, others, np.float64) for part in (real, simulated))
        if free and self._ordered:
            prior = self._weights @ self._kernels / self.spectrum
            self.spectrum = self.spectrum * (seen + 10 * prior) / (expected + 10)
        else:
            shares = self._weights[:, None] * self._kernels / self.spectrum
            self._weights *= (shares @ seen + 1) / (shares @ expected + 1)
            self.spectrum = self._weights @ self._kernels
