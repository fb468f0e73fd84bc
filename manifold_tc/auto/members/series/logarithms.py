"""Members for series on logarithms, where swings grow with the level.

Seasonal interpolation is quick, so it tries logarithms first. Costlier members follow it only if
they helped there.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...detect.warps import Powers
from ...task import Task
from ..warped import Warped
from .preview import is_within
from .seasonal import SeasonalInterpolation

# A line through logarithms beyond this factor of the best error has no chance of any weight.
_REACH = 1.2


@dataclass(frozen=True, eq=False)
class OnLogarithms(Warped):
    """A `member` on logarithms, if they have brought a line near the best member."""

    powers: Powers = "logarithms"

    def suits(self, task: Task) -> bool:
        error = task.error_of(Warped(SeasonalInterpolation()).name)
        helped = error < task.error_of(SeasonalInterpolation.name) and is_within(
            task, error, _REACH
        )
        return helped and super().suits(task)
