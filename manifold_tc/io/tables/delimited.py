"""Read CSV and its relatives: any delimiter, quoting and encoding."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..limits import FileError
from ..text import blocks, detect_style
from .numbers import is_number
from .table import Row, Table, build_table

DELIMITERS = {"::": "'::'", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_HINT = re.compile(r'"?sep=(.)"?\n')


def read_delimited(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: bool | None,
    quoted: bool = True,
) -> Table:
    style = detect_style(path, encoding)
    head = next(blocks(path, style), (1, ""))[1]
    hint = _HINT.match(head)
    delimiter = delimiter or (hint[1] if hint else find_delimiter(head))

    def lines() -> Iterator[str]:
        for line, block in blocks(path, style):
            if hint and line == 1:
                block = block[hint.end() - 1 :]
            yield from io.StringIO(block.replace("\0", ""))  # fixed-width exports pad with NUL

    table = build_table(path, _rows(path, lines(), delimiter, quoted), False, header)
    table.delimiter, table.style = delimiter, style
    return table


def find_delimiter(head: str) -> str:
    """The delimiter that cuts the first lines into equally many cells, and the cleanest ones."""
    lines = [line for line in head.split("\n", 200)[:200] if line.strip() and line[0] != "#"]
    scores = {}
    for delimiter in DELIMITERS:
        try:
            rows = list(_split(lines, delimiter, strict=False))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            continue
        width, count = widths.most_common(1)[0]
        cells = [cell for row in rows if len(row) == width for cell in row]
        clean = sum(is_number(cell) or not re.search(r'[\t;|,"]|::', cell) for cell in cells)
        scores[delimiter] = count / len(rows) * (1 + clean / len(cells))
    best = max(scores, key=scores.__getitem__, default=",")
    if scores.get(best, 0) < 0.5:
        words = Counter(len(line.split()) for line in lines).most_common(1)
        if words and words[0][0] > 2 and words[0][1] > 0.8 * len(lines):
            return " "
    return best


def _split(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    if len(delimiter) > 1:
        return (line.rstrip("\n").split(delimiter) for line in lines)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(path: Path, lines: Iterator[str], delimiter: str, quoted: bool) -> Iterator[Row]:
    if not quoted:
        yield from enumerate((line.rstrip("\n").split(delimiter) for line in lines), 1)
        return
    reader = _split(lines, delimiter, strict=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = getattr(reader, "line_num", line) + 1
    except csv.Error as error:
        raise FileError(
            path, f"has a quote that is not closed at the end of its field ({error})", line
        ) from None
