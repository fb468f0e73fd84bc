"""The roles of the columns that are neither modes nor numbers to fill.

Each goes through `COLUMN_RULES`, and the first that applies makes it a category, a fact about a
label, or a column that passes through. A category is *declared* if its type says so, as those of
Categorical, Enum and boolean columns do.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...io_base.forms import is_huge
from ..levels import levels_of, spells_booleans
from ..profile import Profile
from ..schema import NOTHING
from ..table import Columns, Levels, is_unnamed
from ..times import is_time, is_timestamp
from .assignment import CategoryColumn, Fact, Request, Roles

#: Each level becomes a column of the fit, and must be learnt from the rows that have it.
_MOST_LEVELS = 40
_ROWS_PER_LEVEL = 3
#: A declared category with gaps may have more, since it is there to be filled.
_MOST_DECLARED_LEVELS = 200

#: A column's role, where None means that it passes through, and the reason.
Verdict = tuple[CategoryColumn | Fact | None, str]


@dataclass(frozen=True)
class Setting:
    """A table whose modes and variables are chosen, and the columns that `categorical` names."""

    table: Columns
    request: Request
    roles: Roles
    named: list[Profile]

    def category(self, column: Profile, fill: bool) -> CategoryColumn:
        """Read a column as a category."""
        return CategoryColumn(column, levels_of(self.table, column, self.request.markers), fill)

    def is_declared(self, column: Profile) -> bool:
        """Whether the column's type, or its true and false, make it a category."""
        return self.table.declared_levels(column.position) is not None or spells_booleans(column)

    @property
    def is_too_sparse(self) -> bool:
        """Whether the grid of the modes is too large to hold a level for each of its cells."""
        return is_huge(tuple(mode.size for mode in self.roles.modes), len(self.table))


def has_few_levels(column: Profile, most: int = _MOST_LEVELS) -> bool:
    """Whether a column has at most `most` different cells, each in a few rows on average."""
    if len(column.given) > most:  # the first rows settle it, which spares a pass over free text
        return False
    given = round(len(column.codes) * (1 - column.blank_share))
    count = column.size - bool(column.blank_share)
    return count <= most and count * _ROWS_PER_LEVEL <= given


def has_gaps_to_fill(table: Columns, column: Profile) -> bool:
    """Whether a column is a declared category, with gaps and with few enough levels."""
    levels = table.declared_levels(column.position)
    return levels is not None and levels.gaps > 0 and _are_few_enough(levels)


def _named(setting: Setting, column: Profile) -> Verdict | None:
    """Fill what `categorical` names, and refuse it where that cannot be done."""
    if column not in setting.named:
        return None
    if setting.is_too_sparse:
        raise setting.table.error(
            f"has too sparse a grid of labels to fill the category {column.name!r}; leave it out "
            "of categorical="
        )
    category = setting.category(column, fill=True)
    if not len(category.levels.values):
        raise setting.table.error(f"has no value in the column {column.name!r}")
    return category, "named by categorical="


def _empty(setting: Setting, column: Profile) -> Verdict | None:
    """Pass a column without a cell."""
    if column.given or any(map(str.strip, column.column.sample)):
        return None
    return None, NOTHING if is_unnamed(column.name) else "it is empty"


def _declared_with_gaps(setting: Setting, column: Profile) -> Verdict | None:
    """Fill the gaps of a declared category."""
    if not has_gaps_to_fill(setting.table, column) or setting.is_too_sparse:
        return None
    return setting.category(column, fill=True), "by its type"


def _constant(setting: Setting, column: Profile) -> Verdict | None:
    """Pass a column that tells nothing."""
    return None if column.varies else (None, "it is constant")


def _other_time(setting: Setting, column: Profile) -> Verdict | None:
    """Pass dates, and a year or an hour beside a mode of times."""
    is_part = column.named_as_time and column.numeric and any(map(is_time, setting.roles.modes))
    if is_part or column.looks_dated or is_timestamp(column):
        return None, "a time that is no mode"
    return None


