"""The tables that we write: a tensor as a new one, and the form and cells of a user's own."""

from __future__ import annotations

import datetime
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ...data.labels import as_texts
from ...data.messages import DataWarning, some_names, warn
from ...io_base.contents import Contents
from ...io_base.text import plain_suffix
from ..cells import ArrowColumn, Column, as_text
from .sinks import Sheet, Texts, cells_of, inert
from .table import Table

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Extended:
    """A column's own cells, then copies of the cells in the rows `donors`.

    The `new` cells count as further rows, and -1 gives a blank.
    """

    column: Column
    donors: np.ndarray
    new: Sequence[object]

    def __iter__(self) -> Iterator[object]:
        return itertools.chain.from_iterable(self._runs())

    def _runs(self) -> Iterator[Iterable[object]]:
        rows, start = np.unique(self.donors), 0
        kept: dict[int, object] = {-1: None if self.column.typed else ""}
        for run in self.column.runs():
            low, high = np.searchsorted(rows, [start, start + len(run)])
            kept.update((row, run[row - start]) for row in rows[low:high].tolist())
            start += len(run)
            yield run
        kept.update(enumerate(self.new, start))
        yield map(kept.__getitem__, cells_of(self.donors))


class ExtendedArrow(Extended):
    def to_arrow(self) -> pa.ChunkedArray:
        assert isinstance(self.column, ArrowColumn)
        arrow, array = require("pyarrow", "io"), self.column.array
        if not len(self.donors):
            return array
        rows = np.concatenate([np.arange(len(array)), self.donors])
        if self.new:
            timed = any(isinstance(cell, datetime.datetime) for cell in self.new)
            if timed and str(array.type).startswith("date"):
                array = array.cast(arrow.timestamp("us"))
            new = [
                np.datetime64(c, "us").item() if timed and type(c) is datetime.date else c
                for c in self.new
            ]
            array = arrow.chunked_array([*array.chunks, arrow.array(new).cast(array.type)])
        return array.take(np.ma.masked_less(rows, 0))


class ExtendedNumbers(Extended):
    """Text that spells numbers, for a file whose cells have types."""

    def __iter__(self) -> Iterator[object]:
        whole = not any("." in text for text in self.column.distinct)
        return (
            (int if whole else float)(str(cell)) if cell else None for cell in super().__iter__()
        )


def extended(
    column: Column, kind: str, donors: np.ndarray | None = None, new: Sequence[object] = ()
) -> Iterable[object]:
    """The kind of `Extended` that keeps the column's type in the format `kind`."""
    parts = column, np.empty(0, int) if donors is None else donors, new
    if isinstance(column, ArrowColumn):
        return ExtendedArrow(*parts)
    if column.typed:
        return Extended(*parts)
    if kind == "csv":
        return Texts(Extended(*parts))
    plain = re.compile(r"|0|-?[1-9]\d{0,14}|-?(0|[1-9]\d{0,8})\.\d{0,5}[1-9]", re.A)
    if all(map(plain.fullmatch, column.sample)) and all(map(plain.fullmatch, column.distinct)):
        return ExtendedNumbers(*parts)  # no spelling is lost, as 007 or 1.10 would be
    return Extended(*parts)


def add_column(sheet: Sheet, name: str, column: Iterable[object]) -> None:
    """Append a column, under a name that no other has."""
    while name in sheet.names:
        name += "_"
    sheet.names.append(name)
    sheet.columns.append(column)


def label_cells(axes: Axes, mode: int, positions: np.ndarray, kind: str) -> Iterable[object]:
    """The labels at `positions` of a mode, as cells for the format `kind`."""
    labels = axes.along(mode)
    if labels is None:
        return positions + (axes.index_base or 0)
    if kind == "parquet":
        return labels[positions]
    cells = list(cells_of(labels))
    if kind != "csv":
        return map(cells.__getitem__, cells_of(positions))
    cells = as_texts(labels) if labels.dtype.kind in "mM" else list(map(as_text, cells))
    return Texts(map(list(map(inert, cells)).__getitem__, cells_of(positions)))


