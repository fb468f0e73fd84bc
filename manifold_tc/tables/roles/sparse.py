"""Modes and values where labels are no sure guide: sparse tensors, small tables, bare matrices.

In a *long* table, each row is one entry: a label for each mode, and a value. In a *matrix*, each
row has at most one label, and each other column is a series.
"""

from __future__ import annotations

import numpy as np

from ...data.messages import listing
from ..keys import FEWEST_ROWS, fill_a_grid, identify_rows
from ..numbers import is_number
from ..profile import Profile
from ..table import Columns, is_unnamed
from .variables import are_numbered

#: More columns of numbers than this are series, not indices.
_MOST_MODES = 8


def as_matrix(table: Columns, columns: list[Profile]) -> tuple[list[Profile], list[Profile]] | None:
    """Split a matrix into its label, if it has one, and its series. Give None for another table."""
    if any(c.named_as_value for c in columns) or len(columns) < 3 or _could_be_long(columns):
        return None
    series = [c for c in columns if (c.numeric or not c.given) and not c.named_as_label]
    labels = [c for c in columns if c not in series and c.size > 1 and c.is_mostly_given]
    if not labels and (columns[0].counts_rows or columns[0].in_steps or _is_axis(columns)):
        labels, series = columns[:1], [c for c in columns[1:] if c.numeric or not c.given]
    surely_wide = len(series) > _MOST_MODES or sum(c.scattered for c in series) > 1
    if not labels:
        return ([], series) if surely_wide else None
    if len(labels) > 1 or len(series) < 2 or not identify_rows(labels):
        return None
    is_index = labels[0].counts_rows or (labels[0].numeric and not labels[0].in_steps)
    if (is_index or not table.header) and not (surely_wide or labels[0].in_index):
        return None  # as likely to be a row number or an index, then other indices
    return labels, series


def _is_axis(columns: list[Profile]) -> bool:
    """Whether the first column only rises or falls, beside columns named by numbers, as spectra."""
    first, *others = columns
    if is_number(first.name) or not first.numeric or not all(is_number(c.name) for c in others):
        return False
    steps = np.diff(first.numbers())
    return len(steps) >= FEWEST_ROWS and bool((steps > 0).all() or (steps < 0).all())


def _could_be_long(columns: list[Profile]) -> bool:
    """Whether all columns but one or two recur as labels do. Fractions can, as latitudes."""
    if len(columns) > _MOST_MODES + 1:
        return False
    recurring = sum(c.recurs for c in columns)
    has_value = recurring < len(columns) or identify_rows(columns[:-1])
    return has_value and recurring >= max(2, len(columns) - 2)


def value_column(table: Columns, free: list[Profile], modes: list[Profile]) -> list[Profile]:
    """Find the column of a long table's values among `free`, beside any known `modes`.

    Returns
    -------
    list of Profile
        That column, or two if nothing shows which of them it is.
    """
    named = [c for c in free if c.named_as_value]
    if len(named) == 1:
        return named
    if not table.header and free and (free[-1].numeric or not free[-1].given):
        return free[-1:]
    candidates = _value_candidates(table, free)
    if len(candidates) > 1:
        labels = modes or [c for c in free if not c.measured]
        facts = [c for c in candidates if any(c is not o and c.follows_from(o) for o in labels)]
        candidates = [c for c in candidates if c not in facts or c.size == 1] or candidates
    if len(candidates) == 1:
        return candidates
    return _likeliest_value(candidates, [c for c in (*modes, *free) if not c.counts_rows])


