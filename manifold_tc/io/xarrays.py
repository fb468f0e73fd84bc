"""xarray objects: to observations, and back with their coordinates, attributes and encodings.

A form keeps each variable as its *parts*: the tuple (dimensions, data, attributes, encoding) that
`xarray.Variable` takes. Parts are copies, so later changes to the user's object do not reach them,
and they are plain enough to be saved with a model. The data of a variable in the tensor are None
where the observations can give them back exactly.

variables.py chooses the variables of a Dataset. xarray_encoding.py finds each one's gaps, and
keeps its encoding true.
"""

from __future__ import annotations

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._optional import require
from ..data.axes import Axes
from ..data.indices import check_shape
from ..data.labels import as_labels
from ..data.memory import require_dense
from ..data.messages import DataWarning, some_names, warn
from ..data.observations import Observations, from_array
from ..io_base.exact import Described, Held
from ..io_base.forms import Filler, Form, float_type
from .variables import (
    Survey,
    by_dimensions,
    describing_names,
    has_gaps,
    holds_codes,
    interval_names,
    measurement_groups,
    stacked_axes,
    survey,
    transposed,
)
from .xarray_encoding import is_raw, packing_of, put_fills, read_values, secure_encoding

if TYPE_CHECKING:
    import xarray as xr

Parts = tuple[Any, ...]

_TOO_LARGE_REMEDY = "Select a part of it with isel."
_NAMELESS = "the array"  # what a warning calls a DataArray that has no name


def axes_of(array: xr.DataArray) -> Axes:
    """The names of an array's dimensions, and their coordinates as labels."""
    labels = [as_labels(array.get_index(d)) if d in array.coords else None for d in array.dims]
    return Axes(array.shape, tuple(map(str, array.dims)), tuple(labels))


# DataArray


@dataclass(frozen=True, eq=False)
class DataArrayForm(Form):
    """The way back to a DataArray."""

    # Models of format 1 have these, with each coordinate as its name, dimensions, labels and
    # attributes. Later ones use `dtype` and `exact` alone.
    dims: tuple[Hashable, ...] = ()
    name: Hashable = None
    dtype: str = "float64"
    attrs: dict[str, object] = field(default_factory=dict)
    coords: tuple[tuple[Any, ...], ...] = ()
    #: The array's name, its parts, and the parts of each coordinate.
    exact: Held | Described | None = None

    def restore(self, filler: Filler) -> object:
        xarray = require("xarray", "io")
        model = filler.everywhere()
        if self.exact is None:
            coords = {name: tuple(rest) for name, *rest in self.coords}
            values = model.astype(self.dtype, copy=False)
            return xarray.DataArray(values, coords, self.dims, self.name, dict(self.attrs))
        name, parts, coordinates = self.exact.rebuild()
        title = _NAMELESS if name is None else name
        variable = _filled_variable(title, parts, model, _gaps(filler.observations), self.dtype)
        array = xarray.DataArray(variable, name=name)
        array.encoding = variable.encoding
        return _with_coordinates(array, coordinates)

    def left_out(self) -> list[str]:
        if self.exact is None:
            return []
        name, parts, coordinates = self.exact.rebuild()
        lost = [] if name is None else [f"the name {name}"]
        title = _NAMELESS if name is None else name
        return lost + _lost_beside_tensor({title: parts}, coordinates, parts[0])


def from_data_array(array: xr.DataArray) -> tuple[Observations, Form]:
    """Take a DataArray apart.

    Returns
    -------
    observations : Observations
        The entries that are no gaps, with the dimensions' names and coordinates.
    form : DataArrayForm
        The rest.
    """
    require_dense(check_shape(array.shape), 1, "Working", _TOO_LARGE_REMEDY)  # before it is loaded
    variable = _loaded(array.variable)
    values = _values_with_gaps(_NAMELESS if array.name is None else array.name, variable)
    obs = from_array(values, axes_of(array), allow_complex=True)
    exact = Held((array.name, _fitted_parts(variable), _coordinate_parts(array)))
    return obs, DataArrayForm(dtype=float_type(array.dtype), exact=exact)


