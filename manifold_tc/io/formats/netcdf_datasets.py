"""Writing an xarray object as a NetCDF file that reads back equal to it.

`to_netcdf` alone would round data to a packing that no longer suits them, add a ``_FillValue`` to
variables that had none, and stop at a label or an attribute of a type that NetCDF lacks. Here each
of those is kept, or else changed with a warning.
"""

from __future__ import annotations

import errno
import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.labels import as_labels
from ...data.messages import DataWarning, some_names, warn
from ...io_base.atomic import atomic_path
from ..xarray_encoding import secure_encoding
from .netcdf import DEFAULT_NAME

if TYPE_CHECKING:
    import xarray as xr


def write_dataset(data: xr.Dataset | xr.DataArray, path: Path, is_fill: bool = False) -> None:
    """Write an xarray object, atomically, and leave it as it is.

    Parameters
    ----------
    data : Dataset or DataArray
        A DataArray becomes a variable of its own name, or ``values`` if it has none.
    path : Path
    is_fill : bool
        Whether `data` comes straight from a fill, which has secured the encodings of its
        variables. Checking again would take the fills for given values, which no packing holds
        exactly, and so drop every packing.
    """
    changed: list[str] = []
    dataset = _with_storable_layout(_as_dataset(data), changed)
    _make_attributes_storable("the file", dataset.attrs, changed)
    for name, variable in dataset.variables.items():
        _make_attributes_storable(name, variable.attrs, changed)
        if not is_fill:
            secure_encoding(name, variable)
        if variable.dtype.kind in "fmMO" and not _needs_fill_value(variable):
            variable.encoding.setdefault("_FillValue", None)  # or xarray adds one to all floats
        if "source" in variable.encoding and "coordinates" not in variable.attrs:
            variable.encoding.setdefault("coordinates", None)  # or xarray lists all that fit
    _encode_unsigned(dataset)
    with netcdf_draft(path) as draft:
        dataset.to_netcdf(draft, engine="netcdf4")
    if changed:
        fact = f"NetCDF cannot hold these as they are, so {path} differs in {some_names(changed)}."
        warn(DataWarning(fact, code="changed-for-netcdf"))


@contextmanager
def netcdf_draft(path: Path) -> Iterator[Path]:
    """`atomic_path`, for a block in which netCDF4 writes. It reports a full disk as OSError."""
    try:
        with atomic_path(path) as draft:
            yield draft
    except RuntimeError as error:  # all that netCDF4 has for a full disk
        reason = f"{error}. The disk may be full; nothing was written"
        raise OSError(errno.EIO, reason, str(path)) from error


def valid_name(name: Hashable) -> str:
    """A name as text, with "_" for each character that NetCDF forbids in that place."""
    return re.sub(r"^\W|/|\s$|^$", "_", str(name))


def _as_dataset(data: Any) -> xr.Dataset:
    """Make a Dataset of an xarray object: the same data, with its own attributes and encodings."""
    if isinstance(data, require("xarray", "io").DataArray):
        name = DEFAULT_NAME if data.name is None else data.name
        while name in data.coords or name in data.dims:
            name = f"{name}_"
        data = data.to_dataset(name=name)
    return data.copy(deep=False)


def _with_storable_layout(dataset: xr.Dataset, changed: list[str]) -> xr.Dataset:
    """Replace the indexes, types and names that NetCDF lacks, and add each to `changed`."""
    for dim in list(dataset.dims):
        if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1:
            dataset = dataset.reset_index(dim)  # its levels stay, as coordinates
            changed.append(f"the index of {dim}")
    for name, variable in list(dataset.variables.items()):
        values = _storable_values(name, variable)
        if values is not None:
            dataset[name] = variable.dims, values, variable.attrs
            changed.append(f"the type of {name}")
    every_name = dict.fromkeys([*dataset.variables, *dataset.dims])
    renamed = {name: valid_name(name) for name in every_name if valid_name(name) != name}
    changed += [f"the name {name}" for name in renamed]
    return dataset.rename(renamed) if renamed else dataset


def _storable_values(name: Hashable, variable: xr.Variable) -> np.ndarray | None:
    """The nearest data that NetCDF can hold, or None if it can hold the variable's own."""
    dtype = variable.dtype
    if dtype.kind == "c":
        raise ValueError(
            f"{name} holds complex values, and only real numbers can be written. Split it into its "
            "real and imaginary parts."
        )
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        if dtype.kind == "f" and dtype.itemsize not in (4, 8):
            return variable.values.astype(np.float32 if dtype.itemsize < 4 else np.float64)
        return None
    if isinstance(dtype, np.dtype):
        items = variable.values.ravel().tolist()
        present = [item for item in items if item is not None and item == item]  # not NaN
        kinds = {type(item) for item in present}
        is_calendar = all(kind.__module__.startswith("cftime") for kind in kinds)
        if is_calendar or kinds <= {str, np.str_} or kinds == {bytes}:
            return None
    else:  # one of pandas' own types, such as periods, categories or times with a zone
        items = list(variable.to_index())
        if all(isinstance(item, str) for item in items) and "str" in dtype.name:
            return None
    return as_labels(items).reshape(variable.shape)


def _make_attributes_storable(owner: Hashable, attrs: dict[Any, Any], changed: list[str]) -> None:
    """Turn into text each attribute that is neither text nor numbers, and add it to `changed`."""
    storable = {}
    for key, value in attrs.items():
        fits = _is_storable(value)
        storable[valid_name(key)] = value if fits else str(value)
        if not fits or valid_name(key) != key:
            changed.append(f"the attribute {key} of {owner}")
    attrs.clear()
    attrs.update(storable)


def _is_storable(value: object) -> bool:
    """Whether an attribute is text or a number, or a flat list of either."""
    if not isinstance(value, str | bytes | int | float | np.generic | np.ndarray | list | tuple):
        return False
    try:
        array = np.asarray(value)
    except ValueError:  # lists of unequal lengths
        return False
    return array.ndim <= 1 and array.dtype.kind in "iufSU" and array.dtype != np.float16


def _encode_unsigned(dataset: xr.Dataset) -> None:
    """Turn into stored numbers each ``_Unsigned`` variable whose only marker is ``missing_value``.

    xarray gives those a ``_FillValue`` too, whatever their encoding says. It is taken off here.
    """
    for name in list(dataset.data_vars):
        variable = dataset.variables[name]
        encoding = variable.encoding
        if {"_Unsigned", "missing_value"} <= encoding.keys() and encoding.get("_FillValue") is None:
            encoded = require("xarray", "io").conventions.encode_cf_variable(variable, name=name)
            encoded.attrs.pop("_FillValue", None)
            dataset[name] = encoded


def _needs_fill_value(variable: xr.Variable) -> bool:
    """Whether a variable may have gaps, which readers other than xarray know only by a marker.

    One that came from a file goes back with the markers that it had, even if those are none.
    """
    if variable.dtype.kind == "f" and {"dtype", "source"} <= variable.encoding.keys():
        return False
    return variable.chunks is not None or bool(variable.isnull().any())
