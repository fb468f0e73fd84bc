"""Labels as plain arrays, and their natural order: ordered modes are smoothed."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .dates import MONTHS, date_readings, parse_clock

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.A)


class AmbiguousDates(ValueError):
    """Dates such as 01/02/2024 whose order depends on which number is the day."""

    def __init__(self, example: str) -> None:
        super().__init__(
            f"the date {example!r} can be read day first or month first; "
            'pass date_order="dmy" or date_order="mdy"'
        )
        self.example = example


def as_labels(values: Iterable[Any]) -> np.ndarray:
    """Labels as an array that needs no pickle: numbers, dates or durations, or else text."""
    dtype = getattr(values, "dtype", None)  # pandas and xarray objects have one too
    if isinstance(dtype, np.dtype) and dtype.kind in "biufmMU":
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
    return np.array(
        [i.decode("utf-8", "replace") if type(i) is bytes else str(i) for i in items], str
    )


def _with_nanoseconds(time: object) -> Any:
    """NumPy's form of a pandas time, which would lose its nanoseconds as a `datetime`."""
    return getattr(time, "asm8", time)


def as_texts(labels: np.ndarray) -> list[str]:
    """Labels as they would stand in a table."""
    if labels.dtype.kind == "M":
        unit = next((u for u in ("D", "s") if (labels.astype(f"M8[{u}]") == labels).all()), None)
        return [re.sub("T(?=.)", " ", t) for t in np.datetime_as_string(labels, unit).tolist()]  # type: ignore[arg-type]
    if labels.dtype.kind == "m":
        seconds = (labels / np.timedelta64(1, "s")).tolist()
        return [
            f"{'-' * (s < 0)}{abs(s) // 3600:02.0f}:{abs(s) // 60 % 60:02.0f}:"
            + f"{abs(s) % 60:09.6f}".rstrip("0").rstrip(".")
            for s in seconds
        ]
    return labels.astype(str).tolist()


def show(label: object) -> str:
    """One label, for a message."""
    text = as_texts(np.array([label]))[0]
    return repr(text[:60]) if isinstance(label, str) else text


def natural_order(labels: np.ndarray, date_order: str | None = None) -> np.ndarray:
    """The permutation that sorts distinct labels.

    Text sorts as the numbers, dates, times, months or weekdays that it spells. Other text sorts
    without regard to case, with runs of digits as numbers: s1, s2, S10.
    """
    return sort_labels(labels, date_order)[0]


def sort_labels(labels: np.ndarray, date_order: str | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The `natural_order` of labels, and their `coordinates_of` if they are text."""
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
        return np.lexsort((labels, keys)), keys if len(readings) == 1 else None
    order = sorted(range(len(texts)), key=lambda n: (_digits_as_numbers(texts[n]), texts[n]))
    return np.array(order, np.intp), None


def coordinates_of(texts: Sequence[str], date_order: str | None = None) -> np.ndarray | None:
    """The numbers, dates or times that all of `texts` spell beyond doubt, or `None`."""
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
    if (times := parse_clock(texts)) is not None:
        return [times]
    return date_readings(texts, date_order)


def _numbers(texts: Sequence[str]) -> np.ndarray:
    commas = [text for text in texts if "," in text]
    thousands = all(re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", text) for text in commas)
    comma = "" if thousands and len(commas) < len(texts) else "."
    return np.array([float(text.replace("−", "-").replace(",", comma)) for text in texts])


def calendar_positions(texts: Sequence[str]) -> np.ndarray | None:
    """The places of English months in the year, or of weekdays in the week, if all are such."""
    for names in (MONTHS, _WEEKDAYS):
        known = {name[:size]: n for n, name in enumerate(names) for size in (3, 4, 5, None)}
        if all(text.lower() in known for text in texts):
            return np.array([known[text.lower()] for text in texts])
    return None


def _digits_as_numbers(text: str) -> list[object]:
    parts: list[object] = list(re.split(r"([0-9]{1,300})", text.casefold()))
    parts[1::2] = [int(str(part)) for part in parts[1::2]]
    return parts