def _fact(setting: Setting, column: Profile) -> Verdict | None:
    """Take what is constant for each label of a mode as a fact, unless it only renames it."""
    for number, mode in enumerate(setting.roles.modes):
        if not column.follows_from(mode):
            continue
        reason = f"it is constant for each {mode.name}"
        if not column.is_label:
            return Fact(column, number), reason
        if column.size <= min(_MOST_LEVELS, mode.size / _ROWS_PER_LEVEL):
            return Fact(column, number, setting.category(column, fill=False).levels), reason
        return None, f"a label that follows from {mode.name}"
    return None


def _few_levels(setting: Setting, column: Profile) -> Verdict | None:
    """Let labels with few levels inform the fill."""
    is_declared = setting.is_declared(column)
    if not (column.is_label or is_declared) or not has_few_levels(column):
        return None
    if setting.is_too_sparse:
        return None, "the grid of the modes is too sparse to hold it"
    category = setting.category(column, fill=is_declared)
    if category.levels.used < 2:
        return None, "it has one level"
    return category, "by its type" if is_declared else "it has few levels; it informs, unfilled"


def _rest(setting: Setting, column: Profile) -> Verdict:
    """Pass ids, free text, and numbers that were not chosen."""
    if column.counts_rows:
        return None, "it numbers the rows"
    if column.is_label:
        return None, "ids or free text"
    return None, "numbers beside the values"


COLUMN_RULES: tuple[Callable[[Setting, Profile], Verdict | None], ...] = (
    _named,
    _empty,
    _declared_with_gaps,
    _constant,
    _other_time,
    _fact,
    _few_levels,
    _rest,
)


def with_other_roles(setting: Setting, columns: list[Profile]) -> Roles:
    """Complete `setting.roles` with the categories, the facts and the reasons.

    Parameters
    ----------
    setting : Setting
    columns : list of Profile
        The table's columns. Those that have a role or a reason already keep it.

    Returns
    -------
    Roles
    """
    roles = setting.roles
    settled, reasons = roles.used | set(roles.reasons), dict(roles.reasons)
    categories, facts = [], []
    for column in columns:
        if column.position not in settled:
            verdicts = (rule(setting, column) for rule in COLUMN_RULES)
            role, reasons[column.position] = next(filter(None, verdicts))
            if isinstance(role, CategoryColumn):
                categories.append(role)
            elif role is not None:
                facts.append(role)
    for column in _categories_among_values(setting, beside=categories):
        categories.append(setting.category(column, fill=True))
        reasons[column.position] = (
            "named by categorical=" if column in setting.named else "by its type"
        )
    categories.sort(key=lambda category: category.column.position)
    return replace(roles, categories=categories, facts=facts, reasons=reasons)


def _categories_among_values(setting: Setting, beside: list[CategoryColumn]) -> list[Profile]:
    """The columns of the entries that are categories too.

    Booleans alone are a binary tensor, whose fills stay numbers, such as probabilities.
    """
    roles = setting.roles
    if roles.coded:
        return roles.values
    declared = [c for c in roles.values if setting.is_declared(c)]
    named = [c for c in roles.values if c in setting.named]
    if not (declared or named) or not roles.wide or setting.is_too_sparse:
        return []
    levels = {column: setting.category(column, fill=True).levels for column in declared}
    booleans = [column for column in declared if levels[column].values.dtype == np.bool_]
    if len(booleans) == len(roles.values) and not any(category.fill for category in beside):
        return named
    return named + [c for c in declared if c not in named and _are_few_enough(levels[c])]


def _are_few_enough(levels: Levels) -> bool:
    """Whether a declared category has a level, and no more than a fit can bear."""
    return 0 < levels.used <= (_MOST_DECLARED_LEVELS if levels.gaps else _MOST_LEVELS)
