"""``manifold-tc complete`` on a Dask cluster: Parquet files in, a folder of them out."""

from __future__ import annotations

import argparse
import dataclasses
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from .._optional import require
from ..io.cluster import connect, from_dask
from ..io.contents import Options
from ..io.limits import FileError
from ..io.reading import reading
from ..io.registry import detect_format
from .console import Console
from .delivery import Delivery
from .files import extent
from .fitting import chosen_method, fit_model

_TAKEN = ("modes", "value", "shape", "duplicates", "date_order")


def run(arguments: argparse.Namespace, console: Console) -> int:
    source, target = _checked_paths(arguments)
    if arguments.method == "auto":
        arguments.method = "cp"
    method = chosen_method(arguments)
    if not method.distributes:
        raise ValueError(f"Method {method.name!r} does not run on a cluster. Use cp or tucker.")
    with reading(source):
        frame = require("dask.dataframe", "dask").read_parquet(os.fspath(source.resolve()))

    with connect(arguments.scheduler) as client:
        options = {name: getattr(arguments, name) for name in _TAKEN}
        options["value"] = options["value"] and options["value"][0]
        entries = from_dask(frame, **options)
        console.say(f"read {source} onto {len(client.nthreads())} workers")
        console.say(extent(entries))
        marker, gaps = "filled", frame[entries.value].isna()
        while marker in frame.columns:
            marker += "_"
        entries.frame = frame.assign(**{marker: gaps})

        # A saved model has no entries to refit on, so it gets its intervals now.
        fitted = fit_model(entries, method, arguments, console, refit=bool(arguments.save_model))
        delivery, counts = Delivery(fitted, arguments, console), []

        def write() -> list[Path]:
            _write_folder(fitted.fit.fill(), target, frame.index.name is not None)
            counts.append(int(gaps.sum().compute()))
            return [Path(arguments.output)]

        written = delivery.write(arguments.output, write, vital=True)
        delivery.assess(last=not arguments.save_model)
        if written and arguments.save_model:
            delivery.calibrate()
        delivery.save_model()
        return delivery.finish(counts[0] if counts else None, "gaps that the table lists")


def _write_folder(frame: Any, target: Path, index: bool) -> None:
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.part")
    try:
        frame.to_parquet(os.fspath(draft), write_index=index)
        if not any(draft.glob("*.parquet")):
            raise FileError(target, "was not written; the workers must share its file system")
        draft.rename(target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _checked_paths(arguments: argparse.Namespace) -> tuple[Path, Path]:
    """The input and the output, once the flags are known to suit a cluster."""
    local = [field.name for field in dataclasses.fields(Options) if field.name not in _TAKEN]
    for name in (*local, "interval", "plot", "where"):
        given = getattr(arguments, name)
        if given is not None and given is not False:
            raise ValueError(f"--{name.replace('_', '-')} does not apply on a cluster.")
    if arguments.model:
        raise ValueError("--load-model does not apply on a cluster. Use predict.")
    if arguments.gaps == "all" or len(arguments.value or ()) > 1:
        raise ValueError("A cluster fills the listed gaps of one --value column.")
    source, target = Path(arguments.input), Path(arguments.output)
    with reading(source):
        if detect_format(source, Options()) != "parquet":
            raise FileError(source, "is not Parquet, which is what a cluster reads")
    if arguments.output == "-" or target.suffix not in ("", ".parquet") or target.exists():
        raise FileError(target, "must be a new name for a folder of Parquet files")
    return source, target.resolve()