def _value_candidates(table: Columns, free: list[Profile]) -> list[Profile]:
    """The numeric columns that are no labels, or else the last numeric one. Raise if none is."""
    numeric = [c for c in free if c.numeric]
    empty = [c for c in free if not c.given and not is_unnamed(c.name)]
    if empty and all(c.named_as_label or c.even for c in numeric):
        raise table.error(f"has no value in the column {empty[-1].name!r}")
    if candidates := [c for c in numeric if not c.named_as_label and not c.counts_rows]:
        return candidates
    if numeric and (numeric[-1].measured or numeric[-1] is free[-1]):
        return numeric[-1:]
    raise table.error(
        f"has no column of numbers among {listing(table.names)}; name categories to fill with "
        'categorical=, or pass value= to name it, or format="triples" if each line is a head, a '
        "relation and a tail",
    )


def _likeliest_value(candidates: list[Profile], columns: list[Profile]) -> list[Profile]:
    """The candidate without which the other `columns` best tell the rows apart, or two in doubt."""

    def others(candidate: Profile) -> list[Profile]:
        return [c for c in columns if c is not candidate]

    possible = [c for c in candidates if identify_rows(others(c))]
    possible = [c for c in possible if c.size > 1] or possible
    gridded = [c for c in possible if fill_a_grid(others(c))]
    if gridded and len(columns) > 2:
        return [max(gridded[::-1], key=lambda c: c.size)]
    scattered = [c for c in candidates if c.scattered and not c.recurs]
    scattered = scattered or [c for c in possible if c.scattered]
    best = (scattered or possible or [c for c in candidates if c.scattered] or candidates)[-1]
    if possible and best not in possible and best is not candidates[-1]:
        return [best, possible[-1]]
    return [best]


def mode_columns(free: list[Profile], wide: bool) -> list[Profile]:
    """Keep the columns that the rows need to be told apart: at least two, or one if `wide`.

    Constants go first, then facts about another label, then whatever a key on a grid does without,
    and last row numbers and scattered numbers.
    """
    least = 1 if wide else 2
    modes = [c for c in free if c.is_mostly_given]

    def drop(column: Profile) -> None:
        if len(modes) > least:
            modes.remove(column)

    for column in modes[::-1]:
        if column.size == 1 and not column.named_as_label:
            drop(column)
    for column in sorted(modes, key=lambda c: (c.named_as_label, -c.position)):
        if column.size > 1 and any(o is not column and column.follows_from(o) for o in modes):
            drop(column)
    if len(modes) > least and (key := _greedy_key(modes, least)) and fill_a_grid(key):
        modes = [c for c in modes if c in key or c.size == 1]
    for column in modes[::-1]:
        is_suspect = column.counts_rows or column.scattered
        if is_suspect and identify_rows(
            [c for c in modes if c is not column and not c.counts_rows]
        ):
            drop(column)
    return modes


def _greedy_key(columns: list[Profile], least: int) -> list[Profile]:
    """Take the likeliest labels until they tell the rows apart, then drop those not needed."""
    rows = len(columns[0].codes)
    likely = sorted(columns, key=lambda c: (c.size == rows, c.measured, not c.named_as_label))
    for count in range(least, len(likely) + 1):
        if identify_rows(key := likely[:count]):
            for column in key[::-1]:
                if len(key) > least and identify_rows([c for c in key if c is not column]):
                    key.remove(column)
            return key
    return []


def with_further_values(
    value: Profile, spare: list[Profile], modes: list[Profile]
) -> list[Profile]:
    """Add to a long table's `value` the `spare` columns that are measurements too."""
    further = [c for c in spare if not c.is_label and c.size > 1 and not c.counts_rows]
    further = [c for c in further if not any(map(c.follows_from, modes))]
    values = sorted([value, *further], key=lambda c: c.position)
    if len(modes) < 2 or are_numbered(values):
        return values
    if value.scattered and all(c.is_flag_or_id for c in further):
        return [value]
    return values


def several(table: Columns, undecided: list[Profile]) -> ValueError:
    """The error for columns that could each hold the values."""
    return table.error(
        f"has several columns that could hold the values ({listing([c.name for c in undecided])}); "
        "pass value= with one of them, or with several to fill them together",
    )
