"""Figures as files. A path can be checked before the fit, so that a bad one costs no work."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._optional import require
from ..io_base.atomic import atomic_path, check_writable
from ..io_base.limits import FileError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure_format(path: str | os.PathLike[str]) -> str:
    """Give the format that the suffix names, or "png". Refuse a path that cannot be written."""
    check_writable(path)
    known = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    kind = Path(path).suffix[1:].lower() or "png"
    if kind not in known:
        raise FileError(Path(path), "is no name for a picture; end it with .png, .pdf or .svg")
    return kind


def save_figure(figure: Figure, path: str | os.PathLike[str], **options: Any) -> None:
    """Write a figure atomically. `options` go to matplotlib's ``savefig``."""
    kind = figure_format(path)
    with atomic_path(path) as draft:
        figure.savefig(draft, dpi=100, format=kind, **options)
