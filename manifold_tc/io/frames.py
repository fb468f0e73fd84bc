"""Frames of pandas and polars whose columns have roles: to observations, and back."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from .._optional import require
from ..data.frames import real_values
from ..data.labels import as_labels
from ..data.messages import listing, warn
from ..data.observations import Observations, from_layout
from ..data.tables.doubts import code_doubts, outage_doubts, sentinel_doubts
from ..data.tables.frames import FrameColumns, frame_layout, holds_numbers, is_polars
from ..data.tables.layout import Layout, cell_indices, lay_out, profiles
from ..data.tables.roles import Roles
from ..data.tables.times import join_time
from ..data.tables.unread import key_names
from .forms import Filler, Form
from .labelled import StoredIndex, from_wide_frame

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TableForm(Form):
    """A frame with its own rows, of which some columns are filled.

    A model file holds a frame of polars in Arrow's format, and one of pandas as the distinct
    cells and the codes of each of its columns, of each level of its index, and of its header.
    """

    positions: np.ndarray
    filled: tuple[int, ...]  # the columns of values
    gaps: np.ndarray
    notes: tuple[str, ...] = ()
    arrow: np.ndarray | None = None
    columns: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    index: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    header: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    _original: ClassVar[Any] = None  # no field, so never saved

    def restore(self, filler: Filler) -> object:
        _warn(self.notes)
        cells = cell_indices(self.positions, filler.observations.shape)
        fills = np.full(self.gaps.shape, np.nan)
        fills[self.gaps] = filler.at(cells[self.gaps.ravel()])
        frame = self._rebuild() if self._original is None else self._original
        frame = frame.clone() if is_polars(frame) else frame.copy()
        for n, gaps, fill in zip(self.filled, self.gaps.T, fills.T, strict=True):
            if np.isnan(fill).all():
                continue
            if is_polars(frame):
                frame.replace_column(n, _filled_polars(frame.to_series(n), gaps, fill))
            else:
                frame.isetitem(n, _filled_pandas(frame.iloc[:, n], gaps, fill))
        return frame

    def _rebuild(self) -> Any:
        if self.arrow is not None:
            return require("polars", "polars").read_ipc(io.BytesIO(self.arrow.tobytes()))
        pd = require("pandas", "io")
        frame = pd.concat([_unpack(*column) for column in self.columns], axis=1)
        for axis, stored in enumerate((self.index, self.header)):
            levels = [pd.Index(_unpack(*level)) for level in stored]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            frame = frame.set_axis(index, axis=axis)
        return frame


def _filled_polars(cells: Any, gaps: np.ndarray, fill: np.ndarray) -> Any:
    values = np.where(gaps, fill, cells.cast(float).to_numpy())
    filled = type(cells)(cells.name, values, nan_to_null=True)
    return filled.cast(cells.dtype) if cells.dtype.is_float() else filled


def _filled_pandas(cells: pd.Series, gaps: np.ndarray, fill: np.ndarray) -> Any:
    fill[~gaps] = cells[~gaps].to_numpy(np.float64)
    plain = isinstance(cells.dtype, np.dtype)
    dtype = cells.dtype if cells.dtype.kind == "f" else "float64" if plain else "Float64"
    return type(cells)(fill).astype(dtype).array


def _pack(cells: pd.Series | pd.Index) -> tuple[StoredIndex | None, np.ndarray, str]:
    """A column's distinct cells, its codes, and its type."""
    pd = require("pandas", "io")
    plain = isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "biufmM"
    if plain and isinstance(cells, pd.Series):
        return None, cells.to_numpy(copy=True), str(cells.dtype)
    try:
        codes, distinct = cells.factorize()
    except (TypeError, NotImplementedError):  # lists and the like are saved as their text
        codes, distinct = cells.map(str).factorize()
    distinct = distinct.rename(cells.name if isinstance(cells, pd.Index) else None)
    return StoredIndex.of(distinct, as_labels(distinct)), codes, str(cells.dtype)


def _unpack(distinct: StoredIndex | None, codes: np.ndarray, dtype: str) -> pd.Series:
    pd = require("pandas", "io")
    if distinct is None:
        return pd.Series(codes)
    index = distinct.rebuild()
    cells = pd.Series(index.array.take(codes, allow_fill=True), name=index.name)
    return cells.astype(object) if dtype == "object" else cells


