"""What the automatic method tried, and what it found."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..methods.report import Candidate, Report


@dataclass(frozen=True)
class Share(Candidate):
    """A member that was tried, with its `weight` in the result. `name` is for display."""

    name: str = ""
    weight: float = 0.0


@dataclass(frozen=True)
class AutoReport(Report):
    """What the automatic method found. `baseline` is the held-out error of simple means."""

    path: tuple[Share, ...]
    baseline: float = math.nan
    held_out: int = 0
    holes: tuple[str, ...] = ()
    binary: bool = False
    unit_mode: int | None = None  # the mode whose slices were scaled one by one
    outliers: int = 0
