"""Where a table starts and ends among the rows of a file, and which row is its header.

From the top, a file may hold a title or metadata, a header, rows under the header that give units
or formats, the records, a row of totals and a legend. The records are found first, by their
`Pattern`, and the rest from there outwards. A row that may be a record is kept as one, since a
bad record is then refused by its line, whereas a skipped one would be lost. A *block* is a run of
rows between blank lines.
"""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np

from ..numbers import is_number, is_quantity
from .pattern import Pattern, is_comment, is_figure, nonblank

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%‰µμ²³/^€$£].*|deg.{0,8}|[kmch]?(m|g|l|Pa|W|Wh|J|Hz|bar|mol)[23]?"
    r"|[km]?[sVA]|[CKFLh]|MWh?|pp[mbt]|min|sec|ft|in|mph|kts?|knots|psi|dB|lux|percent|mb|USD|EUR"
)
_RULE = re.compile(r"[-=_+:| ]*[-=_]{3}[-=_+:| ]*")  # a line drawn under a header
_PROSE = re.compile(r"[^\W\d]{3}.* ")
_TOTAL = re.compile(r"(grand |sub)?totals?:?|summe?|gesamt|average|mean", re.I)
_YEAR = re.compile(r"(1[89]|20)\d\d")
_FEWEST_NAMES = 3  # numbers in even steps, which are unlikely to be readings
_STATISTIC = re.compile(r"(min|max)(imum)?|median|avg|std|sd|stdev|count|n", re.I)
_MOST_UNDER_HEADER = 4  # rows: loggers write the unit, the statistic and a remark or two
_FEWEST_ROWS = 3  # of a block that can show the pattern
_NOTES_SHARE = 1 / 3  # of a block's rows, which make all of it notes
_MOST_METADATA = 200  # rows among which some may look like records


@dataclass(frozen=True)
class Lines:
    """Consecutive rows of a file, without the blank ones.

    Attributes
    ----------
    rows : list of list of str
        The cells of each, without outer spaces.
    numbers : list of int
        The line on which each starts.
    breaks : list of int
        How many further lines each takes.
    """

    rows: list[list[str]]
    numbers: list[int]
    breaks: list[int]

    def is_set_apart(self, n: int) -> bool:
        """Whether a blank line precedes row `n`."""
        return n > 0 and self.numbers[n] > self.line_after(n - 1)

    def blocks(self) -> list[range]:
        """The positions of the rows of each block."""
        starts = [n for n in range(len(self.rows)) if n == 0 or self.is_set_apart(n)]
        return list(itertools.starmap(range, itertools.pairwise([*starts, len(self.rows)])))

    def of(self, block: range) -> list[list[str]]:
        """The rows of a block."""
        return self.rows[block.start : block.stop]

    def line_after(self, n: int) -> int:
        """The number of the line that follows row `n`, whose cells may hold line breaks."""
        return self.numbers[n] + self.breaks[n] + 1


@dataclass(frozen=True)
class Start:
    """The top of a table, by the positions of rows in `Lines`.

    Attributes
    ----------
    header : int or None
    data : int
        The first record. The rows between the two give units, formats or remarks.
    lacks_first_name : bool
        Whether the header has no field for the first column, as R writes it above row names.
    """

    header: int | None
    data: int
    lacks_first_name: bool = False

    @property
    def first(self) -> int:
        """The first row below the title."""
        return self.data if self.header is None else self.header


# The pattern


def find_pattern(lines: Lines, delimiter: str | None, missing: frozenset[str]) -> Pattern:
    """Learn the `Pattern` from the most regular block, and from all others that are no notes."""
    blocks = lines.blocks()
    main = max(blocks, key=lambda block: _figures_in_columns(lines.of(block)))
    if len(blocks) == 1 or len(main) < _FEWEST_ROWS:
        return Pattern(lines.rows, delimiter, missing)
    rough = Pattern(lines.of(main), delimiter, missing)
    kept = [block for block in blocks if block == main or not _are_notes(lines.of(block), rough)]
    return Pattern([row for block in kept for row in lines.of(block)], delimiter, missing)


