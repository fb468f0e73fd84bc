"""Indices and values from pandas columns, using only the objects' own methods."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .axes import Axes
from .labels import AmbiguousDates, as_labels, natural_order


def real_values(column: Any, what: str) -> np.ndarray:
    """A Series as floats, with NaN for every kind of missing value. Text is never cast."""
    column = column.infer_objects()
    if getattr(column.dtype, "kind", "O") not in "biuf":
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


def number_labels(
    column: Any, name: Any, date_order: str | None = None, sort: bool = True
) -> tuple[np.ndarray, Any]:
    """Each row's position, and an Index of the distinct labels in their natural order."""
    codes, distinct = column.factorize()
    if (codes < 0).any():
        raise ValueError(
            f"The label of {name!r} is missing in row {int(np.argmin(codes))}. Drop such rows. If "
            "the label is the text NA, read the file with mtc.read or keep_default_na=False."
        )
    if not sort:
        return codes, distinct
    if getattr(distinct.dtype, "ordered", False):
        order = np.argsort(distinct.codes)
    else:
        try:
            order = natural_order(as_labels(distinct), date_order)
        except AmbiguousDates as error:
            raise ValueError(
                f"In {name!r}, {error} to Observations.from_frame, or convert the column with "
                "pandas.to_datetime."
            ) from None
    return np.argsort(order)[codes], distinct[order]


def long_frame_entries(
    frame: Any, modes: Sequence[Any] | None, value: Any, weights: Any, date_order: str | None
) -> tuple[np.ndarray, np.ndarray, Axes, np.ndarray | None]:
    """The indices, values (with NaN), axes and weights of a long table."""
    if not (hasattr(frame, "columns") and hasattr(frame, "iloc")):
        raise TypeError(f"from_frame takes a pandas DataFrame; got {type(frame).__name__}.")
    levels = [name for name in frame.index.names if name is not None]
    names = [*(name for name in levels if name not in frame.columns), *frame.columns]

    def column(name: Any) -> Any:
        if names.count(name) != 1:
            problem = "several columns" if name in names else "no column"
            raise ValueError(f"The frame has {problem} {name!r}. Its columns are {names}.")
        return frame[name] if name in frame.columns else frame.index.get_level_values(name)

    modes = [modes] if isinstance(modes, str) else None if modes is None else list(modes)
    for name in modes or ():
        column(name)
    if value is None:
        rest = [name for name in frame.columns if name not in (modes or ()) and name != weights]
        if len(rest) != 1:
            raise ValueError(f"Pass value= to name the column of values, one of {rest}.")
        value = rest[0]
    if modes is None:
        modes = [name for name in names if name not in (value, weights)]
    if len(modes) < 2 or len({*modes, value}) <= len(modes):
        raise ValueError(f"modes must name 2 or more columns, other than the values; got {modes}.")

    values = real_values(column(value), f"The column {value!r}")
    numbered = [number_labels(column(name), name, date_order) for name in modes]
    labels = tuple(as_labels(distinct) for _, distinct in numbered)
    axes = Axes(tuple(map(len, labels)), tuple(map(str, modes)), labels, date_order)
    if weights is not None:
        weights = real_values(column(weights), f"The column {weights!r}")
    return np.column_stack([codes for codes, _ in numbered]), values, axes, weights
