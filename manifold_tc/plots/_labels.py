"""Modes and positions in the user's own words, for titles and ticks."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..data.axes import Axes
from ..data.labels import as_texts
from ._canvas import PLAIN, whole_ticks

if TYPE_CHECKING:
    from matplotlib.axis import XAxis, YAxis

# Labels that fit along a panel's sides.
_TICKS_ACROSS = 8
_TICKS_DOWN = 12
_LETTERS_ACROSS = 28  # more would run into each other, and are slanted


def shortened(text: str, most: int = 24) -> str:
    """Cut `text` to `most` characters, so that a long label leaves room for the plot."""
    return text if len(text) <= most else f"{text[: most - 1]}…"


def mode_name(axes: Axes, mode: int) -> str:
    """Give a mode's name, or else its number."""
    return axes.name(mode) or f"mode {mode}"


def axis_title(axes: Axes, modes: Sequence[int]) -> str:
    """Name an axis that runs along these modes, laid end to end."""
    return ", ".join(shortened(mode_name(axes, mode)) for mode in modes)


def has_words(axes: Axes, mode: int) -> bool:
    """Whether a mode's labels are neither numbers nor times."""
    return axes.along(mode) is not None and axes.typed(mode) is None


def label_text(axes: Axes, mode: int, position: int, base: int = 0) -> str:
    """Give the label at `position` of a mode, or else that index counted from `base`."""
    labels = axes.along(mode)
    if labels is None:
        text = str(position + base)
    elif labels.dtype.kind == "f":
        text = f"{labels[position]:.7g}"
    else:
        text = str(as_texts(labels[position : position + 1])[0])
    return shortened(text, 40)


def position_text(axes: Axes, mode: int, position: int, base: int = 0) -> str:
    """Put a mode's name before its `label_text`, as in ``station: Oslo``."""
    return f"{mode_name(axes, mode)}: {label_text(axes, mode, position, base)}"


def label_mode(axis: XAxis | YAxis, axes: Axes, mode: int, positions: Sequence[int]) -> None:
    """Title an axis that runs over `positions` of a mode, and mark it with their labels."""
    axis.set_label_text(mode_name(axes, mode), **PLAIN)
    labels = axes.along(mode)
    if labels is None:
        whole_ticks(axis)
        return
    horizontal = axis.axis_name == "x"
    most = _TICKS_ACROSS if horizontal else _TICKS_DOWN
    stride = math.ceil(len(positions) / most)
    shown = list(positions[::stride])
    texts = [shortened(text) for text in as_texts(labels[shown])]
    crowded = horizontal and len(texts) * max(map(len, texts)) > _LETTERS_ACROSS
    slant = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    axis.set_ticks(shown, texts, minor=False, **slant, **PLAIN)
