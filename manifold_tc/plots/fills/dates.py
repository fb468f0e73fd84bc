"""Ticks on an axis of dates. This file imports matplotlib, so it must be imported late."""

from __future__ import annotations

from typing import Any

from matplotlib.axis import Axis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter


class _SpanFormatter(ConciseDateFormatter):
    """Short date labels, with the month or year of both ends of the axis in its corner.

    Matplotlib's formatter names only the last tick's, so it writes "Mar" under February's days.
    """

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
    """Give an axis a few short ticks, with what they leave out in the corner."""
    locator = AutoDateLocator(minticks=3, maxticks=8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(_SpanFormatter(locator))
