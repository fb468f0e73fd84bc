"""The singular value below which a penalty's prox gives zero, for any penalty.

For the nuclear norm this *threshold* is the weight itself. For the others it depends on their
parameters, and a user's own has no formula, so it is found by bisection on the prox.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from .penalties import Penalty

_RANGE = 1e40  # the search spans this factor on each side of its first guess
_BISECTIONS = 40  # enough to narrow that to ten digits


def _boundary(holds: Callable[[float], bool], near: float) -> float:
    """Find the positive number at which `holds` turns false, by bisection on its logarithm."""
    low = near * (1 / _RANGE)
    high = near * _RANGE
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        if holds(middle):
            low = middle
        else:
            high = middle
    return high


def _survives(penalty: Penalty, sigma: float, weight: float) -> bool:
    """Tell whether the prox leaves a penalised singular value of this size above zero."""
    values = np.full(penalty._free_values + 1, sigma)
    return bool(penalty.prox(values, weight)[-1] > 0)


def threshold(penalty: Penalty, weight: float) -> float:
    """Return the largest penalised singular value that ``penalty.prox(·, weight)`` sets to zero.

    The penalty's parameters must be set: see `Penalty.resolved`.
    """
    if weight == 0:
        return 0.0
    return _boundary(lambda sigma: not _survives(penalty, sigma, weight), weight)


def weight_for_threshold(penalty: Penalty, sigma: float) -> float:
    """Return the weight whose `threshold` is the positive singular value `sigma`.

    Parameters of `penalty` that were left out follow the weight.
    """
    return _boundary(lambda weight: _survives(penalty.resolved(weight), sigma, weight), sigma)
