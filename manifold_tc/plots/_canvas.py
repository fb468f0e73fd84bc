"""Axes to draw on, and users' words drawn as plain text."""

from __future__ import annotations

from collections.abc import Sequence
from types import UnionType
from typing import TYPE_CHECKING, Any, TypeAlias
from weakref import WeakSet

import numpy as np

from .._optional import require

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes as Panel
    from matplotlib.axis import Axis
    from matplotlib.colors import Colormap

#: Without these, matplotlib reads what stands between two $ signs as a formula.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
_NAMED: WeakSet[Artist] = WeakSet()  # the artists whose labels are plain text

#: The axes that a caller gives to draw on, or None for a new figure.
Panels: TypeAlias = "Panel | Sequence[Panel] | np.ndarray | None"


def panels(given: Panels, count: int, size: tuple[float, float] = (3.8, 3.2)) -> np.ndarray:
    """`count` axes: the caller's, or those of a new figure with `size` inches for each."""
    if given is None:
        pyplot = require("matplotlib.pyplot", "plot")
        columns = count if count <= 4 else 3
        rows = -(-count // columns)
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)])
    axes, kind = np.array(given, object).ravel(), require("matplotlib.axes", "plot").Axes
    if len(axes) != count or not all(isinstance(ax, kind) for ax in axes):
        raise ValueError(f"This plot needs {count} matplotlib axes, or None for a new figure.")
    return axes


def panel(given: Panel | None) -> Panel:
    """One axes: the caller's, or that of a new figure."""
    return panels(given, 1, (6.0, 4.0))[0]


def legend(ax: Panel, **options: Any) -> None:
    """A legend of everything labelled so far, by `name` or by the caller."""
    theirs = ax.get_legend_handles_labels()[0]
    named = [artist for artist in ax.get_children() if artist in _NAMED or artist in theirs]
    if named:
        box = ax.legend(named, ["-"] * len(named), fontsize="small", **options)
        # Set afterwards, because matplotlib drops a label that starts with an underscore.
        for text, artist in zip(box.get_texts(), named, strict=True):
            text.set(text=artist.get_label(), **(PLAIN if artist in _NAMED else {}))


def name(artist: Artist, label: object) -> None:
    """Give an artist its entry in the legend, as plain text."""
    _NAMED.add(artist)
    artist.set_label(str(label))


def whole_ticks(axis: Axis, most: int = 6) -> None:
    """Ticks at whole numbers only."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator(most, integer=True, min_n_ticks=1)
    axis.set_major_locator(locator)


def colour_scale(scale: str) -> Colormap:
    """One of matplotlib's colour maps, with light grey where there is no value."""
    return require("matplotlib", "plot").colormaps[scale].with_extremes(bad="0.88")


def hide_y_labels(ax: Panel) -> None:
    """For a panel whose neighbour on the left has the same axis."""
    ax.set_ylabel("")
    ax.tick_params(labelleft=False)


def scale_y(ax: Panel, values: np.ndarray) -> None:
    """A log scale if the values are positive and span more than a factor of ten."""
    ax.set_yscale("log" if len(values) and values.max() > 10 * values.min() > 0 else "linear")


def expect(value: object, kind: type | UnionType, what: str) -> None:
    """Refuse a value that is not of the `kind`, which `what` names."""
    if not isinstance(value, kind):
        raise TypeError(f"This plot takes {what}; got {type(value).__name__}.")
