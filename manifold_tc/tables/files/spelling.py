"""The cells of an added time, written as the table writes its own."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable

import numpy as np

from ...data.dates import MONTHS, date_fields, parse_dates, without_zone
from ..cells import SAMPLE, Column, as_text
from ..table import clean
from ..time_parts import with_colons

#: From a cell, the time that it stands for and a later time, to the cell of that later time.
Speller = Callable[[object, datetime.datetime, datetime.datetime], object]
_HOUR_DECIMALS = 4  # which tell seconds apart
_FIELDS = ("year", "month", "day", "hour", "minute", "second")


def speller(column: Column, part: str, date_order: str | None) -> Speller:
    """How to write a whole "time" in a column, or a part of one such as "date" or "hour"."""
    sample = [clean(text) for text in column.distinct[:: len(column.distinct) // SAMPLE + 1]]
    if part == "digits":
        return lambda cell, old, new: _in_digits(cell, new)
    if part == "decimal hour":
        return lambda cell, old, new: _decimal_hour(cell, new, sample)
    if part not in ("time", "date", "clock"):
        return lambda cell, old, new: _number(cell, part, new, sample)
    day_first = date_order != "mdy" and (
        part == "clock" or parse_dates(list(map(clean, column.distinct)), True) is not None
    )
    found = (date_fields(text.lower(), day_first) or {} for text in sample)
    unpadded = {name for spans in found for name, (a, b) in spans.items() if b - a == 1}

    def spell(cell: object, old: datetime.datetime, new: datetime.datetime) -> object:
        if part == "clock":
            if isinstance(cell, str):
                text = _respelt(with_colons(cell.strip()), new, day_first, unpadded)
                return text.replace(":", ".") if with_colons(cell) != cell else text
            midnight = datetime.datetime.combine(new, datetime.time())
            return new - midnight if isinstance(cell, datetime.timedelta) else new.time()
        span = new.date() - old.date() if part == "date" else new - old
        if isinstance(cell, datetime.datetime) and cell.tzinfo:
            return (cell.astimezone(datetime.timezone.utc) + span).astimezone(cell.tzinfo)
        if isinstance(cell, datetime.date):
            return new if span.seconds else cell + span
        text = clean(str(cell))
        local = parse_dates([without_zone(text)], day_first)
        assert local is not None
        return _respelt(text, local[0].item() + span, day_first, unpadded)

    return spell


def _respelt(text: str, time: datetime.datetime, day_first: bool, unpadded: set[str]) -> str:
    """`text` with the fields of another time, or that time in ISO form if they cannot hold it."""
    spans = date_fields(text.lower(), day_first)
    if spans is None:
        return _in_words(text, time, day_first)
    fields = {name: getattr(time, name) for name in _FIELDS} | {"fraction": time.microsecond}
    finer = ("day", "hour", "minute", "second", "fraction")["year" not in spans :]
    if any(fields[name] != (name == "day") for name in finer if name not in spans):
        zone = text[len(without_zone(text)) :]
        if "year" not in spans:
            return time.time().isoformat()
        if "day" not in spans:
            return as_text(time)
        day = text[: max(spans[name][1] for name in _FIELDS[:3])]
        return f"{_respelt(day, _midnight(time), day_first, unpadded)} {time.time()}{zone}"
    for name, (start, end) in sorted(spans.items(), key=lambda item: item[1], reverse=True):
        if name == "half":
            new = "pm" if time.hour >= 12 else "am"
            new = new.upper() if text[start].isupper() else new
        elif name == "fraction":
            new = f"{time.microsecond:06}".rstrip("0").ljust(end - start, "0")
        elif name == "year":
            new = f"{time.year:04}"[start - end :]
        elif name != "zone":
            number = (
                (time.hour - 1) % 12 + 1 if name == "hour" and "half" in spans else fields[name]
            )
            new = str(number).zfill(1 if name in unpadded else 2)
        else:
            continue
        text = text[:start] + new + text[end:]
    return text


def _midnight(time: datetime.datetime) -> datetime.datetime:
    return datetime.datetime.combine(time, datetime.time())


def _in_words(text: str, time: datetime.datetime, day_first: bool) -> str:
    """A date with a quarter or the name of a month, if the like of `text` can spell it."""
    like = re.sub(r"\d{4}", str(time.year), text)
    like = re.sub(r"(?i)(?<=q)\d", str((time.month + 2) // 3), like)
    like = re.sub(r"(?i)(?<![\dq])\d\d?(?!\d)", lambda d: f"{time.day:0{len(d[0])}}", like, count=1)
    like = re.sub("[A-Za-z]{3,}", lambda name: _month_like(name[0], time.month), like, count=1)
    read = parse_dates([like], day_first)
    return like if read is not None and read[0] == np.datetime64(time) else as_text(time)


def _month_like(name: str, month: int) -> str:
    new = MONTHS[month - 1][: 3 if len(name) == 3 else None]
    if name.isupper():
        return new.upper()
    return new if name.islower() else new.title()


def _in_digits(cell: object, time: datetime.datetime) -> object:
    """A time with as many digits as `cell` has, and any mark between them in its place."""
    digits = iter(f"{time.year:04}{time:%m%d%H%M%S}")
    like = as_text(cell).strip().removesuffix(".0")
    text = "".join(next(digits) if character.isdigit() else character for character in like)
    return text if isinstance(cell, str) else int(text)


def _decimal_hour(cell: object, time: datetime.datetime, sample: list[str]) -> object:
    """The hour with its fraction, under the decimal mark that the cells of `sample` use."""
    hour = round(time.hour + time.minute / 60 + time.second / 3600, _HOUR_DECIMALS)
    if not isinstance(cell, str):
        return hour
    return as_text(hour).replace(".", "," if any("," in text for text in sample) else ".")


def _number(cell: object, part: str, time: datetime.datetime, sample: list[str]) -> object:
    """A part of a time that is a whole number or a month's name, written like `cell`."""
    number = time.timetuple().tm_yday if part == "yearday" else getattr(time, part)
    if part == "year" and max(map(len, sample)) <= 2:
        number %= 100
    if not isinstance(cell, str):
        return number
    if cell.strip().isalpha():
        return _month_like(max(sample, key=len), number)
    return str(number).zfill(
        max(len(text) * (text[0] == "0" and text.isdigit()) for text in sample)
    )
