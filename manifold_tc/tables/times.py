"""One time from several columns: a date in parts, or a date beside a time of day."""

from __future__ import annotations

import re

import numpy as np

from ..data.dates import MONTHS, calendar_days, full_years, parse_clock
from .cells import ArrayColumn
from .keys import cells, repeats
from .profile import Profile
from .spacing import likelier
from .table import fold

_NAMES = {
    "year": "year years yr yyyy yy y",
    "month": "month months mon mo mth mnth mm m",
    "day": "day days dy da dd dom dayofmonth d",
    "yearday": "doy dayofyear yday jday julianday",
    "hour": "hour hours hr hh hourofday h",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec ss",
}
# These count only in a whole date, since "tag" or "an" alone is as likely something else.
_FOREIGN = {
    "year": "jahr année annee an año ano anno jaar",
    "month": "monat mois mes mês mese maand",
    "day": "tag jour día dia giorno dag",
    "hour": "stunde heure hora ora uur",
    "minute": "minuto minuut",
}
_ENGLISH = {word: part for part, words in _FOREIGN.items() for word in words.split()}
_RANGES = {"year": (0, 9999), "month": (1, 12), "day": (1, 31), "yearday": (1, 366)}
_RANGES |= {"hour": (0, 24), "minute": (0, 59), "second": (0, 60), "digits": (10**7, 10**8)}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_UNITS = {"second": "s", "minute": "m", "hour": "h"}  # of NumPy, from the finest part up
_UNITS |= dict.fromkeys(("day", "yearday", "date", "digits"), "D") | {"month": "M", "year": "Y"}
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(MONTHS, 1) for size in (3, 4, None)}
_COMMON_YEAR, _LEAP_YEAR = 2001, 2000  # for months and days without a year
_WEEK = 7  # a column called day that stays within it may hold weekdays
_CHANCE = 0.01  # below it, the empty corners of a grid are no accident


def part_numbers(column: Profile, part: str) -> np.ndarray | None:
    """The integers that a column's distinct cells spell, if all can be this part of a time."""
    low, high = _RANGES[part]
    if not column.given or column.size > high - low + 1:
        return None
    numbers = []
    for text in column.column.distinct:
        text = text.strip().lower().removesuffix(".0")
        number = int(text) if text.isdecimal() and len(text) < 9 else -1
        number = _MONTH_NUMBERS.get(text, number) if part == "month" else number
        if not low <= number <= high:
            return None
        numbers.append(number)
    years = part == "year" and max(numbers) < 100
    return full_years(np.array(numbers)) if years else np.array(numbers)


def named_parts(columns: list[Profile]) -> dict[str, Profile]:
    """The columns that are named as parts of a time, and hold such numbers."""
    parts: dict[str, Profile] = {}
    names = [fold(column.name) for column in columns]
    if {"month", "day"} <= set(map(_ENGLISH.get, names)):
        names = [_ENGLISH.get(name, name) for name in names]
    letters = {"y", "m", "d"} <= set(names)
    for name, column in zip(names, columns, strict=True):
        if (len(name) == 1 and not letters) or (name == "min" and "max" in names):
            continue
        for part, words in _NAMES.items():
            named = part not in parts and name in words.split()
            if named and part_numbers(column, part) is not None:
                parts[part] = column
                break
    return parts


def join_time(columns: list[Profile], always: bool = False) -> Profile | None:
    """The time that some of the columns spell together, if they do.

    With `always`, a year alone or a date in eight digits is a time too.
    """
    named = named_parts(columns)
    dated = [c for c in columns if c.readings] or [c for c in columns if _in_digits(c) is not None]
    parts: dict[str, Profile]
    if "month" in named and "day" in named:
        parts = {part: named[part] for part in ("year", "month", "day") if part in named}
    elif "year" in named and "yearday" in named:
        parts = {part: named[part] for part in ("year", "yearday")}
    elif dated:
        parts = {"date" if dated[0].readings else "digits": dated[0]}
    elif "year" in named and ("month" in named or always):
        parts = {part: named[part] for part in ("year", "month") if part in named}
    else:
        return None
    days = _days(parts)
    if days is None or (days != days.astype("datetime64[D]")).any():
        return None
    times, date_order = days.astype("datetime64[us]"), None
    if set(parts) - {"year", "month"}:
        times = times + (clock := _time_of_day(columns, named, parts))
        if (date := parts.get("date")) and len(date.readings) == 2 and len(parts) > 1:
            readings = [reading[date.codes] + clock for reading in date.readings]
            if (meant := likelier(readings)) is not None:
                times, date_order = readings[meant], ("dmy", "mdy")[meant]
    if len(parts) == 1 and ("date" in parts or not always):
        return None
    ordered = sorted(parts.values(), key=lambda c: c.position)
    name = "+".join(column.name for column in ordered)
    return Profile(ordered[0].position, name, ArrayColumn(times), date_order, parts=parts)


