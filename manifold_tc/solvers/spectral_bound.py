"""A bound from below on a symmetric operator's spectrum, which holds however soon it is stopped.

A Ritz value less its residual bounds *some* eigenvalue, and the lowest only once the iteration has
found it. Here the bound rests on the random start ``v`` instead. After ``k`` Lanczos steps,

    ‖p(S) v‖ = 1,     where     p(t) = det(T − t I) / (β₁ ⋯ β_k)

and ``T`` is the tridiagonal matrix with off-diagonal ``β``. So ``|p(λ_min)| ≤ 1 / |γ|``, where
``γ`` is the component of ``v`` along the lowest eigenvector. ``|γ|`` is below ``ε / √n`` with a
chance of less than ``ε``, and ``|p|`` grows to the left of the Ritz values. Van Dorsselaer,
Hochstenbach and van der Vorst, *Computing probabilistic bounds for extreme eigenvalues of symmetric
matrices with the Lanczos method*.

Near the optimum of a semidefinite program, the factor's columns span a cluster of the lowest
eigenvalues, which Lanczos would be slow to resolve. They are *deflated*: with ``S`` split into
``[[A, Bᵀ], [B, C]]`` along them, Lanczos runs on ``C`` alone, and ``λ_min(S)`` is at least the
lower eigenvalue of ``[[λ_min(A), ‖B‖], [‖B‖, λ_min(C)]]``. The memory is that of a few factors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.linalg.lapack import dpttrf

from .lanczos import LowSpectrum, dense_spectrum

Multiply = Callable[[np.ndarray], np.ndarray]

#: Up to this size, forming the matrix is quicker than the Lanczos steps.
_DENSE_SIZE = 600
#: ε, the chance that the bound fails.
_RISK = 1e-10
#: The bound is good enough once its uncertainty is this share of its distance from the level.
_SETTLED = 0.2
#: The bound is looked at after so many steps, and again whenever they have grown by this factor.
_FIRST_STEPS = 20
_STEP_GROWTH = 1.2
_MOST_STEPS = 20_000
#: Directions of the factor down to this share of the largest singular value are deflated.
_SIGNIFICANT = 0.01
#: The rounding error of the recurrence, as a share of the operator's norm.
_ROUNDING = 32 * np.finfo(float).eps


def bounded_spectrum(
    multiply: Multiply, factor: np.ndarray, level: float, accuracy: float
) -> LowSpectrum:
    """Bound the least eigenvalue, and find directions that lie below `level`.

    Parameters
    ----------
    multiply : callable
        Applies the operator to each column of a matrix.
    factor : ndarray of shape (n, r)
        Its columns may be near eigenvectors at `level`. The bound holds whether they are or not.
    level, accuracy : float
        The bound is refined until it is within `accuracy`, or its distance from `level` is clear.

    Returns
    -------
    LowSpectrum
        It has up to ``r`` vectors, or none if nothing was found below `level`.
    """
    size, rank = factor.shape
    if size <= max(_DENSE_SIZE, 2 * rank):
        return dense_spectrum(multiply, size)
    basis, lowest_within, coupling = _deflated(multiply, factor, accuracy)

    def whole_bound(lowest_outside: float) -> float:
        half_difference = (lowest_within - lowest_outside) / 2
        return lowest_outside + half_difference - math.hypot(half_difference, coupling)

    steps = _lanczos(multiply, basis)
    coefficients: list[tuple[float, float]] = []
    count = _FIRST_STEPS
    while True:
        coefficients += [(a, b) for _, a, b in islice(steps, count - len(coefficients))]
        alphas, betas = np.array(coefficients).T
        ritz_value, outside = _lowest_interval(alphas, betas, size)
        bound = whole_bound(outside)
        best_possible = whole_bound(ritz_value)
        is_settled = best_possible - bound <= max(accuracy, _SETTLED * (level - best_possible))
        if is_settled or len(coefficients) < count or count >= _MOST_STEPS:
            break
        count = math.ceil(_STEP_GROWTH * count)
    bound -= _ROUNDING * (np.abs(alphas).max() + 2 * betas.max())
    if ritz_value >= level:
        return LowSpectrum(np.array([ritz_value]), np.empty((size, 0)), bound)
    return LowSpectrum(*_ritz_pairs(multiply, basis, alphas, betas, rank), bound)


def _deflated(
    multiply: Multiply, factor: np.ndarray, accuracy: float
) -> tuple[np.ndarray, float, float]:
    """Choose the directions to deflate. Return their basis, ``λ_min(A)`` and ``‖B‖``.

    A column that has all but vanished is no eigenvector, and would only make ``‖B‖`` large.
    """
    basis, weights, _ = np.linalg.svd(factor, full_matrices=False)
    images = multiply(basis)
    unit = np.abs(images).max() or 1.0  # squares may underflow
    residuals = unit * np.linalg.norm((images - basis @ (basis.T @ images)) / unit, axis=0)
    is_significant = weights >= _SIGNIFICANT * weights[0]
    kept = residuals <= max(residuals[is_significant].max(), accuracy)
    basis, images = basis[:, kept], images[:, kept]
    block = basis.T @ images
    lowest = np.linalg.eigvalsh((block + block.T) / 2)[0]
    return basis, float(lowest), float(np.linalg.norm(images - basis @ block, 2))


def _lanczos(multiply: Multiply, basis: np.ndarray) -> Iterator[tuple[np.ndarray, float, float]]:
    """Yield each Lanczos vector orthogonal to `basis`, with its α and β. Every call is alike."""
    # Not the stream of a seed that a user may have drawn the operator from.
    vector = np.random.default_rng([0, len(basis), 3]).standard_normal(len(basis))
    vector -= basis @ (basis.T @ vector)
    vector /= np.linalg.norm(vector)
    previous = np.zeros_like(vector)
    beta = 0.0
    while True:
        image = multiply(vector[:, None])[:, 0]
        unit = np.abs(image).max() or 1.0
        image = image - beta * previous
        alpha = float(vector @ image)
        image -= alpha * vector
        image -= basis @ (basis.T @ image)
        beta = float(unit * np.linalg.norm(image / unit))
        yield vector, alpha, beta
        if beta <= _ROUNDING * unit:  # the vectors span an invariant subspace
            return
        previous, vector = vector, image / beta


def _lowest_interval(alphas: np.ndarray, betas: np.ndarray, size: int) -> tuple[float, float]:
    """Return the lowest Ritz value, and the ``t`` below it at which ``|p(t)| = √n / ε``."""
    unit = max(np.abs(alphas).max(), betas.max()) or 1.0
    alphas = alphas / unit
    betas = np.maximum(betas / unit, np.finfo(float).tiny)
    ritz_value = eigh_tridiagonal(alphas, betas[:-1], True, "i", (0, 0))[0]
    needed = math.log(math.sqrt(size) / _RISK) + np.log(betas).sum()

    def log_determinant(shift: float) -> float:
        if len(alphas) == 1:
            return math.log(alphas[0] - shift)
        pivots, _, failure = dpttrf(alphas - shift, betas[:-1])
        return -math.inf if failure else np.log(pivots).sum()

    distance = _ROUNDING
    while log_determinant(ritz_value - distance) < needed:
        distance *= 1.25
    return unit * ritz_value, unit * (ritz_value - distance)


def _ritz_pairs(
    multiply: Multiply, basis: np.ndarray, alphas: np.ndarray, betas: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Form the lowest `count` Ritz pairs, by running the recurrence again rather than storing it.

    Without reorthogonalisation a converged vector comes more than once, so the copies are dropped.
    """
    unit = max(np.abs(alphas).max(), betas.max()) or 1.0
    last = min(count, len(alphas)) - 1
    _, mix = eigh_tridiagonal(alphas / unit, betas[:-1] / unit, False, "i", (0, last))
    vectors = np.zeros((len(basis), last + 1))
    for weights, (vector, _, _) in zip(mix, _lanczos(multiply, basis), strict=False):
        vectors += vector[:, None] * weights
    span, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    span = span[:, lengths >= _SIGNIFICANT * lengths[0]]
    values, rotation = np.linalg.eigh(span.T @ multiply(span))
    return values, span @ rotation
