"""``manifold-tc complete`` on a Dask cluster: Parquet files in, a folder of them out.

The entries stay on the workers throughout. Each worker reads its share of the input, takes part in
the fit, and writes its share of the output, so all of them must see the same file system.
"""

from __future__ import annotations

import argparse
import dataclasses
import os
import secrets
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from .._optional import require
from ..completion import Completion
from ..io.cluster import RowModel, connect, from_dask
from ..io.cluster_output import write_filled_folder
from ..io.reading import reading
from ..io.registry import detect_format
from ..io_base.contents import Options
from ..io_base.limits import FileError
from ..tables.files.parquet import open_dataset
from .console import Console
from .delivery import Delivery
from .files import extent
from .fitting import chosen_method, fit_model
from .knowledge import FLAGS as KNOWLEDGE_FLAGS

if TYPE_CHECKING:
    import dask.dataframe as dd
    import pyarrow as pa
    from distributed import Client
    from pyarrow.dataset import Dataset

#: The flags for reading that apply on a cluster. Each is an argument of `from_dask`.
_READING_FLAGS = ("modes", "value", "shape", "duplicates", "date_order")


def run(arguments: argparse.Namespace, console: Console) -> int:
    """Fit on a cluster, write the filled folder and any model, and return the exit status."""
    _check_flags(arguments)
    source, target = _checked_paths(arguments)
    if arguments.method == "auto":  # which needs the entries on one machine
        arguments.method = "cp"
    method = chosen_method(arguments)
    if not method._distributes:
        raise ValueError(f"Method {method.name!r} does not run on a cluster. Use cp or tucker.")
    with reading(source):
        dataset, partitions = open_dataset(source)
        frame = _dask_frame(source, partitions)

    with connect(arguments.scheduler) as client:
        options = {name: getattr(arguments, name) for name in _READING_FLAGS}
        options["value"] = arguments.value[0] if arguments.value else None
        entries = from_dask(frame, **options)
        console.say(f"read {source} onto {len(client.nthreads())} workers")
        console.say(extent(entries))

        # A saved model has no entries to refit on, so it gets its intervals now.
        fitted = fit_model(entries, method, arguments, console, refit=bool(arguments.save_model))
        delivery = Delivery(fitted, arguments, console)
        gap_count = None

        def write() -> list[Path]:
            nonlocal gap_count
            gap_count = _write_folder(dataset, str(entries.value), fitted.fit, target, client)
            return [Path(arguments.output)]

        written = delivery.write(arguments.output, write, vital=True)
        delivery.assess(last=not arguments.save_model)
        delivery.describe()
        if written and arguments.save_model:
            delivery.calibrate()
        delivery.save_model()
        return delivery.finish(gap_count, "gaps that the table lists")


def _dask_frame(source: Path, partitions: pa.Schema) -> dd.DataFrame:
    """The input as a Dask frame. The labels in folders' names get the types in `partitions`."""
    options = {"partitioning": {"flavor": "hive", "schema": partitions}} if len(partitions) else {}
    read_parquet = require("dask.dataframe", "dask").read_parquet
    return read_parquet(os.fspath(source.resolve()), dataset=options)


def _write_folder(
    dataset: Dataset, value: str, fit: Completion, target: Path, client: Client
) -> int:
    """Write the filled rows as the folder `target`, and return the number of gaps.

    The files go into a hidden folder that is then renamed, so that a failure leaves no output.
    """
    model = RowModel(fit._result.predict, fit._source.observations._axes)
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        gap_count = write_filled_folder(dataset, value, model, draft, client)
        if not any(draft.glob("*.parquet")):
            raise FileError(target, "was not written; the workers must share its file system")
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    return gap_count


def _check_flags(arguments: argparse.Namespace) -> None:
    """Refuse the flags that need the whole table on one machine."""
    reading_flags = [field.name for field in dataclasses.fields(Options)]
    for name in (*reading_flags, "interval", "draws", "plot", "where", *KNOWLEDGE_FLAGS):
        given = getattr(arguments, name, None)  # `schema` is no flag
        if name not in _READING_FLAGS and given is not None and given is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply on a cluster.")
    if arguments.model:
        raise ValueError("--load-model does not apply on a cluster. Use predict.")
    if arguments.gaps == "all" or len(arguments.value or ()) > 1:
        raise ValueError("A cluster fills the listed gaps of one --value column.")


def _checked_paths(arguments: argparse.Namespace) -> tuple[Path, Path]:
    """The input, which must be Parquet, and the output, which must be a new folder's name."""
    source, target = Path(arguments.input), Path(arguments.output)
    with reading(source):
        if detect_format(source, Options()) != "parquet":
            raise FileError(source, "is not Parquet, which is what a cluster reads")
    if arguments.output == "-" or target.suffix not in ("", ".parquet") or target.exists():
        raise FileError(target, "must be a new name for a folder of Parquet files")
    return source, target.resolve()
