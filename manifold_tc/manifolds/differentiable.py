"""Operations on factored tensors that autograd and JAX can differentiate, for writing costs.

They take the plain arrays of a manifold's point, and use only operations that both libraries can
trace: nothing is assigned in place. ``xp`` is the NumPy-like module of whichever is tracing.
Values and products are right for complex arrays too. The norms do not conjugate, and refuse them.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import autograd.numpy as anp
import numpy as np
from numpy.typing import ArrayLike

from ..data.memory import require_dense
from ..tensors.dense import require_real
from ..tensors.tt_algebra import check_cores


def mode_product(tensor: Any, matrix: Any, mode: int) -> Any:
    """``tensor ×_mode matrix``: multiply every fibre along ``mode`` by the matrix.

    Examples
    --------
    >>> mode_product(np.ones((2, 3, 4)), np.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    xp = _namespace(tensor, matrix)
    order = xp.ndim(tensor)
    if not -order <= mode < order:
        raise ValueError(f"A tensor of order {order} has no mode {mode}.")
    mode %= order
    if xp.ndim(matrix) != 2 or matrix.shape[1] != tensor.shape[mode]:
        raise ValueError(
            f"Mode {mode} has size {tensor.shape[mode]}, so it needs a matrix with that many "
            f"columns, not one of shape {anp.shape(matrix)}."
        )
    return xp.moveaxis(xp.tensordot(matrix, tensor, axes=([1], [mode])), 0, mode)


def tucker_dense(core: Any, factors: Sequence[Any]) -> Any:
    """The full tensor ``core ×_1 factors[0] ⋯ ×_K factors[K − 1]``.

    Examples
    --------
    >>> tucker_dense(np.ones((1, 1)), [np.array([[1.0], [2.0]]), np.array([[3.0]])])
    array([[3.],
           [6.]])
    """
    _check_factors(core, factors)
    for mode, factor in enumerate(factors):
        core = mode_product(core, factor, mode)
    return core


def tucker_entries(core: Any, factors: Sequence[Any], indices: ArrayLike) -> Any:
    """The tensor's values at ``(m, K)`` indices, without building the full tensor.

    Examples
    --------
    >>> tucker_entries(np.ones((1, 1)), [np.array([[1.0], [2.0]]), np.array([[3.0]])], [[1, 0]])
    array([6.])
    """
    _check_factors(core, factors)
    xp = _namespace(core, *factors)
    columns = _checked_indices(indices, [len(factor) for factor in factors]).T
    # The largest rank goes first, which leaves the least to hold for each entry.
    first, *rest = sorted(range(len(factors)), key=lambda mode: -core.shape[mode])
    unfolding = xp.reshape(xp.transpose(core, (first, *rest)), (core.shape[first], -1))
    values = xp.dot(factors[first][columns[first]], unfolding)
    for mode in rest:
        count, width = values.shape
        rank = core.shape[mode]
        blocks = xp.reshape(values, (count, rank, width // rank))
        values = xp.einsum("er,ers->es", factors[mode][columns[mode]], blocks)
    return xp.ravel(values)


def tucker_norm(core: Any, factors: Sequence[Any], *, squared: bool = False) -> Any:
    """The tensor's Frobenius norm, for any factors, without building the full tensor.

    With ``squared=True`` it is the square, which is differentiable at zero too.

    Examples
    --------
    >>> float(tucker_norm(np.ones((1, 1)), [np.array([[3.0], [4.0]]), np.array([[2.0]])]))
    10.0
    """
    _check_factors(core, factors)
    for array in (core, *factors):
        require_real(array, "The core and factors of tucker_norm")
    xp = _namespace(core, *factors)
    grams = [xp.dot(factor.T, factor) for factor in factors]
    square = xp.sum(core * tucker_dense(core, grams))
    return square if squared else xp.sqrt(xp.abs(square))


def tt_dense(cores: Sequence[Any]) -> Any:
    """The full tensor of a train, whose cores have shapes ``(r_{k−1}, n_k, r_k)``.

    Examples
    --------
    >>> tt_dense([np.ones((1, 2, 3)), np.ones((3, 1, 1))])
    array([[3.],
           [3.]])
    """
    shape = _train_shape(cores)
    require_dense(shape, 2, "tt_dense", "Use tt_entries(cores, indices) for the entries needed.")
    xp = _namespace(*cores)
    result = cores[0]
    for core in cores[1:]:
        rank = core.shape[0]
        result = xp.dot(xp.reshape(result, (-1, rank)), xp.reshape(core, (rank, -1)))
    return xp.reshape(result, shape)


def tt_entries(cores: Sequence[Any], indices: ArrayLike) -> Any:
    """A train's values at ``(m, K)`` indices, without building the full tensor.

    Examples
    --------
    >>> tt_entries([np.ones((1, 2, 3)), np.ones((3, 1, 1))], [[1, 0]])
    array([3.])
    """
    columns = _checked_indices(indices, _train_shape(cores)).T
    xp = _namespace(*cores)
    values = cores[0][0][columns[0]]
    for core, column in zip(cores[1:], columns[1:], strict=True):
        values = xp.einsum("er,ers->es", values, xp.transpose(core, (1, 0, 2))[column])
    return xp.ravel(values)


def tt_norm(cores: Sequence[Any], *, squared: bool = False) -> Any:
    """The Frobenius norm of a train, for cores in any form, without building the full tensor.

    With ``squared=True`` it is the square, which is differentiable at zero too.

    Examples
    --------
    >>> float(tt_norm([np.ones((1, 4, 3)), np.ones((3, 1, 1))]))
    6.0
    """
    _train_shape(cores)
    for core in cores:
        require_real(core, "The cores of tt_norm")
    xp = _namespace(*cores)
    gram = np.ones((1, 1))  # the cores before a bond, contracted with themselves
    for core in cores:
        gram = xp.tensordot(core, xp.tensordot(gram, core, 1), ((0, 1), (0, 1)))
    return gram[0, 0] if squared else xp.sqrt(xp.abs(gram[0, 0]))


def _train_shape(cores: Sequence[Any]) -> tuple[int, ...]:
    """Return the shape of the tensor, or raise if the cores do not form a train."""
    shapes = [anp.shape(core) for core in cores]
    check_cores(shapes)
    return tuple(shape[1] for shape in shapes)


def _namespace(*arrays: Any) -> ModuleType:
    """Return ``jax.numpy`` if an array is JAX's, and otherwise ``autograd.numpy``."""
    # JAX is slow to import, and an array can be its own only if the user has imported it.
    jax = sys.modules.get("jax")
    traced = jax is not None and any(isinstance(array, jax.Array) for array in arrays)
    return sys.modules["jax.numpy"] if traced else anp


def _check_factors(core: Any, factors: Sequence[Any]) -> None:
    """Refuse factors unless there is one for each mode of the core, with as many columns."""
    shapes = [anp.shape(factor) for factor in factors]
    if [shape[1:] for shape in shapes] != [(rank,) for rank in anp.shape(core)]:
        raise ValueError(
            f"A core of shape {anp.shape(core)} needs one factor for each mode, with that many "
            f"columns, but the factors have shapes {shapes}."
        )


def _checked_indices(indices: ArrayLike, shape: Sequence[int]) -> np.ndarray:
    """Return `indices` as an (m, K) integer array, or raise if any lies outside `shape`."""
    indices = np.asarray(indices)
    if indices.ndim != 2 or indices.shape[1] != len(shape) or indices.dtype.kind not in "iu":
        raise ValueError(
            f"indices must be an (m, {len(shape)}) array of integers, not one of shape "
            f"{indices.shape} and type {indices.dtype}."
        )
    outside = (indices < 0) | (indices >= np.asarray(shape))
    if outside.any():
        row, mode = np.argwhere(outside)[0]
        raise ValueError(
            f"Index {indices[row, mode]} in row {row}, mode {mode} is outside 0 to "
            f"{shape[mode] - 1}."
        )
    return indices
