"""xarray objects: to observations, and back with their coordinates and attributes."""

from __future__ import annotations

import copy
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..data.axes import Axes
from ..data.indices import check_shape
from ..data.labels import as_labels
from ..data.memory import require_dense
from ..data.messages import some_names, warn
from ..data.observations import Observations, from_array
from .exact import Described, Held
from .forms import Filler, Form, float_type

if TYPE_CHECKING:
    import xarray as xr

_PACKING = ("dtype", "scale_factor", "add_offset")  # of an encoding; fills may not fit it
_DESCRIBING = ("bounds", "climatology", "coordinates")  # attributes that name helper variables
_FLAGS = ("flag_values", "flag_masks", "flag_meanings")
_REMEDY = "Select a part of it with isel."


def _parts(variable: xr.Variable, data: object, filled: bool = False) -> tuple[Any, ...]:
    """The arguments of ``xarray.Variable``, which the user's later changes leave alone."""
    encoding = {k: v for k, v in variable.encoding.items() if not (filled and k in _PACKING)}
    return variable.dims, data, copy.deepcopy(variable.attrs), encoding


def _kept(variable: xr.Variable) -> tuple[Any, ...]:
    """The `_parts` of a variable that is not filled. One that Dask holds stays lazy."""
    return _parts(variable, variable.data.copy())


def _coordinates(owner: xr.DataArray | xr.Dataset) -> dict[Hashable, tuple[Any, ...]]:
    """The `_parts` of each coordinate. An index keeps its zone, frequency, levels or intervals."""
    indexes = {name: owner.get_index(name) for name in owner.dims if name in owner.coords}
    return {
        name: _parts(coord.variable, indexes[name]) if name in indexes else _kept(coord.variable)
        for name, coord in owner.coords.items()
    }


def _with_coordinates(owner: Any, coordinates: dict[Hashable, tuple[Any, ...]]) -> Any:
    xarray = require("xarray", "io")
    stacked = {name: p[1] for name, p in coordinates.items() if getattr(p[1], "nlevels", 1) > 1}
    for name, index in stacked.items():
        owner = owner.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, name))
    plain = {name: parts for name, parts in coordinates.items() if name not in owner.coords}
    owner = owner.assign_coords({name: _variable(*parts) for name, parts in plain.items()})
    for name, (_, _, attrs, encoding) in coordinates.items():
        coord = owner.coords[name].variable
        coord.attrs, coord.encoding = copy.deepcopy(attrs), dict(encoding)
    return owner


def _variable(dims: tuple[Hashable, ...], data: Any, attrs: Any, encoding: Any) -> xr.Variable:
    """A variable that shares nothing with another fill."""
    variable = require("xarray", "io").Variable
    return variable(dims, data.copy(), copy.deepcopy(attrs), dict(encoding))


def axes_of(array: xr.DataArray) -> Axes:
    """The names of an array's dimensions, and their coordinates as labels."""
    labels = [as_labels(array.get_index(d)) if d in array.coords else None for d in array.dims]
    return Axes(array.shape, tuple(map(str, array.dims)), tuple(labels))


@dataclass(frozen=True, eq=False)
class DataArrayForm(Form):
    # Format 1 has these, with each coordinate as its name, dimensions, labels and attributes.
    dims: tuple[Hashable, ...] = ()
    name: Hashable = None
    dtype: str = "float64"
    attrs: dict[str, object] = field(default_factory=dict)
    coords: tuple[tuple[Any, ...], ...] = ()
    #: The name, the `_parts` without the data, and the `_coordinates`.
    exact: Held | Described | None = None

    def restore(self, filler: Filler) -> object:
        xarray = require("xarray", "io")
        values = filler.everywhere().astype(self.dtype, copy=False)
        if self.exact is None:
            coords = {name: tuple(rest) for name, *rest in self.coords}
            return xarray.DataArray(values, coords, self.dims, self.name, dict(self.attrs))
        name, (dims, _, attrs, encoding), coordinates = self.exact.rebuild()
        array = xarray.DataArray(values, dims=dims, name=name, attrs=copy.deepcopy(attrs))
        array.encoding = dict(encoding)
        return _with_coordinates(array, coordinates)


def from_data_array(array: xr.DataArray) -> tuple[Observations, Form]:
    require_dense(check_shape(array.shape), 1, "Working", _REMEDY)  # it may not be loaded yet
    obs = from_array(array.values, axes_of(array))
    exact = Held((array.name, _parts(array.variable, None, filled=True), _coordinates(array)))
    return obs, DataArrayForm(dtype=float_type(array.dtype), exact=exact)


