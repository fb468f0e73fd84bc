"""Operations on factored tensors that autograd, JAX and PyTorch can differentiate, for costs.

They take the plain arrays of a manifold's point, and return an array of the same library. ``xp`` is
that library's module. The formulas use only what all three spell alike, and assign nothing in
place.

The entries of a tensor in NumPy's or autograd's float64 arrays come from the compiled kernels
instead. All take complex arrays too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from autograd.tracer import getval
from numpy.typing import ArrayLike

from ..data.cp_layout import CPEntries
from ..data.memory import require_dense
from ..data.tt_layout import TrainLayout
from ..data.tucker_layout import TuckerEntries
from ..tensors.tt_algebra import check_cores
from .compiled import Sampled, compiled_values
from .layout_cache import LayoutCache, check_index_type, checked_copy, index_array
from .libraries import conjugate, in_one_library, is_traced_by_jax, real_part
from .operators import is_operator, matmul

#: From a library, a tensor's arrays and each mode's indices, to the tensor's values there.
Formula = Callable[[ModuleType, list[Any], Any], Any]

_LAYOUTS = LayoutCache()


def mode_product(tensor: Any, matrix: Any, mode: int) -> Any:
    """``tensor ×_mode matrix``: multiply every fibre along ``mode`` by the matrix.

    Parameters
    ----------
    tensor : array
    matrix : array, sparse matrix or LinearOperator, of shape (m, tensor.shape[mode])
    mode : int
        A negative one counts from the last.

    Returns
    -------
    array
        Its size in that mode is m.

    Examples
    --------
    >>> mode_product(np.ones((2, 3, 4)), np.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    shape, matrix_shape = _shape(tensor), _shape(matrix)
    order = len(shape)
    if not -order <= mode < order:
        raise ValueError(f"A tensor of order {order} has no mode {mode}.")
    mode %= order
    if len(matrix_shape) != 2 or matrix_shape[1] != shape[mode]:
        raise ValueError(
            f"Mode {mode} has size {shape[mode]}, so it needs a matrix with that many "
            f"columns, not one of shape {matrix_shape}."
        )
    if is_operator(matrix):
        xp, (tensor,) = in_one_library([tensor])
        unfolding = xp.reshape(xp.moveaxis(tensor, mode, 0), (shape[mode], -1))
        product = xp.reshape(matmul(matrix, unfolding), (-1, *shape[:mode], *shape[mode + 1 :]))
    else:
        xp, (tensor, matrix) = in_one_library([tensor, matrix])
        product = xp.tensordot(matrix, tensor, ([1], [mode]))
    return xp.moveaxis(product, 0, mode)


def tucker_dense(core: Any, factors: Sequence[Any]) -> Any:
    """The full tensor ``core ×_1 factors[0] ⋯ ×_K factors[K − 1]``.

    Parameters
    ----------
    core : array of shape (r_1, …, r_K)
    factors : sequence of arrays of shape (n_k, r_k)

    Returns
    -------
    array of shape (n_1, …, n_K)

    Examples
    --------
    >>> tucker_dense(np.ones((1, 1)), [np.array([[1.0], [2.0]]), np.array([[3.0]])])
    array([[3.],
           [6.]])
    """
    _tucker_shape(core, factors)
    for mode, factor in enumerate(factors):
        core = mode_product(core, factor, mode)
    return core


def tucker_entries(core: Any, factors: Sequence[Any], indices: ArrayLike) -> Any:
    """A Tucker tensor's values at some indices, without building the full tensor.

    Parameters
    ----------
    core : array of shape (r_1, …, r_K)
    factors : sequence of arrays of shape (n_k, r_k)
    indices : integer array of shape (m, K)
        In any order, and rows may repeat. One that is negative or too large raises ValueError.

    Returns
    -------
    array of shape (m,)

    Examples
    --------
    >>> tucker_entries(np.ones((1, 1)), [np.array([[1.0], [2.0]]), np.array([[3.0]])], [[1, 0]])
    array([6.])
    """
    shape = _tucker_shape(core, factors)
    return _entries([core, *factors], indices, shape, TuckerEntries, _tucker_formula)


def _tucker_formula(xp: ModuleType, arrays: list[Any], columns: Any) -> Any:
    """Contract the core with each entry's row of one factor after another."""
    core, *factors = arrays
    # The largest rank goes first, which leaves the least to hold for each entry.
    modes = sorted(range(len(factors)), key=lambda mode: -core.shape[mode])
    first, *rest = modes
    ordered = xp.moveaxis(core, tuple(modes), tuple(range(len(modes))))
    unfolding = xp.reshape(ordered, (core.shape[first], -1))
    values = xp.matmul(factors[first][columns[first]], unfolding)
    for mode in rest:
        count, width = values.shape
        rank = core.shape[mode]
        blocks = xp.reshape(values, (count, rank, width // rank))
        values = xp.einsum("er,ers->es", factors[mode][columns[mode]], blocks)
    return xp.ravel(values)


def tucker_norm(core: Any, factors: Sequence[Any], *, squared: bool = False) -> Any:
    """A Tucker tensor's Frobenius norm, for any factors, without building the full tensor.

    Parameters
    ----------
    core : array of shape (r_1, …, r_K)
    factors : sequence of arrays of shape (n_k, r_k)
    squared : bool
        Return the square, which is differentiable at zero too.

    Returns
    -------
    scalar

    Examples
    --------
    >>> float(tucker_norm(np.ones((1, 1)), [np.array([[3.0], [4.0]]), np.array([[2.0]])]))
    10.0
    """
    _tucker_shape(core, factors)
    xp, (core, *factors) = in_one_library([core, *factors])
    grams = [xp.matmul(conjugate(xp, factor).T, factor) for factor in factors]
    square = real_part(xp, xp.sum(conjugate(xp, core) * tucker_dense(core, grams)))
    return square if squared else xp.sqrt(xp.abs(square))


def tt_dense(cores: Sequence[Any]) -> Any:
    """The full tensor of a train.

    Parameters
    ----------
    cores : sequence of arrays of shape (r_{k−1}, n_k, r_k)
        The first and last ranks are 1.

    Returns
    -------
    array of shape (n_1, …, n_K)

    Examples
    --------
    >>> tt_dense([np.ones((1, 2, 3)), np.ones((3, 1, 1))])
    array([[3.],
           [3.]])
    """
    shape = train_shape(cores)
    require_dense(shape, 2, "tt_dense", "Use tt_entries(cores, indices) for the entries needed.")
    xp, cores = in_one_library(cores)
    result = cores[0]
    for core in cores[1:]:
        rank = core.shape[0]
        result = xp.matmul(xp.reshape(result, (-1, rank)), xp.reshape(core, (rank, -1)))
    return xp.reshape(result, shape)


def tt_entries(cores: Sequence[Any], indices: ArrayLike) -> Any:
    """A train's values at some indices, without building the full tensor.

    Parameters
    ----------
    cores : sequence of arrays of shape (r_{k−1}, n_k, r_k)
    indices : integer array of shape (m, K)
        In any order, and rows may repeat. One that is negative or too large raises ValueError.

    Returns
    -------
    array of shape (m,)

    Examples
    --------
    >>> tt_entries([np.ones((1, 2, 3)), np.ones((3, 1, 1))], [[1, 0]])
    array([3.])
    """
    return _entries(list(cores), indices, train_shape(cores), TrainLayout, _train_formula)


def _train_formula(xp: ModuleType, cores: list[Any], columns: Any) -> Any:
    """Multiply each entry's slices of the cores, from the left."""
    values = cores[0][0][columns[0]]
    for core, column in zip(cores[1:], columns[1:], strict=True):
        values = xp.einsum("er,ers->es", values, xp.swapaxes(core, 0, 1)[column])
    return xp.ravel(values)


def tt_norm(cores: Sequence[Any], *, squared: bool = False) -> Any:
    """The Frobenius norm of a train, for cores in any form, without building the full tensor.

    Parameters
    ----------
    cores : sequence of arrays of shape (r_{k−1}, n_k, r_k)
    squared : bool
        Return the square, which is differentiable at zero too.

    Returns
    -------
    scalar

    Examples
    --------
    >>> float(tt_norm([np.ones((1, 4, 3)), np.ones((3, 1, 1))]))
    6.0
    """
    train_shape(cores)
    xp, (first, *rest) = in_one_library(cores)
    both_axes = ([0, 1], [0, 1])
    # The cores before a bond, contracted with themselves.
    gram = xp.tensordot(conjugate(xp, first), first, both_axes)
    for core in rest:
        gram = xp.tensordot(conjugate(xp, core), xp.tensordot(gram, core, 1), both_axes)
    square = real_part(xp, gram[0, 0])
    return square if squared else xp.sqrt(xp.abs(square))


def cp_dense(factors: Sequence[Any]) -> Any:
    """The full tensor ``Σ_r factors[0][:, r] ⊗ ⋯ ⊗ factors[K − 1][:, r]``.

    Parameters
    ----------
    factors : sequence of two or more arrays of shape (n_k, rank)
        To weigh the components, multiply one factor by the weights.

    Returns
    -------
    array of shape (n_1, …, n_K)

    Examples
    --------
    >>> cp_dense([np.array([[1.0, 1.0], [2.0, 0.0]]), np.array([[3.0, 4.0]])])
    array([[7.],
           [6.]])
    """
    shape = _cp_shape(factors)
    require_dense(shape, 2, "cp_dense", "Use cp_entries(factors, indices) for the entries needed.")
    xp, factors = in_one_library(factors)

    def khatri_rao(left: Any, right: Any) -> Any:
        products = left[:, None, :] * right[None, :, :]
        return xp.reshape(products, (len(left) * len(right), left.shape[1]))

    # One product of two halves, cut where the larger of them is smallest.
    before = np.cumprod(shape, dtype=float)
    cut = 1 + int(np.argmin(np.maximum(before, before[-1] / np.maximum(before, 1))[:-1]))
    left = functools.reduce(khatri_rao, factors[:cut])
    right = functools.reduce(khatri_rao, factors[cut:])
    return xp.reshape(xp.matmul(left, right.T), shape)


def cp_entries(factors: Sequence[Any], indices: ArrayLike) -> Any:
    """A CP tensor's values at some indices, without building the full tensor.

    Parameters
    ----------
    factors : sequence of two or more arrays of shape (n_k, rank)
    indices : integer array of shape (m, K)
        In any order, and rows may repeat. One that is negative or too large raises ValueError.

    Returns
    -------
    array of shape (m,)

    Examples
    --------
    >>> cp_entries([np.array([[1.0, 1.0], [2.0, 0.0]]), np.array([[3.0, 4.0]])], [[1, 0], [0, 0]])
    array([6., 7.])
    """
    return _entries(list(factors), indices, _cp_shape(factors), CPEntries, _cp_formula)


def _cp_formula(xp: ModuleType, factors: list[Any], columns: Any) -> Any:
    """Sum the elementwise product of each entry's rows."""
    product = factors[0][columns[0]]
    for factor, column in zip(factors[1:], columns[1:], strict=True):
        product = product * factor[column]
    return xp.sum(product, 1)


def _entries(
    arrays: list[Any],
    indices: Any,
    shape: tuple[int, ...],
    kind: Callable[..., Sampled],
    formula: Formula,
) -> Any:
    """A tensor's values, from the kernels of this `kind` of layout or else by the `formula`."""
    if is_traced_by_jax(indices):
        return _entries_at_unknown(arrays, indices, shape, formula)
    indices = index_array(indices, len(shape))
    if len(indices) > 0 and len(shape) > 1 and _suit_kernels(arrays):
        return compiled_values(*arrays, sampled=_LAYOUTS.layout(kind, indices, shape))
    xp, arrays = in_one_library(arrays)
    return formula(xp, arrays, checked_copy(indices, shape).T)


def _entries_at_unknown(
    arrays: list[Any], indices: Any, shape: tuple[int, ...], formula: Formula
) -> Any:
    """The values at indices that JAX is tracing, with NaN for any that lie outside the tensor.

    Compiled code cannot raise an error, and JAX itself would wrap or clip such an index.
    """
    check_index_type(indices, len(shape))
    xp, (indices, *arrays) = in_one_library([indices, *arrays])
    inside = xp.all((indices >= 0) & (indices < np.array(shape)), axis=1)
    values = formula(xp, arrays, indices.T)
    return values * xp.where(inside, 1.0, np.nan)


def _suit_kernels(arrays: Sequence[Any]) -> bool:
    """Whether these are NumPy's arrays or autograd's, not empty, and together of type float64."""
    plain = [getval(array) for array in arrays]
    if not all(type(array) is np.ndarray and array.size for array in plain):
        return False
    return np.result_type(*{array.dtype for array in plain}) == np.float64


def _shape(array: Any) -> tuple[int, ...]:
    return tuple(np.shape(getval(array)))


def _tucker_shape(core: Any, factors: Sequence[Any]) -> tuple[int, ...]:
    """Return the shape of the tensor, or raise unless each mode of the core has its factor."""
    shapes = [_shape(factor) for factor in factors]
    if [shape[1:] for shape in shapes] != [(rank,) for rank in _shape(core)]:
        raise ValueError(
            f"A core of shape {_shape(core)} needs one factor for each mode, with that many "
            f"columns, but the factors have shapes {shapes}."
        )
    return tuple(shape[0] for shape in shapes)


def train_shape(cores: Sequence[Any]) -> tuple[int, ...]:
    """Return the shape of the tensor, or raise if the cores do not form a train."""
    shapes = [_shape(core) for core in cores]
    check_cores(shapes)
    return tuple(shape[1] for shape in shapes)


def _cp_shape(factors: Sequence[Any]) -> tuple[int, ...]:
    """Return the shape of the tensor, or raise unless the factors are matrices of one rank."""
    shapes = [_shape(factor) for factor in factors]
    if len(shapes) < 2 or any(len(shape) != 2 or shape[1:] != shapes[0][1:] for shape in shapes):
        raise ValueError(
            "A CP tensor needs 2 or more factors, each a matrix with one column for each "
            f"component; got shapes {shapes}."
        )
    return tuple(shape[0] for shape in shapes)
