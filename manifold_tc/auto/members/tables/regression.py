"""Column regression: each cell of a table from the other known cells of its row.

The rows are taken as Gaussian (see `gaussian.py`), so one covariance holds the regression for every
pattern of gaps.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ....tensors.factored import DenseTensor
from ...member import Fitted, Member, Model
from ...task import Shown, Task
from .fold_in import fold_in
from .gaussian import ROUNDS, Gaussian, learn_gaussian, learning_rows, solving_seconds
from .layout import Layout, Linked, column_layout, has_columns

# Imagined rows of independent columns, for each ten columns. They are tried in this order.
_RIDGES = (1.0, 5.0, 25.0)
# A ridge whose imagined rows are under this share of a column's entries changes next to nothing.
_NEGLIGIBLE_PRIOR = 0.02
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
        return len(self._ridges(task)) * (ROUNDS * one_round + 2 * one_pass)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        """Cut the rows, unless they are hardly enough for the columns as it is."""
        layout = column_layout(task)
        rows, width = layout.size(task)
        return layout.cut_modes(task) if rows > _ROWS_PER_COLUMN * width else ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        return task.best_of(self._candidates(task, warm), patience=1)

    def _ridges(self, task: Task) -> list[float]:
        """List the ridges that could give different fills."""
        if self.ridge is not None:
            return [self.ridge]
        width = column_layout(task).size(task)[1]
        least_prior = _NEGLIGIBLE_PRIOR * len(task.entries) / width
        return [_RIDGES[0], *(ridge for ridge in _RIDGES[1:] if ridge * width / 10 > least_prior)]

    def _candidates(self, task: Task, warm: Fitted | None) -> Iterator[Fitted]:
        layout = column_layout(task)
        table = layout.table(task.shown.grid)
        for ridge in self._ridges(task):
            gaussian = learn_gaussian(table, ridge, task.clock.expired)
            regression = RegressionModel(layout, gaussian, layout.linked_columns(task.shown))
            fill = regression.predict(task.shown)
            takes_new_data = layout.adds_rows(task.roles.growing)
            model = regression if takes_new_data else fold_in(task, fill, warm)
            yield replace(self, ridge=ridge).result(task, model, fill)
