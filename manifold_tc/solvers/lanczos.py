"""The low end of a symmetric operator's spectrum, with a bound from below.

Block Lanczos builds a basis from repeated products, and takes the *Ritz pairs*: the eigenpairs of
the operator within that basis. A *thick restart* keeps the lowest of them and goes on from their
residuals. An eigenvalue lies within the residual's norm of each Ritz value, which gives the bound.
Wu and Simon, *Thick-restart Lanczos method for large symmetric eigenvalue problems*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

#: Up to this size the matrix is formed, from products with so many unit vectors at a time.
_DENSE_SIZE = 200
_DENSE_BLOCK = 32
#: The blocks that the basis gains between two restarts.
_DEPTH = 8
_RESTARTS = 100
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
    """Find the least eigenpairs, starting from the columns of `guess` and two random ones.

    `multiply` applies the operator to each column of a matrix.

    The bound is the least Ritz value less its residual. The guess may be exact eigenvectors that
    are not the lowest, so one value more than it has columns must settle: to `accuracy`, or well
    enough to tell its distance from `level`.
    """
    size = len(guess)
    width = guess.shape[1] + 2
    if size <= max(_DENSE_SIZE, 2 * _DEPTH * width):
        return dense_spectrum(multiply, size)
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(np.hstack([guess, rng.standard_normal((size, 2))]))[0]
    images = block = multiply(basis)
    for _ in range(_RESTARTS):
        for _ in range(_DEPTH):
            block = _orthonormal(block, basis, rng)
            basis = np.hstack([basis, block])
            block = multiply(block)
            images = np.hstack([images, block])
        spectrum, mix = np.linalg.eigh(basis.T @ images)
        basis = basis @ mix[:, : 2 * width]
        images = images @ mix[:, : 2 * width]
        values = spectrum[:width]
        block = images[:, :width] - basis[:, :width] * values  # the Ritz pairs' residuals
        largest = np.abs(block).max() or 1.0  # squares may underflow
        residuals = largest * np.linalg.norm(block[:, :-1] / largest, axis=0)
        distances = np.maximum(np.abs(values[:-1] - level), level - values[0])
        allowed = np.maximum(_SETTLED * distances, accuracy + 30 * _rounding(spectrum))
        if np.all(residuals <= allowed):
            break
    bound = np.min(values[:-1] - residuals) - _rounding(spectrum)
    return LowSpectrum(values, basis[:, :width], bound)


def dense_spectrum(multiply: Callable[[np.ndarray], np.ndarray], size: int) -> LowSpectrum:
    """The whole spectrum of an operator that is small enough to form."""
    blocks = np.array_split(np.eye(size), math.ceil(size / _DENSE_BLOCK), axis=1)
    matrix = np.hstack([multiply(block) for block in blocks])
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return LowSpectrum(values, vectors, values[0] - _rounding(values))


def _rounding(values: np.ndarray) -> float:
    """The rounding error of computed eigenvalues: a few units in the last place of the largest."""
    return 8 * float(np.spacing(np.abs(values).max()))


def _orthonormal(block: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orthonormalise `block` against `basis`. Noise fills in where it has nothing new."""
    sizes = np.abs(block).max(axis=0)
    block = block / np.where(sizes > 0, sizes, 1.0) + 1e-14 * rng.standard_normal(block.shape)
    for _ in range(2):  # one pass leaves rounding errors along the basis
        block = np.linalg.qr(block - basis @ (basis.T @ block))[0]
    return block
