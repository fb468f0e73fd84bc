"""Columns that are not read as they may be meant: times in words, and numbers left out."""

from __future__ import annotations

import re

import numpy as np

from ..data.dates import MONTHS, date_readings
from ..data.labels import calendar_positions
from ..data.messages import DataWarning, listing
from .keys import identify_rows
from .label_columns import NumberedColumn
from .profile import Profile
from .roles import ADDED_COLUMN
from .table import Columns, fold

_TIME_NAME = re.compile(r"period|season|datum|zeit|monat|mois|mes|fecha")
_MONTH = "(" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTHS) + ")"
_IN_WORDS = re.compile(
    rf"{_MONTH}\W{{0,2}}\d\d?|\d\d?\W{{0,2}}{_MONTH}|.*\b\d\d?:\d\d\b.*"
    r"|(\d\d?\W{1,2})?[^\W\d]{3,}\W{1,2}(19|20)\d\d",
    re.IGNORECASE,
)
_GLANCE = 50  # labels that show what kind they all are


def order_times_in_words(
    mode: Profile, column: NumberedColumn, alone: bool
) -> tuple[NumberedColumn, list[DataWarning]]:
    """Warn of times that cannot be parsed, such as Apr-23, and that the alphabet would shuffle.

    A mode that is `alone` has nothing but its order to go by, and takes that of the rows.
    """
    if column.coordinates is not None or column.labels.dtype.kind != "U" or mode.readings:
        return column, []
    if not (mode.looks_dated or _are_times(mode, column.labels)):
        return column, []
    order = np.argsort(np.unique(column.positions, return_index=True)[1])
    steps = np.diff(order)
    if (steps > 0).all() or (steps < 0).all():  # the rows and the alphabet agree
        return column, [_doubt(mode, "alphabet")] if mode.looks_dated else []
    if alone:
        column = NumberedColumn(np.argsort(order)[column.positions], column.labels[order])
    return column, [_doubt(mode, "rows" if alone else "alphabet")]


def _are_times(mode: Profile, labels: np.ndarray) -> bool:
    """Whether its name or its labels suggest times, in words that have no known order."""
    some = labels[:: len(labels) // _GLANCE + 1].tolist()
    named = mode.named_as_time or _TIME_NAME.fullmatch(fold(mode.name))
    if not (named or all(map(_IN_WORDS.fullmatch, some))) or getattr(mode.column, "ordered", False):
        return False
    words = {re.sub(r"\d+", "", label) for label in some}
    return len(words) > 1 and calendar_positions(some) is None


def _doubt(mode: Profile, order: str) -> DataWarning:
    bad = next((t for t in mode.column.distinct if not date_readings([t], mode.date_order)), None)
    cause = "mixes day-first and month-first dates" if bad is None else f"holds {bad[:40]!r}"
    return DataWarning(
        f"{mode.name!r} {cause}, so it is read as text, in the order of the {order}.",
        "If it holds times, write them like 2024-01-31.",
        code="unparsed-times",
    )


def unused_doubts(table: Columns, unused: list[Profile], chosen: bool) -> list[DataWarning]:
    """Warnings about numbers that are not filled. The user knows of it, if values were `chosen`."""
    doubts = []
    texts = [c for c in unused if not c.column.castable and not c.named_as_label]
    if names := listing([c.name for c in texts if c.spells_numbers]):
        fact = f"the numbers in {names} are text, so they are not filled."
        doubts.append(DataWarning(fact, "Convert them.", code="numbers-as-text"))
    # The rows that an earlier fill added have no timestamp, and its bounds have gaps.
    own = [c for c in unused if c.name != "timestamp" and not ADDED_COLUMN.fullmatch(c.name)]
    gappy = [] if chosen else [c for c in own if c.given and c.numeric and c.has_gaps]
    if names := listing([c.name for c in gappy]):
        advice = table.OPTION_ADVICE.format("value= with each column to fill")
        remedy = f"If these are measurements too, {advice}."
        doubts.append(DataWarning(f"the gaps in {names} stay.", remedy, code="unfilled-columns"))
    return doubts


def key_names(columns: list[Profile]) -> list[str]:
    """The columns of a matrix that look like the labels of a long table, if they do."""
    whole = [c for c in columns if c.named_as_label and c.is_label and not c.has_gaps]
    recurring = [c for c in whole if c.varies and c.recurs]
    if len(recurring) > 1 and len(whole) < len(columns) and identify_rows(recurring):
        return [c.name for c in recurring]
    return []
