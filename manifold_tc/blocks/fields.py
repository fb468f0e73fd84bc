"""Completing an xarray object region by region.

A *region* is a stretch of time over a tile of the other dimensions (see `tiling.py`). Each is one
task: it reads its own cells, fits a model to a *sample* of consecutive times, and fills the rest as
new data. No task needs another's result or holds any state, so a lost one is simply run again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..auto.pruning import pruned_blends
from ..completion import Completion
from ..data.land import time_modes
from ..data.messages import DataWarning, muted, some_names, warn
from ..input_notes import LEAVE_EMPTY_CODES
from ..io.sources import is_a
from ..io.variables import transposed
from ..io.where import SEEN
from ..io.xarray_encoding import is_raw, read_values
from ..io.xarrays import axes_of, largest_group
from ..new_data.lazy import block_length, block_margin, blocks_of, quiet_blocks
from ..new_data.lazy_fields import Arrays, storable_values, variables_of, with_values
from . import sizes
from .tiling import Cuts, Key, Tiling

if TYPE_CHECKING:
    import xarray as xr

#: Fits data in memory, within a mask or None, and with or without a progress bar.
Fitter = Callable[..., Completion[Any]]
#: A region's values with its variables along a last axis, and a mask of the gaps to be filled.
Filled = tuple[np.ndarray, np.ndarray]
#: The model of a region's sample, and the time within the region at which that starts.
Fitted = tuple[Completion[Any], int]

#: The times in a sample whose slices have to be cut into tiles. More would leave smaller tiles.
_TILED_SAMPLE_TIMES = 32
#: How far a region reaches past a cut: in cells, and along time as a share of a sample at least.
_REACH = 5
_TIME_REACH_SHARE = 1 / 8
#: The cells that are read at a time to find those that are ever seen.
_SURVEY_CELLS = 4_000_000
#: What is said of a sample need not be true of the data. The first fit has said the rest.
_SAMPLE_CODES = (*LEAVE_EMPTY_CODES, "outside-fitted-range", "unfilled-variables", "inverted-where")


@dataclass(frozen=True)
class RegionTask:
    """What is done to each region. It is small, and goes to the workers.

    Attributes
    ----------
    fitter : Fitter
    dims : tuple
        The dimensions, in the order of a result's axes.
    time : hashable
        The one along which a sample is a run of slices.
    sample_length : int
    markers : tuple of float
        Further values that stand for a gap.
    """

    fitter: Fitter
    dims: tuple[Hashable, ...]
    time: Hashable
    sample_length: int
    markers: tuple[float, ...] = ()

    def __call__(
        self, piece: xr.Dataset, wanted: xr.Dataset | None, fitted: Fitted | None
    ) -> Filled:
        """Fill the `wanted` gaps of a region. Its sample may have been `fitted` already."""
        piece, wanted = self.loaded(piece, wanted)
        values, allowed = self.stacked(piece), self.allowed(piece, wanted)
        gaps = np.isnan(values) & allowed
        if not gaps.any() or np.isnan(values).all():
            return values, gaps
        axis = self.dims.index(self.time)
        with muted(*_SAMPLE_CODES), quiet_blocks():
            fitted = fitted or self.fit_sample(piece, wanted)
            for times, arrays in self._filled_blocks(piece, wanted, *fitted):
                block = (slice(None),) * axis + (times,)
                np.copyto(values[block], self._stacked_arrays(piece, arrays), where=gaps[block])
        return values, gaps

    def loaded(self, piece: xr.Dataset, wanted: xr.Dataset | None) -> tuple[Any, Any]:
        """Read a region and its mask into memory, with NaN in every gap."""
        piece = piece.compute(scheduler="synchronous")
        for name, array in piece.data_vars.items():
            values = read_values(name, array.variable).array
            is_marked = np.isin(values, np.array(self.markers, values.dtype))
            array.variable.values = np.where(is_marked, np.nan, values)
        return piece, None if wanted is None else wanted.compute(scheduler="synchronous")

    def stacked(self, piece: xr.Dataset) -> np.ndarray:
        """Return the values of a loaded region, with its variables along a last axis."""
        return self._stacked_arrays(piece, {name: piece[name].values for name in piece.data_vars})

    def _stacked_arrays(self, piece: xr.Dataset, arrays: Arrays) -> np.ndarray:
        layers = [transposed(arrays[name], piece[name].dims, self.dims) for name in piece.data_vars]
        return np.stack(layers, axis=-1)

    def allowed(self, piece: xr.Dataset, wanted: xr.Dataset | None) -> np.ndarray:
        """Return a loaded region's mask, which broadcasts to its `stacked` values."""
        if wanted is None:
            return np.ones(1, bool)
        extent = {dim: piece.sizes[dim] for dim in self.dims}
        return np.stack([wanted[n].variable.set_dims(extent).values for n in piece.data_vars], -1)

    def fit_sample(self, piece: xr.Dataset, wanted: xr.Dataset | None, **settings: Any) -> Fitted:
        """Fit a loaded region's sample, and return where that starts.

        It is the run of times nearest to the middle that has at least the usual number of entries.
        """
        length = min(self.sample_length, piece.sizes[self.time])
        others = [dim for dim in self.dims if dim != self.time]
        counts = sum(piece[name].count(others).values for name in piece.data_vars)
        totals = np.cumsum(np.append(0, counts))
        totals = totals[length:] - totals[:-length]
        starts = np.flatnonzero(totals >= np.median(totals[totals > 0]))
        start = int(starts[np.argmin(np.abs(starts - (len(totals) - 1) / 2))])
        sample = piece.isel({self.time: slice(start, start + length)})
        with pruned_blends(length < piece.sizes[self.time]):
            return self._fit(sample, wanted, **settings), start

    def _fit(self, part: xr.Dataset, wanted: xr.Dataset | None, **settings: Any) -> Completion[Any]:
        """Fit some times of a region. The cells that are wanted at any time count as its gaps."""
        if wanted is not None and self.time in wanted.dims:
            wanted = wanted.any([self.time])
        if wanted is not None and not wanted.dims:
            wanted = None
        return self.fitter(part, where=wanted, **settings)

    def _filled_blocks(
        self, piece: xr.Dataset, wanted: xr.Dataset | None, fit: Completion[Any], sample_start: int
    ) -> Iterator[tuple[slice, Arrays]]:
        """Yield runs of a loaded region's times, with their filled values."""
        size, model = piece.sizes[self.time], fit._for_new_data
        if size <= self.sample_length:
            yield slice(size), storable_values(piece, fit.fill())
            return
        mode = model.axes.names.index(str(self.time))
        slice_cells = math.prod(model.axes.shape) // model.axes.shape[mode]
        can_grow = mode in model.growing_modes  # the method may have seen no time in it
        margin = block_margin(model, mode, slice_cells) if can_grow else _REACH
        length = block_length(margin, slice_cells) if can_grow else self.sample_length
        is_dated = self.time in piece.coords and piece[self.time].dtype.kind == "M"
        for window, core in blocks_of(0, size, size, length, margin):
            part = filled = piece.isel({self.time: window})
            if can_grow:
                start = None if is_dated else window.start - sample_start
                filled = fit._fill_block(part, start, is_first=False)
            elif not np.isnan(self.stacked(part)).all():
                filled = self._fit(part, wanted).fill()
            times = slice(window.start + core.start, window.start + core.stop)
            yield times, storable_values(*(x.isel({self.time: core}) for x in (part, filled)))


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """How an xarray object is completed in regions.

    Attributes
    ----------
    given : xarray.DataArray or xarray.Dataset
    data : xarray.Dataset
        The variables to fill. None of them has been loaded.
    wanted : xarray.Dataset or None
        A mask for each, which is true at the gaps to fill.
    tiling : Tiling
    task : RegionTask
    fitted : dict
        The regions whose samples have been fitted already, which `pilot` records.
    """

    given: Any
    data: xr.Dataset
    wanted: xr.Dataset | None
    tiling: Tiling
    task: RegionTask
    fitted: dict[Key, Fitted] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        given: Any,
        where: Any,
        fitter: Fitter,
        names: Sequence[Hashable] = (),
        markers: tuple[float, ...] = (),
        whole: bool = False,
    ) -> FieldPlan:
        """Plan the regions.

        Parameters
        ----------
        given : xarray.DataArray or xarray.Dataset
        where
            As in `complete`. "seen" takes one pass over the data.
        fitter : Fitter
        names : list, optional
            The variables to fill. By default, the largest group with the same dimensions.
        markers : tuple of float
            Further values that stand for a gap.
        whole : bool
            Whether to use a single region and fit all of it, for data that fit in memory.

        Returns
        -------
        FieldPlan
        """
        data = _variables_to_fill(given, names)
        first = next(iter(data.data_vars.values()))
        time = first.dims[next(iter(time_modes(axes_of(first))), 0)]
        lengths, sample_length = dict(first.sizes), first.sizes[time]
        if not whole:
            lengths, sample_length = _region_lengths(lengths, time, len(data.data_vars))
        time_reach = max(_REACH, int(_TIME_REACH_SHARE * sample_length))
        cuts = [
            Cuts.of(size, lengths[dim], time_reach if dim == time else _REACH)
            for dim, size in first.sizes.items()
        ]
        task = RegionTask(fitter, first.dims, time, sample_length, markers)
        return cls(given, data, _wanted(where, data, task), Tiling(tuple(cuts)), task)

    def __len__(self) -> int:
        """The number of fits."""
        return len(self.tiling)

    def with_fitter(self, fitter: Fitter) -> FieldPlan:
        """Return the same plan with another way to fit."""
        return replace(self, task=replace(self.task, fitter=fitter))

    @property
    def has_whole_slices(self) -> bool:
        """Whether a region's model covers every dimension but time, and so can fill new times."""
        pairs = zip(self.task.dims, self.tiling.cuts, strict=True)
        return all(along.count == 1 for dim, along in pairs if dim != self.task.time)

    def describe(self) -> str:
        """Say in a phrase how the data are cut."""
        shape = " × ".join(f"{along.size:,}" for along in self.tiling.cuts)
        fitted = min(self.task.sample_length, self.data.sizes[self.task.time])
        return f"{shape} cells in {len(self):,} regions, each fitted on {fitted:,} of its slices"

    def region(self, key: Key) -> tuple[xr.Dataset, xr.Dataset | None]:
        """Select a region of the data and of the mask, without loading them."""
        cells = dict(zip(self.task.dims, self.tiling.region(key), strict=True))
        wanted = None if self.wanted is None else self.wanted.isel(cells, missing_dims="ignore")
        return self.data.isel(cells), wanted

    def pilot(self, progress: bool | None) -> Completion[Any]:
        """Fit the last region that has entries and gaps to fill, or failing that only entries."""
        spare = None
        for key in reversed(list(self.tiling.regions())):
            piece, wanted = self.task.loaded(*self.region(key))
            gaps = np.isnan(self.task.stacked(piece))
            if gaps.all():
                continue
            if (gaps & self.task.allowed(piece, wanted)).any() or wanted is None:
                self.fitted[key] = self.task.fit_sample(piece, wanted, progress=progress)
                return self.fitted[key][0]
            spare = spare or piece
        if spare is None:
            raise ValueError("There is no observed entry. At least one value must be known.")
        return self.task.fit_sample(spare, None, progress=progress)[0]

    def region_task(self, key: Key) -> Any:
        """Return the delayed result of a region."""
        delayed = require("dask", "dask").delayed
        task, fitted = (delayed(part, traverse=False) for part in (self.task, self.fitted.get(key)))
        return delayed(_run)(task, *self.region(key), fitted)

    def unstacked(self, values: Any) -> dict[Hashable, Any]:
        """Split a region's values, or any part of them, into variables with their own axes."""
        return {
            name: transposed(values[..., number], self.task.dims, array.dims).astype(array.dtype)
            for number, (name, array) in enumerate(self.data.data_vars.items())
        }

    def lazy_mask(self, pilot: Completion[Any]) -> Any:
        """Return where `lazy` has filled a gap."""
        return self.given.isnull() & self.lazy(pilot).notnull()

    def lazy(self, pilot: Completion[Any]) -> Any:
        """Return the filled data, in the given type and held by Dask. No task needs the `pilot`."""
        delayed, array = require("dask", "dask").delayed, require("dask.array", "dask")
        tiling = self.tiling
        results = {key: self.region_task(key)[0] for key in tiling.regions()}
        dtype = np.result_type(*(variable.dtype for variable in self.data.data_vars.values()))
        grid = np.empty([2 * along.count - 1 for along in tiling.cuts] + [1], object)
        for piece in tiling.pieces():
            parts = [delayed(tiling.cut)(results[k], k, piece) for k in tiling.regions_of(piece)]
            shape = (*(c.stop - c.start for c in tiling.piece(piece)), len(self.data.data_vars))
            blended = delayed(tiling.blend)(piece, parts)
            grid[(*piece, 0)] = array.from_delayed(blended, shape, dtype)
        values = self.unstacked(array.block(grid.tolist()))
        if not is_a(self.given, "xarray", "Dataset"):
            values = {self.given.name: next(iter(values.values()))}
        return with_values(self.given, values)


