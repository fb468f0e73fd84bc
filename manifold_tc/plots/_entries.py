"""The observed values in a slice, without the dense tensor."""

from __future__ import annotations

import math

import numpy as np

from ..data.observations import Observations


def observed_within(part: Observations, spans: list[range]) -> np.ndarray:
    """Two flat rows: the observed values within `spans`, and 1 where there is one."""
    rows = np.arange(len(part))
    for mode, span in enumerate(spans):
        offsets = part.indices[rows, mode] - span.start
        rows = rows[
            (offsets >= 0) & (offsets % span.step == 0) & (offsets // span.step < len(span))
        ]
    where = np.zeros(len(rows), np.int64)  # flat, since an array has at most 64 modes
    for mode, span in enumerate(spans):
        where = where * len(span) + (part.indices[rows, mode] - span.start) // span.step
    result = np.zeros((2, math.prod(map(len, spans))))
    result[0][where], result[1][where] = part.values[rows], 1
    return result
