"""Recognise labels that are dates or times of day."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime, timedelta

import numpy as np

MONTHS = ("january", "february", "march", "april", "may", "june", "july", "august", "september",
          "october", "november", "december")  # fmt: skip

_PIVOT = 69  # years of two digits below it are in this century, as in POSIX
_FEW = 50  # texts that are parsed faster one by one than as an array
_RUN = 2**15  # texts whose characters fit in the processor's cache
_LONGEST = 40  # characters in a date with nanoseconds and an offset, and some to spare

_CLOCK = r"(\d{1,6}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?\s?([ap]m)?"
_TIME = re.compile(rf"(?:^|t|,?\s+){_CLOCK}\s?(z|utc|gmt|[+-]\d\d(?::?\d\d)?)?$", re.A)
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})(?:\2(\d{1,2}))?", re.A)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d{4}|\d\d)", re.A)
_FULL_YEAR = re.compile(r"(?<![\d+])\d{4}(?!\d)", re.A)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?,? +", re.A)
_MONTH_YEAR = re.compile(r"(\d{1,2})[-/](\d{4})", re.A)
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])|q([1-4])[-/ ]?(\d{4})", re.A)
_NAMED = re.compile(
    r"(?:(\d{1,2})\.?[- ]?)?([a-z]{3,9})\.?[- ]?(?:(\d{1,2}),? )?(\d{4}|\d\d)", re.A
)


def parse_dates(texts: Sequence[str], day_first: bool) -> np.ndarray | None:
    """The instants that `texts` spell, in UTC if they have an offset; `None` if one is no date.

    `day_first` settles 01/02/2024. Dates with dots, 01.02.2024, always have the day first.
    """
    try:
        if len(texts) < _FEW:
            dates = _one_by_one(texts, day_first)
        else:
            _moment(texts[0].strip().lower(), day_first)  # most text is refused here
            runs = (texts[start : start + _RUN] for start in range(0, len(texts), _RUN))
            dates = np.concatenate([_by_pattern(run, day_first) for run in runs])
    except (ValueError, OverflowError):
        return None
    if len(texts) < 2 or any(map(_FULL_YEAR.search, texts)):
        return dates
    return _in_one_record(dates)


def _one_by_one(texts: Sequence[str], day_first: bool) -> np.ndarray:
    return np.array([_moment(text.strip().lower(), day_first) for text in texts], "datetime64[us]")


def _by_pattern(texts: Sequence[str], day_first: bool) -> np.ndarray:
    """Parse together the texts that differ only in their digits."""
    if max(map(len, texts)) > _LONGEST or not "".join(texts).isascii():
        return _one_by_one(texts, day_first)
    chars = np.array(texts, "S").view(np.uint8).reshape(len(texts), -1)
    digits = chars - np.uint8(ord("0"))
    patterns = (chars - digits * (digits < 10)).view(f"S{chars.shape[1]}").ravel()
    moments, left = np.empty(len(texts), "datetime64[us]"), np.arange(len(texts))
    while len(left) >= _FEW:
        pattern = patterns[left[0]].decode().lower()
        if (spans := date_fields(pattern, day_first)) is None:
            break
        alike = patterns[left] == patterns[left[0]]
        rows, left = left[alike], left[~alike]
        moments[rows] = _from_digits(digits[rows], pattern, spans)
    moments[left] = _one_by_one([texts[n] for n in left.tolist()], day_first)
    return moments


def date_fields(text: str, day_first: bool) -> dict[str, tuple[int, int]] | None:
    """Where each field stands in a date or a time in lower case, if it is written in digits."""
    spans, time = {}, _TIME.search(text)
    if time:
        names = ("hour", "minute", "second", "fraction", "half", "zone")
        spans = {name: time.span(n) for n, name in enumerate(names, 1) if time[n]}
    day = text[: time.start()] if time else text
    if (found := _YEAR_FIRST.fullmatch(day)) and (found[4] or found[2] != "."):
        groups = {"year": 1, "month": 3, "day": 4}
    elif (found := _YEAR_LAST.fullmatch(day)) and not _is_version(found):
        first, second = ("day", "month") if day_first or found[2] == "." else ("month", "day")
        groups = {first: 1, second: 3, "year": 4}
    else:
        return spans if time and not day else None
    return spans | {name: found.span(n) for name, n in groups.items() if found[n]}


def _from_digits(digits: np.ndarray, pattern: str, spans: dict[str, tuple[int, int]]) -> np.ndarray:
    def number(start: int, end: int) -> np.ndarray:
        total = np.zeros(len(digits), np.int64)
        for place in range(start, end):
            total = 10 * total + digits[:, place]
        return total

    def field(name: str) -> np.ndarray:
        return number(*spans.get(name, (0, 0)))

    def text(name: str) -> str:
        return pattern[slice(*spans.get(name, (0, 0)))]

    year = field("year") if len(text("year")) == 4 else full_years(field("year"))
    days = calendar_days(year, field("month"), field("day") + ("day" not in spans))
    if np.isnat(days).any():
        raise ValueError(pattern)
    hours = field("hour") % 12 + 12 * (text("half") == "pm") if text("half") else field("hour")
    minutes = 60 * hours + field("minute")
    if text("zone")[:1] in ("+", "-"):
        start, end = spans["zone"]
        offset = 60 * number(start + 1, start + 3) + number(max(end - 2, start + 3), end)
        minutes -= offset if pattern[start] == "+" else -offset
    fraction = np.rint(field("fraction") * 10.0 ** (6 - len(text("fraction")))).astype(np.int64)
    return days + ((60 * minutes + field("second")) * 10**6 + fraction).astype("timedelta64[us]")


def calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The dates of these integers, with NaT for one that does not exist."""
    months = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    exists = (year >= 1) & (year <= 9999) & (month >= 1) & (month <= 12) & (day >= 1)
    late = np.flatnonzero(day > 28)
    exists[late] &= days[late].astype("datetime64[M]") == months[late]
    return np.where(exists, days, np.datetime64("NaT", "D"))


