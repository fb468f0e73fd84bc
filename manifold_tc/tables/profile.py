"""What a column's name and cells say about whether it holds labels or measurements."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..data.dates import date_readings, parse_dates
from .cells import ArrayColumn, Column
from .numbers import BadNumber, is_gap, is_number, is_quantity, tidy
from .table import Columns, fold

_VALUE_NAMES = {"value", "values", "val", "rating", "reading", "measurement", "obsvalue"}
_LABEL_NAME = re.compile(
    r"[ijk]|(mode|index|dim)\d*|year|quarter|month|week|weekday|day|date|datetime|time|timestamp"
    r"|hour|minute|user|item|station|sensor|sample|subject|row|col|column|wavelength"
)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|idx|code|no))$|[a-z]I[dD]$")
_TIME_NAME = re.compile(r"year|quarter|month|week|day|date|datetime|time|timestamp|hour|minute")
_SOURCE_NAME = re.compile(
    r"(station|site|sensor|device|meter|user|item|subject|patient|city|location|country)(name)?"
)
_MOST_CLASSES = 12  # more cells such as "12 kg" are measurements with a unit
_GLANCE = 20  # cells that show whether a column is worth parsing as dates


@dataclass(eq=False)
class Profile:
    """A column, or one time that several columns spell together."""

    position: int
    name: str
    column: Column
    date_order: str | None = None
    #: Further words for a gap.
    missing: frozenset[str] = frozenset()
    #: The columns of a time in parts, under "year", "month", "date", "clock" and so on.
    parts: dict[str, Profile] = field(default_factory=dict)
    #: Whether it is a level of a frame's index, which holds labels whatever their type.
    in_index: bool = False
    #: Whether a rule found it to be a measurement, although it is named like a label.
    misnamed: bool = False

    def is_gap(self, text: str) -> bool:
        return is_gap(text) or text.strip() in self.missing

    @property
    def named_as_value(self) -> bool:
        return fold(self.name) in _VALUE_NAMES

    @property
    def named_as_label(self) -> bool:
        if self.misnamed:
            return False
        return self.in_index or bool(_LABEL_NAME.fullmatch(fold(self.name)) or self._id_word)

    @property
    def named_as_time(self) -> bool:
        return not self.misnamed and bool(_TIME_NAME.fullmatch(fold(self.name)))

    @property
    def named_as_source(self) -> bool:
        """Whether its name is that of something that has readings of its own."""
        return bool(_SOURCE_NAME.fullmatch(fold(self.name)) or re.search("(?i)id$", self._id_word))

    @property
    def _id_word(self) -> str:
        return found[0] if (found := _ID_NAME.search(self.name)) else ""

    @property
    def is_label(self) -> bool:
        """Whether it is text, or is named as a label and is no measurement, as NO or K can be."""
        if not self.numeric or self.named_as_source or self._id_word.lower().endswith("code"):
            return True
        doubtful = not self.in_index and (bool(self._id_word) or fold(self.name) == "k")
        return self.named_as_label and not (doubtful and self.scattered and not self.recurs)

    @property
    def codes(self) -> np.ndarray:
        return self.column.codes

    @cached_property
    def size(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def varies(self) -> bool:
        return len(set(self.column.sample)) > 1 or self.size > 1

    @cached_property
    def given(self) -> list[str]:
        """Some of the distinct cells that are not gaps."""
        given = [tidy(text) for text in dict.fromkeys(self.column.sample) if not self.is_gap(text)]
        return given or [tidy(t) for t in self.column.distinct if not self.is_gap(t)][:2000]

    @cached_property
    def numeric(self) -> bool:
        return self.column.castable and self.spells_numbers

    @cached_property
    def spells_numbers(self) -> bool:
        cells = [text for text in self.column.sample if not self.is_gap(text)] or self.given
        padded = any(re.fullmatch(r"0\d+", text) for text in self.given)  # 007 is a label
        boolean = bool(cells) and {text.lower() for text in self.given} <= {"true", "false"}
        if boolean or padded or parse_dates(cells[:_GLANCE], True) is not None:
            return boolean
        return sum(map(is_quantity, cells)) > len(cells) / 2 and not _are_classes(cells)

    def numbers(self) -> np.ndarray:
        """Its numbers under either decimal mark, or only gaps if it has a bad cell."""
        for decimal in ".,":
            with suppress(BadNumber):
                return self.column.numbers(decimal, self.missing)
        return np.full(len(self.codes), np.nan)

    @cached_property
    def readings(self) -> list[np.ndarray]:
        """Each way to read all of its distinct cells as dates: none, one, or two."""
        if isinstance(self.column, ArrayColumn):
            dated = self.column.array.dtype.kind == "M" and not np.isnat(self.column.array).any()
            return [self.column.labels] if dated else []
        if not self.looks_dated:
            return []
        return date_readings(self.column.distinct, self.date_order)

    @cached_property
    def looks_dated(self) -> bool:
        """Whether most of its first cells are dates."""
        first = self.given[:_GLANCE]
        return sum(bool(date_readings([text], None)) for text in first) > len(first) / 2

    @cached_property
    def blank_share(self) -> float:
        if self.readings:
            return 0.0
        blank = np.array([not text.strip() for text in self.column.distinct])
        return float(blank[self.codes].mean())

    @property
    def is_mostly_given(self) -> bool:
        """Whether fewer than half of its cells are blank."""
        return self.blank_share < 0.5

    @cached_property
    def has_gaps(self) -> bool:
        if any(map(self.is_gap, self.column.sample)):
            return True
        return not self.readings and any(map(self.is_gap, self.column.distinct))

    @property
    def even(self) -> bool:
        """Whether every cell recurs equally often, as the labels of a full grid do."""
        counts = np.bincount(self.codes)
        return bool(counts.min() == counts.max() > 1)

    @property
    def recurs(self) -> bool:
        """Whether it could be labels, each of which has several rows."""
        if any(map(self.is_gap, self.column.sample)):
            return False
        return self.size <= len(self.codes) / 3 and not self.has_gaps

    @property
    def in_steps(self) -> bool:
        """Whether it rises evenly down the rows, as years do."""
        cells = [text.strip() for text in self.column.sample]
        if len(cells) < 3 or not all(re.fullmatch(r"-?\d+(\.\d+)?", text) for text in cells):
            return False
        steps = np.diff([float(text) for text in cells])
        return bool(steps[0] > 0 and np.allclose(steps, steps[0]))

    @property
    def is_flag_or_id(self) -> bool:
        whole = all(text.isalnum() for text in self.given) and not self.has_gaps
        return whole and (self.size <= 5 or self.size == len(self.codes) > 20)

    @property
    def has_fractions(self) -> bool:
        return self.numeric and not all(map(str.isalnum, self.given))

    @property
    def scattered(self) -> bool:
        """Whether it is measured, and cannot be a column of ids."""
        return self.measured and (self.has_gaps or not all(map(str.isdecimal, self.given)))

    @cached_property
    def measured(self) -> bool:
        """Whether it has gaps, or scattered numbers: labels recur evenly or lie on a grid."""
        if not self.numeric:
            return False
        if self.has_gaps or self.even:
            return self.has_gaps
        plain = [text.replace(",", ".") for text in self.given if is_number(text)]
        numbers = np.unique([float(t) for t in plain if re.fullmatch(r"[-+]?\d*\.?\d+", t)])
        steps = np.diff(numbers)
        if len(steps) > 1 and np.mean(np.isclose(steps, steps.min())) > 0.9:
            return False
        return bool((numbers % 1).any()) or self.size > len(self.codes) / 2

    @cached_property
    def counts_rows(self) -> bool:
        """Whether it runs 0, 1, 2, ... or 1, 2, 3, ... down the rows."""
        cells = [text.strip() for text in self.column.sample]
        counting = any(cells == list(map(str, range(n, n + len(cells)))) for n in (0, 1))
        return counting and self.size == len(self.codes) > 2

    def follows_from(self, other: Profile) -> bool:
        """Whether `other` fixes it, as a station fixes its latitude."""
        pairs = set(zip(other.column.sample, self.column.sample, strict=True))
        if len(pairs) > len(dict(pairs)) or other.size > len(self.codes) / 2:
            return False
        alike = np.flatnonzero(other.codes == other.codes[0])[:_GLANCE]
        if self.column.surely_differs(alike) or self.size > other.size:
            return False
        implied = np.empty(other.size, self.codes.dtype)
        implied[other.codes] = self.codes
        return bool((implied[other.codes] == self.codes).all())


def _are_classes(cells: list[str]) -> bool:
    """Whether cells with digits are a few recurring classes: 1st and 2nd, or 0, 1 and 2+."""
    classes = set(map(tidy, set(cells)))
    if len(classes) > min(_MOST_CLASSES, len(cells) / 3):
        return False
    others = [text for text in classes if not is_number(text)]
    is_open_ended = len(others) == 1 and others[0].endswith("+")
    return len(others) == len(classes) > 1 or is_open_ended


def profiles(
    table: Columns, date_order: str | None = None, missing: frozenset[str] = frozenset()
) -> list[Profile]:
    """Profile each column of a table.

    Parameters
    ----------
    table : Columns
    date_order : {"dmy", "mdy"}, optional
        How to read dates such as 01/02/2024.
    missing : frozenset of str
        Further words for a gap.

    Returns
    -------
    list of Profile
    """
    pairs = enumerate(zip(table.names, table.columns, strict=True))
    return [Profile(n, name, column, date_order, missing) for n, (name, column) in pairs]