def _run(
    task: RegionTask, piece: xr.Dataset, wanted: xr.Dataset | None, fitted: Fitted | None
) -> Filled:
    return task(piece, wanted, fitted)


def cell_count(data: Any) -> int:
    """Count the cells of the largest group of floats in an xarray object, without loading it."""
    totals: dict[frozenset[Hashable], int] = {}
    for array in variables_of(data).values():
        if array.dtype.kind == "f":
            totals[frozenset(array.dims)] = totals.get(frozenset(array.dims), 0) + array.size
    return max(totals.values(), default=0)


def _variables_to_fill(given: Any, names: Sequence[Hashable]) -> xr.Dataset:
    """Select the variables of one tensor, with no coordinates but their labels."""
    if not is_a(given, "xarray", "Dataset"):
        given = given.reset_coords(drop=True).to_dataset(name=given.name or "the array")
    if absent := [str(name) for name in names if name not in given.data_vars]:
        known = some_names(list(map(str, given.data_vars)))
        raise ValueError(f"There is no variable {some_names(absent)}. The data have {known}.")
    data = given[list(names) or largest_group(given)].reset_coords(drop=True)
    if len({frozenset(array.dims) for array in data.data_vars.values()}) > 1:
        raise ValueError("Variables that are filled in blocks must have the same dimensions.")
    for name, array in data.data_vars.items():
        if array.dtype.kind != "f" or is_raw(array.variable):
            raise ValueError(
                f"{name} holds stored numbers, and is too large to fill as such. Open it with "
                "mask_and_scale=True, or convert it to floats with NaN in its gaps."
            )
    others = [
        str(name)
        for name, array in given.data_vars.items()
        if name not in data.data_vars and array.dtype.kind == "f" and array.ndim >= len(data.dims)
    ]
    if others and not names:
        fact = f"Any gaps of {some_names(others)} stay: one group of variables is filled in blocks."
        warn(DataWarning(fact, "Complete them by themselves.", code="unfilled-variables"))
    return data


