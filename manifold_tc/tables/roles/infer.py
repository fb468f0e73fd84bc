"""Give each column of a table its role. These steps serve files and frames alike.

1. The roles of an earlier table's `Schema` are taken over, if there is one, and that is all.
2. Columns are set aside: those that the user named, and those that an earlier fill added.
3. `times` finds the time, which several columns may spell together.
4. The first of `rules.RULES` that applies chooses the modes and the variables. If it only guesses,
   `samples.SAMPLE_RULES` may find the rows to be samples instead.
5. `others.COLUMN_RULES` make each other column a category or a fact, or let it pass through.
"""

from __future__ import annotations

import re
from dataclasses import replace

from ..keys import fill_a_grid, identify_rows
from ..profile import Profile
from ..table import Columns
from ..time_parts import digit_count
from ..times import (
    is_duration,
    is_timestamp,
    is_unordered_time,
    join_time,
    spans_a_grid,
    unnamed_time,
)
from .assignment import Request, Roles
from .described import names_samples, roles_by_schema
from .key_search import find_key
from .others import Setting, has_gaps_to_fill, with_other_roles
from .ratings import is_movielens
from .rules import Candidates, apply_rules
from .sparse import several, value_column, with_further_values
from .variables import are_numbered

#: The names of the columns that a filled table gains.
ADDED_COLUMN = re.compile(r"(filled|(.*_)?(lower|upper))_*")
_DURATION = "a measurement, since it does not put the rows in order"


def assign_roles(table: Columns, columns: list[Profile], request: Request) -> Roles:
    """Take the roles that were given, and work out the others, or refuse where in doubt.

    Parameters
    ----------
    table : Columns
    columns : list of Profile
        One for each column of the table.
    request : Request

    Returns
    -------
    Roles
    """
    if request.schema is not None:
        return roles_by_schema(table, columns, request)
    modes, values, named = (
        [columns[table.find(name)] for name in names or ()]
        for names in (request.modes, request.value, request.categorical)
    )
    if len({*modes, *values}) < len(modes) + len(values):
        raise table.error("cannot use one column twice; check modes= and value=")
    if both := [c.name for c in named if c in modes or c.in_index]:
        raise table.error(f"cannot fill {both[0]!r} as a category, since it labels the rows")
    values = [c for c in values if c not in named or c.numeric]  # text is filled as a category

    reasons = dict.fromkeys((c.position for c in values), "named by value=")
    if request.weights is not None:
        reasons[table.find(request.weights)] = "it holds the weights"
    free = [c for c in columns if c.position not in reasons and c not in (*modes, *named)]
    if request.matrix:
        roles = _frame_of_numbers(columns)
    else:
        added = _added_by_a_fill(table, free)
        reasons |= dict.fromkeys((c.position for c in added), "an earlier fill added it")
        free = [c for c in free if c not in added and not _is_empty_category(table, c)]
        to_fill = [c for c in columns if c in named or (c in free and has_gaps_to_fill(table, c))]
        found = Candidates(table, free, values, request.merging, to_fill)
        roles = _beside_named_modes(found, modes, request) if modes else _inferred(found, request)
    reasons |= {c.position: _DURATION for c in roles.values if c.misnamed}
    roles = replace(roles, chosen=bool(request.value), reasons=reasons)
    return with_other_roles(Setting(table, request, roles, named), columns)


def _is_empty_category(table: Columns, column: Profile) -> bool:
    """Whether a column without a cell has a category's type, and so is no series to fill."""
    return not column.given and table.declared_levels(column.position) is not None


def _frame_of_numbers(columns: list[Profile]) -> Roles:
    """Take the levels of a frame's index as modes, and all its columns as variables."""
    levels = [c for c in columns if c.in_index]
    numbers = [c for c in columns if not c.in_index]
    reason = "a frame of numbers is a matrix"
    return Roles(levels, numbers, matrix=True, rule="frame of numbers", reason=reason)


