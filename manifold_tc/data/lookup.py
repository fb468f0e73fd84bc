"""Finding labels, however the caller spells their type: 2020 or "2020", a date or its text.

A label that was read from a file may be text, while the user asks for it as a number or a date,
or the other way round. So a label is looked up by equality first, then by its text, and last by
the number, duration or date that the text spells.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import numpy as np

from .dates import parse_clock, parse_dates, without_zone
from .labels import as_texts, coordinates_of

# What stands in place of a position, for a label that matches none, or several.
ABSENT = -1
AMBIGUOUS = -2

_NUMERIC_KINDS = set("biuf")
#: A time as 20240131, 202401311830 or 20240131:1830, which a table's reader turns into a date.
_IN_DIGITS = re.compile(r"(\d{4})(\d\d)(\d\d)[:T_ -]?(\d\d)?(\d\d)?(\d\d)?", re.ASCII)


def find_labels(labels: np.ndarray, asked: np.ndarray, date_order: str | None) -> np.ndarray:
    """Find the position of each of `asked` among a mode's labels.

    Parameters
    ----------
    labels : ndarray of shape (n,)
    asked : ndarray of shape (m,)
        Both are as `as_labels` gives them, and may differ in type.
    date_order : {"dmy", "mdy"} or None
        How to read dates such as 01/02/2024.

    Returns
    -------
    ndarray of shape (m,)
        Positions, or `ABSENT`, or `AMBIGUOUS`.
    """
    kinds = {labels.dtype.kind, asked.dtype.kind}
    if len(kinds) == 1 or kinds <= _NUMERIC_KINDS:
        found = _by_equality(labels, asked)
        if kinds != {"U"} or (found != ABSENT).all():  # only text has other spellings
            return found
    else:
        found = np.full(len(asked), ABSENT)
    absent = found == ABSENT
    distinct, rows = np.unique(asked[absent], return_inverse=True)
    found[absent] = _by_meaning(labels, as_texts(distinct), date_order)[rows]
    return found


def _by_equality(labels: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """`find_labels` by binary search, for arrays whose types can be compared."""
    if labels.dtype.kind == asked.dtype.kind == "f":  # 0.1 finds the float32 nearest to it
        asked = asked.astype(labels.dtype)
    kinds = {labels.dtype.kind, asked.dtype.kind}
    if kinds == {"i", "u"} and np.result_type(labels, asked).kind == "f":
        # NumPy would compare the two as doubles, which merge long ids.
        labels, asked = labels.astype(object), asked.astype(object)
    order = np.argsort(labels, kind="stable")
    in_order = labels[order]
    first = np.searchsorted(in_order, asked, "left")
    matches = np.searchsorted(in_order, asked, "right") - first
    found = order[np.minimum(first, len(labels) - 1)]
    return np.select([matches == 0, matches > 1], [ABSENT, AMBIGUOUS], found)


def _by_meaning(labels: np.ndarray, asked: list[str], date_order: str | None) -> np.ndarray:
    """`find_labels` for texts: by the labels' own text, or else by what both spell."""
    texts = as_texts(labels)
    positions = _positions_of(texts)
    found = np.array([positions.get(text, ABSENT) for text in asked], np.int64)
    meanings = coordinates_of(texts, date_order) if labels.dtype.kind == "U" else labels
    absent = np.flatnonzero(found == ABSENT)
    if meanings is None or not len(absent):
        return found

    remaining = [asked[row] for row in absent]
    if meanings.dtype.kind == "M":
        found[absent] = _find_dates(meanings, texts, remaining, date_order)
    elif meanings.dtype.kind == "m":
        found[absent] = _find_durations(meanings, remaining)
    elif not any(map(_is_code, texts)):
        found[absent] = [_find_number(meanings, text) for text in remaining]
    return found


def _find_dates(
    dates: np.ndarray, texts: list[str], asked: list[str], date_order: str | None
) -> list[int]:
    """The position among `dates`, which are written as `texts`, of each date that `asked` spells.

    A time with an offset is matched as an instant. One without means the same reading of the
    local clock, not UTC. A text that could be two dates is absent.
    """
    by_instant = _positions_of(dates.astype("datetime64[us]").tolist())
    local = coordinates_of([without_zone(text) for text in texts], date_order)
    by_clock = by_instant if local is None else _positions_of(local.tolist())
    found = []
    for text in asked:
        readings = _date_readings(text, date_order)
        positions = by_clock if without_zone(text) == text else by_instant
        found.append(positions.get(readings.pop(), ABSENT) if len(readings) == 1 else ABSENT)
    return found


def _date_readings(text: str, date_order: str | None) -> set[Hashable]:
    """The dates that `text` may spell. Without `date_order`, the day may come first or second."""
    if found := _IN_DIGITS.fullmatch(text):
        text = "{}-{}-{} {}:{}:{}".format(*found.groups("00"))
    day_first_options = [date_order == "dmy"] if date_order else [True, False]
    readings = set()
    for day_first in day_first_options:
        dates = parse_dates([text], day_first)
        if dates is not None and not np.isnat(dates[0]):
            readings.add(dates[0].item())
    return readings


def _find_durations(durations: np.ndarray, asked: list[str]) -> list[int]:
    """The position among `durations` of each time, such as "6:30", that `asked` spells."""
    positions = _positions_of(durations.astype("timedelta64[us]").tolist())
    found = []
    for text in asked:
        parsed = parse_clock([text])
        found.append(ABSENT if parsed is None else positions.get(parsed[0].item(), ABSENT))
    return found


def _find_number(numbers: np.ndarray, text: str) -> int:
    """The position among `numbers` of the one that `text` spells, unless it is a code."""
    parsed = coordinates_of([text])
    if parsed is None or parsed.dtype.kind != "f" or _is_code(text):
        return ABSENT
    return int(_by_equality(numbers, parsed)[0])


def _is_code(text: str) -> bool:
    """Whether digits are a name and not a number: 007, or more of them than a float holds."""
    return bool(re.fullmatch(r"0\d+|\d{16,}", text))


def _positions_of(keys: Iterable[Hashable]) -> dict[Hashable, int]:
    """Map each key to its position, or to `AMBIGUOUS` if it occurs more than once."""
    positions: dict[Hashable, int] = {}
    for position, key in enumerate(keys):
        positions[key] = AMBIGUOUS if key in positions else position
    return positions
