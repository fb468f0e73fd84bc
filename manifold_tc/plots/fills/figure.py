"""The choice between lines, maps and points, and what all of them share."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...auto.intervals import check_level
from ...completion import Completion
from .._canvas import PLAIN, expect
from .._labels import shortened
from .maps import draw_maps
from .points import draw_columns, draw_scattered, given_table, likeness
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
    """Lay out an empty figure. `source` names the data in its title."""
    caption = _draw_panels(figure, fills)
    title = f"{fills.count:,} {'gap' if fills.count == 1 else 'gaps'} filled"
    title += f" in {shortened(source, 50)}" if source else ""
    figure.suptitle(f"{title}\nDrawn: {caption}" if caption else title, **PLAIN)
    if any(artist.get_gid() == "given" for ax in figure.axes for artist in ax.get_children()):
        patch = require("matplotlib.patches", "plot").Patch
        colours = {"given": GIVEN, "filled": FILLED, fills.interval_name: BAND}
        keys = [patch(color=colour, label=name) for name, colour in colours.items() if name]
        figure.legend(handles=keys, loc="outside lower center", ncols=len(keys), frameon=False)


def _draw_panels(figure: Figure, fills: Fills) -> str:
    if fills.mask is None:
        return draw_scattered(figure, fills)
    roles, shape = find_roles(fills), fills.obs.shape
    if roles.plane:
        return draw_maps(figure, fills, roles)
    modes = sorted((k for k, size in enumerate(shape) if size > 1), key=lambda k: -shape[k])
    share = len(fills.obs) / math.prod(shape)
    time = roles.time or tuple(mode for mode in modes if mode in roles.ordered)[:1]
    if len(modes) == 2 and not roles.time and share >= _SPARSE:
        rows, columns = modes[::-1] if modes[0] == roles.variables else modes
        narrow = columns == roles.variables or shape[columns] <= _TABLE_COLUMNS
        if narrow and columns not in time and not (time and _is_smooth(fills, rows, columns)):
            return draw_columns(figure, fills, rows, columns)
    if len(modes) < 2:
        return draw_series(figure, fills, tuple(modes) or (0,), None)
    if time and share * math.prod(shape[mode] for mode in time) >= _SERIES_POINTS:
        return draw_series(figure, fills, time, roles.variables)
    plane = tuple(sorted([mode for mode in modes if mode != roles.variables][:2]))
    if share < _SPARSE or len(plane) < 2:
        return draw_scattered(figure, fills)
    return draw_maps(figure, fills, replace(roles, plane=plane, time=()))


def _is_smooth(fills: Fills, rows: int, columns: int) -> bool:
    table = given_table(fills, rows, columns)
    return bool(np.median([likeness(column[1:], column[:-1]) for column in table.T]) >= _SMOOTH)
