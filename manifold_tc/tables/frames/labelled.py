"""pandas objects: to observations, and back with their labels."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.axes import Axes
from ...data.indices import row_keys
from ...data.messages import DataWarning, warn
from ...data.observations import Observations, with_gaps
from ...data.values import DuplicateError
from ...io_base.exact import Described, Held
from ...io_base.forms import Filler, Form, is_huge, unlisted
from .columns import warn_of_frame
from .filled_columns import filled_column, filled_pandas, warn_of_types
from .held import HeldFrame, copy_metadata, held_frame, lost_as_tensor, lost_of_labels
from .levels import Level, real_values, series_entries, wide_frame_entries

if TYPE_CHECKING:
    import pandas as pd


def _plain(value: object) -> Any:
    """A name or attribute as something that a saved model can hold."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    return value if isinstance(value, str | int | float | None) else str(value)


@dataclass(frozen=True, eq=False)
class StoredIndex:
    """A pandas Index of one level."""

    labels: np.ndarray
    name: Hashable
    dtype: str
    # Format 1 has only these two, and rebuilds the common types from the labels.
    detail: str | bool | None = None  # the frequency of dates, or whether categories are ordered
    categories: StoredIndex | None = None
    exact: Held | Described | None = None

    @classmethod
    def of(cls, index: pd.Index, labels: np.ndarray) -> StoredIndex:
        return cls(labels, _plain(index.name), str(index.dtype), exact=Held(index))

    def rebuild(self) -> pd.Index:
        if self.exact is not None:
            return self.exact.rebuild()
        pd = require("pandas", "io")
        if self.categories is not None:
            codes = pd.Index(self.categories.labels).get_indexer(self.labels)
            values = pd.Categorical.from_codes(codes, self.categories.rebuild(), self.detail)
            return pd.Index(values, name=self.name)
        index = pd.Index(self.labels, name=self.name)
        try:
            if self.dtype == "date":
                return pd.Index(pd.to_datetime(index).date, name=self.name)
            if self.dtype.startswith("zone "):
                _, unit, zone = self.dtype.split(" ", 2)
                index = pd.to_datetime(index, utc=True, format="ISO8601").as_unit(unit)
                index = index.tz_convert(zone)
            else:
                index = index.astype(self.dtype)
            return pd.DatetimeIndex(index, self.detail) if index.dtype.kind == "M" else index
        except (TypeError, ValueError, KeyError):  # an unusual type stays as its text
            return index


@dataclass(frozen=True, eq=False)
class StoredLevels:
    """A pandas Index, as one mode for each level and the position of each of its rows."""

    levels: tuple[StoredIndex, ...]
    positions: np.ndarray
    #: A MultiIndex itself, which has its own order within each level, and may have unused labels.
    exact: Held | Described | None = None

    @classmethod
    def of(cls, levels: list[Level], index: pd.Index) -> StoredLevels:
        """The stored form of `index`, whose modes are `levels`."""
        stored = tuple(StoredIndex.of(level.index, level.labels) for level in levels)
        positions = np.column_stack([level.positions for level in levels])
        return cls(stored, positions, Held(index.copy()) if hasattr(index, "levels") else None)

    def rebuild(self, positions: np.ndarray) -> pd.Index:
        """The index with a row for each of `positions`, which are its own or include them."""
        if self.exact is not None and np.array_equal(positions, self.positions):
            return self.exact.rebuild().copy()
        levels = [level.rebuild() for level in self.levels]
        if len(levels) == 1:
            return levels[0].copy()
        arrays = [level.take(codes) for level, codes in zip(levels, positions.T, strict=True)]
        return require("pandas", "io").MultiIndex.from_arrays(arrays)


def _axes(levels: tuple[StoredIndex, ...]) -> Axes:
    names = tuple(None if level.name is None else str(level.name) for level in levels)
    labels = tuple(level.labels for level in levels)
    return Axes(tuple(map(len, labels)), names, labels)


