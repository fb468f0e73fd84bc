"""A frame of pandas or polars as columns, read through the frame's own methods."""

from __future__ import annotations

import datetime
import math
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.messages import DataWarning, warn
from ...data.pandas_like import is_frame, is_polars
from ..cells import ArrayColumn, CodedColumn, Column, as_text, time_texts
from ..layout import Layout, lay_out
from ..profile import profiles
from ..roles.assignment import Request, Roles
from ..roles.infer import assign_roles
from ..side_information import entry_values
from ..spacing import Step
from ..table import Columns, Levels, clean
from .categorical import declared_in_pandas, declared_in_polars

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

_NO_TIME = np.datetime64("NaT", "us")
#: The types of polars that NumPy lacks, and in which databases give their ids.
_WIDE_NUMBERS = ("Int128", "UInt128", "Decimal")
#: Doubles hold every integer up to this size.
_EXACT_INTEGERS = 2**53


def holds_numbers(cells: pl.Series) -> bool:
    """Whether a column of polars could hold values."""
    return cells.dtype.is_numeric() or cells.dtype.base_type().__name__ in ("Boolean", "Null")


def warn_of_frame(notes: Iterable[DataWarning]) -> None:
    """Raise warnings about a table, each with the remark that the table is a frame."""
    for note in notes:
        warn(DataWarning(f"In the frame, {note.fact}", note.remedy, code=note.code))


class FrameColumns(Columns):
    """The levels of a pandas index that could be labels, and then the columns of the frame."""

    GAP_ADVICE = "replace {} by NaN or null"
    OPTION_ADVICE = "pass {} to Observations.from_frame"

    def __init__(self, frame: Any) -> None:
        if not (is_frame(frame) or is_polars(frame)):
            kind = type(frame).__name__
            raise TypeError(f"from_frame takes a DataFrame of pandas or polars; got {kind}.")
        self._length = len(frame)
        if not self._length or not len(frame.columns):
            raise self.error("is empty")
        #: How many of the columns are levels of the index. They come first.
        self.levels = 0
        self._declared: dict[int, Levels | None] = {}
        if is_polars(frame):
            self._cells, self._read_levels = frame.get_columns(), declared_in_polars
            self.header, self.columns = frame.columns, list(map(_of_polars, self._cells))
            return
        levels = [frame.index.get_level_values(n) for n in range(frame.index.nlevels)]
        if len(levels) == 1 and levels[0].name is None and levels[0].dtype.kind in "iu":
            levels = []  # row numbers
        levels = [level for level in levels if level.name not in list(frame.columns)]
        self.levels = len(levels)
        self.header = [*(level.name for level in levels), *frame.columns]
        self._cells, self._read_levels = [cells for _, cells in frame.items()], declared_in_pandas
        self.columns = list(map(_of_pandas, [*levels, *self._cells]))

    def __len__(self) -> int:
        return self._length

    @property
    def names(self) -> list[str]:
        texts = ("" if name is None else clean(str(name)) for name in self.header or ())
        return [text or f"column_{n}" for n, text in enumerate(texts, 1)]

    def error(self, problem: str, row: int | None = None) -> ValueError:
        problem = problem.split(', or format="triples"')[0].removesuffix("; check delimiter=")
        if "=" in problem and not problem.endswith("categorical="):
            problem += ", in Observations.from_frame"
        where = "The frame" if row is None else f"Row {row} of the frame:"
        return ValueError(f"{where} {problem}.")

    def declared_levels(self, n: int) -> Levels | None:
        if n >= self.levels and n not in self._declared:  # an index is never filled
            self._declared[n] = self._read_levels(self._cells[n - self.levels])
        return self._declared.get(n)

    def roles(self, request: Request, date_order: str | None = None) -> Roles:
        """Give the columns their roles. The levels of the index hold labels."""
        columns = profiles(self, date_order)
        for column in columns[: self.levels]:
            column.in_index = True
        if not request.value and request.schema is None:
            # Complex numbers would pass for labels or remarks, and keep their gaps.
            for column in columns[self.levels :]:
                if column.column.has_complex and column.name not in (request.modes or ()):
                    raise self.complex_error(column.position)
        return assign_roles(self, columns, request)

    def numbers(self, n: int) -> np.ndarray:
        """Column `n` as floats. Text is never cast."""
        column = self.columns[n]
        if isinstance(column, ArrayColumn) and column.array.dtype.kind != "M":
            return column.array.astype(np.float64)
        if not any(column.distinct):
            return np.full(len(self), np.nan)
        cell = next(filter(None, column.distinct))
        raise ValueError(
            f"The column {self.names[n]!r} must hold real numbers, and holds {cell!r}. Convert it, "
            "with NaN for gaps."
        )


def _of_pandas(cells: pd.Series | pd.Index) -> Column:
    """Hold a pandas column as an array if it has numbers or times, and otherwise as codes."""
    cells = cells.to_series() if hasattr(cells, "to_series") else cells
    cells = cells.infer_objects()
    kind = cells.dtype.kind
    if kind == "M":
        return _of_times(cells)
    if kind in "biu" and not cells.isna().any():
        return ArrayColumn(cells.to_numpy(getattr(cells.dtype, "numpy_dtype", None)))
    if kind in "biuf":
        return ArrayColumn(cells.to_numpy(np.float64, na_value=np.nan))
    ordered = cells.dtype.name == "category" and bool(cells.cat.ordered)
    try:
        codes, distinct = cells.factorize(sort=ordered)
    except (TypeError, NotImplementedError):  # lists and the like
        codes, distinct = cells.map(str).factorize()
    items = distinct.tolist()
    if cells.dtype.name != "category" and all(isinstance(item, Real | Decimal) for item in items):
        if (codes >= 0).all() and (ids := _long_ids(items)) is not None:
            return ArrayColumn(ids[codes])
        return ArrayColumn(np.array([*items, np.nan], np.float64)[codes])
    return _coded(codes, items, ordered)


