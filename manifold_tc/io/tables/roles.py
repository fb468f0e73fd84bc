"""Decide which columns of a table are modes and which hold the values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ..limits import FileError
from .profile import Profile, fill_a_grid, identify_rows
from .table import Table, fold, listing

Names = Sequence[str | int] | None
_MOST_MODES = 8  # more columns of numbers than this are series, not indices
ADDED_COLUMN = re.compile(r"(filled|(.*_)?(lower|upper))_*")  # what a filled table gains


@dataclass(frozen=True)
class Roles:
    """Column numbers. Several value columns make one more mode, and no modes means the rows."""

    modes: list[int]
    values: list[int]


def assign_roles(table: Table, modes: Names, value: Names) -> Roles:
    """Take the roles that were given, and work out the others, or refuse where in doubt."""
    columns = [Profile(n, *pair) for n, pair in enumerate(zip(table.names, table.columns))]  # noqa: B905
    chosen_modes = [columns[table.find(name)] for name in modes or ()]
    values = [columns[table.find(name)] for name in value or ()]
    if len({*chosen_modes, *values}) < len(chosen_modes) + len(values):
        raise FileError(table.path, "cannot use one column twice; check modes= and value=")
    free = [c for c in columns if c not in chosen_modes and c not in values]
    if "filled" in table.names:
        free = [c for c in free if not ADDED_COLUMN.fullmatch(c.name)]
    elif not table.header:  # the same columns, without their names
        marks = [c.position for c in columns[3:] if set(c.given) <= {"true", "false"} and c.given]
        if marks and any(c.has_fractions for c in columns[: marks[0]]):
            free = [c for c in free if c.position < marks[0]]

    if not chosen_modes and not values and (layout := _known_layout(table, free)):
        return layout
    guessed = not values
    if guessed:
        values = [_value_column(table, free, chosen_modes)]
        free.remove(values[0])
    if chosen_modes:
        spare = free
    else:
        chosen_modes, spare = _mode_columns(free, wide=len(values) > 1)
    if guessed and not values[0].named_as_value:
        values = _with_rivals(table, values[0], spare, chosen_modes)
    if len(values) == 1 and len(chosen_modes) < 2:
        raise FileError(
            table.path,
            f"needs two or more label columns beside the value column {values[0].name!r}, but "
            f"has {listing(table.names)}; check modes=, value= and delimiter=",
        )
    return Roles([c.position for c in chosen_modes], [c.position for c in values])


def is_movielens(table: Table) -> bool:
    """User, item, rating and a Unix time. The time is not a mode: nearly each is new."""
    if table.header:
        return sorted(map(fold, table.names)) == ["movieid", "rating", "timestamp", "userid"]
    return looks_like_ratings(list(zip(*(column.sample for column in table.columns), strict=True)))


def looks_like_ratings(rows: Sequence[Sequence[str]]) -> bool:
    pattern = re.compile(
        r" *\d+ +\d+ +\S* +([7-9]|1\d)\d{8} *( true.*| false.*)?| *\d+ +\d+ +\S+ +true.*"
    )
    found = [pattern.fullmatch(" ".join(row)) for row in rows]
    return sum(map(bool, found)) > 0.8 * len(rows) and any(match and match[1] for match in found)


def _known_layout(table: Table, columns: list[Profile]) -> Roles | None:
    """MovieLens, or a wide table: one row a label, and one column a series."""
    if is_movielens(table):
        if not table.header:
            return Roles([0, 1], [2])
        return Roles([table.find("userId"), table.find("movieId")], [table.find("rating")])
    if any(c.named_as_value for c in columns) or len(columns) < 3:
        return None
    series = [c for c in columns if (c.numeric or not c.given) and not c.named_as_label]
    labels = [c for c in columns if c not in series and c.size > 1 and c.blank_share < 0.5]
    if not labels and (columns[0].counts_rows or columns[0].in_steps):
        labels, series = columns[:1], columns[1:]
    surely_wide = len(series) > _MOST_MODES or sum(c.scattered for c in series) > 1
    keys = sum(c.recurs for c in columns)  # fractions can be labels too, as latitudes are
    long = keys < len(columns) or identify_rows(columns[:-1])
    if long and max(2, len(columns) - 2) <= keys and len(columns) <= _MOST_MODES + 1:
        return None
    if not labels:
        return Roles([], [c.position for c in series]) if surely_wide else None
    if len(labels) > 1 or len(series) < 2 or not identify_rows(labels):
        return None
    index = labels[0].counts_rows or (labels[0].numeric and not labels[0].in_steps)
    if (index or not table.header) and not surely_wide:
        return None  # as likely to be a row number or an index, then other indices
    return Roles([labels[0].position], [c.position for c in series])


def _value_column(table: Table, free: list[Profile], modes: list[Profile]) -> Profile:
    named = [c for c in free if c.named_as_value]
    if len(named) == 1:
        return named[0]
    numeric = [c for c in free if c.numeric]
    if not table.header and free and (free[-1].numeric or not free[-1].given):
        return free[-1]
    empty = [c for c in free if not c.given and "column_" not in c.name]
    if empty and all(c.named_as_label or c.even for c in numeric):
        raise FileError(table.path, f"has no value in the column {empty[-1].name!r}")
    rivals = [c for c in numeric if not c.named_as_label and not c.counts_rows]
    if not rivals and numeric and (numeric[-1].measured or numeric[-1] is free[-1]):
        rivals = numeric[-1:]
    if not rivals:
        raise FileError(
            table.path,
            f"has no column of numbers among {listing(table.names)}; pass value= to name it, or "
            'format="triples" if each line is a head, a relation and a tail',
        )
    if len(rivals) > 1:
        labels = modes or [c for c in free if not c.measured]
        described = [c for c in rivals if any(c is not o and c.follows_from(o) for o in labels)]
        rivals = [c for c in rivals if c not in described or c.size == 1] or rivals
    if len(rivals) == 1:
        return rivals[0]

    # Without the values, the other columns must still tell the rows apart.
    others = [c for c in (*modes, *free) if not c.counts_rows]
    possible = [c for c in rivals if identify_rows([o for o in others if o is not c])]
    possible = [c for c in possible if c.size > 1] or possible
    gridded = [c for c in possible if fill_a_grid([o for o in others if o is not c])]
    if gridded and len(others) > 2:
        return max(gridded[::-1], key=lambda c: c.size)
    scattered = [c for c in rivals if c.scattered and not c.recurs]
    scattered = scattered or [c for c in possible if c.scattered]
    best = (scattered or possible or [c for c in rivals if c.scattered] or rivals)[-1]
    if possible and best not in possible and best is not rivals[-1]:
        raise _several(table, [best, possible[-1]])
    return best


def _mode_columns(free: list[Profile], wide: bool) -> tuple[list[Profile], list[Profile]]:
    """The modes, and the columns that the rows do not need to be told apart."""
    least = 1 if wide else 2
    modes = [c for c in free if c.blank_share < 0.5]

    def drop(column: Profile) -> None:
        if len(modes) > least:
            modes.remove(column)

    for column in modes[::-1]:
        if column.size == 1 and not column.named_as_label:
            drop(column)
    for column in sorted(modes, key=lambda c: (c.named_as_label, -c.position)):
        if column.size > 1 and any(o is not column and column.follows_from(o) for o in modes):
            drop(column)

    if len(modes) > least:
        rows = len(modes[0].codes)
        likely = sorted(modes, key=lambda c: (c.size == rows, c.measured, not c.named_as_label))
        for count in range(least, len(likely) + 1):
            if identify_rows(likely[:count]):
                key = likely[:count]
                for column in key[::-1]:
                    if len(key) > least and identify_rows([c for c in key if c is not column]):
                        key.remove(column)
                if fill_a_grid(key):
                    modes = [c for c in modes if c in key or c.size == 1]
                break
    for column in modes[::-1]:
        if column.counts_rows or column.scattered:
            rest = [c for c in modes if c is not column]
            if identify_rows([c for c in rest if not c.counts_rows]):
                drop(column)
    return modes, [c for c in free if c not in modes]


def _with_rivals(
    table: Table, value: Profile, spare: list[Profile], modes: list[Profile]
) -> list[Profile]:
    """The value columns, given that some unused columns may be measurements too."""
    rivals = [
        c
        for c in spare
        if c.numeric and c.size > 1 and not c.named_as_label and not c.counts_rows
        if not any(c.follows_from(mode) for mode in modes)
    ]
    if not rivals:
        return [value]
    rivals = sorted([value, *rivals], key=lambda c: c.position)
    if len(modes) == 1 or (table.header and len({re.sub(r"\d+", "", c.name) for c in rivals}) == 1):
        return rivals  # one series a column: h0, h1, h2 or 2021, 2022
    if value.scattered and all(c is value or c.is_flag_or_id for c in rivals):
        return [value]
    raise _several(table, rivals)


def _several(table: Table, rivals: list[Profile]) -> FileError:
    return FileError(
        table.path,
        f"has several columns that could hold the values ({listing([c.name for c in rivals])}); "
        "pass value= with one of them, or with several to fill them together",
    )
