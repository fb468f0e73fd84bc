"""Forests for a wide matrix: each column from its *partners*, the few that move most like it.

A jam spreads to the next sensors on a road, and a linear model blurs it. The partners' gaps are
filled by the blend of the earlier members. In a series the trees also see the time, and the nearest
partners one step before and after, and the residuals at the two ends of a gap fade into it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....data.grids import known_spread, nearest_known
from ....kernels.runtime import run_tasks
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..first_blend import FirstBlend
from .fold_in import fold_in
from .forest import Forests
from .layout import Layout, Linked, nearest_columns, row_layout
from .trees import (
    FEWEST_KNOWN,
    MOST_NUMPY_ENTRIES,
    Forest,
    Growth,
    encode,
    grow_column,
    growing_seconds,
)

# The partners of a column's linear regression, those that its trees see, and those that they also
# see at the times before and after.
_LINEAR_PARTNERS = 12
_TREE_PARTNERS = 8
_LAGGED_PARTNERS = 2
# Few trees and tries, since there are many columns.
_TREES = 20
_TRIES = 6
_BAG_SHARE = 0.8
# The ridge of the regression: a part for each row, and a fixed part that steadies a short column.
_RIDGE_PER_ROW = 0.002
_RIDGE = 1.0
# Of a residual, at most this share lasts from one step to the next.
_MOST_MEMORY = 0.99
# The features of so many cells are built at once, which bounds memory.
_BLOCK_CELLS = 100_000


@dataclass(frozen=True, eq=False)
class Partners:
    """The (columns, partners) `numbers` of each column's partners, the most alike first.

    `length` is the number of fitted times, or 0 if the rows are no times.
    """

    numbers: np.ndarray
    length: int

    def features(
        self, filled: np.ndarray, positions: np.ndarray, columns: slice
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give the regressors of some columns, and their trees' features but the last.

        `filled` has no gaps. Both results have the shape (columns, rows, features).
        """
        now = filled.T[self.numbers[columns]].transpose(0, 2, 1)
        if not self.length:
            return now, now[..., :_TREE_PARTNERS]
        padded = np.concatenate([now[:, :1], now, now[:, -1:]], axis=1)
        around = padded[:, :-2], padded[:, 2:]
        times = np.broadcast_to((positions / self.length)[:, None], (*now.shape[:2], 1))
        lagged = [part[..., :_LAGGED_PARTNERS] for part in around]
        for_trees = [now[..., :_TREE_PARTNERS], *lagged, times.astype(now.dtype)]
        return np.concatenate([now, *around], axis=2), np.concatenate(for_trees, axis=2)


