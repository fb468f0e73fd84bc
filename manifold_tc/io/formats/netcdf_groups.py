"""Which variables of a NetCDF file are filled, and in which order.

A *group* is the variables that have the same dimensions, by the rule in io/variables.py. (It has
nothing to do with NetCDF 4's groups, which are folders.) The *primary* group is the tensor that
`read` gives, and that a saved model belongs to: the one with the most dimensions. The command
fills the other groups after it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...data.messages import DataWarning, some_names
from ...io_base.contents import Options
from ...io_base.limits import FileError, check_dense
from ..variables import Survey, has_gaps, holds_codes, interval_names, measurement_groups, survey
from .netcdf import (
    File,
    decoded,
    dimensions_of,
    holds_times,
    numeric_markers,
    outermost,
    packing_of,
)


@dataclass
class Plan:
    """The groups to fill, with the primary one first, and warnings about gaps that will stay."""

    groups: list[list[str]]
    warnings: list[DataWarning] = field(default_factory=list)


class Chooser:
    """Chooses among the variables of an open file, and reads each at most once to do so.

    Parameters
    ----------
    file : File
    options : Options
        Its `missing` adds to the gaps, and its `mask` may be a variable of the file.
    masks : collection of str, optional
        The names of further variables that serve as masks, and so are no data.
    """

    def __init__(self, file: File, options: Options, masks: Collection[str] = ()) -> None:
        self._file, self._options = file, options
        self._surveys: dict[str, Survey] = {}
        if isinstance(options.mask, str):
            masks = [*masks, options.mask]
        arrays = {
            name: variable
            for name, variable in file.numeric().items()
            if variable.ndim and all(variable.shape) and name not in masks
        }
        intervals = interval_names(arrays)
        self._intervals = [name for name in arrays if name in intervals]
        self._candidates = {name: v for name, v in arrays.items() if name not in intervals}

    def primary(self) -> list[str]:
        """The variable with the most dimensions or, if several tie, the best group among them."""
        outer = outermost(self._candidates)
        if not outer:
            raise FileError(self._file.path, "holds no array of numbers but its coordinates")
        highest = max(variable.ndim for variable in outer.values())
        tied = [name for name, variable in outer.items() if variable.ndim == highest]
        tied = [name for name in tied if _may_be_measured(outer[name])] or tied
        if len(tied) == 1:
            return tied
        groups = measurement_groups([self._survey(name) for name in tied])
        return _names(groups[0]) if groups else tied[:1]

    def named(self, names: Sequence[str]) -> Plan:
        """Plan to fill the variables that the user names, those with the most dimensions first."""
        groups = self._file.named_groups(names)
        return Plan(sorted(groups, key=lambda group: -self._file.variables[group[0]].ndim))

    def every_gap(self, keep_primary: bool) -> Plan:
        """Plan to fill every measurement that has gaps.

        A primary group with nothing to fill gives way to the others, unless `keep_primary`.
        """
        primary = self.primary()
        plan = Plan([primary])
        rest = [n for n, v in self._candidates.items() if n not in primary and _may_be_measured(v)]
        surveys = self._readable(rest, plan.warnings)
        measured = [variable for variable in surveys if variable.is_measurement]
        further = _groups_with_gaps(measured)
        if further and not (keep_primary or self._has_gaps_to_fill(primary)):
            former = self._measured(primary)  # they may still help a group with their dimensions
            plan.groups, further = [], _groups_with_gaps(measured + former)
            surveys += map(self._survey, primary)
        plan.groups += map(_names, further)

        empty = [variable for variable in surveys if variable.gaps and variable.is_empty]
        plan.warnings += _gaps_stay(empty, "they have no value to be filled from.")
        skipped = self._readable(self._intervals, plan.warnings)
        masks = [v for v in surveys if v.gaps and not (v.is_measurement or v.is_empty)]
        if masks and not further and not self._has_gaps_to_fill(primary):
            skipped += masks  # a mask is worth a word only if nothing else is filled
        remedy = "To fill them, name them with --variable."
        plan.warnings += _gaps_stay(skipped, "they look like intervals or masks.", remedy)
        return plan

    def _has_gaps_to_fill(self, names: list[str]) -> bool:
        """Whether a measurement among `names` has both gaps and values."""
        if self._options.mask is not None:  # it is read later, and makes gaps
            return True
        return any(variable.gaps and not variable.is_empty for variable in self._measured(names))

    def _measured(self, names: list[str]) -> list[Survey]:
        """Survey those of `names` that are measurements."""
        surveys = [self._survey(name) for name in names if _may_be_measured(self._candidates[name])]
        return [variable for variable in surveys if variable.is_measurement]

    def _readable(self, names: list[str], warnings: list[DataWarning]) -> list[Survey]:
        """Survey variables that nobody asked for. One that cannot be read adds to `warnings`."""
        surveys = []
        for name in names:
            try:
                surveys.append(self._survey(name))
            except (MemoryError, FileError, RuntimeError) as error:  # the last is netCDF4's own
                fact = f"Any gaps of {name} stay, as it cannot be read ({error})."
                warnings.append(DataWarning(fact, code="unfilled-variables"))
        return surveys

    def _survey(self, name: str) -> Survey:
        """Read a variable to count its gaps."""
        if name not in self._surveys:
            variable = self._file.variables[name]
            check_dense(self._file.path, (*variable.shape, 1))  # a series will get a second mode
            packing = packing_of(variable)
            whole = packing.is_integer and not packing.scaled
            values = decoded(variable, numeric_markers(self._options))
            if whole and 0 in numeric_markers(self._options):
                values = self._without_zero_marker(variable, values)
            self._surveys[name] = survey(name, dimensions_of(variable), values, whole)
        return self._surveys[name]

    def _without_zero_marker(self, variable: Any, values: np.ndarray) -> np.ndarray:
        """The values of an integer variable, with its zeros as data if it may hold ids or codes.

        Those often hold 0. So ``missing=0`` marks gaps only in the variables of the most
        dimensions, or in those that have other gaps.
        """
        highest = max(candidate.ndim for candidate in self._candidates.values())
        if variable.ndim == highest > 1:
            return values
        others = decoded(variable, [m for m in numeric_markers(self._options) if m != 0])
        return values if np.isnan(others).any() else others


def _may_be_measured(variable: Any) -> bool:
    """Whether neither its type nor its attributes say that a variable holds codes or dates."""
    is_enumeration = type(variable.datatype).__name__ == "EnumType"
    return not (is_enumeration or holds_codes(variable.__dict__) or holds_times(variable))


def _groups_with_gaps(measurements: list[Survey]) -> list[list[Survey]]:
    return [group for group in measurement_groups(measurements) if has_gaps(group)]


def _names(group: list[Survey]) -> list[str]:
    return [variable.name for variable in group]


def _gaps_stay(variables: list[Survey], reason: str, remedy: str = "") -> list[DataWarning]:
    """A warning that names those of `variables` that have gaps, if any do."""
    names = [variable.name for variable in variables if variable.gaps]
    if not names:
        return []
    fact = f"The gaps of {some_names(names)} stay: {reason}"
    return [DataWarning(fact, remedy, code="unfilled-variables")]
