"""A user's start as a point of a manifold of low-rank tensors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..manifolds import FixedRankTT
from ..manifolds.fixed_rank import FixedRank, is_orthonormal
from ..tensors.convert import HoldsTensor, as_factored
from ..tensors.cp import CPTensor
from ..tensors.factored import FactoredTensor
from ..tensors.tt import TTTensor
from ..tensors.tt_algebra import tall
from ..tensors.tucker import TuckerTensor
from .points import like


def tensor_point(manifold: FixedRank, start: Any) -> list[np.ndarray]:
    """A copy of `start` if it is a point in orthogonal form, and else the nearest such point."""
    is_train = isinstance(manifold, FixedRankTT)
    if isinstance(start, FactoredTensor | HoldsTensor | np.ndarray):
        try:
            tensor = as_factored(start, manifold.shape)
        except TypeError as error:
            raise ValueError(str(error)) from None
    else:
        tensor = (_as_train if is_train else _as_tucker)(start, manifold.shape)
    if isinstance(tensor, TuckerTensor):
        point = _finite([tensor.core, *tensor.factors])
        if not is_train and _is_point(manifold, point, point[1:]):
            return point
    elif isinstance(tensor, TTTensor):
        point = _finite(tensor.cores)
        if is_train and _is_point(manifold, point, [tall(core) for core in point[:-1]]):
            return point
    elif isinstance(tensor, CPTensor):
        tensor = CPTensor(tuple(_finite(tensor.factors)))
    return manifold.nearest_point(tensor)


def _finite(arrays: Any) -> list[np.ndarray]:
    return like([np.empty(array.shape) for array in arrays], arrays)


def _is_point(manifold: FixedRank, point: list[np.ndarray], bases: list[np.ndarray]) -> bool:
    return manifold.has_full_rank(point) and all(map(is_orthonormal, bases))


def _as_tucker(start: object, shape: tuple[int, ...]) -> TuckerTensor:
    """``[core, u1, …, uK]`` or ``(core, factors)``, of any rank."""
    if isinstance(start, list | tuple) and len(start) == 2 and isinstance(start[1], list | tuple):
        start = [start[0], *start[1]]
    if not isinstance(start, list | tuple) or len(start) != len(shape) + 1:
        raise ValueError(f"A point is a list of a core and {len(shape)} factors.")
    rank = np.shape(start[0])
    if len(rank) != len(shape):
        raise ValueError(f"The core must have {len(shape)} modes; it has shape {rank}.")
    core, *factors = like([*map(np.empty, [rank, *zip(shape, rank, strict=True)])], start)
    return TuckerTensor(core, tuple(factors))


def _as_train(start: object, shape: tuple[int, ...]) -> TTTensor:
    """A list of cores, of any rank."""
    if not isinstance(start, list | tuple) or len(start) != len(shape):
        raise ValueError(f"A point is a list of {len(shape)} cores.")
    train = TTTensor(tuple(start))
    if train.shape != shape:
        raise ValueError(f"The cores are those of a tensor of shape {train.shape}, not {shape}.")
    return train
