"""Forests for a wide matrix: each column from the few that move most like it.

A jam spreads to the next sensors on a road, and a linear model blurs it. The partners' gaps are
filled by the blend so far. In a series the trees also see the time, and the nearest partners one
step before and after, and the residuals at the two ends of a gap fade into it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...kernels.runtime import run_tasks
from ..ensemble import Ensemble
from ..grids import known_spread, nearest_known
from ..kinds import Kind
from ..mixture import blend_so_far
from ..trees import bend
from ..work import Work
from .dense import add_dense

_PARTNERS, _LAGGED, _LINEAR_PARTNERS = 8, 2, 12
_TREES, _BAG, _TRIES = 20, 0.8, 6  # few, as there are many columns
_RIDGE, _MOST_MEMORY = 0.002, 0.99  # for each row; of a residual, from one step to the next
_NARROWEST, _WIDEST = 32, 2000  # narrower tables have forests of all columns
_MOST_CELLS = 3_000_000
_FEWEST_ROWS, _FEWEST_KNOWN, _LEAST_OBSERVED = 200, 20, 0.5  # else the trees learn mostly estimates


def suits_partners(ensemble: Ensemble) -> bool:
    """Whether the data are a wide matrix whose rows are many and mostly known, and no picture."""
    shape, cells = ensemble.obs.shape, ensemble.cells
    if len(shape) != 2 or (len(ensemble.ordered) == 2 and ensemble.time is None):
        return False
    rows = shape[_row_mode(ensemble)]
    sized = rows >= _FEWEST_ROWS and _NARROWEST <= cells // rows <= _WIDEST and cells <= _MOST_CELLS
    return sized and len(ensemble.obs) >= _LEAST_OBSERVED * cells


def _row_mode(ensemble: Ensemble) -> int:
    return int(np.argmax(ensemble.obs.shape)) if ensemble.time is None else ensemble.time


def _squared_correlations(table: np.ndarray) -> np.ndarray:
    standard = (table - table.mean(axis=0)) / known_spread(table, 0)
    return (standard.T @ standard / len(table)) ** 2


def _lags(rows: np.ndarray) -> np.ndarray:
    wider = np.pad(rows, ((0, 0), (1, 1)), "edge")
    return np.vstack([wider[:, :-2], wider[:, 2:]])


def _ridge(features: np.ndarray, values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The regression of the `known` values on the rows of `features`, at all of their columns."""
    features = features - features[:, known].mean(axis=1, keepdims=True, dtype=np.float64)
    own, level = features[:, known], values[known].mean()
    gram = own @ own.T + _RIDGE * known.sum() * np.eye(len(own))
    return level + np.linalg.solve(gram, own @ (values[known] - level)) @ features


def _faded(residuals: np.ndarray) -> np.ndarray:
    """Each residual's mean in a first-order autoregression, given those on either side."""
    known, times = ~np.isnan(residuals), np.arange(len(residuals))
    pairs, own = known[1:] & known[:-1], np.nan_to_num(residuals)
    memory = (own[1:] @ own[:-1]) / (np.sum(own[1:][pairs] ** 2) or 1.0)
    memory, (before, after) = np.clip(memory, 0, _MOST_MEMORY), nearest_known(known)
    p = memory ** (times - before) * (before >= 0)
    q = memory ** (after - times) * (after < len(times))
    sides = p * (1 - q * q) * own[before] + q * (1 - p * p) * own[after % len(times)]
    return sides / (1 - (p * q) ** 2)


def from_partners(
    table: np.ndarray,
    estimate: np.ndarray,
    series: bool,
    seed: int,
    late: Callable[[], bool] = lambda: False,
) -> np.ndarray:
    """Every cell of a `table` with NaN in its gaps, by trees that have not seen its row.

    Once it is `late`, the remaining columns keep their `estimate`.
    """
    known = ~np.isnan(table)
    filled = np.where(known, table, estimate).astype(np.float32)
    alike = _squared_correlations(filled)
    if series:  # partners share their changes too, and not just a daily round
        alike += _squared_correlations(np.diff(filled, axis=0))
    np.fill_diagonal(alike, -1.0)

    def predict(column: int) -> np.ndarray:
        own, rng = known[:, column], np.random.default_rng([seed, 6, column])
        if own.sum() < _FEWEST_KNOWN or late():
            return estimate[:, column]
        partners = filled[:, np.argsort(-alike[column])[:_LINEAR_PARTNERS]].T
        features, values = partners[:_PARTNERS], filled[:, column]
        if series:
            features = np.vstack([features, _lags(partners[:_LAGGED]), np.arange(len(table))])
            partners = np.vstack([partners, _lags(partners)])
        linear = _ridge(partners, values, own)
        bags = (rng.random((_TREES, len(table)), np.float32) < _BAG) & own
        bent = bend(np.vstack([features, linear]), values, linear, bags, _TRIES, rng)
        return bent + _faded(table[:, column] - bent) if series else bent

    return np.column_stack(run_tasks(predict, [(column,) for column in range(table.shape[1])]))


def partner_member(ensemble: Ensemble) -> Work:
    """Add the forests, starting from the blend so far."""
    mode, start = _row_mode(ensemble), blend_so_far(ensemble)
    series, seed = ensemble.time is not None, ensemble.control.seed

    def fill(grid: np.ndarray) -> np.ndarray:
        table, estimate = (np.moveaxis(part, mode, 0) for part in (grid, start()))
        values = from_partners(table, estimate, series, seed, ensemble.out_of_time)
        return np.ascontiguousarray(np.moveaxis(values, 0, mode))

    add_dense(ensemble, Kind.PARTNERS, fill).follows = True
    yield
