"""Recognise labels that are dates or times of day."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september",
          "october", "november", "december")  # fmt: skip

_CLOCK = r"(\d{1,6}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s?([ap]m)?"
_TIME = re.compile(rf"(?:^|t|,?\s+){_CLOCK}\s?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$", re.A)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})(?:\2(\d{1,2}))?", re.A)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)", re.A)
_MONTH_YEAR = re.compile(r"(\d{1,2})[-/](\d{4})", re.A)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", re.A)
_NAMED = re.compile(
    r"(?:(\d{1,2})\.?[- ]?)?([a-z]{3,9})\.?[- ]?(?:(\d{1,2}),? )?(\d{4}|\d\d)", re.A
)


def parse_dates(texts: Sequence[str], day_first: bool) -> np.ndarray | None:
    """The instants that `texts` spell, in UTC if they have an offset; `None` if one is no date.

    `day_first` settles 01/02/2024. Dates with dots, 01.02.2024, always have the day first.
    """
    moments = []
    for text in texts:
        try:
            moments.append(_moment(text.strip().lower(), day_first))
        except (ValueError, OverflowError):
            return None
    return np.array(moments, "datetime64[us]")


def date_readings(texts: Sequence[str], date_order: str | None) -> list[np.ndarray]:
    """The different ways to read all of `texts` as dates: none, one, or day and month first."""
    if date_order:
        orders = [date_order == "dmy"]
    else:
        orders = [True, False] if any(_YEAR_LAST.match(text.strip()) for text in texts) else [True]
    found = [dates for first in orders if (dates := parse_dates(texts, first)) is not None]
    return found[:1] if len(found) == 2 and (found[0] == found[1]).all() else found


def parse_clock(texts: Sequence[str]) -> np.ndarray | None:
    """The times since midnight that `texts` spell, or `None` if one is no time of day."""
    spans = []
    for text in texts:
        found = re.fullmatch(_CLOCK, text.strip().lower(), re.A)
        if not found:
            return None
        spans.append(_since_midnight(found))
    return np.array(spans, "timedelta64[us]")


def without_zone(text: str) -> str:
    """A date and time without its offset from UTC."""
    time = _TIME.search(text.lower())
    return text[: time.start(6)].rstrip() if time and time[6] else text


def _since_midnight(found: re.Match[str]) -> timedelta:
    hour, minute, second, fraction, half = found.groups()[:5]
    hours = int(hour) % 12 + 12 * (half == "pm") if half else int(hour)
    seconds = float(f"{second or 0}.{fraction or 0}")
    return timedelta(hours=hours, minutes=int(minute), seconds=seconds)


def _moment(text: str, day_first: bool) -> datetime:
    time = _TIME.search(text)
    if not time:
        return _day(text, day_first)
    moment = _day(text[: time.start()], day_first) + _since_midnight(time)
    zone = (time[6] or "z").replace(":", "")
    if zone[0] in "+-":
        moment -= timedelta(hours=int(zone[:3]), minutes=int(zone[0] + (zone[3:] or "0")))
    return moment


def _day(text: str, day_first: bool) -> datetime:
    if (found := _YEAR_FIRST.fullmatch(text)) and (found[4] or found[2] != "."):
        return datetime(int(found[1]), int(found[3]), int(found[4] or 1))
    if found := _YEAR_LAST.fullmatch(text):
        first, mark, second, year = found.groups()
        day, month = (first, second) if day_first or mark == "." else (second, first)
        if mark == "/" or len(year) == 4 or len(first + second) == 4:  # not 1.2.10, a version
            return datetime(_year(year), int(month), int(day))
    if found := _MONTH_YEAR.fullmatch(text):
        return datetime(int(found[2]), int(found[1]), 1)
    if found := _QUARTER.fullmatch(text):
        return datetime(int(found[1] or found[4]), 3 * int(found[2] or found[3]) - 2, 1)
    if (found := _NAMED.fullmatch(text)) and (found[1] or found[3] or len(found[4]) == 4):
        for number, name in enumerate(MONTHS, 1):
            if name.startswith(found[2]):
                return datetime(_year(found[4]), number, int(found[1] or found[3] or 1))
    raise ValueError(text)


def _year(text: str) -> int:
    year = int(text)
    return year if len(text) == 4 else year + (2000 if year < 69 else 1900)
