"""Which columns of a table are its time. No other module decides that.

A time is one column of dates, a number that counts (years, or seconds since the start), or several
*parts* that are joined into one `Profile`:

- "year", "month" and "day", or "year" and "yearday", or a "date", or "digits" as in 20240131;
- beside them a "clock" as in 18:30, or "hour", "minute" and "second", or "decimal hour" as in 18.5.
"""

from __future__ import annotations

import re

import numpy as np

from ..data.dates import MONTHS, calendar_days
from ..data.labels import calendar_positions
from .cells import ArrayColumn
from .keys import FEWEST_ROWS, cells, nearly_identify, repeats
from .profile import Profile
from .spacing import even_share, likelier
from .table import fold
from .time_parts import (
    PLAUSIBLE_YEARS,
    clock_times,
    decimal_hours,
    digit_count,
    digit_times,
    part_numbers,
)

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
#: "Hours" with fractions are rather those of work or of sunshine.
_DECIMAL_HOUR_NAME = re.compile("(decimal|dec)?(hour|hr)|hh|hourofday")
_DIGITS_NAME = re.compile("dat|day|time|ymd|yyyy")
_CLOCK_NAME = re.compile("time|hour|clock|utc|hhmm")
_ELAPSED_NAME = re.compile(
    r"t|epoch|seconds|(t|time|elapsed(time)?|unix(time)?)(s|secs?|ms|min|h)?"
)
_PERIOD_NAME = re.compile("period|season|datum|zeit|monat|mois|mes|fecha")
_MONTH = "(" + "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTHS) + ")"
#: Times that have no known order as text: Apr-23, 5 May, any with a clock, and März 2024.
_IN_WORDS = re.compile(
    rf"{_MONTH}\W{{0,2}}\d\d?|\d\d?\W{{0,2}}{_MONTH}|.*\b\d\d?:\d\d\b.*"
    r"|(\d\d?\W{1,2})?[^\W\d]{3,}\W{1,2}(19|20)\d\d",
    re.IGNORECASE,
)

_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
#: NumPy's unit of each part, from the finest up, and of a time in so many digits.
_UNITS = {"second": "s", "minute": "m", "hour": "h", "day": "D", "yearday": "D", "date": "D"}
_UNITS |= {"digits": "D", "month": "M", "year": "Y"}
_DIGIT_UNITS = {10: "h", 12: "m", 14: "s"}
#: The years that months and days without one are put in.
_COMMON_YEAR = 2001
_LEAP_YEAR = 2000
_WEEK = 7  # a column called day that stays within it may hold weekdays
_CHANCE = 0.01  # below it, the empty corners of a grid are no accident
_STEADY = 0.9  # share of equal steps above which times are evenly spaced
_IN_ORDER = 0.7  # share of the steps down the rows that go one way; in a shuffle it is half
_UNIX_TIMES = 1e8  # seconds, or three years: larger numbers count from 1970, and are dates
_GLANCE = 50  # labels that show what kind they all are


# One column


def is_time(column: Profile) -> bool:
    """Whether a mode is a time: dates, or numbers under the name of a time."""
    is_named = column.named_as_time or bool(_ELAPSED_NAME.fullmatch(fold(column.name)))
    return column.looks_dated or (is_named and column.numeric) or is_in_words(column)


def is_steady(time: Profile) -> bool:
    """Whether the distinct times of a column, as numbers or as dates, are evenly spaced."""
    if time.numeric:
        steps = np.diff(np.unique(time.numbers()))
        return len(steps) > 0 and np.isclose(steps, np.median(steps)).mean() >= _STEADY
    return any(even_share(np.sort(reading)) >= _STEADY for reading in time.readings)


def is_elapsed(column: Profile) -> bool:
    """Whether a first column is a time in numbers, under a name that a temperature could have."""
    if not _ELAPSED_NAME.fullmatch(fold(column.name)) or not column.numeric:
        return False
    numbers = column.numbers()
    distinct = not np.isnan(numbers).any() and column.size == len(numbers)
    return distinct and (bool((numbers[1:] > numbers[:-1]).all()) or is_steady(column))


def is_unordered_time(column: Profile) -> bool:
    """Whether a column named "time" holds numbers that are not in order, and are no dates."""
    if fold(column.name) != "time" or column.in_index or not column.numeric or digit_count(column):
        return False
    numbers = column.numbers()
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) < FEWEST_ROWS or numbers.min() > _UNIX_TIMES:
        return False
    steps = np.diff(numbers)
    rising, falling = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(max(rising, falling) < _IN_ORDER * (rising + falling))


