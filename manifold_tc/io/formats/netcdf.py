"""Reading NetCDF. A gap is what the netCDF4 library masks; xarray decodes the coordinates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ...data.labels import as_labels
from ..contents import Contents, Options, choose_variable
from ..forms import float_type
from ..limits import check_claim, check_dense
from .netcdf_packing import Packing
from .original import Original

_LABEL_BYTES = 100  # for each label while it is decoded, as dates may become objects


@dataclass(frozen=True)
class Variable:
    name: str  # with its groups, as in "ocean/sst"
    original: Original


def read_netcdf(path: Path, options: Options) -> Contents:
    require("xarray", "io")
    _check_classic_length(path)
    with require("netCDF4", "io").Dataset(path.resolve()) as file:
        variables = dict(_variables(file))
        name = _choose(path, variables, options)
        variable = variables[name]
        check_dense(path, variable.shape)
        check_claim(path, _LABEL_BYTES * float(sum(variable.shape)), f"labelling {name}")
        values, doubts = decoded(variable), _invalid_values(variable, name)
        coordinates = [_coordinate(dimension) for dimension in variable.get_dims()]
        labels = tuple(None if along is None else _labels(along) for along in coordinates)
        axes = Axes(values.shape, variable.dimensions, labels)
        own = [variable, *coordinates]
        others = [key for key, other in variables.items() if all(other is not v for v in own)]
    contents = Contents.of_array(
        path,
        values,
        axes=axes,
        style=Variable(name, Original.of(path, others)),
        notes=[f"NetCDF variable {name}; NaN, fill values and invalid values are gaps"],
    )
    contents.warnings, contents.others = doubts, others
    return contents


def _check_classic_length(path: Path) -> None:
    """Raise if a classic file was cut short: netCDF4 would read zeros past its end."""
    import scipy.io

    with open(path, "rb") as file:
        if file.read(4) not in (b"CDF\x01", b"CDF\x02"):
            return
        file.seek(0)
        scipy.io.netcdf_file(file, mmap=True).close()  # maps each variable, and reads none


def _variables(group: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, variable in group.variables.items():
        yield prefix + name, variable
    for name, inner in group.groups.items():
        yield from _variables(inner, f"{prefix}{name}/")


def _choose(path: Path, variables: dict[str, Any], options: Options) -> str:
    helpers = {
        word
        for variable in variables.values()
        for key in ("bounds", "coordinates")
        for word in str(variable.__dict__.get(key, "")).split()
    }
    orders = {
        name: variable.ndim
        for name, variable in variables.items()
        if isinstance(getattr(variable.datatype, "dtype", variable.datatype), np.dtype)
        and type(variable.datatype).__name__ != "VLType"
        and variable.dtype.kind in "biuf"
        and variable.dimensions != (variable.name,)
        and (variable.name not in helpers or name == options.variable)
    }
    top = {name: order for name, order in orders.items() if "/" not in name}
    in_top = options.variable is None and max(top.values(), default=0) >= 2
    return choose_variable(path, top if in_top else orders, options)


def decoded(variable: Any) -> np.ndarray:
    """A variable's values in their real units, with NaN in the gaps."""
    variable.set_auto_maskandscale(True)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "(?s).*cannot be safely cast")
        masked = variable[...]
    values = np.ma.getdata(masked).astype(float_type(masked.dtype), copy=False)
    values[np.ma.getmaskarray(masked)] = np.nan
    packing = Packing.of(variable)
    if packing.dtype.kind == "f" and not packing.scaled:
        # netCDF4 passes over a marker such as -999.9 if it is a double and the data are not.
        values[packing.is_marker(values) | packing.is_outside(values)] = np.nan
    return values


def stored(variable: Any) -> np.ndarray:
    """A variable's values as the file holds them."""
    variable.set_auto_maskandscale(False)
    return np.asarray(variable[...])


def _invalid_values(variable: Any, name: str) -> list[str]:
    packing = Packing.of(variable)
    if not packing.limited:
        return []
    values = packing.view(stored(variable))
    count = np.count_nonzero(packing.is_outside(values) & ~packing.is_marker(values))
    doubt = f"{count:,} of the {math.prod(values.shape):,} values of {name} are outside its valid"
    return [f"{doubt} range, and are taken for gaps"] if count else []


def _coordinate(dimension: Any) -> Any:
    variable = dimension.group().variables.get(dimension.name)
    if variable is None or variable.dimensions[:1] != (dimension.name,):
        return None
    letters = variable.ndim == 2 and variable.dtype == "S1"  # how a classic file holds text
    return variable if variable.ndim == 1 or letters else None


def _labels(variable: Any) -> np.ndarray:
    xarray = require("xarray", "io")
    check_claim(Path(variable.group().filepath()), 8.0 * math.prod(variable.shape), variable.name)
    variable.set_auto_chartostring(False)
    raw = xarray.Dataset({"labels": (variable.dimensions, stored(variable), variable.__dict__)})
    try:
        labels = xarray.decode_cf(raw, decode_timedelta=False)["labels"].values
    except (ValueError, OverflowError):  # units such as "months since" have no fixed length
        labels = xarray.decode_cf(raw, decode_times=False, decode_timedelta=False)["labels"].values
    return as_labels(labels)
