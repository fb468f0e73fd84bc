"""Algebra on tensor trains, held as lists of cores of shape ``(r_{k−1}, n_k, r_k)``.

A train of ``K`` cores has ``K − 1`` *bonds*: bond ``k`` joins cores ``k`` and ``k + 1``, and has
the rank ``r_k``. A core is left-orthogonal if its `tall` matrix has orthonormal columns, and
right-orthogonal if its `wide` matrix has orthonormal rows. A train is called so if all its cores
are, but for the last (or the first), which then has the tensor's norm. Cores are real
or complex, and orthonormal then means unitary.

Unless it says otherwise, a function takes a list of cores and returns a new list. None changes
its arguments, and only `from_dense` and `truncated` see a full tensor. The algorithms are sweeps
that factor one core, and multiply the small factor (`carried`) into the next.

Reference: Oseledets, *Tensor-train decomposition*.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import DTypeLike

from .dense import (
    adjoint,
    binary_exponent,
    exact_spectrum,
    frobenius,
    times_power_of_two,
    working_dtype,
)
from .truncation import Budget, Split, split_by_svd
from .tt_ranks import attainable_rank

Cores = Sequence[np.ndarray]

#: One core can carry a factor of up to 2 to this power, which leaves room below 2^1024 for sums.
_LARGEST_EXPONENT = 900


def check_cores(shapes: Sequence[tuple[int, ...]]) -> None:
    """Refuse cores of these shapes unless they form a train."""
    if len(shapes) < 2 or any(len(shape) != 3 or 0 in shape for shape in shapes):
        raise ValueError(
            "A tensor train needs 2 or more cores, each of shape (left rank, size, right rank) "
            f"and not empty; got shapes {list(shapes)}."
        )
    if shapes[0][0] != 1 or shapes[-1][2] != 1:
        raise ValueError(
            "A train's first core must have shape (1, size, rank) and its last (rank, size, 1); "
            f"got {shapes[0]} and {shapes[-1]}."
        )
    for bond, (left, right) in enumerate(zip(shapes[:-1], shapes[1:], strict=True)):
        if left[2] != right[0]:
            raise ValueError(
                f"Cores {bond} and {bond + 1} must agree on the rank of their bond, but have "
                f"shapes {left} and {right}."
            )


def tall(core: np.ndarray) -> np.ndarray:
    """Return the core as a matrix of shape ``(r_{k−1} n_k, r_k)``."""
    return core.reshape(-1, core.shape[2])


def wide(core: np.ndarray) -> np.ndarray:
    """Return the core as a matrix of shape ``(r_{k−1}, n_k r_k)``."""
    return core.reshape(len(core), -1)


def from_left(matrix: np.ndarray, core: np.ndarray) -> np.ndarray:
    """Return the core with slices ``matrix @ core[:, i, :]``."""
    return (matrix @ wide(core)).reshape(len(matrix), *core.shape[1:])


def from_right(core: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return the core with slices ``core[:, i, :] @ matrix``."""
    return (tall(core) @ matrix).reshape(*core.shape[:2], matrix.shape[1])


def mirrored(cores: Cores) -> list[np.ndarray]:
    """Return the train with its modes in reverse order, which swaps left and right."""
    return [np.ascontiguousarray(core.T) for core in reversed(cores)]


def halves(cores: Cores, cut: int) -> tuple[np.ndarray, np.ndarray]:
    """Multiply out the first `cut` cores into a tall matrix, and the others into a wide one."""
    left, right = np.ones((1, 1)), np.ones((1, 1))
    for core in cores[:cut]:
        left = tall(from_left(left, core))
    for core in reversed(cores[cut:]):
        right = wide(from_right(core, right))
    return left, right


