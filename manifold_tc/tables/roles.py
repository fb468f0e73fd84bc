"""Decide which columns of a table are modes, which hold values, and which pass through."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..data.messages import listing
from .keys import (
    by_chance,
    fill_a_grid,
    find_key,
    identify_rows,
    repeats,
    sources_beside,
    tolerated,
)
from .profile import Profile
from .sparse import as_matrix, is_movielens, mode_columns, several, value_column
from .table import Columns, is_unnamed
from .times import join_time, spans_a_grid

Names = Sequence[str | int] | None
_CROWDED = 1.5  # the variance of counts over their mean, which is 1 for labels drawn evenly
_RECORDS = 0.25  # of the rows repeat another's labels: more than a stretch logged twice
ADDED_COLUMN = re.compile(r"(filled|(.*_)?(lower|upper))_*")  # what a filled table gains


@dataclass(frozen=True)
class Roles:
    """The modes, and the columns to fill. No mode means that the rows are samples."""

    modes: list[Profile]
    values: list[Profile]
    #: Whether a combination of labels that has no row is a gap.
    gridded: bool = True
    #: Whether the user named the columns to fill.
    chosen: bool = False

    @property
    def wide(self) -> bool:
        """Whether the columns of values are a last mode, as even one is beside a single mode."""
        return len(self.values) > 1 or len(self.modes) < 2

    @property
    def used(self) -> set[int]:
        parts = [part for mode in self.modes for part in mode.parts.values()]
        return {column.position for column in (*self.modes, *parts, *self.values)}


def assign_roles(
    table: Columns,
    columns: list[Profile],
    modes: Names,
    value: Names,
    *,
    one_time: bool = False,
    merging: bool = False,
    apart: Sequence[int] = (),
) -> Roles:
    """Take the roles that were given, and work out the others, or refuse where in doubt.

    With `one_time`, the parts of a time are joined even where they could be modes. With `merging`,
    labels are expected to repeat. The columns `apart` have another use.
    """
    chosen = [columns[table.find(name)] for name in modes or ()]
    values = [columns[table.find(name)] for name in value or ()]
    if len({*chosen, *values}) < len(chosen) + len(values):
        raise table.error("cannot use one column twice; check modes= and value=")
    taken = {*apart, *(column.position for column in (*chosen, *values))}
    free = _own(table, [c for c in columns if c.position not in taken])
    if chosen:
        values = values or _beside_modes(table, chosen, free)
        return Roles(_joined(chosen, join_time(chosen, True)) if one_time else chosen, values)
    if not values and is_movielens(table):
        places = map(table.find, ("userId", "movieId", "rating")) if table.header else range(3)
        user, item, rating = (columns[n] for n in places)
        return Roles([user, item], [rating])

    time = join_time(free, one_time)
    if time and "date" in time.parts and not one_time:
        rest = [c for c in free if c is time.parts["date"] or c not in time.parts.values()]
        if (key := find_key(rest)) and fill_a_grid(key) and identify_rows(key):
            time = None  # the hour only remarks on the day, as that of sunrise does
    roles = _infer(table, _joined(free, time), values, merging)
    one_quantity = len(roles.values) == 1 or _numbered(roles.values)
    if time and not one_time and (values or one_quantity) and spans_a_grid(time):
        return _infer(table, free, roles.values, merging)
    if len(roles.modes) == len(roles.values) == 1:  # a series, perhaps by dates such as 20240131
        time = join_time(roles.modes, True)
        if time and "digits" in time.parts:
            return Roles([time], roles.values)
    return roles


def _own(table: Columns, free: list[Profile]) -> list[Profile]:
    """The columns, without those that an earlier fill added."""
    if "filled" in table.names:
        return [c for c in free if not ADDED_COLUMN.fullmatch(c.name)]
    if not table.header:  # the same columns, without their names
        marks = [c.position for c in free if c.given and set(c.given) <= {"true", "false"}]
        marks = [position for position in marks if position > 1]
        if marks and any(c.has_fractions for c in free if c.position < marks[0]):
            return [c for c in free if c.position < marks[0]]
    return free


def _joined(columns: list[Profile], time: Profile | None) -> list[Profile]:
    if time is None:
        return columns
    kept = [c for c in columns if c.position == time.position or c not in time.parts.values()]
    return [time if c.position == time.position else c for c in kept]


def _infer(table: Columns, free: list[Profile], values: list[Profile], merging: bool) -> Roles:
    if roles := _by_key(free, values):
        return roles
    dated = any(c.looks_dated for c in free)
    if not values and not dated and (matrix := as_matrix(table, free)):
        return Roles(matrix[0], _without_blanks(matrix[1]))
    variables = values or _variables(free, [])
    measured = [c for c in (*values, *free) if _is_measurement(c)]
    others = [c for c in free if c not in measured]
    named = any(c.named_as_value for c in measured) and len(others) > 1
    if named and len(measured) > 1 and any(map(_names_rows, others)):  # a list, as of films
        named = identify_rows([c for c in others if not _names_rows(c)])
    folded = len(others) > 1 and _numbered(measured) and not any(map(_names_rows, others))
    if len(measured) > 1 and not (values or named or folded):
        return _by_labels([c for c in free if c not in variables], variables)

    labels = [c for c in free if c.is_label and c.size < len(table)]
    several_counts = _numbered(variables) or sum(not c.recurs for c in variables) > 1
    if (
        dated
        and not (values or named)
        and len(variables) > 1
        and several_counts
        and identify_rows(labels)
    ):
        return _by_labels(labels, variables)

    chosen = values or [value_column(table, free, [])]
    rest = [c for c in free if c not in chosen and not _is_measurement(c)]
    modes, spare = mode_columns(rest, wide=len(chosen) > 1)
    modes = [c for c in modes if c.given]
    if dated and len(values) > 1 and modes and not merging and _are_records(modes):
        return Roles([], values)
    if not dated and not (merging and modes):
        apart = bool(modes) and _nearly_identify(modes)
        if (max(len(measured), len(values)) > 1 and not apart) or (
            not values and _are_samples(chosen[0], modes)
        ):
            return _by_labels([c for c in free if c not in variables], variables)
    if not values and not chosen[0].named_as_value:
        spare += [c for c in free if c not in chosen and c not in rest]
        chosen = _with_rivals(table, chosen[0], spare, modes)
    if len(chosen) == 1 and not modes and len(table.columns) == 1:
        raise table.error(
            f"needs a column of times or labels beside the values, but has only "
            f"{listing(table.names)}; check delimiter="
        )
    return Roles(modes, chosen)


def _is_measurement(column: Profile) -> bool:
    """Whether it has gaps or fractions, and values that recur too little for labels."""
    if column.is_label or column.in_steps or not column.scattered:
        return False
    return not column.recurs and not column.even


def _are_samples(value: Profile, modes: list[Profile]) -> bool:
    """Whether the would-be modes are measurements that were rounded, and so recur."""
    rounded = [c for c in modes if not c.is_label and c.has_fractions]
    if not rounded or value.named_as_value or not value.has_gaps or not by_chance(modes):
        return False
    # Labels come about equally often, and measurements crowd around their mean.
    counts = (np.bincount(c.codes) for c in rounded)
    return not identify_rows(modes) or any(n.var() > _CROWDED * n.mean() for n in counts)


def _are_records(labels: list[Profile]) -> bool:
    """Whether so many rows share their labels that this is no slip, as with sales by date."""
    return repeats(labels) > _RECORDS * len(labels[0].codes)


def _names_rows(column: Profile) -> bool:
    return column.is_label and identify_rows([column])


def _nearly_identify(columns: list[Profile]) -> bool:
    return repeats(columns) <= tolerated(len(columns[0].codes))


def _by_key(free: list[Profile], values: list[Profile]) -> Roles | None:
    """The roles, if some labels tell the rows apart beyond chance."""
    key = find_key(free)
    rest = [c for c in free if c not in key]
    if not key or not (variables := values or _variables(rest, key)):
        return None
    rest = [c for c in rest if c not in variables]
    dense, dated = fill_a_grid(key), any(c.looks_dated for c in key)
    if len(key) == 1:
        extra = sources_beside(key[0], rest, variables[0])
    elif not dense and not dated and sum(map(_is_measurement, variables)) < 2:
        return None  # a sparse tensor may have modes that its rows could do without
    else:
        extra = [c for c in rest if c.named_as_label and c.given and not c.blank_share]
        extra = [c for c in extra if not c.varies or not dense and c.recurs]
        extra = [c for c in extra if not c.varies or not any(map(c.follows_from, key))]
    modes = sorted(key + extra, key=lambda c: c.position)
    if len(key) > 1 and len(variables) > 1 and not (dense or values):
        return Roles(modes, variables, gridded=False)  # as visits of patients, each on its own day
    return Roles(modes, variables, gridded=len(key) > 1 or not extra)


def _by_labels(labels: list[Profile], variables: list[Profile]) -> Roles:
    """The roles beside several measurements. Without labels that differ, the rows are samples."""
    labels = [c for c in labels if c.given and c.varies and c.blank_share < 0.5]
    times = [c for c in labels if c.looks_dated]
    alone = [c for c in labels if identify_rows([c])]
    recurring = [c for c in labels if c not in alone and c.is_label]
    if recurring and (times or not alone):
        modes = mode_columns(recurring, wide=True)[0]
        if times or _nearly_identify(modes):  # times that repeat are refused, and not ignored
            return Roles(modes, variables, gridded=fill_a_grid(modes))
    return Roles(sorted(alone, key=lambda c: not c.named_as_label)[:1], variables)


def _variables(free: list[Profile], modes: list[Profile]) -> list[Profile]:
    """The numeric columns that are neither labels, nor row numbers, nor facts about a label."""
    found = [c for c in free if not c.is_label or not c.given and not c.named_as_label]
    found = [c for c in found if not (c.counts_rows and (c is free[0] or is_unnamed(c.name)))]
    found = _without_blanks(found)
    if len(modes) < 2:
        return found
    if len(named := [c for c in found if c.named_as_value]) == 1:
        return named
    found = [c for c in found if c.varies and not c.counts_rows]
    found = [c for c in found if not any(map(c.follows_from, modes))]
    measured = [c for c in found if not c.is_flag_or_id]
    if len(found) > 1 and len(measured) == 1 and measured[0].scattered and not _numbered(found):
        return measured
    return found


def _without_blanks(series: list[Profile]) -> list[Profile]:
    """Leave out an empty column, unless its place or its name shows it to be a series."""
    given = [c for c in series if c.given]
    return [
        c
        for c in series
        if c.given
        or (given and given[0].position < c.position < given[-1].position and _has_name(c))
        or (_has_name(c) and any(_numbered([c, o]) or _lettered([c, o]) for o in given))
    ]


def _has_name(column: Profile) -> bool:
    return not is_unnamed(column.name) and not re.match(
        "(?i)unnamed|note|remark|comment|flag|status|label|name", column.name
    )


def _numbered(columns: list[Profile]) -> bool:
    """Whether the names are those of one quantity along a mode: h0, h1, h2, or 2021, 2022."""
    stems = {re.sub(r"\d+", "", c.name) for c in columns}
    return len(stems) == 1 and stems != {"column_"}


def _lettered(columns: list[Profile]) -> bool:
    """Whether the names differ only in a last letter: x, y, or probe_a, probe_b."""
    return len({re.sub(r"(^|[\W_])[A-Za-z]$", "", c.name) for c in columns}) == 1


def _beside_modes(table: Columns, modes: list[Profile], free: list[Profile]) -> list[Profile]:
    value = value_column(table, free, modes)
    if value.named_as_value:
        return [value]
    return _with_rivals(table, value, [c for c in free if c is not value], modes, sure=True)


def _with_rivals(
    table: Columns, value: Profile, spare: list[Profile], modes: list[Profile], sure: bool = False
) -> list[Profile]:
    """The value columns, given that some unused columns may be measurements too."""
    rivals = [
        c
        for c in spare
        if not c.is_label and c.size > 1 and not c.counts_rows
        if not any(c.follows_from(mode) for mode in modes)
    ]
    if not rivals:
        return [value]
    rivals = sorted([value, *rivals], key=lambda c: c.position)
    if len(modes) < 2 or _numbered(rivals):
        return rivals
    if value.scattered and all(c is value or c.is_flag_or_id for c in rivals):
        return [value]
    if sure or all(c.is_label for c in modes):
        return rivals
    raise several(table, rivals)
