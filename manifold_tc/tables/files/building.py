"""Build a `Table` from the rows of a text file or a sheet.

`margins` says where the table starts and ends. The records between are checked and stored in runs,
so that a large file is never held as rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from ...data.messages import DataWarning, listing
from ...io_base.limits import FileError, check_claim
from ..cells import SAMPLE, Column, TypedColumn
from ..numbers import is_number
from .bulk import Batch, BulkColumn
from .margins import (
    Lines,
    Start,
    find_legend,
    find_pattern,
    find_start,
    find_stragglers,
    find_totals,
)
from .merged import inferred_sources
from .pattern import Pattern, is_comment, nonblank, stripped
from .table import Row, Table, Unsplit, padded, quoted

_RUN = 1024  # rows that are checked and stored together
_RUNS_BETWEEN_CHECKS = 64  # of the memory that is left
_ROW_BYTES = 40  # that a row takes in memory, beside its cells
_CELL_BYTES = 8  # that a cell takes, beside its text


def build_table(
    path: Path,
    rows: Iterable[Row | Batch],
    delimiter: str | None,
    header: bool | None,
    missing: frozenset[str] = frozenset(),
    bulk: bool = False,
) -> Table:
    """Find the header and the records among a file's rows.

    Parameters
    ----------
    path : Path
        The file, for messages.
    rows : iterable
        Its rows. With `bulk`, batches may follow the first `SAMPLE` rows that are not blank.
    delimiter : str or None
        None if the cells have types, as a workbook's do.
    header : bool or None
        Whether there is a header, or None to find out.
    missing : frozenset of str
        The user's words for a gap.
    bulk : bool
        Whether to keep the cells in Arrow's memory.

    Returns
    -------
    Table
    """
    rows = iter(rows)
    filled = (row for row in rows if not isinstance(row, Batch) and nonblank(row[1]))
    top = list(itertools.islice(filled, SAMPLE))
    if not top:
        raise FileError(path, "is empty")
    lines = _as_lines(top, delimiter)
    pattern = find_pattern(lines, delimiter, missing)
    start = find_start(lines, pattern, header)
    table = _empty_table(path, top, start, pattern)
    if delimiter is None:
        table.columns = [TypedColumn() for _ in table.columns]
    elif bulk:
        table.columns = [BulkColumn() for _ in table.columns]
    _add_records(table, itertools.chain(top[start.data :], rows), pattern)
    if delimiter and (sources := inferred_sources(table.columns)):
        table.spread_merged(sources)
        names = listing([table.names[n] for n in sources])
        fact = f"the blank cells of {names} are taken for merged cells, and get the label above."
        table.guesses.append(DataWarning(fact, code="merged-cells"))
    return table


def _as_lines(rows: Sequence[Row], delimiter: str | None) -> Lines:
    """Rows as text. A line break within a cell takes a line only in a text file."""
    breaks = ["".join(cells).count("\n") if delimiter else 0 for _, cells in rows]
    return Lines([stripped(cells) for _, cells in rows], [line for line, _ in rows], breaks)


def _empty_table(path: Path, top: list[Row], start: Start, pattern: Pattern) -> Table:
    """A table with the title, the header and the units of the rows `top`, and no record yet."""
    title = [cells for _, cells in top[: start.first]]
    names, width = None, pattern.width
    if start.header is not None:
        names = [*[""] * start.lacks_first_name, *top[start.header][1]]
        # A column without a name still belongs to the table if most rows fill it.
        width = max(nonblank(names)[-1], *pattern.used, 0) + 1
        names = padded(names, width)
    table = Table(path, names, [Column() for _ in range(width)], np.empty(0), title)
    table.delimiter = pattern.delimiter
    table.top_lines = [line for line, _ in top[: start.first + 1]]
    table.doubtful = [cells for cells in title if _resembles_record(stripped(cells), pattern)]
    if (
        names is None
        and title
        and not table.doubtful
        and _may_be_label(stripped(title[-1]), pattern)
    ):
        table.doubtful = title[-1:]
    if names is not None:
        table.units = [padded(cells, width) for _, cells in top[start.first + 1 : start.data]]
        table.full_names = _full_names(names, title[-1:], table.units[:1])
    if pattern.delimiter and pattern.fields - width > 1:  # one only ends a line
        table.spare = pattern.fields - width
    return table


def _resembles_record(row: list[str], pattern: Pattern) -> bool:
    """Whether a row of the title could be data, so that the user should hear of it."""
    has_numbers = sum(map(is_number, row)) > 1 and len(row) <= pattern.fields + 1
    return (has_numbers or pattern.is_sure_record(row)) and not is_comment(row)


def _may_be_label(row: list[str], pattern: Pattern) -> bool:
    """Whether the row above a table without a header could be a label with only gaps."""
    return pattern.has_length(row) and not is_comment(row) and not pattern.evidence(row).against


def _full_names(
    header: list[object], above: list[Sequence[object]], below: list[Sequence[object]]
) -> list[str]:
    """The names of a header in two rows, as "Rain max" under a merged "Rain". Else nothing."""
    names = stripped(header)
    given = list(filter(None, names))
    if len(set(given)) == len(given) >= len(names) - 1:
        return []
    pairs = [(stripped(padded(row, len(names))), names) for row in above]
    pairs += [(list(names), stripped(row)) for row in below]
    for groups, parts in pairs:
        for n in range(1, len(groups)):  # a group's name stands above its first column
            groups[n] = groups[n] or groups[n - 1]
        joined = [f"{group} {part}".strip() for group, part in zip(groups, parts, strict=True)]
        if len(set(joined)) == len(joined) and len(set(groups)) > 1:
            return joined
    return []


def _add_records(table: Table, rows: Iterable[Row | Batch], pattern: Pattern) -> None:
    """Store the `rows` below the header in the table's columns, and the last ones as its footer."""
    width = len(table.columns)
    lines, held = [], 0
    for run, is_last in _runs(rows):
        if isinstance(run, Batch) and run.fits(width):
            numbers, parts = run.line + np.arange(len(run.columns[0])), run.columns[:width]
            held += sum(part.nbytes + _ROW_BYTES * len(part) for part in parts)
        else:
            run = run.rows() if isinstance(run, Batch) else run
            kept = _records(table, _without_footer(table, run, pattern) if is_last else run)
            if not kept:
                continue
            numbers = np.array([line for line, _ in kept])
            parts = list(itertools.islice(zip(*(cells for _, cells in kept), strict=False), width))
            row_bytes = _ROW_BYTES + sum(len(str(cell)) + _CELL_BYTES for cell in kept[0][1])
            held += len(kept) * row_bytes
        lines.append(numbers)
        for column, part in zip(table.columns, parts, strict=True):
            column.extend(part)
        if len(lines) % _RUNS_BETWEEN_CHECKS == 0:
            check_claim(table.path, held, f"a table of over {numbers[-1]:,} rows")
    if not lines:
        raise FileError(table.path, "has no rows of data")
    table.lines = np.concatenate(lines)


