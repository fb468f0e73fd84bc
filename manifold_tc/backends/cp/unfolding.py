"""A guess at CP factors of high order, from the squarest unfolding.

Where no two entries share a fibre, the unfoldings along single modes show nothing. Entries still
share the rows of an unfolding that has half the modes on each side (Montanari and Sun, *Spectral
algorithms for tensor completion*). Each singular vector of that matrix is a tensor over half the
modes, and its nearest rank-one tensor gives a component's columns in them.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import sparse

from ...data.observations import Observations

Array = np.ndarray
_ITERATIONS = 15  # of each power method: the sweeps that follow do the rest
_SIZE_JITTER = 1.5  # modes whose sizes are within this factor may be dealt in either order


def square_guess(obs: Observations, rank: int, rng: np.random.Generator) -> list[Array]:
    """Guess `rank` components from the leading singular vectors of a nearly square unfolding.

    Returns a factor of shape (size, rank) for each mode, with columns of unit norm.
    """
    row_modes, column_modes = _halves(obs.shape, rng)
    # Only the rows and columns that hold entries are numbered.
    row_indices, rows = np.unique(obs.indices[:, row_modes], axis=0, return_inverse=True)
    column_indices, columns = np.unique(obs.indices[:, column_modes], axis=0, return_inverse=True)
    matrix = _equilibrated(obs.values, rows.ravel(), columns.ravel())

    left = rng.standard_normal((matrix.shape[0], rank))
    for _ in range(_ITERATIONS):
        left = np.linalg.qr(matrix @ (matrix.T @ (matrix @ (matrix.T @ left))))[0]
    left = left[:, np.arange(rank) % left.shape[1]]  # there may be fewer rows than components
    right = matrix.T @ left

    factors: dict[int, Array] = {}
    for modes, indices, vectors in (
        (row_modes, row_indices, left),
        (column_modes, column_indices, right),
    ):
        sizes = [obs.shape[mode] for mode in modes]
        factors.update(zip(modes, _rank_one(indices, vectors, sizes, rng), strict=True))
    return [factors[mode] for mode in range(len(obs.shape))]


def _equilibrated(values: Array, rows: Array, columns: Array) -> sparse.csr_array:
    """The sparse matrix of `values`, scaled so that its rows and columns have about equal norms.

    Otherwise the few largest rows and columns would be its singular vectors.
    """
    values = values / np.abs(values).max()
    row_squares = np.bincount(rows, values**2)
    column_squares = np.bincount(columns, values**2)
    values = values / np.sqrt(row_squares + row_squares.mean())[rows]
    values = values / np.sqrt(column_squares + column_squares.mean())[columns]
    return sparse.csr_array((values, (rows, columns)))


def _halves(shape: tuple[int, ...], rng: np.random.Generator) -> tuple[list[int], list[int]]:
    """Split the modes into two groups with about as many cells, differently on each call."""
    halves: tuple[list[int], list[int]] = ([], [])
    jittered_sizes = np.array(shape) * rng.uniform(1, _SIZE_JITTER, len(shape))
    for mode in np.argsort(-jittered_sizes).tolist():
        smaller = min(halves, key=lambda half: (math.prod(shape[k] for k in half), len(half)))
        smaller.append(mode)
    return halves


def _rank_one(
    indices: Array, vectors: Array, sizes: list[int], rng: np.random.Generator
) -> list[Array]:
    """Approximate each column of `vectors` by a rank-one tensor, by the higher-order power method.

    A column holds the values at `indices` of a sparse tensor of shape `sizes`. Returns one factor
    for each of those modes, with a unit column for each column of `vectors`.
    """
    count = len(indices)
    # For each mode, the matrix that adds up the entries of each slice.
    slice_sums = [
        sparse.csr_array((np.ones(count), (column, np.arange(count))), shape=(size, count))
        for column, size in zip(indices.T, sizes, strict=True)
    ]
    factors = [rng.standard_normal((size, vectors.shape[1])) for size in sizes]
    for _ in range(_ITERATIONS):
        for mode in range(len(sizes)):
            others = (a.take(indices[:, k], axis=0) for k, a in enumerate(factors) if k != mode)
            image = slice_sums[mode] @ math.prod(others, start=vectors)
            factors[mode] = image / (np.linalg.norm(image, axis=0) + 1e-300)
    return factors
