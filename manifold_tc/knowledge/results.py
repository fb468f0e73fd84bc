"""Masks and probabilities, laid out like the user's own container."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from .._optional import require
from ..data.memory import require_dense
from ..data.observations import Observations, known_cells
from ..io.sources import Source, is_a
from ..io.where_frames import rows_of


def unfilled(source: Source) -> Any:
    """The source's container as `fill` would give it if no gap were filled, with no warning."""
    shape = source.observations.shape
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return source.fill(lambda: np.full(shape, np.nan), lambda at: np.full(len(at), np.nan))


def filled_mask(filled: Any, source: Source) -> Any:
    """Mark the cells of a filled container that hold a fill.

    Parameters
    ----------
    filled
        What `fill` gave.
    source : Source
        The data with their gaps.

    Returns
    -------
    object
        Booleans with the labels of `filled` if it has any, and otherwise a NumPy array.
    """
    obs = source.observations
    assert isinstance(obs, Observations)
    if is_a(filled, "pandas"):
        return _pandas_mask(filled, unfilled(source))
    if is_a(filled, "polars"):
        return _polars_mask(filled, unfilled(source))
    if is_a(filled, "xarray"):
        blank = unfilled(source)
        return (filled.notnull() & (filled != blank)).astype(bool)
    require_dense(obs.shape, 1 / 4, "was_filled", "Compare with the observed indices instead.")
    gaps = ~known_cells(obs)
    return (gaps if obs._axes.where is None else gaps & obs._axes.where).reshape(filled.shape)


def _pandas_mask(filled: Any, blank: Any) -> Any:
    """Where a frame or a Series differs from its unfilled copy."""
    pd = require("pandas", "io")
    if filled.ndim == 1:
        return pd.Series(_differs(filled, blank), filled.index, name=filled.name)
    columns = [_differs(filled.iloc[:, n], blank.iloc[:, n]) for n in range(filled.shape[1])]
    return pd.DataFrame(np.column_stack(columns), filled.index, filled.columns)


def _differs(filled: Any, blank: Any) -> np.ndarray:
    """Where one column of pandas has a value that its unfilled copy lacks."""
    return filled.notna().to_numpy() & blank.isna().to_numpy()


def _polars_mask(filled: Any, blank: Any) -> Any:
    """The same for a frame or a Series of polars, whose gaps are null or NaN."""

    def is_gap(column: Any) -> Any:
        return (column.fill_nan(None) if column.dtype.is_float() else column).is_null()

    if is_a(filled, "polars", "Series"):
        return ~is_gap(filled) & is_gap(blank)
    columns = [_polars_mask(*pair) for pair in zip(filled, blank, strict=True)]
    return require("polars", "polars").DataFrame(columns)


def probability_table(levels: np.ndarray, probabilities: np.ndarray, source: Source) -> Any:
    """Lay out the probabilities of a category's levels like the data.

    Parameters
    ----------
    levels : ndarray of shape (L,)
    probabilities : ndarray of shape (*row modes, L)
    source : Source

    Returns
    -------
    object
        For a frame, one with its rows and a column for each level. For an xarray object, a
        DataArray with a last dimension ``level``. Otherwise `probabilities` itself.
    """
    axes = source.observations._axes
    if not any(axes.names) and not axes.labels:
        return probabilities
    data = unfilled(source)
    if is_a(data, "xarray"):
        dims = axes.names[: probabilities.ndim - 1]
        coordinates = {
            name: along for name, along in data.coords.items() if set(along.dims) <= set(dims)
        }
        coordinates["level"] = levels
        return require("xarray", "io").DataArray(probabilities, coordinates, (*dims, "level"))
    table = rows_of(data, source)
    if table is None or table.rows.shape[1] > probabilities.ndim - 1:
        return probabilities
    by_row = probabilities[tuple(table.rows.T)]
    if by_row.ndim != 2:
        return probabilities
    if is_a(data, "polars"):
        names = [str(level) for level in levels.tolist()]
        return require("polars", "polars").DataFrame(by_row, names, orient="row")
    return require("pandas", "io").DataFrame(by_row, data.index, levels.tolist())
