"""Adding offsets to a tensor without changing its class."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from . import tt_algebra
from .blend import DenseTensor
from .convert import dense_start, with_factors
from .cp import CPTensor
from .factored import FactoredTensor
from .tt import TTTensor
from .tucker import TuckerTensor
from .unfoldings import UnfoldingSum

#: One vector for each mode, standing for the tensor ``offsets[0][i] + offsets[1][j] + …``.
Offsets = Sequence[np.ndarray]

_CANCELLED = 1e-12  # the share of an offset that rounding leaves when it is taken off again


def shifted(tensor: FactoredTensor, offsets: Offsets, sign: float = 1.0) -> FactoredTensor:
    """``tensor + sign · offsets``. CP gains a component for each offset that is not zero."""
    offsets = [sign * offset for offset in offsets]
    if isinstance(tensor, UnfoldingSum):
        summed = _summed(offsets, tensor.offsets or [0.0 * offset for offset in offsets])
        return replace(tensor, offsets=tuple(summed) if any(map(np.any, summed)) else ())
    if isinstance(tensor, CPTensor):
        return _shifted_cp(tensor, offsets)
    if isinstance(tensor, TuckerTensor):
        return _shifted_tucker(tensor, offsets)
    if isinstance(tensor, TTTensor):
        return _shifted_train(tensor, offsets, taken_off=sign < 0)
    values = dense_start(tensor)
    for offset in np.ix_(*offsets):
        values += offset
    return DenseTensor(values)


def _summed(offsets: Offsets, others: Offsets) -> list[np.ndarray]:
    floor = _CANCELLED * max(np.abs(offset).max() for offset in offsets)
    sums = [offset + other for offset, other in zip(offsets, others, strict=True)]
    return [each * (np.abs(each).max() > floor) for each in sums]


def _shifted_cp(tensor: CPTensor, offsets: Offsets) -> CPTensor:
    # An earlier offset is a component whose columns are all ones, but for one.
    varies = np.array([(factor != 1).any(axis=0) for factor in tensor.factors])
    earlier = varies.sum(axis=0) == 1
    held = [a[:, earlier & own].sum(axis=1) for a, own in zip(tensor.factors, varies, strict=True)]
    summed = _summed(offsets, held)
    used = [mode for mode, offset in enumerate(summed) if offset.any()] or [0] * bool(earlier.all())
    factors = []
    for mode, factor in enumerate(tensor.factors):
        added = (summed[mode] if mode == own else np.ones(len(factor)) for own in used)
        factors.append(np.column_stack([factor[:, ~earlier], *added]))
    return CPTensor(tuple(factors))


def _shifted_train(tensor: TTTensor, offsets: Offsets, taken_off: bool) -> TTTensor:
    """Each bond gains a rank of 1 or 2. Offsets that are `taken_off` give back what cancels."""
    if not any(map(np.any, offsets)):
        return tensor
    added = tt_algebra.from_offsets(offsets)
    cores = tt_algebra.summed(tensor.cores, added)
    # Rounding is relative to the norm, where few entries of a huge tensor count for nothing.
    # That will do for a start, but a fitted model must keep them.
    if taken_off:
        left = tt_algebra.norm(cores)
        lost = max(1.0, tt_algebra.norm(added) / left) if left else 1.0
        cores = tt_algebra.rounded(cores, floor=_CANCELLED * lost)
    return TTTensor(tuple(cores))


def _shifted_tucker(tensor: TuckerTensor, offsets: Offsets) -> FactoredTensor:
    """Each factor gains a column of ones, and its offset if that varies."""
    factors, rank = [], tensor.rank
    for factor, offset in zip(tensor.factors, offsets, strict=True):
        added = [np.ones(len(offset))] + [offset - offset.mean()] * bool(np.ptp(offset))
        factors.append(np.column_stack([factor, *added]))
    core = np.pad(tensor.core, [(0, f.shape[1] - r) for f, r in zip(factors, rank, strict=True)])
    core[rank] = sum(offset.mean() for offset in offsets)
    for mode, factor in enumerate(factors):
        if factor.shape[1] > rank[mode] + 1:
            core[(*rank[:mode], rank[mode] + 1, *rank[mode + 1 :])] = 1.0
    return with_factors(TuckerTensor(core, tuple(factors)))
