"""Labels and attributes of other libraries' types, in a form that a file holds without pickles.

A loaded model must give back a frame with exactly its own index, time zone and attributes. A pickle
would do that, but loading one can run any code.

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
from ..data.messages import DataWarning, warn
from .zones import describe_zone, rebuild_zone


@dataclass(frozen=True, eq=False)
class Held:
    """A user's value. It is described only when it is saved, and comes back as `Described`."""

    value: Any

    def rebuild(self) -> Any:
        """The value itself, so that a caller need not know whether it came from a file."""
        return self.value

    def described(self) -> Described:
        """What a file holds in its place."""
        return Described("value", (describe(self.value),))


@dataclass(frozen=True, eq=False)
class Described:
    """A value as a file holds it. It is rebuilt on use, so loading needs no optional package.

    `kind` names the function that builds it, and `parts` are that function's arguments.
    """

    kind: str
    parts: tuple[Any, ...]

    def rebuild(self) -> Any:
        """Build the value again, which may import its library."""
        return _BUILDERS[self.kind](*map(rebuild, self.parts))


def rebuild(node: Any) -> Any:
    """Undo `describe`: build every `Described` within nested dicts, lists and tuples."""
    if isinstance(node, Described):
        return node.rebuild()
    if isinstance(node, dict):
        return {rebuild(key): rebuild(item) for key, item in node.items()}
    if isinstance(node, list | tuple):
        return type(node)(map(rebuild, node))
    return node


def describe(value: Any) -> Any:
    """Turn a value into parts that a file can hold.

    Parameters
    ----------
    value : object
        One of an unknown type becomes its text, with a warning.

    Returns
    -------
    object
        None, a number, text, a plain array or a `Described`, or dicts, lists and tuples of these.
    """
    if value is None or type(value) in (bool, int, float, str, Described):
        return value
    if isinstance(value, dict):
        return {describe(key): describe(item) for key, item in value.items()}
    if isinstance(value, list):
        return [describe(item) for item in value]
    if isinstance(value, tuple):
        return tuple(describe(item) for item in value)
    if isinstance(value, np.ndarray) and value.dtype.kind not in "OT":  # objects, StringDType
        return np.asarray(value)
    if isinstance(value, np.generic):
        return Described("scalar", (np.asarray(value),))
    library = type(value).__module__.partition(".")[0]
    in_pandas = library == "pandas" or type(value).__name__ == "CFTimeIndex"
    found = _of_pandas(value) if in_pandas else _of_python(value, library)
    if found is None:
        fact = f"Labels or attributes of the type {type(value).__name__} are saved as text."
        warn(DataWarning(fact, "To keep them, use pickle or joblib.", code="saved-as-text"))
        return str(value)
    return _node(*found)


def _node(kind: str, *parts: Any) -> Described:
    """A node of this `kind`, whose `parts` are described in their turn."""
    return Described(kind, tuple(map(describe, parts)))


def _clock(value: Any) -> tuple[int, ...]:
    """The fields of a time of day, in the order that constructors take them."""
    return value.hour, value.minute, value.second, value.microsecond


def _of_python(value: Any, library: str) -> tuple[Any, ...] | None:
    """The kind and then the parts of a value from outside pandas, or None if it is unknown.

    `library` is the package that defines its class.
    """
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
        case decimal.Decimal():
            return "decimal", str(value)
        case uuid.UUID():
            return "uuid", str(value)
        case set():
            return "set", list(value)
        case frozenset():
            return "frozenset", list(value)
    if value is str:  # the class itself, used as a dtype
        return ("str",)
    return None


def _of_pandas(value: Any) -> tuple[Any, ...] | None:
    """The kind and then the parts of a pandas scalar, array or index, or None if it is unknown."""
    pd = _pandas()
    if value is pd.NA:
        return ("NA",)
    if value is pd.NaT:
        return ("NaT",)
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
    """The kind and then the parts of a pandas index of one level, without its name."""
    pd = _pandas()
    match index:
        case pd.RangeIndex():
            return "range", index.start, index.stop, index.step
        case pd.CategoricalIndex():
            return "categories", index.codes, index.categories, bool(index.ordered)
        case pd.DatetimeIndex() | pd.TimedeltaIndex():
            zone = getattr(index, "tz", None)
            in_utc = index.tz_convert(None) if zone else index
            return "times", in_utc.values, zone, index.freqstr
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
    """The pandas module, which is optional and so imported on use."""
    return require("pandas", "io")


