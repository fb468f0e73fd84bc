"""Labels as plain arrays, as text, and in their natural order.

A label names one position along a mode. Labels are held in NumPy arrays of numbers, dates,
durations or text, which can be saved without a pickle.

Their order matters, since models smooth along ordered modes. So text is sorted by what it spells:
"9" comes before "10", and "Jan" before "Feb". A reading of some texts is the array of numbers,
times of day or dates that they spell. Dates such as 01/02/2024 may have two readings.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .dates import MONTHS, date_readings, parse_clock

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.A)
_THOUSANDS = re.compile(r"\D?[1-9]\d{0,2},\d{3}")  # such as 1,000 or -12,500
_DIGITS = re.compile(r"([0-9]{1,300})")  # bounded, as Python refuses to convert very long integers
_ABBREVIATIONS = (3, 4, 5)  # letters, as in "Sep", "Sept" and "Thurs"
_LONGEST_SHOWN = 60  # characters of a label in a message


class AmbiguousDates(ValueError):
    """Dates such as 01/02/2024 whose order depends on which number is the day."""

    def __init__(self, example: str) -> None:
        super().__init__(
            f"the date {example!r} can be read day first or month first; "
            'pass date_order="dmy" or date_order="mdy"'
        )
        self.example = example


def as_labels(values: Iterable[Any]) -> np.ndarray:
    """Convert labels to an array that needs no pickle.

    Parameters
    ----------
    values : iterable
        The labels of one mode, of any type.

    Returns
    -------
    ndarray
        A new array of numbers, dates or durations if all the labels are of one such kind, and
        otherwise of their text. So are times with a zone, integers too large for NumPy, and
        labels of which some are masked.
    """
    dtype = getattr(values, "dtype", None)  # pandas and xarray objects have one too
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmMU" and not _has_masked(values):
        return np.array(values)
    items = list(values)
    kinds = set(map(type, items))
    if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        array = np.array(items)
        whole = all(issubclass(kind, int | np.integer) for kind in kinds)
        if array.dtype.kind in ("biu" if whole else "biuf"):  # no id is rounded to a float
            return array
    elif all(issubclass(kind, datetime | np.datetime64) for kind in kinds):
        if not any(isinstance(item, datetime) and item.tzinfo is not None for item in items):
            return np.array([np.datetime64(_with_nanoseconds(item)) for item in items])
    elif all(issubclass(kind, timedelta | np.timedelta64) for kind in kinds):
        return np.array([np.timedelta64(_with_nanoseconds(item)) for item in items])
    return np.array([_as_text(item) for item in items], str)


def _has_masked(values: object) -> bool:
    """Whether `values` is a masked array that hides something, which must not be read."""
    return isinstance(values, np.ma.MaskedArray) and bool(np.ma.is_masked(values))


def _as_text(label: object) -> str:
    """A label of any type as text. Bytes are decoded as UTF-8."""
    return label.decode("utf-8", "replace") if type(label) is bytes else str(label)


def _with_nanoseconds(time: object) -> Any:
    """NumPy's form of a pandas time, which would lose its nanoseconds as a `datetime`."""
    return getattr(time, "asm8", time)


def as_texts(labels: np.ndarray) -> list[str]:
    """Write labels as they would stand in a table.

    Parameters
    ----------
    labels : ndarray of shape (n,)
        As `as_labels` gives them.

    Returns
    -------
    list of str
        Dates are like "2024-01-31" or "2024-01-31 06:00:00", and durations like "06:00:00".
    """
    if labels.dtype.kind == "M":
        texts = np.datetime_as_string(labels, _coarsest_unit(labels)).tolist()
        return [re.sub("T(?=.)", " ", text) for text in texts]  # but not the T of "NaT"
    if labels.dtype.kind == "m":
        return [_clock_text(seconds) for seconds in (labels / np.timedelta64(1, "s")).tolist()]
    return labels.astype(str).tolist()


def _coarsest_unit(dates: np.ndarray) -> Any:
    """NumPy's code for days, or else seconds, if all `dates` are whole in it. Otherwise None."""
    for unit in ("D", "s"):
        if (dates.astype(f"datetime64[{unit}]") == dates).all():
            return unit
    return None


def _clock_text(duration: float) -> str:
    """A `duration` in seconds as hours:minutes:seconds, with only the decimals that it needs."""
    sign = "-" if duration < 0 else ""
    hours = abs(duration) // 3600
    minutes = abs(duration) // 60 % 60
    seconds = f"{abs(duration) % 60:09.6f}".rstrip("0").rstrip(".")
    return f"{sign}{hours:02.0f}:{minutes:02.0f}:{seconds}"


