"""Categories in frames of pandas and polars: their levels, and filled ones put back in their type.

A level is known by its *label*: itself if it is text, a number or a boolean, and else its text.
So an interval of `pandas.cut` has a label that a model file can hold, and comes back an interval.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._optional import require
from ..cells import as_text
from ..levels import no_levels, numeric_levels
from ..table import Levels

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

#: A type with more categories than this keeps only those that occur, as after filtering ids.
_MOST_DECLARED = 200


def level_labels(levels: Sequence[object]) -> np.ndarray:
    """The labels of some levels, as a plain array."""
    kinds = set(map(type, levels))
    if kinds in ({bool}, {int}, {float}) and (labels := np.array(levels)).dtype != object:
        return labels
    return np.array(list(map(as_text, levels)), str)


def declared_in_pandas(cells: pd.Series) -> Levels | None:
    """The levels of a Categorical, of an Arrow dictionary or of booleans. None for other types."""
    dtype = cells.dtype
    if dtype.kind in "iufM":
        return None
    if dtype.name == "category":
        return _levels(dtype.categories.tolist(), cells.cat.codes.to_numpy(), bool(dtype.ordered))
    if str(dtype).startswith("dictionary"):
        return declared_in_arrow(cells.array.__arrow_array__())
    if dtype.kind == "b" or (dtype == np.dtype(object) and _are_booleans(cells)):
        known = cells.notna().to_numpy()
        numbers = np.full(len(cells), np.nan)
        numbers[known] = cells[known].to_numpy(bool)
        return numeric_levels(numbers, boolean=True)
    return None


def declared_in_arrow(cells: pa.ChunkedArray) -> Levels | None:
    """The levels of a dictionary, as which Parquet keeps a Categorical. None for other types."""
    if not str(cells.type).startswith("dictionary") or not cells.num_chunks:
        return None
    chunks = cells.unify_dictionaries().chunks
    codes = [chunk.indices.cast("int32").fill_null(-1).to_numpy() for chunk in chunks]
    return _levels(chunks[0].dictionary.to_pylist(), np.concatenate(codes), cells.type.ordered)


def _are_booleans(cells: pd.Series) -> bool:
    return require("pandas", "io").api.types.infer_dtype(cells, skipna=True) == "boolean"


def declared_in_polars(cells: pl.Series) -> Levels | None:
    """The levels of a Categorical, of an Enum, whose order counts, or of booleans."""
    kind = cells.dtype.base_type().__name__
    if kind == "Boolean":
        return numeric_levels(cells.cast(float).to_numpy(), boolean=True)
    if kind not in ("Categorical", "Enum"):
        return None
    texts = cells.cast(str)
    dtype: Any = cells.dtype
    levels = (dtype.categories if kind == "Enum" else texts.drop_nulls().unique().sort()).to_list()
    if not levels:
        return no_levels(len(cells))
    codes = texts.replace_strict(levels, [*range(len(levels))], default=-1)
    return _levels(levels, codes.to_numpy(), ordered=kind == "Enum")


def _levels(levels: list[object], codes: np.ndarray, ordered: bool) -> Levels:
    """`Levels` from those of a type, and each row's code among them."""
    if not levels:
        return no_levels(len(codes))
    codes = codes.astype(np.int32)
    if len(levels) > _MOST_DECLARED:
        used = np.unique(codes[codes >= 0])
        levels = [levels[code] for code in used.tolist()]
        codes = np.where(codes < 0, codes, np.searchsorted(used, codes)).astype(np.int32)
    return Levels(level_labels(levels), codes, ordered)


def with_levels_pandas(cells: pd.Series, rows: np.ndarray, labels: np.ndarray) -> pd.Series:
    """Put levels into a pandas column.

    Parameters
    ----------
    cells : pandas.Series
    rows : ndarray of bool
        The cells to fill.
    labels : ndarray
        The label of the level for each of them.

    Returns
    -------
    pandas.Series
        Of the same type. A Categorical gains the levels that it lacks. A type that cannot hold
        them, as that of a column without any value may not, becomes `object`.
    """
    pd = require("pandas", "io")
    distinct, places = np.unique(labels, return_inverse=True)
    is_categorical = cells.dtype.name == "category"
    new = distinct.tolist()
    if distinct.dtype.kind == "U":  # the column's own objects, where a label is only their text
        own = cells.cat.categories if is_categorical else cells.dropna().unique()
        objects = {as_text(level): level for level in own.tolist()}
        new = [objects.get(label, label) for label in new]
    if is_categorical:
        if lacking := [level for level in new if level not in cells.cat.categories]:
            cells = cells.cat.add_categories(lacking)  # even adding none may change their type
        codes = cells.cat.codes.to_numpy().copy()
        order = {level: code for code, level in enumerate(cells.cat.categories.tolist())}
        codes[rows] = np.array([order[level] for level in new])[places]
        return pd.Series(pd.Categorical.from_codes(codes, dtype=cells.dtype), cells.index)
    filled = cells.to_numpy(object, copy=True)
    filled[rows] = pd.Series(new, dtype=object).to_numpy()[places]
    filled = pd.Series(filled, cells.index, dtype=object)
    if cells.dtype.kind == "f" and distinct.dtype.kind in "bU":
        return filled
    try:
        return filled.astype(cells.dtype)
    except (TypeError, ValueError, NotImplementedError):
        return filled


def with_levels_polars(cells: pl.Series, rows: np.ndarray, labels: np.ndarray) -> pl.Series:
    """Put levels into a polars column, as `with_levels_pandas` does. An Enum gains any it lacks."""
    pl = require("polars", "polars")
    new = pl.Series(cells.name, labels.tolist())
    dtype: Any = cells.dtype
    if dtype == pl.Enum:
        levels = dtype.categories.to_list()
        dtype = pl.Enum(list(dict.fromkeys([*levels, *new.cast(str).unique().sort().to_list()])))
    if dtype in (pl.Categorical, pl.Enum):
        cells = cells.cast(pl.String)
    elif cells.null_count() == len(cells) and not (dtype.is_numeric() and new.dtype.is_numeric()):
        dtype = new.dtype
        cells = cells.cast(dtype)
    places = np.arange(len(cells))
    places[rows] = len(cells) + np.arange(len(new))
    return pl.concat([cells, new.cast(cells.dtype)]).gather(places).cast(dtype)