def _long_ids(numbers: list[Any]) -> np.ndarray | None:
    """Whole numbers as exact integers if doubles would round some, which would merge two ids.

    Returns None for any other numbers. Beyond 64 bits, the array holds Python's integers.
    """
    if not all(math.isfinite(number) and number == int(number) for number in numbers):
        return None
    integers = list(map(int, numbers))
    if all(float(integer) == integer for integer in integers):
        return None
    for dtype in (np.int64, np.uint64):
        if np.iinfo(dtype).min <= min(integers) and max(integers) <= np.iinfo(dtype).max:
            return np.array(integers, dtype)
    return np.array(integers, object)


def _of_times(cells: pd.Series) -> Column:
    """A pandas column of dates or times, of a NumPy or an Arrow type, with or without a zone."""
    dtype = getattr(cells.dtype, "pyarrow_dtype", cells.dtype)
    if isinstance(dtype, np.dtype):
        return ArrayColumn(cells.to_numpy())
    if getattr(dtype, "tz", None) is None:
        unit = "ns" if getattr(dtype, "unit", None) == "ns" else "us"  # Arrow's dates have none
        return ArrayColumn(cells.to_numpy(f"M8[{unit}]", na_value=_NO_TIME))
    local = cells.dt.tz_localize(None).to_numpy("M8[us]", na_value=_NO_TIME)
    instants = cells.dt.tz_convert("UTC").dt.tz_localize(None)
    return _zoned(instants.to_numpy("M8[us]", na_value=_NO_TIME), local)


def _of_polars(cells: pl.Series) -> Column:
    """Hold a polars column as an array if it has numbers or times, and otherwise as codes."""
    kind = cells.dtype.base_type().__name__
    if kind == "Datetime" and getattr(cells.dtype, "time_zone", None):
        return _zoned(cells.to_numpy(), cells.dt.replace_time_zone(None).to_numpy())
    if kind in _WIDE_NUMBERS:
        doubles = cells.cast(float).to_numpy()
        may_be_ids = not cells.null_count() and np.abs(doubles).max() >= _EXACT_INTEGERS
        ids = _long_ids(cells.to_list()) if may_be_ids else None
        return ArrayColumn(doubles if ids is None else ids)
    if kind in ("Date", "Datetime") or (cells.dtype.is_integer() and not cells.null_count()):
        return ArrayColumn(cells.to_numpy())
    if holds_numbers(cells):
        return ArrayColumn(cells.cast(float).to_numpy())
    if kind in ("String", "Categorical", "Enum"):
        present = cells.drop_nulls()
        distinct = (present.unique().sort() if kind == "Enum" else present.unique()).to_list()
        codes = cells.cast(str).replace_strict(distinct, [*range(len(distinct))], default=-1)
        return _coded(codes.to_numpy(), distinct, kind == "Enum")
    items = cells.to_list()
    found, places = np.unique(np.array(list(map(_text, items)), object), return_inverse=True)
    return CodedColumn(places, found.tolist(), has_complex=_has_complex(items))


def _has_complex(items: list[object]) -> bool:
    return any(issubclass(kind, complex | np.complexfloating) for kind in set(map(type, items)))


def _text(cell: object) -> str:
    if isinstance(cell, datetime.timedelta):  # as a time of day, so that it sorts as one
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    return as_text(cell)


def _coded(codes: np.ndarray, items: list[object], ordered: bool = False) -> Column:
    """The column of `items[codes]`, where -1 is a blank."""
    texts = list(map(_text, items))
    if (codes < 0).any():
        texts.append("")
    return CodedColumn(codes.astype(np.int64) % len(texts), texts, ordered, _has_complex(items))


def _zoned(instants: np.ndarray, local: np.ndarray) -> Column:
    """Times in a zone, as a file spells them: with the offset that tells two 02:00 apart."""
    instants, rows, codes = np.unique(instants, return_index=True, return_inverse=True)
    offsets = np.nan_to_num((local[rows] - instants) / np.timedelta64(1, "m")).astype(int).tolist()
    zones = {minutes: _offset_text(minutes) for minutes in set(offsets)}
    texts = []
    for text, offset in zip(time_texts(local[rows]), offsets, strict=True):
        if text and " " not in text:
            text += " 00:00:00"  # an offset follows only a time of day
        texts.append(text and text + zones[offset])
    return CodedColumn(codes, texts)


def _offset_text(minutes: int) -> str:
    """An offset from UTC as +05:30."""
    sign = "-" if minutes < 0 else "+"
    return f"{sign}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}"


def frame_layout(
    table: FrameColumns,
    request: Request,
    date_order: str | None = None,
    every: Step | None = None,
    duplicates: str | None = None,
) -> Layout:
    """Give a frame's columns their roles, and place its rows. The options are `lay_out`'s."""
    roles = table.roles(request, date_order)
    return lay_out(table, roles, entry_values(roles, table.numbers), date_order, every, duplicates)