def _figures_in_columns(rows: list[list[str]]) -> int:
    """Score the numbers and dates that stand right below another. Many in a row count more."""
    figures = [[is_figure(cell) for cell in row] for row in rows]
    pairs = (zip(*pair, strict=False) for pair in itertools.pairwise(figures))
    return sum(sum(above and below for above, below in pair) ** 2 for pair in pairs)


def _are_notes(rows: list[list[str]], pattern: Pattern) -> bool:
    """Whether a whole block is metadata or a legend, though some rows may look like records."""
    if not pattern.numeric:
        return False
    rows = [row for row in rows if not is_comment(row)] or rows
    # Records that follow a title and a header without a blank line end the block.
    if len(rows) >= _FEWEST_ROWS and all(_is_anchor(row, pattern) for row in rows[-_FEWEST_ROWS:]):
        return False
    return sum(_is_note(row, pattern, is_apart=True) for row in rows) >= _NOTES_SHARE * len(rows)


# The top


def find_start(lines: Lines, pattern: Pattern, header: bool | None) -> Start:
    """Find the header and the first record. `header` is the user's word on whether there is one."""
    rows = lines.rows
    if not pattern.numeric:
        return _start_of_labels(rows, pattern, header)
    anchor = _first_sure_record(lines, pattern)
    names = _names_above(lines, anchor, pattern)
    if header is False:
        return Start(None, _first_record(rows, anchor if names is None else names, pattern))
    is_open = names is None or not _names_every_column(rows[names], pattern)
    if is_open and _are_numbers_as_names(rows[anchor], rows[anchor + 1 :], pattern, names is None):
        names = anchor
    if names is None and not header:
        return Start(None, _first_record(rows, anchor, pattern))
    if names is None:
        names = anchor
    data = names + 1 + _count_under_header(rows[names], rows[names + 1 :], pattern)
    return Start(names, data, _lacks_first_name(rows[names], rows[data:], pattern))


def _start_of_labels(rows: list[list[str]], pattern: Pattern, header: bool | None) -> Start:
    """The top of a table without numbers. Its first row is a header unless a name recurs."""
    spanning = (
        n
        for n, row in enumerate(rows)
        if pattern.spans(row) and (pattern.has_length(row) or not is_comment(row))
    )
    first = next(spanning, 0)
    if header is None:
        words = [(n, cell) for n, cell in enumerate(rows[first]) if cell and not is_quantity(cell)]
        below = rows[first + 1 :]
        header = not any(row[n : n + 1] == [cell] for n, cell in words for row in below)
    return Start(first, first + 1) if header else Start(None, first)


def _first_sure_record(lines: Lines, pattern: Pattern) -> int:
    """The first row that is surely a record, below any metadata that only look like records."""
    rows = lines.rows
    *upper_blocks, _ = lines.blocks()
    notes = itertools.takewhile(lambda block: _is_title(lines.of(block), pattern), upper_blocks)
    candidates = range(sum(map(len, notes)), len(rows))
    first = next((n for n in candidates if _is_anchor(rows[n], pattern)), None)
    if first is None:
        return next((n for n, row in enumerate(rows) if pattern.is_record(row)), len(rows) - 1)
    for n in range(first + 1, min(first + _MOST_METADATA, len(rows) - 1)):
        found = pattern.evidence(rows[n])
        if found.support or not found.words or not _is_fresh_header(rows[n], pattern):
            continue
        # A second header starts the table if more records follow it, unless it may be a bad record.
        above = sum(_is_anchor(row, pattern) for row in rows[first:n])
        anchors = (m for m in range(n + 1, len(rows)) if _is_anchor(rows[m], pattern))
        below = list(itertools.islice(anchors, above + 1))
        is_break = lines.is_set_apart(n) or any(_is_prose(row, pattern) for row in rows[first:n])
        if len(below) > above and (is_break or _names_above(lines, first, pattern) is None):
            return below[0]
    return first


def _is_title(rows: list[list[str]], pattern: Pattern) -> bool:
    """Whether a block at the top is notes, and no header with the first few records."""
    has_prose = any(_is_prose(row, pattern) for row in rows)
    return has_prose and _are_notes(rows, pattern) and not pattern.evidence(rows[-1]).labels


