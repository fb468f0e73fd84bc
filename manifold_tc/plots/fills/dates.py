"""Ticks on an axis of dates."""

from __future__ import annotations

from typing import Any

from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter


class _SpanFormatter(ConciseDateFormatter):
    """Names both ends in the corner. Its parent writes "Mar" under days that are February's."""

    _corner = ""

    def format_ticks(self, values: Any) -> list[str]:
        super().format_ticks(values[::-1])  # the corner describes the last tick
        first = super().get_offset()
        texts = super().format_ticks(values)
        last = super().get_offset()
        self._corner = last if first == last else f"{first} to {last}"
        return texts

    def get_offset(self) -> str:
        return self._corner


def date_ticks(axis: Axis) -> None:
    """A few short ticks, with what they leave out in the corner."""
    axis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
    axis.set_major_formatter(_SpanFormatter(locator))
