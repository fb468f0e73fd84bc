"""Read one column as one part of a time: a year, an hour, a time of day, or a time in digits.

Each reader gives a number or a time for each of the column's distinct cells, or None if one of them
cannot be that part. `times` decides which columns to ask.
"""

from __future__ import annotations

import re

import numpy as np

from ..data.dates import MONTHS, calendar_days, parse_clock, unbroken_years
from .cells import ArrayColumn
from .profile import Profile

_RANGES = {
    "year": (0, 9999),
    "month": (1, 12),
    "day": (1, 31),
    "yearday": (1, 366),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 60),
}
_MONTH_NUMBERS = {name[:size]: n for n, name in enumerate(MONTHS, 1) for size in (3, 4, None)}
_DECIMAL = re.compile(r"\d{1,2}([.,]\d*)?", re.ASCII)
#: Two decimals of an hour miss the minute that they stand for by at most this many seconds.
_ROUNDING = 18.5
#: A date in eight digits, and up to three pairs more, as in 202401311830 or 20240131:1830.
_DIGITS = re.compile(r"[1-9]\d{7}(?:[:T_ -]?(?:\d\d){1,3})?", re.ASCII)
_DATE_DIGITS = 8
_ALL_DIGITS = 14
#: The years of a time in ten or more digits. Others are rather ids, or seconds since 1970.
PLAUSIBLE_YEARS = range(1800, 2200)


def part_numbers(column: Profile, part: str) -> np.ndarray | None:
    """Read whole numbers, or names of months, as the `part` "year", "month", "hour" and so on."""
    low, high = _RANGES[part]
    if not column.given or column.size > high - low + 1:
        return None
    numbers = []
    for text in column.column.distinct:
        text = text.strip().lower().removesuffix(".0")
        number = int(text) if text.isdecimal() and len(text) < _DATE_DIGITS else -1
        if part == "month":
            number = _MONTH_NUMBERS.get(text, number)
        if not low <= number <= high:
            return None
        numbers.append(number)
    if part == "year" and max(numbers) < 100:
        return unbroken_years(np.array(numbers))
    return np.array(numbers)


def decimal_hours(column: Profile) -> np.ndarray | None:
    """Read hours such as 13.5 as times since midnight. 0.33 is twenty minutes."""
    if not column.given or not all(map(_DECIMAL.fullmatch, column.given)):
        return None
    texts = [text.strip() for text in column.column.distinct]
    if not all(map(_DECIMAL.fullmatch, texts)):
        return None
    seconds = 3600 * np.array([float(text.replace(",", ".")) for text in texts])
    on_minutes = 60 * np.rint(seconds / 60)
    if (np.abs(seconds - on_minutes) <= _ROUNDING).all():
        seconds = on_minutes
    return np.rint(seconds).astype("timedelta64[s]") if seconds.max() <= 24 * 3600 else None


def clock_times(column: Profile) -> np.ndarray | None:
    """Read times of day, such as 18:30 or 18.30.00, as times since midnight."""
    if not column.given or parse_clock([with_colons(column.given[0])]) is None:
        return None
    spans = parse_clock(list(map(with_colons, column.column.distinct)))
    return spans if spans is not None and spans.max() <= np.timedelta64(1, "D") else None


def with_colons(text: str) -> str:
    """18.00.00 as 18:00:00."""
    return text.replace(".", ":") if text.count(".") == 2 else text


def digit_count(column: Profile) -> int:
    """How many digits the first cells have, if they are times in 8, 10, 12 or 14. Otherwise 0."""
    first = [text.removesuffix(".0") for text in column.given]
    if not first or not all(map(_DIGITS.fullmatch, first)) or _from_digits(first) is None:
        return 0
    return sum(map(str.isdigit, first[0]))


def digit_times(column: Profile) -> np.ndarray | None:
    """Read times such as 20240131, 202401311830 or 20240131:1830."""
    count, cells = digit_count(column), column.column
    if not count:
        return None
    if isinstance(cells, ArrayColumn) and cells.array.dtype.kind in "iu":
        return _from_numbers(cells.labels.astype(np.int64), count)
    return _from_digits([text.strip().removesuffix(".0") for text in cells.distinct])


def _from_digits(texts: list[str]) -> np.ndarray | None:
    """The times of texts that all have their digits in the same places as the first."""
    if len(set(map(len, texts))) > 1 or not "".join(texts).isascii():
        return None
    digits = np.array(texts, "S").view(np.uint8).reshape(len(texts), -1) - np.uint8(ord("0"))
    is_digit = digits < 10
    if (is_digit != is_digit[0]).any():
        return None
    numbers = np.zeros(len(texts), np.int64)
    for place in np.flatnonzero(is_digit[0]):
        numbers = 10 * numbers + digits[:, place]
    return _from_numbers(numbers, int(is_digit[0].sum()))


def _from_numbers(numbers: np.ndarray, count: int) -> np.ndarray | None:
    """The times that integers of `count` digits spell, from the year down."""
    if numbers.min() < 10 ** (count - 1) or numbers.max() >= 10**count:
        return None
    date, clock = np.divmod(numbers * 10 ** (_ALL_DIGITS - count), 10**6)
    year = date // 10_000
    days = calendar_days(year, date // 100 % 100, date % 100)
    if np.isnat(days).any():
        return None
    if count == _DATE_DIGITS:
        return days
    hour, minute, second = clock // 10_000, clock // 100 % 100, clock % 100
    is_plausible = int(year.min()) in PLAUSIBLE_YEARS and int(year.max()) in PLAUSIBLE_YEARS
    if not is_plausible or hour.max() > 24 or minute.max() > 59 or second.max() > 60:
        return None
    return days + (3600 * hour + 60 * minute + second).astype("timedelta64[s]")
