"""The singular value below which a penalty's prox gives zero, for any penalty."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .penalties import TNN, Penalty


def _boundary(holds: Callable[[float], bool], near: float) -> float:
    """Where `holds` turns false as a positive number grows, by bisection on its logarithm."""
    low, high = near * 1e-40, near * 1e40
    for _ in range(40):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (middle, high) if holds(middle) else (low, middle)
    return high


def _survives(penalty: Penalty, sigma: float, weight: float) -> bool:
    free = penalty.theta or 0 if isinstance(penalty, TNN) else 0
    return bool(penalty.prox(np.full(free + 1, sigma), weight)[-1] > 0)


def threshold(penalty: Penalty, weight: float) -> float:
    """The largest penalised singular value that the prox sets to zero."""
    return weight and _boundary(lambda sigma: not _survives(penalty, sigma, weight), weight)


def weight_for_threshold(penalty: Penalty, sigma: float) -> float:
    """The inverse of `threshold`, with parameters that were left out following the weight."""
    return _boundary(lambda weight: _survives(penalty.resolved(weight), sigma, weight), sigma)