# Dataset


class DatasetParts(NamedTuple):
    """What a `DatasetForm` holds. The order of the fields belongs to the format of saved models."""

    #: The variables in the tensor, in the order of its last mode.
    names: list[Hashable]
    #: Their dimensions, in the order of the tensor's first modes.
    dims: tuple[Hashable, ...]
    #: Every variable that is no coordinate.
    variables: dict[Hashable, Parts]
    coordinates: dict[Hashable, Parts]
    attrs: dict[Hashable, Any]
    encoding: dict[Hashable, Any]
    #: The variables and coordinates as a file would list them. Earlier models do not say.
    order: list[Hashable] | None = None


@dataclass(frozen=True, eq=False)
class DatasetForm(Form):
    """The way back to a Dataset, some of whose variables lie along the tensor's last mode."""

    #: The type of floats for each of those.
    dtypes: tuple[str, ...]
    #: The fields of `DatasetParts`, as a plain tuple.
    exact: Held | Described

    def parts(self) -> DatasetParts:
        """All of the Dataset that the tensor does not hold."""
        return DatasetParts(*self.exact.rebuild())

    def left_out(self) -> list[str]:
        held = self.parts()
        lost = [str(name) for name in held.variables if name not in held.names]
        if len(held.names) == 1 and len(held.dims) > 1:  # no mode has the name for a label
            lost.append(f"the name {held.names[0]}")
        if held.attrs:
            lost.append("the global attributes")
        fitted = {name: held.variables[name] for name in held.names}
        return lost + _lost_beside_tensor(fitted, held.coordinates, held.dims)

    def restore(self, filler: Filler) -> object:
        held = self.parts()
        shape = (*filler.observations.shape[: len(held.dims)], len(held.names))
        models, gaps = filler.everywhere().reshape(shape), _gaps(filler.observations).reshape(shape)
        variables = {}
        for name, parts in held.variables.items():
            if name in held.names:
                number, own_dims = held.names.index(name), parts[0]
                model = transposed(models[..., number], held.dims, own_dims)
                own_gaps = transposed(gaps[..., number], held.dims, own_dims)
                dtype = self.dtypes[number]
                variables[name] = _filled_variable(name, parts, model, own_gaps, dtype)
            else:
                variables[name] = _new_variable(*parts)
                secure_encoding(name, variables[name])
        dataset = require("xarray", "io").Dataset(variables, attrs=copy.deepcopy(held.attrs))
        dataset = _with_coordinates(dataset, held.coordinates)
        if held.order is not None:
            dataset = dataset[held.order]
        dataset.encoding = copy.deepcopy(held.encoding)
        return dataset


def from_dataset(
    dataset: xr.Dataset, names: list[Hashable] | None = None
) -> tuple[Observations, Form]:
    """Take a Dataset apart.

    Parameters
    ----------
    dataset : xarray.Dataset
    names : list, optional
        The variables of the tensor. By default they are chosen as below.

    Returns
    -------
    observations : Observations
        The entries of the largest group of variables that has gaps. Several variables, or one
        series, are stacked along a last mode, each in its own unit.
    form : DatasetForm
        The rest.
    """
    names = names or chosen_variables(dataset)
    dims = dataset[names[0]].dims
    axes = stacked_axes(axes_of(dataset[names[0]]), names)
    require_dense(check_shape(axes.shape), 2, "Working", _TOO_LARGE_REMEDY)
    fitted = {name: _loaded(dataset.variables[name]) for name in names}
    layers = [
        transposed(_values_with_gaps(name, variable), variable.dims, dims)
        for name, variable in fitted.items()
    ]
    obs = from_array(np.stack(layers, -1).reshape(axes.shape), axes)

    variables = {
        name: _fitted_parts(fitted[name]) if name in fitted else _whole_parts(array.variable)
        for name, array in dataset.data_vars.items()
    }
    attrs, encoding = copy.deepcopy((dataset.attrs, dataset.encoding))
    order = list(dataset.variables)
    parts = DatasetParts(names, dims, variables, _coordinate_parts(dataset), attrs, encoding, order)
    dtypes = tuple(float_type(variable.dtype) for variable in fitted.values())
    return obs, DatasetForm(dtypes, Held(tuple(parts)))


