"""pandas objects: to observations, and back with their labels."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..data.axes import Axes
from ..data.frames import Level, series_entries, wide_frame_entries
from ..data.indices import row_keys
from ..data.messages import warn
from ..data.observations import Observations, with_gaps
from ..data.values import DuplicateError
from .exact import Described, Held
from .forms import Filler, Form, float_type, is_huge, unlisted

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

    @classmethod
    def of(cls, levels: list[Level]) -> StoredLevels:
        stored = tuple(StoredIndex.of(level.index, level.labels) for level in levels)
        return cls(stored, np.column_stack([level.positions for level in levels]))

    def rebuild(self, positions: np.ndarray) -> pd.Index:
        levels = [level.rebuild() for level in self.levels]
        if len(levels) == 1:
            return levels[0].copy()
        arrays = [level.take(codes) for level, codes in zip(levels, positions.T, strict=True)]
        return require("pandas", "io").MultiIndex.from_arrays(arrays)


def _axes(levels: tuple[StoredIndex, ...]) -> Axes:
    names = tuple(None if level.name is None else str(level.name) for level in levels)
    labels = tuple(level.labels for level in levels)
    return Axes(tuple(map(len, labels)), names, labels)


def _filled_type(dtype: object) -> str:
    if isinstance(dtype, np.dtype):
        return float_type(dtype)
    return str(dtype) if str(dtype).startswith(("Float", "double[", "float[")) else "Float64"


def _entries(indices: np.ndarray, values: np.ndarray, axes: Axes) -> Observations:
    try:
        return with_gaps(indices, values, axes)
    except DuplicateError as error:
        raise DuplicateError(
            f"Index {error.entry} is a duplicate. To merge such rows, pass a long table to "
            'Observations.from_frame with duplicates="mean", "sum" or "last".'
        ) from None


@dataclass(frozen=True, eq=False)
class SeriesForm(Form):
    rows: StoredLevels
    name: Hashable
    dtype: str

    def restore(self, filler: Filler) -> object:
        positions, shape = self.rows.positions, filler.observations.shape
        if is_huge(shape, len(positions)):
            warn(
                f"The full {'×'.join(map(str, shape))} grid would be huge, so only the rows of "
                "the Series are filled. Use predict for other entries."
            )
        else:
            was_sorted = (np.diff(row_keys(list(positions.T), shape)) >= 0).all()
            absent = unlisted(positions, shape)
            absent = absent[filler.observations.axes.wanted(absent)]
            positions = np.concatenate([positions, absent])
            if was_sorted:
                positions = positions[np.lexsort(positions.T[::-1])]
        index = self.rows.rebuild(positions)
        series = require("pandas", "io").Series(filler.at(positions), index, name=self.name)
        return series.astype(self.dtype)


def from_series(series: pd.Series) -> tuple[Observations, Form]:
    if series.index.nlevels < 2:
        raise ValueError(
            "A Series needs a MultiIndex with one level for each of 2 or more modes, such as day "
            "and hour. To fill a single series, pass series.to_frame()."
        )
    values, levels = series_entries(series)
    rows = StoredLevels.of(levels)
    obs = _entries(rows.positions.copy(), values, _axes(rows.levels))
    return obs, SeriesForm(rows, _plain(series.name), _filled_type(series.dtype))


@dataclass(frozen=True, eq=False)
class FrameForm(Form):
    rows: StoredLevels
    columns: StoredLevels
    dtypes: tuple[str, ...]

    def cells(self) -> np.ndarray:
        """The index of each cell, row by row."""
        rows, columns = self.rows.positions, self.columns.positions
        return np.hstack([np.repeat(rows, len(columns), 0), np.tile(columns, (len(rows), 1))])

    def restore(self, filler: Filler) -> object:
        values = filler.at(self.cells()).reshape(-1, len(self.dtypes))
        frame = require("pandas", "io").DataFrame(values)
        if set(self.dtypes) != {"float64"}:
            frame = frame.astype(dict(enumerate(self.dtypes)))
        frame.index = self.rows.rebuild(self.rows.positions)
        frame.columns = self.columns.rebuild(self.columns.positions)
        return frame


def from_wide_frame(frame: pd.DataFrame) -> tuple[Observations, Form]:
    values, row_levels, column_levels = wide_frame_entries(frame)
    if _looks_long(frame):
        warn(
            "The DataFrame is read as a matrix, but its first columns look like labels. "
            "For a long table, use Observations.from_frame(frame, modes=[...], value=...)."
        )
    rows, names = StoredLevels.of(row_levels), StoredLevels.of(column_levels)
    form = FrameForm(rows, names, tuple(map(_filled_type, frame.dtypes)))
    return _entries(form.cells(), values, _axes(rows.levels + names.levels)), form


def _looks_long(frame: pd.DataFrame) -> bool:
    labels = frame.iloc[:, :-1]
    return (
        2 <= labels.shape[1] <= 5
        and all(dtype.kind in "iu" for dtype in labels.dtypes)
        and not labels.isna().any(axis=None)
        and (labels.nunique() <= len(frame) / 2).all()
        and not labels.duplicated().any()
    )
