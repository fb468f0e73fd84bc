"""From the roles of one table to a `Schema`, and from a `Schema` to the roles of another table."""

from __future__ import annotations

from collections import defaultdict

from ...data.messages import listing
from ..keys import identify_rows
from ..levels import levels_of
from ..profile import Profile
from ..schema import ColumnRole, Role, Schema
from ..table import Columns, fold
from ..times import is_time, time_from_parts
from .assignment import CategoryColumn, Fact, Request, Roles


def names_samples(modes: list[Profile]) -> bool:
    """Whether the rows are samples: there is no mode, or one that holds only names or ids."""
    if len(modes) != 1:
        return not modes
    (mode,) = modes
    return not is_time(mode) and (not mode.numeric or mode.named_as_source or mode.counts_rows)


def schema_of(table: Columns, roles: Roles, date_order: str | None = None) -> Schema:
    """Describe the roles of a table's columns.

    Parameters
    ----------
    table : Columns
    roles : Roles
    date_order : {"dmy", "mdy"}, optional
        How its dates were read.

    Returns
    -------
    Schema
    """
    names, reasons = table.names, roles.reasons
    found = {n: ColumnRole(names[n], Role.PASSES, reason) for n, reason in reasons.items()}
    places = {column.position: place for place, column in enumerate(roles.values)}
    for n, place in places.items():
        reason = reasons.get(n, "it holds numbers")
        found[n] = ColumnRole(names[n], Role.VARIABLE, reason, variable=place, fill=True)
    for category in roles.categories:
        n, fill = category.column.position, category.fill
        found[n] = ColumnRole(
            names[n], Role.CATEGORY, reasons[n], variable=places.get(n), fill=fill
        )
    for fact in roles.facts:
        n = fact.column.position
        found[n] = ColumnRole(names[n], Role.FACT, reasons[n], fact.mode)
    for number, mode in enumerate(roles.modes):
        found[mode.position] = ColumnRole(names[mode.position], Role.MODE, roles.reason, number)
        for part, column in mode.parts.items():
            reason = "a time in digits" if len(mode.parts) == 1 else "they spell one time"
            found[column.position] = ColumnRole(column.name, Role.TIME_PART, reason, number, part)
    times = [number for number, mode in enumerate(roles.modes) if mode.looks_dated]
    times += [number for number, mode in enumerate(roles.modes) if is_time(mode)]
    return Schema(
        tuple(found[n] for n in range(len(names))),
        roles.rule,
        roles.reason,
        are_samples=names_samples(roles.modes),
        time_mode=times[0] if times else None,
        gridded=roles.gridded,
        date_order=date_order,
        coded=roles.coded,
        matrix=roles.matrix,
    )


def roles_by_schema(table: Columns, columns: list[Profile], request: Request) -> Roles:
    """Give a table's columns the roles that `request.schema` has under their names.

    Further columns pass through. The table may lack what the schema can do without: the ids of
    samples, and facts. A category has this table's own levels.
    """
    schema = request.schema
    assert schema is not None
    pairs = _matched(schema, columns)
    needed = [role for role, column in pairs if column is None and _is_needed(role, schema)]
    if needed:
        raise table.error(
            f"lacks the columns {listing([role.name for role in needed])}, which the model was "
            f"fitted with; it has {listing(table.names)}. To fill a whole column, add it empty"
        )
    found = [(role, column) for role, column in pairs if column is not None]
    modes = _modes(table, found)
    if schema.are_samples and modes and (modes[0].blank_share or not identify_rows(modes)):
        modes = []
    reasons = dict.fromkeys(range(len(columns)), "the model has no such column")
    reasons |= {column.position: role.reason for role, column in found}
    categories = [
        CategoryColumn(column, levels_of(table, column, request.markers), role.fill)
        for role, column in found
        if role.role == Role.CATEGORY
    ]
    places = {role.variable: column for role, column in found if role.variable is not None}
    return Roles(
        modes,
        [places[place] for place in range(len(places))],
        gridded=schema.gridded,
        chosen=True,
        coded=schema.coded,
        matrix=schema.matrix,
        rule=schema.rule,
        reason=schema.reason,
        categories=categories,
        facts=[Fact(c, r.mode or 0) for r, c in found if r.role == Role.FACT and not c.is_label],
        reasons=reasons,
    )


def _matched(schema: Schema, columns: list[Profile]) -> list[tuple[ColumnRole, Profile | None]]:
    """Pair each of a schema's columns with that of the same name, or of the name in another case.

    Columns that share a name are taken in order.
    """
    matches: list[Profile | None] = [None] * len(schema.columns)
    for key in (str, fold):
        waiting: dict[str, list[Profile]] = defaultdict(list)
        taken = set(matches)
        for column in columns:
            if column not in taken:
                waiting[key(column.name)].append(column)
        for n, role in enumerate(schema.columns):
            if matches[n] is None and waiting[key(role.name)]:
                matches[n] = waiting[key(role.name)].pop(0)
    return list(zip(schema.columns, matches, strict=True))


def _is_needed(role: ColumnRole, schema: Schema) -> bool:
    """Whether a table cannot be read by `schema` without this column."""
    if role.role in (Role.MODE, Role.TIME_PART):
        return not schema.are_samples
    return role.variable is not None or role.role == Role.CATEGORY


def _modes(table: Columns, found: list[tuple[ColumnRole, Profile]]) -> list[Profile]:
    """The modes among the matched columns, in the schema's order, with each time joined."""
    modes = {role.mode or 0: column for role, column in found if role.role == Role.MODE}
    parts: dict[int, dict[str, Profile]] = defaultdict(dict)
    for role, column in found:
        if role.part is not None:
            parts[role.mode or 0][role.part] = column
    for number, spelt in parts.items():
        if (time := time_from_parts(spelt)) is None:
            names = listing([column.name for column in spelt.values()])
            raise table.error(f"has a cell in {names} that is empty, or is no part of a time")
        modes[number] = time
    return [modes[number] for number in sorted(modes)]
