"""A factored tensor's entries as a primitive of autograd, which runs on the compiled kernels.

Write ``v(A)`` for the values at some indices, as a function of the arrays ``A`` of a Tucker, train
or CP tensor, and ``p(z, A)`` for the gradient of ``z · v(A)`` in those arrays. The two are the
primitives here, and a `Sampled` computes them. Their derivatives need nothing further:

- ``p`` is the reverse rule of ``v``.
- ``(v, p)`` is the gradient of ``z · v(A)`` in ``(z, A)``, whose Hessian is symmetric. So the
  reverse rule of ``p``, at a cotangent ``D``, is the derivative of ``v`` and of ``p`` along ``D``.
- ``v`` is linear in each array. So a derivative along ``D`` is a sum of terms, in each of which one
  array is replaced by its change. Autograd can trace that sum for derivatives beyond the second.
  Otherwise one pass of a kernel gives it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import autograd.builtins
import autograd.numpy as anp
import numpy as np
from autograd.extend import defjvp_argnum, defvjp_argnums, primitive
from autograd.tracer import isbox

from .support import Recent

Arrays = Sequence[Any]


class Sampled(Protocol):
    """Some indices, laid out for the kernels of one format. `vector` has a number for each."""

    def values(self, arrays: Arrays, /) -> np.ndarray:
        """``v(arrays)``."""

    def partials(self, arrays: Arrays, vector: np.ndarray, /) -> list[np.ndarray]:
        """``p(vector, arrays)``."""

    def second_order(
        self, arrays: Arrays, vector: np.ndarray, changes: Arrays, /
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        """The derivatives of both along `changes` of the arrays."""


class Remembering:
    """A `Sampled` that remembers its latest values and gradients.

    A solver asks for the cost and then for the gradient at one point, and pymanopt computes both
    twice more for each Hessian product.

    Parameters
    ----------
    sampled : Sampled
    count : int
        The number of its entries. Arrays with more numbers than that are not remembered, so that
        a mini-batch holds no copy of a large model.
    """

    def __init__(self, sampled: Sampled, count: int) -> None:
        self._sampled = sampled
        self._count = count
        self._values = Recent(lambda *arrays: sampled.values(arrays), size=1)
        # The gradient's vector, and that of the latest Hessian product.
        self._partials = Recent(lambda vector, *arrays: sampled.partials(arrays, vector), size=2)

    def values(self, arrays: Arrays) -> np.ndarray:
        if self._are_large(arrays):
            return self._sampled.values(arrays)
        return self._values(*arrays).copy()

    def partials(self, arrays: Arrays, vector: np.ndarray) -> list[np.ndarray]:
        if self._are_large(arrays):
            return self._sampled.partials(arrays, vector)
        return [partial.copy() for partial in self._partials(vector, *arrays)]

    def second_order(
        self, arrays: Arrays, vector: np.ndarray, changes: Arrays
    ) -> tuple[np.ndarray, list[np.ndarray]]:
        return self._sampled.second_order(arrays, vector, changes)

    def _are_large(self, arrays: Arrays) -> bool:
        return sum(array.size for array in arrays) > self._count


@primitive
def compiled_values(*arrays: Any, sampled: Sampled) -> np.ndarray:
    """``v(arrays)``, for real NumPy arrays whose shapes have been checked."""
    return sampled.values(arrays)


@primitive
def _partials(vector: Any, *arrays: Any, sampled: Sampled) -> tuple[np.ndarray, ...]:
    """``p(vector, arrays)``."""
    return tuple(sampled.partials(arrays, _for_kernels(vector)))


def _for_kernels(vector: np.ndarray) -> np.ndarray:
    """Give a vector the one type for which the kernels are compiled."""
    return np.require(vector, np.float64, ["C_CONTIGUOUS", "ALIGNED", "WRITEABLE", "ENSUREARRAY"])


def _real(change: Any, like: Any) -> Any:
    """Return the part of a change that matters to a real array, with that array's shape.

    A later complex step may leave an imaginary part. The kernels check no bounds, so the shape is
    checked here.
    """
    if anp.shape(change) != anp.shape(like):
        raise ValueError(
            f"A direction must have the shape of its array, {anp.shape(like)}; got "
            f"{anp.shape(change)}."
        )
    return anp.real(change) if anp.iscomplexobj(change) else change


def _replaced(arrays: Arrays, position: int, change: Any) -> list[Any]:
    return [*arrays[:position], change, *arrays[position + 1 :]]


def _values_along(position: int, change: Any, arrays: Arrays, sampled: Sampled) -> Any:
    """The derivative of ``v`` along a change of one array."""
    return compiled_values(*_replaced(arrays, position, change), sampled=sampled)


def _partials_along(
    position: int, change: Any, vector: Any, arrays: Arrays, sampled: Sampled
) -> list[Any]:
    """The derivative of ``p`` along a change of one array, whose own partial is not changed."""
    partials = list(_partials(vector, *_replaced(arrays, position, change), sampled=sampled))
    return _replaced(partials, position, np.zeros(anp.shape(change)))


def _second_order(vector: Any, arrays: Arrays, changes: Arrays, sampled: Sampled) -> list[Any]:
    """The derivatives of ``v`` and of each part of ``p`` along `changes` of all the arrays."""
    if not any(map(isbox, [vector, *arrays, *changes])):
        moves, products = sampled.second_order(arrays, _for_kernels(vector), changes)
        return [moves, *products]
    terms = [
        [
            _values_along(position, change, arrays, sampled),
            *_partials_along(position, change, vector, arrays, sampled),
        ]
        for position, change in enumerate(changes)
    ]
    return [sum(column) for column in zip(*terms, strict=True)]


# Autograd gives each rule the positions of the traced arguments, the result and all the arguments.


def _values_reverse(
    positions: Sequence[int], values: Any, arrays: Arrays, keywords: dict[str, Sampled]
) -> Callable[[Any], list]:
    """The reverse rule of ``v``, which is ``p`` at the cotangent."""

    def pull_back(vector: Any) -> list:
        partials = _partials(_real(vector, values), *arrays, **keywords)
        return [partials[position] for position in positions]

    return pull_back


def _partials_reverse(
    positions: Sequence[int], partials: Any, arguments: Arrays, keywords: dict[str, Sampled]
) -> Callable[[Any], list]:
    """The reverse rule of ``p``: the derivatives of ``v`` and ``p`` along the cotangents."""
    vector, *arrays = arguments

    def pull_back(cotangents: Any) -> list:
        changes = [_real(cotangents[k], array) for k, array in enumerate(arrays)]
        gradients = _second_order(vector, arrays, changes, **keywords)
        return [gradients[position] for position in positions]

    return pull_back


def _values_forward(
    position: int, change: Any, values: Any, arrays: Arrays, keywords: dict[str, Sampled]
) -> Any:
    """The forward rule of ``v``, for a change of the array at `position`."""
    return _values_along(position, _real(change, arrays[position]), arrays, **keywords)


def _partials_forward(
    position: int, change: Any, partials: Any, arguments: Arrays, keywords: dict[str, Sampled]
) -> Any:
    """The forward rule of ``p``, for a change of the vector or of one array."""
    vector, *arrays = arguments
    change = _real(change, arguments[position])
    if position == 0:  # of the vector
        return _partials(change, *arrays, **keywords)
    parts = _partials_along(position - 1, change, vector, arrays, **keywords)
    return autograd.builtins.tuple(parts)


defvjp_argnums(compiled_values, _values_reverse)
defvjp_argnums(_partials, _partials_reverse)
defjvp_argnum(compiled_values, _values_forward)
defjvp_argnum(_partials, _partials_forward)
