"""A rectangle of cells from a file, with the titles, units and legends that stood around it."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ...data.messages import DataWarning
from ...io_base.limits import FileError
from ...io_base.text import TextStyle
from ..cells import ArrowColumn, Column, as_text
from ..frames.categorical import declared_in_arrow
from ..table import Columns, Levels, clean
from .merged import spread
from .parquet import ParquetStyle
from .parquet_schema import index_columns
from .workbook_parts import WorkbookStyle

Row = tuple[int, Sequence[Any]]  # a line's number, and its cells: text, unless the file has types
_LONGEST_QUOTE = 60  # characters of a skipped line in a warning


class Unsplit(list[str]):
    """A line that its quotes do not let split, as one cell. Only a title or a legend may be one."""

    problem = "has a quote that is not closed at the end of its field"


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
    #: The comments below the last record. They are kept like the footer, but need no warning.
    last_comments: list[Row] = field(default_factory=list)
    #: The first line after the records and their totals, if anything stands below them.
    legend_line: int | None = None
    #: A text file's lines above the table and from `legend_line` on, exactly as they were typed.
    typed_title: str | None = None
    typed_legend: str | None = None
    #: The columns' names, where the header takes two rows.
    full_names: list[str] = field(default_factory=list)
    #: The columns that had merged cells.
    merged: list[int] = field(default_factory=list)
    #: The rows of the title that could be data, and warnings of any other guess.
    doubtful: list[Sequence[object]] = field(default_factory=list)
    guesses: list[DataWarning] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        header = self.full_names or self.header or padded(self.known_names, len(self.columns))
        return [clean(as_text(name)) or f"column_{n}" for n, name in enumerate(header, 1)]

    @property
    def index_names(self) -> list[str]:
        """The columns that pandas stored as its index."""
        return index_columns(self.parquet.schema) if self.parquet else []

    @property
    def below(self) -> list[Row]:
        """All rows below the records."""
        return sorted([*self.footer, *self.last_comments], key=lambda row: row[0])

    def error(self, problem: str, row: int | None = None) -> FileError:
        unit = "line" if self.delimiter else "row"
        return FileError(self.path, problem, None if row is None else int(self.lines[row]), unit)

    def declared_levels(self, n: int) -> Levels | None:
        column = self.columns[n]
        return declared_in_arrow(column.array) if isinstance(column, ArrowColumn) else None

    def margins(self) -> list[object]:
        rows = [*self.title, self.header or (), *self.units, *(row for _, row in self.below)]
        return [cell for row in rows for cell in row]

    def warnings(self) -> list[DataWarning]:
        """What was guessed or skipped, and could be wrong."""
        found = []
        if self.style.guessed:
            cells = (text for column in self.columns for text in column.sample)
            texts = itertools.chain(self.names, cells)
            example = next((f", as in {text!r}" for text in texts if not text.isascii()), "")
            page = self.style.encoding
            found.append(
                DataWarning(
                    f"not UTF-8, so read as {page}{example}.",
                    "If that is wrong, pass encoding=.",
                    code="encoding-guessed",
                )
            )
        found += _skipped(self.doubtful, "above")
        found += _skipped([cells for _, cells in self.footer], "below")
        return found + self.guesses

    def spread_merged(self, sources: dict[int, np.ndarray]) -> None:
        """Give each row the cell of its row in `sources`, in the columns that it lists."""
        for n, rows in sources.items():
            if n < len(self.columns):
                self.columns[n] = spread(self.columns[n], rows)
                self.merged.append(n)


def _skipped(rows: Sequence[Sequence[object]], place: str) -> list[DataWarning]:
    """A warning that quotes the first of some skipped rows, if there are any."""
    if not rows:
        return []
    fact = f"the line {quoted(rows[0])} {place} the table is skipped"
    if len(rows) > 1:
        fact += f", with {len(rows) - 1:,} more"
    return [DataWarning(f"{fact}.", code="skipped-line")]


def quoted(cells: Sequence[object]) -> str:
    """The start of a row, for a message."""
    return repr(" ".join(filter(None, map(as_text, cells)))[:_LONGEST_QUOTE])


def padded(cells: Sequence[object], width: int) -> list[object]:
    """A row that is cut, or filled up with blanks, to `width`."""
    return [*cells[:width], *[""] * (width - len(cells))]
