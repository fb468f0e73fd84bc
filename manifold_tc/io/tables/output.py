"""The tables that we write: a tensor as a new one, and a user's own with its gaps filled."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ...data.axes import Axes
from ...data.labels import as_texts
from ..contents import Contents
from ..text import plain_suffix
from .columns import ArrowColumn, Column
from .long import Layout
from .profile import Profile
from .sinks import Sheet, cells_of
from .table import Table

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True)
class Extended:
    """A column's own cells, then copies of the cells in `donors`; -1 gives a blank."""

    column: Column
    donors: np.ndarray

    def __iter__(self) -> Iterator[object]:
        kept: dict[int, object] = dict.fromkeys([-1, *np.unique(self.donors).tolist()])
        for row, cell in enumerate(self.column.cells()):
            if row in kept:
                kept[row] = cell
            yield cell
        yield from map(kept.__getitem__, cells_of(self.donors))


class ExtendedArrow(Extended):
    def to_arrow(self) -> pa.ChunkedArray:
        assert isinstance(self.column, ArrowColumn)
        rows = np.concatenate([np.arange(len(self.column.array)), self.donors])
        return self.column.array.take(np.ma.masked_less(rows, 0))


class ExtendedNumbers(Extended):
    """Text that spells numbers, for a file whose cells have types."""

    def __iter__(self) -> Iterator[object]:
        whole = not any("." in text for text in self.column.factors[1])
        return (
            (int if whole else float)(str(cell)) if cell else None for cell in super().__iter__()
        )


def extended(column: Column, donors: np.ndarray, kind: str) -> Extended:
    """The kind of `Extended` that keeps the column's type in the format `kind`."""
    if isinstance(column, ArrowColumn):
        return ExtendedArrow(column, donors)
    if kind != "csv" and type(column) is Column:
        plain = re.compile(r"|0|-?[1-9]\d{0,14}|-?(0|[1-9]\d{0,8})\.\d{0,5}[1-9]", re.A)
        if all(map(plain.fullmatch, column.sample)) and all(
            map(plain.fullmatch, column.factors[1])
        ):
            return ExtendedNumbers(column, donors)  # no spelling is lost, as 007 or 1.10 would be
    return Extended(column, donors)


def add_column(sheet: Sheet, name: str, column: Iterable[object]) -> None:
    """Append a column, under a name that no other has."""
    while name in sheet.names:
        name += "_"
    sheet.names.append(name)
    sheet.columns.append(column)


def label_cells(axes: Axes, mode: int, positions: np.ndarray, kind: str) -> Iterable[object]:
    """The labels at `positions` of a mode, as cells for the format `kind`."""
    labels = axes.along(mode)
    if labels is None:
        return positions + (axes.index_base or 0)
    if kind == "parquet":
        return labels[positions]
    cells = list(cells_of(labels))
    if kind == "csv" and labels.dtype.kind in "mM":
        cells = as_texts(labels)
    return map(cells.__getitem__, cells_of(positions))


def new_sheet(contents: Contents, path: Path | None, kind: str) -> Sheet:
    """A long table. A label with no entry gets a row with no value, so the shape reads back."""
    contents = contents.listed(gaps=True)
    axes, indices = contents.axes, contents.indices
    assert indices is not None
    columns = {"value": contents.values.astype(np.float64), **contents.extras}
    if not contents.extras and sum(axes.shape) <= len(axes.shape) * len(indices) + 100_000:
        unused = [np.setdiff1d(np.arange(n), a) for n, a in zip(axes.shape, indices.T, strict=True)]
        if count := max(map(len, unused)):
            indices = np.vstack([indices, np.transpose([np.resize(a, count) for a in unused])])
            blank = np.full(count, np.nan)
            columns = {name: np.concatenate([values, blank]) for name, values in columns.items()}
    sheet = Sheet([], [], len(indices))
    for mode, name in enumerate(axes.column_names):
        add_column(sheet, name, label_cells(axes, mode, indices[:, mode], kind))
    for name, values in columns.items():
        add_column(sheet, name, values)
    sheet.delimiter = "\t" if path and plain_suffix(path) in (".tsv", ".tab") else ","
    return sheet


def own_sheet(table: Table, path: Path | None, kind: str, decimal: str = ".") -> Sheet:
    """A sheet in the form of `table`, as far as the format of `path` allows, without columns."""
    suffix = plain_suffix(path) if path else ".csv"
    same = suffix == plain_suffix(table.path)
    names = list(table.header or table.names)
    sheet = Sheet(names, [], len(table), bool(table.header) or not same, table.title)
    sheet.footer, sheet.name = [cells for _, cells in table.footer], table.sheet or sheet.name
    if kind == "csv" and table.delimiter:
        sheet = replace(sheet, style=table.style, verbatim=True, decimal=decimal)
        if same or suffix != ".csv":
            sheet.delimiter = table.delimiter
        elif decimal == ",":
            sheet.delimiter = ";"
    if suffix in (".tsv", ".tab") and not same:
        sheet.delimiter = "\t"
    return sheet


def filled_sheet(
    layout: Layout,
    added: np.ndarray,
    values: np.ndarray,
    gaps: np.ndarray,
    bounds: dict[str, np.ndarray],
    path: Path | None,
    kind: str,
) -> Sheet:
    """The user's table, then a row for each of `added`.

    `values`, `gaps` and `bounds` have a row for each of those, and a column for each value column.
    """
    table, roles = layout.table, layout.roles
    sheet = own_sheet(table, path, kind, layout.decimal)
    sheet.length = len(values)
    firsts = [np.unique(column, return_index=True) for column in layout.positions.T]

    def donors(mode: int) -> np.ndarray:
        positions, rows = firsts[mode]
        at = np.minimum(np.searchsorted(positions, added[:, mode]), len(rows) - 1)
        return np.where(positions[at] == added[:, mode], rows[at], -1)

    for n, column in enumerate(table.columns):
        cells: Iterable[object]
        if n in roles.values:
            at = roles.values.index(n)
            cells = values[:, at]
            if kind == "csv":
                cells = _with_given(column, values[:, at], gaps[:, at])
        elif n in roles.modes:
            mode = roles.modes.index(n)
            cells = extended(column, donors(mode), kind)
            if layout.base is not None:  # indices: a position may have no row to copy from
                cells = np.concatenate([layout.positions[:, mode], added[:, mode]]) + layout.base
        else:
            mode_of = _described_mode(layout, n) if len(added) else None
            rows = np.full(len(added), -1) if mode_of is None else donors(mode_of)
            cells = extended(column, rows, kind)
        sheet.columns.append(cells)

    names = [table.names[n] for n in roles.values]
    if len(names) == 1:
        add_column(sheet, "filled", gaps[:, 0])
    else:
        add_column(sheet, "filled", (" ".join(itertools.compress(names, row)) for row in gaps))
    for at, name in enumerate(names):
        for side, bound in bounds.items():
            add_column(sheet, side if len(names) == 1 else f"{name}_{side}", bound[:, at])
    return sheet


def _with_given(column: Column, values: np.ndarray, gaps: np.ndarray) -> Iterator[object]:
    cells = itertools.chain(column.cells(), itertools.repeat(math.nan))
    for value, gap, cell in zip(cells_of(values), cells_of(gaps), cells, strict=False):
        yield value if gap else cell


def _described_mode(layout: Layout, n: int) -> int | None:
    """The mode that an unused column describes, as a latitude describes a station."""
    columns = layout.table.columns
    unused = Profile(n, "", columns[n])
    for mode, position in enumerate(layout.roles.modes):
        if unused.follows_from(Profile(position, "", columns[position])):
            return mode
    return None
