"""Recognising objects of pandas and polars by their members, so that neither is imported and
their look-alikes pass too."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeGuard

if TYPE_CHECKING:
    import pandas as pd


def is_frame(value: object) -> TypeGuard[pd.DataFrame]:
    """Whether `value` is a DataFrame."""
    return hasattr(value, "iloc") and hasattr(value, "columns")


def is_series(value: object) -> TypeGuard[pd.Series]:
    """Whether `value` is a Series."""
    return hasattr(value, "iloc") and getattr(value, "ndim", None) == 1


def is_index(value: object) -> TypeGuard[pd.Index]:
    """Whether `value` is an Index, of one level or several."""
    return hasattr(value, "get_level_values")


def is_polars(frame: object) -> bool:
    """Whether `frame` is a DataFrame of polars."""
    return hasattr(frame, "get_columns") and hasattr(frame, "write_ipc")
