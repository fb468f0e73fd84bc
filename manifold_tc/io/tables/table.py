"""A rectangle of cells, found among a file's titles, comments and empty rows."""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..limits import FileError, check_claim
from ..text import TextStyle
from .columns import SAMPLE, Column, TypedColumn, as_text
from .header import find_start, nonblank
from .numbers import is_number

Row = tuple[int, Sequence[Any]]  # a line's number, and its cells: text, unless the file has types
#: Text that a spreadsheet would run. In a CSV file that we write, an apostrophe precedes it.
FORMULA = re.compile(r"\s*(=|(?![-+][\d.,]+([eE][-+]?\d+)?$)[-+@].*[(|!*+])", re.S)
_TOTAL = re.compile(r"(grand |sub)?totals?:?|summe?|gesamt|average|mean", re.I)


@dataclass
class Table:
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

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def names(self) -> list[str]:
        header = self.header or _pad(self.known_names, len(self.columns))
        return [clean(as_text(name)) or f"column_{n}" for n, name in enumerate(header, 1)]

    def error(self, problem: str, row: int) -> FileError:
        unit = "line" if self.delimiter else "row"
        return FileError(self.path, problem, int(self.lines[row]), unit)

    def doubts(self) -> list[str]:
        """What was guessed or skipped, and could be wrong."""
        doubts = []
        if self.style.guessed:
            cells = (text for column in self.columns for text in column.sample)
            texts = itertools.chain(self.names, cells)
            example = next((f", as in {text!r}" for text in texts if not text.isascii()), "")
            page = self.style.encoding
            doubts.append(
                f"not UTF-8, so read as {page}{example}; if that is wrong, pass encoding="
            )
        above = [c for c in self.title if sum(is_number(as_text(cell)) for cell in c) > 1]
        for place, rows in (("above", above), ("below", [cells for _, cells in self.footer])):
            for row in rows[:3]:
                text = " ".join(filter(None, map(as_text, row)))[:60]
                doubts.append(f"the line {text!r} {place} the table is skipped")
        return doubts

    def find(self, name: str | int) -> int:
        """The column with this name, in any case and spacing, or with this number from 1."""
        for same in (str, fold):
            found = [n for n, own in enumerate(self.names) if same(own) == same(str(name))]
            if len(found) > 1:
                raise FileError(self.path, f"has {len(found)} columns named {name!r}; rename one")
            if found:
                return found[0]
        if str(name).isdecimal() and 1 <= int(name) <= len(self.columns):
            return int(name) - 1
        raise FileError(self.path, f"has no column {name!r}; it has {listing(self.names)}")


def clean(text: str) -> str:
    """A label without outer spaces, and with one spelling of its accents and inner spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ").strip("\ufeff\u200b")
    text = text.strip()
    return text[1:] if text[:1] == "'" and FORMULA.match(text[1:]) else text


def fold(text: str) -> str:
    """A name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", text).casefold())


def listing(names: Sequence[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def build_table(path: Path, rows: Iterable[Row], typed: bool, header: bool | None) -> Table:
    """Find the header and the data among `rows`. With `header=None` the header is detected."""
    rows = iter(rows)
    top = list(itertools.islice((row for row in rows if nonblank(row[1])), SAMPLE))
    if not top:
        raise FileError(path, "is empty")
    texts = [[as_text(cell).strip() for cell in cells] for _, cells in top]
    first, has_header, width = find_start(texts, typed, header)
    names = _pad(top[first][1], width) if has_header else None
    table = Table(path, names, [], np.empty(0), [cells for _, cells in top[:first]])
    table.columns = [TypedColumn() if typed else Column() for _ in range(width)]

    rows = itertools.chain(top[first + has_header :], rows)
    lines, held = [], 0
    following = list(itertools.islice(rows, 1024))
    while run := following:
        following = list(itertools.islice(rows, 1024))
        if len(following) < 1024:  # the last run must be long enough to judge its last row
            run, following = run + following, []
        # Whole rows with a first and a second cell, nearly all of them, skip the checks.
        plain = not typed and not table.footer and width > 1
        if not (plain and all(len(c) == width and c[0] > "#~" and c[1] for _, c in run)):
            run = [kept for row in run for kept in _checked(table, row, typed)]
        if run and width > 1 and not following and _is_total(run):
            table.footer.insert(0, run.pop())
        if run:
            numbers, cells = zip(*run, strict=True)
            lines.append(np.array(numbers))
            for column, part in zip(table.columns, zip(*cells, strict=True), strict=True):
                column.extend(part)
            held += len(run) * 40 + sum(len(str(cell)) + 8 for cell in cells[0]) * len(run)
            if len(lines) % 256 == 0:
                check_claim(path, held, f"a table of over {numbers[-1]:,} rows")
    if not lines:
        raise FileError(path, "has no rows of data")
    table.lines = np.concatenate(lines)
    return table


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
        return []
    if lone and re.search(r"[^\W\d]{3}.* ", first):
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
