"""Running a plan's tasks in order, and writing their results as they come.

Tasks run here one by one, or on a Dask cluster a few at a time. Either way this process alone
writes, so a task that is run again after its worker died leaves no trace, and memory is bounded by
the tasks in flight. The output takes its name only once it is whole.
"""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections import deque
from collections.abc import Hashable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..completion import Completion
from ..data.messages import DataWarning, warn
from ..io.xarray_encoding import read_values
from ..io_base.atomic import atomic_path
from ..io_base.limits import FileError
from ..new_data.lazy_fields import Arrays, field_blocks, with_values
from ..solvers.progress import Progress
from .fields import FieldPlan
from .tiling import Key

if TYPE_CHECKING:
    from distributed import Client

#: A cluster is given this many tasks for each of its threads, so that none waits for the writer.
_TASKS_PER_THREAD = 2
#: The size of the chunks in which finished values are copied into the output.
CHUNK_SIZE = "16MiB"
#: The files that mark a folder as a Zarr store, in its versions 3 and 2.
_ZARR_MARKS = ("zarr.json", ".zgroup", ".zarray")


def is_zarr(path: Path) -> bool:
    """Tell whether a path is a Zarr store, or is named like one."""
    return path.suffix.lower() == ".zarr" or any((path / mark).is_file() for mark in _ZARR_MARKS)


def check_zarr_target(path: Path) -> None:
    """Refuse a store's name if it cannot be written, or would replace anything but a store."""
    require("zarr", "dask")
    if path.exists() and not any((path / mark).is_file() for mark in _ZARR_MARKS):
        raise FileError(path, "exists, and is no Zarr store; give -o another name")
    if not os.access(path.resolve().parent, os.W_OK):
        raise FileError(path, "is in a folder that is absent or read-only")


def in_order(tasks: Iterable[Any], client: Client | None) -> Iterator[Any]:
    """Compute delayed tasks, and yield their results in the same order.

    Parameters
    ----------
    tasks : iterable of Delayed
        It is drawn from only as fast as results are taken.
    client : distributed.Client or None
        With None, each task runs in this thread.
    """
    if client is None:
        for task in tasks:
            yield task.compute(scheduler="synchronous")
        return
    running: deque[Any] = deque()
    for task in tasks:
        running.append(client.compute(task))
        if len(running) > _TASKS_PER_THREAD * max(sum(client.nthreads().values()), 1):
            yield running.popleft().result()
    while running:
        yield running.popleft().result()


@contextlib.contextmanager
def _scratch_folder(target: Path) -> Iterator[Path]:
    """Yield a hidden folder beside `target`, which is removed afterwards."""
    folder = target.resolve().with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.part")
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


# Fields


#: Some cells of the variables to fill: a slice along some dimensions, each variable's values
#: there, and the number of gaps among them that were to be filled, and that were.
Piece = tuple[dict[Hashable, slice], Arrays, int, int]


def write_field(pieces: Iterable[Piece], original: Any, target: Path, bar: Progress) -> int:
    """Write a Dataset as NetCDF or Zarr, with new values for some of its variables.

    Pieces cut across the output's chunks, which would be compressed again and again. So they are
    gathered in an uncompressed scratch file first.

    Parameters
    ----------
    pieces : iterable of Piece
        Together they cover each of their variables.
    original : xarray.Dataset
        The input, held by Dask.
    target : Path
    bar : Progress

    Returns
    -------
    int
        The number of gaps that were filled.
    """
    open_dataset = require("xarray", "io").open_dataset
    with _scratch_folder(target) as folder:
        layers, wanted, filled = _gather(pieces, original, folder / "filled.nc")
        bar.describe("writing")
        with open_dataset(folder / "filled.nc", decode_cf=False, cache=False) as scratch:
            values = {
                name: scratch[layer].chunk(original[name].chunksizes).data
                for name, layer in layers.items()
            }
            write_dataset(with_values(original, values), target)
    if left := wanted - filled:
        fact = f"{left:,} gaps stay, as their part of the data has no value to fill them from."
        warn(DataWarning(fact, 'If they are land, pass where="seen".', code="unfilled-variables"))
    return filled


def _gather(
    pieces: Iterable[Piece], original: Any, path: Path
) -> tuple[dict[Hashable, str], int, int]:
    """Write pieces into a new file. Return each variable's name there, and both counts of gaps."""
    layers: dict[Hashable, str] = {}
    wanted = filled = 0
    with require("netCDF4", "io").Dataset(path, "w") as file:
        file.set_fill_off()
        for dim, size in original.sizes.items():
            file.createDimension(dim, size)
        for cells, arrays, more_wanted, more_filled in pieces:
            for name, values in arrays.items():
                dims = original[name].dims
                if name not in layers:
                    layers[name] = f"variable {len(layers)}"
                    file.createVariable(layers[name], values.dtype, dims, contiguous=True)
                file[layers[name]][tuple(cells.get(dim, slice(None)) for dim in dims)] = values
            wanted, filled = wanted + more_wanted, filled + more_filled
    return layers, wanted, filled


