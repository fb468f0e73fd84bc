"""What the regular rows of a file look like, and how well any one row agrees with them.

A file may hold a title, metadata and a legend beside its table. Nothing marks them but that the
table's rows, its *records*, are alike: they have equally many fields, numbers in the same columns,
and labels that recur or share a *form*, as all dates do. A cell's form is its text with each run
of digits as ``9`` and each run of letters as ``a``.
"""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ..cells import as_text
from ..numbers import is_gap, is_number, is_quantity
from .censored import CENSORED

#: Words for a failed reading. They are refused until the user lists them, but never name a column.
_MARKER = re.compile(r"(\w\.){2,}|n\.?d|bdl|missing|error|trace|#\S+[!?]|<\D+", re.I)
_MOST_ROWS = 300  # from which the pattern is learnt
_LEAST_WEIGHT = 0.2  # of a row of words alone, where each cell that starts with a digit adds 1
_STRAY_CELLS = 4  # in a column, which a line or two of metadata with their names account for
_COMMON_FORM = 2 / 3  # of a column's weight, for a form to be the column's own


def nonblank(cells: Sequence[object]) -> list[int]:
    """The positions of the cells that are not blank."""
    return [n for n, cell in enumerate(cells) if as_text(cell).strip()]


def stripped(cells: Sequence[object]) -> list[str]:
    """The cells as text, without outer spaces."""
    return [as_text(cell).strip() for cell in cells]


def is_comment(row: Sequence[str]) -> bool:
    """Whether the first of a row's `stripped` cells starts like a comment or a code fence."""
    return next(filter(None, row), "").startswith(("#", "```"))


@dataclass
class Evidence:
    """Counts of a row's cells that speak for its being a record, and against it."""

    numbers: int = 0  # in columns of numbers
    labels: int = 0  # that recur in their column, or are dates among dates, which count twice
    words: int = 0  # in columns of numbers
    misfits: int = 0  # that lack the form of their column of labels

    @property
    def support(self) -> int:
        return self.numbers + self.labels

    @property
    def against(self) -> int:
        return self.words + self.misfits


