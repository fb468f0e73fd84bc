"""Read the tables whose cells have types: workbooks and Parquet."""

from __future__ import annotations

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...data.messages import listing
from ...data.tables.cells import ArrowColumn, Column
from ..limits import FileError, check_archive, check_claim
from .table import Row, Table, build_table

if TYPE_CHECKING:
    import pyarrow as pa
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet
    from pyarrow.dataset import ParquetFileFragment

_CELL_BYTES = 24.0  # in Arrow's memory, as a code, and as a number


def read_workbook(path: Path, sheet: str | None, header: bool | None) -> Table:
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
        table = build_table(path, _rows(book[sheet]), True, header)
        if any(cell is None for column in table.columns for cell in column.cells()):
            _refuse_formulas(openpyxl.load_workbook(file, read_only=True)[sheet], table)
    table.sheet = sheet
    return table


def _rows(page: Worksheet) -> Iterator[Row]:
    page.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    for number, cells in enumerate(page.iter_rows(), 1):
        yield number, [_value(cell) for cell in cells]


def _value(cell: ReadOnlyCell) -> object:
    if isinstance(cell.value, int) and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))  # 7 shown as 007
    if cell.value is None and cell.data_type == "str":  # a formula whose result is ""
        return ""
    return cell.value


def _holds_table(page: Worksheet) -> bool:
    rows = [[c for c in cells if c is not None] for _, cells in itertools.islice(_rows(page), 50)]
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
    parquet = require("pyarrow.parquet", "io")
    dataset = parquet.ParquetDataset(path.resolve())
    rows = sum(fragment.metadata.num_rows for fragment in dataset.fragments)
    check_claim(path, _CELL_BYTES * rows * len(dataset.schema), f"a table of {rows:,} rows")
    _check_unpacked(path, dataset.fragments)
    data = dataset.read()
    if not len(data):
        raise FileError(path, "has no rows of data")
    # pandas stores a nameless index, which only numbers the rows, under such a name.
    kept = [n for n, name in enumerate(data.column_names) if not _is_row_number(name, data[n])]
    columns: list[Column] = [ArrowColumn(data[n]) for n in kept]
    return Table(path, [data.column_names[n] for n in kept], columns, np.arange(1, len(data) + 1))


def _check_unpacked(path: Path, fragments: list[ParquetFileFragment]) -> None:
    """Refuse Parquet files whose few rows hide long texts or lists."""
    parquet, compute = require("pyarrow.parquet", "io"), require("pyarrow.compute", "io")
    needed = 0.0
    for fragment in fragments:
        groups = map(fragment.metadata.row_group, range(fragment.metadata.num_row_groups))
        chunks = [group.column(n) for group in groups for n in range(group.num_columns)]
        needed += sum(max(c.total_uncompressed_size, 8.0 * c.num_values) for c in chunks)
        check_claim(path, needed, "unpacking")
        # A text that recurs is stored once, so only its codes tell what the copies will take.
        coded = {
            c.path_in_schema
            for c in chunks
            if c.physical_type == "BYTE_ARRAY" and c.has_dictionary_page
        }
        names = [
            field.name
            for field in fragment.physical_schema
            if field.name in coded and str(field.type).endswith(("string", "binary"))
        ]
        with parquet.ParquetFile(fragment.path, read_dictionary=names) as file:
            for column in file.read(names).columns:
                for part in column.chunks:
                    lengths = compute.binary_length(part.dictionary).take(part.indices)
                    needed += compute.sum(lengths).as_py() or 0
        check_claim(path, needed, "unpacking its text")


def _is_row_number(name: str, array: pa.ChunkedArray) -> bool:
    return name in ("__index_level_0__", "__null_dask_index__") and str(array.type) == "int64"
