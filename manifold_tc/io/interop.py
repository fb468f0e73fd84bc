"""Factored tensors to and from those of TensorLy and pyttb."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse import issparse

from .._optional import require
from ..tensors.cp import CPTensor
from ..tensors.factored import FactoredTensor
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from .sources import is_a


def to_tensorly(tensor: FactoredTensor) -> Any:
    """A `CPTensor`, `TuckerTensor` or `TTTensor` as TensorLy's. Other forms give a dense array.

    Examples
    --------
    >>> weights, factors = to_tensorly(CPTensor([np.ones((4, 2)), np.ones((3, 2))]))
    >>> weights.tolist()
    [1.0, 1.0]
    """
    tl = require("tensorly", "interop")
    if isinstance(tensor, CPTensor):
        factors = [tl.tensor(np.array(factor)) for factor in tensor.factors]
        return tl.cp_tensor.CPTensor((None, factors))
    if isinstance(tensor, TuckerTensor):
        factors = [tl.tensor(np.array(factor)) for factor in tensor.factors]
        return tl.tucker_tensor.TuckerTensor((tl.tensor(np.array(tensor.core)), factors))
    if isinstance(tensor, TTTensor):
        return tl.tt_tensor.TTTensor([tl.tensor(np.array(core)) for core in tensor.cores])
    return tl.tensor(_dense(tensor))


def to_pyttb(tensor: FactoredTensor) -> Any:
    """A `CPTensor` as a ``ktensor``, a `TuckerTensor` as a ``ttensor``, others as a ``tensor``."""
    ttb = require("pyttb", "interop")
    if isinstance(tensor, CPTensor):
        return ttb.ktensor([np.array(factor, np.float64, order="F") for factor in tensor.factors])
    if isinstance(tensor, TuckerTensor):
        factors = [np.array(factor, np.float64, order="F") for factor in tensor.factors]
        return ttb.ttensor(ttb.tensor(np.array(tensor.core, np.float64, order="F")), factors)
    return ttb.tensor(_dense(tensor))


def from_tensorly(tensor: Any) -> CPTensor | TuckerTensor | TTTensor:
    """TensorLy's ``CPTensor``, ``TuckerTensor`` or ``TTTensor`` as ours.

    The pair or the list of cores that stands for one will also do.
    """
    if is_a(tensor, "tensorly", "TTTensor") or _is_list_of_cores(tensor):
        return TTTensor(tuple(np.array(require("tensorly", "interop").to_numpy(c)) for c in tensor))
    pair = isinstance(tensor, tuple | list) and len(tensor) == 2
    if not (pair or is_a(tensor, "tensorly", "CPTensor", "TuckerTensor")):
        raise TypeError(
            "Expected TensorLy's CPTensor or TuckerTensor, or its TTTensor; "
            f"got {type(tensor).__name__}."
        )
    to_numpy = require("tensorly", "interop").to_numpy
    first, factors = tensor
    factors = [np.array(to_numpy(factor)) for factor in factors]
    first = np.ones(1) if first is None else np.array(to_numpy(first))
    if first.ndim == 1:
        return CPTensor((factors[0] * first, *factors[1:]))
    return TuckerTensor(first, tuple(factors))


def from_pyttb(tensor: Any) -> CPTensor | TuckerTensor:
    """pyttb's ``ktensor`` as a `CPTensor`, or its ``ttensor`` as a `TuckerTensor`."""
    if not is_a(tensor, "pyttb", "ktensor", "ttensor"):
        raise TypeError(f"Expected pyttb's ktensor or ttensor; got {type(tensor).__name__}.")
    factors = [f.toarray() if issparse(f) else np.array(f) for f in tensor.factor_matrices]
    if is_a(tensor, "pyttb", "ktensor"):
        return CPTensor((factors[0] * tensor.weights, *factors[1:]))
    return TuckerTensor(np.array(tensor.core.full().data), tuple(factors))


def _is_list_of_cores(value: object) -> bool:
    if not isinstance(value, tuple | list) or len(value) < 2:
        return False
    shapes: list[tuple[int, ...]] = [getattr(part, "shape", ()) for part in value]
    # A pair may also be a Tucker core with its factors in one array.
    return all(len(shape) == 3 for shape in shapes) and (
        len(shapes) > 2 or (shapes[0][0] == 1 and shapes[0][2] == shapes[1][0])
    )


def _dense(tensor: object) -> np.ndarray:
    if not isinstance(tensor, FactoredTensor):
        raise TypeError(
            f"Expected a factored tensor, such as fit.tensor; got {type(tensor).__name__}."
        )
    return tensor.to_dense()
