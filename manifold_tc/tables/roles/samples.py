"""The rules that show a table's rows to be samples, although some columns could pass for modes.

A table of people has columns such as sex and class. They hold labels, but they describe each row,
and do not place it in a tensor. A long table with a slip in it, such as one row twice or one empty
label, must still be refused. So each rule asks for more than a slip would cause.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..keys import (
    FEWEST_ROWS,
    by_chance,
    identify_rows,
    names_rows,
    repeats,
    tolerated,
)
from ..profile import Profile
from ..table import Columns
from .assignment import Roles

_RECORDS = 0.25  # of the rows repeat another's labels: more than a stretch logged twice
_ROWS_PER_GROUP = 2.5  # on average: more than a whole table logged twice
_MANY_MODES = 4  # from which labels tell the rows apart by chance more often than by design
_VERY_MANY_MODES = 6  # which hardly any long table has


@dataclass(frozen=True)
class Guess:
    """The `roles` that a weak rule found among the `free` columns, beside categories `to_fill`."""

    table: Columns
    roles: Roles
    free: list[Profile]
    to_fill: list[Profile]

    @property
    def modes(self) -> list[Profile]:
        """The would-be modes."""
        return self.roles.modes

    @cached_property
    def repeated(self) -> int:
        """How many rows repeat another's labels."""
        return repeats(self.modes)

    @property
    def is_timed(self) -> bool:
        """Whether a mode is a time, whose repeats are more likely a slip."""
        counted = [c for c in self.modes if c.named_as_time and c.numeric]
        rows = len(self.table)
        is_counted = any(c.blank_share * rows <= tolerated(rows) for c in counted)
        return is_counted or any(c.looks_dated for c in self.modes)

    @property
    def has_text(self) -> bool:
        """Whether a mode is text, so that the table is no list of indices."""
        return any(not c.numeric and not c.looks_dated for c in self.modes)

    @property
    def is_named_as_tensor(self) -> bool:
        """Whether the names are those of a long table, as user, item and rating are."""
        named_modes = sum(c.named_as_label for c in self.modes)
        named_value = any(c.named_as_value for c in self.roles.values)
        return named_value or named_modes > len(self.modes) / 2

    @property
    def is_large(self) -> bool:
        """Whether the table has enough rows for a pattern to count."""
        return len(self.table) >= FEWEST_ROWS


def are_records(labels: list[Profile]) -> bool:
    """Whether so many rows share their labels that this is no slip, as with sales by date."""
    return repeats(labels) > _RECORDS * len(labels[0].codes)


def as_samples(labels: list[Profile], variables: list[Profile]) -> Roles:
    """Make the rows the one mode, under the first of `labels` that names each, if one does."""
    ids = [c for c in labels if identify_rows([c]) and not c.blank_share]
    return Roles(sorted(ids, key=lambda c: not c.named_as_label)[:1], variables)


def _categories_to_fill(guess: Guess) -> bool:
    """Whether a category to fill would be a mode, or stands beside modes that repeat."""
    if any(c in guess.to_fill for c in guess.modes):
        return not guess.is_timed or guess.repeated > 0 or by_chance(guess.modes)
    if not guess.to_fill:
        return False
    return are_records(guess.modes) if guess.is_timed else guess.repeated > 0


def _labels_have_gaps(guess: Guess) -> bool:
    """Whether more labels are empty than a slip explains, or some are while many rows repeat."""
    if guess.is_timed or not guess.is_large:
        return False
    rows = len(guess.table)
    empty = round(rows * sum(c.blank_share for c in guess.modes))
    return empty > tolerated(rows) or (empty > 0 and guess.repeated > tolerated(rows))


def _id_beside_groups(guess: Guess) -> bool:
    """Whether one column names each row, and the other labels only put the rows in groups."""
    if not guess.is_large:
        return False
    ids = [c for c in guess.free if names_rows(c) and not c.looks_dated]
    ids = [c for c in ids if c.named_as_source or not c.numeric]
    groups = [c for c in guess.modes if not identify_rows([c])]
    if not ids or not groups or all(c.named_as_label and c.numeric for c in groups):
        return False
    if guess.is_named_as_tensor and not guess.repeated and all(c.named_as_label for c in groups):
        return False  # as where each user has rated one item
    return are_records(groups)


def _labels_are_groups(guess: Guess) -> bool:
    """Whether each combination of labels has several rows, or many have, as chance would give."""
    rows = len(guess.table)
    if guess.is_timed or rows < 2 * _ROWS_PER_GROUP or not guess.table.header:
        return False
    if rows >= _ROWS_PER_GROUP * (rows - guess.repeated):
        return guess.has_text or not guess.is_named_as_tensor
    if guess.is_named_as_tensor or not guess.has_text or not guess.is_large:
        return False
    return are_records(guess.modes) and not _is_logged_twice(guess.modes)


def _numbers_beside_text(guess: Guess) -> bool:
    """Whether text and whole numbers, such as sex and age, fail as modes in the way of chance."""
    if guess.is_timed or not guess.is_large or guess.is_named_as_tensor or not guess.has_text:
        return False
    numbers = [c for c in guess.modes if not c.is_label]
    fails = guess.repeated > 0 or bool(guess.roles.undecided)
    return bool(numbers) and fails and by_chance(guess.modes) and not _is_logged_twice(guess.modes)


def _is_logged_twice(modes: list[Profile]) -> bool:
    """Whether most combinations of labels have two rows, and none has more."""
    counts = np.unique(np.column_stack([c.codes for c in modes]), axis=0, return_counts=True)[1]
    return bool(counts.max() == 2 and (counts == 2).mean() > 0.5)


def _many_labels(guess: Guess) -> bool:
    """Whether so many columns are needed to tell the rows apart that any would have done."""
    modes = guess.modes
    words = sum(not (c.numeric or c.named_as_label) for c in modes)
    if len(modes) < _MANY_MODES or guess.is_named_as_tensor or not guess.is_large:
        return False
    if any(c.looks_dated for c in modes) or not by_chance(modes) or _is_logged_twice(modes):
        return False
    if guess.repeated > 0 or any(c.blank_share for c in modes):
        return words > len(modes) / 2
    return words >= (_MANY_MODES if len(guess.roles.values) > 1 else _VERY_MANY_MODES)


@dataclass(frozen=True)
class SampleRule:
    """One sign that the rows are samples. `reason` tells it to the user."""

    name: str
    holds: Callable[[Guess], bool]
    reason: str


SAMPLE_RULES = (
    SampleRule("categories to fill", _categories_to_fill, "their labels are categories"),
    SampleRule("labels have gaps", _labels_have_gaps, "their labels have gaps"),
    SampleRule("id beside groups", _id_beside_groups, "each has an id, and other labels repeat"),
    SampleRule("labels are groups", _labels_are_groups, "many have the same labels"),
    SampleRule("numbers beside text", _numbers_beside_text, "their labels agree by chance"),
    SampleRule("many labels", _many_labels, "their labels differ only by chance"),
)