def full_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits, with their century."""
    return years + np.where(years < _PIVOT, 2000, 1900)


def unbroken_years(years: np.ndarray) -> np.ndarray:
    """Years of two digits, with the centuries that keep them together: 67 to 70 are all 1900s.

    The record starts after the longest run of years that does not occur.
    """
    full = full_years(years)
    present = np.unique(full)
    breaks = np.diff(present, prepend=present[-1] - 100)
    start = int(np.argmax(breaks))
    return np.where(full >= present[start], full - 100, full) if start else full


def _in_one_record(dates: np.ndarray) -> np.ndarray:
    """Dates that were written with years of two digits, in the centuries of `unbroken_years`."""
    months = dates.astype("datetime64[M]")
    years = months.astype(np.int64) // 12 + 1970
    if years.min() < 1900 + _PIVOT or years.max() >= 2000 + _PIVOT:
        return dates
    shifts = 12 * (unbroken_years(years % 100) - years)
    return (months + shifts.astype("timedelta64[M]")).astype(dates.dtype) + (dates - months)


def date_readings(texts: Sequence[str], date_order: str | None) -> list[np.ndarray]:
    """The different ways to read all of `texts` as dates: none, one, or day and month first."""
    if date_order:
        orders = [date_order == "dmy"]
    else:
        orders = [True] if np.char.isdigit(np.array(texts, "U4")).all() else [True, False]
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
    text = _WEEKDAY.sub("", text)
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
        if not _is_version(found):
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


def _is_version(found: re.Match[str]) -> bool:
    """Whether what could be a date with its year last is rather a version, as 1.2.10 is."""
    return found[2] != "/" and len(found[4]) < 4 and len(found[1] + found[3]) < 4


def _year(text: str) -> int:
    year = int(text)
    return year if len(text) == 4 else year + (2000 if year < _PIVOT else 1900)