def split_left(core: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Factor a core by a QR decomposition of its `tall` matrix.

    Returns
    -------
    core : (r_{k−1}, n_k, r) array
        Left-orthogonal.
    triangle : (r, r_k) array
        `from_right` of the two gives the argument back. Its diagonal is real and not
        negative, so a left-orthogonal core comes back as it is.
    """
    basis, triangle = np.linalg.qr(tall(core))
    signs = np.where(triangle.diagonal().real < 0, -1.0, 1.0)  # LAPACK's diagonal is real
    return (basis * signs).reshape(*core.shape[:2], -1), signs[:, None] * triangle


def left_orthogonal(cores: Cores) -> list[np.ndarray]:
    """Return the same tensor, with every core but the last left-orthogonal.

    A rank above ``r_{k−1} n_k`` falls to that.
    """
    result = []
    carried = np.ones((1, 1))
    for core in cores[:-1]:
        basis, carried = split_left(from_left(carried, core))
        result.append(basis)
    return [*result, from_left(carried, cores[-1])]


def right_orthogonal(cores: Cores) -> list[np.ndarray]:
    """Return the same tensor, with every core but the first right-orthogonal."""
    return mirrored(left_orthogonal(mirrored(cores)))


def norm(cores: Cores) -> float:
    """Return the Frobenius norm.

    It comes from QR decompositions and not from squares, so the norm of a difference is right to
    the rounding of its two terms.
    """
    return frobenius(left_orthogonal(cores)[-1])


def inner(cores: Cores, others: Cores) -> complex:
    """Return ``Σ conj(X) · Y`` for the trains ``X`` of `cores` and ``Y`` of `others`."""
    carried = np.ones((1, 1))
    exponent = 0  # of a power of two that is kept apart, so that no partial product overflows
    for core, other in zip(cores, others, strict=True):
        half, first_shift = _normalised(tall(from_left(carried, other)))
        carried, second_shift = _normalised(adjoint(tall(core)) @ half)
        exponent += first_shift + second_shift
    return times_power_of_two(carried, exponent).item()


def inner_with_cp(cores: Cores, factors: Sequence[np.ndarray]) -> complex:
    """Return `inner` with the CP tensor of these (n_k, R) factors, at a cost linear in R."""
    carried = np.ones((1, factors[0].shape[1]))
    exponent = 0
    for core, factor in zip(cores, factors, strict=True):
        half, first_shift = _normalised(tall(carried[:, None, :] * factor))
        carried, second_shift = _normalised(adjoint(tall(core)) @ half)
        exponent += first_shift + second_shift
    return times_power_of_two(carried.sum(), exponent).item()


def _normalised(array: np.ndarray) -> tuple[np.ndarray, int]:
    """Return ``array / 2^e``, whose largest entry is near 1, and ``e``."""
    exponent = binary_exponent(array)
    return times_power_of_two(array, -exponent), exponent


def zeros(shape: Sequence[int], dtype: DTypeLike = np.float64) -> list[np.ndarray]:
    """Return the zero tensor as a train of rank 1."""
    return [np.zeros((1, size, 1), dtype) for size in shape]


def scaled(cores: Cores, factor: complex) -> list[np.ndarray]:
    """Return the train times a number, which goes into the last core."""
    return [*cores[:-1], factor * cores[-1]]


def summed(*trains: Cores) -> list[np.ndarray]:
    """Return the sum of trains of one shape. Its cores are block diagonal, so the ranks add up."""
    result = []
    for parts in zip(*trains, strict=True):
        rows = np.cumsum([0, *(part.shape[0] for part in parts)])
        columns = np.cumsum([0, *(part.shape[2] for part in parts)])
        core = np.zeros((rows[-1], parts[0].shape[1], columns[-1]), working_dtype(*parts))
        for k, part in enumerate(parts):
            core[rows[k] : rows[k + 1], :, columns[k] : columns[k + 1]] = part
        result.append(core)
    # The outer ranks must be 1, so the end cores hold their blocks side by side.
    result[0] = result[0].sum(axis=0, keepdims=True)
    result[-1] = result[-1].sum(axis=2, keepdims=True)
    return result


def from_cp(factors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the CP tensor with these (n_k, R) factors, as a train whose bonds all have rank R."""
    middle = [np.eye(factor.shape[1])[:, None, :] * factor for factor in factors[1:-1]]
    return [factors[0][None], *middle, factors[-1].T[:, :, None]]


def from_offsets(offsets: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the train of ``offsets[0][i] + offsets[1][j] + …``, for one vector for each mode.

    Bonds between two modes whose offsets vary have rank 2, and the others rank 1.
    """
    varying = [mode for mode, offset in enumerate(offsets) if (offset != offset[0]).any()] or [0]
    first, last = varying[0], varying[-1]
    constant = sum(offset[0] for mode, offset in enumerate(offsets) if mode not in varying)
    cores = []
    for mode, offset in enumerate(offsets):
        if not first <= mode <= last:
            cores.append(np.ones((1, len(offset), 1)))
            continue
        # Each slice is [[1, offset], [0, 1]], so the row (1, sum so far) passes from core to core.
        core = np.repeat(np.eye(2, dtype=working_dtype(*offsets))[:, None, :], len(offset), axis=1)
        if mode in varying:
            core[0, :, 1] = offset
        if mode == first:
            core[0, :, 1] += constant
            core = core[:1]  # the row starts as (1, 0)
        if mode == last:
            core = core[:, :, 1:]  # only the sum is wanted
        cores.append(core)
    return cores


def bond_spectra(cores: Cores) -> list[np.ndarray]:
    """Return, for each bond, the singular values of the matrix with the modes before it as rows."""
    return [np.linalg.svd(tall(core), compute_uv=False) for core in centre_cores(cores)[:-1]]


def centre_cores(cores: Cores) -> list[np.ndarray]:
    """Return each core as it is when those before it are left-orthogonal, and those after right.

    These do not form a train together. Each one's unfolding along its middle has the singular
    values and left singular vectors of the tensor's unfolding along that mode.
    """
    result = []
    carried = np.ones((1, 1))
    for core in right_orthogonal(cores):
        result.append(from_left(carried, core))
        carried = split_left(result[-1])[1]
    return result


def rounded(
    cores: Cores, rank: Sequence[int] | None = None, floor: float | None = None
) -> list[np.ndarray]:
    """Approximate a train by one of lower rank, by truncated SVDs (TT rounding).

    Parameters
    ----------
    cores : list of arrays
    rank : sequence of int, optional
        The most for each bond.
    floor : float, optional
        Each bond also drops singular values that are not above this share of its largest, but
        keeps one.

    Returns
    -------
    list of arrays
        A left-orthogonal train of an attainable rank. Its error is at most ``√(K − 1)`` times
        the least possible.
    """
    cores = right_orthogonal(cores)
    shape = [core.shape[1] for core in cores]
    if rank is None:
        rank = [len(core) for core in cores[1:]]
    limits = attainable_rank(shape, rank)
    result = []
    carried = np.ones((1, 1))
    for core, limit in zip(cores[:-1], limits, strict=True):
        core = from_left(carried, core)
        basis, carried = _truncated(tall(core), limit, floor)
        result.append(basis.reshape(*core.shape[:2], -1))
    return _attainable([*result, from_left(carried, cores[-1])])


def rounded_within(
    cores: Cores, limits: Sequence[int], tol: float | None
) -> tuple[list[np.ndarray], float]:
    """Round a train as `rounded` does, but to a bound on its relative error.

    Parameters
    ----------
    cores : list of arrays
    limits : sequence of int
        The most for each bond's rank. They come before `tol`.
    tol : float or None

    Returns
    -------
    cores : list of arrays
        Left-orthogonal, unless the norm is beyond the range of floats.
    error : float
        Relative to the train's own norm, however much its terms cancel.
    """
    cores, exponent = _right_orthogonal_near_one(cores)
    limits = attainable_rank([core.shape[1] for core in cores], limits)
    budget = Budget(tol, frobenius(cores[0]), len(limits))
    result = []
    carried = np.ones((1, 1))
    for core, limit in zip(cores[:-1], limits, strict=True):
        core = from_left(carried, core)
        basis, carried = split_by_svd(tall(core), limit, budget)
        result.append(basis.reshape(*core.shape[:2], -1))
    result = _attainable([*result, from_left(carried, cores[-1])])
    if abs(exponent) <= _LARGEST_EXPONENT:
        return [*result[:-1], times_power_of_two(result[-1], exponent)], budget.error
    shares = np.diff(np.linspace(0, exponent, len(result) + 1).round()).astype(int).tolist()
    return list(map(times_power_of_two, result, shares)), budget.error


def _right_orthogonal_near_one(cores: Cores) -> tuple[list[np.ndarray], int]:
    """Return the right-orthogonal train of ``X / 2^e``, whose norm is near 1, and ``e``.

    At high order, the norm of a tensor with ordinary entries may itself be no float.
    """
    result = []
    carried = np.ones((1, 1))
    exponent = 0
    for core in mirrored(cores):
        scaled_core, shift = _normalised(from_left(carried, core))
        exponent += shift
        basis, carried = split_left(scaled_core)
        result.append(basis)
    return mirrored([*result[:-1], scaled_core]), exponent


def truncated(
    array: np.ndarray, limits: Sequence[int], budget: Budget, split: Split = split_by_svd
) -> list[np.ndarray]:
    """Find the TT-SVD of a dense array within a `budget`, which has a step for each bond.

    `limits` are the most for each bond's rank, and `split` truncates one matrix. The train is
    left-orthogonal, and of an attainable rank.
    """
    result = []
    rest = array.reshape(1, -1)
    for size, limit in zip(array.shape[:-1], attainable_rank(array.shape, limits), strict=True):
        basis, rest = split(rest.reshape(len(rest) * size, -1), limit, budget)
        result.append(basis.reshape(-1, size, len(rest)))
    return _attainable([*result, rest[:, :, None]])


def from_dense(
    array: np.ndarray, rank: Sequence[int] | None = None, floor: float | None = None
) -> list[np.ndarray]:
    """Approximate a dense array by a train (the TT-SVD). The rest is as for `rounded`."""
    if rank is None:
        rank = [array.size] * (array.ndim - 1)
    limits = attainable_rank(array.shape, rank)
    result = []
    rest = np.asarray(array, working_dtype(array)).reshape(1, -1)
    for size, limit in zip(array.shape[:-1], limits, strict=True):
        basis, rest = _truncated(rest.reshape(len(rest) * size, -1), limit, floor)
        result.append(basis.reshape(-1, size, len(rest)))
    return _attainable([*result, rest[:, :, None]])


def _truncated(
    matrix: np.ndarray, limit: int, floor: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the left singular vectors that `limit` and `floor` keep, and `matrix` in them."""
    vectors, values = exact_spectrum(matrix)
    if floor is not None:
        limit = min(limit, max(1, int(np.count_nonzero(values > floor * values[0]))))
    basis = np.ascontiguousarray(vectors[:, :limit])
    return basis, adjoint(basis) @ matrix


def _attainable(cores: list[np.ndarray]) -> list[np.ndarray]:
    """Lower any rank that exceeds ``n_{k+1} r_{k+1}``, and keep the train left-orthogonal.

    Cutting one bond can leave the bond before it above that limit.
    """
    if all(len(core) <= core[0].size for core in cores):
        return cores
    return left_orthogonal(right_orthogonal(cores))