class Pattern:
    """What most rows have in common. A row counts for more, the more numbers and dates it holds.

    Parameters
    ----------
    rows : list of list of str
        The `stripped` cells of the file's first rows that are not blank.
    delimiter : str or None
        None for a workbook, whose rows have no length of their own.
    missing : frozenset of str
        The user's words for a gap.

    Attributes
    ----------
    fields : int
        The length of a record.
    width : int
        The same without the columns at the end that are always empty.
    used, numeric : set of int
        The columns that most records fill, and those that hold numbers.
    """

    def __init__(
        self, rows: list[list[str]], delimiter: str | None, missing: frozenset[str] = frozenset()
    ) -> None:
        self.delimiter, self._missing = delimiter, missing
        rows = [row for row in rows if not is_comment(row)] or rows
        figures = Counter(n for row in _some(rows) for n, c in enumerate(row) if is_figure(c))
        self._with_figures = {n for n, count in figures.items() if count > 1} or set(figures)
        lengths: dict[int, float] = defaultdict(float)
        for row in _some(rows):
            lengths[len(row)] += self._weight(row)
        self.fields = max(lengths, key=lambda length: (lengths[length], length))
        body = [row for row in rows if self.has_length(row)]
        # A header that is repeated further down must not make its names recur.
        self._counts = Counter(cell for row in set(map(tuple, body)) for cell in enumerate(row))
        self.width = 1 + max(n for n, cell in self._counts if cell)
        self._sizes = Counter(n for row in body for n, cell in enumerate(row) if cell)
        self.used: set[int] = set()
        self.numeric: set[int] = set()
        self._forms: dict[int, str] = {}
        self._with_units: set[int] = set()  # the columns in which letters follow several numbers
        weighted = [(row, self._weight(row)) for row in _some(body)]
        for n in range(self.width):
            self._learn_column(n, weighted)

    def _weight(self, row: list[str]) -> float:
        """Count a row's numbers and dates, but not one that is alone in its column."""
        return _LEAST_WEIGHT + sum(map(self._is_counted, range(len(row)), row))

    def _is_counted(self, n: int, cell: str) -> bool:
        return n in self._with_figures and is_figure(cell)

    def _learn_column(self, n: int, weighted: list[tuple[list[str], float]]) -> None:
        """Find whether column `n` is used, whether it is numeric, and the form of its labels."""
        cells = [(row[n], weight) for row, weight in weighted if n < len(row) and row[n]]
        if sum(weight for _, weight in cells) > sum(weight for _, weight in weighted) / 2:
            self.used.add(n)
        forms: dict[str, float] = defaultdict(float)
        with_units = 0
        for cell, weight in cells:
            if not self.is_gap(cell):
                plain = _is_reading(cell)
                has_unit = not plain and is_quantity(cell)
                with_units += has_unit
                # A cell does not vouch for itself, or any one number would outweigh many words.
                form = "number" if plain or has_unit else _form(cell)
                forms[form] += weight - self._is_counted(n, cell)
        if not forms:
            return
        total = sum(forms.values())
        form, weight = max(forms.items(), key=lambda item: item[1])
        if round(2 * forms["number"] - total, 6) >= 0:
            self.numeric.add(n)
        elif weight > _COMMON_FORM * total:
            self._forms[n] = form
        elif sum(w for f, w in forms.items() if f.startswith("a")) > _COMMON_FORM * total:
            self._forms[n] = "a"  # names of any number of words
        if with_units > 1:
            self._with_units.add(n)

    def is_gap(self, cell: str) -> bool:
        """Whether a cell marks a gap, or would if the user said so."""
        return is_gap(cell) or cell in self._missing or bool(_MARKER.fullmatch(cell))

    def recurs(self, n: int, cell: str) -> bool:
        """Whether column `n` holds this text in several different rows."""
        return self._counts[n, cell] > 1

    def evidence(self, row: Sequence[str]) -> Evidence:
        """Compare each cell of a row with its column."""
        found = Evidence()
        for n, cell in enumerate(row):
            if self.is_gap(cell):
                continue
            if n not in self.numeric:
                self._judge_label(n, cell, found)
            elif _is_reading(cell):
                found.numbers += 1
            elif is_quantity(cell):
                found.numbers += n in self._with_units
            elif not self.recurs(n, cell):  # a word that recurs is a label, or marks a gap
                found.words += 1
        return found

    def _judge_label(self, n: int, cell: str, found: Evidence) -> None:
        """Add to `found` what a cell in a column of labels shows."""
        usual, form = self._forms.get(n), _form(cell)
        if usual and _are_alike_dates(form, usual):
            found.labels += 2
        elif self.recurs(n, cell):
            found.labels += 1
        elif usual and "9" in usual:
            found.misfits += form.count("a") > usual.count("a") or form.count("9") < usual.count(
                "9"
            )
        elif usual:
            found.misfits += form.startswith("9")

    def has_length(self, row: Sequence[str]) -> bool:
        """Whether a row has as many fields as a record."""
        return self.delimiter is None or len(row) == self.fields

    def spans(self, row: Sequence[str]) -> bool:
        """Whether a row fills all used columns. It may lack the first, as above row names."""
        filled = set(nonblank(row))
        return len(filled) >= min(2, self.width) and self.used - {0} <= filled

    def is_broad(self, row: Sequence[str]) -> bool:
        """Whether a row fills most of the used columns, unlike a key and its value."""
        return self.spans(row) or len(self.used.intersection(nonblank(row))) > max(
            len(self.used) / 2, 2
        )

    def is_record(self, row: Sequence[str]) -> bool:
        """Whether a row agrees with the pattern more than it differs."""
        found = self.evidence(row)
        return self.has_length(row) and found.support > found.against

    def is_sure_record(self, row: Sequence[str]) -> bool:
        """Whether a row is a record, and holds too much to be a line of metadata."""
        if not self.is_record(row) or self._overhangs(row):
            return False
        return self.is_broad(row) or self.evidence(row).labels > 1

    def _overhangs(self, row: Sequence[str]) -> bool:
        """Whether a row has several cells right of the used columns, where hardly any other has."""
        beyond = [n for n in nonblank(row) if n > max(self.used, default=0)]
        return sum(self._sizes[n] <= _STRAY_CELLS for n in beyond) > 1


def _some(rows: list[list[str]]) -> list[list[str]]:
    """Evenly spaced rows."""
    return rows[:: len(rows) // _MOST_ROWS + 1]


def is_figure(cell: str) -> bool:
    """Whether a cell starts as numbers and dates do."""
    return cell.lstrip("-+−.<>")[:1].isdigit()


def _is_reading(cell: str) -> bool:
    """Whether a cell is a plain number, or a limit such as <0.5."""
    return is_number(cell) or bool(CENSORED.match(cell))


def _are_alike_dates(form: str, other: str) -> bool:
    """Whether two forms are one of a date or time, perhaps with and without the time of day."""
    short, long = sorted((form, other), key=len)
    fewest_fields = 2 if form == other else 3
    return long.startswith(short) and short.startswith("9") and short.count("9") >= fewest_fields


def _form(cell: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", cell))