def chosen_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The names in the largest group that has gaps. A warning names others whose gaps stay."""
    surveys = [_survey(name, dataset.variables[name]) for name in _candidates(dataset)]
    intervals = interval_names(variable.name for variable in surveys)
    groups = measurement_groups([v for v in surveys if v.name not in intervals])
    if not groups:
        raise ValueError(
            "The Dataset has no variable of real numbers with a dimension and an observed entry. "
            f"Its variables are {some_names(list(map(str, dataset.data_vars))) or 'none'}."
        )
    chosen = [variable.name for variable in groups[0]]
    unfilled = [variable for variable in surveys if variable.gaps and variable.name not in chosen]
    if has_gaps(groups[0]):  # a mask is worth a word only if nothing else is filled
        unfilled = [v for v in unfilled if v.is_measurement or v.is_empty]
    if unfilled:
        fact = (
            f"The gaps of {some_names([str(variable.name) for variable in unfilled])} stay: they "
            f"have other dimensions than {some_names(list(map(str, chosen)))}, or no value at "
            "all, or look like intervals or masks."
        )
        remedy = "To fill those that have values, complete dataset[[name, ...]] too."
        warn(DataWarning(fact, remedy, code="unfilled-variables"))
    return chosen


def largest_group(dataset: xr.Dataset) -> list[Hashable]:
    """The names of the floats with the same dimensions that hold the most cells. None is loaded."""
    real = [name for name, array in dataset.data_vars.items() if array.dtype.kind != "c"]
    names = [name for name in _candidates(dataset[real]) if dataset[name].dtype.kind == "f"]
    intervals = interval_names(names)
    groups = by_dimensions((name, dataset[name].dims) for name in names if name not in intervals)
    if not groups:
        raise ValueError(
            "The Dataset has no variable of floats to fill. Its variables are "
            f"{some_names(list(map(str, dataset.data_vars))) or 'none'}."
        )
    return max(groups, key=lambda group: len(group) * dataset[group[0]].size)


def _candidates(dataset: xr.Dataset) -> list[Hashable]:
    """The variables of real numbers that their attributes do not rule out as measurements."""
    every = dataset.variables.values()  # xarray moves some attributes to the encoding
    describing = describing_names([v.attrs for v in every] + [v.encoding for v in every])
    names = []
    for name, array in dataset.data_vars.items():
        has_numbers = array.ndim and array.size and isinstance(array.dtype, np.dtype)
        if not has_numbers or name in describing or holds_codes(array.attrs):
            continue
        if array.dtype.kind == "c" and array.isnull().any():
            raise ValueError(
                f"The variable {name} holds complex values, and only real numbers can be "
                "completed. Drop it, or split it into its real and imaginary parts."
            )
        if array.dtype.kind in "iuf":
            names.append(name)
    return names


def _survey(name: Hashable, variable: xr.Variable) -> Survey:
    """Load one variable to count its gaps."""
    require_dense(variable.shape, 1, f"Reading {name}", _TOO_LARGE_REMEDY)
    packing = packing_of(variable)
    whole = packing.is_integer and not packing.scaled
    return survey(name, variable.dims, read_values(name, _loaded(variable)).array, whole)


# From variables to parts


def _loaded(variable: xr.Variable) -> xr.Variable:
    """A variable with its data in memory. The masks of Dask's chunks become NaN, as others do."""
    if variable.chunks is None:
        return variable
    return variable.copy(deep=False, data=variable.data.compute())


