"""``complete`` and ``fill`` for files that do not fit in memory, and for Zarr stores.

Fields are read by xarray and tables by Dask, a block at a time. The blocks are filled here, or on a
cluster if a flag asks for one, and written as NetCDF, Zarr, Parquet or CSV.
"""

from __future__ import annotations

import argparse
import contextlib
import math
import os
import time
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._optional import require
from ..api import complete
from ..blocks import output
from ..blocks.fields import FieldPlan, cell_count
from ..blocks.frames import FramePlan, can_be_sampled, lists_entries
from ..blocks.result import SampleFitter
from ..blocks.sizes import fits_in_memory, may_fit_in_memory
from ..completion import Completion
from ..io.cluster import connect
from ..io.formats.netcdf import open_file
from ..io.formats.original import warn_left_out
from ..io.reading import as_options, checked_format, reading, variable_names
from ..io.where import SEEN
from ..io_base.contents import Options
from ..io_base.limits import FileError
from ..methods.base import Method
from ..new_data.lazy_frames import table_tasks, typed_table
from ..solvers.progress import open_progress
from ..tables.files.parquet import open_dataset
from .console import SUCCESS, Console
from .fitting import chosen_method, describe, fit_limits, record
from .knowledge import by_name
from .paths import on_cluster

if TYPE_CHECKING:
    from distributed import Client

_FIELDS = ("netcdf", "zarr")
_FIELD_SUFFIXES = (".nc", ".nc4", ".cdf", ".netcdf", ".zarr")
_TABLE_SUFFIXES = (".parquet", ".parq", ".pq", ".csv")
#: The characters that a cell of a CSV file is taken to have.
_CELL_CHARACTERS = 8
#: A partition is read from this many bytes of a file.
_PARTITION_BYTES = 2**24
#: The reading flags that apply to each kind of data. The others need the whole file.
_FIELD_FLAGS = ("variable", "missing", "where")
_TABLE_FLAGS = ("missing", "delimiter", "decimal", "encoding")
_WHOLE_FILE_FLAGS = ("interval", "plot", "checkpoint", "where", "features", "draws")


# Whether a file is filled in blocks


def applies(arguments: argparse.Namespace, method: Method) -> bool:
    """Tell whether the command works in blocks, with this method."""
    kind, path = _format(arguments), Path(arguments.input)
    if kind == "zarr" or (arguments.output != "-" and output.is_zarr(Path(arguments.output))):
        return True
    if on_cluster(arguments) and (kind == "netcdf" or arguments.command == "fill"):
        return True
    if on_cluster(arguments):  # a list of entries is fitted whole, by `cluster.py`
        is_named = arguments.value or arguments.modes or kind != "parquet"
        return not (is_named or lists_entries(_open_table(arguments, kind)))
    with reading(path):
        cells = _cells(path, kind)
    if fits_in_memory(cells, method):
        return False
    if _obstacle(arguments, kind) and may_fit_in_memory(cells):
        return False
    if kind == "netcdf":
        with _open_field(arguments) as dataset:
            names = [name for name in dataset if name in (arguments.variable or dataset)]
            return not fits_in_memory(cell_count(dataset[names]), method)
    with _client(arguments):
        return arguments.command == "fill" or can_be_sampled(_open_table(arguments, kind))


def _format(arguments: argparse.Namespace) -> str:
    path = Path(arguments.input)
    if path.is_dir() and output.is_zarr(path):
        return "zarr"
    return checked_format(path, arguments.format, as_options(vars(arguments)))


def _cells(path: Path, kind: str) -> float:
    """Estimate the cells of a file that could be read in blocks. Any other file gives 0."""
    if kind == "netcdf":
        with open_file(path) as file:
            return sum(math.prod(variable.shape) for variable in file.variables.values())
    if kind == "parquet":
        dataset, _ = open_dataset(path)
        return dataset.count_rows() * len(dataset.schema.names)
    return path.stat().st_size / _CELL_CHARACTERS if path.suffix.lower() == ".csv" else 0


# The commands


