"""Noticing new rows that do not continue the series which the fitted rows were taken for.

A table that is sorted by a quantity on which all its columns depend looks just like a series. Only
the new rows can show that it is none: from one to the next, their values jump as the fitted ones
never did. A model that leans on neighbouring rows then fills them badly.
"""

from __future__ import annotations

import numpy as np

from ..data.messages import DataWarning, warn
from ..data.observations import Observations
from ..data.window import Window

# A change between neighbouring rows is a jump if it exceeds this quantile of the fitted changes,
_USUAL_CHANGES = 0.99
# and this share of the column's standard deviation. Changes in a growing series pass the first.
_LEAST_JUMP = 0.5
# With fewer fitted changes, a column's usual ones are not known.
_FEWEST_CHANGES = 30


def usual_changes(fitted: Observations) -> np.ndarray:
    """Give the largest usual change between neighbouring rows, for each column of a table."""
    changes = _changes(fitted)
    is_known = np.sum(~np.isnan(changes), axis=0) >= _FEWEST_CHANGES
    usual = np.full(fitted.shape[1], np.nan)
    if is_known.any():
        usual[is_known] = np.nanquantile(changes[:, is_known], _USUAL_CHANGES, axis=0)
    return usual


def warn_if_jumping(window: Window, first_new: int, usual: np.ndarray) -> None:
    """Warn if most changes are jumps, from the row before `first_new` to the `window`'s end."""
    changes = _changes(window.entries)[max(first_new - 1, 0) :]
    is_judged = ~np.isnan(changes + usual)
    with np.errstate(over="ignore"):  # a huge marker has a warning of its own
        spread = np.ma.masked_invalid(window.entries.to_dense()).std(axis=0).filled(0)
    jumps = changes > np.maximum(usual, _LEAST_JUMP * spread)
    if jumps.sum() > max(is_judged.sum() / 2, 1):
        fact = (
            "The fitted rows were taken for a series, but the new ones do not continue it: their "
            "values jump from row to row. Their fills may be poor."
        )
        remedy = (
            "Give the rows in order, with their times. If they are independent samples, shuffle "
            "the fitted table, drop its index, and fit again."
        )
        warn(DataWarning(fact, remedy, code="rows-do-not-continue"))


def _changes(table: Observations) -> np.ndarray:
    """Give the size of each change from a row to the next, or NaN beside a gap."""
    return np.abs(np.diff(table.to_dense(), axis=0))