@dataclass(frozen=True, eq=False)
class DatasetForm(Form):
    """A Dataset, some of whose variables lie along the tensor's last mode."""

    dtypes: tuple[str, ...]
    #: The names of those, their dimensions, the `_parts` of every variable, the `_coordinates`,
    #: the attributes and the encoding.
    exact: Held | Described

    def other_variables(self) -> list[str]:
        """The names of the variables that are not in the tensor."""
        names, _, variables, *_ = self.exact.rebuild()
        return [str(name) for name in variables if name not in names]

    def restore(self, filler: Filler) -> object:
        names, dims, variables, coordinates, attrs, encoding = self.exact.rebuild()
        stack = filler.everywhere()
        stack = stack.reshape(*stack.shape[: len(dims)], len(names))
        restored = {}
        for name, (own, data, *rest) in variables.items():
            if name in names:
                number = names.index(name)
                data = stack[..., number].transpose([dims.index(dim) for dim in own])
                data = data.astype(self.dtypes[number], copy=False)
            restored[name] = _variable(own, data, *rest)
        dataset = require("xarray", "io").Dataset(restored, attrs=copy.deepcopy(attrs))
        dataset.encoding = copy.deepcopy(encoding)
        return _with_coordinates(dataset, coordinates)


def from_dataset(dataset: xr.Dataset) -> tuple[Observations, Form]:
    """The variables that share dimensions, stacked along a last mode in their own units."""
    names = _chosen_variables(dataset)
    first = dataset[names[0]]
    axes = axes_of(first)
    if len(names) > 1 or first.ndim == 1:
        mode = "variable"
        while mode in axes.names:
            mode += "_"
        labels = np.array(list(map(str, names)))
        axes = Axes((*axes.shape, len(names)), (*axes.names, mode), (*axes.labels, labels))
    require_dense(check_shape(axes.shape), 2, "Working", _REMEDY)
    stack = np.stack([dataset[name].variable.transpose(*first.dims).values for name in names], -1)
    obs = from_array(stack.reshape(axes.shape), axes)
    variables = {
        name: _parts(array.variable, None, filled=True) if name in names else _kept(array.variable)
        for name, array in dataset.data_vars.items()
    }
    own = copy.deepcopy((dataset.attrs, dataset.encoding))
    exact = Held((names, first.dims, variables, _coordinates(dataset), *own))
    return obs, DatasetForm(tuple(float_type(dataset[name].dtype) for name in names), exact)


def _measurements(dataset: xr.Dataset) -> list[Hashable]:
    """The variables of floats, less flags and bounds. Integers, which have no gaps, are mostly
    ids and codes, and count only where there is nothing else.
    """
    helpers = {
        word
        for variable in dataset.variables.values()
        for key in _DESCRIBING
        for word in str(variable.attrs.get(key) or variable.encoding.get(key) or "").split()
    }
    kinds = {
        name: array.dtype.kind
        for name, array in dataset.data_vars.items()
        if array.ndim and array.size and isinstance(array.dtype, np.dtype)
        if name not in helpers and not any(key in array.attrs for key in _FLAGS)
    }
    floats = [name for name, kind in kinds.items() if kind == "f"]
    return floats or [name for name, kind in kinds.items() if kind in "iu"]


def _chosen_variables(dataset: xr.Dataset) -> list[Hashable]:
    """Of the sets of measurements that have the same dimensions, the largest that has gaps."""
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    gaps = {}
    for name in _measurements(dataset):
        array = dataset[name]
        require_dense(array.shape, 1, f"Reading {name}", _REMEDY)
        gaps[name] = int(array.isnull().sum())
        if gaps[name] < array.size:
            groups.setdefault(frozenset(array.dims), []).append(name)
    if not groups:
        raise ValueError(
            "The Dataset has no variable of real numbers with a dimension and an observed entry. "
            f"Its variables are {some_names(list(map(str, dataset.data_vars))) or 'none'}."
        )
    chosen = max(
        groups.values(),
        key=lambda names: (any(map(gaps.get, names)), len(names) * dataset[names[0]].size),
    )
    if left := [str(name) for name, count in gaps.items() if count and name not in chosen]:
        warn(
            f"The gaps of {some_names(left)} stay: they have other dimensions than "
            f"{some_names(list(map(str, chosen)))}, or no value at all. To fill those that have "
            "values, complete dataset[[name, ...]] too."
        )
    return chosen
