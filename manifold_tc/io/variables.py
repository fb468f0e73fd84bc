"""Which variables are filled, and which together: one rule for NetCDF files and xarray Datasets.

Only *measurements* are filled. These are no measurements, and come back as they were:

- variables that describe others by the CF conventions: coordinates, cell bounds and cell measures;
- codes: flags, and the ids and indices of stations;
- ``X_lower`` and ``X_upper`` beside ``X``, which is how the command writes intervals;
- masks, whose empty cells mean "no";
- integers without a gap, which are mostly ids and codes too.

A *group* is the measurements that have the same dimensions, in any order. It is fitted as one
tensor, stacked along a last mode, so that those without gaps help to fill the others.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.axes import Axes

#: Attributes whose words name the variables that describe this one.
_DESCRIBING = ("bounds", "climatology", "coordinates", "cell_measures")
#: Attributes that only a variable of codes has.
_OF_CODES = (
    "flag_values",
    "flag_masks",
    "flag_meanings",
    "cf_role",
    "sample_dimension",
    "instance_dimension",
)


@dataclass(frozen=True)
class Survey:
    """What the rule needs to know of one variable of real numbers.

    Attributes
    ----------
    name : hashable
    dims : tuple
        What tells each of its dimensions from any other.
    size, gaps : int
        How many cells it has, and how many of them are empty.
    is_measurement : bool
        False for a mask, and for integers without a gap.
    """

    name: Any
    dims: tuple[Hashable, ...]
    size: int
    gaps: int
    is_measurement: bool

    @property
    def is_empty(self) -> bool:
        """Whether it has no value at all, and so nothing to be filled from."""
        return self.gaps == self.size


def survey(name: Hashable, dims: Sequence[Hashable], values: np.ndarray, whole: bool) -> Survey:
    """Count a variable's gaps, and judge by its values whether it is a measurement.

    Parameters
    ----------
    name, dims
        As in `Survey`.
    values : ndarray of floats
        With NaN in the gaps.
    whole : bool
        Whether its file holds it as integers with no scale.
    """
    empty = np.isnan(values)
    gaps = int(np.count_nonzero(empty))
    is_measurement = not _is_mask(str(name), values, empty) if gaps else not whole
    return Survey(name, tuple(dims), values.size, gaps, is_measurement)


def _is_mask(name: str, values: np.ndarray, empty: np.ndarray) -> bool:
    """Whether a variable with gaps holds 1 alone, or holds 1 and 0 and is called a mask.

    Under another name, 1 and 0 may be measured: rain or none, ice or none.
    """
    allowed = empty | (values == 1)
    if "mask" in name.lower():
        allowed |= values == 0
    return bool(allowed.all())


def describing_names(attribute_sets: Iterable[Mapping[Any, Any]]) -> set[str]:
    """The names that any of these attributes give as coordinates, bounds or cell measures."""
    return {
        word
        for attributes in attribute_sets
        for key in _DESCRIBING
        for word in str(attributes.get(key, "")).split()
    }


def holds_codes(attributes: Mapping[Any, Any]) -> bool:
    """Whether a variable's attributes say that it holds flags, ids or indices."""
    standard_name = str(attributes.get("standard_name", ""))
    return standard_name.endswith(("_flag", "_binary_mask")) or any(
        key in attributes for key in _OF_CODES
    )


def interval_names(names: Iterable[Hashable]) -> set[str]:
    """The names that the intervals of these variables have, or would have."""
    return {f"{name}_{side}" for name in names for side in ("lower", "upper")}


def by_dimensions(variables: Iterable[tuple[Any, Sequence[Hashable]]]) -> list[list[Any]]:
    """Sort (item, dimensions) pairs into lists of the items that have the same dimensions."""
    groups: dict[Hashable, list[Any]] = {}
    for item, dims in variables:
        repeats = max(Counter(dims).values()) > 1  # then no name says how to transpose it
        groups.setdefault(tuple(dims) if repeats else frozenset(dims), []).append(item)
    return list(groups.values())


def measurement_groups(surveys: Sequence[Survey]) -> list[list[Survey]]:
    """Group the measurements that have a value.

    Parameters
    ----------
    surveys : list of Survey
        Of the variables that their names and attributes do not rule out.

    Returns
    -------
    list of lists of Survey
        Groups with gaps come first, and among those the largest. If nothing is a measurement,
        every variable that has a value counts as one.
    """
    usable = [variable for variable in surveys if not variable.is_empty]
    measurements = [variable for variable in usable if variable.is_measurement] or usable
    groups = by_dimensions((variable, variable.dims) for variable in measurements)
    return sorted(
        groups, key=lambda group: (has_gaps(group), len(group) * group[0].size), reverse=True
    )


def has_gaps(group: Iterable[Survey]) -> bool:
    """Whether any of these variables has a gap."""
    return any(variable.gaps for variable in group)


def stacked_axes(axes: Axes, names: Sequence[Hashable]) -> Axes:
    """The axes of a group's tensor, from the `axes` of its first variable and all their `names`.

    They gain a last mode ``variable``, unless one variable has two modes or more, and so is a
    tensor by itself.
    """
    if len(names) == 1 and len(axes.shape) > 1:
        return axes
    mode = "variable"
    while mode in axes.names:
        mode += "_"
    labels = np.array([str(name) for name in names])
    return Axes((*axes.shape, len(names)), (*axes.names, mode), (*axes.labels, labels))


def transposed(array: np.ndarray, dims: Sequence[Hashable], to: Sequence[Hashable]) -> np.ndarray:
    """View an array whose dimensions are `dims` with the same dimensions in the order `to`."""
    if tuple(dims) == tuple(to):  # also where one is repeated
        return array
    return array.transpose([dims.index(dim) for dim in to])
