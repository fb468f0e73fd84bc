"""Roles in tables whose labels are no sure guide: sparse tensors, small ones and bare matrices."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..data.messages import listing
from .keys import fill_a_grid, identify_rows
from .profile import Profile
from .table import Columns, fold, is_unnamed

_MOST_MODES = 8  # more columns of numbers than this are series, not indices


def is_movielens(table: Columns) -> bool:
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


def as_matrix(table: Columns, columns: list[Profile]) -> tuple[list[Profile], list[Profile]] | None:
    """The label, if any, and the series of a table with one row a label and one column a series."""
    if any(c.named_as_value for c in columns) or len(columns) < 3:
        return None
    series = [c for c in columns if (c.numeric or not c.given) and not c.named_as_label]
    labels = [c for c in columns if c not in series and c.size > 1 and c.blank_share < 0.5]
    if not labels and (columns[0].counts_rows or columns[0].in_steps):
        labels, series = columns[:1], [c for c in columns[1:] if c.numeric or not c.given]
    surely_wide = len(series) > _MOST_MODES or sum(c.scattered for c in series) > 1
    keys = sum(c.recurs for c in columns)  # fractions can be labels too, as latitudes are
    long = keys < len(columns) or identify_rows(columns[:-1])
    if long and max(2, len(columns) - 2) <= keys and len(columns) <= _MOST_MODES + 1:
        return None
    if not labels:
        return ([], series) if surely_wide else None
    if len(labels) > 1 or len(series) < 2 or not identify_rows(labels):
        return None
    index = labels[0].counts_rows or (labels[0].numeric and not labels[0].in_steps)
    if (index or not table.header) and not (surely_wide or labels[0].in_index):
        return None  # as likely to be a row number or an index, then other indices
    return labels, series


def value_column(table: Columns, free: list[Profile], modes: list[Profile]) -> Profile:
    named = [c for c in free if c.named_as_value]
    if len(named) == 1:
        return named[0]
    numeric = [c for c in free if c.numeric]
    if not table.header and free and (free[-1].numeric or not free[-1].given):
        return free[-1]
    empty = [c for c in free if not c.given and not is_unnamed(c.name)]
    if empty and all(c.named_as_label or c.even for c in numeric):
        raise table.error(f"has no value in the column {empty[-1].name!r}")
    rivals = [c for c in numeric if not c.named_as_label and not c.counts_rows]
    if not rivals and numeric and (numeric[-1].measured or numeric[-1] is free[-1]):
        rivals = numeric[-1:]
    if not rivals:
        raise table.error(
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
        raise several(table, [best, possible[-1]])
    return best


def mode_columns(free: list[Profile], wide: bool) -> tuple[list[Profile], list[Profile]]:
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


def several(table: Columns, rivals: list[Profile]) -> ValueError:
    return table.error(
        f"has several columns that could hold the values ({listing([c.name for c in rivals])}); "
        "pass value= with one of them, or with several to fill them together",
    )
