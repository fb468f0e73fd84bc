"""Series as lines: each in full, and a long one again around its longest gap."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ...data.labels import as_texts
from .._canvas import PLAIN
from .._labels import axis_title, shortened
from .roles import coordinates
from .view import BAND, FILLED, GIVEN, Fills, Values, evenly, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.figure import Figure

_SERIES = 6  # rows of the figure
_MOST_VARIABLES = 14  # each variable gets a row, up to so many
_LEGIBLE = 400  # points that can be told apart across a panel
_COLUMNS = 1500  # about a panel's width in pixels: more points are drawn by their extremes
_CLOSE_UP = 100  # a close-up has at least so many points
_CONTEXT = 4  # and is at least so many times as long as its gap
_TICKS = 6


def draw_series(figure: Figure, fills: Fills, time: tuple[int, ...], variables: int | None) -> str:
    """Draw a few series along the modes `time`, one to a row, and return a caption.

    Each position of the mode `variables`, if there is one, gets a series of its own.
    """
    places, total = fills.choose(time, _SERIES, variables, _MOST_VARIABLES)
    long = fills.count > 0 and np.prod([fills.obs.shape[mode] for mode in time]) > _LEGIBLE
    figure.set_size_inches(13 if long else 10, 1.6 + 1.7 * len(places))
    ratios = (2, 1) if long else (1,)
    grid = figure.subplots(len(places), len(ratios), squeeze=False, width_ratios=ratios)
    for row, fixed in zip(grid, places, strict=True):
        values = fills.series(time, fixed)
        count = int(np.isfinite(values.filled).sum())
        title = " · ".join(filter(None, [fills.place(fixed), f"{count:,} filled"]))
        draw_line(row[0], fills, time, values, title)
        if long:
            window, length = _longest_gap(values)
            draw_line(row[1], fills, time, values, f"longest gap: {length:,} in a row", window)
    for ax in grid[:-1, 0]:  # they all run over the same times
        ax.tick_params(labelbottom=False)
        ax.xaxis.get_offset_text().set_visible(False)
    for ax in grid[-1]:
        ax.set_xlabel(axis_title(fills.axes, time), **PLAIN)
    return selection(len(places), total, "series")


def draw_line(
    ax: Panel,
    fills: Fills,
    time: tuple[int, ...],
    values: Values,
    title: str,
    window: slice = slice(None),
) -> None:
    """Draw one series along the modes `time`, or a `window` of it, with ticks in its labels."""
    positions = np.arange(len(values.given))[window]
    along = coordinates(fills.axes, time)
    x = positions + (fills.axes.index_base or 0) if along is None else along[window]
    draw = _draw_points if len(x) <= _LEGIBLE else _draw_extremes
    draw(ax, x, values.part(window))
    ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
    if x[0] != x[-1]:  # the same for each series, wherever its values end
        margin = (x.max() - x.min()) / 100
        ax.set_xlim(x.min() - margin, x.max() + margin)
    if x.dtype.kind == "M":
        from .dates import date_ticks  # late, as it imports matplotlib

        date_ticks(ax.xaxis)
    elif along is None and (len(time) > 1 or fills.axes.along(time[0]) is not None):
        shown = evenly(np.arange(len(x)), _TICKS if window == slice(None) else _TICKS // 2)
        ax.set_xticks(x[shown], _tick_texts(fills, time, positions[shown]), **PLAIN)


def _tick_texts(fills: Fills, time: tuple[int, ...], positions: np.ndarray) -> list[str]:
    """Label `positions` along the modes `time`, laid end to end, with a word for each mode."""
    places = np.unravel_index(positions, [fills.obs.shape[mode] for mode in time])
    parts = []
    for mode, place in zip(time, places, strict=True):
        labels = fills.axes.along(mode)
        parts.append(as_texts(place if labels is None else labels[place]))
    return [shortened(" ".join(words)) for words in zip(*parts, strict=True)]


def _draw_points(ax: Panel, x: np.ndarray, values: Values) -> None:
    """Draw every point. A fill's line and band run on to the given values beside it."""
    gaps = np.isfinite(values.filled)
    beside = np.convolve(gaps, np.ones(3))[1:-1] > 0
    ends = np.where(beside, values.given, np.nan)
    line, lower, upper = (
        np.where(gaps, part, ends) for part in (values.filled, values.lower, values.upper)
    )
    ax.fill_between(x, lower, upper, color=BAND, alpha=0.6, linewidth=0)
    ax.vlines(x[gaps], values.lower[gaps], values.upper[gaps], color=BAND, zorder=1)
    ax.plot(x, line, color=FILLED, linewidth=1)
    ax.plot(x, values.given, ".-", color=GIVEN, linewidth=0.8, markersize=3, gid="given")
    ax.plot(x[gaps], values.filled[gaps], ".", color=FILLED, markersize=5, gid="filled")


def _draw_extremes(ax: Panel, x: np.ndarray, values: Values) -> None:
    """Draw the least and greatest value in each column of pixels, so that no spike is lost."""
    starts = np.arange(0, len(x), math.ceil(len(x) / _COLUMNS))
    given, filled = (
        np.column_stack([np.fmin.reduceat(part, starts), np.fmax.reduceat(part, starts)]).ravel()
        for part in (values.given, values.filled)
    )
    lower, upper = np.fmin.reduceat(values.lower, starts), np.fmax.reduceat(values.upper, starts)
    bounded, twice = np.isfinite(lower), np.repeat(x[starts], 2)
    ax.vlines(x[starts][bounded], lower[bounded], upper[bounded], color=BAND, zorder=1)
    ax.plot(twice, given, ".-", color=GIVEN, linewidth=0.5, markersize=0.7, gid="given")
    ax.plot(twice, filled, ".-", color=FILLED, linewidth=0.5, markersize=2, gid="filled")


def _longest_gap(values: Values) -> tuple[slice, int]:
    """Give a window about the longest run of fills, and that run's length."""
    edges = np.flatnonzero(np.diff(np.isfinite(values.filled), prepend=False, append=False))
    start, stop = max(edges.reshape(-1, 2).tolist(), key=lambda run: run[1] - run[0])
    width = max(_CLOSE_UP, _CONTEXT * (stop - start))
    first = max(0, min((start + stop - width) // 2, len(values.filled) - width))
    return slice(first, first + width), stop - start
