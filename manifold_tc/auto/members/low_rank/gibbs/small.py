"""A Gibbs step over one CP factor in NumPy, for small tensors (see `manifold_tc.kernels.small`).

Given the other factors, a row's deviation ``d`` from the prior's centre is Gaussian, with the
precision ``P = τ H + prior`` and the mean ``P⁻¹ τ (b − H centre)``. ``H`` and ``b`` are the normal
equations of its slice, and ``τ`` is the noise's precision. For the Cholesky factor ``P = L Lᵀ``,
``P⁻¹ L n`` turns standard normal numbers ``n`` into a draw about that mean.
"""

from __future__ import annotations

import numpy as np

from .....data.indices import without
from .....kernels.small import basis_of, cells_of, normal_equations
from .kernels import SLACK

Array = np.ndarray
Arrays = tuple[Array, ...]


def row_equations(entries: Arrays, factors: list[Array], mode: int) -> tuple[Array, Array]:
    """Return ``H`` and ``b`` for each slice of a mode. `entries` are as for `kernels.row_grams`."""
    pointers, others, targets, roots = entries
    count = len(factors[mode])
    modes = without(range(len(factors)), mode)
    offsets = np.cumsum([0, *map(len, factors)]).tolist()
    cells = cells_of(np.repeat(np.arange(count), np.diff(pointers)), others, modes, offsets)
    return normal_equations(cells, count, basis_of([factors[k] for k in modes]), targets, roots)


def draw_rows(
    equations: tuple[Array, Array],
    precision: float,
    prior: Arrays,
    normals: Array,
    rows: Array,
    means: Array,
) -> None:
    """Do what `kernels.draw_rows` does for all the rows, from their `row_equations`."""
    centre, filters, inverse, row_precisions = prior
    count, lags = len(rows), len(filters) - 1
    grams, sides = precision * equations[0], precision * equations[1]
    diagonals = np.einsum("nii->ni", grams)  # a view
    # The slack pulls towards the present row, and so does not move the solution.
    pulls = sides - grams @ centre + SLACK * diagonals * rows
    diagonals *= 1 + SLACK
    places = np.arange(count)
    grams += row_precisions[np.minimum(places, lags), np.minimum(places[::-1], lags)]

    right_sides = [pulls[:, :, None], np.linalg.cholesky(grams) @ normals[:, :, None]]
    if lags:
        right_sides.append(_couplings(filters, inverse, count))
    solved = np.linalg.solve(grams, np.concatenate(right_sides, axis=2))
    means[:] = solved[:, :, 0]
    spreads, gains = solved[:, :, 1], solved[:, :, 2:]
    if lags:
        # Each row's mean depends on its neighbours, of which the earlier are already drawn anew.
        padded = np.zeros((count + 2 * lags, rows.shape[1]))
        padded[lags:-lags] = rows
        for row in range(count):
            means[row] -= gains[row] @ padded[row : row + 2 * lags + 1].ravel()
            padded[row + lags] = means[row] + spreads[row]
    rows[:] = means + spreads


def _couplings(filters: Array, inverse: Array, count: int) -> Array:
    """Return the blocks of the prior's joint precision that tie each row to its neighbours.

    The shape is (count, rank, (2 lags + 1) rank): the blocks of the rows from `lags` before to
    `lags` after, with zeros for the row itself. `inverse` is the precision of an innovation.
    """
    lags, rank = len(filters) - 1, filters.shape[1]
    blocks = np.zeros((count, rank, 2 * lags + 1, rank))
    for lag in range(lags + 1):
        involved = slice(lags - lag, count - lag)  # the rows that have an innovation `lag` later
        for other in without(range(lags + 1), lag):
            block = filters[lag, :, None] * inverse * filters[other]
            blocks[involved, :, lags + lag - other] += block
    return blocks.reshape(count, rank, -1)