def _values_with_gaps(name: Hashable, variable: xr.Variable) -> np.ndarray:
    """A variable's data with NaN in every gap. Warn of the gaps that were not NaN or declared."""
    values = read_values(name, variable)
    for warning in values.warnings:
        warn(warning)
    return values.array


def _parts(variable: xr.Variable, data: object) -> Parts:
    return variable.dims, data, copy.deepcopy(variable.attrs), dict(variable.encoding)


def _whole_parts(variable: xr.Variable) -> Parts:
    """The parts of a variable, with a copy of its data. Those that Dask holds stay lazy."""
    return _parts(variable, variable.data.copy())


def _fitted_parts(variable: xr.Variable) -> Parts:
    """The parts of a variable in the tensor.

    They hold the data only where floats with NaN cannot: integers, and markers of gaps.
    """
    if variable.dtype.kind in "biu" or (is_raw(variable) and variable.dtype.kind != "c"):
        return _whole_parts(variable)
    return _parts(variable, None)


def _coordinate_parts(owner: xr.DataArray | xr.Dataset) -> dict[Hashable, Parts]:
    """The parts of each coordinate. An index keeps its zone, frequency, levels or intervals."""
    indexes = {name: owner.get_index(name) for name in owner.dims if name in owner.coords}
    return {
        name: _parts(c.variable, indexes[name]) if name in indexes else _whole_parts(c.variable)
        for name, c in owner.coords.items()
    }


def _lost_beside_tensor(
    fitted: Mapping[Hashable, Parts],
    coordinates: Mapping[Hashable, Parts],
    dims: tuple[Hashable, ...],
) -> list[str]:
    """Name the coordinates that label none of `dims`, and the attributes of everything else."""
    labels = {name: parts for name, parts in coordinates.items() if name in dims}
    lost = [f"the coordinate {name}" for name in coordinates if name not in labels]
    described = [name for name, (_, _, attrs, _) in {**fitted, **labels}.items() if attrs]
    return lost + [f"the attributes of {name}" for name in described]


# From parts to variables


def _gaps(obs: Observations) -> np.ndarray:
    """A mask of the cells that have no entry."""
    gaps = np.ones(obs.shape, bool)
    gaps[tuple(obs.indices.T)] = False
    return gaps


def _new_variable(dims: tuple[Hashable, ...], data: Any, attrs: Any, encoding: Any) -> xr.Variable:
    """A variable that shares nothing with the form, and so nothing with another fill."""
    variable = require("xarray", "io").Variable
    return variable(dims, data.copy(), copy.deepcopy(attrs), dict(encoding))


def _filled_variable(
    name: Hashable, parts: Parts, model: np.ndarray, gaps: np.ndarray, dtype: str
) -> xr.Variable:
    """A variable of the tensor, from a `model` that holds the given values beside the fills.

    Where its parts have no data, it gets the type `dtype`.
    """
    dims, data, attrs, encoding = parts
    if data is None:
        data = model.astype(dtype, copy=False)
    variable = _new_variable(dims, data, attrs, encoding)
    if model.dtype.kind != "c":  # no file packs complex numbers
        put_fills(name, variable, gaps, model)
    return variable


def _with_coordinates(owner: Any, coordinates: dict[Hashable, Parts]) -> Any:
    """Give a DataArray or a Dataset its coordinates."""
    xarray = require("xarray", "io")
    for name, (_, index, _, _) in coordinates.items():
        if getattr(index, "nlevels", 1) > 1:  # it brings a coordinate for each of its levels
            owner = owner.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, name))
    plain = {name: parts for name, parts in coordinates.items() if name not in owner.coords}
    owner = owner.assign_coords({name: _new_variable(*parts) for name, parts in plain.items()})
    for name, (_, _, attrs, encoding) in coordinates.items():
        coordinate = owner.coords[name].variable
        coordinate.attrs, coordinate.encoding = copy.deepcopy(attrs), dict(encoding)
        secure_encoding(name, coordinate)
    return owner
