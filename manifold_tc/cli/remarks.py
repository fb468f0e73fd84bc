"""What the command says of a table: the rows that it adds, and what it filled in each column."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.messages import listing
from ..data.tables.cells import as_text
from ..data.tables.doubts import code_doubts
from ..data.tables.layout import Layout
from ..data.tables.table import FORMULA, Columns
from ..io.reading import Document
from ..io.tables.filled import added_rows, wanted_cells
from .console import Console
from .fitting import DEFAULT_LEVEL

_MANY_ROWS = 0.5  # added rows, as a share of the table's own, that call for a reason
_MOST_GAPS = 2000  # of a column, whose intervals show their typical width
_MOST_COLUMNS = 16  # that fit in a line or two


def warn_of_rows(layout: Layout, whole: bool, asked: bool, console: Console) -> None:
    """Say why rows are added, and which fills will be unlike their column."""
    added, modes = len(added_rows(layout, whole)), layout.roles.modes
    if added:
        grid = " × ".join(mode.name for mode in modes)
        remark = f"{added:,} rows are added to the {len(layout.table):,} given, one for each {grid}"
        if asked or added <= _MANY_ROWS * len(layout.table):
            console.say(f"{remark} that had none")
        else:
            console.warn(f"{remark} that had none; --gaps listed adds no row.")
    gaps = np.isnan(layout.values) & wanted_cells(layout, layout.positions)
    filled = gaps.any(axis=0) | bool(added)
    for doubt in code_doubts(layout.values, [c.name for c in layout.roles.values], filled):
        console.warn(f"{doubt[0].upper()}{doubt[1:]}.")


def warn_of_formulas(table: Columns, console: Console) -> None:
    """Text goes from one CSV file into another unchanged, even if a spreadsheet would run it."""
    around = filter(FORMULA.match, map(as_text, table.margins()))
    inside = (column.search(FORMULA, "=+-@＝＋－＠") for column in table.columns)
    if risky := next(filter(None, itertools.chain(around, inside)), None):
        console.warn(
            f"The text {risky[:60]!r} is kept as typed, and a spreadsheet would run it as a "
            "formula. In .xlsx output it stays text."
        )


def describe_fill(document: Document, fit: Completion, whole: bool, console: Console) -> list[Path]:
    """Say how many gaps each column had, and how far a fill may be off. No file is written."""
    layout = document.contents.style
    if console.quiet or not isinstance(layout, Layout):
        return []
    added = added_rows(layout, whole)
    gaps = np.isnan(layout.values) & wanted_cells(layout, layout.positions)
    new = wanted_cells(layout, added)
    parts: list[str] = []
    for n, column in enumerate(layout.roles.values):
        rows = np.vstack([layout.positions[gaps[:, n]], added[new[:, n]]])
        if len(rows):
            some = rows[:: len(rows) // _MOST_GAPS + 1]
            at = np.column_stack([some, np.full(len(some), n)]) if layout.roles.wide else some
            shown = len(parts) < _MOST_COLUMNS
            parts.append(f"{column.name} {len(rows):,}{_reach(fit, at) if shown else ''}")
    legend = f" (± half the median {DEFAULT_LEVEL:.0%} interval)" * any(
        "±" in part for part in parts
    )
    console.say(f"gaps filled{legend}: {listing(parts, _MOST_COLUMNS)}")
    return []


def _reach(fit: Completion, at: np.ndarray) -> str:
    if fit.result.calibration is None:  # which would take another fit
        return ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of too few entries for bounds
        lower, upper = fit.interval(at, DEFAULT_LEVEL)
    reach = float(np.median(upper - lower)) / 2
    return f" ± {float(f'{reach:.2g}'):,g}" if np.isfinite(reach) else ""
