"""`matmul`: a SciPy sparse matrix or linear operator times an array that is being differentiated.

No autodiff library can trace SciPy's code. None has to: the map ``x ↦ A x`` is linear, so its
derivative is itself in forward mode, and ``g ↦ Aᵀ g`` in reverse mode. Each library is told so
here. Both rules are products of the same kind, so derivatives of any order follow.
"""

from __future__ import annotations

import functools
import sys
from typing import Any

import autograd.numpy as anp
import numpy as np
import scipy.sparse
from autograd.extend import defjvp, defvjp, primitive
from scipy.sparse.linalg import LinearOperator

from .libraries import as_numpy, in_one_library, is_jax, is_torch


def matmul(matrix: Any, array: Any) -> Any:
    """``matrix @ array``, where either may be a SciPy sparse matrix or a `LinearOperator`.

    autograd, JAX and PyTorch differentiate it in the other argument, to any order. Two dense
    arrays are multiplied as usual.

    Parameters
    ----------
    matrix : sparse matrix, LinearOperator or array, of shape (m, n)
        An operator needs its adjoint, ``rmatvec``, for a gradient.
    array : array of shape (n,) or (n, r)

    Returns
    -------
    array of shape (m,) or (m, r)
        It belongs to the same library as `array`.

    Examples
    --------
    >>> import autograd
    >>> difference = scipy.sparse.csr_array([[1.0, -1.0, 0.0], [0.0, 1.0, -1.0]])
    >>> autograd.grad(lambda x: anp.sum(matmul(difference, x) ** 2))(np.array([0.0, 1.0, 3.0]))
    array([-2., -2.,  4.])
    """
    if is_operator(matrix) and is_operator(array):
        return matrix @ array
    if is_operator(matrix):
        array = _checked_operand(array, matrix, axis=0)
        return _apply(matrix, array)
    if is_operator(array):
        rows = _checked_operand(matrix, array, axis=-1)
        if rows.ndim == 1:
            return _apply(array.T, rows)
        return _apply(array.T, rows.T).T
    xp, (matrix, array) = in_one_library([matrix, array])
    return xp.matmul(matrix, array)


def is_operator(value: object) -> bool:
    """Whether this is a SciPy sparse matrix or linear operator."""
    return scipy.sparse.issparse(value) or isinstance(value, LinearOperator)


def _checked_operand(array: Any, operator: Any, axis: int) -> Any:
    """Refuse an array unless its `axis` meets the operator: 0 on its right, and -1 on its left."""
    if isinstance(array, list | tuple):
        array = anp.array(array)
    if len(operator.shape) != 2:
        raise ValueError(f"matmul needs a sparse matrix of two dimensions, not {operator.shape}.")
    shape = tuple(anp.shape(array))
    size = operator.shape[1] if axis == 0 else operator.shape[0]
    if len(shape) not in (1, 2) or shape[axis] != size:
        side = "rows" if axis == 0 else "columns"
        raise ValueError(
            f"matmul with a matrix of shape {operator.shape} needs a vector of length {size}, or "
            f"a matrix with {size} {side}; got shape {shape}."
        )
    return array


def _apply(operator: Any, array: Any) -> Any:
    """Return ``operator @ array``, by the rule of the array's library."""
    if is_torch(array):
        return _torch_product().apply(operator, array)
    if is_jax(array):
        return _jax_product().bind(array, operator=_Static(operator))
    return _autograd_product(operator, array)


def _product(operator: Any, array: np.ndarray) -> np.ndarray:
    """Return ``operator @ array`` for a NumPy array, as a new array of `_result_type`."""
    try:
        result = operator @ array
    except (NotImplementedError, TypeError) as error:
        # Without an adjoint, SciPy raises the first for a vector and the second for a matrix.
        if not isinstance(operator, LinearOperator):
            raise
        raise TypeError(
            f"A product with the LinearOperator failed ({error}). To differentiate matmul, give "
            "the operator both matvec and its adjoint, rmatvec."
        ) from error
    # An operator may return its argument, or a buffer that it uses again.
    result = np.array(result, _result_type(operator, array.dtype))
    return result.reshape(operator.shape[0], *array.shape[1:])


