"""Members for series on logarithms, where swings grow with the level.

Seasonal interpolation is quick, so it tries logarithms first. Costlier members follow it only if
they helped there.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...detect.warps import Powers
from ...protocol import Task
from ..warped import Warped
from .preview import may_reach
from .seasonal import SeasonalInterpolation

# Beyond this factor of the best error, what a line gains says little about the leading members.
_REACH = 1.2


def logarithms_helped(task: Task) -> bool:
    """Whether seasonal interpolation did as well on logarithms, and came near the best member."""
    goal = min(task.error_of(SeasonalInterpolation.name), _REACH * task.best_error)
    return may_reach(task, task.error_of(Warped(SeasonalInterpolation()).name), goal)


@dataclass(frozen=True, eq=False)
class OnLogarithms(Warped):
    """A `member` on logarithms, if those have helped a line."""

    powers: Powers = "logarithms"

    def suits(self, task: Task) -> bool:
        return logarithms_helped(task) and super().suits(task)
