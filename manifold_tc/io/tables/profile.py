"""What a column's name and cells say about whether it holds labels or measurements."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .columns import Column
from .numbers import is_gap, is_number, is_quantity, tidy
from .table import fold

_VALUE_NAMES = {"value", "values", "val", "rating", "reading", "measurement", "obsvalue"}
_LABEL_NAME = re.compile(
    r"[ijk]|(mode|index|dim)\d*|year|quarter|month|week|weekday|day|date|datetime|time|timestamp"
    r"|hour|minute|user|item|station|sensor|sample|subject|row|col|column|wavelength"
)
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|index|idx|code|no))$|[a-z]I[dD]$")


@dataclass(eq=False)
class Profile:
    position: int
    name: str
    column: Column

    @property
    def named_as_value(self) -> bool:
        return fold(self.name) in _VALUE_NAMES

    @property
    def named_as_label(self) -> bool:
        return bool(_LABEL_NAME.fullmatch(fold(self.name)) or _ID_NAME.search(self.name))

    @property
    def codes(self) -> np.ndarray:
        return self.column.factors[0]

    @property
    def size(self) -> int:
        return len(self.column.factors[1])

    @cached_property
    def given(self) -> list[str]:
        """Some of the distinct cells that are not gaps."""
        given = [tidy(text) for text in dict.fromkeys(self.column.sample) if not is_gap(text)]
        return given or [tidy(text) for text in self.column.factors[1] if not is_gap(text)][:2000]

    @cached_property
    def numeric(self) -> bool:
        cells = [text for text in self.column.sample if not is_gap(text)] or self.given
        padded = any(re.fullmatch(r"0\d+", text) for text in self.given)  # 007 is a label
        boolean = bool(cells) and {text.lower() for text in self.given} <= {"true", "false"}
        return boolean or (sum(map(is_quantity, cells)) > len(cells) / 2 and not padded)

    @cached_property
    def blank_share(self) -> float:
        blank = np.array([not text.strip() for text in self.column.factors[1]])
        return float(blank[self.codes].mean())

    @cached_property
    def has_gaps(self) -> bool:
        return any(map(is_gap, self.column.factors[1]))

    @property
    def even(self) -> bool:
        """Whether every cell recurs equally often, as the labels of a full grid do."""
        counts = np.bincount(self.codes)
        return bool(counts.min() == counts.max() > 1)

    @property
    def recurs(self) -> bool:
        """Whether it could be labels, each of which has several rows."""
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
        if not self.size <= other.size <= len(self.codes) / 2:
            return False
        implied = np.empty(other.size, self.codes.dtype)
        implied[other.codes] = self.codes
        return bool((implied[other.codes] == self.codes).all())


def identify_rows(columns: Sequence[Profile]) -> bool:
    """Whether no two rows agree in all of these columns."""
    if not columns or math.prod(c.size for c in columns) < len(columns[0].codes):
        return False
    key, size = np.zeros(len(columns[0].codes), np.int64), 1
    for column in columns:
        if size * column.size >= 2**62:
            key, size = np.unique(key, return_inverse=True)[1], len(key)
        key, size = key * column.size + column.codes, size * column.size
    key.sort()
    return bool((key[1:] != key[:-1]).all())


def fill_a_grid(columns: Sequence[Profile]) -> bool:
    """Whether the rows cover so much of these columns' grid that it cannot be by chance."""
    rows = len(columns[0].codes)
    density = rows / math.prod(column.size for column in columns)
    return density > 0.9 or (density >= 0.25 and rows * density >= 10)