def new_sheet(contents: Contents, path: Path | None, kind: str) -> Sheet:
    """A long table. A label with no entry gets a row with no value, so the shape reads back."""
    contents = contents.listed(gaps=True)
    axes, indices = contents.axes, contents.indices
    assert indices is not None
    columns = {"value": contents.values.astype(np.float64), **contents.extras}
    if not contents.extras and sum(axes.shape) <= len(axes.shape) * len(indices) + 100_000:
        unused = [np.setdiff1d(np.arange(n), a) for n, a in zip(axes.shape, indices.T, strict=True)]
        if count := max(map(len, unused)):
            indices = np.vstack([indices, np.transpose([np.resize(a, count) for a in unused])])
            blank = np.full(count, np.nan)
            columns = {name: np.concatenate([values, blank]) for name, values in columns.items()}
    sheet = Sheet([], [], len(indices))
    for mode, name in enumerate(axes.column_names):
        add_column(sheet, name, label_cells(axes, mode, indices[:, mode], kind))
    for name, values in columns.items():
        add_column(sheet, name, values)
    sheet.delimiter = "\t" if path and plain_suffix(path) in (".tsv", ".tab") else ","
    return sheet


def own_sheet(table: Table, path: Path | None, kind: str, decimal: str = ".") -> Sheet:
    """A sheet in the form of `table`, as far as the format of `path` allows, without columns."""
    suffix = plain_suffix(path) if path else ".csv"
    same = suffix == plain_suffix(table.path)
    names = list(table.header or table.names)
    if kind == "parquet" and table.full_names:  # which has no room for a second row of names
        names = list(table.full_names)
    sheet = Sheet(names, [], len(table), bool(table.header) or not same, _title_rows(table))
    sheet.footer, sheet.name = _footer_rows(table), table.sheet or sheet.name
    sheet.units = table.units
    if kind == "csv" and table.delimiter:
        sheet = replace(sheet, style=table.style, verbatim=True, decimal=decimal)
        if same or suffix != ".csv":
            sheet.delimiter = table.delimiter
        elif decimal == ",":
            sheet.delimiter = ";"
    if suffix in (".tsv", ".tab") and not same:
        sheet.delimiter = "\t"
    if table.has_hint and sheet.verbatim and len(sheet.delimiter) == 1:
        sheet.title = [["sep=", ""], *sheet.title]  # the delimiter comes between the two
    if sheet.verbatim and sheet.delimiter == table.delimiter:
        _keep_margins_as_typed(sheet, table)
    sheet.parquet = table.parquet if kind == "parquet" else None
    sheet.workbook = table.workbook if kind == "xlsx" else None
    if parts := _left_out(table, kind):
        fact = f"Left out of {path or 'the output'}: {some_names(parts)}; the input still has them."
        warn(DataWarning(fact, code="left-out"))
    return sheet


def _keep_margins_as_typed(sheet: Sheet, table: Table) -> None:
    """Replace the rows of the title and the legend by the text that they were split from."""
    if table.typed_title is not None:
        sheet.title, sheet.typed_title = (), table.typed_title
    if table.typed_legend is not None and table.legend_line is not None:
        sheet.footer = [cells for line, cells in table.footer if line < table.legend_line]
        sheet.typed_legend = table.typed_legend


def _title_rows(table: Table) -> list[Sequence[object]]:
    """The rows above the header, with the empty ones, so that the table starts on its own line."""
    rows: list[Sequence[object]] = []
    line = 2 if table.has_hint else 1
    for start, cells in zip(table.top_lines, [*table.title, None], strict=False):
        rows += [[]] * (start - line)
        if cells is not None:
            rows.append(cells)
            breaks = sum(as_text(cell).count("\n") for cell in cells) if table.delimiter else 0
            line = start + breaks + 1
    return rows


def _footer_rows(table: Table) -> list[Sequence[object]]:
    """The rows below the records, with an empty one wherever the file had any."""
    rows: list[Sequence[object]] = []
    last = table.lines[-1]
    for line, cells in table.below:
        rows += [[], cells] if line > last + 1 else [cells]
        last = line
    return rows


def _left_out(table: Table, kind: str) -> list[str]:
    """Phrases for the parts of `table` that an output of the format `kind` lacks."""
    parts = [f"the comment in line {line}" for line in table.comments]
    if kind == "parquet":
        margins = {"the title": table.title, "the units": table.units, "the footer": table.below}
        parts += [name for name, rows in margins.items() if rows]
    elif table.parquet:
        parts += table.parquet.lost_elsewhere()
    if kind == "xlsx" and table.workbook:
        parts += table.workbook.lost
        if table.lines[-1] - table.lines[0] >= len(table) + len(table.comments):
            parts.append("the empty rows within the table")
    return parts
