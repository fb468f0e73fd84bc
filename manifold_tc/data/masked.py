"""Converting what the user gives to an array, without dropping a mask.

``np.asarray`` keeps the numbers that lie under a mask and forgets the mask, so a code such as
-999 would be fitted as data. ``np.asanyarray`` keeps the mask of a masked array, but not those in
a list or in the chunks of a Dask array. `as_array` keeps them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np

from .memory import require_dense
from .messages import DataWarning, warn

_SCALARS = (int, float, complex, str, bytes, np.generic, type(None))
_MOST_DIMENSIONS = 64  # of a NumPy array
_EXACT_INTEGERS = 2.0**53  # float64 holds every integer up to this one


def as_array(data: Any) -> np.ndarray:
    """Convert to an array, which is masked wherever any part of `data` is.

    Parameters
    ----------
    data : array_like
        An array, a Dask array, or nested sequences of these, of numbers and of ``np.ma.masked``.

    Returns
    -------
    ndarray or MaskedArray
        A NumPy array of any class comes back as it is, without a copy.
    """
    if _is_dask_array(data):
        if math.isfinite(data.nbytes):  # its shape may be unknown until it is computed
            copies = data.dtype.itemsize / 8
            require_dense(data.shape, copies, "Computing a Dask array", "Take a part at a time.")
        return np.asanyarray(data.compute())
    if not _is_sequence(type(data)):
        return np.asanyarray(data)
    if not _may_hold_masks(data):
        return _without_rounding(data)

    masked_parts: list[np.ma.MaskedArray] = []
    numbers, mask = _separate(data, masked_parts)
    array = _without_rounding(numbers)
    if not masked_parts:
        return array
    result = np.ma.masked_array(array, mask)
    _copy_fill_value(masked_parts, result)
    return result


def _is_dask_array(data: object) -> bool:
    """Whether `data` is a Dask array, found without importing Dask."""
    return type(data).__module__.startswith("dask") and hasattr(data, "chunks")


def _is_sequence(kind: type) -> bool:
    """Whether NumPy reads objects of this class item by item, as it does a list."""
    return issubclass(kind, Sequence) and not issubclass(kind, str | bytes | bytearray | memoryview)


def _may_hold_masks(data: Sequence[Any]) -> bool:
    """Whether nested sequences hold anything but scalars and plain arrays.

    It looks at the classes of one whole level at a time, so that long lists stay quick.
    """
    level = data
    for _ in range(_MOST_DIMENSIONS):
        kinds = set(map(type, level))
        others = [kind for kind in kinds if not (kind is np.ndarray or issubclass(kind, _SCALARS))]
        if not others:
            return False
        if not all(map(_is_sequence, kinds)):
            return True
        level = list(chain.from_iterable(level))
    return False  # too deep for an array, which NumPy will say


def _separate(data: Any, masked_parts: list[np.ma.MaskedArray]) -> tuple[Any, Any]:
    """The numbers of `data` and their mask, nested as it is. Its masked arrays join the list."""
    if isinstance(data, _SCALARS):
        return data, False
    if _is_sequence(type(data)):
        pairs = [_separate(item, masked_parts) for item in data]
        return [numbers for numbers, _ in pairs], [mask for _, mask in pairs]
    array = as_array(data)
    if isinstance(array, np.ma.MaskedArray):
        masked_parts.append(array)
    if array is np.ma.masked:
        return False, True  # a boolean takes the type of its neighbours, which a float would not
    return np.ma.getdata(array), np.ma.getmaskarray(array)


def _copy_fill_value(parts: list[np.ma.MaskedArray], result: np.ma.MaskedArray) -> None:
    """Give `result` the fill value that its `parts` share, or warn that they have several."""
    values = np.unique([part.fill_value for part in parts if part is not np.ma.masked])
    if len(values) > 1:
        fact = f"The masked arrays differ in their fill_value, so it is now {result.fill_value}."
        warn(DataWarning(fact, code="fill-value-changed"))
    elif len(values) == 1 and values[0] != result.fill_value:
        result.fill_value = values[0]


def _without_rounding(numbers: Sequence[Any]) -> np.ndarray:
    """``np.asarray(numbers)``, with care for large integers, which one NaN would turn to floats.

    If that would round any, the result holds integers and is masked at the NaNs. If no integer
    type holds all the numbers, they are rounded, with a warning.
    """
    array = np.asarray(numbers)
    if array.dtype != np.float64:
        return array
    large = np.isfinite(array) & (np.abs(array) >= _EXACT_INTEGERS)
    if not large.any():
        return array
    given = np.array(numbers, object)
    rounded = sum(int(a) != int(b) for a, b in zip(given[large], array[large], strict=True))
    if not rounded:
        return array

    gaps = np.isnan(array)
    given[gaps] = 0
    if np.isfinite(array[~gaps]).all() and all(item == int(item) for item in given.flat):
        integers = [int(item) for item in given.flat]
        for dtype in (np.int64, np.uint64):
            limits = np.iinfo(dtype)
            if limits.min <= min(integers) and max(integers) <= limits.max:
                return np.ma.masked_array(np.array(integers, dtype).reshape(array.shape), gaps)
    warn(rounding_warning(rounded))
    return array


def rounding_warning(count: int) -> DataWarning:
    """The warning that some given values change when they are converted to float64.

    Parameters
    ----------
    count : int
        How many values change.

    Returns
    -------
    DataWarning
    """
    return DataWarning(
        f"The type float64 cannot hold {count:,} of the given values exactly, so they are rounded.",
        "To get them back unchanged, pass complete an array of their own type, masked in the gaps.",
        code="values-rounded",
    )
