"""The vector operations as functions for numba kernels.

Offsets count elements from the start of a C-contiguous array of any dimension, and are not
checked. Lane counts are constants. Vectors support ``+``, ``-`` and ``*``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import SupportsFloat, SupportsIndex

import numpy as np

from ..deferred import Deferred
from .operations import Value


def _operation(name: str) -> Deferred:
    """A stand-in for the operation of this name in `lowering`, which imports numba."""

    def build() -> Callable:
        from .lowering import OPERATIONS

        return OPERATIONS[name]

    return Deferred(build)


#: ``load(array, offset, lanes)``: the vector that starts at `offset`.
load: Callable[[np.ndarray, SupportsIndex, int], Value] = _operation("load")
#: ``store(array, offset, vector)``, where both have the same precision.
store: Callable[[np.ndarray, SupportsIndex, Value], None] = _operation("store")
#: ``prefetch(array, offset)``: ask for a cache line, without waiting for it.
prefetch: Callable[[np.ndarray, SupportsIndex], None] = _operation("prefetch")
#: ``splat(value, lanes)``: a float in every lane, in its own precision.
splat: Callable[[SupportsFloat, int], Value] = _operation("splat")
#: ``widen(vector)``: the same lanes in double precision.
widen: Callable[[Value], Value] = _operation("widen")
#: ``fma(a, b, c)`` is ``a * b + c``, fused where the processor can.
fma: Callable[[Value, Value, Value], Value] = _operation("fma")
#: ``lane_sum(vector)``: the sum of the lanes, whose count is a power of two.
lane_sum: Callable[[Value], float] = _operation("lane_sum")
#: ``lanes_of(array)``: `lane_count` of the array's type, as a constant.
lanes_of: Callable[[np.ndarray], int] = _operation("lanes_of")
