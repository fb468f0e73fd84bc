"""``manifold-tc predict``: a saved model's values at the rows of a file.

That file, the *query*, is a table with a column of labels for each mode, or a list of indices. The
output is the query with a column of predictions, and two of bounds if an interval is asked for.
"""

from __future__ import annotations

import argparse
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..completion import Completion, load
from ..data.axes import Axes, UnknownLabel
from ..data.messages import DataWarning, listing
from ..io.formats import triples
from ..io.formats.tns import read_tns, write_tns
from ..io.reading import as_options, reading
from ..io.registry import TABLES, detect_format, read_table
from ..io_base.contents import Contents, Options
from ..io_base.limits import FileError
from ..io_base.text import plain_suffix
from ..solvers.driver import Control, deadline_after
from ..solvers.progress import open_progress
from ..tables.files.long import column_numbers
from ..tables.files.output import add_column, extended, own_sheet
from ..tables.files.sinks import Sheet, write_sheet
from ..tables.files.table import Table
from ..tables.numbers import is_number
from ..tables.roles.ratings import is_movielens
from ..tables.table import clean, fold
from .console import Console
from .files import destination
from .remarks import warn_of_formulas
from .where import outside_gaps


@dataclass(frozen=True)
class _Query:
    """The rows to predict."""

    #: (rows, order) positions, counted from 0.
    indices: np.ndarray
    #: What the file counts from, in the modes that have no labels.
    index_base: int
    #: The file's own columns, for the output.
    sheet: Sheet


def run(arguments: argparse.Namespace, console: Console) -> None:
    """Load the model, read the query, and write it with its predictions."""
    path, kind = destination(arguments.output, "csv")
    fit = load(arguments.model)
    fit._source.observations._require_real("The command", "Use mtc.load in Python.")
    axes = fit._source.observations._axes
    options = as_options(vars(arguments))
    if kind not in TABLES and (kind != "tns" or _has_labels(axes)):
        raise ValueError("Predictions are written as a table. Give -o a .csv name.")
    if kind == "tns" and arguments.interval:
        raise ValueError("A .tns file has no room for intervals. Give -o a .csv name.")
    source = Path(arguments.input)
    with reading(source):
        source_kind = arguments.format or detect_format(source, options, values=False)
        if source_kind == "tns" and not _has_labels(axes):
            query = _coordinate_query(source, axes, options)
        elif source_kind in (*TABLES, "tns", "triples"):
            table, columns = _read_table(source, source_kind, axes, options)
            indices, base = _locate(table, columns, axes, options)
            query = _Query(indices, base, _query_sheet(table, columns, axes, path, kind))
            if query.sheet.verbatim:
                warn_of_formulas(table, console)
        else:
            raise FileError(source, "is not a table of labels or a list of indices")
    if not _has_labels(axes):
        console.say(f"the indices in {source} count from {query.index_base}")

    results = _predictions(fit, query.indices, arguments, console)
    if path is not None and kind == "tns":
        write_tns(Contents(axes, results["prediction"], query.indices), path)
        return
    for name, values in results.items():
        add_column(query.sheet, name, values)
    write_sheet(query.sheet, path, kind)


def _has_labels(axes: Axes) -> bool:
    return any(labels is not None for labels in axes.labels)


def _predictions(
    fit: Completion, indices: np.ndarray, arguments: argparse.Namespace, console: Console
) -> dict[str, np.ndarray]:
    """The new columns of the output by name. They are NaN in gaps outside the model's mask."""
    results = {"prediction": fit.predict(indices)}
    is_outside = outside_gaps(fit._source.observations, indices)
    if is_outside.any():
        fact = f"{is_outside.sum():,} rows are outside the model's --where, and stay empty."
        console.warn(DataWarning(fact, code="outside-where"))
    if arguments.interval:
        deadline = deadline_after(arguments.max_time)
        with open_progress(console.progress, deadline) as bar:
            bar.describe("calibrating intervals")
            fit._calibration(Control(deadline=deadline, progress=bar))
        results["lower"], results["upper"] = fit.interval(indices, arguments.interval)
    return {name: np.where(is_outside, np.nan, values) for name, values in results.items()}


def _coordinate_query(path: Path, axes: Axes, options: Options) -> _Query:
    """Read a list of indices. By default it counts like the file that was fitted."""
    usual_base = 1 if axes.index_base is None else axes.index_base
    contents = read_tns(path, replace(options, shape=axes.shape), len(axes.shape), usual_base)
    indices = contents.listed(gaps=True).indices
    assert indices is not None
    base = contents.axes.index_base or 0
    return _Query(indices, base, Sheet([*axes.column_names], [*(indices + base).T], len(indices)))


