"""Write columns of cells as CSV, a workbook or Parquet. Text stays text in all three."""

from __future__ import annotations

import contextlib
import csv
import datetime
import itertools
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from ..._optional import require
from ...data.messages import DataWarning, listing, warn
from ...io_base.atomic import atomic_write
from ...io_base.limits import FileError
from ...io_base.text import TextStyle, write_text
from ..cells import as_text
from ..table import FORMULA
from .parquet import ParquetStyle
from .pattern import nonblank
from .workbook_parts import PADDED, WorkbookStyle

if TYPE_CHECKING:
    import pyarrow as pa

WORKBOOK_ROWS, WORKBOOK_COLUMNS = 1_048_576, 16_384
_SPREADSHEET_DIGITS = 15  # a spreadsheet rounds a number that has more
_ILLEGAL_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_NEEDS_QUOTES = re.compile(r'[\s"]')
_RUN = 2**14  # cells of an array that are Python objects at one time


@runtime_checkable
class _FromArrow(Protocol):
    """A column that came from Parquet, and goes back with its own type."""

    def to_arrow(self) -> pa.ChunkedArray: ...


@dataclass(frozen=True)
class ArrowCells:
    """Cells that go into a Parquet file as they are."""

    array: pa.ChunkedArray

    def __iter__(self) -> Iterator[object]:
        return iter(self.array.to_pylist())

    def to_arrow(self) -> pa.ChunkedArray:
        return self.array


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
    # What an input had beside its cells, for an output in the same format.
    parquet: ParquetStyle | None = None
    workbook: WorkbookStyle | None = None
    typed_title: str = ""  # lines of a text file, to go before and after all rows
    typed_legend: str = ""

    def above(self) -> list[Sequence[object]]:
        """The rows above the data."""
        units = [[*row, *[""] * (len(self.names) - len(row))] for row in self.units]
        return [*self.title, *[self.names] * self.header, *units]

    def below(self) -> list[Sequence[object]]:
        """The rows below the data. One of totals gets every column, or it would not read back."""
        width = len(self.names)
        return [
            [*row, *[""] * (width - len(row))] if len(nonblank(row)) > 1 else row
            for row in self.footer
        ]

    def body(self, columns: Iterable[Iterable[Any]]) -> Iterable[Sequence[Any]]:
        """The rows of data, from the cells of each column."""
        rows = zip(*columns, strict=True)
        return rows if self.order is None else map(list(rows).__getitem__, cells_of(self.order))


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
        [list(map(text, row)) for row in rows] for rows in (sheet.above(), sheet.below())
    )
    rows = itertools.chain(above, sheet.body(map(texts, sheet.columns)), below)
    file.write(sheet.typed_title)
    if len(sheet.delimiter) > 1:
        file.writelines(sheet.delimiter.join(row) + "\n" for row in rows)
    elif sheet.delimiter == " ":
        file.writelines(" ".join(map(_between_spaces, row)) + "\n" for row in rows)
    else:
        csv.writer(file, delimiter=sheet.delimiter, lineterminator="\n").writerows(rows)
    file.write(sheet.typed_legend)


def _between_spaces(cell: str) -> str:
    """A cell for columns that spaces part, where an empty one needs quotes too."""
    if cell and not _NEEDS_QUOTES.search(cell):
        return cell
    return '"{}"'.format(cell.replace('"', '""'))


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
    writer = _SheetWriter(book.create_sheet(sheet.name), keeps_long_integers=bool(sheet.workbook))
    formats: Sequence[Sequence[str | None]] = [()]
    if sheet.workbook:
        book.properties = sheet.workbook.properties
        book.custom_doc_props = sheet.workbook.custom_properties
        formats = sheet.workbook.number_formats
    # Added rows are formatted like the last given one.
    row_formats = itertools.chain(formats, itertools.repeat(formats[-1]))
    columns = [*map(cells_of, sheet.columns), itertools.islice(row_formats, sheet.length)]
    for row in sheet.above():
        writer.append(row)
    for *cells, number_formats in sheet.body(columns):
        writer.append(cells, number_formats)
    for row in sheet.below():
        writer.append(row)
    with atomic_write(path) as file:
        book.save(file)
    if names := [as_text(name) for n, name in enumerate(sheet.names) if n in writer.made_text]:
        fact = (
            f"A workbook has no type that holds all values of {listing(names, len(names))} "
            "exactly, so they are written as text."
        )
        warn(DataWarning(fact, "A .parquet file would keep the type.", code="type-changed"))