def _warn(doubts: tuple[str, ...] | list[str]) -> None:
    for doubt in doubts:
        warn(f"In the frame, {doubt}.")


def from_any_frame(frame: Any) -> tuple[Observations, Form]:
    """A frame of numbers alone is a matrix. In any other, the columns get their roles."""
    if not is_polars(frame) and (0 in frame.shape or all(map(_is_numbers, frame.items()))):
        obs, matrix = from_wide_frame(frame)
        _warn(_matrix_doubts(frame))
        return obs, matrix
    table = FrameColumns(frame)
    if is_polars(frame) and all(map(holds_numbers, frame.get_columns())):
        columns = profiles(table, None)
        values = np.column_stack([table.numbers(n) for n in range(len(columns))])
        layout = lay_out(table, Roles([], columns), values)
        layout.doubts += _label_doubts(table)
    else:
        layout = frame_layout(table)[0]
    obs = from_layout(layout)
    _warn(layout.doubts)
    return obs, _form(frame, table, layout)


def _is_numbers(item: tuple[object, pd.Series]) -> bool:
    try:
        return item[1].dtype.kind in "biuf" or real_values(item[1], "") is not None
    except ValueError:
        return False


def _matrix_doubts(frame: pd.DataFrame) -> list[str]:
    values = np.column_stack([real_values(cells, "") for _, cells in frame.items()])
    doubts = sentinel_doubts(values, list(map(str, frame.columns)), FrameColumns.GAP_ADVICE)
    if frame.index.dtype.kind == "M":
        times = np.unique(frame.index.dropna().to_numpy("datetime64[us]"))
        name = str(frame.index.name or "the index")
        return doubts + outage_doubts(times, name, FrameColumns.OPTION_ADVICE)
    return doubts + _label_doubts(FrameColumns(frame))


def _label_doubts(table: FrameColumns) -> list[str]:
    columns = profiles(table, None)[table.levels :]
    if time := join_time(columns):
        names, remedy = time.name, "a time, make it one column of dates"
    elif names := listing(key_names(columns)):
        remedy = "labels, make them text"
    else:
        return []
    return [
        f"every column holds numbers, so it is read as a matrix, and {names} as measurements; "
        f"to read them as {remedy}, or use Observations.from_frame"
    ]


def _form(frame: Any, table: FrameColumns, layout: Layout) -> TableForm:
    gaps, roles = np.isnan(layout.values), layout.roles
    notes = code_doubts(layout.values, [c.name for c in roles.values], gaps.any(axis=0))
    absent = math.prod(layout.axes.shape[: layout.positions.shape[1]]) - len(table)
    if absent > 0 and not gaps.any():
        notes.append(
            f"no row lacks a value, so nothing is filled. {absent:,} combinations of labels have "
            "no row; use predict for those"
        )
    elif 0 < absent < len(table) and roles.gridded and any(mode.readings for mode in roles.modes):
        grid = " × ".join(mode.name for mode in roles.modes)
        notes.append(
            f"{absent:,} combinations of {grid} have no row, and fill() adds none; add them with "
            "empty values first, or use predict for those"
        )
    filled = tuple(column.position - table.levels for column in roles.values)
    stored: dict[str, Any]
    if is_polars(frame):
        original = frame.clone()
        texts = [
            type(cells)(cells.name, list(map(str, cells)))
            for cells in frame.get_columns()
            if cells.dtype.base_type().__name__ == "Object"
        ]
        stored = {
            "arrow": np.frombuffer(frame.with_columns(texts).write_ipc(None).getvalue(), "u1")
        }
    else:
        original = frame.copy()
        stored = {"columns": tuple(_pack(cells) for _, cells in frame.items())}
        for name, index in (("index", frame.index), ("header", frame.columns)):
            stored[name] = tuple(_pack(index.get_level_values(n)) for n in range(index.nlevels))
    form = TableForm(layout.positions, filled, gaps, tuple(notes), **stored)
    object.__setattr__(form, "_original", original)
    return form
