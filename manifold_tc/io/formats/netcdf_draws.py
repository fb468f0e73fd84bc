"""Writing several filled copies as one NetCDF file, along a new first dimension.

If the tensor came from a NetCDF file, the output has that file's other variables and attributes.
The drawn variables are floats, as a draw may pass the range that a packing was chosen for.
"""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...io_base.contents import Contents
from ..packing import CODING, RANGE
from .netcdf import Variables
from .netcdf_datasets import write_dataset
from .netcdf_output import new_dataset
from .original import warn_left_out

if TYPE_CHECKING:
    import xarray as xr


def write_netcdf_draws(copies: Sequence[Sequence[Contents]], name: str, path: Path) -> None:
    """Write filled copies, atomically.

    Parameters
    ----------
    copies : list of list of Contents
        For each copy, its dense tensor, or several groups of variables of one NetCDF file.
    name : str
        That of the new dimension, which counts from 1. It gets underscores if it is taken.
    path : Path
    """
    datasets = [new_dataset(tensors) for tensors in copies]
    drawn = list(datasets[0].data_vars)
    output = _with_input(datasets[0], copies[0], path)
    while name in output.variables or name in output.dims:
        name += "_"
    for key in drawn:
        attrs = {k: v for k, v in output[key].attrs.items() if k not in (*CODING, *RANGE)}
        values = np.stack([dataset[key].values for dataset in datasets])
        output[key] = (name, *datasets[0][key].dims), values, attrs
    write_dataset(output.assign_coords({name: np.arange(1, len(copies) + 1)}), path)


def _with_input(first: xr.Dataset, tensors: Sequence[Contents], path: Path) -> xr.Dataset:
    """Open the input if it holds the variables of the `first` copy, and else return that copy."""
    source = tensors[0].style
    if not isinstance(source, Variables) or not source.original.usable_for(path):
        return first.copy()
    xarray = require("xarray", "io")
    with xarray.open_dataset(source.original.path, decode_times=False) as file:
        is_at_top = all(key in file and file[key].sizes == first[key].sizes for key in first)
        output = file.load() if is_at_top else first.copy()
    lacking = [name for name in source.original.others if name not in output.variables]
    lost = lacking if is_at_top else ["the attributes", *lacking]
    warn_left_out(path, lost, "the input still has them")
    return output
