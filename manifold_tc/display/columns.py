"""One line for each column of a table: the gaps filled, the gaps left, and the typical error.

The *typical error* of a column of numbers is the mean reach of its fills' 68% intervals, in the
column's unit. About two fills in three are that near the truth, and for normal errors it is their
RMSE. It is taken at the real gaps, so it grows with their length. That of a category is the share
of fills that the model expects to be wrong.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..data.entries import Entries
from ..data.indices import find_rows
from ..data.knowledge import NO_LEVEL, Category
from ..data.messages import muted
from ..data.observations import Observations, canonical, known_cells
from ..knowledge.categories import level_probabilities, with_filled_categories
from ..methods.base import Fit

_LEVEL = 0.68  # of intervals that reach one standard deviation
_MOST_GAPS = 500  # of a column, whose intervals show their typical reach
_MOST_CELLS = 20_000_000  # that are counted for a summary
_MOST_COLUMNS = 40  # that get a line of their own
_HEADER = ("column", "gaps filled", "gaps left", "typical error")


@dataclass(frozen=True)
class ColumnFill:
    """What became of one column's gaps. `error` is NaN where nothing measures it."""

    name: str
    filled: int
    left: int
    error: float = math.nan
    is_category: bool = False

    def cells(self) -> tuple[str, str, str, str]:
        """The column's line of the table."""
        return self.name, f"{self.filled:,}", f"{self.left:,}", self._error_text()

    def _error_text(self) -> str:
        if not self.filled:
            return ""
        if not math.isfinite(self.error):
            return "not measured"
        if self.is_category:
            return f"{self.error:.0%} wrong"
        two_digits = float(f"{self.error:.2g}")
        return f"± {two_digits:,.0f}" if 1e3 <= two_digits < 1e15 else f"± {two_digits:g}"


def column_fills(
    fit: Fit, obs: Entries, rows: np.ndarray | None = None, gaps: np.ndarray | None = None
) -> list[ColumnFill]:
    """Count and judge the fills of each column that has numbers or categories.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The user's.
    rows : ndarray of int, shape (n, modes of labels), optional
        The position of each row of the filled table. By default, every combination of labels.
    gaps : ndarray of bool, shape (n, variables), optional
        Its empty cells. By default, those that have no entry.

    Returns
    -------
    list of ColumnFill
        In the table's order. It is empty unless the data are a table on one machine.
    """
    schema = obs._axes.schema
    if schema is None or not isinstance(obs, Observations):
        return []
    width = len(schema.variables)
    is_wide = width > 1 or len(obs.shape) > max(len(schema.mode_names), 1)
    row_shape = obs.shape[:-1] if is_wide else obs.shape
    count = math.prod(row_shape) if rows is None else len(rows)
    if count * width > _MOST_CELLS or (is_wide and obs.shape[-1] != width):
        return []
    if rows is None:
        rows = np.indices(row_shape).reshape(len(row_shape), -1).T

    categories = obs._axes.knowledge.categories
    filled_categories = with_filled_categories(fit, obs)._axes.knowledge.categories
    pairs = {old.name: (old, new) for old, new in zip(categories, filled_categories, strict=True)}
    fills = []
    for column in schema.columns:
        if column.name in pairs and (column.variable is None or pairs[column.name][0].fill):
            fills.append(_category_fill(fit, obs, *pairs[column.name], rows))
        elif column.variable is not None:
            cells = (
                np.column_stack([rows, np.full(len(rows), column.variable)]) if is_wide else rows
            )
            empty = cells[_are_absent(obs, cells) if gaps is None else gaps[:, column.variable]]
            wanted = empty[obs._axes.wanted(empty)]
            error = _typical_error(fit, wanted, is_alone=width == 1)
            if is_wide and _has_no_unit(obs, column.variable):
                error = math.nan
            fills.append(ColumnFill(column.name, len(wanted), len(empty) - len(wanted), error))
    return fills


def _are_absent(obs: Observations, cells: np.ndarray) -> np.ndarray:
    """Which of the (m, K) cells have no entry."""
    if math.prod(obs.shape) <= _MOST_CELLS:
        return ~known_cells(obs)[tuple(cells.T)]
    return find_rows(canonical(obs).indices, cells, obs.shape) < 0


def _has_no_unit(obs: Observations, variable: int) -> bool:
    """Whether a column has neither an entry nor features, so that even its scale is unknown."""
    has_features = obs._axes.knowledge.features_of(len(obs.shape) - 1) is not None
    return not has_features and not (obs.indices[:, -1] == variable).any()


def _category_fill(
    fit: Fit, obs: Observations, given: Category, filled: Category, rows: np.ndarray
) -> ColumnFill:
    """Compare a category before and after the fill, in the table's `rows`."""
    empty = rows[given.codes[tuple(rows.T)] == NO_LEVEL]
    done = empty[filled.codes[tuple(empty.T)] != NO_LEVEL]
    wrong = math.nan
    if len(done):
        probabilities = level_probabilities(fit, obs, given.name)[1][tuple(done.T)]
        wrong = 1 - float(probabilities.max(axis=1).mean())
    return ColumnFill(given.name, len(done), len(empty) - len(done), wrong, is_category=True)


def _typical_error(fit: Fit, gaps: np.ndarray, is_alone: bool) -> float:
    """The typical error at the (m, K) `gaps` of one column. No further fit is made for it.

    Without intervals, the held-out RMSE serves if the column `is_alone` in the table.
    """
    if not len(gaps):
        return math.nan
    if fit.calibration is None:
        if is_alone and fit.report is not None and fit.report.metric == "RMSE":
            return fit.report.error
        return math.nan
    with muted("infinite-interval"):
        lower, upper = fit.calibration.bounds(fit, gaps[:: len(gaps) // _MOST_GAPS + 1], _LEVEL)
    return float(np.mean(upper - lower)) / 2


def column_table(fills: list[ColumnFill]) -> list[tuple[str, ...]]:
    """Lay out `column_fills` under a header. Of very many columns, those with gaps come first."""
    if len(fills) > _MOST_COLUMNS:
        fills = sorted(fills, key=lambda fill: not (fill.filled or fill.left))
        rest = fills[_MOST_COLUMNS - 1 :]
        filled, left = sum(fill.filled for fill in rest), sum(fill.left for fill in rest)
        last = (f"{len(rest):,} more", f"{filled:,}", f"{left:,}", "")
        return [_HEADER, *(fill.cells() for fill in fills[: _MOST_COLUMNS - 1]), last]
    return [_HEADER, *(fill.cells() for fill in fills)] if fills else []


def role_table(obs: Entries) -> list[tuple[str, ...]]:
    """Lay out how a table was read, under a header. Other data have no such table."""
    schema = obs._axes.schema
    return [] if schema is None else [("columns", "read as", "because"), *schema.rows()]
