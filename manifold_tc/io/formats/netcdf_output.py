"""Writing a filled tensor as NetCDF.

If it came from a NetCDF file, the output is a copy of that file in which only the gaps change:
each variable keeps its type and packing (see packing.py), and its given numbers are never encoded
again. Any other tensor becomes a new file, through netcdf_datasets.py.
"""

from __future__ import annotations

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.messages import DataWarning, warn
from ...io_base.contents import Contents
from ...io_base.forms import float_type
from ..packing import CODING, RANGE, ROUNDING, Packing, warn_of_clipping, warn_of_rounding
from ..variables import transposed
from .hdf5_links import link_names
from .netcdf import (
    DEFAULT_NAME,
    Variables,
    decoded,
    dimensions_of,
    packing_of,
    stored,
    variable_axes,
)
from .netcdf_datasets import netcdf_draft, valid_name
from .netcdf_datasets import write_dataset as write_dataset
from .original import Original, warn_left_out

if TYPE_CHECKING:
    import xarray as xr

_REMEDY = "A .npz file would hold them as they are."
#: Attributes with which the libraries round all that they write, given values included.
_ROUNDING_ATTRIBUTES = re.compile(rf"{ROUNDING}|_Quantize\w+")
#: Attributes that describe a variable's own numbers, and would be false of its bounds.
_OWN_ATTRIBUTES = (*CODING, *RANGE, ROUNDING, "actual_range")
_COMPRESSORS = ("zlib", "zstd", "szip", "bzip2")


def write_netcdf(contents: Contents, path: Path) -> None:
    """Write one tensor: into a copy of its NetCDF file, or else as the variable ``values``."""
    write_groups([contents], path)


def write_groups(tensors: Sequence[Contents], path: Path) -> None:
    """Write filled tensors into one file, atomically.

    Parameters
    ----------
    tensors : list of Contents
        One tensor, or several groups of variables that were read from the same NetCDF file. Their
        `extras`, which are bounds, become the variables ``NAME_lower`` and ``NAME_upper``.
    path : Path
    """
    require("netCDF4", "io")
    tensors = [contents.dense() for contents in tensors]
    sources = [contents.style for contents in tensors if isinstance(contents.style, Variables)]
    if sources and _can_copy(sources, path):
        with netcdf_draft(path) as draft:
            shutil.copyfile(sources[0].original.path, draft)
            _fill_copy(draft, tensors, path)
    else:
        write_dataset(new_dataset(tensors), path)


def _can_copy(sources: list[Variables], path: Path) -> bool:
    """Whether the input can be copied. If not, warn of what the output at `path` will lack."""
    written = {name for source in sources for name in source.names}
    lacking = tuple(name for name in sources[0].original.others if name not in written)
    original: Original = replace(sources[0].original, others=lacking)
    if not original.usable_for(path):
        return False
    if not list(link_names(original.path)):
        return True
    reason = f"{original.path.name} keeps values in other files, which a copy of it would change"
    warn_left_out(path, ["the attributes", *lacking], reason)
    return False


@dataclass(frozen=True)
class _Layer:
    """One variable of a tensor: its name, its filled values, and its bounds by side."""

    name: str
    values: np.ndarray
    bounds: dict[str, np.ndarray]


def _layers(contents: Contents) -> list[_Layer]:
    """Split a tensor into its variables, each with its dimensions in the tensor's order."""
    source = contents.style
    if not isinstance(source, Variables):
        return [_Layer(DEFAULT_NAME, contents.values, contents.extras)]
    if not source.stacked:
        return [_Layer(source.names[0], contents.values, contents.extras)]
    return [
        _Layer(name, contents.values[..., n], {k: a[..., n] for k, a in contents.extras.items()})
        for n, name in enumerate(source.names)
    ]


# A new file


def new_dataset(tensors: Sequence[Contents]) -> xr.Dataset:
    """A Dataset of floats, with the tensors' variables, bounds and labels."""
    xarray = require("xarray", "io")
    dataset = xarray.Dataset()
    for contents in tensors:
        dims = [_add_dimension(dataset, contents, mode) for mode in range(_order(contents))]
        for layer in _layers(contents):
            name = layer.name.rpartition("/")[2]
            while name in dataset.variables or name in dims:
                name += "_"
            arrays = {name: layer.values} | {f"{name}_{k}": a for k, a in layer.bounds.items()}
            for key, array in arrays.items():
                dataset[key] = dims, np.asarray(array, float_type(array.dtype))
    return dataset


def _order(contents: Contents) -> int:
    """How many dimensions each of a tensor's variables has."""
    return len(variable_axes(contents).shape)


def _add_dimension(dataset: xr.Dataset, contents: Contents, mode: int) -> str:
    """Give `dataset` the coordinate of a mode, if it has labels. Return the dimension's name."""
    axes = contents.axes
    name, labels = valid_name(axes.column_names[mode]), axes.along(mode)
    typed = axes.typed(mode)
    if typed is not None and typed.dtype.kind == "M":
        labels = typed  # other text stays text, as 007 must

    def is_another(name: str) -> bool:
        if name in dataset.coords and labels is not None:
            return not np.array_equal(dataset[name].values, labels)
        return dataset.sizes.get(name, axes.shape[mode]) != axes.shape[mode]

    while is_another(name):  # two NetCDF groups may each have their own "time"
        name += "_"
    if labels is not None:
        dataset.coords[name] = labels
    return name


# A copy of the input


@dataclass(frozen=True)
class _Change:
    """What to write for one variable of a file.

    Attributes
    ----------
    name : str
    raw : ndarray
        All of its stored numbers, in the file's type.
    bounds : dict
        The new variables to put beside it, by name.
    """

    name: str
    raw: np.ndarray
    bounds: dict[str, np.ndarray]