def _query_sheet(
    table: Table, columns: list[int], axes: Axes, path: Path | None, kind: str
) -> Sheet:
    """The query's own cells, for an output at `path`. `columns` has the column of each mode."""
    decimal = "," if table.delimiter == ";" else "."  # as spreadsheets pair them
    sheet = own_sheet(table, path, kind, decimal)
    sheet.columns = [extended(column, kind) for column in table.columns]
    if not table.header:
        for name, n in zip(axes.column_names, columns, strict=True):
            sheet.names[n] = name
    return sheet


def _read_table(path: Path, kind: str, axes: Axes, options: Options) -> tuple[Table, list[int]]:
    """The query as a table, and the number of its column for each mode."""
    if axes.names == triples.NAMES and plain_suffix(path) != ".csv" and kind in ("csv", "triples"):
        # A line is head, relation, tail. The modes are head, tail, relation.
        return triples.read_triple_table(path, options), [0, 2, 1]
    order = len(axes.shape)
    if len(options.modes or axes.column_names) != order:
        raise FileError(path, f"modes= must name {order} columns: {listing(axes.column_names)}")
    table = _read_with_header(path, kind if kind in TABLES else "csv", axes, options)
    return table, _mode_columns(table, axes, options)


def _read_with_header(path: Path, kind: str, axes: Axes, options: Options) -> Table:
    """Read a table, and take its first row for a header unless that holds a label of the model.

    The usual test, for text above numbers, fails on a query, which may hold nothing but text.
    """
    table = read_table(path, kind, replace(options, header=bool(options.header)))
    if options.header is not None or table.header:
        return table
    if table.title:  # the first row is no part of the table, so the usual test has to do
        return read_table(path, kind, replace(options, header=None))
    first_row = [column.sample[0] for column in table.columns]
    if any(_is_label(axes, mode, cell) for mode in range(len(axes.shape)) for cell in first_row):
        return table
    return read_table(path, kind, replace(options, header=True))


def _is_label(axes: Axes, mode: int, cell: str) -> bool:
    """Whether a cell could be data: a number, or a label of this mode."""
    try:
        return is_number(cell) or len(axes.find(mode, [clean(cell)])) == 1
    except UnknownLabel:
        return False


def _mode_columns(table: Table, axes: Axes, options: Options) -> list[int]:
    """The number of each mode's column: by name, or in order where there are no names to go by."""
    order, names = len(axes.shape), options.modes or axes.column_names
    found = set(map(fold, table.names))
    if options.modes or all(fold(str(name)) in found for name in names):
        return [table.find(name) for name in names]
    if table.header and is_movielens(table) and order == 2:
        return [table.find("userId"), table.find("movieId")]
    has_nameless_mode = not axes.names or not all(axes.names)
    has_few_columns = len(found) <= order + 1  # the modes, and perhaps the values
    in_order = not table.header or (has_nameless_mode and has_few_columns)
    if len(table.columns) < order or not in_order:
        raise FileError(
            table.path,
            f"needs the columns {listing(axes.column_names)}, but has {listing(table.names)}; "
            "pass modes= to name them",
        )
    return list(range(order))


def _locate(
    table: Table, columns: list[int], axes: Axes, options: Options
) -> tuple[np.ndarray, int]:
    """Each row's positions, and what the columns of modes without labels count from."""
    numbers = {
        mode: column_numbers(table, n, ".")
        for mode, n in enumerate(columns)
        if axes.along(mode) is None
    }
    base = options.index_base
    if base is None:
        has_zero = any((column == 0).any() for column in numbers.values())
        base = 0 if has_zero else axes.index_base or 0
    indices = np.empty((len(table), len(columns)), np.int64)
    for mode, n in enumerate(columns):
        if mode in numbers:
            _check_indices(table, numbers[mode], axes, mode, base)
            indices[:, mode] = numbers[mode] - base
        else:
            indices[:, mode] = _label_positions(table, n, axes, mode)
    return indices, base


def _check_indices(table: Table, numbers: np.ndarray, axes: Axes, mode: int, base: int) -> None:
    """Raise, with the line, unless `numbers` are indices of `mode` that count from `base`."""
    last = axes.shape[mode] - 1 + base
    is_valid = (numbers >= base) & (numbers <= last) & (numbers % 1 == 0)
    if not is_valid.all():
        problem = f"the index of {axes.title(mode)} must be a whole number from {base} to {last}"
        raise table.error(f"{problem}; check index_base=", int(np.argmin(is_valid)))


def _label_positions(table: Table, n: int, axes: Axes, mode: int) -> np.ndarray:
    """The position along `mode` of each label in column `n`. An unknown one is refused by line."""
    column = table.columns[n]
    try:
        return axes.find(mode, [clean(text) for text in column.distinct])[column.codes]
    except UnknownLabel as error:  # its row counts the distinct labels, and not the table's rows
        raise table.error(error.problem, int(np.argmax(column.codes == error.row))) from None
