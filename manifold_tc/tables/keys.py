"""Whether some columns tell a table's rows apart, and whether they do so by more than chance.

The *grid* of some columns is every combination of their labels. Unrelated columns with a grid of G
cells make about n² / 2G of n rows repeat another, so far fewer repeats show that they are a *key*.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .profile import Profile

#: In a smaller table, one repeat is no exception, and no pattern is evidence.
FEWEST_ROWS = 10
_NEARLY = 0.05  # of the rows may repeat another's labels, as when clocks go back
_EVIDENCE = 5  # repeats that chance would make: it makes none once in 150 tables


def repeats(columns: Sequence[Profile]) -> int:
    """The number of rows that agree with an earlier one in all of these columns."""
    rows = len(columns[0].codes)
    key, size = np.zeros(rows, np.int64), 1
    for column in columns:
        if size * column.size >= 2**62:
            key, size = np.unique(key, return_inverse=True)[1], rows
        key, size = key * column.size + column.codes, size * column.size
    if size <= 16 * rows:
        seen = np.zeros(size, bool)
        seen[key] = True
        return rows - int(np.count_nonzero(seen))
    key.sort()
    return int(np.count_nonzero(key[1:] == key[:-1]))


def cells(columns: Sequence[Profile]) -> int:
    """The size of these columns' grid."""
    return math.prod(column.size for column in columns)


def identify_rows(columns: Sequence[Profile]) -> bool:
    """Whether no two rows agree in all of these columns."""
    return bool(columns) and cells(columns) >= len(columns[0].codes) and not repeats(columns)


def fill_a_grid(columns: Sequence[Profile]) -> bool:
    """Whether the rows cover so much of these columns' grid that it cannot be by chance."""
    rows = len(columns[0].codes)
    density = rows / cells(columns)
    return density > 0.9 or (density >= 0.25 and rows * density >= 2 * _EVIDENCE)


def tolerated(rows: int) -> int:
    """How many of so many rows may repeat another's labels."""
    return max(int(_NEARLY * rows), 1) if rows >= FEWEST_ROWS else 0


def nearly_identify(columns: Sequence[Profile]) -> bool:
    """Whether all rows but a tolerated few differ in one of these columns."""
    return repeats(columns) <= tolerated(len(columns[0].codes))


def names_rows(column: Profile) -> bool:
    """Whether a column of labels has another one in each row, as ids do."""
    return column.is_label and identify_rows([column])


def by_chance(columns: Sequence[Profile]) -> bool:
    """Whether these columns repeat as often as unrelated ones would, or are too sparse to tell."""
    rows = len(columns[0].codes)
    expected = rows * rows / (2 * cells(columns))
    if expected < _EVIDENCE and not fill_a_grid(columns):
        return True
    return repeats(columns) > min(tolerated(rows), max(expected - _EVIDENCE, 0) / 4)