def _is_prose(row: list[str], pattern: Pattern) -> bool:
    """Whether a row is a note that could be neither a record nor a header."""
    is_whole = pattern.has_length(row) and pattern.is_broad(row)
    return not (is_whole or is_comment(row)) and _is_note(row, pattern, is_apart=False)


def _is_anchor(row: list[str], pattern: Pattern) -> bool:
    """Whether a row is surely a record. A label may start with #, but a sentence is a comment."""
    return pattern.is_sure_record(row) and not row[0].startswith("# ")


def _names_above(lines: Lines, anchor: int, pattern: Pattern) -> int | None:
    """The header among the rows above the record `anchor`, if one of them has words for names."""
    rows, names = lines.rows, None
    for n in reversed(range(anchor)):
        if not _could_be_names(rows[n], pattern, is_next_to_data=n == anchor - 1):
            if names is not None:
                break
        elif names is None or _is_under_header(lines, names, pattern):
            names = n
        else:
            break
    if names is None:
        return None
    # Rows of another length that are no remarks on a header cut it off from the records.
    strays = [row for row in rows[names + 1 : anchor] if not pattern.has_length(row)]
    strays = [row for row in strays if not (is_comment(row) or pattern.evidence(row).support)]
    return names if len(strays) <= _MOST_UNDER_HEADER else None


def _could_be_names(row: list[str], pattern: Pattern, is_next_to_data: bool) -> bool:
    """Whether a row has words above most columns, as a header or a row of units has."""
    if is_comment(row) and not pattern.has_length(row):
        return False
    if row[0].startswith("# ") and not (is_next_to_data and pattern.spans(row)):
        return False
    found = pattern.evidence(row)
    if len(row) == pattern.fields - 1 and all(row) and not any(map(is_number, row)):
        return len(row) > 1 and is_next_to_data and (found.words > 0 or pattern.spans(row))
    if pattern.has_length(row):
        lacks_a_name = is_next_to_data and not found.support and found.against > 1
        fits = pattern.is_broad(row) or lacks_a_name
    else:  # a sentence has any number of spaces
        fits = pattern.spans(row) and pattern.delimiter != " " and not found.numbers
    has_names = found.words > 0 or not found.numbers
    return fits and has_names and found.against >= max(found.support, 1)


def _is_under_header(lines: Lines, n: int, pattern: Pattern) -> bool:
    """Whether, of two rows of words, the upper one is the header and row `n` only adds to it."""
    row, above = lines.rows[n], lines.rows[n - 1]
    if _are_units(row, pattern):
        return True
    if not pattern.spans(above) or any(map(is_number, above)):
        return False
    if pattern.has_length(row) and not pattern.has_length(above):
        return False
    if not _is_fresh_header(row, pattern):
        return True
    has_unit = any(map(_UNIT.fullmatch, row))
    return has_unit and _is_fresh_header(above, pattern) and not lines.is_set_apart(n)


def _is_fresh_header(row: list[str], pattern: Pattern) -> bool:
    """Whether a row gives each column a word of its own, which is no unit and no label below."""
    names = {n: cell for n, cell in enumerate(row) if cell}
    return (
        _names_every_column(row, pattern)
        and len(names) >= len(pattern.used)
        and all(cell[0].isalpha() and not pattern.is_gap(cell) for cell in names.values())
        and not any(pattern.recurs(n, cell) for n, cell in names.items())
        and not _are_units(row, pattern)
    )


def _names_every_column(row: list[str], pattern: Pattern) -> bool:
    names = list(filter(None, row))
    return len(set(names)) == len(names) and (
        pattern.spans(row) or len(names) == pattern.fields - 1
    )


def _are_units(row: list[str], pattern: Pattern) -> bool:
    """Whether at least half of the row's words above numbers are known units."""
    cells = [row[n] for n in pattern.numeric if n < len(row) and not pattern.is_gap(row[n])]
    return sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= max(len(cells) / 2, 1)


