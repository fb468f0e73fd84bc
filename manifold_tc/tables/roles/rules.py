"""The rules that choose a table's modes and variables, from the surest evidence to the weakest.

Each rule looks at the `Candidates`, and either gives `Roles` or passes with None. The first answer
holds. That of a rule that is not `sure` is a guess, which the rules of `samples` can overrule.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...data.messages import listing
from ..keys import by_chance, fill_a_grid, identify_rows, names_rows, nearly_identify
from ..profile import Profile
from ..table import Columns
from .assignment import Roles
from .key_search import find_key, sources_beside
from .samples import SAMPLE_RULES, Guess, are_records, as_samples
from .sparse import as_matrix, mode_columns, several, value_column, with_further_values
from .variables import are_numbered, is_measurement, variables_among, without_blanks

#: The variance of counts over their mean, above which values crowd. Evenly drawn labels have 1.
_CROWDED = 1.5


@dataclass(frozen=True)
class Candidates:
    """The columns that have no role yet, and what several rules ask about them.

    Attributes
    ----------
    table : Columns
    free : list of Profile
        A time in parts is one of them.
    values : list of Profile
        The variables, if they are known already.
    merging : bool
        Whether labels are expected to repeat.
    to_fill : list of Profile
        The categories that have gaps to fill, or that the user named. Only the former are `free`.
    """

    table: Columns
    free: list[Profile]
    values: list[Profile]
    merging: bool
    to_fill: list[Profile]

    @cached_property
    def dated(self) -> bool:
        """Whether a column holds dates."""
        return any(c.looks_dated for c in self.free)

    @cached_property
    def variables(self) -> list[Profile]:
        """The variables, if the table is no long one."""
        return self.values or variables_among(self.free, [])

    @property
    def labels(self) -> list[Profile]:
        """The columns beside `variables`."""
        return [c for c in self.free if c not in self.variables]

    @cached_property
    def measured(self) -> list[Profile]:
        """The columns that cannot be labels."""
        return [c for c in (*self.values, *self.free) if is_measurement(c)]

    @cached_property
    def unmeasured(self) -> list[Profile]:
        """The columns that can."""
        return [c for c in self.free if c not in self.measured]

    @cached_property
    def has_one_value(self) -> bool:
        """Whether a column named like "value" shows a long table, and not a list, as of films."""
        others = self.unmeasured
        if len(others) < 2 or not any(c.named_as_value for c in self.measured):
            return False
        if len(self.measured) > 1 and any(map(names_rows, others)):
            return identify_rows([c for c in others if not names_rows(c)])
        return True

    @cached_property
    def _value_candidates(self) -> list[Profile]:
        return value_column(self.table, self.free, [])

    @cached_property
    def as_long(self) -> Roles:
        """The modes and values, if the table is a long one."""
        values = self.values or self._value_candidates[:1]
        undecided = (
            () if self.values or len(self._value_candidates) == 1 else self._value_candidates
        )
        modes = mode_columns([c for c in self.unmeasured if c not in values], len(values) > 1)
        return Roles([c for c in modes if c.given], values, undecided=undecided)


def _only_categories(found: Candidates) -> Roles | None:
    """Let categories be the entries of a table that has no number to fill."""
    if not found.to_fill or any(c.given for c in found.variables):
        return None
    labels = [c for c in found.free if c not in found.to_fill]
    modes = find_key(labels) or as_samples(labels, []).modes
    return Roles(modes, found.to_fill, gridded=False, coded=True)


def _key(found: Candidates) -> Roles | None:
    """Take as modes a time or some labels that tell the rows apart beyond chance."""
    key = find_key(found.free)
    rest = [c for c in found.free if c not in key]
    if not key or not (variables := found.values or variables_among(rest, key)):
        return None
    rest = [c for c in rest if c not in variables]
    if len(key) == 1:
        sources = sources_beside(key[0], rest, variables[0])
        return Roles(_in_order(key + sources), variables, gridded=not sources)
    dense = fill_a_grid(key)
    if not (dense or any(c.looks_dated for c in key) or sum(map(is_measurement, variables)) > 1):
        return None  # a sparse tensor may have modes that its rows could do without
    modes = _in_order(key + [c for c in rest if _is_further_mode(c, key, dense)])
    # Several variables on a sparse grid are like the visits of patients, each on its own day.
    return Roles(modes, variables, gridded=dense or len(variables) == 1 or bool(found.values))


def _is_further_mode(column: Profile, key: list[Profile], dense: bool) -> bool:
    """Whether a label that the key does not need is a mode: a constant, or one of a sparse grid."""
    if not column.named_as_label or not column.given or column.blank_share:
        return False
    if not column.varies:
        return True
    return not dense and column.recurs and not any(map(column.follows_from, key))


def _in_order(columns: list[Profile]) -> list[Profile]:
    return sorted(columns, key=lambda c: c.position)


def _matrix(found: Candidates) -> Roles | None:
    """Read an undated table with one row for each label, and one column for each series."""
    if found.values or found.dated or not (matrix := as_matrix(found.table, found.free)):
        return None
    labels, series = matrix
    return Roles(labels, without_blanks(series))


def _several_measurements(found: Candidates) -> Roles | None:
    """Take two or more measurements as variables, unless they are one quantity along a mode."""
    if len(found.measured) < 2 or found.values or found.has_one_value:
        return None
    others = found.unmeasured
    if len(others) > 1 and are_numbered(found.measured) and not any(map(names_rows, others)):
        return None
    return _beside_variables(found.labels, found.variables)


def _dated_counts(found: Candidates) -> Roles | None:
    """Take several columns of counts as variables, if dates and labels tell the rows apart."""
    variables = found.variables
    if not found.dated or found.values or found.has_one_value or len(variables) < 2:
        return None
    labels = [c for c in found.free if c.is_label and c.size < len(found.table)]
    are_counts = are_numbered(variables) or sum(not c.recurs for c in variables) > 1
    return _beside_variables(labels, variables) if are_counts and identify_rows(labels) else None


def _dated_records(found: Candidates) -> Roles | None:
    """Read as samples the rows of several named variables that often share a date, as sales do."""
    if not found.dated or len(found.values) < 2 or found.merging:
        return None
    modes = found.as_long.modes
    return Roles([], found.values) if modes and are_records(modes) else None


def _no_long_table(found: Candidates) -> Roles | None:
    """Give up on a long table whose modes would not tell rows apart, or would be measurements."""
    modes, values = found.as_long.modes, found.as_long.values
    if found.dated or (found.merging and modes):
        return None
    has_several = max(len(found.measured), len(found.values)) > 1
    lacks_key = has_several and not (modes and nearly_identify(modes))
    if lacks_key or (not found.values and _are_rounded_measurements(modes, values[0])):
        return _beside_variables(found.labels, found.variables)
    return None


def _are_rounded_measurements(modes: list[Profile], value: Profile) -> bool:
    """Whether some would-be modes recur only because they were rounded."""
    rounded = [c for c in modes if not c.is_label and c.has_fractions]
    if not rounded or value.named_as_value or not value.has_gaps or not by_chance(modes):
        return False
    # Labels come about equally often, and measurements crowd around their mean.
    counts = (np.bincount(c.codes) for c in rounded)
    return not identify_rows(modes) or any(n.var() > _CROWDED * n.mean() for n in counts)


def _long_table(found: Candidates) -> Roles:
    """Take one column as the values, and the others that the rows need as modes."""
    table, roles = found.table, found.as_long
    if len(table.columns) == 1:
        raise table.error(
            f"needs a column of times or labels beside the values, but has only "
            f"{listing(table.names)}; check delimiter="
        )
    modes, value = roles.modes, roles.values[0]
    if found.values or value.named_as_value or roles.undecided:
        return roles
    spare = [c for c in found.free if c is not value and c not in modes]
    values = with_further_values(value, spare, modes)
    # Beside modes of plain numbers, any of the values could be one more index.
    are_labels = len(modes) < 2 or all(c.is_label for c in modes)
    if len(values) == 1 or are_labels or are_numbered(values):
        return Roles(modes, values)
    return Roles(modes, values, undecided=values)


def _beside_variables(labels: list[Profile], variables: list[Profile]) -> Roles:
    """Choose the modes beside several variables. Without labels that differ, rows are samples."""
    labels = [c for c in labels if c.given and c.varies and c.is_mostly_given]
    dated = any(c.looks_dated for c in labels)
    alone = [c for c in labels if identify_rows([c])]
    recurring = [c for c in labels if c not in alone and c.is_label]
    if recurring and (dated or not alone):
        modes = mode_columns(recurring, wide=True)
        if dated or nearly_identify(modes):  # times that repeat are refused, and not ignored
            return Roles(modes, variables, gridded=fill_a_grid(modes))
    return as_samples(alone, variables)


@dataclass(frozen=True)
class Rule:
    """One way to read a table. `reason` tells the user why the modes are what they are."""

    name: str
    apply: Callable[[Candidates], Roles | None]
    reason: str
    sure: bool = False


_APART = "they tell the rows apart"
RULES = (
    Rule("only categories", _only_categories, _APART, sure=True),
    Rule("key", _key, "the fewest labels that tell the rows apart", sure=True),
    Rule("matrix", _matrix, "it labels the rows of a matrix", sure=True),
    Rule("several measurements", _several_measurements, _APART),
    Rule("dated counts", _dated_counts, _APART),
    Rule("dated records", _dated_records, _APART),
    Rule("no long table", _no_long_table, _APART),
    Rule("long table", _long_table, "the labels beside the values of a long table"),
)


def apply_rules(found: Candidates) -> Roles:
    """Give the modes and variables of the first rule that applies. The last always does."""
    rule, roles = next((rule, roles) for rule in RULES if (roles := rule.apply(found)))
    reason = rule.reason if roles.modes else "no labels tell them apart, so they are samples"
    roles = replace(roles, rule=rule.name, reason=reason)
    if roles.modes and not rule.sure and not found.merging:
        roles = _checked(found, roles)
    if roles.undecided:
        raise several(found.table, list(roles.undecided))
    return roles


def _checked(found: Candidates, roles: Roles) -> Roles:
    """Keep guessed modes, less any with gaps that are not needed, unless the rows are samples."""
    whole = [c for c in roles.modes if c.looks_dated or not c.blank_share]
    if 2 <= len(whole) < len(roles.modes) and identify_rows(whole):
        roles = replace(roles, modes=whole)
    guess = Guess(found.table, roles, found.free, found.to_fill)
    for rule in SAMPLE_RULES:
        if rule.holds(guess) and found.variables:
            samples = as_samples([c for c in found.labels if c.is_label], found.variables)
            return replace(samples, rule=rule.name, reason=f"they are samples: {rule.reason}")
    return roles
