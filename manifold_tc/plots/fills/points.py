"""Data with no order: a table's columns against each other, and the fills of sparse data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from .._canvas import PLAIN
from .._labels import shortened
from .view import BAND, FILLED, GIVEN, Fills, Values, evenly, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.figure import Figure

_PANELS = 12
_ACROSS = 4
# Points in a panel, before they hide each other.
_MOST_GIVEN = 2000
_MOST_FILLS = 150
_ROWS = 20_000  # enough to find the column that is most like another
_FEWEST_PAIRS = 5  # for a correlation
_SAMPLE = 20_000  # gaps in the histogram
_BINS = 40
_NAMED = 20  # gaps in the list


def draw_columns(figure: Figure, fills: Fills, rows: int, columns: int) -> str:
    """Plot each column with gaps against the one that it follows most closely. Return a caption.

    `rows` and `columns` are the table's two modes. A sound fill lies among the given points.
    """
    places, total = fills.choose((rows,), _PANELS, columns, _PANELS)
    table = given_table(fills, rows, columns)
    across = min(len(places), _ACROSS if len(places) > 4 else 2)
    down = math.ceil(len(places) / across)
    figure.set_size_inches(max(3.4 * across, 7), 1.2 + max(2.9 * down, 4))
    thinned = False
    for number, fixed in enumerate(places):
        ax = figure.add_subplot(down, across, number + 1)
        values = fills.block((rows,), fixed)
        other = _most_correlated(table, fixed[columns])
        if other is None:
            x, name = np.arange(len(values.given)), "row"
            paired = values.given
        else:
            beside = fills.block((rows,), {**fixed, columns: other})
            x = np.where(np.isnan(beside.given), beside.filled, beside.given)
            paired = np.where(np.isnan(beside.given), np.nan, values.given)
            name = _column_name(fills, columns, other)
        given, gaps = (np.flatnonzero(np.isfinite(a)) for a in (paired, values.filled))
        title = f"{_column_name(fills, columns, fixed[columns])} · {len(gaps):,} filled"
        thinned |= len(given) > _MOST_GIVEN or len(gaps) > _MOST_FILLS
        given, gaps = evenly(given, _MOST_GIVEN), evenly(gaps, _MOST_FILLS)
        ax.vlines(x[gaps], values.lower[gaps], values.upper[gaps], color=BAND, zorder=1)
        ax.plot(x[given], values.given[given], ".", color=GIVEN, ms=3, alpha=0.6, gid="given")
        ax.plot(x[gaps], values.filled[gaps], ".", color=FILLED, gid="filled")
        ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
        ax.set_xlabel(name, **PLAIN)
    notes = [selection(len(places), total, "columns")]
    if thinned:
        notes.append("a sample of the rows")
    return "; ".join(filter(None, notes))


def _column_name(fills: Fills, columns: int, position: int) -> str:
    """Name a position of the mode `columns`: by its label, or by its number in a bare array."""
    if fills.axes.along(columns) is None and not fills.axes.name(columns):
        return f"{'column' if columns else 'row'} {position + (fills.axes.index_base or 0)}"
    return fills.place({columns: position})


def given_table(fills: Fills, rows: int, columns: int) -> np.ndarray:
    """Lay out the first rows of the table over modes `rows` and `columns`, with NaN in gaps."""
    obs = fills.obs
    table = np.full((min(obs.shape[rows], _ROWS), obs.shape[columns]), np.nan)
    kept = obs.indices[:, rows] < _ROWS
    table[obs.indices[kept, rows], obs.indices[kept, columns]] = obs.values[kept]
    return table


def rank_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Correlate the ranks, where both have a value. Too few pairs or a constant give 0."""
    both = np.isfinite(first) & np.isfinite(second)
    if both.sum() < _FEWEST_PAIRS:
        return 0.0
    ranks = [np.searchsorted(np.sort(part[both]), part[both]) for part in (first, second)]
    return float(np.corrcoef(*ranks)[0, 1]) if all(map(np.any, ranks)) else 0.0


def _most_correlated(table: np.ndarray, column: int) -> int | None:
    """Find the other column that goes most closely with `column`, or None if none does at all."""
    scores = [abs(rank_correlation(table[:, column], other)) for other in table.T]
    scores[column] = 0.0
    return int(np.argmax(scores)) if any(scores) else None


def draw_scattered(figure: Figure, fills: Fills) -> str:
    """Draw histograms of the given values and the fills, and list some fills. Return a caption."""
    gaps = fills.sample(_SAMPLE)
    values = fills.at(gaps)
    figure.set_size_inches(12 if len(gaps) else 7, 5.5)
    left, *right = figure.subplots(1, 2 if len(gaps) else 1, squeeze=False)[0]
    filled = values.filled[np.isfinite(values.filled)]
    edges = np.histogram_bin_edges(np.concatenate([fills.obs.values, filled]), _BINS)
    for part, colour, name in (fills.obs.values, GIVEN, "given"), (filled, FILLED, "filled"):
        shares = 100 * np.histogram(part, edges)[0] / max(len(part), 1)
        left.stairs(shares, edges, fill=True, color=colour, alpha=0.6, gid=name)
    left.set(xlabel="value", ylabel="share of the given values, or of the fills (%)")
    for ax in right:
        shown = evenly(np.argsort(values.filled, kind="stable"), _NAMED)
        _list_fills(ax, fills, gaps[shown], values.part(shown))
    return f"a random {len(gaps):,} of them" if len(gaps) < fills.count else ""


def _list_fills(ax: Panel, fills: Fills, gaps: np.ndarray, values: Values) -> None:
    """Draw a point and its interval for each of the (m, K) `gaps`, named by its labels."""
    heights = np.arange(len(gaps))
    ax.hlines(heights, values.lower, values.upper, color=BAND, linewidth=4)
    ax.plot(values.filled, heights, "o", color=FILLED, gid="filled")
    names = [shortened(fills.axes.entry(index)[1:-1], 60) for index in gaps]
    ax.set_yticks(heights, names, fontsize="small", **PLAIN)
    ax.set_title(f"{len(gaps)} fills, from the least to the greatest", loc="left", size="medium")
    ax.set_xlabel("value")