def complete_file(arguments: argparse.Namespace, console: Console) -> int:
    """Fit samples of the input, fill all of it, write the output, and return the exit status."""
    began, method = time.monotonic(), chosen_method(arguments)
    kind, target = _checked(arguments)
    if arguments.model:
        raise ValueError("--load-model does not apply to data in blocks. Use the command fill.")
    settings = fit_limits(arguments) | {"categorical": arguments.categorical}
    settings |= {name: by_name(getattr(arguments, name), ()) for name in ("bounds", "circular")}
    settings["max_gap"] = arguments.max_gap
    fitter = SampleFitter(complete, method, settings, arguments.max_time)
    with contextlib.ExitStack() as stack:
        plan: FieldPlan | FramePlan
        if kind in _FIELDS:
            plan = _field_plan(stack.enter_context(_open_field(arguments)), method, arguments)
            client = stack.enter_context(_client(arguments))
        else:
            client = stack.enter_context(_client(arguments))
            plan = FramePlan.of(_open_table(arguments, kind), complete, arguments.seed)
        if arguments.save_model and not plan.has_whole_slices:
            raise ValueError("Each tile of these data gets its own model. Leave out --save-model.")
        plan = plan.with_fitter(fitter.for_fits(len(plan)))
        console.say(f"read {arguments.input}: {plan.describe()}")
        console.say(f"fitting the last sample with the method {method.name}")
        console.release()
        pilot = plan.pilot(console.progress)
        describe(pilot, console)
        if arguments.save_model:
            pilot.save(arguments.save_model)
        count = _write_completed(plan, pilot, target, client, arguments, console)
    files = [str(target), *filter(None, [arguments.save_model])]
    console.say(f"filled {count:,} gaps; wrote {', '.join(files)}")
    if arguments.json:
        facts = {**record(pilot, time.monotonic() - began), "fits": len(plan)}
        console.print_json({"input": arguments.input, **facts, "filled": count, "files": files})
    return SUCCESS


def _write_completed(
    plan: FieldPlan | FramePlan,
    pilot: Completion[Any],
    target: Path,
    client: Client | None,
    arguments: argparse.Namespace,
    console: Console,
) -> int:
    """Run a plan into the output, and count the gaps that were filled."""
    with open_progress(console.progress) as bar:
        if isinstance(plan, FramePlan):
            frame = plan.typed(pilot)
            tasks = plan.tasks(frame, pilot, persist=True)
            return output.write_partitions(tasks, frame, target, client, bar)
        with _open_field(arguments, to_copy=True) as original:
            return output.write_field(
                output.region_pieces(plan, client, bar), original, target, bar
            )


def fill_file(fit: Completion[Any], arguments: argparse.Namespace, console: Console) -> int:
    """Fill a new file with a model, write the output, and count the gaps that were filled."""
    kind, target = _checked(arguments)
    if kind in _FIELDS and any(getattr(arguments, name) for name in _FIELD_FLAGS):
        raise ValueError("In blocks, fill takes the variables and the mask from the model alone.")
    with _client(arguments) as client, open_progress(console.progress) as bar:
        if kind not in _FIELDS:
            frame = typed_table(fit._for_new_data, _open_table(arguments, kind))
            console.release()
            tasks = table_tasks(fit, frame, persist=True)
            return output.write_partitions(tasks, frame, target, client, bar)
        with _open_field(arguments) as new, _open_field(arguments, to_copy=True) as original:
            console.release()
            pieces = output.window_pieces(fit, new, client, bar)
            return output.write_field(pieces, original, target, bar)


def _checked(arguments: argparse.Namespace) -> tuple[str, Path]:
    """Refuse what does not suit data in blocks. Return the input's format, and the output."""
    kind, target = _format(arguments), Path(arguments.output)
    if obstacle := _obstacle(arguments, kind):
        raise ValueError(f"{arguments.input} is filled in blocks. {obstacle}")
    if output.is_zarr(target):
        output.check_zarr_target(target)
    return kind, target


