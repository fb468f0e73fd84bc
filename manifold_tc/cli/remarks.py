"""What the command says of a table: the rows that it adds, and what it filled in each column."""

from __future__ import annotations

import itertools
import warnings
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.messages import DataWarning, listing
from ..io.formats.original import warn_left_out
from ..io.reading import Document
from ..tables.cells import as_text
from ..tables.files.filled import added_rows, wanted_cells
from ..tables.files.table import Table
from ..tables.layout import Layout
from ..tables.table import FORMULA, Columns
from ..tables.unread import fill_doubts
from .console import Console
from .fitting import DEFAULT_LEVEL

_MANY_ROWS = 0.5  # added rows, as a share of the table's own, that call for a warning
_MOST_GAPS = 2000  # of a column, whose intervals show their typical width
_MOST_COLUMNS = 16  # that fit in a line or two
_FORMULA_STARTS = "=+-@＝＋－＠"
_LONGEST_QUOTE = 60  # characters of the user's text in a message


def warn_of_rows(layout: Layout, whole: bool, asked: bool, console: Console) -> None:
    """Say how many rows the output gains, and warn of fills that will be unlike their column.

    `whole` says that every combination of labels gets a row, and `asked` that --gaps chose so.
    """
    added, given = len(added_rows(layout, whole)), len(layout.table)
    if added:
        grid = " × ".join(mode.name for mode in layout.roles.modes)
        remark = (
            f"{added:,} rows are added to the {given:,} given, one for each {grid} that had none"
        )
        if asked or added <= _MANY_ROWS * given:
            console.say(remark)
        else:
            console.warn(DataWarning(f"{remark}.", "--gaps listed adds no row.", code="rows-added"))
    is_filled = np.logical_or(_wanted_gaps(layout).any(axis=0), added > 0)
    for note in fill_doubts(layout.table, layout.roles, layout.values, is_filled):
        sentence = note.fact[0].upper() + note.fact[1:]
        console.warn(DataWarning(sentence, note.remedy, code=note.code))


def warn_of_unused(layout: Layout, path: Path | None) -> None:
    """Name the columns and the metadata of a table that an output of the tensor alone lacks."""
    table, used = layout.table, layout.roles.used
    parts = [
        f"the column {name!r}"
        for n, name in enumerate(table.names)
        if n not in used and any(table.columns[n].texts())
    ]
    if isinstance(table, Table) and table.parquet:
        parts += table.parquet.lost_elsewhere()
    warn_left_out(path or "the output", parts, "the input still has them")


def warn_of_formulas(table: Columns, console: Console) -> None:
    """Warn of text that a spreadsheet would run, which goes from CSV to CSV unchanged."""
    around_data = filter(FORMULA.match, map(as_text, table.margins()))
    in_columns = (column.search(FORMULA, _FORMULA_STARTS) for column in table.columns)
    if text := next(filter(None, itertools.chain(around_data, in_columns)), None):
        fact = (
            f"The text {text[:_LONGEST_QUOTE]!r} is kept as typed, and a spreadsheet would run it "
            "as a formula."
        )
        console.warn(DataWarning(fact, "In .xlsx output it stays text.", code="formula-text"))


def describe_fill(document: Document, fit: Completion, whole: bool, console: Console) -> list[Path]:
    """Say how many gaps each column of a table had, and how far a typical fill may be off.

    It is run as a step of `Delivery`, and so returns the files that it wrote, which are none.
    """
    layout = document.contents.style
    if console.quiet or not isinstance(layout, Layout):
        return []
    added = added_rows(layout, whole)
    given_gaps, added_gaps = _wanted_gaps(layout), wanted_cells(layout, added)
    parts: list[str] = []
    legend = ""
    for n, column in enumerate(layout.roles.values):
        rows = np.vstack([layout.positions[given_gaps[:, n]], added[added_gaps[:, n]]])
        if not len(rows):
            continue
        part = f"{column.name} {len(rows):,}"
        if len(parts) < _MOST_COLUMNS:  # the others are only counted
            half_width = _typical_half_width(fit, layout, rows, n)
            if np.isfinite(half_width):
                two_digits = float(f"{half_width:.2g}")
                part += f" ± {two_digits:,g}"
                legend = f" (± half the median {DEFAULT_LEVEL:.0%} interval)"
        parts.append(part)
    console.say(f"gaps filled{legend}: {listing(parts, _MOST_COLUMNS)}")
    return []


def _wanted_gaps(layout: Layout) -> np.ndarray:
    """For each given row and each column of values, whether it is a gap that --where covers."""
    return np.isnan(layout.values) & wanted_cells(layout, layout.positions)


def _typical_half_width(fit: Completion, layout: Layout, rows: np.ndarray, column: int) -> float:
    """Half the median width of the intervals in one column of values, at the positions `rows`.

    It is NaN if the fit has no intervals yet, since those would take another fit.
    """
    if fit._result.calibration is None:
        return np.nan
    indices = rows[:: len(rows) // _MOST_GAPS + 1]
    if layout.roles.wide:  # the columns are the last mode
        indices = np.column_stack([indices, np.full(len(indices), column)])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of too few entries for bounds
        lower, upper = fit.interval(indices, DEFAULT_LEVEL)
    return float(np.median(upper - lower)) / 2