def _fill_copy(draft: Path, tensors: Sequence[Contents], path: Path) -> None:
    """Fill the gaps of `draft`, a copy of the input that will become `path`."""
    netcdf = require("netCDF4", "io")
    with netcdf.Dataset(draft) as file:
        changes = [change for contents in tensors for change in _changes(file, contents, path)]
    try:
        file = netcdf.Dataset(draft, "r+")
    except OSError:  # netCDF4 reads HDF5 files of other programs, but does not change them
        _write_with_h5py(draft, changes)
        return
    # The rounding attributes are looked for when the file is opened, so they are hidden first.
    with _closing(file):
        hidden = [pair for change in changes for pair in _hide_rounding(file, change.name)]
    with _closing(file := netcdf.Dataset(draft, "r+")):
        for change in changes:
            variable = file[change.name]
            variable.set_auto_maskandscale(False)
            variable[...] = change.raw
            for name, values in change.bounds.items():
                _new_bound(variable, name.rpartition("/")[2], values.dtype)[...] = values
        for name, attribute in hidden:
            file[name].renameAttribute(attribute.upper(), attribute)


def _changes(file: Any, contents: Contents, path: Path) -> list[_Change]:
    """The change to each variable of a tensor. One that only helped to fill the others has none."""
    source = contents.style
    assert isinstance(source, Variables)
    layers, changes = _layers(contents), []
    tensor_dims = dimensions_of(file[source.names[0]])
    for layer in layers:
        variable = file[layer.name]
        own_dims, given = dimensions_of(variable), decoded(variable, source.markers)
        values = transposed(layer.values, tensor_dims, own_dims)
        filled = ~np.isnan(values) & (values != given)
        if len(layers) > 1 and not filled.any():
            continue
        packing = packing_of(variable).avoiding(source.markers)
        raw = stored(variable)
        numbers = packing.view(raw)
        numbers[filled], clipped = packing.pack(values[filled])
        warn_of_clipping(layer.name, packing, clipped, f" in {path}", _REMEDY)
        if filled.any():
            warn_of_rounding(layer.name, packing, f" in {path}", _REMEDY)

        bounds = {}
        for side, name in _bound_names(variable, layer.name, list(layer.bounds), path).items():
            bound = transposed(layer.bounds[side], tensor_dims, own_dims).astype(given.dtype)
            bound[filled] = _holding_fills(bound[filled], side, packing, numbers[filled])
            bounds[name] = bound
        changes.append(_Change(layer.name, numbers.view(raw.dtype.newbyteorder("=")), bounds))
    return changes


def _bound_names(variable: Any, name: str, sides: list[str], path: Path) -> dict[str, str]:
    """A name for each side's bound that replaces nothing in the input."""
    group, mark = variable.group(), ""
    taken = {*group.variables, *group.groups, *group.dimensions}
    while any(f"{variable.name}_{side}{mark}" in taken for side in sides):
        mark += "_"
    names = {side: f"{name}_{side}{mark}" for side in sides}
    if mark:
        fact = (
            f"The input already uses the name of a bound, so the bounds in {path} are "
            f"{' and '.join(names.values())}."
        )
        warn(DataWarning(fact, code="renamed-bounds"))
    return names


def _holding_fills(bound: np.ndarray, side: str, packing: Packing, fills: np.ndarray) -> np.ndarray:
    """Clip a bound to the valid range, and widen it to hold the stored numbers `fills`."""
    bound = bound.astype(np.float64)
    if packing.limited:
        bound = bound.clip(*packing.value_extent)
    widen = np.minimum if side == "lower" else np.maximum
    return widen(bound, packing.unpack(fills))


def _hide_rounding(file: Any, name: str) -> list[tuple[str, str]]:
    """Put a variable's rounding attributes in capitals. Return (`name`, attribute) for each.

    Capitals, since a classic file cannot give an attribute a longer name.
    """
    attributes = list(filter(_ROUNDING_ATTRIBUTES.fullmatch, file[name].ncattrs()))
    for attribute in attributes:
        file[name].renameAttribute(attribute, attribute.upper())
    return [(name, attribute) for attribute in attributes]


def _new_bound(variable: Any, name: str, dtype: np.dtype) -> Any:
    """Create a variable of floats beside `variable`, with its description and compression."""
    compressed = any((variable.filters() or {}).get(key) for key in _COMPRESSORS)
    bound = variable.group().createVariable(
        name, dtype.newbyteorder("="), variable.get_dims(), zlib=compressed, fill_value=np.nan
    )
    for key, value in variable.__dict__.items():
        if not key.startswith("_") and key.lower() not in _OWN_ATTRIBUTES:
            bound.setncattr(key, value)
    return bound


@contextmanager
def _closing(file: Any) -> Iterator[None]:
    """Close a file once. If a classic one fails to close, netCDF4 tries again, and crashes."""
    classic = file.data_model.startswith("NETCDF3")
    try:
        with file:
            yield
    finally:
        if classic and file.isopen():
            type(file)._isopen.__set__(file, 0)  # plain assignment is refused


def _write_with_h5py(draft: Path, changes: list[_Change]) -> None:
    """Make the changes to an HDF5 file that was not written as NetCDF."""
    # Without a cache, a full disk raises at the write, and not while an object is freed.
    with require("h5py", "io").File(draft, "r+", rdcc_nbytes=0) as file:
        for change in changes:
            file[change.name][...] = change.raw
            for name, values in change.bounds.items():
                file[name] = values
