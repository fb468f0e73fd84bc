"""The low end of a symmetric operator's spectrum, with a bound from below."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_DENSE = 200  # up to this size, the matrix is formed
_DEPTH, _RESTARTS = 8, 100
# An eigenvalue is settled once its residual is this share of its distance from the level.
_SETTLED = 0.01


@dataclass(frozen=True, eq=False)
class LowSpectrum:
    """The least eigenvalues in ascending order, their vectors, and a number below them all."""

    values: np.ndarray
    vectors: np.ndarray
    bound: float


def low_spectrum(
    multiply: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, level: float, accuracy: float
) -> LowSpectrum:
    """By block Lanczos with thick restarts, from the columns of `guess` and two random ones.

    The bound is the least Ritz value less its residual. The guess may be exact eigenvectors that
    are not the lowest, so one value more than it has columns must settle: to `accuracy`, or well
    enough to tell its distance from `level`.
    """
    size, rng = len(guess), np.random.default_rng(0)
    width = guess.shape[1] + 2
    if size <= max(_DENSE, 2 * _DEPTH * width):
        units = np.array_split(np.eye(size), -(-size // 32), axis=1)
        matrix = np.hstack([multiply(block) for block in units])
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return LowSpectrum(values, vectors, values[0] - _rounding(values))
    basis = np.linalg.qr(np.hstack([guess, rng.standard_normal((size, 2))]))[0]
    images = block = multiply(basis)
    for _ in range(_RESTARTS):
        for _ in range(_DEPTH):
            block = _orthonormal(block, basis, rng)
            basis, block = np.hstack([basis, block]), multiply(block)
            images = np.hstack([images, block])
        spectrum, mix = np.linalg.eigh(basis.T @ images)
        basis, images = basis @ mix[:, : 2 * width], images @ mix[:, : 2 * width]
        values = spectrum[:width]
        block = images[:, :width] - basis[:, :width] * values
        largest = np.abs(block).max() or 1.0  # squares may underflow
        residuals = largest * np.linalg.norm(block[:, :-1] / largest, axis=0)
        distances = np.maximum(np.abs(values[:-1] - level), level - values[0])
        if np.all(
            residuals <= np.maximum(_SETTLED * distances, accuracy + 30 * _rounding(spectrum))
        ):
            break
    bound = np.min(values[:-1] - residuals) - _rounding(spectrum)
    return LowSpectrum(values, basis[:, :width], bound)


def _rounding(values: np.ndarray) -> float:
    return 8 * float(np.spacing(np.abs(values).max()))


def _orthonormal(block: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """New directions from `block`; random ones where it has none outside `basis`."""
    sizes = np.abs(block).max(axis=0)
    block = block / np.where(sizes > 0, sizes, 1.0) + 1e-14 * rng.standard_normal(block.shape)
    for _ in range(2):
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
    return block