def _is_plain_float(dtype: object) -> bool:
    """Whether the entries of a tensor, which are doubles, give such a column back exactly."""
    return isinstance(dtype, np.dtype) and dtype.name in ("float16", "float32", "float64")


def _entry_type(dtype: object) -> str:
    """The type in which a column's entries are taken from the tensor."""
    return str(dtype) if _is_plain_float(dtype) else "float64"


def _gaps(cells: pd.Series) -> np.ndarray:
    """Where a column has no value. `isna` would miss a NaN in a nullable or an Arrow type."""
    return np.isnan(real_values(cells, "The column"))


def _beside_entries(frame: pd.DataFrame) -> HeldFrame:
    """The frame's metadata, and each column that is not of plain floats, under its position."""
    positions = [n for n, dtype in enumerate(frame.dtypes) if not _is_plain_float(dtype)]
    rest = frame.iloc[:, positions].reset_index(drop=True)
    return HeldFrame.of(rest.set_axis(positions, axis=1))


def labelled_entries(indices: np.ndarray, values: np.ndarray, axes: Axes) -> Observations:
    """The entries of a pandas object. An error says how to merge rows that share an index."""
    try:
        return with_gaps(indices, values, axes)
    except DuplicateError as error:
        raise DuplicateError(
            f"Index {error.entry} is a duplicate. To merge such rows, pass a long table to "
            'Observations.from_frame with duplicates="mean", "sum" or "last".'
        ) from None


@dataclass(frozen=True, eq=False)
class SeriesForm(Form):
    """A Series with a mode for each level of its index. It gains the rows that it lacks."""

    rows: StoredLevels
    name: Hashable
    dtype: str
    #: What `_beside_entries` keeps. Files of earlier releases lack it.
    rest: Held | Described | None = None
    exact_name: Held | Described | None = None

    def restore(self, filler: Filler) -> object:
        pd = require("pandas", "io")
        positions, origins = self._output_rows(filler.observations._axes)
        values = filler.at(positions)
        name = self.name if self.exact_name is None else self.exact_name.rebuild()
        rest = held_frame(self.rest)
        series = pd.Series(values).astype(self.dtype)
        if 0 in rest.columns:
            # An added row starts as a copy of the first, and is then filled.
            given = rest[0].take(np.maximum(origins, 0)).reset_index(drop=True)
            is_gap = _gaps(given) | (origins < 0)
            series = filled_pandas(given, np.where(is_gap, values, np.nan))
            warn_of_types([("the Series" if name is None else name, given.dtype, series.dtype)])
        series.index = self.rows.rebuild(positions)
        series.name = name
        return copy_metadata(rest, series)

    def _output_rows(self, axes: Axes) -> tuple[np.ndarray, np.ndarray]:
        """The position of each row of the result, and its row in the input, or -1 if it is new."""
        positions, shape = self.rows.positions, axes.shape
        origins = np.arange(len(positions))
        if is_huge(shape, len(positions)):
            warn(
                DataWarning(
                    f"The full {'×'.join(map(str, shape))} grid would be huge, so only the rows "
                    "of the Series are filled.",
                    "Use predict for other entries.",
                    code="listed-gaps-only",
                )
            )
            return positions, origins
        was_sorted = (np.diff(row_keys(list(positions.T), shape)) >= 0).all()
        absent = unlisted(positions, shape)
        absent = absent[axes.wanted(absent)]
        positions = np.concatenate([positions, absent])
        origins = np.concatenate([origins, np.full(len(absent), -1)])
        if not was_sorted:
            return positions, origins
        order = np.lexsort(positions.T[::-1])
        return positions[order], origins[order]

    def left_out(self) -> list[str]:
        rest = held_frame(self.rest)
        lost = lost_as_tensor(rest, [("the Series", cells) for _, cells in rest.items()])
        return lost + lost_of_labels(self.rows.rebuild(self.rows.positions))


