"""A guess at CP factors of high order, from the squarest unfolding.

Where no two entries share a fibre, the unfoldings along single modes show nothing. Entries still
share the rows of an unfolding that has half the modes on each side (Montanari and Sun, *Spectral
algorithms for tensor completion*).
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ...data.observations import Observations

Array = np.ndarray
_ITERATIONS = 15  # of each power method: the sweeps that follow do the rest


def square_guess(obs: Observations, rank: int, rng: np.random.Generator) -> list[Array]:
    """Factors of any scale, nearest to the leading singular vectors of a square unfolding."""
    halves = _halves(obs.shape, rng)
    sides = [np.unique(obs.indices[:, half], axis=0, return_inverse=True) for half in halves]
    numbers = tuple(inverse.ravel() for _, inverse in sides)
    values = obs.values / np.abs(obs.values).max()
    # Rows and columns of about equal norm, or the few largest would be the singular vectors.
    for number, squares in [(number, np.bincount(number, values**2)) for number in numbers]:
        values = values / np.sqrt(squares + squares.mean())[number]
    matrix = sparse.csr_array((values, numbers))
    left = rng.standard_normal((matrix.shape[0], rank))
    for _ in range(_ITERATIONS):
        left = np.linalg.qr(matrix @ (matrix.T @ (matrix @ (matrix.T @ left))))[0]
    left = left[:, np.arange(rank) % left.shape[1]]  # there may be fewer rows than components
    factors: dict[int, Array] = {}
    for half, (indices, _), vectors in zip(halves, sides, (left, matrix.T @ left), strict=True):
        sizes = [obs.shape[mode] for mode in half]
        factors.update(zip(half, _rank_one(indices, vectors, sizes, rng), strict=True))
    return [factors[mode] for mode in range(len(obs.shape))]


def _halves(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[list[int], list[int]]:
    """A random split of the modes into two groups of about equal size."""
    halves: tuple[list[int], list[int]] = ([], [])
    for mode in np.argsort(-np.array(shape) * rng.uniform(1, 1.5, len(shape))).tolist():
        min(halves, key=lambda half: (math.prod(shape[k] for k in half), len(half))).append(mode)
    return halves


def _rank_one(
    indices: Array, vectors: Array, sizes: list[int], rng: np.random.Generator
) -> list[Array]:
    """For each column of `vectors`, a sparse tensor at `indices`, its best rank-one factors."""
    count = len(indices)
    adders = [
        sparse.csr_array((np.ones(count), (column, np.arange(count))), shape=(size, count))
        for column, size in zip(indices.T, sizes, strict=True)
    ]
    factors = [rng.standard_normal((size, vectors.shape[1])) for size in sizes]
    for mode in [*range(len(sizes))] * _ITERATIONS:
        others = (a.take(indices[:, k], axis=0) for k, a in enumerate(factors) if k != mode)
        image = adders[mode] @ math.prod(others, start=vectors)
        factors[mode] = image / (np.linalg.norm(image, axis=0) + 1e-300)
    return factors
