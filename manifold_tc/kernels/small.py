"""What the NumPy forms of the kernels share. Small tensors use those forms, and compile nothing.

Compiling the kernels takes many times as long as fitting a small tensor. Such a tensor also fits
in the cache whole, so a pass over its entries can be a few matrix products over all its cells,
with zeros in the gaps. Only the shape decides which form runs, never what is already compiled, so
a fit gives the same result every time. The two forms agree within rounding.

For a CP model, the *unfolding* along a mode has a row for each slice of that mode, and a column
for each combination of the other modes' indices. The *basis* has a row for each such column: the
elementwise product of its rows in the other factors.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

Array = np.ndarray

# Within both limits, NumPy costs a fit about as much time as loading cached kernels would.
# The slices count because each has a system of equations, for which LAPACK is called.
_MOST_CELLS = 10_000
_MOST_SLICES = 128


def is_small(shape: Sequence[int]) -> bool:
    """Whether a tensor is fitted in NumPy.

    Parameters
    ----------
    shape : sequence of int

    Returns
    -------
    bool
    """
    return sum(shape) <= _MOST_SLICES and math.prod(shape) <= _MOST_CELLS


def basis_of(factors: Sequence[Array]) -> Array:
    """The Khatri–Rao product of some factors, in double precision.

    Parameters
    ----------
    factors : sequence of arrays of shape (n_k, rank)

    Returns
    -------
    ndarray of shape (Π n_k, rank)
        The last factor's index runs fastest.
    """
    basis = factors[0].astype(np.float64)
    for factor in factors[1:]:
        basis = (basis[:, None] * factor).reshape(len(basis) * len(factor), -1)
    return basis


def cells_of(slices: Array, others: Array, modes: Sequence[int], offsets: Sequence[int]) -> Array:
    """Find each entry's flat position in an unfolding.

    Parameters
    ----------
    slices : ndarray of shape (m,)
        Each entry's row of the unfolding.
    others : ndarray of shape (m, len(modes))
        Its rows in the other factors, which are numbered as if all lay one above the other.
    modes : sequence of int
        The mode of each column of `others`.
    offsets : sequence of int
        In that numbering, mode k has the rows from ``offsets[k]`` to ``offsets[k + 1]``.

    Returns
    -------
    ndarray of shape (m,)
    """
    cells = slices.astype(np.intp)
    for column, mode in zip(others.T, modes, strict=True):
        cells *= offsets[mode + 1] - offsets[mode]
        cells += column
        cells -= offsets[mode]
    return cells


def scattered(cells: Array, numbers: Array | None, shape: tuple[int, ...]) -> Array:
    """Add one number for each entry into an array of zeros.

    Parameters
    ----------
    cells : ndarray of shape (m,)
        Flat positions, which may repeat.
    numbers : ndarray of shape (m,), or None for ones
    shape : tuple of int

    Returns
    -------
    ndarray
        Of this shape, in double precision.
    """
    sums = np.bincount(cells, numbers, math.prod(shape))
    return sums.astype(np.float64, copy=False).reshape(shape)


def normal_equations(
    cells: Array, count: int, basis: Array, targets: Array, roots: Array
) -> tuple[Array, Array]:
    """Sum ``w z zᵀ`` and ``w y z`` over each slice's entries, whose rows of the basis are ``z``.

    Parameters
    ----------
    cells : ndarray of shape (m,)
        From `cells_of`.
    count : int
        The number of slices.
    basis : ndarray of shape (columns, rank)
    targets, roots : ndarray of shape (m,)
        Each entry's ``y``, and the square root of its weight ``w``. Empty `roots` stand for ones.

    Returns
    -------
    grams : ndarray of shape (count, rank, rank)
    sides : ndarray of shape (count, rank)
    """
    columns, rank = basis.shape
    weights = np.square(roots, dtype=np.float64) if len(roots) else None
    weighted_targets = targets if weights is None else weights * targets
    sides = scattered(cells, weighted_targets, (count, columns)) @ basis
    by_cell = scattered(cells, weights, (count, columns))
    transposed = np.ascontiguousarray(basis.T)
    if rank < count:  # form the smaller of the two temporary arrays
        grams = by_cell @ (transposed[:, None] * transposed).reshape(rank * rank, columns).T
    else:
        grams = (by_cell[:, None] * transposed).reshape(count * rank, columns) @ basis
    return grams.reshape(count, rank, rank), sides
