"""Read the features of a mode's slices, from the argument `features` or from xarray's coordinates.

Rows that have labels are matched to the slices by them. Others must be in the slices' order.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..data.axes import Axes
from ..data.knowledge import Features
from ..data.labels import as_labels
from ..data.land import time_modes
from ..data.lookup import find_labels
from ..data.modes import mode_number
from ..data.observations import Observations
from ..io.sources import is_a


def given_features(features: Any, axes: Axes) -> tuple[Features, ...]:
    """Check the user's ``{mode: rows}`` against the data, and put the rows in the slices' order."""
    if not isinstance(features, Mapping):
        raise TypeError(
            'features takes a row of numbers for each slice of a mode, as in {"station": places}.'
        )
    found: dict[int, Features] = {}
    for key, table in features.items():
        mode = mode_number(key, len(axes.shape), axes.names)
        if mode in found:
            raise ValueError(f"features names {axes.title(mode)} twice. Give it one table.")
        labels, names, rows = _taken_apart(table, axes.name(mode))
        values = _in_order(_numbers(rows, axes.title(mode)), labels, axes, mode)
        found[mode] = Features(mode, values, names, given=True)
    return tuple(found.values())


def _taken_apart(table: Any, mode_name: str | None) -> tuple[Any, tuple[str, ...], Any]:
    """The labels of a table's rows or None, the names of its columns, and its rows."""
    if is_a(table, "pandas", "Series"):
        table = table.to_frame()
    if is_a(table, "pandas", "DataFrame"):
        if mode_name in table.columns:
            table = table.set_index(mode_name)
        is_unlabelled = is_a(table.index, "pandas", "RangeIndex") and table.index.name is None
        rows = table.astype(object).where(table.notna(), None).to_numpy()
        return None if is_unlabelled else table.index, tuple(map(str, table.columns)), rows
    if is_a(table, "polars", "DataFrame"):
        labels = table[mode_name].to_list() if mode_name in table.columns else None
        table = table if labels is None else table.drop(mode_name)
        return labels, tuple(table.columns), table.rows()
    if is_a(table, "xarray", "Dataset"):
        table = table.to_dataarray("feature").transpose(..., "feature")
    if is_a(table, "xarray", "DataArray") and table.ndim in (1, 2):
        table = table.transpose(mode_name, ...) if mode_name in table.dims else table
        labels, *columns = (table.indexes.get(dim) for dim in table.dims)
        names = columns[0] if columns and columns[0] is not None else ()
        return labels, tuple(map(str, names)), table.values
    if isinstance(table, Observations) and len(table.shape) == 2:
        names = () if table.labels[1] is None else table.labels[1]
        return table.labels[0], tuple(map(str, names)), table.to_dense()
    if isinstance(table, Mapping):
        return list(table), (), list(table.values())
    return None, (), table


def _numbers(rows: Any, title: str) -> np.ndarray:
    """Copy the rows as a matrix of floats, with NaN for a fact that is not known."""
    try:
        values = np.ma.filled(np.ma.array(rows, np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"The features of {title} must be numbers. Drop the other columns, or turn them into "
            "columns of 0 and 1."
        ) from None
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2 or np.isinf(values).any() or np.isnan(values).all():
        raise ValueError(f"The features of {title} must be a row of finite numbers for each slice.")
    return values


def _in_order(values: np.ndarray, labels: Any, axes: Axes, mode: int) -> np.ndarray:
    """One row for each slice, picked by label if both sides have labels."""
    wanted = axes.along(mode)
    if labels is not None and wanted is not None:
        rows = find_labels(as_labels(labels), wanted, axes.date_order)
        if (rows < 0).any():
            missing = axes.describe(mode, [int(np.argmax(rows < 0))])
            raise ValueError(
                f"The features have no single row for {missing}. Give one for each label, with "
                "NaN for what is not known."
            )
        return values[rows]
    if len(values) != axes.shape[mode]:
        raise ValueError(
            f"The features have {len(values):,} rows, and {axes.title(mode)} has "
            f"{axes.shape[mode]:,} slices. Give a row for each slice."
        )
    return values


def coordinate_features(data: Any, axes: Axes) -> tuple[Features, ...]:
    """The coordinates of an xarray object that give a number to each label of a dimension.

    A dimension's own index is its labels and no feature, and time has none.
    """
    found = []
    for mode in sorted(set(range(len(axes.shape))) - set(time_modes(axes))):
        along = {
            str(name): coordinate.values
            for name, coordinate in data.coords.items()
            if tuple(map(str, coordinate.dims)) == (axes.name(mode),)
            and name not in data.dims
            and isinstance(coordinate.dtype, np.dtype)
            and coordinate.dtype.kind in "iuf"
        }
        if along:
            values = np.column_stack(list(along.values())).astype(np.float64)
            values[np.isinf(values)] = np.nan
            found.append(Features(mode, values, tuple(along)))
    return tuple(found)
