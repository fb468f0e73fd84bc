"""Column regression: each cell of a table from the other known cells of its row.

The rows are taken as Gaussian (see `gaussian.py`), so one covariance holds the regression for every
pattern of gaps.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from ....data.entries import slice_counts
from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .fold_in import fold_in
from .gaussian import (
    WARM_ROUNDS,
    Gaussian,
    cold_rounds,
    learn_gaussian,
    learning_rows,
    solving_seconds,
)
from .layout import Layout, Linked, column_layout, has_columns

# Imagined rows of independent columns, for each ten columns. The search starts at the usual one,
# and goes on through the stronger or else the weaker ones while that lowers the held-out error.
_USUAL_RIDGE = 1.0
# The standard errors by which another ridge must win.
_CLEAR = 1.0
_STRONGER_RIDGES = (5.0, 25.0)
_WEAKER_RIDGES = (0.1,)
# Imagined rows that are under this share of the rarest column's entries change next to nothing.
_NEGLIGIBLE_PRIOR = 0.003
# A block of the rows is worth learning from only if there are more than these for each column.
_ROWS_PER_COLUMN = 10
# Inverting and multiplying covariances takes this long for each cubed column.
_SECONDS_PER_CUBE = 4e-10


@dataclass(frozen=True, eq=False)
class RegressionModel(Model):
    """A `gaussian` for the rows of the table that `layout` gives."""

    layout: Layout
    gaussian: Gaussian
    linked: Linked

    def predict(self, shown: Shown) -> DenseTensor:
        table = self.gaussian.predictions(self.layout.table(shown.grid), self.linked)
        return self.layout.tensor(table, shown.shape)


@dataclass(frozen=True)
class ColumnRegression(Member):
    """The conditional mean of each cell, under a prior of strength `ridge`."""

    ridge: float | None = None

    name = "column regression"
    is_plain = True
    predicting_share = 0.1

    def suits(self, task: Task) -> bool:
        if not has_columns(task):
            return False
        layout = column_layout(task)
        # Where both sides are ordered, a column is a place and no variable.
        is_scene = len(task.roles.ordered) >= 2 and task.roles.time is None
        if is_scene and layout.mode != task.roles.variables:
            return False
        # Fewer entries than covariances to learn are better served by a model of low rank.
        width = layout.size(task)[1]
        return len(task.entries) >= width * (width + 1) / 2

    def cost(self, task: Task) -> float:
        layout = column_layout(task)
        rows, width = layout.size(task)
        one_pass = solving_seconds(layout.table(task.shown.known))
        one_round = one_pass * learning_rows(rows, width) / rows + _SECONDS_PER_CUBE * width**3
        seconds = cold_rounds(width) * one_round + 2 * one_pass
        if self.ridge is None:  # it tries about two more
            seconds += 2 * (WARM_ROUNDS * one_round + 2 * one_pass)
        return seconds

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        """Cut the rows, unless they are hardly enough for the columns as it is."""
        layout = column_layout(task)
        rows, width = layout.size(task)
        return layout.cut_modes(task) if rows > _ROWS_PER_COLUMN * width else ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.ridge is not None:
            return self._fit_ridge(task, self.ridge, warm)
        usual = best = self._fit_ridge(task, _USUAL_RIDGE, None)
        counts = slice_counts(task.entries, column_layout(task).mode)
        negligible = _NEGLIGIBLE_PRIOR * counts[counts > 0].min() * 10 / len(counts)
        for ridges in (_STRONGER_RIDGES, _WEAKER_RIDGES):
            for ridge in ridges:
                if max(ridge, _USUAL_RIDGE) < negligible or task.clock.expired():
                    continue
                result = self._fit_ridge(task, ridge, best)
                if not task.held.clearly_beats(result, best, _CLEAR):
                    break
                best = result
            if best is not usual:
                break
        return best

    def _fit_ridge(self, task: Task, ridge: float, warm: Fitted | None) -> Fitted:
        """Fit with one ridge, starting from the Gaussian of a `warm` result if there is one."""
        layout = column_layout(task)
        start = None if warm is None else warm.state
        gaussian = learn_gaussian(layout.table(task.shown.grid), ridge, start, task.clock.expired)
        regression = RegressionModel(layout, gaussian, layout.linked_columns(task.shown))
        fill = regression.predict(task.shown)
        takes_new_data = layout.adds_rows(task.roles.growing)
        model = regression if takes_new_data else fold_in(task, fill, warm)
        return replace(self, ridge=ridge).result(task, model, fill, state=gaussian)
