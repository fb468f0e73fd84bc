"""Forests for a wide matrix: each column from the few that move most like it.

A jam spreads to the next sensors on a road, and a linear model blurs it. The partners' gaps are
filled by the blend so far. In a series the trees also see the time, and the nearest partners one
step before and after.
"""

from __future__ import annotations

import numpy as np

from ...kernels.runtime import run_tasks
from ..ensemble import Ensemble, Work
from ..grids import known_spread
from ..kinds import Kind
from ..trees import forest
from .dense import add_dense

_PARTNERS, _LAGGED = 8, 2
_TREES, _BAG, _TRIES = 20, 0.8, 6  # few, as there are many columns
_NARROWEST, _WIDEST, _MOST_CELLS = (
    32,
    2000,
    3_000_000,
)  # narrower tables have forests of all columns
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


def from_partners(table: np.ndarray, estimate: np.ndarray, series: bool, seed: int) -> np.ndarray:
    """Every cell of a `table` with NaN in its gaps, by trees that have not seen its row."""
    known = ~np.isnan(table)
    filled = np.where(known, table, estimate).astype(np.float32)
    alike = _squared_correlations(filled)
    if series:  # partners share their changes too, and not just a daily round
        alike += _squared_correlations(np.diff(filled, axis=0))
    np.fill_diagonal(alike, -1.0)

    def predict(column: int) -> np.ndarray:
        own, rng = known[:, column], np.random.default_rng([seed, 6, column])
        if own.sum() < _FEWEST_KNOWN:
            return estimate[:, column]
        features = filled[:, np.argsort(-alike[column])[:_PARTNERS]].T
        if series:
            wider = np.pad(features[:_LAGGED], ((0, 0), (1, 1)), "edge")
            features = np.vstack([features, wider[:, :-2], wider[:, 2:], np.arange(len(table))])
        bags = (rng.random((_TREES, len(table)), np.float32) < _BAG) & own
        values = forest(features, filled[:, column], bags, _TRIES, rng)
        return np.where(np.isnan(values), estimate[:, column], values)

    return np.column_stack(run_tasks(predict, [(column,) for column in range(table.shape[1])]))


def partner_member(ensemble: Ensemble) -> Work:
    """Add the forests, starting from the blend so far."""
    mode, start = _row_mode(ensemble), ensemble.blend_so_far()

    def fill(grid: np.ndarray) -> np.ndarray:
        table, estimate = (np.moveaxis(part, mode, 0) for part in (grid, start()))
        values = from_partners(table, estimate, ensemble.time is not None, ensemble.control.seed)
        return np.ascontiguousarray(np.moveaxis(values, 0, mode))

    add_dense(ensemble, Kind.PARTNERS, fill).serial = False  # it waits for the others' refits
    yield