def _arrow_bytes(index: Any) -> np.ndarray:
    """An index of an Arrow type as the bytes of an Arrow stream, which keeps that type exactly."""
    arrow = require("pyarrow", "io")
    table = arrow.table([arrow.array(index.array)], ["labels"])
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return np.frombuffer(sink.getvalue(), np.uint8)


def _arrow_index(data: np.ndarray) -> Any:
    """Undo `_arrow_bytes`. The stream is validated, as the file may be damaged."""
    table = require("pyarrow", "io").ipc.open_stream(data.tobytes()).read_all()
    table.validate(full=True)
    return _pandas().Index(_pandas().arrays.ArrowExtensionArray(table[0]))


def _objects(items: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An array of objects. Unlike ``np.array``, it keeps an item that is a tuple as one item."""
    return np.fromiter(items, object, len(items)).reshape(shape)


def _cftime(name: str, moment: tuple[int, ...], calendar: str, has_year_zero: bool) -> Any:
    """A date of cftime's class `name`. `moment` holds its fields from year to microsecond."""
    cftime = require("cftime", "io")
    kinds = {kind.__name__: kind for kind in cftime.datetime.__subclasses__()}
    if name in kinds:
        return kinds[name](*moment, has_year_zero=has_year_zero)
    return cftime.datetime(*moment, calendar=calendar, has_year_zero=has_year_zero)


def _zoned(times: Any, zone: dt.tzinfo | None) -> Any:
    """Convert pandas times, which were stored in UTC, to their `zone` if they had one."""
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _times(values: np.ndarray, zone: dt.tzinfo | None, frequency: str | None) -> Any:
    """An index of dates or durations, with its zone, and its frequency if that still fits."""
    index = _zoned(_pandas().Index(values), zone)
    try:
        return type(index)(index, freq=frequency) if frequency else index
    except ValueError:  # the name of a frequency lacks its holidays
        return index


def _typed(values: np.ndarray, dtype: str) -> Any:
    """An index of the pandas type named `dtype`, such as "Int64", from an array of objects."""
    pd = _pandas()
    if dtype == "str" and pd.api.types.pandas_dtype(dtype) == np.dtype(str):
        return pd.Index(values, object)  # pandas 2 has no type "str" of its own
    return pd.Index(values, dtype)


def _categories(codes: np.ndarray, categories: Any, ordered: bool) -> Any:
    """A categorical index, from the position of each label among `categories`."""
    return _pandas().Index(_pandas().Categorical.from_codes(codes, categories, ordered))


def _periods(ordinals: np.ndarray, dtype: str) -> Any:
    """An index of periods, from their numbers and a type such as "period[M]"."""
    return _pandas().Index(_pandas().arrays.PeriodArray(ordinals, dtype))


# For each kind of node, the function that builds the value from the node's rebuilt parts.
_BUILDERS: dict[str, Callable[..., Any]] = {
    "value": lambda value: value,
    "scalar": lambda array: array[()],
    "objects": _objects,
    "dtype": np.dtype,
    "str": lambda: str,
    "bytes": bytes.fromhex,
    "complex": complex,
    "fraction": lambda numerator, denominator: fractions.Fraction(numerator, denominator),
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
    "categories": _categories,
    "times": _times,
    "periods": _periods,
    "intervals": lambda *parts: _pandas().IntervalIndex.from_arrays(*parts),
    "index": lambda values: _pandas().Index(values, values.dtype, tupleize_cols=False),
    "calendar": lambda values: require("xarray", "io").CFTimeIndex(values),
    "arrow": _arrow_index,
    "typed": _typed,
}
