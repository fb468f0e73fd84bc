"""Reading NetCDF. A gap is what the netCDF4 library masks; xarray decodes the coordinates.

A variable is named by its path through the file's groups, as in "ocean/sst". Several variables
with the same dimensions are read as one tensor, stacked along a last mode. netcdf_groups.py
chooses them.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ...data.knowledge import Features, Knowledge
from ...data.labels import as_labels
from ...data.messages import DataWarning, some_names
from ...io_base.contents import Contents, Options, choose_variable
from ...io_base.forms import float_type
from ...io_base.limits import FileError, check_claim, check_dense
from ..packing import Packing, invalid_values_warning
from ..variables import by_dimensions, describing_names, stacked_axes, transposed
from .netcdf_classic import check_classic_length
from .original import Original

#: The name that `write` gives a tensor that has none.
DEFAULT_NAME = "values"
_LABEL_BYTES = 100  # for each label while it is decoded, as dates may become objects


@dataclass(frozen=True)
class Variables:
    """Where in a file a tensor came from: the `style` of its contents.

    Attributes
    ----------
    names : tuple of str
        The variables that it holds.
    stacked : bool
        Whether they lie along a last mode, which the file does not have.
    markers : tuple of float
        The values that the user said mark a gap.
    original : Original
    """

    names: tuple[str, ...]
    stacked: bool
    markers: tuple[float, ...]
    original: Original


class File:
    """An open NetCDF file.

    Attributes
    ----------
    path : Path
    groups : list of netCDF4.Group
        The file itself, and every group at any depth.
    variables : dict
        Each ``netCDF4.Variable`` of those, by name.
    """

    def __init__(self, path: Path, root: Any) -> None:
        self.path = path
        self.groups = list(_groups(root))
        self.variables: dict[str, Any] = {
            f"{group.path}/{name}".lstrip("/"): variable
            for group in self.groups
            for name, variable in group.variables.items()
        }

    def numeric(self, asked: Sequence[str] = ()) -> dict[str, Any]:
        """The variables of real numbers, but for those that only describe others.

        One that does, such as a variable of cell bounds, is included if it is `asked` for.
        """
        owners = [*self.groups, *self.variables.values()]
        describing = describing_names(owner.__dict__ for owner in owners)
        return {
            name: variable
            for name, variable in self.variables.items()
            if _holds_real_numbers(variable) and variable.dimensions != (variable.name,)
            if name in asked or not {variable.name, name, f"/{name}"} & describing
        }

    def named_groups(self, names: Sequence[str]) -> list[list[str]]:
        """Check the variables that the user names, and group those with the same dimensions."""
        numeric = self.numeric(names)
        for name in names:
            if name not in numeric:
                found = some_names(list(numeric), 40) or "none"
                raise FileError(self.path, f"has no numeric variable {name!r}; it has {found}")
            if not numeric[name].ndim:
                raise FileError(self.path, f"its variable {name} is one number, with no dimension")
        return by_dimensions((name, dimensions_of(numeric[name])) for name in dict.fromkeys(names))


@contextmanager
def open_file(path: Path) -> Iterator[File]:
    """Open a NetCDF file for reading."""
    require("xarray", "io")
    check_classic_length(path)
    with require("netCDF4", "io").Dataset(path.resolve()) as root:
        yield File(path, root)


def _groups(group: Any) -> Iterator[Any]:
    yield group
    for inner in group.groups.values():
        yield from _groups(inner)


def _holds_real_numbers(variable: Any) -> bool:
    """Whether each cell is one real number, and not text, a record or a list of any length."""
    if variable.dtype is str or type(variable.datatype).__name__ == "VLType":
        return False
    return variable.dtype.kind in "biuf"


def dimensions_of(variable: Any) -> tuple[str, ...]:
    """The paths of a variable's dimensions. Two groups may each have their own "time"."""
    return tuple(f"{dim.group().path}/{dim.name}" for dim in variable.get_dims())


# Contents


