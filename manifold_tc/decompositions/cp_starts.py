"""First CP factors for a dense array: from an eigenproblem, at random, or from its fibres.

If ``X = Σ_r a_r ∘ b_r ∘ c_r`` and both ``A`` and ``B`` have independent columns, any two mixtures
of the slices along the third mode are ``A D_1 Bᵀ`` and ``A D_2 Bᵀ``, with diagonal ``D``. The
eigenvectors of that pencil then give the factors with no iteration, and so with no local minimum.
Reference: Leurgans, Ross and Abel, *A decomposition for three-way arrays*.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

import numpy as np
import scipy.linalg

from ..tensors.dense import unfold
from .cp_sweeps import Factors, balanced
from .orthogonal import tucker_start
from .splits import leading_basis


def random_factors(array: np.ndarray, rank: int, rng: np.random.Generator) -> Factors:
    """Draw Gaussian factors of the array's shape and type, with columns of about unit length."""
    factors = []
    for size in array.shape:
        factor = rng.standard_normal((size, rank))
        if np.iscomplexobj(array):
            factor = factor + 1j * rng.standard_normal((size, rank))
        factors.append(factor / math.sqrt(size))
    return factors


def pencil_factors(array: np.ndarray, rank: int, rng: np.random.Generator) -> Factors | None:
    """Find the factors from a random pencil, or return None if the modes are too short for one.

    They are exact for an array of this rank whose components are independent enough.
    """
    groups = _three_groups(array.shape, rank)
    if groups is None:
        return None
    order = [mode for group in groups for mode in group]
    sizes = [math.prod(array.shape[mode] for mode in group) for group in groups]
    cube = array.transpose(order).reshape(sizes)
    small = tucker_start(cube, [rank, rank, min(rank, sizes[2])], rng)
    slices = small.core @ rng.standard_normal((small.rank[2], 2))
    values, vectors = scipy.linalg.eig(slices[:, :, 0], slices[:, :, 1])
    if not np.iscomplexobj(array):  # noise can merge two real eigenvectors into a complex pair
        vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    if not np.isfinite(vectors).all():
        return None
    # Each eigenvector is orthogonal to all columns of B but one, and so isolates a component.
    isolated = np.einsum("abc,br->rac", small.core, vectors)
    first = small.factors[0] @ np.linalg.svd(isolated)[0][:, :, 0].T
    rest = np.linalg.lstsq(first, cube.reshape(len(cube), -1), rcond=None)[0]
    shape = [array.shape[mode] for mode in order]
    cut = len(groups[0])
    components = [
        _rank_one(column.reshape(shape[:cut])) + _rank_one(row.reshape(shape[cut:]))
        for column, row in zip(first.T, rest, strict=True)
    ]
    factors = [np.column_stack(columns) for columns in zip(*components, strict=True)]
    return balanced([factors[place] for place in np.argsort(order)])


def _three_groups(shape: Sequence[int], rank: int) -> tuple[list[int], ...] | None:
    """Split the modes into two groups of at least `rank` cells, and a third of at least two."""
    rest = sorted(range(len(shape)), key=lambda mode: shape[mode])
    groups: tuple[list[int], ...] = ([], [])
    for group in groups:
        while rest and (not group or math.prod(shape[mode] for mode in group) < rank):
            group.append(rest.pop())
    if not rest or shape[rest[-1]] < 2:
        return None
    return (*groups, rest)


def _rank_one(array: np.ndarray) -> list[np.ndarray]:
    """Return a vector for each mode, whose outer product is near `array`."""
    vectors = []
    rest = array
    for size in array.shape[:-1]:
        basis, rest = leading_basis(rest.reshape(size, -1), 1)
        vectors.append(basis[:, 0])
    return [*vectors, rest.ravel()]


def made_nonnegative(factors: Factors, modes: Collection[int]) -> Factors:
    """Turn the columns in these modes to be mostly positive, and clip what is left below zero.

    The signs go to a free mode. With none, a negative component is turned over.
    """
    factors = list(factors)
    free = [mode for mode in range(len(factors)) if mode not in modes]
    for mode in modes:
        signs = np.where(np.sum(factors[mode] * np.abs(factors[mode]), axis=0) < 0, -1.0, 1.0)
        factors[mode] = np.maximum(factors[mode] * signs, 0.0)
        if free:
            factors[free[0]] = factors[free[0]] * signs
    return factors


def fibre_count(shape: Sequence[int]) -> int:
    """Count the fibres along the longest mode. No tensor of this shape has a higher CP rank."""
    return math.prod(shape) // max(shape)


def fibre_factors(array: np.ndarray) -> Factors:
    """Write an array exactly in CP form, with a component for each fibre of its longest mode."""
    longest = int(np.argmax(array.shape))
    others = [size for mode, size in enumerate(array.shape) if mode != longest]
    places = np.unravel_index(np.arange(math.prod(others)), others)
    factors = [np.eye(n, dtype=array.dtype)[:, at] for n, at in zip(others, places, strict=True)]
    factors.insert(longest, unfold(array, longest).copy())
    return factors
