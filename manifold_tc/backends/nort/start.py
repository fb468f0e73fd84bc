"""Where NORT starts: from a constant, or from the estimates of its own earlier fit."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...tensors.factored import FactoredTensor
from ...tensors.unfoldings import UnfoldingSum
from ...terms.data import DataTerm
from .folded import Folded, Point, as_parts


def best_constant(data: DataTerm) -> float:
    """About the level at which a constant tensor has the least loss."""
    from scipy.optimize import brentq

    def slope(level: float) -> float:
        return float(data.derivative(np.full(len(data.targets), level)).sum())

    if not data.loss._has_link:
        # The median leaves a robust loss nothing to be misled by, and is near enough.
        return float(np.median(data.targets))
    low, high = -15.0, 30.0
    if slope(low) * slope(high) < 0:
        return float(brentq(slope, low, high, xtol=1e-3))
    return math.copysign(low, -slope(0.0))


def earlier_estimates(
    tensor: FactoredTensor, regs: Mapping[int, float], modes: tuple[int, ...]
) -> Point | None:
    """The estimates that a fit under `regs` averaged into `tensor`, if they are for `modes`.

    Its terms are SVDs already, so unlike a model of unknown origin it needs no decomposition.
    """
    if not all(regs.values()) or (isinstance(tensor, UnfoldingSum) and tensor.offsets):
        return None
    parts, whole = as_parts(tensor), sum(regs.values())
    if tuple(part.mode for part in parts) != modes:
        return None
    return tuple(
        part.scaled(whole / regs[part.mode])
        if part.rank
        else Folded.constant(part.shape, part.mode, 0.0)
        for part in parts
    )
