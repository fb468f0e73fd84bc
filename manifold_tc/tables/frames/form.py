"""Frames of pandas and polars whose columns have roles: to observations, and back."""

from __future__ import annotations

import io
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.messages import DataWarning, listing
from ...data.observations import Observations
from ...data.pandas_like import is_polars
from ...io_base.exact import Described, Held
from ...io_base.forms import Filler, Form
from ..doubts import code_doubts, outage_doubts, sentinel_doubts
from ..layout import Layout, cell_indices, lay_out, profiles
from ..roles import Roles
from ..times import join_time
from ..unread import key_names
from .columns import FrameColumns, frame_layout, holds_numbers, warn_of_frame
from .entries import from_layout
from .filled_columns import EXACT_INTEGERS, filled_pandas, filled_polars, warn_of_types
from .held import HeldFrame, held_frame, lost_as_tensor, lost_of_labels
from .labelled import StoredIndex, from_wide_frame
from .levels import real_values

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class TableForm(Form):
    """A frame with its own rows, of which some columns are filled."""

    #: For each row, its position along each mode of labels.
    positions: np.ndarray
    #: The numbers of the columns of values.
    filled: tuple[int, ...]
    #: For each row and each column of values, whether it is a gap.
    gaps: np.ndarray
    #: The warnings that come with a fill.
    notes: tuple[DataWarning, ...] = ()
    # Files of earlier releases hold a frame of polars in Arrow's format, and one of pandas as the
    # distinct cells, codes and type of each column, and of each level of its index and header.
    arrow: np.ndarray | None = None
    columns: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    index: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    header: tuple[tuple[StoredIndex | None, np.ndarray, str], ...] = ()
    frame: Held | Described | None = None
    #: Phrases for the columns and levels of the index that are neither labels nor values.
    unused: tuple[str, ...] = ()

    def restore(self, filler: Filler) -> object:
        warn_of_frame(self.notes)
        cells = cell_indices(self.positions, filler.observations.shape)
        fills = np.full(self.gaps.shape, np.nan)
        fills[self.gaps] = filler.at(cells[self.gaps.ravel()])
        frame, types = self._given_frame(), []
        for n, column_fills in zip(self.filled, fills.T, strict=True):
            if np.isnan(column_fills).all():
                continue
            given = _column(frame, n)
            if is_polars(frame):
                filled = filled_polars(given, column_fills)
                frame.replace_column(n, filled)
            else:
                filled = filled_pandas(given, column_fills)
                frame.isetitem(n, filled.array)
            types.append((given.name, given.dtype, filled.dtype))
        warn_of_types(types)
        return frame

    def left_out(self) -> list[str]:
        frame = self._given_frame()
        values = [(frame.columns[n], _column(frame, n)) for n in self.filled]
        return [*self.unused, *lost_as_tensor(frame, values), *lost_of_labels(frame)]

    def _given_frame(self) -> Any:
        """A new copy of the frame as it was given."""
        if self.frame is not None:
            return held_frame(self.frame)
        if self.arrow is not None:
            return require("polars", "polars").read_ipc(io.BytesIO(self.arrow.tobytes()))
        pd = require("pandas", "io")
        frame = pd.concat([_unpack(*column) for column in self.columns], axis=1)
        for axis, stored in enumerate((self.index, self.header)):
            levels = [pd.Index(_unpack(*level)) for level in stored]
            index = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
            frame = frame.set_axis(index, axis=axis)
        return frame


def _column(frame: Any, n: int) -> Any:
    return frame.to_series(n) if is_polars(frame) else frame.iloc[:, n]


def _unpack(distinct: StoredIndex | None, codes: np.ndarray, dtype: str) -> pd.Series:
    """A column from a file of an earlier release. Without `distinct`, `codes` are its values."""
    pd = require("pandas", "io")
    if distinct is None:
        return pd.Series(codes)
    index = distinct.rebuild()
    cells = pd.Series(index.array.take(codes, allow_fill=True), name=index.name)
    return cells.astype(object) if dtype == "object" else cells


def from_any_frame(frame: Any) -> tuple[Observations, Form]:
    """A frame of numbers alone is a matrix. In any other, the columns get their roles."""
    if not is_polars(frame) and (0 in frame.shape or all(map(_is_numbers, frame.items()))):
        obs, matrix = from_wide_frame(frame)
        warn_of_frame(_matrix_doubts(frame))
        return obs, matrix
    table = FrameColumns(frame)
    if is_polars(frame) and all(map(holds_numbers, frame.get_columns())):
        columns = profiles(table, None)
        values = np.column_stack([table.numbers(n) for n in range(len(columns))])
        layout = lay_out(table, Roles([], columns), values)
        layout.doubts += _label_doubts(table) + _id_doubts(frame, values)
    else:
        layout = frame_layout(table)[0]
    obs = from_layout(layout)
    warn_of_frame(layout.doubts)
    return obs, _form(frame, table, layout)