def _result_type(operator: Any, dtype: np.dtype) -> np.dtype:
    """The type of a product. It is never an integer: SciPy guesses an operator's type from one."""
    result = np.result_type(operator.dtype, dtype)
    return result if result.kind in "fc" else np.dtype(float)


@primitive
def _autograd_product(operator: Any, array: Any) -> np.ndarray:
    return _product(operator, np.asarray(array))


def _autograd_pullback(result: Any, operator: Any, array: Any) -> Any:
    """Return the reverse rule of `_autograd_product`. A real array has a real gradient."""

    def pull_back(cotangent: Any) -> Any:
        gradient = _autograd_product(operator.T, cotangent)
        return gradient if anp.iscomplexobj(array) else anp.real(gradient)

    return pull_back


defvjp(_autograd_product, _autograd_pullback, argnums=[1])
defjvp(_autograd_product, "same", argnums=[1])


@functools.cache
def _torch_product() -> Any:
    """Define the product as a function of PyTorch's, once that has been imported."""
    torch = sys.modules["torch"]

    class Product(torch.autograd.Function):  # type: ignore[name-defined]
        @staticmethod
        def forward(operator: Any, array: Any) -> Any:
            return torch.as_tensor(_product(operator, as_numpy(array)), device=array.device)

        @staticmethod
        def setup_context(context: Any, inputs: tuple, output: Any) -> None:
            context.operator, array = inputs
            context.is_complex = array.is_complex()

        @staticmethod
        def backward(context: Any, cotangent: Any) -> tuple:
            # PyTorch's gradients are the conjugates of those of autograd and JAX.
            gradient = Product.apply(context.operator.T, cotangent.conj()).conj()
            return None, gradient if context.is_complex else gradient.real

        @staticmethod
        def jvp(context: Any, _: None, change: Any) -> Any:
            return Product.apply(context.operator, change)

        @staticmethod
        def vmap(_: Any, axes: tuple, operator: Any, arrays: Any) -> tuple:
            return _mapped(operator, torch.moveaxis(arrays, axes[1], -1))

    return Product


class _Static:
    """An operator as a parameter of a JAX primitive, which must be hashable."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator


@functools.cache
def _jax_product() -> Any:
    """Define the product as a primitive of JAX's, once that has been imported."""
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    def result_of(array: Any, operator: _Static) -> Any:
        """The shape and type of the product."""
        dtype = jax.dtypes.canonicalize_dtype(_result_type(operator.operator, array.dtype))
        return jax.core.ShapedArray((operator.operator.shape[0], *array.shape[1:]), dtype)

    def evaluate(array: Any, operator: _Static) -> Any:
        return jax.numpy.asarray(_product(operator.operator, np.asarray(array)))

    def call_back(array: Any, operator: _Static) -> Any:
        """Leave compiled code for SciPy."""
        result = result_of(array, operator)

        def multiply(values: Any) -> np.ndarray:
            return _product(operator.operator, np.asarray(values)).astype(result.dtype, copy=False)

        return jax.pure_callback(multiply, jax.ShapeDtypeStruct(result.shape, result.dtype), array)

    def transpose(cotangent: Any, array: Any, operator: _Static) -> list:
        gradient = _apply(operator.operator.T, jax.numpy.asarray(cotangent))
        dtype = array.aval.dtype
        return [(gradient if dtype.kind == "c" else gradient.real).astype(dtype)]

    def batched(arrays: tuple, axes: tuple, operator: _Static) -> tuple:
        return _mapped(operator.operator, jax.numpy.moveaxis(arrays[0], axes[0], -1))

    product = Primitive("scipy_matmul")
    product.def_impl(evaluate)
    product.def_abstract_eval(result_of)
    mlir.register_lowering(product, mlir.lower_fun(call_back, multiple_results=False))
    ad.deflinear2(product, transpose)
    batching.primitive_batchers[product] = batched
    return product


def _mapped(operator: Any, arrays: Any) -> tuple[Any, int]:
    """The rule for ``vmap``: multiply arrays stacked on a last axis, and name that axis."""
    result = _apply(operator, arrays.reshape(len(arrays), -1))
    return result.reshape(operator.shape[0], *arrays.shape[1:]), arrays.ndim - 1