def _obstacle(arguments: argparse.Namespace, kind: str) -> str:
    """Say what the user must change for the command to work in blocks, if anything."""
    if kind not in (*_FIELDS, "parquet", "csv"):
        return "Convert it to NetCDF or Parquet first."
    allowed = _FIELD_FLAGS if kind in _FIELDS else _TABLE_FLAGS
    for name in (*(option.name for option in fields(Options)), *_WHOLE_FILE_FLAGS):
        given = getattr(arguments, name, None)
        if given is not None and given is not False and name not in (*allowed, "categorical"):
            return f"Leave out --{name.replace('_', '-')}, which needs all of it in memory."
    suffixes = _FIELD_SUFFIXES if kind in _FIELDS else _TABLE_SUFFIXES
    if Path(arguments.output).suffix.lower() not in suffixes:
        return f"Give -o a {suffixes[0]} or {suffixes[-1]} name."
    return ""


@contextlib.contextmanager
def _client(arguments: argparse.Namespace) -> Iterator[Client | None]:
    """Connect to the cluster that the flags ask for. Without one, Dask runs a task at a time."""
    if on_cluster(arguments):
        with connect(arguments.scheduler) as client:
            yield client
    else:
        with require("dask", "dask").config.set(scheduler="synchronous"):
            yield None


# Opening the input


def _open_field(arguments: argparse.Namespace, to_copy: bool = False) -> Any:
    """Open a field without reading it: so that each task reads its own cells, or else `to_copy`.

    A copy is held by Dask, and keeps its times as the file has them.
    """
    xarray, path = require("xarray", "io"), Path(arguments.input).resolve()
    options: dict[str, Any] = {"decode_timedelta": False, "cache": False, "engine": "netcdf4"}
    if path.is_dir():
        require("zarr", "dask")
        options |= {"engine": "zarr", "consolidated": False}
    if not to_copy:
        with reading(path) if path.is_file() else contextlib.nullcontext():
            return xarray.open_dataset(path, **options)
    if path.is_file():
        with open_file(path) as file:
            groups = [f"the group {group.path}" for group in file.groups[1:]]
        warn_left_out(arguments.output, groups, "the input still has them")
    with require("dask", "dask").config.set({"array.chunk-size": output.CHUNK_SIZE}):
        return xarray.open_dataset(path, decode_times=False, chunks="auto", **options)


def _field_plan(dataset: Any, method: Method, arguments: argparse.Namespace) -> FieldPlan:
    """Plan a field's regions as the flags say. One that fits in memory is a single region."""
    where, names = _where(dataset, arguments), variable_names(arguments.variable)
    if arguments.where in dataset.data_vars and not names:
        dataset = dataset.drop_vars(arguments.where)
    markers = tuple(marker for marker in arguments.missing or () if not isinstance(marker, str))
    whole = not on_cluster(arguments) and fits_in_memory(cell_count(dataset), method)
    return FieldPlan.of(dataset, where, complete, names, markers, whole)


def _where(dataset: Any, arguments: argparse.Namespace) -> Any:
    """Read ``--where``: the word "seen", or a variable of the input with the values that count."""
    name = arguments.where
    if name is None or name == "all":
        return None
    if name in dataset.variables:
        values = [float(value) for value in arguments.where_choice.values] or [1]
        return dataset[name].isin(values)
    if name.partition(":")[0] == SEEN:
        return name
    raise ValueError(f"In blocks, --where takes {SEEN} or a variable of the input; got {name}.")


def _open_table(arguments: argparse.Namespace, kind: str) -> Any:
    """Open a table as a Dask frame, whose integers can have gaps."""
    frames, path = require("dask.dataframe", "dask"), Path(arguments.input).resolve()
    options: dict[str, Any] = {"blocksize": _PARTITION_BYTES, "dtype_backend": "numpy_nullable"}
    with reading(path):
        if kind == "parquet":
            if arguments.missing:
                raise FileError(path, "is filled in blocks, and must mark its gaps by nulls")
            return frames.read_parquet(os.fspath(path), split_row_groups="adaptive", **options)
        options |= {"sep": arguments.delimiter or ",", "decimal": arguments.decimal or "."}
        options |= {"encoding": arguments.encoding or "utf-8", "na_values": arguments.missing}
        return frames.read_csv(os.fspath(path), float_precision="round_trip", **options)
