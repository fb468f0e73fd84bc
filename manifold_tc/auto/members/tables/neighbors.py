"""Nearest neighbours: each row is predicted by a ridge regression on the rows most like it.

A Gaussian is fitted to a row's neighbours, and the prediction is its conditional mean given the
row's known cells. That follows clusters and curves, which one Gaussian for all the rows cannot. In
a narrow series, a row may be widened by the rows before and after it.

The gaps start at the blend of the earlier members, and each *pass* starts from the last one's fill.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ..first_blend import FirstBlend
from .fold_in import fold_in
from .layout import Layout, row_layout
from .nearness import Pool, Rows, has_samples, searching_seconds

# More neighbours give a steadier regression, but a less local one, and wide rows can afford fewer:
# their number falls from the first to the second between these widths.
_NEIGHBORS = (64, 40)
_WIDTHS = (50, 80)
# Rows of three steps need more, and are tried up to this width of one step.
_LAGGED_NEIGHBORS = 160
_WIDEST_LAGGED = 20
# The k-th nearest weighs 1 / (k + this), so that none dominates.
_RANK_OFFSET = 3.0
# Relative to the neighbours' variance.
_RIDGES = (0.05, 0.3, 1.5, 8.0)
# Keeps the ridge positive among identical neighbours.
_LEAST_VARIANCE = 1e-6
# Passes go on while each cuts the error to this share, and it is within this factor of the best.
_MOST_PASSES = 4
_PROGRESS = 0.995
_REACH = 1.1


@dataclass(frozen=True, eq=False)
class NeighborsModel(Model):
    """The settings, and the `pool` of fitted rows. Without one, it has only those shown."""

    layout: Layout
    ridge: float
    lagged: bool
    passes: int
    pool: Pool | None

    @property
    def needs(self) -> tuple[str, ...]:
        return (FirstBlend.name,)

    @property
    def margin(self) -> int:
        return self.passes if self.lagged else 0

    def predict(self, shown: Shown) -> DenseTensor:
        estimate = self.layout.table(shown.fills[FirstBlend.name]._expand())
        in_time = self.layout.mode == shown.roles.time
        for _ in range(self.passes):
            rows = _rows(self.layout, shown, estimate, self.lagged)
            estimate = regress(rows, rows.pool(self.pool), [self.ridge], self.lagged, in_time)[:, 0]
        return self.layout.tensor(estimate, shown.shape)


@dataclass(frozen=True)
class Neighbors(Member):
    """Local regressions with a `ridge`, on rows of three steps if `lagged`, in so many `passes`."""

    ridge: float | None = None
    lagged: bool | None = None
    passes: int | None = None

    name = "nearest neighbours"
    uses_threads = True
    predicting_share = 0.4

    def suits(self, task: Task) -> bool:
        return has_samples(task) and FirstBlend.name in task.results

    def cost(self, task: Task) -> float:
        rows, width = row_layout(task).size(task)
        seconds = 0.0
        for lagged in self._lags(task):
            columns = 3 * width if lagged else width
            count = _neighbor_count(width, lagged)
            size = min(count, columns)
            regression = 1e-8 * count * columns + 2e-10 * count * columns * size + 2e-8 * size**2
            seconds += searching_seconds(rows, columns) + rows * regression
        return (self.passes or _MOST_PASSES - 1) * seconds

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return row_layout(task).cut_modes(task)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        layout = row_layout(task)
        estimate = layout.table(task.shown.fills[FirstBlend.name]._expand())
        if self.ridge is None or self.lagged is None or self.passes is None:
            member, estimate = self._choose(task, layout, estimate)
        else:
            member = self
            model = NeighborsModel(layout, self.ridge, self.lagged, self.passes, pool=None)
            estimate = layout.table(model.predict(task.shown).values)
        return member._package(task, layout, estimate, warm)

    def _lags(self, task: Task) -> tuple[bool, ...]:
        """List the values of `lagged` to try."""
        if self.lagged is not None:
            return (self.lagged,)
        layout = row_layout(task)
        if layout.mode == task.roles.time and layout.size(task)[1] <= _WIDEST_LAGGED:
            return (False, True)
        return (False,)

    def _choose(
        self, task: Task, layout: Layout, start: np.ndarray
    ) -> tuple[Neighbors, np.ndarray]:
        """Choose the settings on the hold-out, and return them with their table of predictions."""

        in_time = layout.mode == task.roles.time

        def one_pass(
            estimate: np.ndarray, ridges: Sequence[float], lagged: bool
        ) -> list[tuple[float, float, bool, np.ndarray]]:
            rows = _rows(layout, task.shown, estimate, lagged)
            tables = regress(rows, rows.pool(), ridges, lagged, in_time).swapaxes(0, 1)
            return [
                (task.held.score(layout.tensor(table, task.shape)), ridge, lagged, table)
                for ridge, table in zip(ridges, tables, strict=True)
            ]

        ridges = _RIDGES if self.ridge is None else (self.ridge,)
        trials = [trial for lagged in self._lags(task) for trial in one_pass(start, ridges, lagged)]
        error, ridge, lagged, table = min(trials, key=lambda trial: trial[0])
        passes = 1
        is_gaining = True
        while is_gaining and passes < _MOST_PASSES and error <= _REACH * task.best_error:
            if task.clock.expired():
                break
            ((next_error, _, _, next_table),) = one_pass(table, [ridge], lagged)
            is_gaining = next_error < _PROGRESS * error
            if next_error < error:
                error, table = next_error, next_table
                passes += 1
        return replace(self, ridge=ridge, lagged=lagged, passes=passes), table

    def _package(
        self, task: Task, layout: Layout, table: np.ndarray, warm: Fitted | None
    ) -> Fitted:
        """Build the result of a member with all its settings, whose predictions are `table`."""
        assert self.ridge is not None and self.lagged is not None and self.passes is not None
        fill = layout.tensor(table, task.shape)
        model: Model
        if layout.adds_rows(task.roles.growing):
            pool = _rows(layout, task.shown, table, self.lagged).pool()
            model = NeighborsModel(layout, self.ridge, self.lagged, self.passes, pool)
        else:
            model = fold_in(task, fill, warm)
        return self.result(task, model, fill, setting="over three steps" if self.lagged else "")


def _rows(layout: Layout, shown: Shown, estimate: np.ndarray, lagged: bool) -> Rows:
    """Take the rows that are shown, each followed by the one before and after it if `lagged`."""
    rows = Rows.of(layout, shown, estimate)
    if not lagged:
        return rows
    count = len(estimate)
    around = np.clip(np.arange(count)[:, None] + (0, -1, 1), 0, count - 1)
    values, known = rows.values[around], rows.known[around]
    return Rows(values.reshape(count, -1), known.reshape(count, -1), rows.positions)


def _neighbor_count(width: int, lagged: bool) -> int:
    return _LAGGED_NEIGHBORS if lagged else round(np.interp(width, _WIDTHS, _NEIGHBORS))


def regress(
    rows: Rows, pool: Pool, ridges: Sequence[float], lagged: bool, in_time: bool = False
) -> np.ndarray:
    """Predict `rows` from their neighbours in the `pool`, as an array (rows, ridges, width).

    If they are `lagged`, only the first third of each row is predicted. If they are `in_time`,
    those before the first entry or after the last keep their values, as
    neighbours would only pull a forecast back.
    """
    width = rows.values.shape[1] // 3 if lagged else rows.values.shape[1]
    seen_rows = np.count_nonzero(rows.known[:, :width], axis=1)
    is_inside = (np.cumsum(seen_rows) > 0) & (np.cumsum(seen_rows[::-1])[::-1] > 0)
    is_forecast = in_time & ~is_inside

    def predict(block: slice, nearest: np.ndarray) -> np.ndarray:
        known = rows.known[block]
        weights = 1 / (np.arange(nearest.shape[1], dtype=np.float32) + _RANK_OFFSET)
        weights /= weights.sum()
        neighbors = pool.values[nearest]
        centre = weights @ neighbors
        neighbors -= centre[:, None]
        neighbors *= np.sqrt(weights)[:, None]

        # With the deviations S at the known columns and T at the wanted ones, and the row's own d,
        # the prediction is Tᵀ S (SᵀS + λ)⁻¹ d, or equally Tᵀ (S Sᵀ + λ)⁻¹ S d.
        seen = neighbors * known[:, None]
        wanted = neighbors[..., :width].transpose(0, 2, 1)
        deviation = ((rows.values[block] - centre) * known)[..., None]
        if seen.shape[2] <= seen.shape[1]:
            gram = seen.transpose(0, 2, 1) @ seen
            wanted = wanted @ seen
        else:
            gram = seen @ seen.transpose(0, 2, 1)
            deviation = seen @ deviation
        variance = np.einsum("nii->n", gram) / known.sum(axis=1).clip(1) + _LEAST_VARIANCE
        unit = variance[:, None, None] * np.eye(gram.shape[1])
        moves = [wanted @ np.linalg.solve(gram + ridge * unit, deviation) for ridge in ridges]
        predicted = centre[:, None, :width] + np.stack(moves, axis=1)[..., 0].astype(np.float32)
        return np.where(is_forecast[block, None, None], rows.values[block, None, :width], predicted)

    return pool.apply(predict, rows, _neighbor_count(width, lagged))
