"""What the manifolds of low-rank tensors share, and what problems and solvers ask of them.

The tensors of one shape and one Tucker or tensor-train rank form a smooth manifold inside the
space of all tensors, and take its Frobenius metric. The manifold is open: towards its edge, a
singular value tends to zero, the rank falls, and the curvature grows without bound.

Reference: Uschmajew and Vandereycken, *Geometric methods on low-rank matrix and tensor manifolds*.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import autograd
import autograd.numpy as anp
import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike
from pymanopt.manifolds.manifold import Manifold, RetrAsExpMixin

from .._former_names import FormerNames
from ..tensors.dense import adjoint
from ..tensors.factored import FactoredTensor
from ..tensors.sizes import positive_integer
from .libraries import as_numpy
from .support import TangentVector

Arrays = Sequence[np.ndarray]

#: A point whose smallest singular value is below this share of its largest has lost rank.
LOST = 1e-10
#: Missing components enter at this share of the tensor: too small to matter in it, and large
#: enough for a step along them to show in a cost.
ENTERING = 1e-8
#: Singular values below this share of the largest are raised to it, so that they can be inverted.
SMALLEST_SINGULAR_VALUE = 1e-12

_MOST_ENTRIES = 10**200  # that `typical_dist` counts, so that its square stays finite
_ORTHONORMAL = 1e-12  # how far an entry of UᵀU may be from the identity's


class FixedRank(FormerNames, RetrAsExpMixin, Manifold):
    """Tensors of one `shape` and `rank`, with the Frobenius metric.

    A point is a list of arrays, and a tangent vector is a change of those arrays.
    """

    _former_names = ("frame", "has_full_rank", "nearest_point", "scale_index")

    shape: tuple[int, ...]
    rank: tuple[int, ...]
    #: The array that carries the tensor's size. The others are orthonormal.
    _scale_index: int
    #: The type of the arrays: float64 or complex128.
    dtype: np.dtype = np.dtype(np.float64)
    _is_complex = False

    def __init__(self, rank: str, parameters: int, array_count: int, dtype: DTypeLike) -> None:
        """Take the rank in words, and how many free numbers of type `dtype` a point has."""
        self.dtype = _checked_dtype(dtype)
        self._is_complex = self.dtype.kind == "c"
        tensors = "complex tensors" if self._is_complex else "tensors"
        name = f"Manifold of {'x'.join(map(str, self.shape))} {tensors} of {rank}"
        dimension = 2 * parameters if self._is_complex else parameters
        super().__init__(name, dimension, point_layout=array_count)

    def _normal(self, rng: np.random.Generator, shape: Sequence[int]) -> np.ndarray:
        """Draw an array of the manifold's type, whose entries are Gaussian with variance 1."""
        values = rng.standard_normal(shape)
        if self._is_complex:
            return (values + 1j * rng.standard_normal(shape)) / math.sqrt(2)
        return values

    def _in_own_type(self, arrays: Arrays) -> list[np.ndarray]:
        """Return the arrays in the manifold's type. Those that have it are not copied."""
        return [np.asarray(array, self.dtype) for array in arrays]

    @abstractmethod
    def tensor(self, point: Arrays) -> FactoredTensor:
        """The tensor that a point stands for."""

    @abstractmethod
    def _nearest_point(self, tensor: FactoredTensor, leading: bool = False) -> list[np.ndarray]:
        """A point near any tensor of this shape, or near its `leading` component alone.

        Where the rank falls short, tiny random components make it up, since a solver could not
        leave a lower rank. A zero tensor gives them no scale, and stays zero.
        """

    @abstractmethod
    def _has_full_rank(self, point: Arrays, lost: float = LOST) -> bool:
        """Whether no singular value of a point is below the share `lost` of the largest."""

    @abstractmethod
    def _holds(self, tensor: FactoredTensor) -> bool:
        """Tell whether the tensor's own arrays are a point of full rank, in orthogonal form."""

    @abstractmethod
    def _dense(self, arrays: Any) -> Any:
        """Return the full tensor of a point's arrays, in a way that autograd can differentiate."""

    def _as_dense(self, point: Arrays, derivative: Any, name: str) -> np.ndarray | None:
        """Return a Euclidean derivative that is one full tensor, or None if it comes in parts.

        The parts are the partial derivatives in the point's arrays. Anything else is refused, under
        this `name`.
        """
        if scipy.sparse.issparse(derivative):
            derivative = derivative.toarray()
        if tuple(getattr(derivative, "shape", ())) == self.shape:
            return as_numpy(derivative)
        expected = [array.shape for array in point]
        if isinstance(derivative, list | tuple):
            given: object = [np.shape(part) for part in derivative]
            if given == expected:
                return None
        else:
            given = np.shape(derivative)
            if [np.shape(derivative)[1:]] * len(np.atleast_1d(derivative)) == expected:
                return None  # the parts have one shape, and were stacked
        raise ValueError(
            f"The Euclidean {name} must be a dense tensor of shape {self.shape}, or a list of the "
            f"partial derivatives in the point's arrays, of shapes {expected}; got {given}."
        )

    def _in_parts(
        self, point: Arrays, gradient: Any, product: Any, tangent: Arrays
    ) -> tuple[Arrays, Arrays]:
        """Rewrite a Euclidean gradient and Hessian product as derivatives in the point's arrays.

        With ``J`` the Jacobian of the tensor in the arrays, a dense gradient ``G`` becomes
        ``Jᵀ G``. A dense product ``H`` becomes ``Jᵀ H`` plus the derivative of ``Jᵀ G`` along the
        tangent vector, with ``G`` held.
        """
        dense_gradient = self._as_dense(point, gradient, "gradient")
        dense_product = self._as_dense(point, product, "Hessian")
        if dense_gradient is None:
            if dense_product is not None:
                raise ValueError(
                    "The Euclidean Hessian is a dense tensor, so the gradient must be one too: the "
                    "manifold's curvature depends on all of it."
                )
            return gradient, product

        def pulled_back(arrays: Any, tensor: np.ndarray) -> Any:
            """The conjugate of ``Jᵀ tensor``, which is autograd's gradient of this product."""

            def inner(arrays: Any) -> Any:
                return anp.real(anp.sum(tensor.conj() * self._dense(arrays)))

            return autograd.grad(inner)(arrays)

        arrays = tuple(self._in_own_type(point))
        derivative, conjugates = autograd.make_vjp(pulled_back)(arrays, dense_gradient)
        partials = [part.conj() for part in conjugates]
        if dense_product is None:
            return partials, product
        # That derivative is a Hessian product, and so by symmetry a reverse pass.
        terms = zip(pulled_back(arrays, dense_product), derivative(tuple(tangent)), strict=True)
        return partials, [(first + second).conj() for first, second in terms]

    @property
    def typical_dist(self) -> float:
        # pymanopt caps its trust region here, so allow for a tensor with entries of size 1.
        return max(float(self.dim), math.sqrt(min(math.prod(self.shape), _MOST_ENTRIES)))

    def norm(self, point: Arrays, tangent_vector: Arrays) -> float:
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def zero_vector(self, point: Arrays) -> TangentVector:
        return TangentVector(np.zeros(array.shape, self.dtype) for array in point)