def _region_lengths(
    given: dict[Hashable, int], time: Hashable, variables: int
) -> tuple[dict[Hashable, int], int]:
    """Choose the longest extent of a region along each dimension, and the times in its sample."""
    lengths = {dim: size for dim, size in given.items() if dim != time}
    area = sizes.SAMPLE_CELLS / variables / min(given[time], _TILED_SAMPLE_TIMES)
    # The tile is as near to a square as the shortest dimensions allow.
    for done, dim in enumerate(sorted(lengths, key=lengths.__getitem__)):
        side = area ** (1 / (len(lengths) - done))
        lengths[dim] = max(min(lengths[dim], int(side)), 1)
        area /= lengths[dim]
    sample_length = max(sizes.SAMPLE_CELLS // (variables * math.prod(lengths.values())), 1)
    return {**lengths, time: sizes.SLICES_PER_SAMPLED * sample_length}, sample_length


def _wanted(where: Any, data: xr.Dataset, task: RegionTask) -> xr.Dataset | None:
    """Turn any kind of `where` into a mask for each variable, on the data's labels."""
    xarray = require("xarray", "io")
    if where is None:
        return None
    if isinstance(where, str):
        word, _, named = where.partition(":")
        if word != SEEN or (named and named not in data.dims):
            raise ValueError(f'where= takes a mask, "{SEEN}" or "{SEEN}:DIMENSION"; got {where!r}.')
        return _seen(data, named or task.time, task)
    if not is_a(where, "xarray"):
        where = xarray.DataArray(np.asarray(where), dims=task.dims[-np.ndim(where) :])
        where = where.squeeze([dim for dim, size in where.sizes.items() if size == 1])
    masks = {}
    for name, array in data.data_vars.items():
        mask = where[name] if is_a(where, "xarray", "Dataset") else where
        if mask.dtype != bool or not set(mask.dims) <= set(array.dims):
            raise ValueError(f"where= must hold booleans along some of {array.dims}.")
        masks[name] = mask.reset_coords(drop=True).reindex_like(array, fill_value=False, copy=False)
    return xarray.Dataset(masks)


def _seen(data: xr.Dataset, time: Hashable, task: RegionTask) -> xr.Dataset:
    """Mark the cells that are observed at some time, reading a few times at once."""
    step = max(_SURVEY_CELLS * data.sizes[time] // cell_count(data), 1)
    seen = None
    for start in range(0, data.sizes[time], step):
        part = task.loaded(data.isel({time: slice(start, start + step)}), None)[0]
        found = part.notnull().any(time)
        seen = found if seen is None else seen | found
    assert seen is not None
    return seen
