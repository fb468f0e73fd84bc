"""A rectangle of cells, found among a file's titles, comments and empty rows."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...data.dates import date_readings
from ...data.messages import DataWarning
from ...io_base.limits import FileError, check_claim
from ...io_base.text import TextStyle
from ..cells import SAMPLE, Column, TypedColumn, as_text
from ..numbers import is_number
from ..table import Columns, clean
from .bulk import Batch, BulkColumn
from .header import count_units, find_start, nonblank
from .parquet import ParquetStyle
from .parquet_schema import index_columns
from .workbook_parts import WorkbookStyle

Row = tuple[int, Sequence[Any]]  # a line's number, and its cells: text, unless the file has types
_RUN = 1024  # rows that are checked and stored together
_TOTAL = re.compile(r"(grand |sub)?totals?:?|summe?|gesamt|average|mean", re.I)


@dataclass
class Table(Columns):
    """The cells of a table, and enough of its form to write it back the same way."""

    path: Path
    header: list[object] | None
    columns: list[Column]
    lines: np.ndarray
    title: list[Sequence[object]] = field(default_factory=list)
    footer: list[Row] = field(default_factory=list)
    delimiter: str | None = None
    style: TextStyle = field(default_factory=TextStyle)
    sheet: str | None = None
    known_names: Sequence[str] = ()  # for a format whose columns are known without a header
    units: list[Sequence[object]] = field(default_factory=list)  # rows under the header
    spare: int = 0  # empty fields at the end of every line
    #: The line of each row of the title, and then that of the table's first row.
    top_lines: list[int] = field(default_factory=list)
    #: The lines among the data that are comments.
    comments: list[int] = field(default_factory=list)
    #: Whether the first line names the delimiter for Excel, as in ``sep=;``.
    has_hint: bool = False
    parquet: ParquetStyle | None = None
    workbook: WorkbookStyle | None = None

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        header = self.header or _pad(self.known_names, len(self.columns))
        return [clean(as_text(name)) or f"column_{n}" for n, name in enumerate(header, 1)]

    @property
    def index_names(self) -> list[str]:
        """The columns that pandas stored as its index."""
        return index_columns(self.parquet.schema) if self.parquet else []

    def error(self, problem: str, row: int | None = None) -> FileError:
        unit = "line" if self.delimiter else "row"
        return FileError(self.path, problem, None if row is None else int(self.lines[row]), unit)

    def margins(self) -> list[object]:
        rows = [*self.title, self.header or (), *self.units, *(row for _, row in self.footer)]
        return [cell for row in rows for cell in row]

    def doubts(self) -> list[DataWarning]:
        """What was guessed or skipped, and could be wrong."""
        doubts = []
        if self.style.guessed:
            cells = (text for column in self.columns for text in column.sample)
            texts = itertools.chain(self.names, cells)
            example = next((f", as in {text!r}" for text in texts if not text.isascii()), "")
            page = self.style.encoding
            doubts.append(
                DataWarning(
                    f"not UTF-8, so read as {page}{example}.",
                    "If that is wrong, pass encoding=.",
                    code="encoding-guessed",
                )
            )
        above = [c for c in self.title if sum(is_number(as_text(cell)) for cell in c) > 1]
        for place, rows in (("above", above), ("below", [cells for _, cells in self.footer])):
            for row in rows[:3]:
                text = " ".join(filter(None, map(as_text, row)))[:60]
                fact = f"the line {text!r} {place} the table is skipped."
                doubts.append(DataWarning(fact, code="skipped-line"))
        return doubts


def build_table(
    path: Path, rows: Iterable[Row | Batch], typed: bool, header: bool | None, bulk: bool = False
) -> Table:
    """Find the header and the data among `rows`. With `header=None` the header is detected.

    With `bulk`, batches may follow the first `SAMPLE` rows that are not blank.
    """
    rows = iter(rows)
    filled = (row for row in rows if not isinstance(row, Batch) and nonblank(row[1]))
    top = list(itertools.islice(filled, SAMPLE))
    if not top:
        raise FileError(path, "is empty")
    texts = [[as_text(cell).strip() for cell in cells] for _, cells in top]
    first, has_header, width = find_start(texts, typed, header)
    names = _pad(top[first][1], width) if has_header else None
    table = Table(path, names, [], np.empty(0), [cells for _, cells in top[:first]])
    table.top_lines = [line for line, _ in top[: first + 1]]
    kind = TypedColumn if typed else BulkColumn if bulk else Column
    table.columns = [kind() for _ in range(width)]
    start = first + has_header
    if has_header:
        units = count_units(texts[start:])
        table.units = [_pad(cells, width) for _, cells in top[start : start + units]]
        start += units
    if not typed and (spare := min(map(len, texts[first:])) - width) > 1:  # one only ends a line
        table.spare = spare

    lines, held = [], 0
    for run, last in _runs(itertools.chain(top[start:], rows)):
        if isinstance(run, Batch) and run.fits(width) and not table.footer:
            numbers, parts = run.line + np.arange(len(run.columns[0])), run.columns[:width]
            held += sum(part.nbytes + 40 * len(part) for part in parts)
        elif kept := _data_rows(table, run.rows() if isinstance(run, Batch) else run, typed, last):
            numbers = np.array([line for line, _ in kept])
            parts = list(itertools.islice(zip(*(cells for _, cells in kept), strict=False), width))
            held += len(kept) * (40 + sum(len(str(cell)) + 8 for cell in kept[0][1]))
        else:
            continue
        lines.append(numbers)
        for column, part in zip(table.columns, parts, strict=True):
            column.extend(part)
        if len(lines) % 64 == 0:
            check_claim(path, held, f"a table of over {numbers[-1]:,} rows")
    if not lines:
        raise FileError(path, "has no rows of data")
    table.lines = np.concatenate(lines)
    return table


def _runs(rows: Iterable[Row | Batch]) -> Iterator[tuple[list[Row] | Batch, bool]]:
    """Runs of rows, and whether each is the last, which is long enough to judge its last row."""
    run: list[Row] = []
    for row in rows:
        if isinstance(row, Batch):
            yield from ((run, False), (row, False))
            run = []
            continue
        run.append(row)
        if len(run) == 2 * _RUN:
            yield run[:_RUN], False
            run = run[_RUN:]
    yield run, True


def _data_rows(table: Table, run: list[Row], typed: bool, last: bool) -> list[Row]:
    """The rows without empty ones, comments, footnotes and a last row of totals."""
    width = len(table.columns)
    # Whole rows with a first cell, nearly all of them, skip the checks.
    plain = not (typed or last or table.footer) and all(
        len(c) >= width
        and c[0] > "#~"
        and c[0][0] != "`"
        and not c[0].isspace()
        and (len(c) == width or not any(c[width:]))
        for _, c in run
    )
    if not plain:
        run = [kept for row in run for kept in _checked(table, row, typed)]
    if run and width > 1 and last and _is_total(run):
        table.footer.insert(0, run.pop())
    return run


def _pad(cells: Sequence[object], width: int) -> list[object]:
    return [*cells[:width], *[""] * (width - len(cells))]


def _checked(table: Table, row: Row, typed: bool) -> list[Row]:
    """The row at the table's width, or nothing for an empty row, a comment or a footnote."""
    cells = row[1]
    width, filled = len(table.columns), nonblank(cells)
    if not filled:
        return []
    lone = len(filled) == 1 and width > 1
    first = as_text(cells[filled[0]]).lstrip()
    if first.startswith(("#", "```")) and (lone or len(cells) != width and not typed):
        table.comments.append(row[0])
        return []
    if lone and re.search(r"[^\W\d]{3}.* ", first) and not date_readings([first], None):
        table.footer.append(row)
        return []
    rows, table.footer = [*table.footer, row], []  # what data follow was no footnote
    for line, cells in rows:
        count = nonblank(cells)[-1] + 1
        if count > width or (len(cells) < width and not typed):
            count = count if count > width else len(cells)
            problem = f"has {count} fields, but the table has {width} columns; correct or remove it"
            raise FileError(table.path, problem, line, "row" if typed else "line")
    return [(line, _pad(cells, width)) for line, cells in rows]


def _is_total(run: list[Row]) -> bool:
    """Whether the last row sums the others. A label that recurs is an ordinary label."""
    cells = run[-1][1]
    at, *others = nonblank(cells)
    label = as_text(cells[at]).strip()
    return (
        bool(_TOTAL.fullmatch(label))
        and all(is_number(as_text(cells[n])) for n in others)
        and not any(as_text(row[at]).strip() == label for _, row in run[:-1])
    )
