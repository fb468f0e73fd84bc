"""A user's own table, with its gaps filled and the rows that it lacked."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..._optional import require
from ...io_base.forms import unlisted
from ..cells import ArrowColumn, Column
from ..frames.filled_columns import EXACT_INTEGERS, filled_arrow, replaced_arrow
from ..layout import Layout
from ..profile import Profile, profiles
from .categories import LevelFills
from .output import add_column, extended, own_sheet
from .sinks import ArrowCells, Sheet, Texts, cells_of, inert, number_texts
from .spelling import speller
from .table import Table

if TYPE_CHECKING:
    import pyarrow as pa

_INTEGER = re.compile(r"[-+]?[0-9]+")


def wanted_cells(layout: Layout, rows: np.ndarray) -> np.ndarray:
    """For each of the positions `rows` and each column of values, whether `where` covers it."""
    shape = len(rows), layout.values.shape[1]
    if layout.axes.where is None:
        return np.broadcast_to(True, shape)
    return layout.axes.wanted(layout.indices(rows)).reshape(shape)


def added_rows(layout: Layout, whole: bool) -> np.ndarray:
    """The positions of the rows that the output gains."""
    if not whole:
        return layout.positions[:0]
    absent = unlisted(layout.positions, layout.axes.shape[: layout.positions.shape[1]])
    return absent[layout.exist(absent) & wanted_cells(layout, absent).any(axis=1)]


def filled_sheet(
    layout: Layout,
    added: np.ndarray,
    values: np.ndarray,
    gaps: np.ndarray,
    bounds: dict[str, np.ndarray],
    path: Path | None,
    kind: str,
    levels: Sequence[LevelFills] = (),
) -> Sheet:
    """The user's table, and a row for each of the positions `added`.

    `values`, `gaps` and `bounds` have a row for each of those, and a column for each value column.
    `levels` are the fills of its categories.
    """
    table, roles = layout.table, layout.roles
    assert isinstance(table, Table)
    sheet = own_sheet(table, path, kind, layout.decimal)
    sheet.length = len(values)
    cells = _label_cells(layout, added, kind)
    fresh = gaps.copy()
    fresh[len(table) :] = True  # an added row has no cell to keep, even where it stays empty
    for at, variable in enumerate(roles.values):
        if roles.coded:
            cells[variable.position] = extended(variable.column, kind, np.full(len(added), -1))
        else:
            cells[variable.position] = _value_cells(
                variable.column, values[:, at], fresh[:, at], sheet, kind, layout.decimal
            )
    cells |= {fills.given.column.position: fills.cells(kind) for fills in levels}
    sheet.columns = [cells[n] for n in range(len(table.columns))]
    if sheet.verbatim:
        sheet.names += [""] * table.spare
        sheet.columns += [Texts(itertools.repeat("", len(values))) for _ in range(table.spare)]

    names = [column.name for column in roles.values]
    beside = [fills for fills in levels if fills.given.column not in roles.values]
    marks = np.column_stack([gaps, *(fills.is_filled for fills in beside)])
    marked = names + [fills.given.column.name for fills in beside]
    add_column(sheet, "filled", gaps[:, 0] if len(marked) == 1 else _gap_names(marks, marked, kind))
    for at, name in enumerate(names):
        for side, bound in bounds.items():
            title = side if len(names) == 1 else f"{name}_{side}"
            add_column(sheet, inert(title) if sheet.verbatim else title, bound[:, at])
    if layout.extended is not None and len(added):
        sheet.order = _merged_order(layout.positions, added, layout.extended)
    return sheet


def _gap_names(gaps: np.ndarray, names: list[str], kind: str) -> Iterable[object]:
    """For each row, the names of the columns that were filled."""
    packed = np.packbits(gaps, axis=1)
    keys = packed[:, 0] if packed.shape[1] == 1 else packed.view(f"V{packed.shape[1]}").ravel()
    _, rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    texts = [" ".join(itertools.compress(names, gaps[row])) for row in rows]
    if kind == "csv":
        return Texts(map(list(map(inert, texts)).__getitem__, cells_of(codes)))
    return map(texts.__getitem__, cells_of(codes))


def _value_cells(
    column: Column, values: np.ndarray, gaps: np.ndarray, sheet: Sheet, kind: str, decimal: str
) -> Iterable[object]:
    """The given cells as they were, and the fills between them. `decimal` is the input's mark."""
    if kind == "csv":
        fills = number_texts(values[gaps], sheet.decimal)
        cells = itertools.chain.from_iterable(_patched(column.runs(), gaps, fills))
        return Texts(cells) if sheet.verbatim else cells
    if kind == "parquet" and isinstance(column, ArrowColumn):
        return ArrowCells(_arrow_values(column.array, np.where(gaps, values, np.nan), decimal))
    if kind == "xlsx" and column.typed:
        numbers = iter(cells_of(values[gaps]))
        return itertools.chain.from_iterable(_patched(column.runs(), gaps, numbers))
    return _typed_values(column, values, gaps)


def _arrow_values(cells: pa.ChunkedArray, fills: np.ndarray, decimal: str) -> pa.ChunkedArray:
    """A Parquet column, lengthened to `fills`, which are NaN where a cell stays or is blank."""
    arrow, is_filled = require("pyarrow", "io"), ~np.isnan(fills)
    if added := len(fills) - len(cells):
        cells = arrow.chunked_array([*cells.chunks, arrow.nulls(added, cells.type)])
    if not is_filled.any():
        return cells
    if arrow.types.is_dictionary(cells.type):  # which has no category for a fill
        cells = cells.cast(cells.type.value_type)
    if not re.search("string|binary", str(cells.type)):
        return filled_arrow(cells, fills)
    texts = arrow.array(list(number_texts(fills[is_filled], decimal)), "large_string")
    return replaced_arrow(cells.cast("large_string"), is_filled, texts).cast(cells.type)


