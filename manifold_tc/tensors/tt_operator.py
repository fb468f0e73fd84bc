"""Linear operators in tensor-train form, known in physics as matrix product operators.

    H[(i_1, …, i_K), (j_1, …, j_K)] = W_1[:, i_1, j_1, :] ⋯ W_K[:, i_K, j_K, :]

With each core's two middle axes merged, an operator is an ordinary train, so sums and rounding are
those of `TTTensor`. Reference: Oseledets, *Tensor-train decomposition*, section 4.3.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Number
from typing import Any

import numpy as np
import scipy.sparse

from ..data.indices import is_integer
from ..data.memory import require_dense
from . import tt_algebra
from .arithmetic import AlgebraicTensor
from .dense import working_dtype
from .factored import Rank
from .kronecker_sums import kronecker_sum
from .sizes import positive_integer
from .tt import TTTensor


class TTOperator:
    """A linear map between tensors, held as a train of four-way cores.

    ``H @ x`` applies it to a factored tensor, which gives a `TTTensor` whose ranks are the products
    of the two. It also applies to a dense tensor, and to another operator. ``H + G``, ``H - G``,
    ``2 * H`` and ``H / 2`` give operators. `from_terms` builds one from Kronecker products.

    Parameters
    ----------
    cores : sequence of arrays of shape (r, rows, columns, r')
        Two or more, real or complex. The two outer ranks are 1. They are copied.

    Examples
    --------
    >>> second_difference = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    >>> laplacian = TTOperator.from_terms((8, 8, 8), [{k: second_difference} for k in range(3)])
    >>> laplacian
    TTOperator(shape=(8, 8, 8), rank=(2, 2))
    >>> (laplacian @ TTTensor([np.ones((1, 8, 1))] * 3)).entries([[0, 0, 0]]).round(9)
    array([3.])
    """

    # Without this, a NumPy scalar on the left would make an array of objects.
    __array_ufunc__ = None

    def __init__(self, cores: Iterable[Any]) -> None:
        arrays = [_finite(core, f"Core {mode}") for mode, core in enumerate(cores)]
        shapes = [core.shape for core in arrays]
        if len(shapes) < 2 or any(len(shape) != 4 for shape in shapes):
            raise ValueError(
                "A TTOperator needs 2 or more cores, each of shape (left rank, rows, columns, "
                f"right rank); got shapes {shapes}."
            )
        tt_algebra.check_cores([(a, rows * columns, b) for a, rows, columns, b in shapes])
        #: The cores, each of shape ``(r, rows, columns, r')``.
        self.cores = tuple(arrays)

    @classmethod
    def from_terms(cls, shape: Sequence[int], terms: Iterable[Mapping[int, Any]]) -> TTOperator:
        """Build a sum of Kronecker products, at a low rank and with no error beyond rounding.

        Parameters
        ----------
        shape : sequence of int
            Of the tensors that the operator acts on.
        terms : iterable of dict
            Each maps some modes to square matrices, which are real or complex, dense or sparse.
            A mode that is left out has the identity. To weigh a term, scale one of its matrices.

        Returns
        -------
        TTOperator
            A bond's rank is 2, plus the number of independent couplings that cross it.

        Examples
        --------
        >>> z = np.diag([1.0, -1.0])
        >>> TTOperator.from_terms([2] * 6, [{k: z, k + 1: z} for k in range(5)]).rank
        (2, 3, 3, 3, 2)
        """
        sizes = tuple(positive_integer(size, "Each mode's size") for size in shape)
        if len(sizes) < 2:
            raise ValueError(f"A TTOperator needs at least two modes, but shape is {sizes}.")
        if isinstance(terms, Mapping):
            raise TypeError("terms is a list of dicts. Put a single term in a list: [{0: A}].")
        checked = [_checked_term(term, index, sizes) for index, term in enumerate(terms)]
        return cls(kronecker_sum(sizes, checked))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of ``H @ x``: the rows of each core."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of ``x``: the columns of each core."""
        return tuple(core.shape[2] for core in self.cores)

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of each of the ``K − 1`` bonds."""
        return tuple(core.shape[3] for core in self.cores[:-1])

    @property
    def T(self) -> TTOperator:  # noqa: N802
        """The transpose. ``H.conj().T`` is the adjoint."""
        return TTOperator(core.swapaxes(1, 2) for core in self.cores)

    def conj(self) -> TTOperator:
        """The complex conjugate."""
        return TTOperator(core.conj() for core in self.cores)

    def norm(self) -> float:
        """The Frobenius norm."""
        return self._as_train().norm()

    def to_dense(self) -> np.ndarray:
        """The matrix that acts on ``x.ravel()``. Its modes are in the order of `numpy.kron`."""
        size = math.prod(self.shape), math.prod(self.input_shape)
        require_dense(size, 2, "to_dense", "Apply the operator with H @ x instead.")
        pairs = [length for core in self.cores for length in core.shape[1:3]]
        interleaved = self._as_train()._expand().reshape(pairs)
        rows_first = [*range(0, len(pairs), 2), *range(1, len(pairs), 2)]
        return interleaved.transpose(rows_first).reshape(size)

    def round(self, rank: Rank | None = None, tol: float | None = None) -> TTOperator:
        """An operator of lower rank near this one, in the Frobenius norm. See `TTTensor.round`."""
        return self._like(self._as_train().round(rank, tol))

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, TTOperator):
            self._require_input(other.shape)
            return TTOperator(map(_core_product, self.cores, other.cores))
        if isinstance(other, AlgebraicTensor):
            self._require_input(other.shape)
            pairs = zip(self.cores, other._exact_cores(), strict=True)
            return TTTensor(tuple(_core_product(w, x[:, :, None])[:, :, 0] for w, x in pairs))
        if isinstance(other, np.ndarray):
            self._require_input(other.shape)
            _require_unmasked(other, "The array")
            return self._times_dense(other)
        if isinstance(other, list | tuple):
            raise TypeError(
                "H @ x takes a tensor, such as mtc.TTTensor(cores). In a cost, use "
                "tt_quadratic(cores, H), which can be differentiated."
            )
        return NotImplemented

    def __add__(self, other: object) -> TTOperator:
        if isinstance(other, int) and other == 0:  # for sum()
            return self
        if not isinstance(other, TTOperator):
            return NotImplemented
        if (self.shape, self.input_shape) != (other.shape, other.input_shape):
            raise ValueError(f"Operators must have one shape to be added; got {self} and {other}.")
        return self._like(self._as_train() + other._as_train())

    __radd__ = __add__

    def __sub__(self, other: object) -> TTOperator:
        return self + -other if isinstance(other, TTOperator) else NotImplemented

    def __mul__(self, factor: Any) -> TTOperator:
        if not isinstance(factor, Number):
            return NotImplemented
        return TTOperator([*self.cores[:-1], factor * self.cores[-1]])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> TTOperator:
        return self * (1 / divisor) if isinstance(divisor, Number) else NotImplemented  # type: ignore[operator]

    def __neg__(self) -> TTOperator:
        return self * -1.0

    def __repr__(self) -> str:
        columns = "" if self.input_shape == self.shape else f", input_shape={self.input_shape}"
        return f"TTOperator(shape={self.shape}{columns}, rank={self.rank})"

    def _as_train(self) -> TTTensor:
        """The train whose modes are pairs of a row and a column."""
        return TTTensor(tuple(core.reshape(len(core), -1, core.shape[3]) for core in self.cores))

    def _like(self, train: TTTensor) -> TTOperator:
        """Undo `_as_train`, for a train of any rank."""
        triples = zip(train.cores, self.shape, self.input_shape, strict=True)
        return TTOperator(core.reshape(len(core), m, n, -1) for core, m, n in triples)

    def _times_dense(self, array: np.ndarray) -> np.ndarray:
        """Apply one core after another. Each takes the first mode, and puts its own last."""
        result = array[..., None]  # the last axis is the bond
        for core in self.cores:
            result = np.tensordot(result, core, ([-1, 0], [0, 2]))
        return result[..., 0]

    def _require_input(self, shape: Sequence[int]) -> None:
        if tuple(shape) != self.input_shape:
            raise ValueError(
                f"This operator acts on tensors of shape {self.input_shape}, not {tuple(shape)}."
            )


def _core_product(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return a core of the product of two operators. Its bonds are pairs of theirs."""
    product = np.tensordot(first, second, (2, 1)).transpose(0, 3, 1, 4, 2, 5)
    return product.reshape(len(first) * len(second), first.shape[1], second.shape[2], -1)


def _require_unmasked(values: Any, name: str) -> None:
    """Refuse masked entries, whose hidden values NumPy's products would use."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Give them values, as with .filled(0).")


def _finite(values: Any, name: str) -> np.ndarray:
    """Copy a user's dense or sparse array in double precision, or refuse it under this `name`."""
    _require_unmasked(values, name)
    array = values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers; its type is {array.dtype}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. Replace those values.")
    return np.array(array, working_dtype(array), order="C")


def _checked_term(term: object, index: int, shape: tuple[int, ...]) -> dict[int, np.ndarray]:
    """Return the term at this `index` of a user's list, with dense matrices and modes from 0."""
    if not isinstance(term, Mapping):
        raise TypeError(
            f"Term {index} must be a dict from modes to matrices, such as {{0: A, 1: B}}; got "
            f"{type(term).__name__}."
        )
    result = {}
    for key, values in term.items():
        if not is_integer(key) or not -len(shape) <= key < len(shape):
            raise ValueError(
                f"Term {index} names the mode {key!r}, but the modes are 0 to {len(shape) - 1}."
            )
        mode = int(key) % len(shape)
        if mode in result:
            raise ValueError(f"Term {index} names mode {mode} twice. Multiply the two matrices.")
        result[mode] = _finite(values, f"The matrix for mode {mode} in term {index}")
        if result[mode].shape != (shape[mode], shape[mode]):
            raise ValueError(
                f"Mode {mode} has size {shape[mode]}, so term {index} needs a square matrix of "
                f"that size there; got shape {result[mode].shape}."
            )
    return result
