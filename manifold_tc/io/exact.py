"""Labels and attributes of other libraries' types, in a form that a file holds without pickles.

`describe` turns a value into numbers, text, plain arrays and `Described` nodes, and `rebuild`
turns it back. A node's kind is a key of `_BUILDERS`, so a file can name no other code. Kinds and
the order of their parts belong to the file format.
"""

from __future__ import annotations

import datetime as dt
import decimal
import fractions
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._optional import require
from ..data.messages import warn
from .zones import describe_zone, rebuild_zone


@dataclass(frozen=True, eq=False)
class Held:
    """A user's value. It is described only when it is saved, and comes back as `Described`."""

    value: Any

    def rebuild(self) -> Any:
        return self.value

    def described(self) -> Described:
        return Described("value", (describe(self.value),))


@dataclass(frozen=True, eq=False)
class Described:
    """A value as a file holds it. It is rebuilt on use, so loading needs no optional package."""

    kind: str
    parts: tuple[Any, ...]

    def rebuild(self) -> Any:
        return _BUILDERS[self.kind](*map(rebuild, self.parts))


def rebuild(node: Any) -> Any:
    if isinstance(node, Described):
        return node.rebuild()
    if isinstance(node, dict):
        return {rebuild(key): rebuild(item) for key, item in node.items()}
    return type(node)(map(rebuild, node)) if isinstance(node, list | tuple) else node


