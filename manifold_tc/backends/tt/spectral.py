"""A start for a tensor train from the squarest unfoldings, where means over any mode are near zero.

An *unfolding* is the matrix whose rows are numbered by the first few modes, and its columns by the
rest. Two entries in one column show how alike their rows are, and the Gram matrix sums those
products. Its leading eigenvectors are noisy where a row has few entries. But they must themselves
be a train, of far fewer parameters, so power iterations that round them to one remove most of the
noise. That gives the cores on each side of the middle one, which is then fitted by least squares.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse

from ...data.indices import row_keys
from ...solvers.subspaces import completion
from ...tensors import tt_algebra
from ...tensors.tt import TTTensor
from ...tensors.tt_ranks import attainable_rank, core_shapes
from .sampling import Samples

_KRYLOV_BLOCKS = 5  # for the first vectors
_ROUNDS = 40  # of the power iteration
_SHIFT = 0.5  # of the largest eigenvalue, which keeps negative ones from growing
# The iteration ends early once the eigenvalues change by the share `_SETTLED`, if the largest is
# `_CLEAR` times the least. Noise has them all alike, and the signal can take long to emerge.
_SETTLED = 0.02
_CLEAR = 4.0


def entries_per_row(shape: Sequence[int], count: int) -> float:
    """The mean number of entries in a row of a square unfolding, with `count` entries in all.

    Below 1, next to no two entries share a row or a column.
    """
    return count / math.sqrt(math.prod(shape))


def clipped(values: np.ndarray, medians: float) -> np.ndarray:
    """Bound the values smoothly, at `medians` times their median size.

    Products of cores have heavy tails, which would drown the other entries.
    """
    sizes = np.abs(values[values != 0])
    reach = medians * float(np.median(sizes)) if len(sizes) else 1.0
    return reach * np.tanh(values / reach)


def spectral_train(
    samples: Samples, values: np.ndarray, width: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """Find the cores of a train of rank at most `width`, for `values` at the `samples`."""
    shape = samples.shape
    last = len(shape) - 1
    log_sizes = np.cumsum(np.log(shape))
    middle = int(np.searchsorted(log_sizes, log_sizes[-1] / 2))
    rank = attainable_rank(shape, [width] * last)
    scaled = values / (np.abs(values).max() or 1.0)
    before = _first_cores(samples.columns, shape, rank, middle, scaled, rng)
    # The last cores are the first ones of the tensor with its modes reversed.
    after = _first_cores(samples.columns[::-1], shape[::-1], rank[::-1], last - middle, scaled, rng)

    left = right = samples.ones
    for mode, core in enumerate(before):
        left = samples.advance(left, core, mode)
    for steps, core in enumerate(after):
        right = samples.advance(right, core, last - steps)
    zero = np.zeros(core_shapes(shape, rank)[middle])
    squares = np.ones(len(values)), values
    ridge = len(values) / shape[middle]  # as heavy as a mean slice's entries
    core = samples.fitted_core(zero, middle, (left, right), squares, ridge)
    return [*before, core, *tt_algebra.mirrored(after)]


def _first_cores(
    columns: np.ndarray,
    shape: Sequence[int],
    rank: Sequence[int],
    count: int,
    values: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Find the first `count` cores, left-orthogonal under the mean, from one unfolding.

    ``columns[k]`` holds each entry's index in mode k.
    """
    if not count:
        return []
    # One more mode among the rows gives many more pairs, if the rows still have entries.
    modes = count
    if count + 1 < len(shape) and math.prod(shape[: count + 1]) <= len(values) / 2:
        modes += 1
    rows = row_keys(list(columns[:modes]), shape[:modes])
    # Only the columns that hold entries are numbered.
    others = np.unique(row_keys(list(columns[modes:]), shape[modes:]), return_inverse=True)[1]
    size = math.prod(shape[:modes]), int(others.max()) + 1
    matrix = scipy.sparse.csr_array((values, (rows, others)), shape=size)
    cores = _leading_train(matrix, shape[:modes], rank[:modes], rng)
    return [core * math.sqrt(core.shape[1]) for core in cores[:count]]


