"""Indices and values from pandas columns, using only the objects' own methods."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...data.axes import Axes
from ...data.indices import check_shape
from ...data.labels import AmbiguousDates, as_labels, natural_order
from ...data.pandas_like import is_frame

if TYPE_CHECKING:
    import pandas as pd


def real_values(column: pd.Series | pd.Index, what: str) -> np.ndarray:
    """A Series as floats, with NaN for every kind of missing value. Text is never cast."""
    column = column.infer_objects()
    if column.dtype.kind not in "biuf":
        from decimal import Decimal
        from numbers import Real

        for cell in column.dropna():
            if not isinstance(cell, Real | Decimal | np.bool_):
                raise ValueError(
                    f"{what} must hold real numbers, and holds the {type(cell).__name__} "
                    f"{cell!r}. Convert it, with NaN for gaps."
                )
        known = column.notna().to_numpy()
        values = np.full(len(column), np.nan)
        values[known] = column[known].to_numpy(dtype=object)
        return values
    return column.to_numpy(dtype=np.float64, na_value=np.nan)


@dataclass(frozen=True, eq=False)
class Level:
    """A column or an index level as a mode.

    `index` holds its labels as pandas does, `labels` as a plain array, and `positions` each row's
    place among them.
    """

    index: pd.Index
    labels: np.ndarray
    positions: np.ndarray


def factorize(column: pd.Series | pd.Index, name: Hashable) -> tuple[np.ndarray, pd.Index]:
    """Each row's code, and the distinct labels in order of appearance. None may be missing."""
    codes, distinct = column.factorize()
    if (codes < 0).any():
        raise ValueError(
            f"The label of {name!r} is missing in row {int(np.argmin(codes))}. Drop such rows. If "
            "the label is the text NA, read the file with mtc.read or keep_default_na=False."
        )
    return codes, distinct


def number_labels(
    column: pd.Series | pd.Index, name: Hashable, date_order: str | None = None
) -> Level:
    """The distinct labels of a column in their natural order, or that of its categories."""
    codes, distinct = factorize(column, name)
    labels = as_labels(distinct)
    if distinct.dtype.name == "category" and distinct.ordered:
        order = np.argsort(distinct.codes)
    else:
        try:
            order = natural_order(labels, date_order)
        except AmbiguousDates as error:
            raise ValueError(
                f"In {name!r}, {error} to Observations.from_frame, or convert the column with "
                "pandas.to_datetime."
            ) from None
    return Level(distinct[order], labels[order], np.argsort(order)[codes])


def _levels(index: pd.Index) -> list[Level]:
    """A mode for each level. An index of one level keeps its order."""
    if index.nlevels == 1:
        only = index.get_level_values(0)
        return [Level(only, as_labels(only), np.arange(len(index)))]
    levels = []
    for n, name in enumerate(index.names):
        level = number_labels(index.get_level_values(n), f"level {n}" if name is None else name)
        levels.append(replace(level, index=level.index.rename(name)))
    return levels


def series_entries(series: pd.Series) -> tuple[np.ndarray, list[Level]]:
    """The values (with NaN) of a Series, and the modes of its index."""
    return real_values(series, "The Series"), _levels(series.index)


def wide_frame_entries(frame: pd.DataFrame) -> tuple[np.ndarray, list[Level], list[Level]]:
    """A matrix's values (with NaN) row by row, and the modes of its rows and of its columns."""
    check_shape(frame.shape)
    columns = [real_values(column, f"The column {name!r}") for name, column in frame.items()]
    return np.column_stack(columns).ravel(), _levels(frame.index), _levels(frame.columns)


def is_plain_long(
    frame: object, modes: list[Hashable] | None, value: Hashable, weights: Hashable
) -> bool:
    """Whether the arguments leave a pandas frame one column of values and two or more modes."""
    if not is_frame(frame):
        return False
    rest = [name for name in frame.columns if name not in (modes or ()) and name != weights]
    if value is None and len(rest) != 1:
        return False
    names = {*(name for name in frame.index.names if name is not None), *frame.columns}
    return len(modes) > 1 if modes is not None else len(names - {weights}) > 2


def _names(frame: pd.DataFrame) -> list[Hashable]:
    """The named levels of the index that no column hides, and then the columns."""
    levels = [name for name in frame.index.names if name is not None]
    return [*(name for name in levels if name not in frame.columns), *frame.columns]


def _column(frame: pd.DataFrame, name: Hashable) -> pd.Series | pd.Index:
    """The column or the level of the index that has exactly this name."""
    names = _names(frame)
    if names.count(name) != 1:
        problem = "several columns" if name in names else "no column"
        raise ValueError(f"The frame has {problem} {name!r}. Its columns are {names}.")
    return frame[name] if name in frame.columns else frame.index.get_level_values(name)


def long_frame_roles(
    frame: pd.DataFrame, modes: list[Hashable] | None, value: Hashable, weights: Hashable
) -> tuple[list[Hashable], Hashable]:
    """Complete the modes and the value of a long table: either is whatever the other leaves."""
    for name in modes or ():
        _column(frame, name)
    if value is None:
        (value,) = (n for n in frame.columns if n not in (modes or ()) and n != weights)
    if modes is None:
        modes = [name for name in _names(frame) if name not in (value, weights)]
        for name in modes:
            if _column(frame, name).dtype.kind == "c":
                raise ValueError(
                    f"The column {name!r} holds complex numbers, which are neither labels nor "
                    "values that can be completed. Leave it out, or name the labels with modes=."
                )
    if len(modes) < 2 or len({*modes, value}) <= len(modes):
        raise ValueError(f"modes must name 2 or more columns, other than the values; got {modes}.")
    return modes, value


def long_frame_entries(
    frame: pd.DataFrame,
    modes: Sequence[Hashable],
    value: Hashable,
    weights: Hashable,
    date_order: str | None,
) -> tuple[np.ndarray, np.ndarray, Axes, np.ndarray | None]:
    """The indices, values (with NaN), axes and weights of a long table."""
    values = real_values(_column(frame, value), f"The column {value!r}")
    numbered = [number_labels(_column(frame, name), name, date_order) for name in modes]
    labels = tuple(level.labels for level in numbered)
    axes = Axes(tuple(map(len, labels)), tuple(map(str, modes)), labels, date_order)
    given = None
    if weights is not None:
        given = real_values(_column(frame, weights), f"The column {weights!r}")
    return np.column_stack([level.positions for level in numbered]), values, axes, given