def describe(value: Any) -> Any:
    """What a file can hold of `value`. An unknown type becomes its text, with a warning."""
    if value is None or type(value) in (bool, int, float, str, Described):
        return value
    if isinstance(value, dict):
        return {describe(key): describe(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(describe, value))
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":
        return np.asarray(value)
    if isinstance(value, np.generic):
        return Described("scalar", (np.asarray(value),))
    library = type(value).__module__.partition(".")[0]
    in_pandas = library == "pandas" or type(value).__name__ == "CFTimeIndex"
    found = _of_pandas(value) if in_pandas else _of_python(value, library)
    if found is None:
        warn(
            f"Labels or attributes of the type {type(value).__name__} are saved as text. To keep "
            "them, use pickle or joblib."
        )
        return str(value)
    return _node(*found)


def _node(kind: str, *parts: Any) -> Described:
    return Described(kind, tuple(map(describe, parts)))


def _clock(value: Any) -> tuple[int, ...]:
    return value.hour, value.minute, value.second, value.microsecond


def _of_python(value: Any, library: str) -> tuple[Any, ...] | None:
    """A value's kind and parts."""
    if library == "cftime" and hasattr(value, "calendar"):
        moment = value.year, value.month, value.day, *_clock(value)
        return "cftime", type(value).__name__, moment, value.calendar, value.has_year_zero
    if library == "dask" and hasattr(value, "__array__"):
        return "value", np.asarray(value)
    match value:
        case np.ndarray():
            return "objects", value.ravel().tolist(), value.shape
        case np.dtype():
            return "dtype", value.str
        case dt.datetime():
            moment = value.year, value.month, value.day, *_clock(value)
            return "datetime", moment, value.tzinfo, value.fold
        case dt.date():
            return "date", value.year, value.month, value.day
        case dt.time():
            return "time", *_clock(value), value.tzinfo
        case dt.timedelta():
            return "timedelta", value.days, value.seconds, value.microseconds
        case dt.tzinfo():
            return "zone", *describe_zone(value)
        case bytes():
            return "bytes", value.hex()
        case complex():
            return "complex", value.real, value.imag
        case fractions.Fraction():
            return "fraction", value.numerator, value.denominator
        case decimal.Decimal() | uuid.UUID():
            return type(value).__name__.lower(), str(value)
        case set() | frozenset():
            return "set" if isinstance(value, set) else "frozenset", list(value)
    return ("str",) if value is str else None


def _of_pandas(value: Any) -> tuple[Any, ...] | None:
    pd = _pandas()
    if value is pd.NA or value is pd.NaT:
        return ("NA" if value is pd.NA else "NaT",)
    match value:
        case pd.Timestamp():
            return "timestamp", value.asm8, value.tzinfo
        case pd.Timedelta():
            return "span", value.asm8
        case pd.Period():
            return "period", value.ordinal, value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case pd.api.extensions.ExtensionArray():
            return "array", pd.Index(value)
        case pd.MultiIndex():
            return "levels", list(value.levels), list(value.codes), list(value.names)
        case pd.Index():
            return "named", _node(*_of_index(value)), value.name
    return None


def _of_index(index: Any) -> tuple[Any, ...]:
    pd = _pandas()
    match index:
        case pd.RangeIndex():
            return "range", index.start, index.stop, index.step
        case pd.CategoricalIndex():
            return "categories", index.codes, index.categories, bool(index.ordered)
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            zone = getattr(index, "tz", None)
            return "times", (index.tz_convert(None) if zone else index).values, zone, index.freqstr
        case pd.PeriodIndex():
            return "periods", index.asi8, str(index.dtype)
        case pd.IntervalIndex():
            return "intervals", index.left, index.right, index.closed
    if type(index).__name__ == "CFTimeIndex":
        return "calendar", index.values
    if isinstance(index.dtype, np.dtype):
        return "index", index.values
    if isinstance(index.dtype, pd.ArrowDtype):
        return "arrow", _arrow_bytes(index)
    return "typed", index.to_numpy(object), str(index.dtype)


def _pandas() -> Any:
    return require("pandas", "io")


def _arrow_bytes(index: Any) -> np.ndarray:
    arrow = require("pyarrow", "io")
    table, sink = arrow.table([arrow.array(index.array)], ["labels"]), arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow_index(data: np.ndarray) -> Any:
    table = require("pyarrow", "io").ipc.open_stream(data.tobytes()).read_all()
    table.validate(full=True)
    return _pandas().Index(_pandas().arrays.ArrowExtensionArray(table[0]))


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _cftime(name: str, moment: tuple[int, ...], calendar: str, has_year_zero: bool) -> Any:
    cftime = require("cftime", "io")
    kinds = {kind.__name__: kind for kind in cftime.datetime.__subclasses__()}
    if name in kinds:
        return kinds[name](*moment, has_year_zero=has_year_zero)
    return cftime.datetime(*moment, calendar=calendar, has_year_zero=has_year_zero)


def _zoned(times: Any, zone: dt.tzinfo | None) -> Any:
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _times(values: np.ndarray, zone: dt.tzinfo | None, frequency: str | None) -> Any:
    index = _zoned(_pandas().Index(values), zone)
    try:
        return type(index)(index, freq=frequency) if frequency else index
    except ValueError:  # the name of a frequency lacks its holidays
        return index


def _typed(values: np.ndarray, dtype: str) -> Any:
    known = dtype != "str" or _pandas().api.types.pandas_dtype(dtype) != np.dtype(str)
    return _pandas().Index(values, dtype if known else object)  # pandas 2 has no type "str"


_BUILDERS: dict[str, Callable[..., Any]] = {
    "value": lambda value: value,
    "scalar": lambda array: array[()],
    "objects": _objects,
    "dtype": np.dtype,
    "str": lambda: str,
    "bytes": bytes.fromhex,
    "complex": complex,
    "fraction": lambda above, below: fractions.Fraction(above, below),
    "decimal": decimal.Decimal,
    "uuid": uuid.UUID,
    "set": set,
    "frozenset": frozenset,
    "datetime": lambda moment, zone, fold: dt.datetime(*moment).replace(tzinfo=zone, fold=fold),
    "date": dt.date,
    "time": dt.time,
    "timedelta": dt.timedelta,
    "zone": rebuild_zone,
    "cftime": _cftime,
    "NA": lambda: _pandas().NA,
    "NaT": lambda: _pandas().NaT,
    "timestamp": lambda moment, zone: _zoned(_pandas().Timestamp(moment), zone),
    "span": lambda length: _pandas().Timedelta(length),
    "period": lambda ordinal, frequency: _pandas().Period(ordinal=ordinal, freq=frequency),
    "interval": lambda left, right, closed: _pandas().Interval(left, right, closed),
    "array": lambda index: index.array,
    "levels": lambda levels, codes, names: _pandas().MultiIndex(levels, codes, names=names),
    "named": lambda index, name: index.set_names([name]),
    "range": lambda start, stop, step: _pandas().RangeIndex(start, stop, step),
    "categories": lambda *parts: _pandas().Index(_pandas().Categorical.from_codes(*parts[:3])),
    "times": _times,
    "periods": lambda *parts: _pandas().Index(_pandas().arrays.PeriodArray(*parts[:2])),
    "intervals": lambda *parts: _pandas().IntervalIndex.from_arrays(*parts),
    "index": lambda values: _pandas().Index(values, values.dtype, tupleize_cols=False),
    "calendar": lambda values: require("xarray", "io").CFTimeIndex(values),
    "arrow": _arrow_index,
    "typed": _typed,
}
