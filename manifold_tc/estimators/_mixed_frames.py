"""Frames of pandas and polars that hold text, categories or dates beside their numbers.

For an imputer each row is a sample, so no column is a label. Numbers are variables. Booleans,
and text or Categorical columns with few levels, are categories to fill. Any other column passes
through.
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
_CATEGORY_TYPES = ("bool", "categor", "enum")


def is_mixed(data: Any) -> bool:
    """Tell whether data are a frame with a column that scikit-learn could not read as floats."""
    return not all(map(_reads_as_floats, _columns(data)))


def coded_columns(data: Any) -> list[int]:
    """Find the categories of a frame that is not mixed. Other data have none."""
    declared = ((n, cells) for n, cells in enumerate(_columns(data)) if _is_declared(cells))
    return [n for n, cells in declared if _role(cells) == Role.CATEGORY]


def with_float_codes(data: Any) -> Any:
    """Turn pandas's Categorical columns into floats, since scikit-learn fails at their `pd.NA`."""
    if not is_frame(data) or is_mixed(data):
        return data
    data = data.copy(deep=False)
    for n, cells in enumerate(_columns(data)):
        if cells.dtype == "category":
            data.isetitem(n, cells.astype(object).where(cells.notna(), np.nan).astype(np.float64))
    return data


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
    """List the columns of a frame. Other data have none."""
    if is_polars(frame):
        return frame.get_columns()
    return [cells for _, cells in frame.items()] if is_frame(frame) else []


def _known(cells: Any) -> np.ndarray:
    """Take the cells of a column that are not null."""
    return (cells.drop_nulls() if hasattr(cells, "drop_nulls") else cells.dropna()).to_numpy()


def _is_time(cells: Any) -> bool:
    return str(cells.dtype).lower().startswith(_TIME_TYPES)


def _is_declared(cells: Any) -> bool:
    """Tell whether a column's type makes it a category."""
    return str(cells.dtype).lower().startswith(_CATEGORY_TYPES)


def _reads_as_floats(cells: Any) -> bool:
    """Tell whether scikit-learn could cast a column to floats, as it does even with "007"."""
    if _is_time(cells):
        return False
    try:
        _known(cells).astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def _role(cells: Any) -> str:
    """Choose a column's role by its type and its count of levels."""
    if _is_time(cells):
        return Role.PASSES
    known = _known(cells)
    has_words = known.dtype == object and any(isinstance(cell, str | bool) for cell in known)
    holds_numbers = _reads_as_floats(cells) and not has_words
    if holds_numbers and not _is_declared(cells):
        return Role.VARIABLE
    levels = len(set(map(str, known)))
    if levels <= _MOST_LEVELS and levels < len(known):
        return Role.CATEGORY
    return Role.VARIABLE if holds_numbers else Role.PASSES
