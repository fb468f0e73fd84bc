"""Inner products and quadratic forms of tensor trains, for costs under autograd, JAX or PyTorch.

Both sweep from the first core to the last, and carry the *environment*: all cores so far,
contracted, with the bonds left open. Each step is written as plain matrix products, whose
derivatives are matrix products again. ``xp`` is the module of the arrays' library.
"""

from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from ..tensors.arithmetic import AlgebraicTensor
from ..tensors.tt_operator import TTOperator
from .differentiable import train_shape
from .libraries import conjugate, in_one_library, real_part


def tt_inner(cores: Sequence[Any] | AlgebraicTensor, other: Sequence[Any] | AlgebraicTensor) -> Any:
    """The inner product ``Σ conj(X) · Y`` of two trains, without building a full tensor.

    Parameters
    ----------
    cores, other : sequence of arrays of shape (r_{k−1}, n_k, r_k), or a CP, Tucker or TT tensor
        ``X`` and ``Y``. They have one shape, and any ranks. Both may be differentiated.

    Returns
    -------
    scalar
        Complex if either train is. A cost must then take its real part or its modulus.

    Examples
    --------
    >>> ones = [np.ones((1, 4, 1)), np.ones((1, 3, 1))]
    >>> float(tt_inner(ones, ones))
    12.0
    """
    first, second = _cores_of(cores), _cores_of(other)
    shapes = train_shape(first), train_shape(second)
    if shapes[0] != shapes[1]:
        raise ValueError(f"tt_inner needs trains of one shape; got {shapes[0]} and {shapes[1]}.")
    xp, (environment, *arrays) = in_one_library([np.ones((1, 1)), *first, *second])
    for x, y in zip(arrays[: len(first)], arrays[len(first) :], strict=True):
        half = xp.matmul(environment, xp.reshape(y, (y.shape[0], -1)))
        environment = xp.matmul(_adjoint(xp, x), xp.reshape(half, (-1, y.shape[2])))
    return xp.sum(environment)


def tt_quadratic(cores: Sequence[Any] | AlgebraicTensor, operator: TTOperator) -> Any:
    """The quadratic form ``Re ⟨X, H X⟩`` of a train, without forming ``H X``.

    For a Hermitian ``H`` that is ``⟨X, H X⟩`` itself. Of any other, only the Hermitian part counts.

    Parameters
    ----------
    cores : sequence of arrays of shape (r_{k−1}, n_k, r_k), or a CP, Tucker or TT tensor
        ``X``, in any form.
    operator : TTOperator
        ``H``. It maps tensors of that shape to the same.

    Returns
    -------
    real scalar

    Examples
    --------
    >>> operator = TTOperator.from_terms((2, 3), [{0: np.diag([1.0, 2.0])}])
    >>> float(tt_quadratic([np.ones((1, 2, 1)), np.ones((1, 3, 1))], operator))
    9.0
    """
    if not isinstance(operator, TTOperator):
        raise TypeError(
            f"tt_quadratic takes the cores and then a TTOperator; got {type(operator).__name__}. "
            "Build one with mtc.TTOperator.from_terms."
        )
    cores = _cores_of(cores)
    shape = train_shape(cores)
    if not shape == operator.shape == operator.input_shape:
        raise ValueError(
            f"A train of shape {shape} needs an operator from that shape to itself; got {operator}."
        )
    # Each maps a pair of the operator's left bond and a column to a row and its right bond.
    matrices = [
        core.transpose(1, 3, 0, 2).reshape(-1, len(core) * size)
        for core, size in zip(operator.cores, shape, strict=True)
    ]
    xp, (environment, *arrays) = in_one_library([np.ones((1, 1)), *cores, *matrices])
    for x, matrix in zip(arrays[: len(shape)], arrays[len(shape) :], strict=True):
        left, size, right = x.shape
        # The environment's axes are the bonds of conj(X), of H and of X.
        step = xp.matmul(xp.reshape(environment, (-1, left)), xp.reshape(x, (left, -1)))
        step = xp.matmul(matrix, xp.reshape(step, (left, -1, right)))
        environment = xp.matmul(_adjoint(xp, x), xp.reshape(step, (left * size, -1)))
    value = xp.sum(environment)
    return real_part(xp, value)


def _cores_of(train: Any) -> list[Any]:
    return train._exact_cores() if isinstance(train, AlgebraicTensor) else list(train)


def _adjoint(xp: ModuleType, core: Any) -> Any:
    """Return the adjoint of a core's (r_{k−1} n_k, r_k) matrix."""
    return conjugate(xp, xp.reshape(core, (-1, core.shape[2])).T)
