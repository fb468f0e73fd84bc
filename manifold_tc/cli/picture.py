"""``--plot``: a picture of what was filled."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from .._optional import require
from ..completion import Completion
from ..io.reading import Document
from ..plots.files import save_figure
from ..plots.fills.figure import draw
from ..plots.fills.view import Fills
from .links import likeliest_links


def write_picture(
    path: str, document: Document, fit: Completion, whole: bool, top: int, level: float | None
) -> list[Path]:
    """Draw the gaps that the output has filled: the `whole` grid's, or those that it lists."""
    contents = document.contents
    if document.format == "triples":
        fills = Fills(fit, level, likeliest_links(document, fit, top), gridded=False)
    elif whole or contents.indices is None:
        fills = Fills(fit, level)
    else:
        fills = Fills(fit, level, np.unique(contents.indices[np.isnan(contents.values)], axis=0))
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter, drawn as a box
        draw(figure, fills, document.path.name)
        save_figure(figure, path)
    return [Path(path)]
