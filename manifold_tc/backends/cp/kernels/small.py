"""The CP kernels in NumPy, for small tensors (see `manifold_tc.kernels.small`).

The model's unfolding along a mode is ``A Zᵀ``, for that mode's factor ``A`` and the Khatri–Rao
product ``Z`` of the others, which is called the basis. Like the kernels, these functions pass on
infinities and NaN in silence, and their callers deal with a step that diverges.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from manifold_tc.kernels.small import basis_of, cells_of, normal_equations, scattered

from .slices import Slices

Array = np.ndarray
Factors = Sequence[Array]

# As in `rows.solve`: a pivot counts above so many rounding errors of its diagonal element, and a
# row with too few entries is damped by this share of the mean diagonal, times √epsilon.
_PIVOT_ROUNDINGS = 16
_DAMPING = 1 / 64


@np.errstate(over="ignore", invalid="ignore")
def model_values(slices: Slices, factors: Factors) -> Array:
    """The model at each entry, in the layout's order."""
    cells, modes = _unfolded(slices, factors)
    return (factors[slices.mode] @ basis_of([factors[k] for k in modes]).T).take(cells)


@np.errstate(over="ignore", invalid="ignore")
def squared_error(slices: Slices, factors: Factors) -> float:
    """The weighted squared error ``Σ w (model − y)²``."""
    errors = model_values(slices, factors) - slices.values
    if len(slices.roots):
        errors *= slices.roots
    return float(errors @ errors)


@np.errstate(over="ignore", invalid="ignore")
def equations(slices: Slices, factors: Factors) -> tuple[Array, Array]:
    """The Gram matrices (n, rank, rank) and right sides (n, rank) of the n ``slices.rows``."""
    cells, modes = _unfolded(slices, factors)
    basis = basis_of([factors[k] for k in modes])
    count = len(factors[slices.mode])
    grams, sides = normal_equations(cells, count, basis, slices.values, slices.roots)
    return grams[slices.rows], sides[slices.rows]


@np.errstate(over="ignore", invalid="ignore")
def derivative_rows(
    slices: Slices, factors: Factors, slopes: Array, curvatures: Array, changes: Factors | None
) -> Array:
    """The loss's gradient in ``slices.rows``, or that gradient's derivative along `changes`.

    `slopes` and `curvatures` are the loss's first two derivatives at each entry.
    """
    cells, modes = _unfolded(slices, factors)
    own, basis = factors[slices.mode], basis_of([factors[k] for k in modes])
    shape = (len(own), len(basis))
    if changes is None:
        return scattered(cells, slopes, shape)[slices.rows] @ basis
    d_basis = np.zeros_like(basis)
    for moved in modes:  # the product rule
        d_basis += basis_of([changes[k] if k == moved else factors[k] for k in modes])
    moves = (changes[slices.mode] @ basis.T + own @ d_basis.T).take(cells)
    product = scattered(cells, curvatures * moves, shape) @ basis
    product += scattered(cells, slopes, shape) @ d_basis
    return product[slices.rows]


@np.errstate(over="ignore", invalid="ignore")
def solve(
    grams: Array, sides: Array, counts: Array, ridge: Array, noise: Array | None, epsilon: float
) -> tuple[Array, float]:
    """Solve ``(gram + diag(ridge)) a = side`` for each row, as `rows.solve` does.

    `counts` are the rows' numbers of entries, and `epsilon` is the rounding error of the factors.
    With `noise`, each solution moves by ``R⁻¹ noise``, for the upper Cholesky factor ``R``. `grams`
    is overwritten. Returns the solutions, and the sum of ``sideᵀa`` without the noise.
    """
    diagonals = np.einsum("nii->ni", grams)  # a view
    damping = _DAMPING * np.sqrt(epsilon) * diagonals.mean(axis=1) * (counts < sides.shape[1])
    diagonals += np.maximum(ridge, damping[:, None])
    floors = _PIVOT_ROUNDINGS * epsilon * diagonals
    with suppress(np.linalg.LinAlgError):
        lower = np.linalg.cholesky(grams)
        if np.all(np.einsum("nii->ni", lower) ** 2 > floors):
            right_sides = sides[:, :, None]
            if noise is not None:  # R⁻¹ noise is gram⁻¹ Rᵀ noise
                right_sides = np.dstack([right_sides, lower @ noise[:, :, None]])
            solved = np.linalg.solve(grams, right_sides)
            return solved.sum(axis=2), float(np.vdot(solved[:, :, 0], sides))
    return _solve_semidefinite(grams, sides, floors, noise)


def _solve_semidefinite(
    grams: Array, sides: Array, floors: Array, noise: Array | None
) -> tuple[Array, float]:
    """Solve by Cholesky's method, and give 0 to each unknown whose pivot is not above its floor."""
    rank = sides.shape[1]
    upper = np.concatenate([grams, sides[:, :, None]], axis=2)  # the last column becomes R⁻ᵀ side
    inverse_roots = np.zeros_like(sides)
    for i in range(rank):
        row = upper[:, i, i:]
        row -= np.einsum("nk,nkj->nj", upper[:, :i, i], upper[:, :i, i:])
        is_kept = row[:, 0] > floors[:, i]
        inverse_roots[is_kept, i] = row[is_kept, 0] ** -0.5
        row *= inverse_roots[:, i, None]
    forward = upper[:, :, rank]
    solutions = forward.copy() if noise is None else forward + noise
    for i in reversed(range(rank)):
        solutions[:, i] -= np.einsum("nj,nj->n", upper[:, i, i + 1 : rank], solutions[:, i + 1 :])
        solutions[:, i] *= inverse_roots[:, i]
    return solutions, float(np.sum(forward**2))


def _unfolded(slices: Slices, factors: Factors) -> tuple[Array, list[int]]:
    """Each entry's flat position in the unfolding, and the other modes in the layout's order."""
    sizes = [len(factor) for factor in factors]
    longest_first = sorted(range(len(sizes)), key=lambda mode: -sizes[mode])
    modes = [mode for mode in longest_first if mode != slices.mode]
    rows = np.repeat(slices.rows, slices.counts)
    offsets = np.cumsum([0, *sizes]).tolist()
    return cells_of(rows, slices.others[: len(rows)], modes, offsets), modes