def _leading_train(
    matrix: scipy.sparse.csr_array,
    shape: Sequence[int],
    rank: Sequence[int],
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """Find left-orthogonal cores that span the leading left singular vectors of a sampled matrix.

    Its rows are numbered by modes of sizes `shape`. `rank` is the right rank of each core, and the
    last of those is the number of vectors.
    """
    size, count = matrix.shape[0], rank[-1]
    transposed = matrix.T.tocsr()
    diagonal = matrix.multiply(matrix).sum(axis=1)[:, None]

    def gram(vectors: np.ndarray) -> np.ndarray:
        """Multiply by the Gram matrix without its diagonal, which sampling inflates."""
        return matrix @ (transposed @ vectors) - diagonal * vectors

    # A row's noise grows with its entries, and a few busy rows would take over the vectors.
    row_sums = (abs(matrix) @ abs(matrix).sum(axis=0)[:, None] - diagonal).clip(0.0)
    scale = (row_sums + (row_sums.mean() or 1.0)) ** -0.5
    vectors = scale * _leading_vectors(lambda block: scale * gram(scale * block), size, count, rng)

    eigenvalues = np.zeros(count)
    column_core = np.eye(count)[:, :, None]  # one more core, whose mode numbers the vectors
    for done in range(_ROUNDS):
        cores = _tt_svd(vectors, shape, rank)
        vectors = TTTensor((*cores, column_core))._expand().reshape(size, -1)
        # Rows of about equal length, for the same reason.
        squared_lengths = np.sum(vectors**2, axis=1, keepdims=True)
        vectors /= np.sqrt(squared_lengths + squared_lengths.mean())
        image = gram(vectors)
        earlier = eigenvalues
        eigenvalues = np.linalg.eigvalsh(vectors.T @ image / np.sum(vectors**2))
        shift = _SHIFT * count * float(np.abs(eigenvalues).max()) or 1.0
        vectors = image + shift * vectors
        settled = np.abs(eigenvalues - earlier).max() <= _SETTLED * eigenvalues[-1]
        if done > 0 and settled and eigenvalues[-1] > _CLEAR * eigenvalues[0]:
            break
    return _tt_svd(vectors, shape, rank)


def _leading_vectors(
    product: Callable[[np.ndarray], np.ndarray], size: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Approximate a symmetric matrix's `count` leading eigenvectors, in a block Krylov space.

    `product` multiplies the matrix, of order `size`, by a block of columns.
    """
    dimension = min(size, _KRYLOV_BLOCKS * count)
    # A space that is the whole is spanned at once.
    block = rng.standard_normal((size, size if dimension == size else count))
    basis = np.zeros((size, 0))
    images = []
    while basis.shape[1] < dimension:
        block = completion(basis, block, rng)
        basis = np.hstack([basis, block])
        block = product(block)
        images.append(block)
    return basis @ _top_eigenvectors(basis.T @ np.hstack(images), count)


def _top_eigenvectors(matrix: np.ndarray, count: int) -> np.ndarray:
    """The eigenvectors of a symmetric matrix's `count` largest eigenvalues, the largest first."""
    return np.linalg.eigh(matrix)[1][:, ::-1][:, :count]


def _tt_svd(vectors: np.ndarray, shape: Sequence[int], rank: Sequence[int]) -> list[np.ndarray]:
    """Find left-orthogonal cores of exactly `rank` that nearly span the columns of `vectors`.

    Each column is a flattened tensor of this `shape`. See Oseledets, *Tensor-train decomposition*.
    """
    cores = []
    rest = vectors.reshape(1, -1)
    for size, wanted in zip(shape, rank, strict=True):
        rest = rest.reshape(len(rest) * size, -1)
        if len(rest) <= rest.shape[1]:  # a wide matrix has a small Gram matrix
            basis = _top_eigenvectors(rest @ rest.T, wanted)
        else:
            basis = np.linalg.svd(rest, full_matrices=False)[0][:, :wanted]
        cores.append(basis.reshape(-1, size, wanted))
        rest = basis.T @ rest
    return cores
