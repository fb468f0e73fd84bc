"""Filling a chunked xarray object lazily. See `lazy.py` for the terms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..io.packing import warn_of_clipping
from ..io.sources import is_a
from ..io.variables import stacked_axes
from ..io.xarray_encoding import is_raw, packing_of, secure_encoding
from ..io.xarrays import axes_of, largest_group
from .lazy import (
    MARGINS_PER_BLOCK,
    FillsBlocks,
    block_length,
    block_margin,
    blocks_of,
    quiet_blocks,
    shifted,
)
from .reading import fitted_variables

if TYPE_CHECKING:
    import xarray as xr

#: The values of some variables, by name. A DataArray has one variable, under its own name.
Arrays = dict[Hashable, np.ndarray]


def is_chunked(data: Any) -> bool:
    """Tell whether data are an xarray object with a variable that Dask holds."""
    if not is_a(data, "xarray", "DataArray", "Dataset"):
        return False
    return any(array.chunks is not None for array in variables_of(data).values())


def variables_of(data: Any) -> dict[Hashable, xr.DataArray]:
    """Return the variables of a Dataset, or a DataArray under its name."""
    return dict(data.data_vars) if is_a(data, "xarray", "Dataset") else {data.name: data}


def fill_field(fit: FillsBlocks, new: Any) -> Any:
    """Fill new slices lazily.

    Parameters
    ----------
    fit : Completion
    new : xarray.DataArray or xarray.Dataset
        Its dimensions and labels are checked now, and none of its values is read.

    Returns
    -------
    xarray.DataArray or xarray.Dataset
        With the chunks, coordinates, attributes and encodings of `new`.
    """
    dask, model = require("dask", "dask"), fit._for_new_data
    data = new
    if is_a(new, "xarray", "Dataset"):
        data = new[fitted_variables(new, model.axes) or largest_group(new)]
    data = data.reset_coords(drop=True)
    arrays = variables_of(data)
    first = next(iter(arrays.values()))
    axes = stacked_axes(axes_of(first), list(arrays))
    if model.axes.name(next(iter(model.growing_modes))) not in (None, *axes.names):
        return _as_chunked(fit._fill_block(new, None, True), new)  # a single slice
    found = model.match(axes, set())
    own = found.modes[found.growing]
    dim, size = first.dims[own], first.shape[own]
    slice_cells = math.prod(axes.shape) // size
    margin = block_margin(model, found.growing, slice_cells)
    length = _length(first.chunksizes.get(dim, (size,))[0], margin, slice_cells)

    # One task holds the model, so that it goes to each worker once.
    shared, origin = dask.delayed(fit, traverse=False), None
    if model.is_counted(axes, found):
        origin = dask.delayed(origin_of)(shared, data.isel({dim: slice(length)}))
    parts: dict[Hashable, list[Any]] = {name: [] for name in arrays}
    for window, core in blocks_of(0, size, size, length, margin):
        start = origin if origin is None else dask.delayed(shifted)(origin, window.start)
        piece = data.isel({dim: window})
        block = dask.delayed(fill_window)(shared, piece, {dim: core}, start, window.start == 0)
        for name, array in arrays.items():
            shape = tuple({**array.sizes, dim: core.stop - core.start}.values())
            parts[name].append(lazy_array(block, name, shape, array.dtype))
    join = require("dask.array", "dask").concatenate
    filled = {name: join(parts[name], array.dims.index(dim)) for name, array in arrays.items()}
    return with_values(new, filled)


def _length(chunk: int, margin: int, slice_cells: int) -> int:
    """Return a block's length: whole chunks that are long beside the margin, or part of one."""
    chunks = max(math.ceil(MARGINS_PER_BLOCK * margin / chunk), 1)
    return min(chunks * chunk, block_length(margin, slice_cells))


def _as_chunked(filled: Any, like: Any) -> Any:
    """Give a small result the chunks of the data that it came from."""
    return filled.chunk(next(iter(variables_of(like).values())).chunksizes)


def origin_of(fit: FillsBlocks, first_block: Any) -> int | None:
    """Return where new times start on the fitted time axis, or None if their labels say so."""
    with quiet_blocks():
        return fit._for_new_data.origin(first_block)


def fill_window(
    fit: FillsBlocks, piece: Any, core: Mapping[Hashable, slice], start: int | None, is_first: bool
) -> Arrays:
    """Fill a window, and cut off its margins.

    Parameters
    ----------
    fit : Completion
    piece : xarray.DataArray or xarray.Dataset
    core : dict
        The block's slice along the growing dimension.
    start : int or None
        The window's position on the fitted time axis, where labels do not give it.
    is_first : bool
        Whether no new slice comes before it, so that fitted ones are its context.

    Returns
    -------
    dict
        The values of each variable, which its encoding can hold.
    """
    piece = piece.compute(scheduler="synchronous")
    with quiet_blocks():
        filled = fit._fill_block(piece, start, is_first)
    return storable_values(piece.isel(core), filled.isel(core))


def storable_values(given: Any, filled: Any) -> Arrays:
    """Copy the values of a filled piece, with any fill that its file's integers lack clipped.

    A lazy result keeps its packing, as it cannot know beforehand that a fill will not suit it.
    """
    results = {}
    for (name, before), after in zip(
        variables_of(given).items(), variables_of(filled).values(), strict=True
    ):
        results[name] = values = after.values.astype(before.dtype)
        if values.dtype.kind != "f" or is_raw(before.variable):
            continue
        packing = packing_of(before.variable)
        if packing.is_integer:
            lowest, highest = packing.value_extent
            beyond = ((values < lowest) | (values > highest)) & (values != before.values)
            stored, count = packing.pack(values[beyond])
            values[beyond] = packing.unpack(stored)
            warn_of_clipping(name, packing, count, "", "To keep them, clear its encoding first.")
    return results


def lazy_array(block: Any, name: Hashable, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    """Return one variable of a delayed `Arrays`, as a Dask array with a single chunk."""
    return require("dask.array", "dask").from_delayed(block[name], shape, dtype)


def with_values(data: Any, values: Mapping[Hashable, Any]) -> Any:
    """Copy an xarray object, with lazy `values` for some variables, in those variables' chunks."""
    result = data.copy(deep=False)
    for name, array in variables_of(result).items():
        if name in values:
            array.variable.data = values[name].rechunk(array.chunks or "auto")
            secure_encoding(name, array.variable)
    return result