def from_series(series: pd.Series) -> tuple[Observations, Form]:
    if series.index.nlevels < 2:
        raise ValueError(
            "A Series needs a MultiIndex with one level for each of 2 or more modes, such as day "
            "and hour. To fill a single series, pass series.to_frame()."
        )
    values, levels = series_entries(series)
    rows = StoredLevels.of(levels, series.index)
    obs = labelled_entries(rows.positions.copy(), values, _axes(rows.levels))
    rest = _beside_entries(series.to_frame(name=0))
    dtype = _entry_type(series.dtype)
    return obs, SeriesForm(rows, _plain(series.name), dtype, rest, Held(series.name))


@dataclass(frozen=True, eq=False)
class FrameForm(Form):
    """A frame of numbers, read as a matrix. Each level of its index and its header is a mode."""

    rows: StoredLevels
    columns: StoredLevels
    dtypes: tuple[str, ...]
    #: What `_beside_entries` keeps. Files of earlier releases lack it.
    rest: Held | Described | None = None
    #: The warnings that come with a fill.
    notes: tuple[DataWarning, ...] = ()

    def cells(self) -> np.ndarray:
        """The index of each cell, row by row."""
        rows, columns = self.rows.positions, self.columns.positions
        return np.hstack([np.repeat(rows, len(columns), 0), np.tile(columns, (len(rows), 1))])

    def restore(self, filler: Filler) -> object:
        pd = require("pandas", "io")
        values = filler.at(self.cells()).reshape(-1, len(self.dtypes))
        header = self.columns.rebuild(self.columns.positions)
        rest = held_frame(self.rest)
        frame = pd.DataFrame(values)
        if set(self.dtypes) != {"float64"}:
            frame = frame.astype(dict(enumerate(self.dtypes)))
        warn_of_frame(self.notes)
        if len(rest.columns):
            categories = {c.position: c for c in filler.observations._axes.knowledge.categories}
            columns, types = dict(frame.items()), []
            for n, given in rest.items():
                fills = np.where(_gaps(given), values[:, n], np.nan)
                columns[n] = filled_column(given, fills, categories.get(n))
                types.append((header[n], given.dtype, columns[n].dtype))
            warn_of_types(types)
            frame = pd.DataFrame(columns)
        frame.index = self.rows.rebuild(self.rows.positions)
        frame.columns = header
        return copy_metadata(rest, frame)

    def left_out(self) -> list[str]:
        header = self.columns.rebuild(self.columns.positions)
        rest = held_frame(self.rest)
        lost = lost_as_tensor(rest, [(header[n], cells) for n, cells in rest.items()])
        index = self.rows.rebuild(self.rows.positions)
        return lost + lost_of_labels(index) + lost_of_labels(header)


def wide_frame(frame: pd.DataFrame) -> tuple[np.ndarray, Axes, FrameForm]:
    """Read a frame as a matrix: its (rows, columns) values with NaN, its axes, and the way back."""
    values, row_levels, column_levels = wide_frame_entries(frame)
    if _looks_long(frame):
        warn(
            DataWarning(
                "The DataFrame is read as a matrix, but its first columns look like labels.",
                "For a long table, use Observations.from_frame(frame, modes=[...], value=...).",
                code="labels-as-values",
            )
        )
    rows = StoredLevels.of(row_levels, frame.index)
    names = StoredLevels.of(column_levels, frame.columns)
    form = FrameForm(rows, names, tuple(map(_entry_type, frame.dtypes)), _beside_entries(frame))
    return values.reshape(frame.shape), _axes(rows.levels + names.levels), form


def _looks_long(frame: pd.DataFrame) -> bool:
    labels = frame.iloc[:, :-1]
    return (
        2 <= labels.shape[1] <= 5
        and all(dtype.kind in "iu" for dtype in labels.dtypes)
        and not labels.isna().any(axis=None)
        and (labels.nunique() <= len(frame) / 2).all()
        and not labels.duplicated().any()
    )