def _checked_dtype(dtype: DTypeLike) -> np.dtype:
    """Return a user's `dtype` as float64 or complex128, or raise."""
    try:
        checked = np.dtype(dtype)
    except TypeError:
        checked = np.dtype(object)
    if checked not in (np.float64, np.complex128):
        raise ValueError(
            f"dtype must be float or complex, as the work is in double precision; got {dtype!r}."
        )
    return checked


def checked_shape(shape: Sequence[int]) -> tuple[int, ...]:
    """Return a user's `shape` as a tuple of two or more positive integers, or raise."""
    sizes = tuple(positive_integer(n, "Each mode's size") for n in shape)
    if len(sizes) < 2:
        raise ValueError(f"A tensor needs at least two modes, but shape is {sizes}.")
    return sizes


def is_orthonormal(matrix: np.ndarray) -> bool:
    """Tell whether the columns of an (n, r) matrix are orthonormal, to rounding."""
    with np.errstate(all="ignore"):
        return bool(
            np.abs(adjoint(matrix) @ matrix - np.eye(matrix.shape[1])).max() <= _ORTHONORMAL
        )


def outside(basis: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return ``(I − U Uᵀ) M``, the part of a matrix that is orthogonal to a basis.

    Parameters
    ----------
    basis : (n, r) array
        ``U``, with orthonormal columns. If it is square, the result is exactly zero.
    matrix : (n, c) array
    """
    if basis.shape[0] == basis.shape[1]:
        return np.zeros(matrix.shape, np.result_type(basis, matrix, float))
    return matrix - basis @ (adjoint(basis) @ matrix)


def invertible(singular_values: np.ndarray) -> np.ndarray:
    """Raise singular values (largest first) to a floor, or to 1 if they are all zero."""
    floor = SMALLEST_SINGULAR_VALUE * singular_values[0]
    return np.maximum(singular_values, floor or 1.0)