def _runs(rows: Iterable[Row | Batch]) -> Iterator[tuple[list[Row] | Batch, bool]]:
    """Runs of rows, and whether each is the last, which is long enough to hold any legend."""
    run: list[Row] = []
    for row in rows:
        if isinstance(row, Batch):
            yield from ((run, False), (row, False))
            run = []
            continue
        if not (row[1] and row[1][0]) and not nonblank(row[1]):
            continue
        run.append(row)
        if len(run) == 2 * _RUN:
            yield run[:_RUN], False
            run = run[_RUN:]
    yield run, True


def _without_footer(table: Table, run: list[Row], pattern: Pattern) -> list[Row]:
    """Move the legend and a row of totals from the file's last `run` to the table's footer."""
    run = [row for row in run if nonblank(row[1])]
    lines = _as_lines(run, table.delimiter)
    end = find_legend(lines, pattern)
    if end < len(run) and isinstance(run[end][1], Unsplit) and not lines.is_set_apart(end):
        end += not is_comment(lines.rows[end])  # it may be a damaged record, and is refused
    if end < len(run):
        table.legend_line = lines.line_after(end - 1)
    end = find_totals(lines.rows[:end], pattern)
    if (n := find_stragglers(lines, end, pattern)) is not None:
        fact = f"the line {quoted(run[n][1])} follows a blank one, and is read as a row of data."
        table.guesses.append(DataWarning(fact, "If it is a note, remove it.", code="row-set-apart"))
    for row, texts in zip(run[end:], lines.rows[end:], strict=True):
        if is_comment(texts) and not pattern.is_record(texts):
            table.last_comments.append(row)
        else:
            table.footer.append(row)
    return run[:end]


def _records(table: Table, run: list[Row]) -> list[Row]:
    """The rows at the table's width, without empty ones and comments."""
    width = len(table.columns)
    # Whole rows with a first cell, nearly all of them, skip the checks.
    are_plain = (
        table.delimiter
        and width > 1
        and all(
            len(cells) >= width
            and cells[0] > "#~"
            and cells[0][0] != "`"
            and not cells[0].isspace()
            and (len(cells) == width or not any(cells[width:]))
            for _, cells in run
        )
    )
    if are_plain:
        return run
    return [(line, padded(cells, width)) for line, cells in run if _is_record(table, line, cells)]


def _is_record(table: Table, line: int, cells: Sequence[object]) -> bool:
    """Whether a row within the table is neither empty nor a comment. A misfit is refused."""
    width, filled = len(table.columns), nonblank(cells)
    if not filled:
        return False
    is_text = table.delimiter is not None
    is_lone = len(filled) == 1 and width > 1
    is_short = is_text and len(cells) < width
    is_long = filled[-1] >= width
    if is_comment(stripped([cells[filled[0]]])) and (is_lone or is_short or (is_long and is_text)):
        table.comments.append(line)
        return False
    if isinstance(cells, Unsplit):
        raise FileError(table.path, cells.problem, line)
    if is_short or is_long:
        count = filled[-1] + 1 if is_long else len(cells)
        problem = f"has {count} fields, but the table has {width} columns; correct or remove it"
        raise FileError(table.path, problem, line, "line" if is_text else "row")
    return True