def region_pieces(plan: FieldPlan, client: Client | None, bar: Progress) -> Iterator[Piece]:
    """Complete a field, and yield each piece of it as soon as its regions are done."""
    tiling, keys, dims = plan.tiling, list(plan.tiling.regions()), plan.task.dims
    waiting: dict[Key, dict[Key, np.ndarray]] = {}
    bar.describe("filling")
    bar.expect(len(keys), "regions")
    results = in_order(map(plan.region_task, keys), client)
    for key, (region_values, region_gaps) in zip(keys, results, strict=True):
        for piece in tiling.pieces_of(key):
            waiting.setdefault(piece, {})[key] = tiling.cut(region_values, key, piece)
            regions = tiling.regions_of(piece)
            if len(waiting[piece]) < len(regions):
                continue
            parts = waiting.pop(piece)
            values = tiling.blend(piece, [parts[region] for region in regions])
            gaps = tiling.cut(region_gaps, key, piece)
            cells = dict(zip(dims, tiling.piece(piece), strict=True))
            counts = np.count_nonzero(gaps), np.count_nonzero(gaps & ~np.isnan(values))
            yield cells, plan.unstacked(values), int(counts[0]), int(counts[1])
        bar.advance()


def window_pieces(
    fit: Completion[Any], new: Any, client: Client | None, bar: Progress
) -> Iterator[Piece]:
    """Fill new slices of a field with a model, and yield each block of them."""
    blocks = field_blocks(fit, new, persist=True)
    bar.describe("filling")
    bar.expect(len(blocks), "blocks")
    for (cells, _), arrays in zip(
        blocks, in_order((task for _, task in blocks), client), strict=True
    ):
        given = new.isel(cells)
        gaps = {name: np.isnan(read_values(name, given[name].variable).array) for name in arrays}
        filled = sum(int(np.count_nonzero(gaps[name] & ~np.isnan(arrays[name]))) for name in arrays)
        yield cells, arrays, filled, filled  # gaps outside the model's mask are not wanted
        bar.advance()


def write_dataset(dataset: Any, target: Path) -> None:
    """Write a Dataset as NetCDF or Zarr, a chunk at a time, and then give it its name."""
    dataset = dataset.copy(deep=False)
    for variable in dataset.variables.values():
        if "_FillValue" not in variable.attrs:
            variable.encoding.setdefault("_FillValue", None)  # xarray would add one
    with require("dask", "dask").config.set(scheduler="synchronous"):
        if not is_zarr(target):
            with atomic_path(target) as draft:
                dataset.to_netcdf(draft, engine="netcdf4")
            return
        with _scratch_folder(target) as folder:
            dataset.to_zarr(folder / "new", consolidated=False)
            if target.exists():
                target.resolve().rename(folder / "old")
            (folder / "new").rename(target.resolve())


# Tables


def write_partitions(
    tasks: Iterable[Any], frame: Any, target: Path, client: Client | None, bar: Progress
) -> int:
    """Compute the filled partitions of a table, and write them as one Parquet or CSV file.

    Parameters
    ----------
    tasks : iterable of Delayed
        One for each partition of `frame`.
    frame : dask.dataframe.DataFrame
        The input.
    target : Path
    client : distributed.Client or None
    bar : Progress

    Returns
    -------
    int
        The number of gaps that were filled.
    """
    delayed, filled = require("dask", "dask").delayed, 0
    counted = (delayed(_with_count)(*pair) for pair in zip(tasks, frame.to_delayed(), strict=True))
    bar.describe("filling")
    bar.expect(frame.npartitions, "partitions")
    sink = _csv_sink if target.suffix.lower() == ".csv" else _parquet_sink
    with atomic_path(target) as draft, sink(draft, frame) as write:
        for part, count in in_order(counted, client):
            write(part)
            filled += count
            bar.advance()
    return filled


def _with_count(filled: Any, given: Any) -> tuple[Any, int]:
    return filled, int(given.isna().to_numpy().sum() - filled.isna().to_numpy().sum())


def _has_labels(frame: Any) -> bool:
    """Tell whether a frame's index is worth writing, and does not just count its rows."""
    index = frame._meta.index
    return any(name is not None for name in index.names) or index.dtype.kind not in "iu"


@contextlib.contextmanager
def _csv_sink(path: Path, frame: Any) -> Iterator[Any]:
    """Yield a function that appends a partition to a CSV file."""
    with open(path, "w", newline="", encoding="utf-8") as file:
        frame._meta.to_csv(file, index=_has_labels(frame))
        yield lambda part: part.to_csv(file, header=False, index=_has_labels(frame))


@contextlib.contextmanager
def _parquet_sink(path: Path, frame: Any) -> Iterator[Any]:
    """Yield a function that appends a partition to a Parquet file, in the first one's types."""
    table_of, parquet = require("pyarrow", "io").Table.from_pandas, require("pyarrow.parquet", "io")
    with contextlib.ExitStack() as stack:
        writers: list[Any] = []

        def write(part: Any) -> None:
            if not len(part):
                return
            schema = writers[0].schema if writers else None
            table = table_of(part, schema, preserve_index=_has_labels(frame))
            if not writers:
                writers.append(stack.enter_context(parquet.ParquetWriter(path, table.schema)))
            writers[0].write_table(table)

        yield write