def show(label: object) -> str:
    """Write one label for a message.

    Parameters
    ----------
    label : object

    Returns
    -------
    str
        Text is quoted, and cut short if it is long.
    """
    text = as_texts(np.array([label]))[0]
    return repr(text[:_LONGEST_SHOWN]) if isinstance(label, str) else text


def natural_order(labels: np.ndarray, date_order: str | None = None) -> np.ndarray:
    """The permutation that sorts distinct labels.

    Text sorts as the numbers, dates, times, months or weekdays that it spells. Other text sorts
    without regard to case, with runs of digits as numbers: s1, s2, S10.

    Parameters
    ----------
    labels : ndarray of shape (n,)
        As `as_labels` gives them.
    date_order : {"dmy", "mdy"}, optional
        How to read dates such as 01/02/2024.

    Returns
    -------
    ndarray of shape (n,)

    Raises
    ------
    AmbiguousDates
        If the order depends on a `date_order` that was not given.
    """
    return sort_labels(labels, date_order)[0]


def sort_labels(labels: np.ndarray, date_order: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """Find both the natural order of labels and what they spell, reading them only once.

    Parameters
    ----------
    labels, date_order
        As for `natural_order`.

    Returns
    -------
    order : ndarray of shape (n,)
    coordinates : ndarray of shape (n,), or None
        What `coordinates_of` gives, if the labels are text.
    """
    if labels.dtype.kind != "U":
        return np.argsort(labels, kind="stable"), None
    texts = labels.tolist()
    readings = _readings(texts, date_order)
    if len(readings) == 2:  # dates with two readings can be sorted if both give one order
        day_first, month_first = readings
        if (np.argsort(day_first, kind="stable") != np.argsort(month_first, kind="stable")).any():
            raise AmbiguousDates(texts[int(np.argmax(day_first != month_first))])
    keys = readings[0] if readings else calendar_positions(texts)
    if keys is not None:
        coordinates = keys if len(readings) == 1 else None
        return np.lexsort((labels, keys)), coordinates
    order = sorted(range(len(texts)), key=lambda n: (_digits_as_numbers(texts[n]), texts[n]))
    return np.array(order, np.intp), None


def coordinates_of(texts: Sequence[str], date_order: str | None = None) -> np.ndarray | None:
    """Read texts as the numbers, times of day or dates that they all spell.

    Parameters
    ----------
    texts : sequence of str
    date_order : {"dmy", "mdy"}, optional
        How to read dates such as 01/02/2024.

    Returns
    -------
    ndarray or None
        Floats, durations or dates. None unless there is exactly one reading.
    """
    readings = _readings(texts, date_order)
    return readings[0] if len(readings) == 1 else None


def _readings(texts: Sequence[str], date_order: str | None) -> list[np.ndarray]:
    """Each way to read all of `texts` as numbers, times of day or dates."""
    if date_order not in (None, "dmy", "mdy"):
        raise ValueError(f'date_order must be "dmy" or "mdy", not {date_order!r}.')
    if not len(texts):
        return []
    if all(map(_NUMBER.fullmatch, texts)):
        return [_numbers(texts)]
    times = parse_clock(texts)
    if times is not None:
        return [times]
    return date_readings(texts, date_order)


def _numbers(texts: Sequence[str]) -> np.ndarray:
    """Read texts that are all numbers as floats.

    A comma is a decimal point, unless each one stands where a separator of thousands would and
    some of the numbers have none, as in 500 and 1,000.
    """
    with_comma = [text for text in texts if "," in text]
    separates_thousands = len(with_comma) < len(texts) and all(
        map(_THOUSANDS.fullmatch, with_comma)
    )
    comma = "" if separates_thousands else "."
    return np.array([float(text.replace("−", "-").replace(",", comma)) for text in texts])


def calendar_positions(texts: Sequence[str]) -> np.ndarray | None:
    """Read texts as English months or weekdays, in full or abbreviated, in any case.

    Parameters
    ----------
    texts : sequence of str

    Returns
    -------
    ndarray of int, or None
        Places from 0, for January or Monday. None unless all are months, or all are weekdays.
    """
    for names in (MONTHS, _WEEKDAYS):
        known = {}
        for position, name in enumerate(names):
            for length in (*_ABBREVIATIONS, len(name)):
                known[name[:length]] = position
        if all(text.lower() in known for text in texts):
            return np.array([known[text.lower()] for text in texts])
    return None


def _digits_as_numbers(text: str) -> list[object]:
    """A key that sorts text without regard to case, and its runs of digits as numbers."""
    parts = _DIGITS.split(text.casefold())  # other characters and digits alternate
    return [int(part) if position % 2 else part for position, part in enumerate(parts)]
