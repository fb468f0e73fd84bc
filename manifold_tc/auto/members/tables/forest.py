"""Forests: each column of a table from the others, by randomised trees that can bend and branch.

The trees see the other columns, filled without the column in hand, and the column regression's
own prediction. In a series they also see the time, and its phase in each period.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from ...kernels.runtime import run_tasks
from ..ensemble import Ensemble
from ..grids import slices_as_columns
from ..kinds import Kind
from ..trees import bend
from ..work import Work
from .dense import add_dense
from .regression import GaussianRows

_FEWEST_ROWS, _FEWEST_KNOWN = 100, 20  # in the table, and in a column
_MOST_NUMBERS = 60_000_000  # rows · columns², which the fills without each column take
_TREES, _FEWEST_TREES, _WORK = 128, 24, 3e7  # fewer trees where trees · cells · tries exceeds this
_BAG, _MOST_IN_BAG = 0.88, 20_000  # the share and number of known rows that a tree learns from
_TRIES, _MOST_TRIES = 0.8, 16  # cuts tried at a node, for each feature
_RIDGE = 3.0


def suits_forest(ensemble: Ensemble, mode: int) -> bool:
    """Whether the table has enough rows for trees, and few enough to grow them."""
    width = ensemble.obs.shape[mode]
    return ensemble.cells >= _FEWEST_ROWS * width and ensemble.cells * width <= _MOST_NUMBERS


def grow_forests(table: np.ndarray, seed: int, extra: np.ndarray) -> np.ndarray:
    """Every cell from trees that have not seen its row. `extra` has more features."""
    model = GaussianRows(table, _RIDGE)
    tries = min(math.ceil(_TRIES * (table.shape[1] + len(extra))) + 1, _MOST_TRIES)
    trees = int(np.clip(_WORK / (table.size * tries), _FEWEST_TREES, _TREES))
    without = model.without_a_column()

    def predict(column: int) -> np.ndarray:
        filled, rng = without(column), np.random.default_rng([seed, 5, column])
        targets, linear = model.standard[:, column], filled[:, column]
        if (known := ~np.isnan(targets)).sum() < _FEWEST_KNOWN:
            return linear
        share = min(_BAG, _MOST_IN_BAG / known.sum())
        bags = (rng.random((trees, len(table)), np.float32) < share) & known
        return bend(np.vstack([filled.T, extra]), targets, linear, bags, tries, rng)

    columns = run_tasks(predict, [(column,) for column in range(table.shape[1])])
    return model.centre + model.scale * np.column_stack(columns)


def forest_member(ensemble: Ensemble, mode: int) -> Work:
    """Add the forests for the slices of `mode`."""
    rows = ensemble.cells // ensemble.obs.shape[mode]
    extra = np.zeros((0, rows))
    if (time := ensemble.time) is not None and time != mode:
        shape = [size for other, size in enumerate(ensemble.obs.shape) if other != mode]
        times = np.unravel_index(np.arange(rows), shape)[time - (time > mode)]
        extra = np.array([times, *(season.cycle.phase[times] for season in ensemble.seasons)])
    fill = partial(grow_forests, seed=ensemble.control.seed, extra=extra)
    add_dense(ensemble, Kind.FOREST, slices_as_columns(fill, mode))
    yield
