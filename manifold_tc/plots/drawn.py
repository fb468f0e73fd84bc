"""Draws beside the given values: each column's distribution, and paths through a gap."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .._optional import require
from ..completion import Completion
from ..data.knowledge import NO_LEVEL, Category
from ..data.observations import Observations
from ..data.ordering import find_ordered, time_mode
from ..draws.copies import check_draws
from ..units.variables import column_mode
from ._canvas import PLAIN, expect, legend, name_in_legend
from ._labels import axis_title, shortened
from .fills.roles import coordinates
from .fills.view import FILLED, GIVEN, Fills, evenly

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_ACROSS = 4
_MOST_PATHS = 3
_MOST_GAPS = 50_000
_MOST_LEVELS = 12
_BINS = (8, 30)
# A path shows at least so many points on each side of its gap.
_CONTEXT = 20


def draws(fit: Completion, n: int = 5, seed: int = 0) -> Figure:
    """Draw some of `fit.draws` beside the given values, on a new figure.

    Each column with gaps gets a histogram of its given values, and one for each copy. They need
    not agree, if the gaps depend on other columns. Series also get paths through a long gap.

    Parameters
    ----------
    fit : Completion
    n, seed : int
        As in `Completion.draws`.

    Returns
    -------
    matplotlib.figure.Figure
    """
    expect(fit, Completion, "the result of complete")
    check_draws(n, seed)
    fills, copies = Fills(fit, None), list(fit._copies(n, seed, fit))
    columns = list(_columns(fills))
    categories = [c for c in fills.axes.knowledge.categories if c.fill and (c.codes < 0).any()]
    categories = categories[: max(_MOST_PANELS - len(columns), _ACROSS)]
    time = None if fills.mask is None else time_mode(fills.axes, find_ordered(fills.obs))
    places = []
    if time is not None and fills.count:
        places = fills.choose((time,), _MOST_PATHS)[0]
    count = len(columns) + len(categories)
    if not count:
        raise ValueError("These data have no gaps, so there are no draws to show.")

    across = min(count, _ACROSS)
    rows = math.ceil(count / across)
    size = max(3.0 * across, 8.0), 2.3 * (rows + len(places))
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    grid = figure.add_gridspec(rows + len(places), across)
    axes = [figure.add_subplot(grid[divmod(number, across)]) for number in range(count)]
    for ax, (title, given, gaps) in zip(axes, columns, strict=False):
        _draw_histograms(ax, title, given, [copy._result.predict(gaps) for copy in copies])
    for ax, category in zip(axes[len(columns) :], categories, strict=True):
        _draw_shares(ax, category, [_codes_in(copy, category) for copy in copies])
    legend(axes[0])
    for row, fixed in enumerate(places, rows):
        assert time is not None
        _draw_paths(figure.add_subplot(grid[row, :]), fills, copies, time, fixed)
    return figure


def _columns(fills: Fills) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield the title, the given values and the (m, K) gaps of each numeric column to show."""
    gaps, obs = fills.sample(_MOST_GAPS), fills.obs
    mode = column_mode(obs)
    if mode is None:
        if len(gaps):
            yield fills.axes.knowledge.variable or "values", obs.values, gaps
        return
    coded = [category.position for category in fills.axes.knowledge.categories]
    positions = np.array([at for at in np.unique(gaps[:, mode]).tolist() if at not in coded], int)
    for position in evenly(positions, _MOST_PANELS).tolist():
        given = obs.values[obs.indices[:, mode] == position]
        yield fills.place({mode: position}), given, gaps[gaps[:, mode] == position]


def _draw_histograms(ax: Panel, title: str, given: np.ndarray, drawn: list[np.ndarray]) -> None:
    count = int(np.clip(math.sqrt(len(drawn[0])), *_BINS))
    edges = np.histogram_bin_edges(np.concatenate([given, *drawn]), count)
    shares = [np.histogram(values, edges)[0] / max(len(values), 1) for values in (given, *drawn)]
    name_in_legend(ax.stairs(shares[0], edges, fill=True, color="0.75", gid="given"), "given")
    for own in shares[1:]:
        line = ax.stairs(own, edges, color=FILLED, alpha=0.6, gid="drawn")
    name_in_legend(line, "drawn")
    ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
    ax.set_ylabel("share")


def _codes_in(copy: Completion, category: Category) -> np.ndarray:
    """The codes that a copy has drawn in the gaps of a category."""
    obs = copy._source.observations
    assert isinstance(obs, Observations)
    own = next(found for found in obs._axes.knowledge.categories if found.name == category.name)
    return own.codes[(category.codes == NO_LEVEL) & (own.codes != NO_LEVEL)]


def _draw_shares(ax: Panel, category: Category, drawn: list[np.ndarray]) -> None:
    """Draw the shares of a category's commonest levels, among the given rows and in each copy."""
    given, *copies = (
        np.bincount(codes, minlength=len(category.levels)) / max(len(codes), 1)
        for codes in (category.codes[category.codes != NO_LEVEL], *drawn)
    )
    shown = np.sort(np.argsort(-given, kind="stable")[:_MOST_LEVELS])
    places = np.arange(len(shown))
    name_in_legend(ax.bar(places, given[shown], color="0.75", gid="given")[0], "given")
    for shares in copies:
        marks = ax.hlines(shares[shown], places - 0.4, places + 0.4, color=FILLED, gid="drawn")
    name_in_legend(marks, "drawn")
    texts = [shortened(str(level), 12) for level in category.levels[shown].tolist()]
    ax.set_xticks(places, texts, rotation=40, ha="right", rotation_mode="anchor", **PLAIN)
    ax.set_title(category.name, loc="left", fontsize="medium", **PLAIN)
    ax.set_ylabel("share")


def _draw_paths(
    ax: Panel, fills: Fills, copies: list[Completion], time: int, fixed: dict[int, int]
) -> None:
    """Draw each copy through the longest gap of the series at the `fixed` positions."""
    values = fills.series((time,), fixed)
    gaps = np.isfinite(values.filled)
    runs = np.flatnonzero(np.diff(gaps, prepend=False, append=False)).reshape(-1, 2)
    start, stop = max(runs.tolist(), key=lambda run: run[1] - run[0])
    margin = max(_CONTEXT, (stop - start) // 2)
    steps = np.arange(max(start - margin, 0), min(stop + margin, len(gaps)))
    along = coordinates(fills.axes, (time,))
    x = steps if along is None else along[steps]

    indices = np.tile([fixed.get(mode, 0) for mode in range(len(fills.obs.shape))], (len(steps), 1))
    indices[:, time] = steps
    gaps, given = gaps[steps], values.given[steps]
    beside = np.convolve(gaps, np.ones(3))[1:-1] > 0  # a path runs on to the readings at its ends
    for copy in copies:
        path = np.where(beside, given, np.nan)
        path[gaps] = copy._result.predict(indices[gaps])
        ax.plot(x, path, color=FILLED, alpha=0.6, linewidth=0.8, gid="drawn")
    ax.plot(x, given, ".-", color=GIVEN, linewidth=0.8, markersize=2, gid="given")
    title = " · ".join(
        filter(None, [fills.place(fixed), f"longest gap: {stop - start:,} in a row"])
    )
    ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
    ax.set_xlabel(axis_title(fills.axes, (time,)), **PLAIN)
    if x.dtype.kind == "M":
        from .fills.dates import date_ticks  # late, as it imports matplotlib

        date_ticks(ax.xaxis)
