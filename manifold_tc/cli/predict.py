"""``manifold-tc predict``: a saved model's values at the rows of a file."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..completion import load
from ..data.axes import Axes, UnknownLabel
from ..data.messages import listing
from ..data.tables.numbers import is_number
from ..data.tables.sparse import is_movielens
from ..data.tables.table import clean, fold
from ..io.contents import Contents, Options
from ..io.formats import triples
from ..io.formats.tns import read_tns, write_tns
from ..io.limits import FileError
from ..io.reading import as_options, reading
from ..io.registry import TABLES, detect_format, read_table
from ..io.tables.long import column_numbers
from ..io.tables.output import add_column, extended, own_sheet
from ..io.tables.sinks import Sheet, write_sheet
from ..io.tables.table import Table
from ..io.text import plain_suffix
from ..solvers.driver import Control, deadline_after
from ..solvers.progress import open_progress
from .console import Console
from .files import destination
from .remarks import warn_of_formulas
from .where import outside_gaps


def run(arguments: argparse.Namespace, console: Console) -> None:
    path, kind = destination(arguments.output, "csv")
    fit = load(arguments.model)
    axes = fit.source.observations.axes
    query, options = Path(arguments.input), as_options(vars(arguments))
    labelled = any(labels is not None for labels in axes.labels)
    if kind not in (TABLES if labelled else (*TABLES, "tns")):
        raise ValueError("Predictions are written as a table. Give -o a .csv name.")
    if kind == "tns" and arguments.interval:
        raise ValueError("A .tns file has no room for intervals. Give -o a .csv name.")
    with reading(query):
        source = arguments.format or detect_format(query, options, values=False)
        if source == "tns" and not labelled:
            indices, base = _read_coordinates(query, axes, options)
            sheet = Sheet([*axes.column_names], list((indices + base).T), len(indices))
        elif source in (*TABLES, "tns", "triples"):
            table, columns = _read_table(query, source, axes, options)
            indices, base = _locate(table, columns, axes, options)
            sheet = own_sheet(table, path, kind, "," if table.delimiter == ";" else ".")
            sheet.columns = [extended(column, kind) for column in table.columns]
            if sheet.verbatim:
                warn_of_formulas(table, console)
            for mode, n in enumerate(() if table.header else columns):
                sheet.names[n] = axes.column_names[mode]
        else:
            raise FileError(query, "is not a table of labels or a list of indices")
    if not labelled:
        console.say(f"the indices in {query} count from {base}")

    values, empty = fit.predict(indices), outside_gaps(fit.source.observations, indices)
    if empty.any():
        console.warn(f"{empty.sum():,} rows are outside the model's --where, and stay empty.")
        values = np.where(empty, np.nan, values)
    if path is not None and kind == "tns":
        write_tns(Contents(axes, values, indices), path)
        return
    add_column(sheet, "prediction", values)
    if arguments.interval:
        deadline = deadline_after(arguments.max_time)
        with open_progress(console.progress, deadline) as bar:
            bar.describe("calibrating intervals")
            fit.calibration(Control(deadline=deadline, progress=bar))
        bounds = fit.interval(indices, arguments.interval)
        for name, bound in zip(("lower", "upper"), bounds, strict=True):
            add_column(sheet, name, np.where(empty, np.nan, bound))
    write_sheet(sheet, path, kind)


def _read_coordinates(path: Path, axes: Axes, options: Options) -> tuple[np.ndarray, int]:
    """A query need not hold an index of 0 to count from 0 like the file that was fitted."""
    base = 1 if axes.index_base is None else axes.index_base
    contents = read_tns(path, replace(options, shape=axes.shape), len(axes.shape), base)
    indices = contents.listed(gaps=True).indices
    assert indices is not None
    return indices, contents.axes.index_base or 0


def _read_table(path: Path, kind: str, axes: Axes, options: Options) -> tuple[Table, list[int]]:
    """The table, and its column for each mode."""
    order = len(axes.shape)
    if axes.names == triples.NAMES and plain_suffix(path) != ".csv" and kind in ("csv", "triples"):
        return triples.read_triple_table(path, options), [0, 2, 1]
    kind = kind if kind in TABLES else "csv"
    names = options.modes or axes.column_names
    if len(names) != order:
        raise FileError(path, f"modes= must name {order} columns: {listing(axes.column_names)}")

    table = read_table(path, kind, replace(options, header=bool(options.header)))
    if options.header is None and not table.header:  # the model's labels tell data from a header
        first = [column.sample[0] for column in table.columns]
        if table.title or not any(_is_label(axes, n, cell) for n in range(order) for cell in first):
            table = read_table(path, kind, replace(options, header=None if table.title else True))
    found = set(map(fold, table.names))
    if options.modes or all(fold(str(name)) in found for name in names):
        return table, [table.find(name) for name in names]
    if table.header and is_movielens(table) and order == 2:
        return table, [table.find("userId"), table.find("movieId")]
    by_position = not table.header or (not all(axes.names or [0]) and len(found) <= order + 1)
    if len(table.columns) < order or not by_position:
        raise FileError(
            path,
            f"needs the columns {listing(axes.column_names)}, but has {listing(table.names)}; "
            "pass modes= to name them",
        )
    return table, list(range(order))


def _is_label(axes: Axes, mode: int, cell: str) -> bool:
    try:
        return is_number(cell) or len(axes.find(mode, [clean(cell)])) == 1
    except UnknownLabel:
        return False


def _locate(
    table: Table, columns: list[int], axes: Axes, options: Options
) -> tuple[np.ndarray, int]:
    """Each row's index, and what the columns of unlabelled modes count from."""
    plain = {
        mode: column_numbers(table, n, ".")
        for mode, n in enumerate(columns)
        if axes.along(mode) is None
    }
    base = options.index_base
    if base is None:
        base = 0 if any((c == 0).any() for c in plain.values()) else axes.index_base or 0
    indices = np.empty((len(table), len(columns)), np.int64)
    for mode, n in enumerate(columns):
        if mode in plain:
            last = axes.shape[mode] - 1 + base
            valid = (plain[mode] >= base) & (plain[mode] <= last) & (plain[mode] % 1 == 0)
            if not valid.all():
                problem = f"the index of {axes.title(mode)} must be a whole number from {base}"
                raise table.error(f"{problem} to {last}; check index_base=", int(np.argmin(valid)))
            indices[:, mode] = plain[mode] - base
            continue
        codes, texts = table.columns[n].codes, table.columns[n].distinct
        try:
            indices[:, mode] = axes.find(mode, [clean(text) for text in texts])[codes]
        except UnknownLabel as error:
            problem = str(error).replace(f" (row {error.row})", "", 1)
            raise table.error(problem, int(np.argmax(codes == error.row))) from None
    return indices, base