def read_netcdf(path: Path, options: Options) -> Contents:
    """Read one variable in its own shape, as a mask is read.

    Parameters
    ----------
    path : Path
    options : Options
        Without `variable`, one variable must have more dimensions than all the others.

    Returns
    -------
    Contents
        Dense, with NaN in the gaps. It has one mode if a series was asked for.
    """
    with open_file(path) as file:
        name = options.variable
        if name is None:
            orders = {key: variable.ndim for key, variable in outermost(file.numeric()).items()}
            name = choose_variable(path, orders, options)
        contents = read_group(file, [name], options)
    axes = variable_axes(contents)
    return replace(contents, axes=axes, values=contents.values.reshape(axes.shape))


def outermost(variables: dict[str, Any]) -> dict[str, Any]:
    """The variables that are in no group, if one of them is a tensor. Otherwise, all of them."""
    top = {name: variable for name, variable in variables.items() if "/" not in name}
    return top if any(variable.ndim >= 2 for variable in top.values()) else variables


def read_group(file: File, names: Sequence[str], options: Options) -> Contents:
    """Read variables that have the same dimensions, as one tensor.

    Parameters
    ----------
    file : File
    names : list of str
        The first gives the order of the modes.
    options : Options
        Only `missing` is used, so that each variable meets its markers in its own type.

    Returns
    -------
    Contents
        Dense, with NaN in the gaps. Its `style` is a `Variables`.
    """
    names, *other_groups = file.named_groups(names)
    if other_groups:
        raise FileError(
            file.path,
            f"{names[0]} and {other_groups[0][0]} have different dimensions, and make no single "
            "tensor; name only variables that share theirs",
        )
    members = {name: file.variables[name] for name in names}
    first = members[names[0]]
    check_dense(file.path, (*first.shape, len(names)))
    check_claim(file.path, _LABEL_BYTES * float(sum(first.shape)), f"labelling {names[0]}")

    markers = numeric_markers(options)
    layers = [
        transposed(decoded(variable, markers), dimensions_of(variable), dimensions_of(first))
        for variable in members.values()
    ]
    coordinates = [_coordinate(dimension) for dimension in first.get_dims()]
    labels = tuple(None if along is None else _labels(along) for along in coordinates)
    axes = stacked_axes(Axes(first.shape, first.dimensions, labels), names)
    stacked = len(axes.shape) > first.ndim
    values = np.stack(layers, axis=-1) if stacked else layers[0]

    knowledge = Knowledge(features=_features(file, first), variable=None if stacked else names[0])
    axes = replace(axes, knowledge=knowledge)

    used = [*members.values(), *coordinates]
    others = [key for key, other in file.variables.items() if all(other is not v for v in used)]
    left_out = [*others, *_lost_descriptions(file, members, coordinates, stacked)]
    noun = "variables" if len(names) > 1 else "variable"
    return Contents(
        replace(axes, left_out=tuple(left_out)),
        values,
        style=Variables(tuple(names), stacked, markers, Original.of(file.path, others)),
        notes=[f"NetCDF {noun} {some_names(names)}; NaN, fill values and invalid values are gaps"],
        warnings=[w for name, v in members.items() for w in _invalid_values(name, v)],
        others=others,
    )


def _features(file: File, variable: Any) -> tuple[Features, ...]:
    """The numbers that a variable's attribute ``coordinates`` lists for one of its dimensions."""
    listed = str(variable.__dict__.get("coordinates", "")).split()
    found = []
    for mode, dimension in enumerate(dimensions_of(variable)):
        along = {
            name: decoded(other, ())
            for name in listed
            if (other := file.variables.get(name)) is not None
            and list(dimensions_of(other)) == [dimension]
            and name not in variable.dimensions
            and getattr(other.dtype, "kind", "") in ("i", "u", "f")
            and not holds_times(other)
        }
        if along:
            values = np.column_stack(list(along.values())).astype(np.float64)
            found.append(Features(mode, np.where(np.isinf(values), np.nan, values), tuple(along)))
    return tuple(found)


