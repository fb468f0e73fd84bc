"""What the command says of a table: the rows that it adds, and what it filled in each column."""

from __future__ import annotations

import itertools
from pathlib import Path

import numpy as np

from ..completion import Completion
from ..data.messages import DataWarning
from ..display.columns import ColumnFill, column_fills
from ..io.formats.original import warn_left_out
from ..io.reading import Document
from ..tables.cells import as_text
from ..tables.column_warnings import fill_warnings
from ..tables.files.filled import added_rows, wanted_cells
from ..tables.files.table import Table
from ..tables.layout import Layout
from ..tables.table import FORMULA, Columns
from .console import Console

_MANY_ROWS = 0.5  # added rows, as a share of the table's own, that call for a warning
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
    for note in fill_warnings(layout.table, layout.roles, layout.values, is_filled):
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


def table_fills(document: Document, fit: Completion, whole: bool) -> list[ColumnFill]:
    """What became of each column's gaps in the output. `whole` says that it has every row."""
    layout = document.contents.style
    if not isinstance(layout, Layout):
        return []
    added = added_rows(layout, whole)
    rows = np.vstack([layout.positions, added])
    gaps = np.vstack([np.isnan(layout.values), np.ones((len(added), layout.values.shape[1]), bool)])
    return column_fills(fit._result, document.observations, rows, gaps)


def _wanted_gaps(layout: Layout) -> np.ndarray:
    """For each given row and each column of values, whether it is a gap that --where covers."""
    return np.isnan(layout.values) & wanted_cells(layout, layout.positions)
