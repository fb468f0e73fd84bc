"""The plot of a slice before and after completion.

Only the slice is predicted, so it suits tensors too large to fill, and entries on a cluster.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..completion import Completion
from ..data.axes import Axes
from ..data.entries import total
from ..data.indices import is_integer
from ..data.modes import mode_number
from ._canvas import (
    PLAIN,
    Panels,
    colour_scale,
    expect,
    hide_y_labels,
    legend,
    name_in_legend,
    panels,
)
from ._entries import observed_within
from ._labels import label_mode, position_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Panel
    from matplotlib.image import AxesImage

_MOST_CELLS = 4_000_000
_MOST_NAMED = 3  # fixed modes that a title has room for


def _middle_slice(shape: tuple[int, ...]) -> tuple[list[range], list[int]]:
    """Leave the two longest modes free, the earlier of equals, and fix the rest at their middle."""
    longest_first = sorted(range(len(shape)), key=lambda mode: -shape[mode])
    spans = [range(size) for size in shape]
    for mode in longest_first[2:]:
        middle = shape[mode] // 2
        spans[mode] = range(middle, middle + 1)
    return spans, sorted(longest_first[:2])


def _chosen_slice(at: Mapping[Any, object] | None, names: Axes) -> tuple[list[range], list[int]]:
    """Turn the user's `at` into the positions to show in each mode, and the modes left free."""
    shape = names.shape
    if at is None:
        return _middle_slice(shape)
    if not isinstance(at, Mapping):
        raise TypeError(f"at maps modes to an index or a label, such as {{2: 0}}; got {at!r}.")
    spans, free = [range(size) for size in shape], set(range(len(shape)))
    for key, value in at.items():
        mode = mode_number(key, len(shape), names.names)
        if isinstance(value, slice):
            spans[mode] = range(shape[mode])[value]
            if not spans[mode] or spans[mode].step < 0:
                raise ValueError(f"{value} must pick rising positions in {names.title(mode)}.")
            continue
        labels = names.along(mode)
        # An integer is a label where the labels are numbers, and else a position.
        by_position = is_integer(value) and (labels is None or labels.dtype.kind not in "iuf")
        position = int((Axes(shape) if by_position else names).find(mode, [value])[0])
        spans[mode] = range(position, position + 1)
        free.discard(mode)
    if len(free) not in (1, 2):
        raise ValueError(f"at must leave one or two modes free, and it leaves {len(free)}.")
    return spans, sorted(free)


def filled_slice(
    fit: Completion,
    at: Mapping[Any, object] | None = None,
    *,
    level: float | None = 0.9,
    axes: Panels = None,
) -> np.ndarray:
    """A slice as observed and as filled, with its intervals. Only the slice is predicted.

    With two modes left free, it draws three images: observed, filled, and the intervals' width
    in the gaps. With one, it draws the observations, the model and its band on one axes.

    Parameters
    ----------
    fit : Completion
    at : dict, optional
        For each mode to fix, by number or name, an index or a label. A `slice` of positions
        narrows a free mode. By default the two longest modes are free, the others at their middle.
    level : float or None
        The intervals' level, or None to leave them out.
    axes : sequence of matplotlib axes, optional

    Examples
    --------
    >>> import manifold_tc as mtc
    >>> data = np.einsum("i,j,k->ijk", *np.random.default_rng(0).random((3, 8)))
    >>> data[::3, ::2, 1] = np.nan
    >>> fit = mtc.complete(data, "homp", rank=1)
    >>> [ax.get_title() for ax in filled_slice(fit, {2: 1}, level=None)]
    ['Observed, mode 2: 1', 'Filled']
    """
    expect(fit, Completion, "the result of complete()")
    obs = fit._source.observations
    obs._require_real("This plot", "Draw the real part or the modulus of fill() instead.")
    names = obs._axes
    spans, free = _chosen_slice(at, names)
    cells = math.prod(map(len, spans))
    if cells > _MOST_CELLS:
        raise ValueError(
            f"The slice has {cells:,} entries, and at most {_MOST_CELLS:,} are drawn. "
            f"Narrow it, as in at={{{free[0]}: slice(0, 500), …}}."
        )

    shape = [len(spans[mode]) for mode in free]
    indices = np.tile([span[0] for span in spans], (cells, 1))
    grid = np.meshgrid(*(spans[mode] for mode in free), indexing="ij")
    indices[:, free] = np.stack(grid, axis=-1).reshape(cells, -1)
    values, known = total(obs, observed_within, spans).reshape(2, *shape)
    observed = np.where(known, values, np.nan)
    shown = (known > 0) | names.wanted(indices).reshape(shape)  # gaps outside `where` stay empty
    model = np.where(shown, fit.predict(indices).reshape(shape), np.nan)
    bounds = None
    if level is not None:
        bounds = np.where(shown, np.reshape(fit.interval(indices, level), (2, *shape)), np.nan)
    interval = "" if level is None else f"{100 * level:g}% interval"
    fixed = [position_text(names, k, span[0]) for k, span in enumerate(spans) if k not in free]
    place = ", ".join(fixed) if len(fixed) <= _MOST_NAMED else f"{len(fixed)} modes fixed"

    if len(free) == 1:
        (ax,) = axes = panels(axes, 1, (8.0, 3.5))
        along = np.array(spans[free[0]])
        name_in_legend(ax.plot(along, observed, "k.", markersize=5, zorder=3)[0], "observed")
        name_in_legend(ax.plot(along, model, color="C0")[0], "model")
        if bounds is not None:
            finite = np.where(np.isfinite(bounds), bounds, np.nan)
            name_in_legend(
                ax.fill_between(along, *finite, color="C0", alpha=0.25, linewidth=0), interval
            )
        label_mode(ax.xaxis, names, free[0], spans[free[0]])
        ax.set_title(place, **PLAIN)
        legend(ax)
        return axes

    filled = np.where(known, observed, model)
    drawable = filled[shown] if shown.any() else np.zeros(1)
    shared = {"cmap": "viridis", "vmin": drawable.min(), "vmax": drawable.max()}
    images = [(f"Observed, {place}" if place else "Observed", observed, shared)]
    images.append(("Filled", filled, shared))
    if bounds is not None:
        widths = np.where(known, np.nan, bounds[1] - bounds[0])
        images.append((f"Width of the {interval}", widths, {"cmap": "magma", "vmin": 0}))
    axes = panels(axes, len(images), (4.2, 3.6))
    for number, (ax, (title, image, style)) in enumerate(zip(axes, images, strict=True)):
        drawn = _draw_image(ax, image, [spans[mode] for mode in free], **style)
        label_mode(ax.yaxis, names, free[0], spans[free[0]])
        label_mode(ax.xaxis, names, free[1], spans[free[1]])
        ax.set_title(title, fontsize="medium", **PLAIN)
        if number:
            ax.figure.colorbar(drawn, ax=ax)
            hide_y_labels(ax)
    return axes


def _draw_image(
    ax: Panel,
    image: np.ndarray,
    spans: list[range],
    cmap: str,
    vmin: float,
    vmax: float | None = None,
) -> AxesImage:
    """Draw a matrix whose rows and columns lie at the positions `spans`, with NaN in grey."""
    rows, columns = spans
    left, right = columns[0] - columns.step / 2, columns[-1] + columns.step / 2
    top, bottom = rows[0] - rows.step / 2, rows[-1] + rows.step / 2
    extent = (left, right, bottom, top)
    return ax.imshow(
        image,
        colour_scale(cmap),
        aspect="auto",
        interpolation="nearest",
        origin="upper",
        extent=extent,
        vmin=vmin,
        vmax=vmax,
    )