def is_duration(column: Profile) -> bool:
    """Whether a column named "time" is a measurement, such as how long a patient was followed.

    Shuffled times are none if they are evenly spaced, or recur as a mode does, or are the first
    column and tell the rows apart.
    """
    if not is_unordered_time(column):
        return False
    if column.has_gaps:
        return True
    leads_series = column.position == 0 and column.size == len(column.codes)
    recurs = column.size <= len(column.codes) / 2
    return not (recurs or leads_series or is_steady(column))


def is_in_words(column: Profile) -> bool:
    """Whether a column's name or its text suggests times, in words that have no known order."""
    if column.numeric or getattr(column.column, "ordered", False):
        return False
    labels = column.column.distinct
    some = [label.strip() for label in labels[:: len(labels) // _GLANCE + 1]]
    is_named = column.named_as_time or _PERIOD_NAME.fullmatch(fold(column.name))
    if not (is_named or all(map(_IN_WORDS.fullmatch, some))):
        return False
    words = {re.sub(r"\d+", "", label) for label in some}
    return len(words) > 1 and calendar_positions(some) is None


def is_timestamp(column: Profile) -> bool:
    """Whether a column holds a date and a time of day in digits, and so is no measurement."""
    return digit_count(column) in _DIGIT_UNITS and _is_in_digits(column)


def _is_in_digits(column: Profile) -> bool:
    """Whether a column holds times in digits: by its name, or if long ones are evenly spaced."""
    is_named = bool(_DIGITS_NAME.search(fold(column.name)))
    if not is_named and (digit_count(column) not in _DIGIT_UNITS or column.named_as_source):
        return False
    times = digit_times(column)
    if times is None:
        return False
    return is_named or (len(times) >= FEWEST_ROWS and even_share(np.sort(times)) >= _STEADY)


# Several columns


def named_parts(columns: list[Profile]) -> dict[str, Profile]:
    """Find the columns that are named as parts of a time, and hold such numbers."""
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
    """Join the columns that spell one time.

    Parameters
    ----------
    columns : list of Profile
    always : bool
        Whether a year alone is a time too, and a label in eight digits.

    Returns
    -------
    Profile or None
        None if there are no such columns, or if one column of dates is the whole time.
    """
    named = named_parts(columns)
    parts = _date_parts(columns, named, always)
    if not parts or (dates := _dates(parts)) is None:
        return None
    if "day" in parts and "year" not in parts and _by_row(parts, "day").max() <= _WEEK:
        return None
    has_clock = (dates != dates.astype("datetime64[D]")).any()
    if "digits" in parts:
        has_clock = digit_count(parts["digits"]) in _DIGIT_UNITS
    if not has_clock and set(parts) - {"year", "month"}:
        parts |= _clock_parts(columns, named, parts)
    if len(parts) == 1 and not _is_a_time_alone(parts, dates, always):
        return None
    return time_from_parts(parts)


def _date_parts(
    columns: list[Profile], named: dict[str, Profile], always: bool
) -> dict[str, Profile]:
    """The columns that give each row's date, or at least its year."""
    if "month" in named and "day" in named:
        return {part: named[part] for part in ("year", "month", "day") if part in named}
    if "year" in named and "yearday" in named:
        return {part: named[part] for part in ("year", "yearday")}
    if date := next((c for c in columns if c.readings), None):
        return {"date": date}
    if digits := next(filter(_is_in_digits, columns), None):
        return {"digits": digits}
    if "year" in named and ("month" in named or always):
        return {part: named[part] for part in ("year", "month") if part in named}
    return {}


def _clock_parts(
    columns: list[Profile], named: dict[str, Profile], date: dict[str, Profile]
) -> dict[str, Profile]:
    """The columns that give each row's time of day, beside those of its `date`."""
    beside = {column.position + side for column in date.values() for side in (-1, 1)}
    others = [column for column in columns if column not in date.values()]
    for column in others:
        is_likely = _CLOCK_NAME.match(fold(column.name)) or column.position in beside
        if is_likely and clock_times(column) is not None:
            return {"clock": column}
    parts = {}
    for part in _SECONDS:
        if part not in named:
            break
        parts[part] = named[part]
    if not parts and not nearly_identify(list(date.values())):
        for column in others:
            if (
                _DECIMAL_HOUR_NAME.fullmatch(fold(column.name))
                and decimal_hours(column) is not None
            ):
                return {"decimal hour": column}
    return parts


def _is_a_time_alone(parts: dict[str, Profile], dates: np.ndarray, always: bool) -> bool:
    """Whether one column is to be turned into times. Labels such as 20240131 serve as they are."""
    if "date" in parts:
        return False
    if always or "digits" not in parts:
        return always
    column = parts["digits"]
    if digit_count(column) in _DIGIT_UNITS:
        return True
    days = np.unique(dates)
    return not column.is_label and len(days) >= FEWEST_ROWS and even_share(days) >= _STEADY


def unnamed_time(columns: list[Profile]) -> Profile | None:
    """Join a year, a month and perhaps a day and an hour that lead a table without a header.

    They must tell the rows apart at even steps, and leave at least two columns for values.
    """
    parts: dict[str, Profile] = {}
    for part, column in zip(("year", "month", "day", "hour", "minute"), columns[:-2], strict=False):
        if part_numbers(column, part) is None or len(column.codes) < FEWEST_ROWS:
            return None
        parts[part] = column
        if len(parts) > 1 and nearly_identify(list(parts.values())):
            years = (text.removesuffix(".0") for text in parts["year"].given)
            if not all(text.isdecimal() and int(text) in PLAUSIBLE_YEARS for text in years):
                return None
            time = time_from_parts(parts)
            return time if time and is_steady(time) else None
    return None


def time_from_parts(parts: dict[str, Profile]) -> Profile | None:
    """Join columns whose parts are known. Give None if a cell is no such part."""
    dates, clock = _dates(parts), _times_of_day(parts)
    if dates is None or clock is None:
        return None
    times, date_order = dates.astype("datetime64[us]") + clock, None
    if (date := parts.get("date")) and len(date.readings) == 2:
        readings = [reading[date.codes] + clock for reading in date.readings]
        if (meant := likelier(readings)) is not None:
            times, date_order = readings[meant], ("dmy", "mdy")[meant]
    ordered = sorted(parts.values(), key=lambda c: c.position)
    name = "+".join(column.name for column in ordered)
    return Profile(ordered[0].position, name, ArrayColumn(times), date_order, parts=parts)


def _by_row(parts: dict[str, Profile], part: str) -> np.ndarray:
    """Each row's number in a part that is known to be readable."""
    numbers = part_numbers(parts[part], part)
    assert numbers is not None
    return numbers[parts[part].codes]


def _are_readable(parts: dict[str, Profile], wanted: tuple[str, ...]) -> bool:
    return all(part_numbers(parts[part], part) is not None for part in wanted if part in parts)


def _dates(parts: dict[str, Profile]) -> np.ndarray | None:
    """Each row's date, with any time that the same column holds. None if one does not exist."""
    if date := parts.get("date"):
        return date.readings[0][date.codes] if date.readings else None
    if date := parts.get("digits"):
        times = digit_times(date)
        return None if times is None else times[date.codes]
    if not _are_readable(parts, ("year", "month", "day", "yearday")):
        return None
    ones = np.ones(len(next(iter(parts.values())).codes), np.int64)
    month, day = (_by_row(parts, part) if part in parts else ones for part in ("month", "day"))
    year = _by_row(parts, "year") if "year" in parts else _years_of_a_season(month, day)
    days = calendar_days(year, month, day)
    if "yearday" in parts:
        days = days + (_by_row(parts, "yearday") - 1).astype("timedelta64[D]")
    return None if np.isnat(days).any() else days


def _years_of_a_season(month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Years for dates without one. The season starts after its longest break, as a winter does."""
    present = np.unique(month)
    first = present[np.argmax(np.diff(present, prepend=present[-1] - 12))]
    since_february = np.where(month < first, 1, 0) - (first > 2)
    has_leap_day = ((month == 2) & (day == 29)).any()
    return since_february + (_LEAP_YEAR if has_leap_day else _COMMON_YEAR + 1)


def _times_of_day(parts: dict[str, Profile]) -> np.ndarray | None:
    """Each row's time since midnight, or one 0 for all. None if a cell is no such time."""
    for part, read in (("clock", clock_times), ("decimal hour", decimal_hours)):
        if part in parts:
            spans = read(parts[part])
            return None if spans is None else spans[parts[part].codes]
    if not _are_readable(parts, tuple(_SECONDS)):
        return None
    seconds = sum(size * _by_row(parts, part) for part, size in _SECONDS.items() if part in parts)
    return np.asarray(seconds).astype("timedelta64[s]")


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
    if not time.parts or "clock" in time.parts or "decimal hour" in time.parts:
        return True
    unit = next(unit for part, unit in _UNITS.items() if part in time.parts)
    if "digits" in time.parts:
        unit = _DIGIT_UNITS.get(digit_count(time.parts["digits"]), unit)
    return bool((moments == moments.astype(f"datetime64[{unit}]")).all())
