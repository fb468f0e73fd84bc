"""A user's start as a point of a manifold of low-rank tensors.

A start may be a result, a tensor of any form and rank, a dense array, or a list of arrays in the
manifold's own layout. Each becomes a factored tensor first, and the manifold finds its nearest
point.
"""

from __future__ import annotations

from functools import singledispatch
from typing import Any

import numpy as np

from ..manifolds import FixedRankTT, FixedRankTucker
from ..manifolds.fixed_rank import FixedRank
from ..tensors.convert import HoldsTensor, as_factored
from ..tensors.factored import FactoredTensor
from ..tensors.tt import TTTensor
from ..tensors.tucker import TuckerTensor
from .points import like, require_real_like


def tensor_point(manifold: FixedRank, start: Any) -> list[np.ndarray]:
    """Copy `start` if it is a point in orthogonal form, and else give the nearest such point."""
    require_real_like(manifold.dtype.type(0), start)
    if isinstance(start, FactoredTensor | HoldsTensor | np.ndarray):
        try:
            tensor = as_factored(start, manifold.shape, allow_complex=manifold._is_complex)
        except TypeError as error:
            raise ValueError(str(error)) from None
    else:
        tensor = _from_arrays(manifold, start)
    # `like` copies the arrays in the manifold's type, and refuses any that is not finite.
    templates = [np.empty(array.shape, manifold.dtype) for array in tensor._arrays]
    tensor = tensor._with_arrays(like(templates, tensor._arrays))
    if manifold._holds(tensor):
        return list(tensor._arrays)
    return manifold._nearest_point(tensor)


@singledispatch
def _from_arrays(manifold: FixedRank, start: object) -> FactoredTensor:
    """Read a list of arrays in a manifold's layout, of any rank, as a tensor."""
    raise ValueError(f"Give a start on the {manifold} as a tensor.")


@_from_arrays.register
def _as_tucker(manifold: FixedRankTucker, start: object) -> TuckerTensor:
    """Read ``[core, u1, …, uK]`` or ``(core, factors)``."""
    shape = manifold.shape
    if isinstance(start, list | tuple) and len(start) == 2 and isinstance(start[1], list | tuple):
        start = [start[0], *start[1]]
    if not isinstance(start, list | tuple) or len(start) != len(shape) + 1:
        raise ValueError(f"A point is a list of a core and {len(shape)} factors.")
    rank = np.shape(start[0])
    if len(rank) != len(shape):
        raise ValueError(f"The core must have {len(shape)} modes; it has shape {rank}.")
    shapes = [rank, *zip(shape, rank, strict=True)]
    templates = [np.empty(size, manifold.dtype) for size in shapes]
    core, *factors = like(templates, start)
    return TuckerTensor(core, tuple(factors))


@_from_arrays.register
def _as_train(manifold: FixedRankTT, start: object) -> TTTensor:
    """Read a list of a tensor train's cores."""
    shape = manifold.shape
    if not isinstance(start, list | tuple) or len(start) != len(shape):
        raise ValueError(f"A point is a list of {len(shape)} cores.")
    train = TTTensor(tuple(start))
    if train.shape != shape:
        raise ValueError(f"The cores are those of a tensor of shape {train.shape}, not {shape}.")
    return train