def _by_row(parts: dict[str, Profile], part: str) -> np.ndarray:
    numbers = part_numbers(parts[part], part)
    assert numbers is not None
    return numbers[parts[part].codes]


def _in_digits(column: Profile) -> np.ndarray | None:
    """The dates of a column whose distinct cells are written as 20240131."""
    if not re.search("dat|day|time|ymd|yyyy", fold(column.name)):
        return None
    if (numbers := part_numbers(column, "digits")) is None:
        return None
    days = calendar_days(numbers // 10_000, numbers // 100 % 100, numbers % 100)
    return None if np.isnat(days).any() else days


def _days(parts: dict[str, Profile]) -> np.ndarray | None:
    """Each row's date, or None if one does not exist."""
    if date := parts.get("date"):
        return date.readings[0][date.codes]
    if date := parts.get("digits"):
        days = _in_digits(date)
        return None if days is None else days[date.codes]
    ones = np.ones(len(next(iter(parts.values())).codes), np.int64)
    month, day = (_by_row(parts, part) if part in parts else ones for part in ("month", "day"))
    if "year" in parts:
        year = _by_row(parts, "year")
    elif day.max() <= _WEEK:
        return None
    else:  # the season starts after its longest break, so that a winter is in one piece
        present = np.unique(month)
        first = present[np.argmax(np.diff(present, prepend=present[-1] - 12))]
        year = np.where(month < first, 1, 0) - (first > 2)
        year += _LEAP_YEAR if ((month == 2) & (day == 29)).any() else _COMMON_YEAR + 1
    days = calendar_days(year, month, day)
    if "yearday" in parts:
        days = days + (_by_row(parts, "yearday") - 1).astype("timedelta64[D]")
    return None if np.isnat(days).any() else days


def _time_of_day(
    columns: list[Profile], named: dict[str, Profile], parts: dict[str, Profile]
) -> np.ndarray:
    """Each row's time since midnight. The columns that give it are added to `parts`."""
    beside = {column.position + side for column in parts.values() for side in (-1, 1)}
    for column in columns:
        called = re.match("time|hour|clock|utc|hhmm", fold(column.name))
        likely = column not in parts.values() and (called or column.position in beside)
        if likely and (spans := _clock(column)) is not None:
            parts["clock"] = column
            return spans[column.codes]
    seconds = np.zeros((), np.int64)
    for part, size in _SECONDS.items():
        if part not in named:
            break
        parts[part] = named[part]
        seconds = seconds + size * _by_row(parts, part)
    return seconds.astype("timedelta64[s]")


def _clock(column: Profile) -> np.ndarray | None:
    def parse(texts: list[str]) -> np.ndarray | None:
        return parse_clock([with_colons(text) for text in texts])

    if not column.given or parse(column.given[:1]) is None:
        return None
    spans = parse(column.column.distinct)
    return spans if spans is not None and spans.max() <= np.timedelta64(1, "D") else None


def with_colons(text: str) -> str:
    """18.00.00 as 18:00:00."""
    return text.replace(".", ":") if text.count(".") == 2 else text


def spans_a_grid(time: Profile) -> bool:
    """Whether the parts are modes in their own right, as whole days by hours are.

    They are not if their grid holds dates that do not exist, or times before the first row or
    after the last.
    """
    parts = list(time.parts.values())
    if "day" in time.parts or "yearday" in time.parts or len(parts) != 2:
        return False
    coarse, fine = parts
    present = len(time.codes) - repeats(parts)
    if min(coarse.size, fine.size) < 2 or present < cells(parts) / 4:
        return False
    assert isinstance(time.column, ArrayColumn)
    times = time.column.array
    within = times - times.astype("datetime64[Y]" if "year" in time.parts else "datetime64[D]")
    moments = np.zeros(fine.size, within.dtype)
    moments[fine.codes] = within
    ranks = np.argsort(np.argsort(moments))[fine.codes]
    outside = ranks[times.argmin()] + fine.size - 1 - ranks[times.argmax()]
    return bool((1 - present / (cells(parts) - outside)) ** outside > _CHANCE)


def can_spell(time: Profile, moments: np.ndarray) -> bool:
    """Whether the columns of a time are fine enough for these moments."""
    if not time.parts or "clock" in time.parts:
        return True
    unit = next(unit for part, unit in _UNITS.items() if part in time.parts)
    return bool((moments == moments.astype(f"datetime64[{unit}]")).all())
