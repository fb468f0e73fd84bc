"""A start from the squarest unfoldings, for tensors whose means over any mode are near zero.

Two entries in one column of an unfolding show how alike their rows are. The leading eigenvectors
of these products are noisy where a row has few entries. But they must themselves be a train, of
far fewer parameters, so power iterations that round them to one remove most of the noise.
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
# The iteration ends early once the eigenvalues change by this share, if the largest is so many
# times the least. Noise has them all alike, and the signal can take long to rise out of it.
_SETTLED, _CLEAR = 0.02, 4.0


def entries_per_row(shape: Sequence[int], count: int) -> float:
    """In a square unfolding. Below 1, next to no two entries share a row or a column."""
    return count / math.sqrt(math.prod(shape))


def clipped(values: np.ndarray, medians: float) -> np.ndarray:
    """The values, bounded smoothly. Products of cores have tails that would drown the rest."""
    sizes = np.abs(values[values != 0])
    reach = medians * float(np.median(sizes)) if len(sizes) else 1.0
    return reach * np.tanh(values / reach)


def spectral_train(
    samples: Samples, values: np.ndarray, width: int, rng: np.random.Generator
) -> list[np.ndarray]:
    """A train of rank at most `width` for `values`, which are at the `samples`."""
    shape = samples.shape
    sizes = np.cumsum(np.log(shape))
    middle = int(np.searchsorted(sizes, sizes[-1] / 2))
    rank = attainable_rank(shape, [width] * (len(shape) - 1))
    unit = values / (np.abs(values).max() or 1.0)
    before = _half(samples.columns, shape, rank, middle, unit, rng)
    after = _half(
        samples.columns[::-1], shape[::-1], rank[::-1], len(shape) - 1 - middle, unit, rng
    )
    left = right = samples.ones
    for mode, core in enumerate(before):
        left = samples.advance(left, core, mode)
    for mode, core in enumerate(after):
        right = samples.advance(right, core, len(shape) - 1 - mode)
    core = np.zeros(core_shapes(shape, rank)[middle])
    squares = np.ones(len(values)), values
    core = samples.fitted_core(core, middle, (left, right), squares, len(values) / shape[middle])
    return [*before, core, *tt_algebra.mirrored(after)]


def _half(
    columns: np.ndarray,
    shape: Sequence[int],
    rank: Sequence[int],
    count: int,
    values: np.ndarray,
    rng: np.random.Generator,
) -> list[np.ndarray]:
    """The first `count` cores, left-orthogonal under the mean."""
    if not count:
        return []
    # One more mode among the rows gives many more pairs, if the rows still have entries.
    wider = count + 1 < len(shape) and math.prod(shape[: count + 1]) <= len(values) / 2
    modes = count + wider
    rows = row_keys(list(columns[:modes]), shape[:modes])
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
    """Left-orthogonal cores that span the leading left singular vectors of a sampled matrix."""
    transposed, diagonal = matrix.T.tocsr(), matrix.multiply(matrix).sum(axis=1)[:, None]

    def gram(vectors: np.ndarray) -> np.ndarray:
        """The Gram matrix's product, without its diagonal, which sampling inflates."""
        return matrix @ (transposed @ vectors) - diagonal * vectors

    # A row's noise grows with its entries, and a few busy rows would take over the vectors.
    busy = (abs(matrix) @ abs(matrix).sum(axis=0)[:, None] - diagonal).clip(0.0)
    scale = (busy + (busy.mean() or 1.0)) ** -0.5
    vectors = scale * _leading(lambda block: scale * gram(scale * block), len(scale), rank[-1], rng)
    strength, ends = np.zeros(rank[-1]), np.eye(rank[-1])[:, :, None]
    for done in range(_ROUNDS):
        vectors = TTTensor((*_rounded(vectors, shape, rank), ends)).expand().reshape(len(scale), -1)
        lengths = np.sum(vectors**2, axis=1, keepdims=True)
        vectors /= np.sqrt(lengths + lengths.mean())
        image = gram(vectors)
        earlier, strength = strength, np.linalg.eigvalsh(vectors.T @ image / np.sum(vectors**2))
        vectors = image + (_SHIFT * rank[-1] * float(np.abs(strength).max()) or 1.0) * vectors
        settled = np.abs(strength - earlier).max() <= _SETTLED * strength[-1]
        if done > 0 and settled and strength[-1] > _CLEAR * strength[0]:
            break
    return _rounded(vectors, shape, rank)


def _leading(
    product: Callable[[np.ndarray], np.ndarray], size: int, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Roughly, the eigenvectors of a symmetric matrix's largest eigenvalues, by block Krylov."""
    basis, images = np.zeros((size, 0)), []
    block = rng.standard_normal((size, size if size <= _KRYLOV_BLOCKS * count else count))
    while basis.shape[1] < min(size, _KRYLOV_BLOCKS * count):
        block = completion(basis, block, rng)
        basis = np.hstack([basis, block])
        images.append(block := product(block))
    return basis @ np.linalg.eigh(basis.T @ np.hstack(images))[1][:, : -count - 1 : -1]


def _rounded(vectors: np.ndarray, shape: Sequence[int], rank: Sequence[int]) -> list[np.ndarray]:
    """The cores of the TT-SVD of a block of vectors, at exactly this rank."""
    cores, rest = [], vectors.reshape(1, -1)
    for size, wanted in zip(shape, rank, strict=True):
        rest = rest.reshape(len(rest) * size, -1)
        if len(rest) <= rest.shape[1]:
            basis = np.linalg.eigh(rest @ rest.T)[1][:, : -wanted - 1 : -1]
        else:
            basis = np.linalg.svd(rest, full_matrices=False)[0][:, :wanted]
        cores.append(basis.reshape(-1, size, wanted))
        rest = basis.T @ rest
    return cores
