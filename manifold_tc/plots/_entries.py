"""The observed values in a slice, without the dense tensor."""

from __future__ import annotations

import math

import numpy as np

from ..data.observations import Observations


def observed_within(part: Observations, spans: list[range]) -> np.ndarray:
    """Gather the observed values on the grid that `spans` pick, one range for each mode.

    The result has two flat rows, in C order: the values, and 1 where there is one. The rest is 0,
    so the results of a cluster's parts add up to that of the whole.
    """
    rows = np.arange(len(part))
    for mode, span in enumerate(spans):
        offsets = part.indices[rows, mode] - span.start
        on_grid = (offsets >= 0) & (offsets % span.step == 0) & (offsets // span.step < len(span))
        rows = rows[on_grid]
    cells = np.zeros(len(rows), np.int64)  # flat, since an array has at most 64 modes
    for mode, span in enumerate(spans):
        cells = cells * len(span) + (part.indices[rows, mode] - span.start) // span.step
    result = np.zeros((2, math.prod(map(len, spans))))
    result[0, cells] = part.values[rows]
    result[1, cells] = 1
    return result
