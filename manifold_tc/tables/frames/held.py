"""A user's frame of pandas or polars, kept so that it comes back exactly, also from a saved model.

In memory the frame itself is held. A model file holds its *parts*: plain arrays, and labels that
`exact.describe` can store. The names and the order of the parts belong to the file format.
"""

from __future__ import annotations

import copy
import io
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ...data.messages import listing
from ...data.pandas_like import is_polars
from ...io_base.exact import Described, Held, describe
from .filled_columns import doubles_hold_pandas, doubles_hold_polars

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl


@dataclass(frozen=True, eq=False)
class HeldFrame(Held):
    """A copy of a frame. It is taken apart only if it is saved."""

    @classmethod
    def of(cls, frame: Any) -> HeldFrame:
        """Hold `frame` as it is now, whatever its owner does to it later."""
        return cls(_copied(frame))

    def described(self) -> Described:
        frame = self.value
        parts = _polars_parts(frame) if is_polars(frame) else _pandas_parts(frame)
        return Described("value", (describe(parts),))


def held_frame(held: Held | Described | None) -> Any:
    """A new copy of the frame in a `HeldFrame` or in its saved form. None gives an empty frame."""
    if held is None:
        return require("pandas", "io").DataFrame()
    if isinstance(held, Held):
        return _copied(held.value)
    parts = held.rebuild()
    frame = _polars_frame(**parts) if "arrow" in parts else _pandas_frame(**parts)
    return _copied(frame)  # its arrays are still those of the loaded model


def copy_metadata(source: pd.DataFrame, target: Any) -> Any:
    """Give the pandas object `target` the attrs and flags of `source`, and return it."""
    target.attrs = copy.deepcopy(source.attrs)
    target.flags.allows_duplicate_labels = source.flags.allows_duplicate_labels
    return target


def lost_as_tensor(frame: Any, columns: Sequence[tuple[object, Any]]) -> list[str]:
    """What a tensor of doubles lacks of `frame` and of its `columns` of values, as (name, cells).

    Returns
    -------
    list of str
        Phrases for a warning.
    """
    doubles_hold = doubles_hold_polars if is_polars(frame) else doubles_hold_pandas
    lost = []
    if attrs := getattr(frame, "attrs", None):
        lost.append(f"the attrs ({listing(list(map(str, attrs)))})")
    lost += [f"the last digits of {name}" for name, cells in columns if not doubles_hold(cells)]
    for name, cells in columns:
        if not str(cells.dtype).lower().startswith(("float", "double")):
            lost.append(f"the type of {name} ({cells.dtype})")
    return lost


def lost_of_labels(labels: Any) -> list[str]:
    """Name the types in an index or frame of labels that a tensor holds only as text or in UTC.

    Returns
    -------
    list of str
        Phrases for a warning, for each level or column with categories or a time zone.
    """
    if is_polars(labels):
        types = list(labels.schema.items())
    elif hasattr(labels, "columns"):
        return lost_of_labels(labels.index) + _special_types(labels.dtypes.items())
    else:
        levels = [labels.get_level_values(level) for level in range(labels.nlevels)]
        types = [(level.name or "the index", level.dtype) for level in levels]
    return _special_types(types)


def _special_types(types: Iterable[tuple[object, Any]]) -> list[str]:
    """Give a phrase for each (name, dtype) of any library that has categories or a zone."""
    lost = []
    for name, dtype in types:
        inner = getattr(dtype, "pyarrow_dtype", dtype)
        if getattr(inner, "tz", None) or getattr(inner, "time_zone", None):
            lost.append(f"the time zone of {name}")
        elif str(dtype).lower().startswith(("categor", "enum", "dictionary")):
            lost.append(f"the categories of {name}")
    return lost


def _copied(frame: Any) -> Any:
    return frame.clone() if is_polars(frame) else copy_metadata(frame, frame.copy())


def _polars_parts(frame: pl.DataFrame) -> dict[str, Any]:
    """The frame in Arrow's file format, and the columns of Python objects, which that lacks."""
    pl = require("polars", "polars")
    objects = {cells.name: cells.to_list() for cells in frame if cells.dtype == pl.Object}
    blanks = [pl.Series(name, [None] * len(frame)) for name in objects]
    file = frame.with_columns(blanks).write_ipc(None)
    return {"arrow": np.frombuffer(file.getvalue(), np.uint8), "objects": objects}


def _polars_frame(arrow: np.ndarray, objects: dict[str, list[object]]) -> pl.DataFrame:
    pl = require("polars", "polars")
    frame = pl.read_ipc(io.BytesIO(arrow.tobytes()))
    return frame.with_columns(pl.Series(name, cells, pl.Object) for name, cells in objects.items())


def _pandas_parts(frame: pd.DataFrame) -> dict[str, Any]:
    return {
        "columns": [_column_parts(cells) for _, cells in frame.items()],
        "index": frame.index,
        "header": frame.columns,
        "attrs": frame.attrs,
        "allows_duplicate_labels": frame.flags.allows_duplicate_labels,
    }


def _pandas_frame(
    columns: list[tuple[Any, ...]],
    index: pd.Index,
    header: pd.Index,
    attrs: dict[Any, Any],
    allows_duplicate_labels: bool,
) -> pd.DataFrame:
    pd = require("pandas", "io")
    arrays = [_column_array(*parts) for parts in columns]
    # Without its dtype, a Series would turn objects that are text or times into those types.
    series = {n: pd.Series(array, dtype=array.dtype) for n, array in enumerate(arrays)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, header, attrs
    frame.flags.allows_duplicate_labels = allows_duplicate_labels
    return frame


def _column_parts(cells: pd.Series) -> tuple[Any, ...]:
    """The name of a way to store a pandas column, and the arrays of that way.

    `describe` would store nullable numbers and text one cell at a time, which is slow and large.
    """
    pd = require("pandas", "io")
    if cells.dtype == object:
        return "coded", *_distinct_objects(cells.to_numpy())
    if isinstance(cells.dtype, np.dtype):
        return "whole", cells.to_numpy()
    if isinstance(cells.dtype, pd.SparseDtype):
        return "sparse", cells.to_numpy(), cells.dtype.fill_value
    if isinstance(cells.dtype, pd.StringDtype):
        codes, distinct = cells.array.factorize(use_na_sentinel=False)
        return "text", distinct, codes, cells.dtype.storage
    nullable = pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray
    if isinstance(cells.array, nullable):
        values = cells.to_numpy(cells.dtype.numpy_dtype, na_value=0)
        return "nullable", values, cells.isna().to_numpy()
    return "whole", cells.array


def _column_array(way: str, values: Any, *rest: Any) -> Any:
    """The array of a column, from what `_column_parts` gave."""
    pd = require("pandas", "io")
    if way == "coded":
        return values.take(*rest)
    if way == "sparse":
        return pd.arrays.SparseArray(values, fill_value=rest[0])
    if way == "text":
        codes, storage = rest
        if str(values.dtype) == "string":  # a name that leaves the storage open
            values = values.astype(pd.StringDtype(storage))
        return values.take(codes)
    if way == "nullable":
        return type(pd.array(values[:0]))(values, *rest)
    return values


def _distinct_objects(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of `cells`, and the place of each cell among them.

    Only text is merged by equality: 1, 1.0 and True are equal, but each must come back as itself.
    """
    places: dict[object, int] = {}
    keys = (cell if type(cell) is str else id(cell) for cell in cells)
    codes = np.array([places.setdefault(key, len(places)) for key in keys], np.int64)
    first_rows = np.unique(codes, return_index=True)[1]
    return cells[first_rows], codes