def variable_axes(contents: Contents) -> Axes:
    """The axes of any contents, less the last mode if NetCDF variables are stacked along it."""
    axes = contents.axes
    if not (isinstance(contents.style, Variables) and contents.style.stacked):
        return axes
    return Axes(axes.shape[:-1], axes.names[:-1], axes.labels[:-1])


def _lost_descriptions(
    file: File, members: dict[str, Any], coordinates: list[Any], stacked: bool
) -> list[str]:
    """Name what the file says of a tensor beyond its values and labels, for `Axes.left_out`."""
    lost = []
    if not stacked:  # or else the names are labels
        lost += [f"the name {name}" for name in members if name != DEFAULT_NAME]
    if any(group.ncattrs() for group in file.groups):
        lost.append("the global attributes")
    described = members | {along.name: along for along in coordinates if along is not None}
    for name, variable in described.items():
        attributes = set(variable.ncattrs()) - {"_FillValue", "_Encoding"}
        if name not in members and holds_times(variable):  # the labels are the dates themselves
            attributes -= {"units", "calendar"}
        if attributes:
            lost.append(f"the attributes of {name}")
    return lost


def holds_times(variable: Any) -> bool:
    """Whether a variable counts from a date, as in "days since 2000-01-01"."""
    return " since " in str(variable.__dict__.get("units", ""))


# Values


def numeric_markers(options: Options) -> tuple[float, ...]:
    """The numbers that the user says mark a gap."""
    return tuple(marker for marker in options.missing or () if not isinstance(marker, str))


def packing_of(variable: Any) -> Packing:
    """The packing of a ``netCDF4.Variable``."""
    return Packing.of(variable.dtype, variable.__dict__)


def decoded(variable: Any, markers: Sequence[float] = ()) -> np.ndarray:
    """A variable's values in their real units, with NaN in its gaps and in place of `markers`."""
    variable.set_auto_maskandscale(True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "(?s).*cannot be safely cast")
        masked = variable[...]
    values = np.ma.getdata(masked).astype(float_type(masked.dtype), copy=False)
    values[np.ma.getmaskarray(masked)] = np.nan
    packing = packing_of(variable)
    if not packing.is_integer and not packing.scaled:
        # netCDF4 passes over a marker such as -999.9 if it is a double and the data are not.
        values[packing.is_marker(values) | packing.is_outside(values)] = np.nan
    if markers:
        values[np.isin(values, np.array(markers, values.dtype))] = np.nan
    return values


def stored(variable: Any) -> np.ndarray:
    """A variable's numbers as the file holds them."""
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[...])


def _invalid_values(name: str, variable: Any) -> list[DataWarning]:
    """A warning if some gaps are values outside the valid range, which the user may not expect."""
    packing = packing_of(variable)
    if not packing.limited:
        return []
    numbers = packing.view(stored(variable))
    count = int(np.count_nonzero(packing.is_outside(numbers) & ~packing.is_marker(numbers)))
    return [invalid_values_warning(name, count, numbers.size)] if count else []


# Labels


def _coordinate(dimension: Any) -> Any:
    """The variable that labels a dimension, or None."""
    variable = dimension.group().variables.get(dimension.name)
    if variable is None or variable.dimensions[:1] != (dimension.name,):
        return None
    letters = variable.ndim == 2 and variable.dtype == "S1"  # how a classic file holds text
    return variable if variable.ndim == 1 or letters else None


def _labels(variable: Any) -> np.ndarray:
    """A coordinate's labels, with times decoded where xarray can."""
    xarray = require("xarray", "io")
    check_claim(Path(variable.group().filepath()), 8.0 * math.prod(variable.shape), variable.name)
    variable.set_auto_chartostring(False)
    raw = xarray.Dataset({"labels": (variable.dimensions, stored(variable), variable.__dict__)})
    try:
        labels = xarray.decode_cf(raw, decode_timedelta=False)["labels"].values
    except (ValueError, OverflowError):  # units such as "months since" have no fixed length
        labels = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)["labels"].values
    return as_labels(labels)
