"""Sums, multiples and inner products of CP, Tucker and TT tensors, from their parts alone.

Each form adds and multiplies tensors of its own kind. Two of different kinds meet in the more
general form: a CP tensor is a Tucker tensor with a diagonal core, and either is a tensor train.
A sum is exact, so its rank is the sum of the ranks; `round` lowers it again.
"""

from __future__ import annotations

import cmath
from abc import abstractmethod
from numbers import Complex, Real
from typing import Any, ClassVar, TypeVar

import numpy as np

from . import tt_algebra
from .dense import working_dtype
from .factored import SpectralTensor

T = TypeVar("T", bound="AlgebraicTensor")


class AlgebraicTensor(SpectralTensor):
    """A form that is closed under sums and multiples. Its parts are real or complex."""

    #: Of two forms, that with the higher number can hold the other exactly.
    _generality: ClassVar[int]

    # NumPy then leaves ``np.float64(2) * tensor`` to `__rmul__`.
    __array_ufunc__ = None

    @abstractmethod
    def norm(self) -> float:
        """The Frobenius norm, without building the dense tensor."""

    def inner(self, other: AlgebraicTensor) -> Any:
        """The inner product ``Σ conj(self) · other``, as `numpy.vdot`, with no dense tensor.

        Parameters
        ----------
        other : CPTensor, TuckerTensor or TTTensor
            Of the same shape.

        Returns
        -------
        float, or complex if either tensor is

        Examples
        --------
        >>> from manifold_tc import CPTensor
        >>> ones = CPTensor([np.ones((4, 1)), np.ones((3, 1))])
        >>> ones.inner(2 * ones - ones / 2)
        18.0
        """
        if not isinstance(other, AlgebraicTensor):
            raise TypeError(
                f"inner takes a CPTensor, TuckerTensor or TTTensor; got {type(other).__name__}. "
                "For an array, use np.vdot(tensor.to_dense(), array)."
            )
        self._require_same_shape(other)
        if self._has_zero_rank or other._has_zero_rank:
            product: complex = 0.0
        elif self._generality >= other._generality:
            product = self._inner(other)
        else:
            product = np.conj(other._inner(self))
        return np.result_type(self._dtype, other._dtype).type(product).item()

    def __add__(self, other: AlgebraicTensor) -> Any:
        if not isinstance(other, AlgebraicTensor):
            return NotImplemented
        self._require_same_shape(other)
        form = self if self._generality >= other._generality else other
        return form._converted(self)._plus(form._converted(other))

    def __radd__(self: T, other: int) -> T:
        starts_a_sum = isinstance(other, int) and other == 0  # as the built-in `sum` does
        return self if starts_a_sum else NotImplemented

    def __sub__(self, other: AlgebraicTensor) -> Any:
        if not isinstance(other, AlgebraicTensor):
            return NotImplemented
        return self + -other

    def __neg__(self: T) -> T:
        return self * -1.0

    def __mul__(self: T, factor: complex) -> T:
        number = _as_number(factor)
        if number is None:
            return NotImplemented
        return self._with_scale_carrier(self._scale_carrier() * number)

    __rmul__ = __mul__

    def __truediv__(self: T, divisor: complex) -> T:
        number = _as_number(divisor)
        if number is None:
            return NotImplemented
        if number == 0:
            raise ZeroDivisionError("A tensor cannot be divided by zero.")
        return self._with_scale_carrier(self._scale_carrier() / number)

    @property
    def _dtype(self) -> np.dtype:
        return working_dtype(*self._arrays)

    #: Which of `_arrays` takes a scalar factor, so that orthonormal parts stay so.
    _scaled_part: ClassVar[int] = 0

    def _scale_carrier(self) -> np.ndarray:
        """Return the part that takes a scalar factor, in double precision."""
        part = self._arrays[self._scaled_part]
        return np.asarray(part, working_dtype(part))

    def _with_scale_carrier(self, part: np.ndarray) -> Any:
        """Return this tensor with `part` in place of `_scale_carrier`, and copies of the rest."""
        arrays = [array.copy() for array in self._arrays]
        arrays[self._scaled_part] = part
        return self._with_arrays(arrays)

    def _require_finite(self) -> None:
        if not all(np.isfinite(part).all() for part in self._arrays):
            raise ValueError("A tensor with NaN or infinite parts cannot be rounded.")

    def _require_same_shape(self, other: AlgebraicTensor) -> None:
        if self.shape != other.shape:
            raise ValueError(
                f"The tensors must have the same shape; got {self.shape} and {other.shape}."
            )

    @abstractmethod
    def _converted(self: T, other: Any) -> T:
        """Return `other`, whose form is no more general, exactly in this tensor's form."""

    @abstractmethod
    def _plus(self: T, other: T) -> T:
        """Return the sum with a tensor of the same form and shape."""

    @abstractmethod
    def _inner(self, other: Any) -> complex:
        """Return `inner` with a tensor of the same shape, whose form is no more general."""

    def _distance(self, other: AlgebraicTensor) -> float:
        """Return the norm of the difference, through trains: a sum of Tucker cores may be huge."""
        negated = tt_algebra.scaled(other._exact_cores(), -1.0)
        return tt_algebra.norm(tt_algebra.summed(self._exact_cores(), negated))

    def _halves(self, cut: int) -> tuple[np.ndarray, np.ndarray]:
        """Return two matrices whose product has a row for each cell of the first `cut` modes."""
        return tt_algebra.halves(self._exact_cores(), cut)

    @abstractmethod
    def _exact_cores(self) -> list[np.ndarray]:
        """Return the cores of a train that equals this tensor."""


def _as_number(value: object) -> float | complex | None:
    """Return a scalar of Python or NumPy as a float or a complex, and None for anything else."""
    if isinstance(value, np.ndarray | np.bool_) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, Complex):
        return None
    number = float(value) if isinstance(value, Real) else complex(value)
    if not cmath.isfinite(number):
        raise ValueError(f"A tensor can be scaled only by a finite number; got {value}.")
    return number
