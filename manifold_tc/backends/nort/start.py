"""Where NORT starts: from a constant, or from the estimates of its own earlier fit.

A point of NORT has one low-rank *estimate* ``Y_k`` of the tensor for each penalised mode. The model
is their average ``Σ_k (λ_k / Σλ) Y_k``, where ``λ_k`` is the weight of mode k's penalty.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ...tensors.factored import FactoredTensor
from ...tensors.unfoldings import UnfoldingSum
from ...terms.data import DataTerm
from .folded import Folded, Point, as_parts

#: The range in which a constant is sought under a link, where it is a log-odds or a log-rate.
_LOWEST_LEVEL = -15.0
_HIGHEST_LEVEL = 30.0


def best_constant(data: DataTerm) -> float:
    """Return about the level at which a constant tensor has the least loss."""
    from scipy.optimize import brentq

    def slope(level: float) -> float:
        return float(data.derivative(np.full(len(data.targets), level)).sum())

    if not data.loss._has_link:
        # The median leaves a robust loss nothing to be misled by, and is near enough.
        return float(np.median(data.targets))
    if slope(_LOWEST_LEVEL) * slope(_HIGHEST_LEVEL) < 0:
        return float(brentq(slope, _LOWEST_LEVEL, _HIGHEST_LEVEL, xtol=1e-3))
    # The loss falls without end, as when all labels are alike: go far downhill.
    return math.copysign(_LOWEST_LEVEL, -slope(0.0))


def earlier_estimates(
    tensor: FactoredTensor, regs: Mapping[int, float], modes: tuple[int, ...]
) -> Point | None:
    """Recover the estimates that a fit with the weights `regs`, by mode, averaged into `tensor`.

    Its terms are SVDs already, so unlike a model of unknown origin it needs no decomposition.
    The result is None unless there is exactly one term for each of `modes`.
    """
    has_offsets = isinstance(tensor, UnfoldingSum) and tensor.offsets
    if has_offsets or not all(regs.values()):
        return None
    parts = as_parts(tensor)
    if tuple(part.mode for part in parts) != modes:
        return None
    total_reg = sum(regs.values())

    def estimate(part: Folded) -> Folded:
        if not part.rank:  # the power method needs a column to start from
            return Folded.constant(part.shape, part.mode, 0.0)
        return part.scaled(total_reg / regs[part.mode])

    return tuple(map(estimate, parts))
