"""Columns that are not read as they may be meant: times in words, and numbers left out."""

from __future__ import annotations

import numpy as np

from ..data.dates import date_readings
from ..data.messages import DataWarning, listing
from .cell_warnings import code_warnings
from .keys import identify_rows
from .label_columns import NumberedColumn
from .profile import Profile, profiles
from .roles.assignment import Roles
from .roles.infer import ADDED_COLUMN
from .table import Columns
from .times import is_in_words


def order_times_in_words(
    mode: Profile, column: NumberedColumn, alone: bool
) -> tuple[NumberedColumn, list[DataWarning]]:
    """Warn of times that cannot be parsed, such as Apr-23, and that the alphabet would shuffle.

    A mode that is `alone` has nothing but its order to go by, and takes that of the rows.
    """
    if column.coordinates is not None or column.labels.dtype.kind != "U" or mode.readings:
        return column, []
    if not (mode.looks_dated or is_in_words(mode)):
        return column, []
    order = np.argsort(np.unique(column.positions, return_index=True)[1])
    steps = np.diff(order)
    if (steps > 0).all() or (steps < 0).all():  # the rows and the alphabet agree
        return column, [_unparsed(mode, "alphabet")] if mode.looks_dated else []
    if alone:
        column = NumberedColumn(np.argsort(order)[column.positions], column.labels[order])
    return column, [_unparsed(mode, "rows" if alone else "alphabet")]


def _unparsed(mode: Profile, order: str) -> DataWarning:
    bad = next((t for t in mode.column.distinct if not date_readings([t], mode.date_order)), None)
    cause = "mixes day-first and month-first dates" if bad is None else f"holds {bad[:40]!r}"
    return DataWarning(
        f"{mode.name!r} {cause}, so it is read as text, in the order of the {order}.",
        "If it holds times, write them like 2024-01-31.",
        code="unparsed-times",
    )


def unused_warnings(table: Columns, roles: Roles) -> list[DataWarning]:
    """Warn of numbers that are not filled, unless the user chose the columns to fill."""
    settled = roles.used | {found.column.position for found in roles.categories if found.fill}
    unused = [c for c in profiles(table) if c.position not in settled]
    warnings = []
    texts = [c for c in unused if not c.column.castable and not c.named_as_label]
    texts = [c for c in texts if table.declared_levels(c.position) is None]
    if names := listing([c.name for c in texts if c.spells_numbers]):
        fact = f"the numbers in {names} are text, so they are not filled."
        warnings.append(DataWarning(fact, "Convert them.", code="numbers-as-text"))
    # The rows that an earlier fill added have no timestamp, and its bounds have gaps.
    own = [c for c in unused if c.name != "timestamp" and not ADDED_COLUMN.fullmatch(c.name)]
    gappy = [] if roles.chosen else [c for c in own if c.given and c.numeric and c.has_gaps]
    if names := listing([c.name for c in gappy]):
        advice = table.OPTION_ADVICE.format("value= with each column to fill")
        remedy = f"If these are measurements too, {advice}."
        warnings.append(DataWarning(f"the gaps in {names} stay.", remedy, code="unfilled-columns"))
    return warnings


def fill_warnings(
    table: Columns, roles: Roles, values: np.ndarray, filled: np.ndarray
) -> list[DataWarning]:
    """Warn of what a fill does to codes and to text.

    Parameters
    ----------
    table : Columns
    roles : Roles
    values : ndarray of shape (rows, len(roles.values))
    filled : ndarray of bool
        For each column of `values`, whether it gets a fill.

    Returns
    -------
    list of DataWarning
    """
    categories = {found.column for found in roles.categories}
    are_numbers = np.array([column not in categories for column in roles.values])
    names = [column.name for column in roles.values]
    return code_warnings(values, names, filled & are_numbers) + _text_warnings(table, roles)


def _text_warnings(table: Columns, roles: Roles) -> list[DataWarning]:
    """Count the gaps that stay in text with few levels, and in categories too large to fill."""
    counts = {
        found.column.name: found.levels.gaps
        for found in roles.categories
        if not found.fill and not found.column.numeric
    }
    settled = roles.used | {found.column.position for found in roles.categories}
    for n, name in enumerate(table.names):
        if n not in settled and (levels := table.declared_levels(n)) is not None and levels.used:
            counts[name] = levels.gaps
    left = [f"{count:,} in {name}" for name, count in counts.items() if count]
    if not left:
        return []
    fact = f"gaps stay in columns of text: {listing(left)}."
    return [DataWarning(fact, "To fill them, name them in categorical=.", code="unfilled-text")]


def key_names(columns: list[Profile]) -> list[str]:
    """The columns of a matrix that look like the labels of a long table, if they do."""
    whole = [c for c in columns if c.named_as_label and c.is_label and not c.has_gaps]
    recurring = [c for c in whole if c.varies and c.recurs]
    if len(recurring) > 1 and len(whole) < len(columns) and identify_rows(recurring):
        return [c.name for c in recurring]
    return []
