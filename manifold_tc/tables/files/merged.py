"""Merged cells: a label that is written once, and stands for the blank cells below it.

A workbook lists its merged ranges. A CSV file saved from one has only the blanks, so there the
ranges are inferred from groups of rows that repeat the same inner labels.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from ..cells import Column

#: A merged range: its first and last column from 0, then its first and last row from 1.
Range = tuple[int, int, int, int]
_MOST_LEVELS = 4  # of labels within labels


def listed_sources(ranges: Iterable[Range], lines: np.ndarray) -> dict[int, np.ndarray]:
    """For each column with merged cells among the rows `lines`, the row that holds each cell."""
    sources: dict[int, np.ndarray] = {}
    for column, _, top, bottom in ranges:
        start, stop = np.searchsorted(lines, [top, bottom + 1])
        if stop - start > 1 and lines[start] == top:
            if column not in sources:
                sources[column] = np.arange(len(lines))
            sources[column][start:stop] = start
    return sources


def inferred_sources(columns: Sequence[Column]) -> dict[int, np.ndarray]:
    """The same for leading columns that are blank but for the first row of each group."""
    outer = 0
    while outer < min(_MOST_LEVELS, len(columns) - 2) and _starts_groups(columns[outer]):
        outer += 1
    if not outer:
        return {}
    *given, inner_given = map(_is_given, columns[: outer + 1])
    is_nested = all((a <= b).all() for a, b in zip(given, given[1:], strict=False))
    if not (is_nested and inner_given.all() and _repeats_in_groups(columns[outer], given[-1])):
        return {}
    rows = np.arange(len(inner_given))
    return {n: np.maximum.accumulate(rows * starts) for n, starts in enumerate(given)}


def _starts_groups(column: Column) -> bool:
    """Whether the first cell is given, and about half of the others or more are blank."""
    blank = [not text.strip() for text in column.sample]
    return not blank[0] and 2 * sum(blank) >= len(blank) - 1 and any(blank)


def _is_given(column: Column) -> np.ndarray:
    return np.array([bool(text.strip()) for text in column.distinct])[column.codes]


def _repeats_in_groups(inner: Column, starts: np.ndarray) -> bool:
    """Whether the `inner` labels come once in a group, and most groups begin with the same one."""
    pairs = np.cumsum(starts) * len(inner.distinct) + inner.codes
    same_start = np.bincount(inner.codes[starts]).max()
    return same_start > max(starts.sum() / 2, 1) and len(np.unique(pairs)) == len(pairs)


def spread(column: Column, sources: np.ndarray) -> Column:
    """A copy of `column` in which each row has the cell of its row in `sources`."""
    cells, copy = list(column.cells()), type(column)()
    copy.extend([cells[row] for row in sources.tolist()])
    return copy
