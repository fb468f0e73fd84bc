"""Limits that the entries keep without exception, and that a fill should keep too."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..task import Shown, Task


@dataclass(frozen=True, eq=False)
class Limits:
    """Rules that bound each gap, given the entries around it."""

    def bounds(self, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's least and greatest standard value, as arrays that broadcast."""
        ones = np.ones((1,) * len(shown.shape))
        return -np.inf * ones, np.inf * ones


def find_limits(task: Task) -> Limits | None:
    """Find the limits that all the entries of a task with no hold-out keep, if there are any."""
    return None
