"""Cells such as ``<0.5``: no reading, but a limit that the reading did not pass.

Laboratories write them below a limit of detection, and loggers beyond a sensor's range. Such a
cell is a gap with a bound. To read the limit as the value would bias every mean.
"""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from ..cells import Column
from ..numbers import is_gap, is_number, parse_numbers, tidy

_SIGNS = "<>≤≥＜＞"
_BELOW = "<≤"
#: Matches a cell that gives a limit. Its groups are the sign and the number.
CENSORED = re.compile(rf"\s*([{_SIGNS}])=?\s*([-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*\Z")


def censored_cells(column: Column, missing: Collection[str]) -> dict[str, str]:
    """Find the limits in a column of readings.

    Parameters
    ----------
    column : Column
    missing : collection of str
        The user's words for a gap, which are no limits even if they look like one.

    Returns
    -------
    dict
        From each distinct cell that gives a limit, made `tidy`, to the text of its number. It is
        empty for a column of classes, such as the ages ``<5``, ``5-9`` and ``>85``.
    """
    if not column.search(CENSORED, _SIGNS):
        return {}
    limits, others = {}, []
    for text in map(tidy, column.distinct):
        if text in missing or is_gap(text):
            continue
        found = CENSORED.match(text)
        if found and is_number(found[2]):
            limits[text] = found[2]
        else:
            others.append(text)
    counts = np.bincount(column.codes)
    is_grid = counts.min() == counts.max() > 1  # labels recur evenly, and readings do not
    are_readings = sum(map(is_number, others)) > len(others) / 2
    return limits if are_readings and not is_grid else {}


def cell_bounds(column: Column, limits: dict[str, str], decimal: str) -> np.ndarray:
    """Give each row the bounds that its cell states.

    Parameters
    ----------
    column : Column
    limits : dict
        Its `censored_cells`.
    decimal : str
        The file's decimal mark.

    Returns
    -------
    ndarray of shape (2, rows)
        The lower and the upper bounds, which are infinite where there is none.
    """
    numbers = parse_numbers(list(limits.values()), decimal, frozenset())
    values = dict(zip(limits, numbers, strict=True))
    bounds = np.repeat([[-np.inf], [np.inf]], len(column.distinct), axis=1)
    for code, text in enumerate(map(tidy, column.distinct)):
        if text in values:
            bounds[int(text[0] in _BELOW), code] = values[text]
    return bounds[:, column.codes]
