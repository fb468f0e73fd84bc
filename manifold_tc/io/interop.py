"""Factored tensors to and from those of TensorLy and pyttb.

Both libraries have the CP and Tucker forms, and TensorLy has tensor trains. Their CP tensors keep
a weight for each component, which ours hold in the first factor. Arrays are always copied.
Complex tensors go to and from TensorLy, and come from pyttb, whose own algorithms are real.
"""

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
    constructors = {
        "cp": lambda arrays: tl.cp_tensor.CPTensor((None, arrays)),
        "tucker": lambda arrays: tl.tucker_tensor.TuckerTensor((arrays[0], arrays[1:])),
        "tt": lambda arrays: tl.tt_tensor.TTTensor(arrays),
    }
    _check_factored(tensor)
    if tensor._format not in constructors:
        return tl.tensor(tensor.to_dense())
    return constructors[tensor._format]([tl.tensor(np.array(part)) for part in tensor._arrays])


def to_pyttb(tensor: FactoredTensor) -> Any:
    """A `CPTensor` as a ``ktensor``, a `TuckerTensor` as a ``ttensor``, others as a ``tensor``."""
    ttb = require("pyttb", "interop")
    constructors = {
        "cp": lambda arrays: ttb.ktensor(arrays),
        "tucker": lambda arrays: ttb.ttensor(ttb.tensor(arrays[0]), arrays[1:]),
    }
    _check_factored(tensor)
    tensor._require_real("pyttb", "Use to_tensorly, or to_dense.")
    if tensor._format not in constructors:
        return ttb.tensor(tensor.to_dense())
    arrays = [np.array(part, np.float64, order="F") for part in tensor._arrays]
    return constructors[tensor._format](arrays)


def from_tensorly(tensor: Any) -> CPTensor | TuckerTensor | TTTensor:
    """TensorLy's ``CPTensor``, ``TuckerTensor`` or ``TTTensor`` as ours.

    The pair or the list of cores that stands for one will also do.
    """
    if is_a(tensor, "tensorly", "TTTensor") or _is_list_of_cores(tensor):
        return TTTensor(tuple(map(_from_backend, tensor)))
    pair = isinstance(tensor, tuple | list) and len(tensor) == 2
    if not (pair or is_a(tensor, "tensorly", "CPTensor", "TuckerTensor")):
        raise TypeError(
            "Expected TensorLy's CPTensor or TuckerTensor, or its TTTensor; "
            f"got {type(tensor).__name__}."
        )
    first, factors = tensor  # CP's weights, which may be None, or Tucker's core
    factors = [_from_backend(factor) for factor in factors]
    first = np.ones(1) if first is None else _from_backend(first)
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


def _from_backend(array: Any) -> np.ndarray:
    """Copy an array of whichever backend TensorLy is using into NumPy."""
    return np.array(require("tensorly", "interop").to_numpy(array))


def _is_list_of_cores(value: object) -> bool:
    """Tell whether `value` is a plain list of a train's cores, which TensorLy also accepts."""
    if not isinstance(value, tuple | list) or len(value) < 2:
        return False
    shapes: list[tuple[int, ...]] = [getattr(part, "shape", ()) for part in value]
    if any(len(shape) != 3 for shape in shapes):
        return False
    if len(shapes) > 2:
        return True
    # A pair may also be a Tucker core with its factors in one array.
    first, second = shapes
    return first[0] == 1 and first[2] == second[0]


def _check_factored(tensor: object) -> None:
    """Refuse anything but one of our factored tensors."""
    if not isinstance(tensor, FactoredTensor):
        raise TypeError(
            f"Expected a factored tensor, such as fit.tensor; got {type(tensor).__name__}."
        )