@dataclass(frozen=True, eq=False)
class PartnersModel(Model):
    """For each column: its `partners`, a regression on them, trees, and a `memory` of residuals.

    `slopes` has a row for each column, whose last number is the intercept.
    """

    layout: Layout
    partners: Partners
    slopes: np.ndarray
    forest: Forest
    memory: np.ndarray

    @property
    def needs(self) -> tuple[str, ...]:
        return (FirstBlend.name,)

    @property
    def margin(self) -> int:
        return round(3 / (1 - self.memory.max())) if self.partners.length else 0

    def predict(self, shown: Shown) -> DenseTensor:
        table, filled = _tables(self.layout, shown)
        predictions = np.empty(table.shape)
        step = max(1, _BLOCK_CELLS // len(table))
        for first in range(0, table.shape[1], step):
            columns = slice(first, first + step)
            regressors, features = self.partners.features(filled, shown.positions, columns)
            slopes = self.slopes[columns, :, None].astype(np.float64)
            linear = regressors @ slopes[:, :-1] + slopes[:, -1:]
            codes = encode(np.concatenate([features, linear], axis=2))
            predictions[:, columns] = self.forest.predict_columns(
                codes, linear[..., 0].T, first, table.shape[1]
            )
        if self.partners.length:
            predictions += faded_residuals(table - predictions, self.memory)
        return self.layout.tensor(predictions, shown.shape)


@dataclass(frozen=True)
class PartnerForests(Member):
    """A small forest for each column, where forests of all the columns were not grown."""

    name = "forests of similar columns"
    uses_threads = True

    def suits(self, task: Task) -> bool:
        is_image = len(task.roles.ordered) == 2 and task.roles.time is None
        if len(task.shape) != 2 or is_image or not task.is_dense or Forests.name in task.results:
            return False
        width = _layout(task).size(task)[1]
        has_choice = width > 2 * _LINEAR_PARTNERS
        has_entries = len(task.entries) >= FEWEST_KNOWN * width
        # With not even one of a row's partners known, the trees would only learn the estimates.
        has_evidence = _TREE_PARTNERS * len(task.entries) >= task.cells
        return has_choice and has_entries and has_evidence and FirstBlend.name in task.results

    def cost(self, task: Task) -> float:
        rows, width = _layout(task).size(task)
        choosing = 1e-10 * rows * width**2 + 2e-8 * width**2
        features = 1e-3 * width + 5e-7 * task.cells
        return choosing + features + growing_seconds(len(task.entries), task.cells, _growth(task))

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return _layout(task).cut_modes(task)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        layout = _layout(task)
        table, filled = _tables(layout, task.shown)
        is_series = layout.mode == task.roles.time
        numbers = _choose_partners(filled, layout.linked_columns(task.shown), is_series)
        if not numbers.size:
            return None
        partners = Partners(numbers, length=len(table) if is_series else 0)
        growth = _growth(task)
        predictions = np.empty(table.shape)

        def grow(column: int) -> tuple[np.ndarray, Forest] | None:
            if task.clock.expired():
                return None
            own = slice(column, column + 1)
            (regressors,), (features,) = partners.features(filled, task.shown.positions, own)
            slopes = _ridge_regression(regressors, table[:, column])
            linear = regressors @ slopes[:-1] + slopes[-1]
            codes = encode(np.column_stack([features, linear]))
            rng = np.random.default_rng([task.control.seed, 6, column])
            forest, predictions[:, column] = grow_column(
                codes, table[:, column], linear, growth, rng
            )
            return slopes, forest

        grown = [*filter(None, run_tasks(grow, [(column,) for column in range(table.shape[1])]))]
        if len(grown) < table.shape[1]:
            return None
        memory = np.zeros(table.shape[1])
        if is_series:
            memory = _lag_one_slopes(table - predictions)
            predictions += faded_residuals(table - predictions, memory)
        fill = layout.tensor(predictions, task.shape)
        if not layout.adds_rows(task.roles.growing):
            return self.result(task, fold_in(task, fill, warm), fill)
        slopes, forests = zip(*grown, strict=True)
        model = PartnersModel(layout, partners, np.array(slopes), Forest.join(forests), memory)
        return self.result(task, model, fill)


def _layout(task: Task) -> Layout:
    """Take the times as the rows, if there are any."""
    time = task.roles.time
    return row_layout(task) if time is None else Layout(time, as_columns=False)


def _growth(task: Task) -> Growth:
    return Growth(_TREES, _TRIES, _BAG_SHARE, compiled=len(task.entries) > MOST_NUMPY_ENTRIES)


def _tables(layout: Layout, shown: Shown) -> tuple[np.ndarray, np.ndarray]:
    """Give the table with NaN in its gaps, and with the first blend's values there."""
    table = layout.table(shown.grid)
    estimate = layout.table(shown.fills[FirstBlend.name]._expand())
    return table, np.where(np.isnan(table), estimate, table).astype(np.float32, order="F")


def _choose_partners(filled: np.ndarray, linked: Linked, is_series: bool) -> np.ndarray:
    """List for each column those with which it has the largest squared correlation."""
    tables = [filled]
    if is_series:  # partners must share their changes too, and not just a daily round
        tables.append(np.diff(filled, axis=0))
    tables = [_unit_columns(table) for table in tables]

    def distances(block: slice) -> np.ndarray:
        return -np.sum([(table[:, block].T @ table) ** 2 for table in tables], axis=0)

    return nearest_columns(distances, filled.shape[1], linked, _LINEAR_PARTNERS)


def _unit_columns(table: np.ndarray) -> np.ndarray:
    """Centre the columns and give them length 1, so that their products are correlations."""
    standard = (table - table.mean(axis=0)) / known_spread(table, 0)
    return (standard / np.sqrt(len(table))).astype(np.float32)


def _ridge_regression(regressors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Fit the known `values` by (rows, features) `regressors`: the slopes, then the intercept."""
    known = ~np.isnan(values)
    if not known.any():
        return np.zeros(regressors.shape[1] + 1, np.float32)
    centre = regressors[known].mean(axis=0, dtype=np.float64)
    centred = regressors[known] - centre
    ridge = _RIDGE + _RIDGE_PER_ROW * len(centred)
    gram = centred.T @ centred + ridge * np.eye(len(centre))
    slopes = np.linalg.solve(gram, values[known] @ centred)
    return np.append(slopes, values[known].mean() - centre @ slopes).astype(np.float32)


def _lag_one_slopes(residuals: np.ndarray) -> np.ndarray:
    """Measure, for each column, the share of a residual that lasts to the next step."""
    products = residuals[1:] * residuals[:-1]
    squares = np.sum(residuals[1:] ** 2, axis=0, where=~np.isnan(products))
    slopes = np.nansum(products, axis=0) / np.where(squares > 0, squares, 1.0)
    return slopes.clip(0, _MOST_MEMORY)


def faded_residuals(residuals: np.ndarray, memory: np.ndarray) -> np.ndarray:
    """Predict each of the (times, columns) `residuals` from the known ones on either side of it.

    In a first-order autoregression of slope φ, with a and b known i steps before and j after, and
    with p = φⁱ and q = φʲ, the mean is (p (1 − q²) a + q (1 − p²) b) / (1 − p² q²).
    """
    count = len(residuals)
    times = np.arange(count)
    before, after = nearest_known(~np.isnan(residuals.T))
    p = np.where(before >= 0, memory[:, None] ** (times - before), 0.0)
    q = np.where(after < count, memory[:, None] ** (after - times), 0.0)
    zeros_in_gaps = np.nan_to_num(residuals.T)
    a = np.take_along_axis(zeros_in_gaps, before.clip(0), axis=1)
    b = np.take_along_axis(zeros_in_gaps, after.clip(max=count - 1), axis=1)
    return ((p * (1 - q * q) * a + q * (1 - p * p) * b) / (1 - (p * q) ** 2)).T
