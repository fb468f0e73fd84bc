"""Read CSV and its relatives: any delimiter, quoting and encoding."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...io_base.limits import FileError
from ...io_base.text import BLOCK, blocks, detect_style
from ...io_base.unpacking import check_compressed
from ..cells import SAMPLE
from ..numbers import is_number
from .bulk import Batch, cut, has_arrow
from .header import nonblank
from .table import Row, Table, build_table

DELIMITERS = {"::": "'::'", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_END_LINES = SAMPLE + 100  # at each end of a large file, which may be a title or a footnote
_HINT = re.compile(r'"?sep=(.)"?\n')
_ROW_BYTES, _CELL_BYTES = 64, 8  # the least that a row and a cell take, beside their text


def read_delimited(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: bool | None,
    quoted: bool = True,
) -> Table:
    check_compressed(path, per_line=_ROW_BYTES, per_cell=_CELL_BYTES, per_byte=1)
    style = detect_style(path, encoding)
    head = next(blocks(path, style), (1, ""))[1]
    hint = _HINT.match(head)
    delimiter = delimiter or (hint[1] if hint else find_delimiter(head))

    def texts() -> Iterator[tuple[int, str]]:
        for line, block in blocks(path, style):
            yield line, block[hint.end() - 1 :] if hint and line == 1 else block

    simple = quoted and delimiter in ("\t", ";", "|", ",")
    bulk = simple and len(head) >= BLOCK and has_arrow()
    pieces = _with_ends_apart(texts()) if bulk else ((*piece, False) for piece in texts())
    table = build_table(path, _rows(path, pieces, delimiter, quoted), False, header, bulk)
    table.delimiter, table.style = delimiter, style
    table.has_hint = bool(hint)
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


def _with_ends_apart(texts: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str, bool]]:
    """The blocks, and whether each is clear of the first and last lines, which take more care."""
    line, block = next(texts)
    head = "\n".join(block.split("\n", _END_LINES)[:-1]) + "\n"
    yield line, head, False
    held = deque([(line + head.count("\n"), block[len(head) :])])
    for piece in texts:
        held.append(piece)
        if len(held) > 2:
            yield *held.popleft(), True
    line, block = held[0][0], "".join(text for _, text in held)
    parts = block.rsplit("\n", _END_LINES)
    middle = parts[0] + "\n" if len(parts) > _END_LINES else ""
    yield line, middle, True
    yield line + middle.count("\n"), block[len(middle) :], False


def _rows(
    path: Path, pieces: Iterator[tuple[int, str, bool]], delimiter: str, quoted: bool
) -> Iterator[Row | Batch]:
    pending: deque[str] = deque()

    def add(block: str) -> None:
        pending.extend(io.StringIO(block.replace("\0", "")))  # fixed-width exports pad with NUL

    def lines() -> Iterator[str]:
        while True:
            while not pending:  # a quoted field goes on in the next block
                if (piece := next(pieces, None)) is None:
                    return
                add(piece[1])
            yield pending.popleft()

    seen, fields = 0, 0
    for start, block, inner in pieces:
        if inner and block and seen >= SAMPLE and (batch := cut(start, block, delimiter, fields)):
            yield batch
            continue
        add(block)
        plain = (text.rstrip("\n").split(delimiter) for text in lines())
        reader, line = _split(lines(), delimiter, strict=True) if quoted else plain, start
        try:
            while pending:
                cells = next(reader)
                yield line, cells
                line = start + getattr(reader, "line_num", line + 1 - start)
                seen += seen < SAMPLE and bool(nonblank(cells))
                fields = len(cells) or fields
        except csv.Error as error:
            raise FileError(
                path, f"has a quote that is not closed at the end of its field ({error})", line
            ) from None
