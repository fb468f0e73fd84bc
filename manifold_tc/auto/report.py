"""What the automatic method tried, and what it found."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..methods.report import Candidate, Report


@dataclass(frozen=True)
class Share(Candidate):
    """A member that was tried, with its `weight` in the result. `name` is for display.

    Where variables have their own units, `standard_error` is in their standard deviations.
    """

    name: str = ""
    weight: float = 0.0
    setting: str = ""
    plain: bool = False
    standard_error: float = math.nan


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
    standard_error: float = math.nan
    variable_errors: tuple[float, ...] = ()  # the RMSE of each slice of `unit_mode`, in its unit
    logged: tuple[int, ...] | None = None  # the slices taken as logarithms; () for the whole tensor
    bounded: int = 0  # variables with a bound; -1 for a bound on the whole tensor
    periods: tuple[str, ...] = ()
    too_deep: float = 0.0  # the share of the gaps that lie deeper than nearly all held-out entries
    trials: int = 1  # hold-outs whose errors were pooled; those shown are of the first
    sorted_modes: tuple[int, ...] = ()
    sorted_rows: bool = False  # whether the rows' order helped, but says nothing of new rows
