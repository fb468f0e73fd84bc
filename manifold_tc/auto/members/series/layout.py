"""A tensor as series of shape (entities, times, variables).

*Variables* are the slices of one mode, such as sensors, which may predict each other. *Entities*
are the slices of all the other modes, such as countries or patients, which share one model.
"""

from __future__ import annotations

import numpy as np

from ...protocol import Task


def variable_mode(task: Task) -> int | None:
    """Pick the mode of the variables: that with units of its own, or else the last but time."""
    time, shape = task.roles.growing, task.shape
    if task.units.mode not in (None, time):
        return task.units.mode
    return max((mode for mode, size in enumerate(shape) if mode != time and size > 1), default=None)


def to_panel(grid: np.ndarray, time: int, variables: int | None) -> np.ndarray:
    """Lay out a tensor as (entities, times, variables). With no such mode there is one variable."""
    moved = np.moveaxis(grid[..., None], (time, -1 if variables is None else variables), (-2, -1))
    return moved.reshape(-1, *moved.shape[-2:])


def from_panel(
    panel: np.ndarray, time: int, variables: int | None, shape: tuple[int, ...]
) -> np.ndarray:
    """Undo `to_panel`, for a tensor of that `shape`."""
    last = len(shape) if variables is None else variables
    others = [size for mode, size in enumerate((*shape, 1)) if mode not in (time, last)]
    return np.moveaxis(panel.reshape(*others, *panel.shape[1:]), (-2, -1), (time, last))[..., 0]
