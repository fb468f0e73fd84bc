"""Put fills into a column of pandas, polars or Arrow, and leave its other cells exactly as given.

The three libraries follow one rule for the type of the result:

- A column that gets no fill is returned as it is.
- A category keeps its type, and gets one of its levels.
- Floats keep their width. Decimals keep their type, and the fills are rounded to its scale.
- Integers and booleans become doubles, since a fill is a fraction. But if a double would change a
  given integer, as it does a 64-bit id, the column keeps its type and the fills are rounded.

Throughout, `fills` is an array of doubles as long as the column, with NaN where a cell stays.
"""

from __future__ import annotations

import decimal
from collections.abc import Iterable
from decimal import Decimal
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from ..._optional import require
from ...data.knowledge import NO_LEVEL, Category
from ...data.messages import DataWarning, listing, warn
from ...data.pandas_like import is_series
from ..side_information import nearest_levels
from .categorical import with_levels_pandas, with_levels_polars
from .levels import real_values

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl
    import pyarrow as pa

#: Doubles hold every integer up to this size, and only some beyond it.
EXACT_INTEGERS = 2**53


def warn_of_types(columns: Iterable[tuple[object, object, object]]) -> None:
    """Warn of the columns whose type changed. Each is given as (name, old type, new type)."""
    changes = [f"{name} from {old} to {new}" for name, old, new in columns if str(old) != str(new)]
    if changes:
        fact = f"To hold the fills, the type changes: {listing(changes, len(changes))}."
        warn(DataWarning(fact, "The given values are the same.", code="type-changed"))


def filled_column(cells: Any, fills: np.ndarray, category: Category | None = None) -> Any:
    """A column of pandas or polars with its fills, which stand for levels if it is a `category`."""
    if category is not None:
        return with_codes(cells, category, nearest_levels(category, fills))
    return filled_pandas(cells, fills) if is_series(cells) else filled_polars(cells, fills)


def with_codes(cells: Any, category: Category, codes: np.ndarray) -> Any:
    """A column of pandas or polars with the levels of `codes`, which are -1 where a cell stays."""
    rows = codes != NO_LEVEL
    if not rows.any():
        return cells
    with_levels = with_levels_pandas if is_series(cells) else with_levels_polars
    return with_levels(cells, rows, category.levels[codes[rows]])


def doubles_hold(numbers: Iterable[Any]) -> bool:
    """Whether each of some Python numbers equals the double that is nearest to it."""
    return all(float(number) == number for number in numbers)


def rounded_integers(fills: np.ndarray, bits: int, signed: bool) -> list[int]:
    """The integers of a type that are nearest to `fills`."""
    lowest = -(2 ** (bits - 1)) if signed else 0
    highest = lowest + 2**bits - 1
    return [min(max(round(fill), lowest), highest) for fill in fills.tolist()]


def _rounded_decimals(fills: np.ndarray, precision: int, scale: int) -> list[Decimal]:
    """The nearest numbers of `precision` digits, of which `scale` follow the point."""
    with decimal.localcontext(decimal.Context(prec=precision)):
        step = Decimal(1).scaleb(-scale)
        highest = (10**precision - 1) * step
        nearest = (min(max(Decimal(repr(fill)), -highest), highest) for fill in fills.tolist())
        return [number.quantize(step) for number in nearest]