def _added_by_a_fill(table: Columns, columns: list[Profile]) -> list[Profile]:
    """The marks and bounds that the command wrote after the columns of its input."""
    if "filled" in table.names:
        return [c for c in columns if ADDED_COLUMN.fullmatch(c.name)]
    if table.header:
        return []
    marks = [c.position for c in columns if c.given and set(c.given) <= {"true", "false"}]
    marks = [position for position in marks if position > 1]
    if marks and any(c.has_fractions for c in columns if c.position < marks[0]):
        return [c for c in columns if c.position >= marks[0]]
    return []


def _beside_named_modes(found: Candidates, modes: list[Profile], request: Request) -> Roles:
    """Find the variables beside the `modes` that the user named."""
    joined = _with_time(modes, join_time(modes, always=True)) if request.one_time else modes
    roles = Roles(joined, found.values, rule="named", reason="named by modes=")
    if found.values:
        return roles
    if found.to_fill and not any(c.given for c in found.variables):
        return replace(roles, values=found.to_fill, coded=True)
    value, *undecided = value_column(found.table, found.free, modes)
    if undecided:
        raise several(found.table, [value, *undecided])
    spare = [] if value.named_as_value else [c for c in found.free if c is not value]
    return replace(roles, values=with_further_values(value, spare, modes))


def _inferred(found: Candidates, request: Request) -> Roles:
    """Find the time, then the modes and the variables."""
    table, free = found.table, found.free
    if not found.values and not request.categorical and is_movielens(table):
        places = map(table.find, ("userId", "movieId", "rating")) if table.header else range(3)
        user, item, rating = (next(c for c in free if c.position == n) for n in places)
        return Roles([user, item], [rating], rule="ratings", reason="a table of MovieLens")
    for column in free:
        column.misnamed = is_duration(column)

    time = _time_of(table, free, request.one_time)
    # A further time in digits, such as the end of each interval, passes through.
    joined = [c for c in _with_time(free, time) if c is time or not is_timestamp(c)]
    roles = apply_rules(replace(found, free=joined))
    is_one_quantity = bool(found.values) or len(roles.values) == 1 or are_numbered(roles.values)
    if time and not request.one_time and is_one_quantity and not roles.coded and spans_a_grid(time):
        return apply_rules(replace(found, values=roles.values))
    if len(roles.modes) == len(roles.values) == 1:  # a series, perhaps by dates such as 20240131
        time = join_time(roles.modes, always=True)
        if time and "digits" in time.parts:
            return replace(roles, modes=[time])
    if names_samples(roles.modes) and not (found.values or roles.coded):
        return _with_measured_times(roles, free)
    return roles


def _time_of(table: Columns, columns: list[Profile], always: bool) -> Profile | None:
    """The time that some columns spell together, unless its date is enough for a key."""
    time = join_time(columns, always)
    if time is None and not table.header:
        time = unnamed_time(columns)
        return time if time and (always or not spans_a_grid(time)) else None
    if time and "date" in time.parts and not always:
        rest = [c for c in columns if c is time.parts["date"] or c not in time.parts.values()]
        if (key := find_key(rest)) and fill_a_grid(key) and identify_rows(key):
            return None  # the hour only remarks on the day, as that of sunrise does
    return time


def _with_time(columns: list[Profile], time: Profile | None) -> list[Profile]:
    """Put a `time` in the place of its parts."""
    if time is None:
        return columns
    kept = [c for c in columns if c.position == time.position or c not in time.parts.values()]
    return [time if c.position == time.position else c for c in kept]


def _with_measured_times(roles: Roles, columns: list[Profile]) -> Roles:
    """Add to the variables of samples a "time" out of order, and a year or the like with gaps."""
    used = roles.used
    times = [c for c in columns if c.position not in used and c.named_as_time and c.numeric]
    measured = [c for c in times if is_unordered_time(c) or (c.has_gaps and not digit_count(c))]
    for column in measured:
        column.misnamed = True
    return replace(roles, values=sorted([*roles.values, *measured], key=lambda c: c.position))