def _typed_values(column: Column, values: np.ndarray, gaps: np.ndarray) -> Iterable[object]:
    """The values of a column that goes into another format, in a type that holds the given ones.

    They are doubles, but for integers and booleans without a gap, and integers that doubles would
    round, such as 64-bit ids.
    """
    is_given = ~gaps & ~np.isnan(values)
    if (values[is_given] % 1).any():
        return values
    has_long = (np.abs(values[is_given]) >= EXACT_INTEGERS).any()
    if is_given.all() and not has_long:
        spellings = {text.strip().lower() for text in column.distinct}
        if spellings <= {"true", "false"}:
            return values.astype(bool)
        return values.astype(np.int64) if all(map(_INTEGER.fullmatch, spellings)) else values
    if not has_long:
        return values
    texts = [text.strip() for text in itertools.compress(column.texts(), is_given)]
    if not all(map(_INTEGER.fullmatch, texts)):
        return values
    integers = map(int, texts)
    return [
        next(integers) if given else _rounded(value)
        for value, given in zip(values.tolist(), is_given.tolist(), strict=True)
    ]


def _rounded(fill: float) -> int | None:
    return None if np.isnan(fill) else round(fill)


def _patched(
    runs: Iterable[Sequence[object]], gaps: np.ndarray, fills: Iterator[object]
) -> Iterator[Iterable[object]]:
    start = 0
    for run in map(list, runs):
        for row in np.flatnonzero(gaps[start : start + len(run)]).tolist():
            run[row] = next(fills)
        start += len(run)
        yield run
    yield fills  # of the added rows


def _label_cells(layout: Layout, added: np.ndarray, kind: str) -> dict[int, Iterable[object]]:
    """The cells of each column that is not filled. An added row copies those of its labels."""
    table, modes = layout.table, layout.roles.modes
    others = profiles(table, None)
    if not len(added):
        return {column.position: extended(column.column, kind) for column in others}
    donors = []
    for mode, size in enumerate(layout.axes.shape[: len(modes)]):
        rows = np.full(size, -1)
        rows[layout.positions[::-1, mode]] = np.arange(len(table))[::-1]
        donors.append(rows)

    cells: dict[int, Iterable[object]] = {}
    for mode, label in enumerate(modes):
        for part, column in (label.parts or {"time": label}).items():
            rows = donors[mode]
            new: list[object] = []
            if mode == layout.extended:
                rows, new = _new_times(layout, mode, column, part, rows)
            cells[column.position] = extended(column.column, kind, rows[added[:, mode]], new)
        if (base := layout.axes.index_base) is not None:  # an index may have no row to copy from
            indices = np.append(layout.positions[:, mode], added[:, mode]) + base
            cells[label.position] = _in_type_of(label.column, indices)
    for column in others:
        if column.position not in layout.roles.used:
            described = next((n for n, mode in enumerate(modes) if column.follows_from(mode)), None)
            if not column.varies or described is None:
                rows = np.full(len(added), -1 if column.varies else 0)
            else:  # as a latitude describes a station
                rows = donors[described][added[:, described]]
            cells[column.position] = extended(column.column, kind, rows)
    return cells


def _in_type_of(column: Column, indices: np.ndarray) -> np.ndarray:
    """`indices` in the type of a Parquet column of integers, if that holds them all."""
    if not isinstance(column, ArrowColumn) or not re.fullmatch(r"u?int\d+", str(column.array.type)):
        return indices
    narrowed = indices.astype(str(column.array.type))
    return narrowed if np.array_equal(narrowed, indices) else indices


def _new_times(
    layout: Layout, mode: int, column: Profile, part: str, donors: np.ndarray
) -> tuple[np.ndarray, list[object]]:
    """The cells of the times that no row has, and `donors` with those after the table's rows."""
    labels = layout.axes.labels[mode]
    assert labels is not None
    times, absent = labels.astype("datetime64[us]"), np.flatnonzero(donors < 0)
    before = np.maximum.accumulate(np.where(donors < 0, 0, np.arange(len(donors))))[absent]
    wanted = set(donors[before].tolist())
    kept = {row: cell for row, cell in enumerate(column.column.cells()) if row in wanted}
    spell = speller(column.column, part, layout.axes.date_order)
    cells = map(kept.__getitem__, donors[before].tolist())
    new = list(map(spell, cells, times[before].tolist(), times[absent].tolist()))
    donors = donors.copy()
    donors[absent] = len(layout.table) + np.arange(len(absent))
    return donors, new


def _merged_order(positions: np.ndarray, added: np.ndarray, time: int) -> np.ndarray | None:
    """The order that puts added rows in their place, if the table is sorted in some way."""
    both = np.vstack([positions, added])
    keys = {}
    for mode, column in enumerate(positions.T):
        if mode == time:
            keys[mode] = both[:, mode] if column[0] <= column[-1] else -both[:, mode]
        else:  # labels count in the order in which they first appear
            keys[mode] = np.unique(column, return_index=True)[1][both[:, mode]]
    if len(keys) == 1:  # which may go back for an hour, as clocks do
        own = keys[time][: len(positions)]
        reached = np.maximum.accumulate(own)
        if np.isin(own[own < reached], own[own == reached]).all():
            own[:] = reached
    changes = [np.count_nonzero(np.diff(column)) for column in positions.T]
    order = np.lexsort([keys[mode] for mode in np.argsort(changes)[::-1]])
    return order if (np.diff(order[order < len(positions)]) > 0).all() else None