def _narrowed(fills: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`fills` in a type of floats. One beyond its range becomes its limit, and not infinite."""
    highest = np.finfo(dtype).max  # type: ignore[arg-type]
    return np.clip(fills, -highest, highest).astype(dtype)


def _arrow_numbers(fills: np.ndarray, dtype: pa.DataType) -> pa.Array:
    """`fills`, which has no NaN, as the nearest values of an Arrow type of numbers."""
    arrow = require("pyarrow", "io")
    if arrow.types.is_decimal(dtype):
        return arrow.array(_rounded_decimals(fills, dtype.precision, dtype.scale), dtype)
    if arrow.types.is_integer(dtype):
        signed = arrow.types.is_signed_integer(dtype)
        return arrow.array(rounded_integers(fills, dtype.bit_width, signed), dtype)
    return arrow.array(_narrowed(fills, f"float{dtype.bit_width}"))


def replaced_arrow(cells: pa.ChunkedArray, mask: np.ndarray, new: pa.Array) -> pa.ChunkedArray:
    """`cells`, with the values `new` in the rows where `mask` is true."""
    rows = np.arange(len(cells))
    rows[mask] = len(cells) + np.arange(len(new))
    # Unlike replace_with_mask, take has a kernel for every type of number in every release.
    return require("pyarrow", "io").chunked_array([*cells.chunks, new], cells.type).take(rows)


def arrow_keeps_type(cells: pa.ChunkedArray) -> bool:
    """Whether an Arrow column of numbers keeps its type when it is filled."""
    types = require("pyarrow", "io").types
    if types.is_floating(cells.type) or types.is_decimal(cells.type):
        return True
    if not types.is_integer(cells.type):
        return False
    given = cells.drop_null().to_numpy()
    return not doubles_hold(given[np.abs(given.astype(np.float64)) >= EXACT_INTEGERS].tolist())


def filled_arrow(
    cells: pa.ChunkedArray, fills: np.ndarray, keep_type: bool | None = None
) -> pa.ChunkedArray:
    """An Arrow column of numbers with its fills.

    Parameters
    ----------
    cells : pyarrow.ChunkedArray
    fills : (rows,) array
        NaN where a cell stays.
    keep_type : bool, optional
        For a part of a longer column, whether the whole of it keeps its type or becomes doubles.

    Returns
    -------
    pyarrow.ChunkedArray
    """
    is_filled = ~np.isnan(fills)
    if keep_type is None:
        keep_type = not is_filled.any() or arrow_keeps_type(cells)
    if not keep_type:
        cells = cells.cast("float64", safe=False)
    if not is_filled.any():
        return cells
    return replaced_arrow(cells, is_filled, _arrow_numbers(fills[is_filled], cells.type))


def doubles_hold_pandas(cells: pd.Series) -> bool:
    """Whether doubles hold each given value of a pandas column of numbers exactly."""
    given = cells.dropna()
    if cells.dtype.kind in "biu":
        given = given[np.abs(real_values(given, "The column")) >= EXACT_INTEGERS]
    elif cells.dtype.kind == "f" and cells.dtype != np.longdouble:
        return True
    # NumPy would compare one of its integers with a double as two doubles.
    return doubles_hold(int(cell) if isinstance(cell, np.integer) else cell for cell in given)


def pandas_keeps_type(cells: pd.Series) -> bool:
    """Whether a pandas column of numbers keeps its type when it is filled."""
    if cells.dtype.kind == "f" or str(cells.dtype).startswith("decimal"):
        return True
    return _has_decimals(cells) or not doubles_hold_pandas(cells)


def _has_decimals(cells: pd.Series) -> bool:
    return cells.dtype == object and any(isinstance(cell, Decimal) for cell in cells)


def filled_pandas(cells: pd.Series, fills: np.ndarray, keep_type: bool | None = None) -> pd.Series:
    """A pandas column of numbers with its fills. The arguments are those of `filled_arrow`."""
    pd = require("pandas", "io")
    is_filled = ~np.isnan(fills)
    if keep_type is None:
        keep_type = not is_filled.any() or pandas_keeps_type(cells)
    if not keep_type:
        values = np.where(is_filled, fills, real_values(cells, "The column"))
        nullable = not isinstance(cells.dtype, np.dtype)
        return pd.Series(values, cells.index).astype("Float64" if nullable else "float64")
    if not is_filled.any():
        return cells
    if isinstance(cells.dtype, pd.ArrowDtype):
        array = filled_arrow(cells.array.__arrow_array__(), fills, keep_type=True)
        return pd.Series(pd.arrays.ArrowExtensionArray(array), cells.index)
    if isinstance(cells.dtype, pd.SparseDtype):  # which cannot be assigned to
        dense = filled_pandas(cells.sparse.to_dense(), fills, keep_type=True)
        return dense.astype(cells.dtype)
    if isinstance(cells.dtype, pd.CategoricalDtype):  # which has no category for a fill
        cells = pd.Series(cells.tolist(), cells.index, dtype=object)
    filled = cells.copy()
    filled.iloc[is_filled] = _pandas_numbers(fills[is_filled], cells)
    return filled


def _pandas_numbers(fills: np.ndarray, cells: pd.Series) -> np.ndarray:
    """`fills`, which has no NaN, in the type of a column of NumPy or nullable numbers."""
    dtype = getattr(cells.dtype, "numpy_dtype", cells.dtype)
    if dtype.kind == "f":
        return _narrowed(fills, dtype)
    if dtype.kind in "iu":
        return np.array(rounded_integers(fills, 8 * dtype.itemsize, dtype.kind == "i"), dtype)
    if _has_decimals(cells):  # Python does not add a float to a Decimal
        return np.array([Decimal(repr(fill)) for fill in fills.tolist()], object)
    return fills.astype(object)


def doubles_hold_polars(cells: pl.Series) -> bool:
    """Whether doubles hold each given value of a polars column of numbers exactly."""
    given = cells.drop_nulls()
    if cells.dtype.is_integer():
        return doubles_hold(given.filter(given.cast(float).abs() >= EXACT_INTEGERS))
    return not cells.dtype.is_decimal() or doubles_hold(given)


def filled_polars(cells: pl.Series, fills: np.ndarray) -> pl.Series:
    """A polars column of numbers with its fills, which are NaN where a cell stays."""
    pl = require("polars", "polars")
    is_filled = ~np.isnan(fills)
    if not is_filled.any():
        return cells
    dtype: Any = cells.dtype
    new: list[Any] | np.ndarray = fills[is_filled]
    if dtype.is_decimal():
        most_digits = 38  # of a decimal that leaves its precision open
        new = _rounded_decimals(fills[is_filled], dtype.precision or most_digits, dtype.scale)
    elif not doubles_hold_polars(cells):
        bits = int(str(dtype).rpartition("Int")[2])
        new = rounded_integers(fills[is_filled], bits, dtype.is_signed_integer())
    elif dtype.is_float():
        new = _narrowed(fills[is_filled], str(dtype).lower())
    else:
        cells = cells.cast(pl.Float64)
    rows = np.arange(len(cells))
    rows[is_filled] = len(cells) + np.arange(len(new))
    return pl.concat([cells, pl.Series(cells.name, new, cells.dtype)]).gather(rows)