def _are_numbers_as_names(
    row: list[str], below: list[list[str]], pattern: Pattern, is_only_choice: bool
) -> bool:
    """Whether a row that looks like a record is a header: of years, wavelengths or stations.

    Unless it `is_only_choice`, a row of words above it could be the header, and weak signs fail.
    """
    names = [row[n] for n in sorted(pattern.numeric) if n < len(row) and is_number(row[n])]
    found = pattern.evidence(row)
    if found.labels and not found.words:
        return False
    if _are_years(names, below, pattern):
        return True
    if not below:
        return False
    starts_with_name = pattern.evidence(row[:1]).misfits and not re.search(r"\d", row[0])
    if is_only_choice and (found.words or starts_with_name):
        return found.labels < 2
    if row == list(map(str, range(len(row)))):  # as pandas names the columns of a matrix
        return len(row) > 9 or not all(other[0].isdecimal() for other in below)
    has_label = not all(map(is_quantity, row[: pattern.width]))
    above_fractions = not all(cell.lstrip("-").isdecimal() for cell in below[0] if is_number(cell))
    if _are_even_steps(names) and (has_label or (above_fractions and len(names) > _FEWEST_NAMES)):
        return True
    if is_quantity(row[0]):
        return False
    # pandas names a nameless Series 0, and the columns of a matrix 0, 1, ...
    words = [cell for cell in row if cell and not is_quantity(cell)]
    if not row[0]:
        return names[-2:] == ["0", "1"] or (names[-1:] == ["0"] and bool(words))
    labels_repeat = len({other[0] for other in below}) < len(below) / 2
    return names == ["0"] and len(words) > 1 and labels_repeat


def _are_years(names: list[str], below: list[list[str]], pattern: Pattern) -> bool:
    """Whether some numbers are years in order, above rows that hold hardly any."""
    if len(names) < 2 or not all(map(_YEAR.fullmatch, names)):
        return False
    in_order = sorted(set(names)) in (names, names[::-1])
    under = [row[n] for row in below[:_FEWEST_ROWS] for n in pattern.numeric if n < len(row)]
    return in_order and sum(bool(_YEAR.fullmatch(cell)) for cell in under) <= len(under) / 4


def _are_even_steps(names: list[str]) -> bool:
    """Whether some whole numbers rise by one step, or more of them fall by one."""
    if len(names) < _FEWEST_NAMES or not all(name.isdecimal() for name in names):
        return False
    step, *others = set(np.diff([float(name) for name in names]))
    return not others and (step > 0 or (step < 0 and len(names) > _FEWEST_NAMES))


def _first_record(rows: list[list[str]], anchor: int, pattern: Pattern) -> int:
    """The first row of a table without a header: those above `anchor` may have many gaps."""
    while anchor:
        row = rows[anchor - 1]
        found = pattern.evidence(row)
        is_title = len(nonblank(row)) == 1 and not found.support and not pattern.is_gap(row[0])
        fits = pattern.has_length(row) and not (found.words or is_title or row[0].startswith("# "))
        if not (fits or (found.labels > 1 and not found.against)):
            break
        anchor -= 1
    return anchor


def _count_under_header(names: list[str], rows: list[list[str]], pattern: Pattern) -> int:
    """How many of the `rows` under a header give units, formats or remarks, and not data."""
    count = 0
    while count < min(_MOST_UNDER_HEADER, len(rows) - 1):
        if not _describes_columns(rows[count], names, pattern, follows_another=count > 0):
            break
        count += 1
    return count


def _describes_columns(
    row: list[str], names: list[str], pattern: Pattern, follows_another: bool
) -> bool:
    """Whether a row under the header `names` is no record."""
    if all(map(_RULE.fullmatch, filter(None, row))):
        return True
    found = pattern.evidence(row)
    given = {n: cell for n, cell in enumerate(row) if not pattern.is_gap(cell)}
    if found.support or (is_comment(row) and not pattern.has_length(row)):
        return False
    if not given:  # a dash for each column without a unit, unless only numbers could stand there
        return "-" in row and bool(pattern.used - pattern.numeric)
    if len(given) == 1 and len(nonblank(row)) == 1 and pattern.width > 1:
        (column,) = given
        names_the_index = follows_another and not "".join(names[column : column + 1])
        return found.against > 0 or names_the_index or not pattern.has_length(row)
    if any(pattern.recurs(n, cell) for n, cell in given.items()):
        return False
    words = {cell for n, cell in given.items() if n in pattern.numeric and not is_quantity(cell)}
    has_unit = any(map(_UNIT.fullmatch, words))
    is_unlike_labels = found.misfits > 0 and any(n in pattern.numeric for n in given)
    return has_unit or is_unlike_labels or len(words) > 1 or (bool(words) and follows_another)


