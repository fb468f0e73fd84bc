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
    model = fit._for_new_data
    growing = model.axes.name(next(iter(model.growing_modes)))
    if growing is not None and growing not in new.dims:  # a single slice is filled at once
        return fit._fill_block(new, None, True).chunk()
    blocks = field_blocks(fit, new)
    (dim,) = blocks[0][0]
    lazy = require("dask.array", "dask")
    filled = {}
    for name, array in variables_of(_fitted_part(fit, new)).items():
        shapes = [array.isel(cells).shape for cells, _ in blocks]
        parts = [
            lazy.from_delayed(task[name], shape, array.dtype)
            for (_, task), shape in zip(blocks, shapes, strict=True)
        ]
        filled[name] = lazy.concatenate(parts, array.dims.index(dim))
    return with_values(new, filled)


def _fitted_part(fit: FillsBlocks, new: Any) -> Any:
    """Select the variables that the model has, with no coordinates but their labels."""
    if is_a(new, "xarray", "Dataset"):
        new = new[fitted_variables(new, fit._for_new_data.axes) or largest_group(new)]
    return new.reset_coords(drop=True)


def field_blocks(
    fit: FillsBlocks, new: Any, persist: bool = False
) -> list[tuple[dict[Hashable, slice], Any]]:
    """Describe the filling of each block of new slices.

    Parameters
    ----------
    fit : Completion
    new : xarray.DataArray or xarray.Dataset
    persist : bool
        Whether to compute now what the blocks share, since they will be computed one by one.

    Returns
    -------
    list of (dict, Delayed)
        Each block's slice along the growing dimension, and its `Arrays`.
    """
    delayed, model, data = (
        require("dask", "dask").delayed,
        fit._for_new_data,
        _fitted_part(fit, new),
    )
    first = next(iter(variables_of(data).values()))
    axes = stacked_axes(axes_of(first), list(variables_of(data)))
    found = model.match(axes, set())
    own = found.modes[found.growing]
    dim, size = first.dims[own], first.shape[own]
    slice_cells = math.prod(axes.shape) // size
    margin = block_margin(model, found.growing, slice_cells)
    length = _length(first.chunksizes.get(dim, (size,))[0], margin, slice_cells)

    shared, origin = delayed(fit, traverse=False), None  # the model goes to each worker once
    shared = shared.persist() if persist else shared
    if model.is_counted(axes, found):
        origin = delayed(origin_of)(shared, data.isel({dim: slice(length)}))
        origin = origin.compute() if persist else origin
    blocks = []
    for window, core in blocks_of(0, size, size, length, margin):
        start = None if origin is None else origin + window.start
        piece = data.isel({dim: window})
        task = delayed(fill_window)(shared, piece, {dim: core}, start, window.start == 0)
        blocks.append(({dim: slice(window.start + core.start, window.start + core.stop)}, task))
    return blocks


def _length(chunk: int, margin: int, slice_cells: int) -> int:
    """Return a block's length: whole chunks that are long beside the margin, or part of one."""
    chunks = max(math.ceil(MARGINS_PER_BLOCK * margin / chunk), 1)
    return min(chunks * chunk, block_length(margin, slice_cells))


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


def with_values(data: Any, values: Mapping[Hashable, Any]) -> Any:
    """Copy an xarray object, with lazy `values` for some variables, in those variables' chunks."""
    result = data.copy(deep=False)
    for name, array in variables_of(result).items():
        if name in values:
            array.variable.data = values[name].rechunk(array.chunks or "auto")
            secure_encoding(name, array.variable)
    return result
