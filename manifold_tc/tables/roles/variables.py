"""Which columns of numbers are variables, as opposed to labels, row numbers and empty columns."""

from __future__ import annotations

import re

from ..profile import Profile
from ..table import is_unnamed

_REMARK_NAME = re.compile("(?i)unnamed|note|remark|comment|flag|status|label|name")


def is_measurement(column: Profile) -> bool:
    """Whether a column has gaps or fractions, and values that recur too little for labels."""
    if column.is_label or column.in_steps or not column.scattered:
        return False
    return not column.recurs and not column.even


def variables_among(columns: list[Profile], modes: list[Profile]) -> list[Profile]:
    """Pick the numeric columns that are neither labels, nor row numbers, nor facts about `modes`.

    Beside two or more modes, the table is a long one. A column named like "value" is then the only
    variable, and so is a single measurement among flags and ids.
    """
    found = [c for c in columns if not c.is_label or (not c.given and not c.named_as_label)]
    found = [c for c in found if not (c.counts_rows and (c is columns[0] or is_unnamed(c.name)))]
    found = without_blanks(found)
    if len(modes) < 2:
        return found
    if len(named := [c for c in found if c.named_as_value]) == 1:
        return named
    found = [c for c in found if c.varies and not c.counts_rows]
    found = [c for c in found if not any(map(c.follows_from, modes))]
    measured = [c for c in found if not c.is_flag_or_id]
    if len(found) > 1 and len(measured) == 1 and measured[0].scattered and not are_numbered(found):
        return measured
    return found


def without_blanks(series: list[Profile]) -> list[Profile]:
    """Leave out an empty column, unless its place or its name shows it to be a series."""
    given = [c for c in series if c.given]
    return [c for c in series if c.given or _is_dead_series(c, given)]


def _is_dead_series(empty: Profile, given: list[Profile]) -> bool:
    """Whether an empty column stands between the series `given`, or is named like one of them."""
    if is_unnamed(empty.name) or _REMARK_NAME.match(empty.name) or not given:
        return False
    if given[0].position < empty.position < given[-1].position:
        return True
    return any(are_numbered([empty, other]) or _are_lettered([empty, other]) for other in given)


def are_numbered(columns: list[Profile]) -> bool:
    """Whether the names are those of one quantity along a mode: h0, h1, h2, or 2021, 2022."""
    stems = {re.sub(r"\d+", "", c.name) for c in columns}
    return len(stems) == 1 and stems != {"column_"}


def _are_lettered(columns: list[Profile]) -> bool:
    """Whether the names differ only in a last letter: x, y, or probe_a, probe_b."""
    return len({re.sub(r"(^|[\W_])[A-Za-z]$", "", c.name) for c in columns}) == 1
