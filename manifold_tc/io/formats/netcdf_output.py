"""Writing NetCDF: a copy of the input in which only the gaps change, or else a new file."""

from __future__ import annotations

import errno
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.messages import warn
from ..atomic import atomic_path
from ..contents import Contents
from ..forms import float_type
from .hdf5_links import link_names
from .netcdf import Variable, decoded, stored
from .netcdf_packing import Packing
from .original import Original, warn_left_out

if TYPE_CHECKING:
    import xarray as xr

# These describe the stored numbers, and would be false of a variable of plain floats.
_PACKING = ("scale_factor", "add_offset", "missing_value", "valid_range", "valid_min", "valid_max")
_ROUNDING = "least_significant_digit"  # with this attribute, netCDF4 rounds all that it writes
_HIDDEN = _ROUNDING.upper()  # a classic file cannot give an attribute a longer name


def write_netcdf(contents: Contents, path: Path) -> None:
    """Into a copy of the file that it came from, or else as the variable ``values``."""
    require("netCDF4", "io")
    contents, source = contents.dense(), contents.style
    if isinstance(source, Variable) and _can_copy(source.original, path):
        with _draft(path) as draft:
            shutil.copyfile(source.original.path, draft)
            _fill_copy(draft, source.name, contents, path)
    else:
        name = source.name.rpartition("/")[2] if isinstance(source, Variable) else "values"
        write_dataset(_new_dataset(contents, name), path)


def write_dataset(dataset: xr.Dataset, path: Path) -> None:
    """Write an xarray Dataset, atomically."""
    with _draft(path) as draft:
        dataset.to_netcdf(draft, engine="netcdf4")


def _can_copy(original: Original, path: Path) -> bool:
    if not original.usable_for(path):
        return False
    if not list(link_names(original.path)):
        return True
    reason = f"{original.path.name} keeps values in other files, which a copy of it would change"
    warn_left_out(path, ["the attributes", *original.others], reason)
    return False


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    try:
        with atomic_path(path) as draft:
            yield draft
    except RuntimeError as error:  # all that netCDF4 has for a full disk
        reason = f"{error}. The disk may be full; nothing was written"
        raise OSError(errno.EIO, reason, str(path)) from error


def _new_dataset(contents: Contents, name: str) -> xr.Dataset:
    axes = contents.axes
    dims, coords = [re.sub(r"^\W|/|\s$", "_", text) for text in axes.column_names], {}
    for mode, labels in enumerate(axes.labels):
        if labels is not None:
            typed = axes.typed(mode)  # text stays text, as 007 must, unless it spells dates
            coords[dims[mode]] = typed if typed is not None and typed.dtype.kind == "M" else labels
    arrays = {name: contents.values} | {f"{name}_{k}": a for k, a in contents.extras.items()}
    variables = {key: (dims, np.asarray(a, float_type(a.dtype))) for key, a in arrays.items()}
    return require("xarray", "io").Dataset(variables, coords)


def _fill_copy(draft: Path, name: str, contents: Contents, path: Path) -> None:
    netcdf = require("netCDF4", "io")
    with netcdf.Dataset(draft) as file:
        variable = file[name]
        packing, rounds = Packing.of(variable), _ROUNDING in variable.ncattrs()
        filled = ~np.isnan(contents.values) & (contents.values != decoded(variable))
        raw = stored(variable)
        names = _bound_names(variable, name, list(contents.extras), path)
    numbers = packing.view(raw)
    numbers[filled], clipped = packing.pack(contents.values[filled])
    raw = numbers.view(raw.dtype.newbyteorder("="))
    _warn_of_changes(path, name, packing, clipped, bool(filled.any()))
    extras = {
        names[side]: _around(bound, side, filled, packing, numbers)
        for side, bound in contents.extras.items()
    }
    try:
        file = netcdf.Dataset(draft, "r+")
    except OSError:  # netCDF4 reads HDF5 files of other programs, but does not change them
        _fill_hdf5(draft, {name: raw, **extras})
        return
    if rounds:  # it is looked for when the file is opened
        with _closing(file):
            file[name].renameAttribute(_ROUNDING, _HIDDEN)
        file = netcdf.Dataset(draft, "r+")
    with _closing(file):
        variable = file[name]
        variable.set_auto_maskandscale(False)
        variable[...] = raw
        for key, values in extras.items():
            _sibling(variable, key.rpartition("/")[2], values.dtype)[...] = values
        if rounds:
            variable.renameAttribute(_HIDDEN, _ROUNDING)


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


def _bound_names(variable: Any, name: str, sides: list[str], path: Path) -> dict[str, str]:
    """A name for each bound that replaces nothing in the input."""
    group, mark = variable.group(), ""
    taken = {*group.variables, *group.groups, *group.dimensions}
    while any(f"{variable.name}_{side}{mark}" in taken for side in sides):
        mark += "_"
    names = {side: f"{name}_{side}{mark}" for side in sides}
    if mark:
        warn(
            f"The input already uses the name of a bound, so the bounds in {path} are "
            f"{' and '.join(names.values())}."
        )
    return names


def _warn_of_changes(path: Path, name: str, packing: Packing, clipped: int, filled: bool) -> None:
    if clipped:
        low, high = sorted(packing.unpack(np.array([packing.lowest, packing.highest])))
        warn(
            f"{name} can hold values from {low:.6g} to {high:.6g}, so {clipped:,} fills in {path} "
            "are clipped to that range. A .npz file would hold them as they are."
        )
    if filled and packing.dtype.kind != "f" and not packing.scaled:
        warn(
            f"{name} holds integers, so its fills in {path} are rounded. A .npz file would hold "
            "them as they are."
        )


def _around(
    bound: np.ndarray, side: str, filled: np.ndarray, packing: Packing, numbers: np.ndarray
) -> np.ndarray:
    """A bound that is valid, and that holds the fill as it is stored."""
    bound, fills = bound.copy(), packing.unpack(numbers[filled])
    inside = bound[filled].astype(np.float64)
    if packing.limited:
        limits = packing.unpack(np.array([packing.lowest, packing.highest]))
        inside = inside.clip(limits.min(), limits.max())
    bound[filled] = (np.minimum if side == "lower" else np.maximum)(inside, fills)
    return bound


def _sibling(variable: Any, name: str, dtype: np.dtype) -> Any:
    """A variable of floats beside `variable`, with its description and compression."""
    group = variable.group()
    compressed = any((variable.filters() or {}).get(k) for k in ("zlib", "zstd", "szip", "bzip2"))
    sibling = group.createVariable(
        name, dtype.newbyteorder("="), variable.dimensions, zlib=compressed, fill_value=np.nan
    )
    for key, value in variable.__dict__.items():
        if not key.startswith("_") and key not in (*_PACKING, _HIDDEN, "actual_range"):
            sibling.setncattr(key, value)
    return sibling


def _fill_hdf5(draft: Path, arrays: dict[str, np.ndarray]) -> None:
    # Without a cache, a full disk raises at the write, and not while an object is freed.
    with require("h5py", "io").File(draft, "r+", rdcc_nbytes=0) as file:
        for name, values in arrays.items():
            if name in file:
                file[name][...] = values
            else:
                file[name] = values
