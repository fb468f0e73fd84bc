"""Forests: each column of a table from all the others, by trees that can bend and branch.

The trees of a column see the table as the column regression fills it without that column. So they
see the regression's own prediction too, and no feature gives the answer away. In a series they also
see the time, and its phase in each period.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ....kernels.runtime import run_tasks
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Season, Shown
from .fold_in import fold_in
from .gaussian import Gaussian, cold_rounds, learn_gaussian, solving_seconds
from .layout import Layout, Linked, column_layout, has_columns, sample_rows
from .regression import ColumnRegression
from .trees import (
    BYTES_PER_ROW,
    FEWEST_KNOWN,
    MOST_NUMPY_ENTRIES,
    Forest,
    Growth,
    encode,
    grow_column,
    growing_seconds,
)

# Among more columns, random cuts seldom find the few that matter. `partners.py` picks those first.
_WIDEST = 100
# Trees mend a column regression only if its error is within this factor of the best.
_REACH = 1.6
_RIDGE = 3.0
_BAG_SHARE = 0.88
# The cuts that a node tries: so many for each feature, up to a limit.
_TRIES_PER_FEATURE = 0.8
_MOST_TRIES = 16
# The number of trees falls from the most to the fewest as trees · cells · tries passes `_WORK`, or
# their storage passes a few times that of the entries.
_MOST_TREES = 64
_FEWEST_TREES = 24
_WORK = 3e7
_BYTES_PER_ENTRY = 100
_SMALL_BYTES = 3e6
# The trees learn from a sample: at most so many rows, with at most so many features in all.
_MOST_ROWS = 25_000
_MOST_NUMBERS = 30_000_000


@dataclass(frozen=True, eq=False)
class ForestFeatures:
    """What the trees see of each row of the table that `layout` gives.

    `length` is the number of fitted times, or 0 if the rows have no times.
    """

    layout: Layout
    gaussian: Gaussian
    linked: Linked
    length: int
    seasons: tuple[Season, ...]

    def times(self, shown: Shown) -> np.ndarray:
        """Give each row's time and phases, as (rows, features) codes."""
        rows = shown.cells // shown.shape[self.layout.mode]
        if not self.length:
            return np.zeros((rows, 0), np.int16)
        shares = [shown.positions / self.length]
        shares += [season.turn_and_phase(shown)[1] / season.phases for season in self.seasons]
        row_shape = list(shown.shape)
        row_shape[self.layout.mode] = 1
        time_of_row = np.unravel_index(np.arange(rows), row_shape)[shown.roles.growing]
        return encode(np.column_stack(shares))[time_of_row]

    def of_rows(self, table: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the (columns, rows, features) codes, and the (rows, columns) linear predictions."""
        fills = self.gaussian.fills_without(table, self.linked)
        linear = np.einsum("jij->ij", fills).astype(np.float64)
        repeated = np.broadcast_to(times, (len(fills), *times.shape))
        return np.concatenate([encode(fills), repeated], axis=2), linear


@dataclass(frozen=True, eq=False)
class ForestModel(Model):
    """The `forest` of all the columns, and the `features` that it reads.

    `reach` holds the least and the greatest linear prediction that each column's trees learnt from.
    """

    features: ForestFeatures
    forest: Forest
    reach: np.ndarray

    def predict(self, shown: Shown) -> DenseTensor:
        layout = self.features.layout
        table = self.predict_rows(layout.table(shown.grid), self.features.times(shown))
        return layout.tensor(table, shown.shape)

    def predict_rows(self, table: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Predict every cell of some rows, in blocks that bound memory."""
        result = np.empty(table.shape)
        step = _most_rows(table.shape[1]) // 4

        def predict_block(rows: slice) -> None:
            codes, linear = self.features.of_rows(table[rows], times[rows])
            result[rows] = self.forest.predict_columns(codes, linear, 0, table.shape[1])
            result[rows] += _beyond_reach(linear, self.reach)

        run_tasks(predict_block, [(slice(at, at + step),) for at in range(0, len(table), step)])
        return result


@dataclass(frozen=True)
class Forests(Member):
    """A forest for each column."""

    name = "forests"
    uses_threads = True

    def suits(self, task: Task) -> bool:
        if not has_columns(task):
            return False
        width = column_layout(task).size(task)[1]
        is_near = task.error_of(ColumnRegression.name) < _REACH * task.best_error
        return is_near and width <= _WIDEST and len(task.entries) >= FEWEST_KNOWN * width

    def cost(self, task: Task) -> float:
        layout = column_layout(task)
        rows, width = layout.size(task)
        learnt = len(task.entries) * min(rows, _most_rows(width)) // rows
        features = (cold_rounds(width) + 2) * solving_seconds(layout.table(task.shown.known))
        features += 2e-8 * rows * width**2
        return features + growing_seconds(learnt, task.cells, _growth(task, width))

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return column_layout(task).cut_modes(task)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        layout = column_layout(task)
        table = layout.table(task.shown.grid)
        width = table.shape[1]
        takes_new_data = layout.adds_rows(task.roles.growing)
        has_times = takes_new_data and task.roles.time == task.roles.growing
        features = ForestFeatures(
            layout,
            learn_gaussian(table, _RIDGE),
            layout.linked_columns(task.shown),
            length=task.shape[task.roles.growing] if has_times else 0,
            seasons=task.seasons if has_times else (),
        )
        times = features.times(task.shown)
        sample = sample_rows(~np.isnan(table), _most_rows(width))
        codes, linear = features.of_rows(table[sample], times[sample])
        growth = _growth(task, width)
        predictions = np.empty(table.shape)

        def grow(column: int) -> Forest | None:
            if task.clock.expired():
                return None
            rng = np.random.default_rng([task.control.seed, 5, column])
            forest, predictions[sample, column] = grow_column(
                codes[column], table[sample, column], linear[:, column], growth, rng
            )
            return forest

        forests = [*filter(None, run_tasks(grow, [(column,) for column in range(width)]))]
        if len(forests) < width:
            return None
        learnt = np.where(np.isnan(table[sample]), np.median(linear, axis=0), linear)
        reach = np.array([learnt.min(axis=0), learnt.max(axis=0)])
        predictions[sample] += _beyond_reach(linear, reach)
        model = ForestModel(features, Forest.join(forests), reach)
        others = np.setdiff1d(np.arange(len(table)), sample)
        predictions[others] = model.predict_rows(table[others], times[others])
        fill = layout.tensor(predictions, task.shape)
        return self.result(task, model if takes_new_data else fold_in(task, fill, warm), fill)


def _beyond_reach(linear: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Give what lets the half of the trees that stay flat follow a linear prediction outwards."""
    return (linear - linear.clip(*reach)) / 2


def _most_rows(width: int) -> int:
    """Count the rows whose features may be held at once."""
    return min(_MOST_ROWS, _MOST_NUMBERS // width**2)


def _growth(task: Task, width: int) -> Growth:
    """Choose as many trees and tries as time and storage allow."""
    features = width + len(task.seasons) + int(task.roles.time is not None)
    tries = min(math.ceil(_TRIES_PER_FEATURE * features) + 1, _MOST_TRIES)
    entries = len(task.entries)
    storage = max(_SMALL_BYTES, _BYTES_PER_ENTRY * entries)
    trees = min(_WORK / (task.cells * tries), storage / (BYTES_PER_ROW * _BAG_SHARE * entries))
    pairs = int(np.clip(trees, _FEWEST_TREES, _MOST_TREES)) // 2
    return Growth(2 * pairs, tries, _BAG_SHARE, compiled=entries > MOST_NUMPY_ENTRIES)
