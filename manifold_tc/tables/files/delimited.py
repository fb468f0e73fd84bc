"""Read CSV and its relatives: any delimiter, quoting and encoding."""

from __future__ import annotations

import csv
import io
import itertools
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...io_base.limits import FileError
from ...io_base.text import BLOCK, blocks, detect_style
from ...io_base.unpacking import check_compressed
from ..cells import SAMPLE
from ..numbers import is_number
from .building import build_table
from .bulk import Batch, cut, has_arrow
from .pattern import nonblank
from .table import Row, Table, Unsplit

DELIMITERS = {"::": "'::'", "\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas"}
_END_LINES = SAMPLE + 100  # at each end of a large file, which may be a title or a footnote
_HINT = re.compile(r'"?sep=(.)"?\n')
_ROW_BYTES = 64  # the least that a row takes, beside its text
_CELL_BYTES = 8  # the same for a cell
_JUDGED_LINES = 200  # that show the delimiter
_FEWEST_LINES = 4  # between blank lines, which can show it by themselves
_REGULAR = 0.5  # of the lines' weight, which must have one width for a delimiter to be likely
_NEARLY_ALL = 0.8  # the same for spaces between words alone
_FIGURE = re.compile(r"\d[-\d.:/]*")  # a number, a date or a time
_OTHER_DELIMITER = re.compile(r'[\t;|,"]|::')


def read_delimited(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    header: bool | None,
    quoted: bool = True,
    missing: frozenset[str] = frozenset(),
) -> Table:
    """Read the cells of a table in a text file.

    Parameters
    ----------
    path : Path
    encoding, delimiter, header
        The options of `read`. Each is detected where it is None.
    quoted : bool
        Whether quotes enclose fields. If not, they are part of the text.
    missing : frozenset of str
        The user's words for a gap.

    Returns
    -------
    Table
    """
    check_compressed(path, per_line=_ROW_BYTES, per_cell=_CELL_BYTES, per_byte=1)
    style = detect_style(path, encoding)
    head = next(blocks(path, style), (1, ""))[1]
    hint = _HINT.match(head)
    delimiter = delimiter or (hint[1] if hint else find_delimiter(head))
    last_blocks: deque[tuple[int, str]] = deque(maxlen=2)

    def texts() -> Iterator[tuple[int, str]]:
        for line, block in blocks(path, style):
            last_blocks.append((line, block))
            yield line, block[hint.end() - 1 :] if hint and line == 1 else block

    simple = quoted and delimiter in ("\t", ";", "|", ",")
    bulk = simple and len(head) >= BLOCK and has_arrow()
    pieces = _with_ends_apart(texts()) if bulk else ((*piece, False) for piece in texts())
    rows = _rows(path, pieces, delimiter, quoted)
    table = build_table(path, rows, delimiter, header, missing, bulk)
    table.style, table.has_hint = style, bool(hint)
    _keep_margins_as_typed(table, head, last_blocks)
    return table


def _keep_margins_as_typed(table: Table, head: str, tail: deque[tuple[int, str]]) -> None:
    """Note the text above and below the table, which splitting into cells would alter."""
    *title, rest = head.split("\n", table.top_lines[-1] - 1)
    if rest:  # so the whole title is in `head`
        table.typed_title = "".join(f"{line}\n" for line in title)
    if table.legend_line is not None and table.legend_line >= tail[0][0]:
        text = "".join(block for _, block in tail)
        table.typed_legend = text.split("\n", table.legend_line - tail[0][0])[-1]


