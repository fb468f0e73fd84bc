"""Labels as plain arrays, and their natural order: ordered modes are smoothed."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .dates import MONTHS, parse_clock, parse_dates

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


def as_labels(values: Any) -> np.ndarray:
    """Labels as an array that needs no pickle: numbers, dates or durations, or else text."""
    plain = isinstance(getattr(values, "dtype", None), np.dtype) and values.dtype.kind in "biufmMU"
    if plain:
        return np.array(values)
    items = list(values)
    kinds = set(map(type, items))
    if all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
        array = np.array(items)
        whole = all(issubclass(kind, int | np.integer) for kind in kinds)
        if array.dtype.kind in ("biu" if whole else "biuf"):  # no id is rounded to a float
            return array
    elif all(issubclass(kind, datetime | np.datetime64) for kind in kinds):
        if all(getattr(item, "tzinfo", None) is None for item in items):
            return np.array([np.datetime64(getattr(item, "asm8", item)) for item in items])
    elif all(issubclass(kind, timedelta | np.timedelta64) for kind in kinds):
        return np.array([np.timedelta64(getattr(item, "asm8", item)) for item in items])
    return np.array(
        [i.decode("utf-8", "replace") if type(i) is bytes else str(i) for i in items], str
    )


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


def show(label: Any) -> str:
    """One label, for a message."""
    text = as_texts(np.array([label]))[0]
    return repr(text[:60]) if isinstance(label, str) else text


def natural_order(labels: np.ndarray, date_order: str | None = None) -> np.ndarray:
    """The permutation that sorts distinct labels.

    Text sorts as the numbers, dates, times, months or weekdays that it spells. Other text sorts
    without regard to case, with runs of digits as numbers: s1, s2, S10.
    """
    if labels.dtype.kind != "U":
        return np.argsort(labels, kind="stable")
    texts = labels.tolist()
    keys = coordinates_of(texts, date_order)
    if keys is None:
        keys = _ambiguous_dates(texts)
    if keys is None:
        keys = _calendar_positions(texts)
    if keys is not None:
        return np.lexsort((labels, keys))
    order = sorted(range(len(texts)), key=lambda n: (_digits_as_numbers(texts[n]), texts[n]))
    return np.array(order, np.intp)


def coordinates_of(texts: Sequence[str], date_order: str | None = None) -> np.ndarray | None:
    """The numbers, dates or times that all of `texts` spell beyond doubt, or `None`."""
    if date_order not in (None, "dmy", "mdy"):
        raise ValueError(f'date_order must be "dmy" or "mdy", not {date_order!r}.')
    if not len(texts):
        return None
    if all(map(_NUMBER.fullmatch, texts)):
        return _numbers(texts)
    if (times := parse_clock(texts)) is not None:
        return times
    if date_order:
        return parse_dates(texts, date_order == "dmy")
    day_first, month_first = parse_dates(texts, True), parse_dates(texts, False)
    if day_first is None:
        return month_first
    return day_first if month_first is None or (day_first == month_first).all() else None


def _numbers(texts: Sequence[str]) -> np.ndarray:
    commas = [text for text in texts if "," in text]
    thousands = all(re.fullmatch(r"\D?[1-9]\d{0,2},\d{3}", text) for text in commas)
    comma = "" if thousands and len(commas) < len(texts) else "."
    return np.array([float(text.replace("−", "-").replace(",", comma)) for text in texts])


def _ambiguous_dates(texts: Sequence[str]) -> np.ndarray | None:
    """Sort keys for dates that have two readings, provided that both give one order."""
    day_first, month_first = parse_dates(texts, True), parse_dates(texts, False)
    if day_first is None or month_first is None:
        return None
    if (np.argsort(day_first, kind="stable") != np.argsort(month_first, kind="stable")).any():
        raise AmbiguousDates(texts[int(np.argmax(day_first != month_first))])
    return day_first


def _calendar_positions(texts: Sequence[str]) -> np.ndarray | None:
    for names in (MONTHS, _WEEKDAYS):
        known = {name[:size]: n for n, name in enumerate(names) for size in (3, 4, 5, None)}
        if all(text.lower() in known for text in texts):
            return np.array([known[text.lower()] for text in texts])
    return None


def _digits_as_numbers(text: str) -> list[object]:
    parts: list[object] = list(re.split(r"([0-9]{1,300})", text.casefold()))
    parts[1::2] = [int(str(part)) for part in parts[1::2]]
    return parts
