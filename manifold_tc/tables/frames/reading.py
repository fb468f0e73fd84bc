"""How `complete` reads a frame of pandas or polars: its entries, and the way back.

A frame of numbers alone is a matrix. In any other frame, the columns get their roles as those of a
file do. Both libraries take the same steps, except that the index and the header of a pandas matrix
are its modes, level by level, and keep their own order and types.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...data.messages import DataWarning, listing
from ...data.observations import Observations
from ...data.pandas_like import is_polars
from ...io_base.forms import Form
from ..cell_warnings import code_warnings, outage_warnings, sentinel_warnings
from ..column_warnings import fill_warnings, key_names
from ..layout import Layout
from ..profile import profiles
from ..roles.assignment import Request, Roles
from ..schema import Role, Schema
from ..side_information import described_axes
from ..times import join_time
from .columns import FrameColumns, frame_layout, holds_numbers, warn_of_frame
from .entries import from_layout
from .filled_columns import EXACT_INTEGERS
from .form import TableForm
from .held import HeldFrame
from .labelled import labelled_entries, wide_frame
from .levels import real_values

if TYPE_CHECKING:
    import pandas as pd


def from_any_frame(
    frame: Any, categorical: Sequence[Hashable] = (), schema: Schema | None = None
) -> tuple[Observations, Form]:
    """Read a frame's entries.

    Parameters
    ----------
    frame : DataFrame of pandas or polars
    categorical : list, optional
        Columns of codes or text to fill with their own levels.
    schema : Schema, optional
        That of an earlier table, whose roles the columns of the same names take.

    Returns
    -------
    Observations
        Their axes carry the frame's `Schema`, its categories and its facts about labels.
    Form
        What gives the frame back.
    """
    is_matrix = (schema is None or schema.matrix) and _holds_only_numbers(frame)
    # A number that labels no column is a position among the variables, and needs no role.
    labels = set(map(str, frame.columns))
    names = [str(name) for name in categorical if isinstance(name, str) or str(name) in labels]
    if is_matrix and not is_polars(frame):
        if schema is not None:
            names = [
                name for name in map(str, frame.columns) if name in schema.names(Role.CATEGORY)
            ]
        return _pandas_matrix(frame, Request(categorical=names, matrix=True))
    table = FrameColumns(frame)
    request = Request(categorical=names, matrix=is_matrix, schema=schema)
    layout = frame_layout(table, request, schema.date_order if schema else None)
    if is_matrix and schema is None:
        layout.warnings += _label_warnings(table) + _id_warnings(frame, layout.values)
    obs = from_layout(layout)
    warn_of_frame(layout.warnings)
    return obs, _form(frame, table, layout)


def _holds_only_numbers(frame: Any) -> bool:
    """Whether every column could hold values. An empty pandas frame does, and is refused later."""
    if is_polars(frame):
        return all(map(holds_numbers, frame.get_columns()))
    return 0 in frame.shape or all(_is_numbers(cells) for _, cells in frame.items())


def _is_numbers(cells: pd.Series) -> bool:
    try:
        return cells.dtype.kind in "biuf" or real_values(cells, "") is not None
    except ValueError:
        return False


def _pandas_matrix(frame: pd.DataFrame, request: Request) -> tuple[Observations, Form]:
    """Read a pandas frame of numbers. A header of several levels has no roles for its columns."""
    values, axes, form = wide_frame(frame)
    # The roles do not depend on a time zone, and spelling one out for each row is slow.
    is_zoned = getattr(frame.index, "tz", None) is not None
    table = FrameColumns(frame.tz_localize(None) if is_zoned else frame)
    has_gaps = np.isnan(values).any(axis=0)
    names = list(map(str, frame.columns))
    if frame.columns.nlevels == 1:
        roles = table.roles(request)
        axes = described_axes(axes, table, roles, form.rows.positions)
        notes = fill_warnings(table, roles, values, has_gaps)
    elif request.categorical:
        raise table.error("has a header of several levels; join them, to use categorical=")
    else:
        notes = code_warnings(values, names, has_gaps)
    obs = labelled_entries(form.cells(), values.ravel(), axes)

    warnings = sentinel_warnings(values, names, table.GAP_ADVICE) + _id_warnings(frame, values)
    if frame.index.dtype.kind == "M":
        times = np.unique(frame.index.dropna().to_numpy("datetime64[us]"))
        warnings += outage_warnings(
            times, str(frame.index.name or "the index"), table.OPTION_ADVICE
        )
    else:
        warnings += _label_warnings(table)
    warn_of_frame(warnings)
    return obs, replace(form, notes=tuple(notes))


def _form(frame: Any, table: FrameColumns, layout: Layout) -> TableForm:
    """Record where a frame's gaps lie, and what is to be said when they are filled."""
    gaps, roles = np.isnan(layout.values), layout.roles
    categories = tuple(
        (c.column.position - table.levels, c.column.name, np.flatnonzero(c.levels.codes < 0))
        for c in roles.categories
        if c.fill and c.column not in roles.values
    )
    has_gaps = bool(gaps.any()) or any(len(rows) for _, _, rows in categories)
    notes = fill_warnings(table, roles, layout.values, gaps.any(axis=0))
    notes += _absent_row_warnings(layout, has_gaps)
    return TableForm(
        layout.positions,
        tuple(column.position - table.levels for column in roles.values),
        gaps,
        tuple(notes),
        frame=HeldFrame.of(frame),
        unused=_unused_parts(frame, table, roles),
        categories=categories,
    )


def _id_warnings(frame: Any, values: np.ndarray) -> list[DataWarning]:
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


def _label_warnings(table: FrameColumns) -> list[DataWarning]:
    """A warning if some columns of a matrix look like a time, or like a long table's labels."""
    columns = profiles(table)[table.levels :]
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
