"""Finding labels, however the caller spells their type: 2020 or "2020", a date or its text."""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable

import numpy as np

from .dates import parse_clock, parse_dates, without_zone
from .labels import as_texts, coordinates_of

ABSENT, AMBIGUOUS = -1, -2


def find_labels(labels: np.ndarray, asked: np.ndarray, date_order: str | None) -> np.ndarray:
    """The position of each of `asked` in `labels`, or `ABSENT`, or `AMBIGUOUS`."""
    kinds = {labels.dtype.kind, asked.dtype.kind}
    if len(kinds) == 1 or kinds <= set("biuf"):
        found = _search(labels, asked)
        if kinds != {"U"} or (found != ABSENT).all():
            return found
    else:
        found = np.full(len(asked), ABSENT)
    distinct, rows = np.unique(asked[found == ABSENT], return_inverse=True)
    found[found == ABSENT] = _by_meaning(labels, as_texts(distinct), date_order)[rows]
    return found


def _search(labels: np.ndarray, asked: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == asked.dtype.kind == "f":  # 0.1 finds the float32 nearest to it
        asked = asked.astype(labels.dtype)
    order = np.argsort(labels, kind="stable")
    first, last = (np.searchsorted(labels[order], asked, side) for side in ("left", "right"))
    found = order[np.minimum(first, len(labels) - 1)]
    return np.select([first == last, last - first > 1], [ABSENT, AMBIGUOUS], found)


def _by_meaning(labels: np.ndarray, asked: list[str], date_order: str | None) -> np.ndarray:
    texts = as_texts(labels)
    table = _table(enumerate(texts))
    found = np.array([table.get(text, ABSENT) for text in asked], np.int64)
    typed = coordinates_of(texts, date_order) if labels.dtype.kind == "U" else labels
    if typed is None or (found != ABSENT).all():
        return found

    if typed.dtype.kind == "M":
        # A time without an offset means the same reading of the clock, not UTC.
        table = _table(enumerate(typed.astype("datetime64[us]").tolist()))
        local = coordinates_of([without_zone(text) for text in texts], date_order)
        clocks = table if local is None else _table(enumerate(local.tolist()))
        day_first = date_order == "dmy" if date_order else None
        for n in np.flatnonzero(found == ABSENT):
            readings = {
                _date(asked[n], first) for first in (True, False) if day_first != (not first)
            }
            readings -= {None}
            if len(readings) == 1:
                zoned = without_zone(asked[n]) != asked[n]
                found[n] = (table if zoned else clocks).get(readings.pop(), ABSENT)
    elif typed.dtype.kind == "m":
        table = _table(enumerate(typed.astype("timedelta64[us]").tolist()))
        for n in np.flatnonzero(found == ABSENT):
            if (span := parse_clock([asked[n]])) is not None:
                found[n] = table.get(span[0].item(), ABSENT)
    elif not any(map(_is_code, texts)):
        for n in np.flatnonzero(found == ABSENT):
            number = coordinates_of([asked[n]])
            if number is not None and number.dtype.kind == "f" and not _is_code(asked[n]):
                found[n] = _search(typed, number)[0]
    return found


def _is_code(text: str) -> bool:
    """Whether digits are a name and not a number: 007, or more of them than a float holds."""
    return bool(re.fullmatch(r"0\d+|\d{16,}", text))


def _date(text: str, day_first: bool) -> Hashable:
    moments = parse_dates([text], day_first)
    return None if moments is None else moments[0].item()


def _table(pairs: Iterable[tuple[int, Hashable]]) -> dict[Hashable, int]:
    table: dict[Hashable, int] = {}
    for position, key in pairs:
        table[key] = AMBIGUOUS if key in table else position
    return table
