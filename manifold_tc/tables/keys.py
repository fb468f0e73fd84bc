"""The fewest columns that tell a table's rows apart, or nearly."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from .numbers import BadNumber
from .profile import Profile
from .spacing import even_share
from .table import fold

_NEARLY = 0.05  # of the rows may repeat another's labels, as when clocks go back
_FEWEST_ROWS = 10  # in a smaller table, one repeat is no exception
_MOSTLY = 0.75  # of the rows have a time of their own in a series that repeats a stretch
_EVIDENCE = 5  # repeats that chance would make: it makes none once in 150 tables
_MOST_CANDIDATES = 10  # whose subsets are tried
_MOST_TRIES = 40  # of those subsets, each of which costs a pass over the rows
_STEADY = 0.9  # share of equal steps above which times are evenly spaced
_SMOOTHER = 0.7  # how much smaller the jumps of a series must get when it is split by a column
_ELAPSED = re.compile(r"t|epoch|seconds|(t|time|elapsed(time)?|unix(time)?)(s|secs?|ms|min|h)?")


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
    return max(int(_NEARLY * rows), 1) if rows >= _FEWEST_ROWS else 0


def by_chance(columns: Sequence[Profile]) -> bool:
    """Whether these columns repeat as often as unrelated ones would, or are too sparse to tell."""
    rows = len(columns[0].codes)
    expected = rows * rows / (2 * cells(columns))
    if expected < _EVIDENCE and not fill_a_grid(columns):
        return True
    return repeats(columns) > min(tolerated(rows), max(expected - _EVIDENCE, 0) / 4)


def find_key(columns: list[Profile]) -> list[Profile]:
    """A time that tells the rows apart, or several columns that do so beyond chance, or none."""
    labels = [c for c in columns if c.is_label and c.given and c.blank_share < 0.5 and c.varies]
    labels = [c for c in labels if not (c.numeric and c.has_gaps) or c.named_as_source]
    if not columns:
        return []
    rows = len((labels or columns)[0].codes)
    alone = [c for c in labels if rows - c.size <= tolerated(rows)]
    times = [c for c in alone if c.looks_dated]
    counted = [c for c in alone if c.named_as_time and c.numeric and rows >= _FEWEST_ROWS]
    if steady := [c for c in times + counted if _is_steady(c)]:
        return steady[:1]
    if rows >= _FEWEST_ROWS and _is_elapsed(columns[0]):
        return columns[:1]

    labels = [c for c in labels if c not in alone]
    key = _densest(labels, rows)
    if not key or not fill_a_grid(key):
        # Numbers can be labels too, as depths and latitudes are, but only on a grid.
        numbers = [c for c in columns if not c.is_label and not c.named_as_value and c.recurs]
        numbers = [c for c in numbers if c.varies]
        if labels or len(numbers) < _MOST_CANDIDATES:
            key = _densest(labels + numbers, rows, on_grid=True) or key
        remarks = not any(c.named_as_label and not c.looks_dated for c in labels)
        if remarks and not (key or times or identify_rows(labels + numbers)):  # the time repeats
            times = [c for c in labels if c.looks_dated and c.size > _MOSTLY * rows]
    return times[:1] if times and not (key and fill_a_grid(key)) else key


def _is_steady(time: Profile) -> bool:
    if time.numeric:  # years, or seconds since some start
        steps = np.diff(np.unique(_numbers(time)))
        return len(steps) > 0 and np.isclose(steps, np.median(steps)).mean() >= _STEADY
    return any(even_share(np.sort(reading)) >= _STEADY for reading in time.readings)


def _is_elapsed(column: Profile) -> bool:
    """Whether a first column is a time in numbers, under a name that a temperature could have."""
    if not _ELAPSED.fullmatch(fold(column.name)) or not column.numeric:
        return False
    numbers = _numbers(column)
    distinct = not np.isnan(numbers).any() and column.size == len(numbers)
    return distinct and (bool((numbers[1:] > numbers[:-1]).all()) or _is_steady(column))


def _numbers(column: Profile) -> np.ndarray:
    """A column's numbers under either decimal mark, or only gaps if it has a bad cell."""
    for decimal in ".,":
        with suppress(BadNumber):
            return column.column.numbers(decimal, column.missing)
    return np.full(len(column.codes), np.nan)


def _densest(candidates: list[Profile], rows: int, on_grid: bool = False) -> list[Profile]:
    candidates = sorted(candidates, key=lambda c: (not c.looks_dated, not c.named_as_label))
    candidates = candidates[:_MOST_CANDIDATES]
    subsets = (
        subset
        for count in range(2, len(candidates) + 1)
        for subset in itertools.combinations(candidates, count)
        if cells(subset) >= rows - tolerated(rows) and (not on_grid or fill_a_grid(subset))
    )
    for subset in sorted(subsets, key=cells)[:_MOST_TRIES]:
        if not by_chance(subset):
            return sorted(subset, key=lambda c: c.position)
    return []


def sources_beside(time: Profile, others: list[Profile], value: Profile) -> list[Profile]:
    """The columns that are modes although the time tells the rows apart.

    Stations that each report at times of their own must not be taken for one series.
    """
    found: list[Profile] = []
    steady = _is_steady(time)
    for column in sorted(others, key=lambda c: not c.named_as_source):
        if not column.is_label or not column.varies or column.blank_share or column.looks_dated:
            continue
        if column.size > len(column.codes) / 2 or any(map(column.follows_from, found)):
            continue
        named = column.named_as_source
        if named and not steady:
            found.append(column)
        elif (named or column.even or not steady) and not found:
            found += [column] * _splits_series(time, column, value)
    return found


def _splits_series(time: Profile, column: Profile, value: Profile) -> bool:
    """Whether a value is nearer to the last one with the same label than to the last of all."""
    values = _numbers(value)
    order = np.argsort(time.readings[0][time.codes]) if time.readings else np.arange(len(values))
    order = order[np.isfinite(values[order])]
    split = order[np.argsort(column.codes[order], kind="stable")]
    values = values / np.abs(values[order]).max(initial=1)  # so that no sum overflows
    within = np.abs(np.diff(values[split]))[np.diff(column.codes[split]) == 0]
    if len(within) < _FEWEST_ROWS:
        return False
    return bool(within.mean() < _SMOOTHER * np.abs(np.diff(values[order])).mean())
