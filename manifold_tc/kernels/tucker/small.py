"""The Tucker kernels in NumPy, for small tensors (see `manifold_tc.kernels.small`).

Each group of entries lies in a dense matrix, where the model is ``a M bᵀ``. With ``Z`` the loss's
derivatives in that matrix, and zeros in its gaps, the gradients are ``aᵀ Z b`` in ``M``, ``Z b Mᵀ``
in ``a``, and ``Zᵀ a M`` in ``b``. A name with ``d`` is a derivative along the direction.
"""

from __future__ import annotations

import numpy as np

from ..small import scattered
from .fibres import GAUSS_NEWTON, GRADIENT, SPLIT_HESSIAN, VALUES

Array = np.ndarray


@np.errstate(over="ignore", invalid="ignore")  # as silent as the kernel, for a step that diverges
def sweep(
    task: int,
    tree: tuple[Array, ...],
    matrices: Array,
    a: Array,
    b: Array,
    changes: Array,
    da: Array,
    db: Array,
    slopes: Array,
    curvatures: Array,
    sums: tuple[Array, ...],
    work: Array,
) -> None:
    """Do what `manifold_tc.kernels.tucker.sweep` does, with its arguments. `work` is not used."""
    count, rank_a, rank_b = matrices.shape
    a, da = a[:, :rank_a], da[:, :rank_a]
    b, db = b[:, :rank_b], db[:, :rank_b]
    shape = (count, len(a), len(b))
    entries, cells = _cells(tree, shape)
    am = a @ matrices
    if task == VALUES:
        slopes[entries] = (am @ b.T).take(cells)
        return

    sum_m, sum_a, sum_b, gradient_m = sums
    sum_a, sum_b = sum_a[:, :rank_a], sum_b[:, :rank_b]

    def add_gradient(numbers: Array) -> None:
        """Add the gradient of ``numbers @ values`` to the sums."""
        z = scattered(cells, numbers, shape)
        zb = z @ b
        sum_m[:] += a.T @ zb
        sum_a[:] += _summed_products(zb, matrices)
        sum_b[:] += _stacked(z).T @ _stacked(am)

    if task == GRADIENT:
        add_gradient(slopes[entries])
        return

    d_am = da @ matrices + a @ changes
    moves = (d_am @ b.T + am @ db.T).take(cells)
    if task == SPLIT_HESSIAN:
        curvatures[entries] = moves
    else:
        add_gradient(moves * curvatures[entries] if len(curvatures) else moves)
    if task == GAUSS_NEWTON:
        return

    z = scattered(cells, slopes[entries], shape)
    zb, d_zb = z @ b, z @ db
    sum_m += a.T @ d_zb + da.T @ zb
    sum_a += _summed_products(d_zb, matrices) + _summed_products(zb, changes)
    sum_b += _stacked(z).T @ _stacked(d_am)
    gradient_m += a.T @ zb


def add_rows(out: Array, rows: Array, values: Array) -> None:
    """``out[rows] += values``, where rows may repeat."""
    np.add.at(out, rows, values)


def _cells(tree: tuple[Array, ...], shape: tuple[int, int, int]) -> tuple[slice, Array]:
    """The range of the groups' entries, and the flat position of each in an array of `shape`."""
    groups, fibres, rows_a, rows_b = tree
    pointers = fibres[groups[0] : groups[-1] + 1].astype(np.intp)
    entries = slice(pointers[0], pointers[-1])
    group_of_fibre = np.repeat(np.arange(shape[0]), np.diff(groups))
    fibre_starts = (group_of_fibre * shape[1] + rows_a[groups[0] : groups[-1]]) * shape[2]
    return entries, np.repeat(fibre_starts, np.diff(pointers)) + rows_b[entries]


def _summed_products(left: Array, right: Array) -> Array:
    """The sum of ``left[g] @ right[g].T`` over the groups."""
    return (left @ right.transpose(0, 2, 1)).sum(axis=0)


def _stacked(matrices: Array) -> Array:
    """The groups' matrices one above the other."""
    return matrices.reshape(-1, matrices.shape[2])
