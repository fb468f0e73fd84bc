"""Where a table starts among the first rows of a file, and whether it has a header."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..cells import as_text
from ..numbers import is_gap, is_number, is_quantity

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%‰µμ²³/^€$£].*|deg.{0,8}|[kmch]?(m|g|l|Pa|W|Wh|J|Hz|bar|mol)[23]?"
    r"|[km]?[sVA]|[CKFLh]|MWh?|pp[mbt]|min|sec|ft|in|mph|kts?|knots|psi|dB|lux|percent|mb|USD|EUR"
)
_MOST_UNIT_ROWS = 2  # loggers add one for the statistic, such as Avg


def nonblank(cells: Sequence[object]) -> list[int]:
    """The positions of the cells that are not blank."""
    return [n for n, cell in enumerate(cells) if as_text(cell).strip()]


def find_start(rows: list[list[str]], typed: bool, header: bool | None) -> tuple[int, bool, int]:
    """The index of the table's first row, whether that is a header, and the table's width."""
    body = [row for row in rows if len(nonblank(row)) > 1] or rows
    body = body[-max(len(body) // 2, 1) :] if len(body) < 12 else body
    counts = Counter(n for row in body for n in nonblank(row))
    used = {n for n, count in counts.items() if count > len(body) / 2}
    fields = Counter(map(len, body)).most_common(1)[0][0]
    numeric = _numeric(body)

    def spans(row: list[str]) -> bool:
        filled = nonblank(row)
        comment = row[filled[0]].startswith("#") and len(row) != fields and not typed
        return not comment and len(filled) >= min(2, len(counts)) and used - {0} <= set(filled)

    def is_data(row: list[str]) -> bool:
        words = [n for n in nonblank(row) if not is_gap(row[n]) and not is_quantity(row[n])]
        whole = (len(nonblank(row)) > 1 or not words) and (typed or len(row) == fields)
        return whole and not numeric.intersection(words)

    first = next((n for n, row in enumerate(rows) if spans(row)), 0)
    if header is not False and numeric and len(rows) > first + 2:
        names = [cell for cell in rows[first + 1] if cell]
        wordy = all(cell[0].isalpha() and not is_gap(cell) for cell in names)
        fresh = not any(set(names).intersection(row) for row in rows[first + 2 :])
        if (
            spans(rows[first + 1])
            and wordy
            and fresh
            and not _are_units(rows[first + 1], numeric)
            and len(set(names)) == len(names) >= len(used)
        ):
            first += not any(char.isdigit() for n in numeric for char in "".join(names[n : n + 1]))
    if header is None:
        header = _is_header(rows[first], rows[first + 1 :], numeric)
    if header:
        # A column without a name still belongs to the table if most rows fill it.
        return first, True, max(nonblank(rows[first])[-1], *used, 0) + 1
    while first and is_data(rows[first - 1]):  # rows whose value is a gap
        first -= 1
    return first, False, max(counts) + 1


def _numeric(rows: list[list[str]]) -> set[int]:
    """The columns in which most cells are numbers."""
    numeric = set()
    for n in {n for row in rows for n in nonblank(row)}:
        given = [row[n] for row in rows if n < len(row) and not is_gap(row[n])]
        if sum(map(is_quantity, given)) > len(given) / 2:
            numeric.add(n)
    return numeric


def _are_units(row: list[str], numeric: set[int]) -> bool:
    cells = [row[n] for n in numeric if n < len(row) and not is_gap(row[n])]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= max(len(cells) / 2, 1)


def count_units(rows: list[list[str]]) -> int:
    """How many of the rows under a header give units, and not data."""
    count = 0
    while count < min(_MOST_UNIT_ROWS, len(rows) - 2):
        row, below = rows[count], rows[count + 1 : count + 100]
        numeric = _numeric(below)
        given = {n: row[n] for n in nonblank(row) if not is_gap(row[n])}
        words = [cell for n, cell in given.items() if n in numeric]
        # A word that recurs below is a label, or marks a gap.
        recurs = any(other[n : n + 1] == [given[n]] for n in given for other in below[1:])
        counted = (cell[0].isdigit() and cell[:2] != "1/" for cell in given.values())
        if recurs or any(counted) or any(map(is_quantity, words)):
            break
        dashes = not given and "-" in row and bool(set(nonblank(below[0])) - numeric)  # no label
        if not (dashes or _are_units(row, numeric) or (words and count) or len(set(words)) > 1):
            break
        count += 1
    return count


def _is_header(row: list[str], below: list[list[str]], numeric: set[int]) -> bool:
    words = {n for n in nonblank(row) if not is_gap(row[n]) and not is_quantity(row[n])}
    recurs = [n for n in nonblank(row) if any(r[n : n + 1] == [row[n]] for r in below)]
    if not below:
        return len(words) == len(nonblank(row))
    if words.intersection(recurs):
        return len(recurs) == len(nonblank(row)) and bool(numeric) and numeric <= words
    if numeric & words or not numeric:
        return True
    if row == list(map(str, range(len(row)))):  # as pandas names the columns of a matrix
        return len(row) > 9 or not all(r[0].isdecimal() for r in below)
    if row[0] and 0 not in words:
        return False
    # Numbers as names: years or wavelengths in even steps, or pandas's 0 for a nameless Series.
    names = [row[n] for n in sorted(numeric) if n < len(row) and is_number(row[n])]
    if len(names) >= 3 and all(name.isdecimal() for name in names):
        steps = set(np.diff([float(name) for name in names]))
        return len(steps) == 1 and steps.pop() > 0
    repeats = len({r[0] for r in below}) < len(below) / 2
    if not row[0]:
        return names[-2:] == ["0", "1"] or (names[-1:] == ["0"] and bool(words))
    return names == ["0"] and len(words) > 1 and repeats
