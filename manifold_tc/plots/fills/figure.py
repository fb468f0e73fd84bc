"""`overview`: the choice between lines, maps and points, and the title and legend of each."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...completion import Completion
from ...intervals.conformal import check_level
from .._canvas import PLAIN, expect
from .._labels import shortened
from .maps import draw_maps
from .points import draw_columns, draw_scattered, given_table, rank_correlation
from .roles import find_roles
from .series import draw_series
from .view import BAND, FILLED, GIVEN, Fills

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_COLUMNS = 100  # a wider matrix without names is drawn as a whole
_SMOOTH = 0.8  # rows this like their neighbours are a series; sorted samples are less so
_SPARSE = 0.1  # with a smaller share given and no order, a map shows only noise
_SERIES_POINTS = 3  # given, in an average series: fewer make no line


def overview(fit: Completion, *, level: float | None = 0.9) -> Figure:
    """A new figure of the fills beside the given values, with their intervals.

    It draws lines for series, maps for fields and images, each column of a plain table against
    the one most like it, and for sparse data a histogram and a list.

    Parameters
    ----------
    fit : Completion
    level : float or None
        The intervals' level, or None to leave them out.

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> data = np.outer(np.sin(np.arange(60) / 6), [1.0, 2, 3])
    >>> data[20:25, 1] = np.nan
    >>> figure = overview(mtc.complete(data, "homp", rank=1), level=None)
    >>> figure.axes[0].get_title("left")
    'mode 1: 1 · 5 filled'
    """
    expect(fit, Completion, "the result of complete()")
    if level is not None:
        check_level(level)
    fills = Fills(fit, level)
    figure = require("matplotlib.pyplot", "plot").figure(layout="constrained")
    draw(figure, fills)
    return figure


def draw(figure: Figure, fills: Fills, source: str = "") -> None:
    """Draw the overview, with its title and legend.

    Parameters
    ----------
    figure : matplotlib figure
        An empty one. Its size is set to suit the panels.
    fills : Fills
        What to draw.
    source : str
        The data's name, such as a file's, for the title.
    """
    caption = _draw_panels(figure, fills)
    title = f"{fills.count:,} {'gap' if fills.count == 1 else 'gaps'} filled"
    if source:
        title += f" in {shortened(source, 50)}"
    figure.suptitle(f"{title}\nDrawn: {caption}" if caption else title, **PLAIN)
    if any(artist.get_gid() == "given" for ax in figure.axes for artist in ax.get_children()):
        patch = require("matplotlib.patches", "plot").Patch
        colours = {"given": GIVEN, "filled": FILLED, fills.interval_name: BAND}
        keys = [patch(color=colour, label=name) for name, colour in colours.items() if name]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _draw_panels(figure: Figure, fills: Fills) -> str:
    """Choose the form that suits the data, draw it, and return a caption of what was left out."""
    if fills.mask is None:  # the grid is too large to look at
        return draw_scattered(figure, fills)
    roles = find_roles(fills)
    if roles.plane:
        return draw_maps(figure, fills, roles)

    shape = fills.obs.shape
    modes = [mode for mode, size in enumerate(shape) if size > 1]
    modes.sort(key=lambda mode: -shape[mode])
    share_given = len(fills.obs) / math.prod(shape)
    # Without a named time, the longest ordered mode serves as one.
    time = roles.time or tuple(mode for mode in modes if mode in roles.ordered)[:1]

    if len(modes) == 2 and not roles.time and share_given >= _SPARSE:  # perhaps a table of samples
        rows, columns = modes[::-1] if modes[0] == roles.variables else modes
        narrow = columns == roles.variables or shape[columns] <= _TABLE_COLUMNS
        if narrow and columns not in time and not (time and _is_smooth(fills, rows, columns)):
            return draw_columns(figure, fills, rows, columns)
    if len(modes) < 2:
        return draw_series(figure, fills, tuple(modes) or (0,), None)
    if time and share_given * math.prod(shape[mode] for mode in time) >= _SERIES_POINTS:
        return draw_series(figure, fills, time, roles.variables)
    plane = tuple(sorted([mode for mode in modes if mode != roles.variables][:2]))
    if share_given < _SPARSE or len(plane) < 2:
        return draw_scattered(figure, fills)
    return draw_maps(figure, fills, replace(roles, plane=plane, time=()))


def _is_smooth(fills: Fills, rows: int, columns: int) -> bool:
    """Whether a table's typical column is so like itself a row later that it is a series."""
    table = given_table(fills, rows, columns)
    correlations = [rank_correlation(column[1:], column[:-1]) for column in table.T]
    return bool(np.median(correlations) >= _SMOOTH)