def _is_numbers(item: tuple[object, pd.Series]) -> bool:
    try:
        return item[1].dtype.kind in "biuf" or real_values(item[1], "") is not None
    except ValueError:
        return False


def _matrix_doubts(frame: pd.DataFrame) -> list[DataWarning]:
    values = np.column_stack([real_values(cells, "") for _, cells in frame.items()])
    doubts = sentinel_doubts(values, list(map(str, frame.columns)), FrameColumns.GAP_ADVICE)
    doubts += _id_doubts(frame, values)
    if frame.index.dtype.kind == "M":
        times = np.unique(frame.index.dropna().to_numpy("datetime64[us]"))
        name = str(frame.index.name or "the index")
        return doubts + outage_doubts(times, name, FrameColumns.OPTION_ADVICE)
    return doubts + _label_doubts(FrameColumns(frame))


def _id_doubts(frame: Any, values: np.ndarray) -> list[DataWarning]:
    """A warning if a matrix has 64-bit ids beside its measurements, which they would swamp."""
    is_huge = (np.abs(values) > EXACT_INTEGERS).any(axis=0)
    is_whole = ["int" in str(dtype).lower() for dtype in frame.dtypes]
    ids = [str(frame.columns[n]) for n in np.flatnonzero(is_huge & is_whole).tolist()]
    if not ids or is_huge.all():
        return []
    return [
        DataWarning(
            f"the integers in {listing(ids)} are as long as ids, but are fitted as measurements.",
            "If they are ids, make them the index or text, or they may spoil the fills.",
            code="ids-as-values",
        )
    ]


def _label_doubts(table: FrameColumns) -> list[DataWarning]:
    columns = profiles(table, None)[table.levels :]
    if time := join_time(columns):
        names, remedy = time.name, "a time, make it one column of dates"
    elif names := listing(key_names(columns)):
        remedy = "labels, make them text"
    else:
        return []
    return [
        DataWarning(
            f"every column holds numbers, so it is read as a matrix, and {names} as measurements.",
            f"To read them as {remedy}, or use Observations.from_frame.",
            code="labels-as-values",
        )
    ]


def _form(frame: Any, table: FrameColumns, layout: Layout) -> TableForm:
    gaps, roles = np.isnan(layout.values), layout.roles
    notes = code_doubts(layout.values, [c.name for c in roles.values], gaps.any(axis=0))
    notes += _absent_row_warnings(layout, has_gaps=bool(gaps.any()))
    return TableForm(
        layout.positions,
        tuple(column.position - table.levels for column in roles.values),
        gaps,
        tuple(notes),
        frame=HeldFrame.of(frame),
        unused=_unused_parts(frame, table, roles),
    )


def _absent_row_warnings(layout: Layout, has_gaps: bool) -> list[DataWarning]:
    """A warning if the user may expect `fill` to add rows for combinations of labels."""
    roles, rows = layout.roles, len(layout.table)
    absent = math.prod(layout.axes.shape[: layout.positions.shape[1]]) - rows
    if absent > 0 and not has_gaps:
        fact = (
            f"no row lacks a value, so nothing is filled. {absent:,} combinations of labels have "
            "no row."
        )
        return [DataWarning(fact, "Use predict for those.", code="absent-rows")]
    if 0 < absent < rows and roles.gridded and any(mode.readings for mode in roles.modes):
        grid = " × ".join(mode.name for mode in roles.modes)
        fact = f"{absent:,} combinations of {grid} have no row, and fill() adds none."
        remedy = "Add them with empty values first, or use predict for those."
        return [DataWarning(fact, remedy, code="absent-rows")]
    return []


def _unused_parts(frame: Any, table: FrameColumns, roles: Roles) -> tuple[str, ...]:
    """Phrases for the columns and the index of `frame` that are no part of its tensor."""
    used, names = roles.used, table.names
    parts = [f"the column {names[n]!r}" for n in range(table.levels, len(names)) if n not in used]
    if table.levels:
        is_index_used = used.issuperset(range(table.levels))
    else:  # numbers from 0 say nothing
        is_index_used = is_polars(frame) or np.array_equal(frame.index, np.arange(len(frame)))
    return tuple(parts if is_index_used else ["the index", *parts])
