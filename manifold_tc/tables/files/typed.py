"""Read the tables whose cells have types: workbooks and Parquet."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...data.messages import DataWarning, listing
from ...io_base.limits import FileError, check_archive
from .building import build_table
from .merged import Range, listed_sources
from .parquet import read_columns
from .table import Row, Table
from .workbook_parts import PADDED, WorkbookStyle, parts_beside_cells

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet


def read_workbook(
    path: Path, sheet: str | None, header: bool | None, missing: frozenset[str] = frozenset()
) -> Table:
    """Read the cells of the table on one sheet of a workbook.

    Parameters
    ----------
    path : Path
    sheet, header
        The options of `read`. Each is detected where it is None.
    missing : frozenset of str
        The user's words for a gap.

    Returns
    -------
    Table
    """
    openpyxl = require("openpyxl", "io")
    check_archive(path, growth=3)
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        names = [page.title for page in book.worksheets]
        if sheet is None:
            visible = [page for page in book.worksheets if page.sheet_state == "visible"]
            tables = [page.title for page in visible if _holds_table(page)]
            if len(tables) > 1:
                raise FileError(path, f"has tables on the sheets {listing(tables)}; pass sheet=")
            sheet = (tables or names)[0]
        if sheet not in names:
            raise FileError(path, f"has no sheet {sheet!r}; it has {listing(names)}")
        formats: dict[int, tuple[str | None, ...]] = {}
        table = build_table(path, _rows(book[sheet], formats), None, header, missing)
        if any(cell is None for column in table.columns for cell in column.cells()):
            _refuse_formulas(openpyxl.load_workbook(file, read_only=True)[sheet], table)
    table.sheet = sheet
    lost, ranges = parts_beside_cells(path, sheet)
    _unmerge(table, ranges)
    table.workbook = WorkbookStyle(
        [formats[line] for line in table.lines.tolist()],
        book.properties,
        book.custom_doc_props,
        lost,
    )
    return table


def _unmerge(table: Table, ranges: list[Range]) -> None:
    """Repeat each merged cell down its rows. One across several columns belongs to the first."""
    table.spread_merged(listed_sources(ranges, table.lines))
    for left, right, top, _ in ranges:
        if left < min(right, len(table.columns) - 1) and top in table.lines:
            fact = (
                f"row {top} has a cell that is merged across columns. It is read under "
                f"{table.names[left]!r}, and the other columns are empty there."
            )
            table.guesses.append(DataWarning(fact, code="merged-cells"))
            break


def _rows(page: Worksheet, formats: dict[int, tuple[str | None, ...]]) -> Iterator[Row]:
    """The rows of a sheet. The number formats of each are put in `formats`, under its number."""
    distinct: dict[tuple[str | None, ...], tuple[str | None, ...]] = {}
    page.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    for number, cells in enumerate(page.iter_rows(), 1):
        found = tuple(cell.number_format for cell in cells)
        formats[number] = distinct.setdefault(found, found)  # most rows can share one tuple
        yield number, [_value(cell) for cell in cells]


def _value(cell: ReadOnlyCell) -> object:
    if isinstance(cell.value, int) and PADDED.fullmatch(cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7 shown as 007
    if cell.value is None and cell.data_type == "str":  # a formula whose result is ""
        return ""
    return cell.value


def _holds_table(page: Worksheet) -> bool:
    top = itertools.islice(_rows(page, {}), 50)
    rows = [[c for c in cells if c is not None] for _, cells in top]
    return (
        sum(
            len(row) > 2 and any(not isinstance(c, str) or c[-1:].isdigit() for c in row)
            for row in rows
        )
        > 1
    )


def _refuse_formulas(page: Worksheet, table: Table) -> None:
    """A formula that no spreadsheet has computed has no value, and would pass for a gap."""
    rows = zip(*(column.cells() for column in table.columns), strict=True)
    blank = {line: row for line, row in zip(table.lines.tolist(), rows, strict=True) if None in row}
    page.reset_dimensions()
    for line, cells in enumerate(page.iter_rows(), 1):
        for cell, value in zip(cells, blank.get(line, ()), strict=False):
            if value is None and cell.data_type == "f":
                problem = "has a formula without a result; open and save the file in a spreadsheet"
                raise FileError(table.path, problem, line, "row")


def read_parquet(path: Path) -> Table:
    """One file, or a folder of them."""
    names, columns, style = read_columns(path)
    return Table(path, list(names), columns, np.arange(1, style.rows + 1), parquet=style)
