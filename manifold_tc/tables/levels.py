"""Read a column as the levels of a category, and each row's code among them."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from ..data.knowledge import NO_LEVEL
from ..data.labels import natural_order
from .cells import ArrayColumn, as_text
from .numbers import is_gap
from .profile import Profile
from .table import Columns, Levels, clean

#: Words for a gap that are often levels, as "None" is of exercise.
_MAY_BE_LEVELS = frozenset(["none", "-", "--", "–", "—"])
#: Among such codes, NA is Namibia or North America.
_TWO_CAPITALS = re.compile("[A-Z]{2}")


def spells_booleans(column: Profile) -> bool:
    """Whether a file's column holds only true and false, in any case, and gaps."""
    if isinstance(column.column, ArrayColumn) or not column.column.castable:
        return False  # a frame's types say so
    return bool(column.given) and all(text.lower() in ("true", "false") for text in column.given)


def levels_of(table: Columns, column: Profile, markers: Sequence[float] = ()) -> Levels:
    """Read a column as a category.

    Parameters
    ----------
    table : Columns
    column : Profile
    markers : list of float
        Numbers that mark a gap.

    Returns
    -------
    Levels
        Those of the column's type, if it has some. Otherwise the numbers or texts that occur, in
        their natural order.
    """
    if (declared := table.declared_levels(column.position)) is not None:
        return declared
    if column.numeric:
        numbers = column.numbers()
        if not np.isnan(numbers).all():
            numbers = np.where(np.isin(numbers, markers), np.nan, numbers)
            return numeric_levels(numbers, boolean=spells_booleans(column))
    texts = column.column.distinct
    if column.column.castable:  # a file, whose gaps may be words
        texts = _without_gap_words(
            list(map(clean, texts)), column.missing | {*map(as_text, markers)}
        )
    levels = np.array([text for text in dict.fromkeys(texts) if text], str)
    if not len(levels):
        return no_levels(len(table))
    levels = levels[natural_order(levels, "dmy")]
    places = {text: code for code, text in enumerate(levels.tolist())}
    codes = np.array([places.get(text, NO_LEVEL) for text in texts], np.int32)
    return Levels(levels, codes[column.codes])


def no_levels(rows: int) -> Levels:
    """The levels of an empty column. As booleans, they take the type of any that are appended."""
    return Levels(np.empty(0, bool), np.full(rows, NO_LEVEL, np.int32))


def numeric_levels(numbers: np.ndarray, boolean: bool = False) -> Levels:
    """The levels of numbers with NaN for gaps: false and true, whole numbers, or floats."""
    known = ~np.isnan(numbers)
    values = np.array([0.0, 1.0]) if boolean else np.unique(numbers[known])
    codes = np.where(known, np.searchsorted(values, numbers), NO_LEVEL).astype(np.int32)
    if boolean:
        return Levels(values.astype(bool), codes)
    with np.errstate(invalid="ignore"):
        whole = values.astype(np.int64)
    return Levels(whole if (whole == values).all() else values, codes)


def _without_gap_words(texts: list[str], missing: frozenset[str]) -> list[str]:
    """Blank the texts that mark a gap: those in `missing`, and usual words that are no levels."""
    words = [text for text in texts if not is_gap(text)]
    levels = set(_MAY_BE_LEVELS)
    if words and all(map(_TWO_CAPITALS.fullmatch, words)):
        levels.add("na")
    are_gaps = (text in missing or (is_gap(text) and text.lower() not in levels) for text in texts)
    return ["" if gap else text for text, gap in zip(texts, are_gaps, strict=True)]
