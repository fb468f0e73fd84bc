"""``--plot``: a picture of what was filled."""

from __future__ import annotations

import warnings
from pathlib import Path

import numpy as np

from .._optional import require
from ..completion import Completion
from ..io.reading import Document
from ..io_base.contents import Contents
from ..plots.files import save_figure
from ..plots.fills.figure import draw
from ..plots.fills.view import Fills
from ..tables.files.filled import added_rows
from ..tables.layout import Layout
from .links import likeliest_links


def write_picture(
    path: str, document: Document, fit: Completion, whole: bool, top: int, level: float | None
) -> list[Path]:
    """Draw the gaps that the output has filled, and return the file.

    Those are the `whole` grid's, or the ones that the input lists, or for triples the `top` new
    tails of each head and relation. With a `level`, the picture shows intervals too.
    """
    if document.format == "triples":
        fills = Fills(fit, level, likeliest_links(document, fit, top), gridded=False)
    else:
        fills = Fills(fit, level, _filled_gaps(document.contents, whole))
    figure = require("matplotlib.figure", "plot").Figure(layout="constrained")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # one for each letter, drawn as a box
        draw(figure, fills, document.path.name)
        save_figure(figure, path)
    return [Path(path)]


def _filled_gaps(contents: Contents, whole: bool) -> np.ndarray | None:
    """The indices of the gaps that the output fills, or None for all those of the grid."""
    layout = contents.style if isinstance(contents.style, Layout) else None
    if contents.indices is None or (whole and layout is None):
        return None
    gaps = [contents.indices[np.isnan(contents.values)]]
    if layout is not None:  # it gains no row for a date that does not exist
        added = added_rows(layout, whole)
        if layout.roles.wide:  # each added row is a gap in every column of values
            columns = range(len(layout.roles.values))
            gaps += [np.column_stack([added, np.full(len(added), n)]) for n in columns]
        else:
            gaps.append(added)
    return np.unique(np.vstack(gaps), axis=0)
