"""Frames of pandas and polars that hold text, categories or dates beside their numbers.

For an imputer each row is a sample, so no column is a label. Numbers are variables, text with few
levels is a category to fill, and any other column passes through.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..data.pandas_like import is_frame, is_polars
from ..tables.frames.columns import FrameColumns
from ..tables.schema import ColumnRole, Role, Schema

#: Text with more levels than this is taken for names or ids.
_MOST_LEVELS = 50
_TIME_TYPES = ("date", "time", "duration", "period")


def is_mixed(data: Any) -> bool:
    """Tell whether data are a frame with a column that scikit-learn could not read as floats."""
    is_table = is_frame(data) or is_polars(data)
    return is_table and any(_role(cells) != Role.VARIABLE for cells in _columns(data))


def sample_schema(frame: Any) -> Schema:
    """Give each column of a frame its role, with the rows as samples."""
    table = FrameColumns(frame)
    roles = [_role(cells) for cells in _columns(frame)]
    # With no numbers at all, the codes of the categories are the entries.
    held = Role.VARIABLE if Role.VARIABLE in roles else Role.CATEGORY
    if held not in roles:
        raise ValueError("The frame has no column of numbers or categories to fill.")
    columns = []
    for n, (name, role) in enumerate(zip(table.names[table.levels :], roles, strict=True)):
        variable = roles[:n].count(held) if role == held else None
        fill = role != Role.PASSES
        columns.append(ColumnRole(name, role, "by its type", variable=variable, fill=fill))
    reason = "an imputer's rows are samples"
    return Schema(tuple(columns), "imputer", reason, are_samples=True, coded=held == Role.CATEGORY)


def gaps_of(frame: Any) -> np.ndarray:
    """Mark the cells of a frame that are null or NaN."""
    if not is_polars(frame):
        return frame.isna().to_numpy()
    columns = [cells.fill_nan(None) if cells.dtype.is_float() else cells for cells in frame]
    return np.column_stack([cells.is_null().to_numpy() for cells in columns])


def with_columns(frame: Any, added: dict[str, np.ndarray]) -> Any:
    """Return a frame with some more columns."""
    return frame.with_columns(**added) if is_polars(frame) else frame.assign(**added)


def _columns(frame: Any) -> list[Any]:
    return frame.get_columns() if is_polars(frame) else [cells for _, cells in frame.items()]


def _role(cells: Any) -> str:
    """Choose a column's role by its type and its count of levels."""
    if str(cells.dtype).lower().startswith(_TIME_TYPES):
        return Role.PASSES
    known = (cells.drop_nulls() if hasattr(cells, "drop_nulls") else cells.dropna()).to_numpy()
    try:
        known.astype(np.float64)
    except (TypeError, ValueError):
        levels = len(set(map(str, known)))
        return Role.CATEGORY if levels <= _MOST_LEVELS and levels < len(known) else Role.PASSES
    return Role.VARIABLE