def find_delimiter(head: str) -> str:
    """Find the delimiter that cuts most lines of `head` into equally many cells, and clean ones.

    A line counts for more, the more numbers it holds, so that long notes do not decide.
    Notes that blank lines set apart do not count at all.
    """
    lines = head.split("\n", SAMPLE)[:SAMPLE]
    lines = [line for line in lines if not line.startswith("#")]
    runs = [list(run) for _, run in itertools.groupby(lines, key=lambda line: not line.strip())]
    main = max(runs, key=lambda run: len(_FIGURE.findall("\n".join(run))), default=[])
    lines = [line for line in (main if len(main) >= _FEWEST_LINES else lines) if line.strip()]
    lines = lines[:: len(lines) // _JUDGED_LINES + 1]
    weights = [1 + len(_FIGURE.findall(line)) for line in lines]
    scores = {delimiter: _regularity(lines, weights, delimiter) for delimiter in DELIMITERS}
    best = max(scores, key=scores.__getitem__) if any(scores.values()) else ","
    if scores[best] < _REGULAR and _are_aligned(lines, weights):
        return " "
    return best


def _regularity(lines: list[str], weights: list[int], delimiter: str) -> float:
    """The weight of the lines of the commonest width, from 0 to 1, and twice that if clean."""
    if not any(delimiter in line for line in lines):
        return 0.0
    rows = [_split_leniently(line, delimiter) for line in lines]
    widths: Counter[int] = Counter()
    for row, weight in zip(rows, weights, strict=True):
        if len(row) > 1:
            widths[len(row)] += weight
    if not widths:
        return 0.0
    width, weight = widths.most_common(1)[0]
    cells = [cell for row in rows if len(row) == width for cell in row]
    clean = sum(not _OTHER_DELIMITER.search(cell) or is_number(cell) for cell in cells)
    return weight / sum(weights) * (1 + clean / len(cells))


def _are_aligned(lines: list[str], weights: list[int]) -> bool:
    """Whether spaces part the columns: most lines have equally many words, and are no prose."""
    widths: Counter[int] = Counter()
    with_numbers: Counter[int] = Counter()
    for line, weight in zip(lines, weights, strict=True):
        words = _split_leniently(line, " ")
        widths[len(words)] += weight
        with_numbers[len(words)] += weight * any(map(is_number, words[1:]))
    if not widths:
        return False
    width, weight = widths.most_common(1)[0]
    if width > 2 and weight > _NEARLY_ALL * sum(weights):
        return True
    # Two words may be one label, such as "Jan 2024", unless the header has two as well.
    has_columns = width > 2 or 1 not in widths
    return has_columns and with_numbers[width] > _REGULAR * sum(weights)


def _split_leniently(line: str, delimiter: str) -> list[str]:
    try:
        return next(_split([line], delimiter, strict=False), [])
    except csv.Error:
        return [line]


def _split(lines: Iterable[str], delimiter: str, strict: bool) -> Iterator[list[str]]:
    """Split lines into cells. With spaces as the delimiter, a run of them or of tabs is one."""
    if len(delimiter) > 1:
        return (line.rstrip("\n").split(delimiter) for line in lines)
    if delimiter == " ":
        lines = map(_for_spaces, lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _for_spaces(line: str) -> str:
    """Trim a line. A comment becomes one quoted cell, as its words are no fields."""
    line = line.strip()
    if line.startswith(("# ", "##")):
        return '"{}"\n'.format(line.replace('"', '""'))
    return (line if '"' in line else line.replace("\t", " ")) + "\n"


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
    """Split the `pieces` of a file into rows, or whole into batches where they are inner ones."""
    pending: deque[str] = deque()
    latest = ""

    def add(block: str) -> None:
        pending.extend(io.StringIO(block.replace("\0", "")))  # fixed-width exports pad with NUL

    def lines() -> Iterator[str]:
        nonlocal latest
        while True:
            while not pending:  # a quoted field goes on in the next block
                if (piece := next(pieces, None)) is None:
                    return
                add(piece[1])
            latest = pending.popleft()
            yield latest

    seen, fields = 0, 0
    for start, block, inner in pieces:
        if inner and block and seen >= SAMPLE and (batch := cut(start, block, delimiter, fields)):
            yield batch
            continue
        add(block)
        plain = (text.rstrip("\n").split(delimiter) for text in lines())
        reader, line = _split(lines(), delimiter, strict=True) if quoted else plain, start
        while pending:
            try:
                cells = next(reader)
            except csv.Error as error:
                if start + getattr(reader, "line_num", 0) > line + 1:
                    raise FileError(path, f"{Unsplit.problem} ({error})", line) from None
                cells = Unsplit([latest.rstrip("\n")])
            yield line, cells
            line = start + getattr(reader, "line_num", line + 1 - start)
            seen += seen < SAMPLE and bool(nonblank(cells))
            fields = len(cells) or fields
