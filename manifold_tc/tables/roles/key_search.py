"""Search for a table's *key*: the fewest columns that tell its rows apart, or nearly."""

from __future__ import annotations

import itertools

import numpy as np

from ..keys import FEWEST_ROWS, by_chance, cells, fill_a_grid, identify_rows, tolerated
from ..profile import Profile
from ..times import is_elapsed, is_steady

_MOSTLY = 0.75  # of the rows have a time of their own in a series that repeats a stretch
_MOST_CANDIDATES = 10  # whose subsets are tried
_MOST_TRIES = 40  # of those subsets, each of which costs a pass over the rows
_SMOOTHER = 0.7  # how much smaller the jumps of a series must get when it is split by a column


def find_key(columns: list[Profile]) -> list[Profile]:
    """Find a time that tells the rows apart, or several columns that do so beyond chance.

    A steady time comes first, then a grid of labels, then an uneven time, then sparse labels. The
    list is empty if there is none.
    """
    if not columns:
        return []
    labels = list(filter(_could_be_key, columns))
    rows = len((labels or columns)[0].codes)
    alone = [c for c in labels if rows - c.size <= tolerated(rows)]
    times = [c for c in alone if c.looks_dated]
    counted = [c for c in alone if c.named_as_time and c.numeric and rows >= FEWEST_ROWS]
    if steady := [c for c in times + counted if is_steady(c)]:
        return steady[:1]
    if rows >= FEWEST_ROWS and is_elapsed(columns[0]):
        return columns[:1]

    labels = [c for c in labels if c not in alone]
    key = _densest(labels, rows)
    if not key or not fill_a_grid(key):
        # Numbers can be labels too, as depths and latitudes are, but only on a grid.
        numbers = [c for c in columns if not c.is_label and not c.named_as_value and c.recurs]
        numbers = [c for c in numbers if c.varies]
        if labels or len(numbers) < _MOST_CANDIDATES:
            key = _densest(labels + numbers, rows, on_grid=True) or key
        only_remarks = not any(c.named_as_label and not c.looks_dated for c in labels)
        if only_remarks and not (key or times or identify_rows(labels + numbers)):
            times = [c for c in labels if c.looks_dated and c.size > _MOSTLY * rows]
    if key and fill_a_grid(key):
        return key
    return times[:1] or key


def _could_be_key(column: Profile) -> bool:
    """Whether a column holds several labels. Numbers with gaps do only if they name a source."""
    if not (column.is_label and column.given and column.is_mostly_given and column.varies):
        return False
    return not (column.numeric and column.has_gaps) or column.named_as_source


def _densest(candidates: list[Profile], rows: int, on_grid: bool = False) -> list[Profile]:
    """The key of two or more candidates that has the smallest grid, or none."""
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
    """Find the columns that are modes although the time tells the rows apart.

    Stations that each report at times of their own must not be taken for one series.
    """
    found: list[Profile] = []
    steady = is_steady(time)
    for column in sorted(others, key=lambda c: not c.named_as_source):
        if not column.is_label or not column.varies or column.blank_share or column.looks_dated:
            continue
        if column.size > len(column.codes) / 2 or any(map(column.follows_from, found)):
            continue
        if column.named_as_source and not steady:
            found.append(column)
            continue
        is_plausible = column.named_as_source or column.even or not steady
        if is_plausible and not found and _splits_series(time, column, value):
            found.append(column)
    return found


def _splits_series(time: Profile, column: Profile, value: Profile) -> bool:
    """Whether a value is nearer to the last one with the same label than to the last of all."""
    values = value.numbers()
    order = np.argsort(time.readings[0][time.codes]) if time.readings else np.arange(len(values))
    order = order[np.isfinite(values[order])]
    split = order[np.argsort(column.codes[order], kind="stable")]
    values = values / np.abs(values[order]).max(initial=1)  # so that no sum overflows
    within = np.abs(np.diff(values[split]))[np.diff(column.codes[split]) == 0]
    if len(within) < FEWEST_ROWS:
        return False
    return bool(within.mean() < _SMOOTHER * np.abs(np.diff(values[order])).mean())
