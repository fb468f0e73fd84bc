"""Write columns of cells as CSV, a workbook or Parquet. Text stays text in all three."""

from __future__ import annotations

import contextlib
import csv
import datetime
import itertools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from ..._optional import require
from ...data.tables.cells import as_text
from ...data.tables.table import FORMULA
from ..atomic import atomic_write
from ..limits import FileError
from ..text import TextStyle, write_text

if TYPE_CHECKING:
    import pyarrow as pa

WORKBOOK_ROWS, WORKBOOK_COLUMNS = 1_048_576, 16_384
_RUN = 2**14  # cells of an array that are Python objects at one time


@runtime_checkable
class _ArrowCells(Protocol):
    """A column that came from Parquet, and goes back with its own type."""

    def to_arrow(self) -> pa.ChunkedArray: ...


@dataclass(frozen=True)
class Texts:
    """Cells that go into a CSV file as they are."""

    cells: Iterable[Any]

    def __iter__(self) -> Iterator[str]:
        return iter(self.cells)


@dataclass
class Sheet:
    """A table to write. A column is an array with NaN for blanks, or any iterable of cells."""

    names: list[object]
    columns: list[Iterable[object]]
    length: int
    header: bool = True
    title: Sequence[Sequence[object]] = ()
    footer: Sequence[Sequence[object]] = ()
    name: str = "Sheet1"
    delimiter: str = ","
    decimal: str = "."
    style: TextStyle = field(default_factory=TextStyle)
    verbatim: bool = False  # its text came from a CSV file, and goes back into one unchanged
    units: Sequence[Sequence[object]] = ()  # rows under the header
    order: np.ndarray | None = None  # of the rows, if not that of the columns' cells

    def above(self) -> list[Sequence[object]]:
        """The rows above the data."""
        units = [[*row, *[""] * (len(self.names) - len(row))] for row in self.units]
        return [*self.title, *[self.names] * self.header, *units]

    def body(self, columns: Iterable[Iterable[Any]]) -> Iterable[Sequence[Any]]:
        """The rows of data, from the cells of each column."""
        rows = zip(*columns, strict=True)
        return rows if self.order is None else map(list(rows).__getitem__, cells_of(self.order))

    def rows(self) -> Iterator[Sequence[object]]:
        return itertools.chain(self.above(), self.body(map(cells_of, self.columns)), self.footer)


def inert(text: str) -> str:
    """Text for a CSV file, with an apostrophe before what a spreadsheet would run."""
    return "'" + text if FORMULA.match(text) else text


def number_texts(values: np.ndarray, decimal: str) -> Iterator[str]:
    """`as_text` of each of an array of floats."""

    def texts(run: np.ndarray) -> list[str]:
        cells = list(map(repr, run.tolist()))
        for row in np.flatnonzero((run == np.rint(run)) | np.isnan(run)).tolist():
            cells[row] = as_text(float(run[row]))  # whole numbers and blanks
        return cells if decimal == "." else [cell.replace(".", decimal) for cell in cells]

    runs = (values[start : start + _RUN] for start in range(0, len(values), _RUN))
    return itertools.chain.from_iterable(map(texts, runs))


def cells_of(column: Iterable[object]) -> Iterable[Any]:
    """A column's cells as Python objects. An array is converted a piece at a time."""
    if not isinstance(column, np.ndarray):
        return column
    if column.dtype.kind in "mM":
        column = column.astype(f"{column.dtype.kind}8[us]")
    runs = (column[start : start + _RUN].tolist() for start in range(0, len(column), _RUN))
    return itertools.chain.from_iterable(runs)


def write_sheet(sheet: Sheet, path: Path | None, kind: str) -> None:
    """Write a table of the given format. No path means standard output."""
    if path is None or kind == "csv":
        with (
            contextlib.nullcontext(sys.stdout)
            if path is None
            else write_text(path, sheet.style) as file
        ):
            _write_delimited(sheet, file)
    elif kind == "xlsx":
        _write_workbook(sheet, path)
    else:
        _write_parquet(sheet, path)


def _write_delimited(sheet: Sheet, file: IO[str]) -> None:
    def text(cell: object) -> str:
        if type(cell) is str:
            return cell if sheet.verbatim else inert(cell)
        if type(cell) is float:
            return as_text(cell).replace(".", sheet.decimal)
        return as_text(cell) if type(cell) is int else inert(as_text(cell))

    def texts(column: Iterable[object]) -> Iterable[str]:
        if isinstance(column, np.ndarray) and column.dtype.kind == "f":
            return number_texts(column, sheet.decimal)
        if isinstance(column, np.ndarray) and column.dtype.kind in "biu":
            spell = ("false", "true").__getitem__ if column.dtype.kind == "b" else str
            return map(spell, cells_of(column))
        return column if isinstance(column, Texts) else map(text, cells_of(column))

    above, below = (
        [list(map(text, row)) for row in rows] for rows in (sheet.above(), sheet.footer)
    )
    rows = itertools.chain(above, sheet.body(map(texts, sheet.columns)), below)
    if len(sheet.delimiter) > 1:
        file.writelines(sheet.delimiter.join(row) + "\n" for row in rows)
    else:
        csv.writer(file, delimiter=sheet.delimiter, lineterminator="\n").writerows(rows)


def check_workbook(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is too large for a workbook."""
    if rows >= WORKBOOK_ROWS or columns > WORKBOOK_COLUMNS:
        problem = f"a sheet cannot hold {rows:,} rows of {columns:,} columns"
        raise FileError(path, f"{problem}; write a .csv or .parquet file")


def _write_workbook(sheet: Sheet, path: Path) -> None:
    openpyxl = require("openpyxl", "io")
    check_workbook(
        path,
        sheet.length + len(sheet.title) + len(sheet.units) + len(sheet.footer),
        len(sheet.columns),
    )
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet(sheet.name)

    def cell(value: object) -> object:
        if value is None or value != value or value == "":
            return None
        if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
            if not isinstance(value, datetime.datetime | datetime.time) or value.tzinfo is None:
                return value
        elif isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15):
            if float(f"{value:.16g}") == value:
                return value
            exact = openpyxl.cell.WriteOnlyCell(page, repr(value))  # openpyxl keeps 16 digits
            exact.data_type = "n"
            return exact
        legal = re.sub(r"[\x00-\x08\x0b\x0c\x0e-\x1f]", "\ufffd", as_text(value))
        typed = openpyxl.cell.WriteOnlyCell(page, legal)
        typed.data_type = "s"  # never a formula or an error value
        if FORMULA.match(legal):
            typed.quotePrefix = True  # nor after it is edited
        return typed

    for row in sheet.rows():
        page.append([cell(value) for value in row])
    with atomic_write(path) as file:
        book.save(file)


def _write_parquet(sheet: Sheet, path: Path) -> None:
    arrow, parquet = require("pyarrow", "io"), require("pyarrow.parquet", "io")

    def array(column: Iterable[object]) -> pa.Array:
        if isinstance(column, _ArrowCells):
            return column.to_arrow()
        if isinstance(column, np.ndarray):
            return arrow.array(column, from_pandas=True)
        cells = [None if cell == "" else cell for cell in column]
        try:
            return arrow.array(cells, from_pandas=True)
        except (arrow.ArrowException, OverflowError):  # a column of mixed types
            return arrow.array([None if cell is None else as_text(cell) for cell in cells])

    table = arrow.table(list(map(array, sheet.columns)), list(map(as_text, sheet.names)))
    if sheet.order is not None:
        table = table.take(sheet.order)
    with atomic_write(path) as file:
        parquet.write_table(table, file)
