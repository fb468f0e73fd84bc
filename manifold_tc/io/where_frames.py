"""Masks for frames and Series, which users know by their rows and not by the tensor's modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.labels import as_labels
from ..tables.frames.form import TableForm
from ..tables.frames.labelled import FrameForm, SeriesForm
from ..tables.frames.levels import factorize
from .lines import SqueezedForm
from .masks import aligned, booleans, broadcasting, empty_mask
from .sources import Source, is_a


@dataclass(frozen=True)
class Rows:
    """Where the rows of a frame, and its columns of values, lie along the tensor's modes."""

    data: Any
    rows: np.ndarray
    columns: np.ndarray
    filled: list[int]  # which of the frame's columns those are


def rows_of(data: Any, source: Source) -> Rows | None:
    """The rows of `data`, if it is a frame or a Series."""
    form, no_mode = source.form, np.empty((1, 0), int)
    if isinstance(form, SqueezedForm) and form.library == "pandas":
        return Rows(data, np.arange(len(data))[:, None], np.zeros((1, 1), int), [0])
    if isinstance(form, SeriesForm):
        return Rows(data, form.rows.positions, no_mode, [0])
    if isinstance(form, FrameForm):
        return Rows(data, form.rows.positions, form.columns.positions, [*range(data.shape[1])])
    if isinstance(form, TableForm):
        wide = form.positions.shape[1] < len(source.observations.shape)
        columns = np.arange(len(form.filled))[:, None] if wide else no_mode
        return Rows(data, form.positions, columns, list(form.filled))
    return None


def frame_mask(where: Any, frame: Rows, axes: Axes) -> np.ndarray:
    """The mask for a frame, from one of its rows, of its columns, of its cells or of labels."""
    data = frame.data
    if is_a(where, "pandas", "Series"):
        table = _series_table(where, frame, axes)
    elif is_a(where, "pandas", "DataFrame") or is_a(where, "polars", "DataFrame"):
        table = _frame_table(where, frame, axes)
    elif (table := booleans(where)).ndim > len(data.shape):
        return broadcasting(table, axes.shape)
    else:
        # A table with columns of labels is a list of rows. A matrix follows NumPy's rule.
        listed = len(data.shape) == 1 or len(frame.filled) < data.shape[1]
        if table.ndim == 1 and (listed or is_a(where, "polars")):
            table = table[:, None]
        if table.shape[1:] == data.shape[1:] and table.ndim == 2:
            table = table[:, frame.filled]
    if table is None:
        return labelled_mask(where, axes)
    table = broadcasting(table, (len(data), len(frame.filled)))
    return cell_mask(table, frame.rows, frame.columns, axes.shape)


def cell_mask(
    table: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """A `table` of rows × columns on the tensor's grid. It is false at rows that it lacks."""
    split = rows.shape[1]
    sizes = [table.shape[mode >= split] for mode in range(len(shape))]
    mask = empty_mask(tuple(size if n > 1 else 1 for size, n in zip(shape, sizes, strict=True)))
    places = [*rows.T[:, :, None], *columns.T[:, None, :]]
    index = [
        place if n > 1 else np.zeros((1, 1), int) for place, n in zip(places, sizes, strict=True)
    ]
    *index, table = np.broadcast_arrays(*index, table)
    mask[tuple(place[table] for place in index)] = True
    return mask


def _series_table(where: Any, frame: Rows, axes: Axes) -> np.ndarray | None:
    """The mask as a column or a row of the frame, or None if it goes by the modes' labels."""
    data, values = frame.data, booleans(where)
    sides = [_row_index(data), *([_value_names(frame)] if len(data.shape) > 1 else [])]
    same = [side for side, index in enumerate(sides) if where.index.equals(index)]
    if _names_modes(where.index, axes):
        same = [side for side in same if where.index.names == sides[side].names]
        if not same:
            return None
    found = [_lookup(where.index, index) for index in sides]
    fitting = same or [side for side, places in enumerate(found) if places is not None]
    if len(fitting) > 1:
        raise ValueError(
            "The labels of the Series of where= fit both the rows and the columns. Pass "
            "mask.to_numpy()[:, None] for the rows, or mask.to_numpy()[None, :] for the columns."
        )
    return np.expand_dims(values[found[fitting[0]]], 1 - fitting[0]) if fitting else None


def _frame_table(where: Any, frame: Rows, axes: Axes) -> np.ndarray | None:
    """The same for a frame of booleans."""
    import pandas as pd

    if len(frame.data.shape) == 1:
        return None
    polars = is_a(where, "polars")
    columns = _lookup(pd.Index(where.columns), _value_names(frame))
    rows = np.arange(len(where)) if polars else _lookup(where.index, _row_index(frame.data))
    if rows is not None and columns is not None:
        return booleans(where[:, columns.tolist()] if polars else where.iloc[rows, columns])
    if not polars and _names_modes(where.index, axes) and _names_modes(where.columns, axes):
        return None
    raise ValueError(
        f"The frame of where= lacks some of the data's {'rows' if rows is None else 'columns'}, "
        "or repeats them. It needs each row, and each column of values, once."
    )


def _row_index(data: Any) -> Any:
    import pandas as pd

    return pd.RangeIndex(len(data)) if is_a(data, "polars") else data.index


def _value_names(frame: Rows) -> Any:
    import pandas as pd

    names = frame.data.columns
    return (pd.Index(names) if isinstance(names, list) else names)[frame.filled]


def _lookup(index: Any, wanted: Any) -> np.ndarray | None:
    """The place in a pandas `index` of each of `wanted`, or None unless each has one."""
    if index.equals(wanted):
        return np.arange(len(wanted))
    if not index.is_unique or index.nlevels != wanted.nlevels:
        return None
    if index.nlevels > 1 and None not in wanted.names and set(index.names) == set(wanted.names):
        index = index.reorder_levels(wanted.names)
    found = index.get_indexer(wanted)
    return found if (found >= 0).all() else None


def _names_modes(index: Any, axes: Axes) -> bool:
    return all(name is not None and str(name) in axes.column_names for name in index.names)


def labelled_mask(where: Any, axes: Axes) -> np.ndarray:
    """A Series or frame whose levels are modes. It is false at the combinations that it lacks."""
    indexes = where.axes
    levels = [index.get_level_values(n) for index in indexes for n in range(index.nlevels)]
    names = [None if level.name is None else str(level.name) for level in levels]
    if not any(names) and len(names) == len(axes.shape):
        names = [*axes.column_names]
    if None in names:
        raise ValueError(
            "The labels of where= are not the data's rows or columns, and its index does not say "
            f"which mode they belong to. Name it after one of {', '.join(axes.column_names)}."
        )
    if not all(index.is_unique for index in indexes):
        raise ValueError("The mask of where= repeats a label. It needs each of them once.")
    codes, distinct = zip(*(factorize(level, level.name) for level in levels), strict=True)
    own = Axes(tuple(map(len, distinct)), tuple(names), tuple(map(as_labels, distinct)))
    split, table = where.index.nlevels, booleans(where).reshape(len(where), -1)
    columns = np.column_stack(codes[split:]) if codes[split:] else np.empty((1, 0), int)
    mask = cell_mask(table, np.column_stack(codes[:split]), columns, own.shape)
    return aligned(mask, own, axes)
