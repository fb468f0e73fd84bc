"""Fields and images as maps: given, filled, and the width of the intervals.

A *plane* is the two modes that a map spans, down and across. Each row of the figure is one slice.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._canvas import PLAIN, colour_scale, hide_y_labels
from .._labels import axis_title, label_mode
from .roles import Roles, coordinates
from .series import draw_line
from .view import Fills, Values, selection

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.axis import XAxis, YAxis
    from matplotlib.figure import Figure

_MAPS = 3  # rows of the figure
_MOST_VARIABLES = 6  # each variable gets a row, up to so many
_SIDE = 600  # about a panel's width in pixels: a larger map skips rows and columns
_HOLE = (1.0, 0.0, 1.0)  # magenta, as grey could be part of a photograph
# Sizes of a panel, in inches.
_WIDTH = 4.4
_HEIGHTS = (2.2, 4.4)  # the least and the most for a map
_LINE_HEIGHT = 2.2


def draw_maps(figure: Figure, fills: Fills, roles: Roles) -> str:
    """Draw some slices over `roles.plane` and, if there is a time, one series. Return a caption."""
    plane, shape = roles.plane, fills.obs.shape
    colour = bool(fills.axes.pixel_type and fills.axes.names) and shape[2:] in ((3,), (4,))
    free = (*plane, 2) if colour else plane
    places, total = fills.choose(free, _MAPS, roles.variables, _MOST_VARIABLES)
    down, across = (shape[mode] for mode in plane)
    step = math.ceil(max(down, across) / _SIDE)
    columns = 2 if fills.level is None else 3
    heights = [float(np.clip(0.85 * _WIDTH * down / across, *_HEIGHTS))] * len(places)
    if roles.time:
        heights.append(_LINE_HEIGHT)
    figure.set_size_inches(_WIDTH * columns, 1 + sum(heights))
    grid = figure.add_gridspec(len(heights), columns, height_ratios=heights)
    for number, fixed in enumerate(places):
        row = [figure.add_subplot(grid[number, column]) for column in range(columns)]
        _draw_row(row, fills, plane, fills.block(free, fixed, step), step)
        titles = [" · ".join(filter(None, ["given", fills.place(fixed)])), "filled"]
        for ax, title in zip(row, [*titles, f"width of the {fills.interval_name}"], strict=False):
            ax.set_title(title, loc="left", fontsize="medium", **PLAIN)
    if roles.time:
        points = fills.choose(roles.time, _MAPS)[0]
        middle = points[len(points) // 2]  # neither the emptiest place nor the fullest
        ax = figure.add_subplot(grid[-1, :])
        draw_line(ax, fills, roles.time, fills.series(roles.time, middle), fills.place(middle))
        ax.set_xlabel(axis_title(fills.axes, roles.time), **PLAIN)
    notes = [selection(len(places), total, "slices")]
    if step > 1:
        notes.append(f"1 row and column in {step}")
    return "; ".join(filter(None, notes))


def _draw_row(
    row: list[Panel], fills: Fills, plane: tuple[int, ...], values: Values, step: int
) -> None:
    """Draw one slice in a `row` of panels: given, filled and, in a third, the intervals' width.

    `values` hold every `step`-th row and column, and a third axis if they are a colour image.
    """
    whole = np.where(np.isnan(values.filled), values.given, values.filled)
    widths = values.upper - values.lower
    if whole.ndim == 3:
        kind = np.dtype(fills.axes.pixel_type)
        white = _limits(whole)[1] or 1.0
        if kind.kind in "iu":
            white = np.iinfo(kind.name).max
        for ax, image in zip(row, (values.given, whole), strict=False):
            pixels = (image[..., :3] / white).clip(0, 1)
            pixels[np.isnan(pixels).any(axis=2)] = _HOLE
            height, width = step * np.array(pixels.shape[:2])
            ax.imshow(pixels, extent=(-0.5, width - 0.5, height - 0.5, -0.5))
        widths = np.fmax.reduce(widths, axis=2)
    else:
        for ax, image in zip(row, (values.given, whole), strict=False):
            drawn = _draw_map(ax, fills, plane, image, step, "viridis", _limits(whole))
        row[1].figure.colorbar(drawn, ax=row[1])
    if len(row) > 2:
        drawn = _draw_map(row[2], fills, plane, widths, step, "magma", (0, _limits(widths)[1]))
        row[2].figure.colorbar(drawn, ax=row[2])
    for ax in row[1:]:
        hide_y_labels(ax)


def _limits(image: np.ndarray) -> tuple[float, float]:
    """Give the least and greatest finite value, or 0 and 1 if there is none."""
    shown = image[np.isfinite(image)]
    return (float(shown.min()), float(shown.max())) if len(shown) else (0.0, 1.0)


def _draw_map(
    ax: Panel,
    fills: Fills,
    plane: tuple[int, ...],
    image: np.ndarray,
    step: int,
    colours: str,
    limits: tuple[float, float],
) -> Any:
    """Draw one map in the colour map `colours`, and return it for a colour bar.

    Rows rise with their coordinates, so north is up. Without any, they run down, as in an image.
    """
    along = [coordinates(fills.axes, (mode,)) for mode in plane]
    y, x = (
        (np.arange(fills.obs.shape[mode]) if numbers is None else numbers)[::step]
        for mode, numbers in zip(plane, along, strict=True)
    )
    look: dict[str, Any] = {"cmap": colour_scale(colours), "vmin": limits[0], "vmax": limits[1]}
    drawn = ax.pcolormesh(x, y, image, shading="nearest", rasterized=True, **look)
    if along[0] is None:
        ax.invert_yaxis()
    if fills.axes.pixel_type is not None:
        ax.set_aspect("equal")
        return drawn
    sides: tuple[XAxis | YAxis, ...] = (ax.yaxis, ax.xaxis)
    for axis, mode, numbers in zip(sides, plane, along, strict=True):
        if numbers is None:
            label_mode(axis, fills.axes, mode, range(fills.obs.shape[mode]))
        axis.set_label_text(axis_title(fills.axes, (mode,)), **PLAIN)
    return drawn
