"""From a table's cells to a labelled tensor."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ...data.axes import Axes
from ...data.columns import BadLabel, NumberedColumn, TextColumn, number_columns
from ..contents import Contents, Options, from_coordinates
from ..limits import check_claim, check_limits
from .columns import Column
from .delimited import DELIMITERS
from .numbers import BadNumber, decimal_mark, tidy
from .roles import Roles, assign_roles, is_movielens
from .table import Table, clean, fold, listing

_PLAIN_MARKS = str.maketrans("‘’“”–—", "''\"\"--")


@dataclass(frozen=True)
class Layout:
    """A table as it was read: which column is what, and each row's position."""

    table: Table
    roles: Roles
    positions: np.ndarray
    decimal: str
    base: int | None  # what the modes count from, if they hold indices and not labels


def table_contents(table: Table, options: Options) -> Contents:
    """Give the columns their roles, then read the values and number the labels."""
    roles = assign_roles(table, options.modes, options.value)
    if not table.header and is_movielens(table):
        table.known_names = ("user", "item", "rating", "timestamp")
    names = table.names
    notes, warnings = _describe(table, roles, names), table.doubts()
    values, decimal = _values(table, roles, options, warnings)
    notes += ["decimal commas"] * (decimal == ",")
    mode_names = [None if "column_" in names[n] else names[n] for n in roles.modes]
    unit, width = "line" if table.delimiter else "row", len(roles.values)

    def place(entry: int) -> str:
        return f"{unit} {table.lines[entry // width]}"

    if (options.shape or options.index_base is not None) and width == 1:
        indices = np.column_stack([column_numbers(table, n, decimal) for n in roles.modes])
        counted = from_coordinates(table.path, indices, values[:, 0], options, 1, place=place)
        assert counted.indices is not None
        positions, axes = counted.indices, replace(counted.axes, names=tuple(mode_names))
        notes += counted.notes
    else:
        series = [names[n] for n in roles.values] if width > 1 and table.header else []
        numbered = label_modes(table, [[n] for n in roles.modes], options.date_order, series)
        series_labels = numbered.pop().labels if series else None
        for n, column in zip(roles.modes, numbered, strict=True):
            if alike := _alike(column):
                pair = f"{alike[0]!r} and {alike[1]!r}"
                warnings.append(f"{pair} in {names[n]!r} are read as different labels")
        codes = [column.positions for column in numbered] or [np.arange(len(table))]
        positions = np.column_stack(codes).astype(np.int64)
        sizes = [len(column.labels) for column in numbered] or [len(table)]
        labels: list[np.ndarray | None] = [column.labels for column in numbered] or [None]
        if width > 1:
            labels.append(series_labels)
            sizes, mode_names = [*sizes, width], [*(mode_names or [None]), "column"]
        check_limits(table.path, sizes)
        axes = Axes(tuple(sizes), tuple(mode_names), tuple(labels), options.date_order)
    indices = positions
    if width > 1:
        last = np.tile(np.arange(width), len(table))
        indices = np.column_stack([np.repeat(positions, width, axis=0), last])
    style = Layout(table, roles, positions, decimal, axes.index_base)
    return Contents(axes, values.ravel(), indices, None, {}, style, notes, warnings, place)


def column_numbers(
    table: Table, n: int, decimal: str, missing: frozenset[str] = frozenset()
) -> np.ndarray:
    """Column `n` as numbers, with NaN for gaps. A bad cell is reported with its line."""
    try:
        return table.columns[n].numbers(decimal, missing)
    except BadNumber as error:
        raise _located(table, [n], error) from None


def _located(table: Table, columns: list[int], error: BadNumber) -> Exception:
    for n in columns:
        for row, text in enumerate(table.columns[n].texts()):
            if text == error.text:
                return table.error(f"in the column {table.names[n]!r}, {error}", row)
    return error


def _values(
    table: Table, roles: Roles, options: Options, warnings: list[str]
) -> tuple[np.ndarray, str]:
    decimal = options.decimal
    if decimal is None:
        cells = itertools.chain.from_iterable(
            table.columns[n].typed_as_text() for n in roles.values
        )
        try:
            decimal, doubt = decimal_mark(cells, table.delimiter or "")
        except BadNumber as error:
            raise _located(table, roles.values, error) from None
        if doubt is not None:
            other = "," if decimal == "." else "."
            advice = f'for thousands, pass decimal="{other}"'
            warnings.append(f"{doubt.strip()!r} is read as a fraction; {advice}")
    missing = frozenset(tidy(word) for word in options.missing or () if isinstance(word, str))
    columns = [column_numbers(table, n, decimal, missing) for n in roles.values]
    return np.column_stack(columns), decimal


def label_modes(
    table: Table,
    modes: list[list[int]],
    date_order: str | None = None,
    header: list[str] | None = None,
    names_only: bool = False,
) -> list[NumberedColumn]:
    """Number the labels of each mode, and then the names in a `header` of series, if any.

    A mode lists its columns. Several share their labels, and their rows follow one another.
    """
    columns = [_stacked([table.columns[n] for n in mode]) for mode in modes]
    sizes = (8.0 * len(set(column.texts)) * max(map(len, column.texts)) for column in columns)
    check_claim(table.path, max(sizes, default=0), "the labels")
    if header:
        columns.append(TextColumn(np.arange(len(header)), header, sort=False))
    try:
        return number_columns(columns, date_order, names_only)
    except BadLabel as error:
        which, row = divmod(error.row, len(table))
        name = table.names[modes[error.column][which]]
        raise table.error(f"in the column {name!r}, {error}", row) from None


def _stacked(columns: list[Column]) -> TextColumn:
    """The cleaned cells of some columns, one column after another."""
    codes: list[np.ndarray] = []
    texts: list[str] = []
    for column in columns:
        codes.append(column.factors[0] + len(texts))
        texts += map(clean, column.factors[1])
    return TextColumn(np.concatenate(codes), texts)


def _alike(column: NumberedColumn) -> tuple[str, str] | None:
    """Two labels that differ only by case, spacing or punctuation, or that spell one number."""
    numbers = column.coordinates
    if column.labels.dtype.kind != "U" or (numbers is not None and numbers.dtype.kind in "mM"):
        return None
    seen: dict[object, str] = {}
    for n, label in enumerate(column.labels.tolist()):
        key = _unstyled(label) if numbers is None else numbers[n]
        if key in seen and len(label) > 1 and (numbers is None or len(fold(label)) < 16):
            return seen[key], label
        seen[key] = label
    return None


def _unstyled(label: str) -> str:
    return " ".join(tidy(label).casefold().translate(_PLAIN_MARKS).rstrip(".").split())


def _describe(table: Table, roles: Roles, names: list[str]) -> list[str]:
    style = table.style
    if table.delimiter:
        marks = DELIMITERS.get(table.delimiter, "spaces" if table.delimiter == " " else None)
        notes = [f"a table separated by {marks or repr(table.delimiter)}, in {style.encoding}"]
    else:
        notes = [f"the sheet {table.sheet!r} of a workbook" if table.sheet else "a Parquet table"]
    notes += ["no header"] * (not table.header)
    notes += [f"{len(table.title)} line(s) above the table are skipped"] * bool(table.title)
    notes.append(f"modes: {listing([names[n] for n in roles.modes]) or 'the rows'}")
    notes.append(f"values: {listing([names[n] for n in roles.values])}")
    unused = [
        names[n]
        for n, column in enumerate(table.columns)
        if n not in roles.modes + roles.values and ("column_" not in names[n] or any(column.sample))
    ]
    notes += [f"not used: {listing(unused)}"] * bool(unused)
    return notes