def _lacks_first_name(names: list[str], records: list[list[str]], pattern: Pattern) -> bool:
    """Whether the header is a field short, and the first column names the rows."""
    is_short = pattern.delimiter is not None and len(names) == pattern.width - 1
    return is_short and len({row[0] for row in records}) == len(records)


# The bottom


def find_legend(lines: Lines, pattern: Pattern) -> int:
    """The position of the first row of the notes below a table, or the number of rows if none.

    `lines` are the file's last rows, from some record on.
    """
    rows = lines.rows
    lower_blocks = reversed(lines.blocks()[1:])
    notes = itertools.takewhile(lambda block: _are_notes(lines.of(block), pattern), lower_blocks)
    start = len(rows) - sum(map(len, notes))
    records_follow = False
    for n in reversed(range(1, start)):
        is_whole = pattern.has_length(rows[n]) and pattern.spans(rows[n])
        if _is_anchor(rows[n], pattern) or (is_whole and not pattern.numeric):
            break
        is_apart = lines.is_set_apart(n)
        if _is_note(rows[n], pattern, is_apart) and (is_apart or not records_follow):
            start = n
        records_follow |= pattern.is_record(rows[n])
    return start


def _is_note(row: list[str], pattern: Pattern, is_apart: bool) -> bool:
    """Whether a row below the last sure record is no record. A blank line above it is a sign."""
    found, filled = pattern.evidence(row), nonblank(row)
    is_lone = len(filled) == 1 and pattern.width > 1
    if is_comment(row) and (is_lone or not pattern.has_length(row)):
        return True
    if is_apart and not (pattern.has_length(row) or found.numbers):
        return True
    if found.labels > (1 if is_apart else 0):
        return False
    if not pattern.has_length(row):
        return is_apart or found.against >= found.support
    if is_lone:
        return found.against > 0 or bool(_PROSE.search(row[filled[0]]))
    if is_apart:
        return found.against >= max(found.support, 1) or not (found.support or pattern.spans(row))
    is_unlike = found.misfits > 0 or not pattern.spans(row)
    return found.words > 0 and is_unlike and not found.support


def find_stragglers(lines: Lines, end: int, pattern: Pattern) -> int | None:
    """The first of some last records, before row `end`, that could as well be a legend.

    They follow the table's only blank line, and are mostly empty or have no label that belongs.
    Many such rows are records, unless each is only a key and its value.
    """
    blocks = [block for block in lines.blocks() if block.start < end]
    if len(blocks) != 2:
        return None
    rows = lines.rows[blocks[1].start : end]
    if not any(map(pattern.is_broad, rows)):
        return blocks[1].start
    are_few = len(rows) <= len(blocks[0]) / 2
    may_be_keys = 0 not in pattern.numeric and not any(any(row[2:]) for row in rows)
    are_labelled = all(pattern.evidence(row).labels for row in rows)
    return blocks[1].start if (are_few or may_be_keys) and not are_labelled else None


def find_totals(rows: list[list[str]], pattern: Pattern) -> int:
    """The position of the first of the last rows that sum up the others, or the number of rows."""
    end = len(rows)
    while end > 1 and pattern.width > 1 and _is_total(rows[end - 1], rows[: end - 1], pattern):
        end -= 1
    return end


def _is_total(row: list[str], others: list[list[str]], pattern: Pattern) -> bool:
    """Whether a row sums up the `others`. "Max" may be a name, and any label that recurs is one."""
    at, *rest = nonblank(row)
    is_statistic = _STATISTIC.fullmatch(row[at]) and pattern.evidence(row).against
    return (
        bool(_TOTAL.fullmatch(row[at]) or is_statistic)
        and all(is_number(row[n]) for n in rest)
        and not any(other[at : at + 1] == [row[at]] for other in others)
    )
