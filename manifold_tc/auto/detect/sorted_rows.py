"""Telling a table whose rows happen to be sorted from a series.

Samples are often listed by class, place or batch. Neighbouring rows are then alike, which helps to
fill the table itself. But a new row does not follow the last one, as a new time does. The
variogram tells the two apart: in a series, values differ far less over one step than over several.
In a sorted table, they differ about as much.
"""

from __future__ import annotations

import numpy as np

from ...data.grids import known_mean
from ...data.land import time_modes
from ..protocol import Task

# The steps at which the variogram is compared with that at one step.
_FAR_STEPS = 10
# The ratio of the two, in a typical column, above which the order is no time. A random walk has
# 0.1, and noise within sorted groups has 1.
_FLAT = 0.5


def has_sorted_rows(task: Task) -> bool:
    """Whether a table with no dates and no period seems ordered only because it is sorted."""
    shape = task.shape
    is_table = len(shape) == 2 and shape[1] > 1 and task.is_dense
    if not is_table or task.roles.ordered != (0,) or task.seasons or time_modes(task.entries._axes):
        return False
    grid = task.shown.grid
    steps = max(min(_FAR_STEPS, len(grid) // 4), 2)
    near, far = (_variogram(grid, lag) for lag in (1, steps))
    return bool(far.any() and np.median(near[far > 0] / far[far > 0]) > _FLAT)


def _variogram(grid: np.ndarray, lag: int) -> np.ndarray:
    """Each column's mean square change over a `lag`, in a form that rare jumps hardly move.

    It is the estimate of Cressie and Hawkins, *Robust estimation of the variogram*.
    """
    return known_mean(np.sqrt(np.abs(grid[lag:] - grid[:-lag])), 0) ** 4
