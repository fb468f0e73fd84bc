"""Recognise the tables of MovieLens, whose four columns have fixed roles."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..table import Columns, fold


def is_movielens(table: Columns) -> bool:
    """User, item, rating and a Unix time. The time is not a mode: nearly each is new."""
    if table.header:
        return sorted(map(fold, table.names)) == ["movieid", "rating", "timestamp", "userid"]
    return looks_like_ratings(list(zip(*(column.sample for column in table.columns), strict=True)))


def looks_like_ratings(rows: Sequence[Sequence[str]]) -> bool:
    """Whether most rows of text are two ids, a rating and a Unix time, or a fill's marks."""
    pattern = re.compile(
        r" *\d+ +\d+ +\S* +([7-9]|1\d)\d{8} *( true.*| false.*)?| *\d+ +\d+ +\S+ +true.*"
    )
    found = [pattern.fullmatch(" ".join(row)) for row in rows]
    return sum(map(bool, found)) > 0.8 * len(rows) and any(match and match[1] for match in found)
