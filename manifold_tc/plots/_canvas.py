"""What all plots share: axes to draw on, legends, and users' words drawn as plain text.

A *panel* is a matplotlib ``Axes``. It has another name here because the package's own `Axes` are
a tensor's names and labels. Matplotlib is optional, so it is imported only when a plot is drawn.
"""

from __future__ import annotations

import math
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
    """Give `count` panels: the caller's, or those of a new figure with `size` inches for each."""
    if given is None:
        pyplot = require("matplotlib.pyplot", "plot")
        columns = count if count <= 4 else 3
        rows = math.ceil(count / columns)
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return np.array([figure.add_subplot(rows, columns, n + 1) for n in range(count)])
    axes = np.array(given, object).ravel()
    kind = require("matplotlib.axes", "plot").Axes
    if len(axes) != count or not all(isinstance(ax, kind) for ax in axes):
        raise ValueError(f"This plot needs {count} matplotlib axes, or None for a new figure.")
    return axes


def panel(given: Panel | None) -> Panel:
    """Give one panel: the caller's, or that of a new figure."""
    return panels(given, 1, (6.0, 4.0))[0]


def legend(ax: Panel, **options: Any) -> None:
    """Draw a legend of everything labelled so far, by `name_in_legend` or by the caller."""
    theirs = ax.get_legend_handles_labels()[0]
    named = [artist for artist in ax.get_children() if artist in _NAMED or artist in theirs]
    if named:
        box = ax.legend(named, ["-"] * len(named), fontsize="small", **options)
        # Set afterwards, because matplotlib drops a label that starts with an underscore.
        for text, artist in zip(box.get_texts(), named, strict=True):
            text.set(text=artist.get_label(), **(PLAIN if artist in _NAMED else {}))


def name_in_legend(artist: Artist, label: object) -> None:
    """Give an artist its entry in the legend, as plain text."""
    _NAMED.add(artist)
    artist.set_label(str(label))


def whole_ticks(axis: Axis, most: int = 6) -> None:
    """Put about `most` ticks on an axis, at whole numbers only."""
    locator = require("matplotlib.ticker", "plot").MaxNLocator(most, integer=True, min_n_ticks=1)
    axis.set_major_locator(locator)


def colour_scale(scale: str) -> Colormap:
    """Give the colour map of that name, with light grey where there is no value."""
    return require("matplotlib", "plot").colormaps[scale].with_extremes(bad="0.88")


def hide_y_labels(ax: Panel) -> None:
    """Hide the y title and tick labels, where the panel on the left has the same axis."""
    ax.set_ylabel("")
    ax.tick_params(labelleft=False)


def scale_y(ax: Panel, values: np.ndarray) -> None:
    """Use a log scale if the values are positive and span more than a factor of ten."""
    wide = len(values) > 0 and values.min() > 0 and values.max() > 10 * values.min()
    ax.set_yscale("log" if wide else "linear")


def expect(value: object, kind: type | UnionType, what: str) -> None:
    """Refuse a value that is not of the `kind`, which `what` names."""
    if not isinstance(value, kind):
        raise TypeError(f"This plot takes {what}; got {type(value).__name__}.")
