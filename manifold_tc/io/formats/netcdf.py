"""NetCDF, through xarray."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np

from ..._optional import require
from ..atomic import atomic_path
from ..contents import Contents, Options, choose_variable
from ..forms import float_type
from ..labelled import data_array_axes
from ..limits import check_claim, check_dense

if TYPE_CHECKING:
    import xarray as xr

# What the library leaves in entries that were never written, if no fill value is declared.
_UNWRITTEN = {"i2": -32767, "i4": -2147483647, "f4": 9.969209968386869e36}
_UNWRITTEN.update(f8=_UNWRITTEN["f4"], i8=-9223372036854775806, u2=65535, u4=4294967295)
_PACKING = ("dtype", "scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


@dataclass(frozen=True)
class Dataset:
    dataset: xr.Dataset
    name: str


def _engine(classic: bool) -> Literal["scipy", "netcdf4"]:
    if classic:  # netCDF4 reads zeros past the end of a file that was cut short
        return "scipy"
    require("netCDF4", "io")
    return "netcdf4"


def read_netcdf(path: Path, options: Options) -> Contents:
    xarray = require("xarray", "io")
    with open(path, "rb") as file:
        engine = _engine(file.read(4) in (b"CDF\x01", b"CDF\x02"))
    with xarray.open_dataset(path.resolve(), engine=engine, decode_cf=False) as raw:
        helpers = {
            word
            for variable in raw.variables.values()
            for key in ("bounds", "coordinates")
            for word in str(variable.attrs.get(key, "")).split()
        }
        orders = {
            str(name): array.ndim
            for name, array in raw.data_vars.items()
            if array.dtype.kind in "biuf" and (name not in helpers or name == options.variable)
        }
        name = choose_variable(path, orders, options)
        check_dense(path, raw[name].shape)
        check_claim(path, raw.nbytes, "loading the variables")
        raw.load()
    stored = raw.variables[name]
    unwritten = _UNWRITTEN.get(stored.dtype.str[1:])
    if "_FillValue" not in stored.attrs and unwritten is not None:
        marker = stored.dtype.type(unwritten)
        if (stored.values == marker).any():
            stored.attrs["_FillValue"] = marker
    try:
        dataset = xarray.decode_cf(raw, decode_timedelta=False).load()
    except ValueError:  # units such as "months since", which have no fixed length
        dataset = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False).load()
    array = dataset[name]
    return Contents.of_array(
        path,
        array.values,
        axes=data_array_axes(array),
        style=Dataset(dataset, name),
        notes=[f"NetCDF variable {name}; NaN and the fill value are gaps"],
    )


def write_netcdf(contents: Contents, path: Path) -> None:
    """Into the dataset that it came from, or else as the variable ``values``."""
    xarray = require("xarray", "io")
    engine = _engine(classic=False)
    contents, axes = contents.dense(), contents.axes
    if isinstance(contents.style, Dataset):
        dataset, name = contents.style.dataset.copy(), contents.style.name
        template = dataset[name]
    else:
        dims, coords = [re.sub(r"^\W|/|\s$", "_", name) for name in axes.column_names], {}
        for mode, labels in enumerate(axes.labels):
            if labels is not None:
                typed = axes.typed(mode)  # text stays text, as 007 must, unless it spells dates
                coords[dims[mode]] = (
                    typed if typed is not None and typed.dtype.kind == "M" else labels
                )
        dataset, name = xarray.Dataset(), "values"
        template = xarray.DataArray(contents.values, coords, dims)
    extras = {f"{name}_{key}": values for key, values in contents.extras.items()}
    for key, values in {name: contents.values, **extras}.items():
        array = template.copy(data=np.asarray(values, float_type(values.dtype)))
        if any(word in array.encoding for word in ("scale_factor", "add_offset")):
            for word in ("valid_range", "valid_min", "valid_max"):  # these are in packed units
                array.attrs.pop(word, None)
        array.encoding = {k: v for k, v in array.encoding.items() if k not in _PACKING}
        dataset[key] = array
    with atomic_path(path) as draft:
        dataset.to_netcdf(draft, engine=engine)