class _SheetWriter:
    """Appends rows to a sheet of openpyxl. A value that no other type of cell holds is text."""

    def __init__(self, page: Any, keeps_long_integers: bool) -> None:
        self._page = page
        self._new_cell = require("openpyxl", "io").cell.WriteOnlyCell
        self._keeps_long_integers = keeps_long_integers
        #: The numbers of the columns in which some value had to become text.
        self.made_text: set[int] = set()

    def append(self, values: Sequence[object], formats: Sequence[str | None] = ()) -> None:
        """Add a row. Its first cells take the number `formats`."""
        padded = itertools.chain(formats, itertools.repeat(None))
        self._page.append(list(map(self._cell, itertools.count(), values, padded)))

    def _cell(self, column: int, value: Any, number_format: str | None) -> object:
        if value is None or value != value or value == "":
            return None
        if number_format and isinstance(value, str) and _is_padded(value, number_format):
            value = int(value)
        if isinstance(value, Decimal) and Decimal(repr(float(value))) == value:
            value = float(value)
        if isinstance(value, bool) or _is_plain_time(value):
            cell = self._new_cell(self._page, value)
        elif self._is_number(value):
            cell = self._new_cell(self._page, value)
            if float(f"{value:.16g}") != value or abs(value) >= 10**_SPREADSHEET_DIGITS:
                cell.value = str(value)  # of a number, openpyxl would write 16 digits
                cell.data_type = "n"
        else:
            cell = self._text_cell(as_text(value))
            if not isinstance(value, str):
                self.made_text.add(column)
        if number_format not in (None, "General"):
            cell.number_format = number_format
        return cell

    def _is_number(self, value: object) -> bool:
        if isinstance(value, int):
            return self._keeps_long_integers or abs(value) < 10**_SPREADSHEET_DIGITS
        return isinstance(value, float) and math.isfinite(value)

    def _text_cell(self, text: str) -> Any:
        cell = self._new_cell(self._page, _ILLEGAL_IN_XML.sub("\ufffd", text))
        cell.data_type = "s"  # never a formula or an error value
        if FORMULA.match(cell.value):
            cell.quotePrefix = True  # nor after it is edited
        return cell


def _is_padded(text: str, number_format: str) -> bool:
    """Whether `text` is an integer as `number_format` shows it, such as 007, and was read so."""
    if not (PADDED.fullmatch(number_format) and text.isascii() and text.isdigit()):
        return False
    return text == str(int(text)).zfill(len(number_format))


def _is_plain_time(value: object) -> bool:
    """Whether `value` is a date, time or duration without a zone, which a workbook lacks."""
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    return is_time and getattr(value, "tzinfo", None) is None


def _write_parquet(sheet: Sheet, path: Path) -> None:
    arrow, parquet = require("pyarrow", "io"), require("pyarrow.parquet", "io")

    def array(column: Iterable[object]) -> pa.Array:
        if isinstance(column, _FromArrow):
            return column.to_arrow()
        if isinstance(column, np.ndarray):
            return arrow.array(column, from_pandas=True)
        cells = [None if cell == "" else cell for cell in column]
        try:
            return arrow.array(cells, from_pandas=True)
        except (arrow.ArrowException, OverflowError):  # a column of mixed types
            return arrow.array([None if cell is None else as_text(cell) for cell in cells])

    table = arrow.table(list(map(array, sheet.columns)), list(map(as_text, sheet.names)))
    if sheet.parquet:
        table = sheet.parquet.restore(table, is_reordered=sheet.order is not None)
    if sheet.order is not None:
        table = table.take(sheet.order)
    compression = sheet.parquet.compression if sheet.parquet else "snappy"
    with atomic_write(path) as file:
        parquet.write_table(table, file, compression=compression)
