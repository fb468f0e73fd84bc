"""Matching rows: each gap from the rows that agree with its own row exactly, or nearly.

Real tables repeat records, and experiments repeat settings. A regression smooths over such ties.
Here the prediction is a mean of neighbours, in which one with the quantiles q′ weighs

    Π_j 1 / (|q_j − q′_j| + ε)

over the columns j where the row has a known value, of quantile q_j.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from ...views import unwrapped
from .fold_in import fold_in
from .layout import Layout, row_layout
from .nearness import Pool, Rows, searching_seconds
from .neighbors import Neighbors

_NEIGHBORS = 100
# Wider rows agree too seldom, and the product leaves all the weight to a single neighbour.
_WIDEST = 32
# ε, where the neighbour's value is known, and where it is an estimate.
_TIE = 0.005
_ESTIMATED_TIE = 0.1
# In the mean, an estimated value counts for this much beside a known one.
_ESTIMATE_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class MatchesModel(Model):
    """The `pool` of fitted rows, and the name of the `base` member that estimates the gaps."""

    layout: Layout
    base: str
    pool: Pool

    @property
    def needs(self) -> tuple[str, ...]:
        return (self.base,)

    def predict(self, shown: Shown) -> DenseTensor:
        rows = _rows(self.layout, shown, self.base)
        return self.layout.tensor(match_rows(rows, rows.pool(self.pool)), shown.shape)


@dataclass(frozen=True)
class Matches(Member):
    """Means of matching rows. The gaps start at the fill of `base`, by default the best member."""

    base: str | None = None

    name = "matching rows"
    uses_threads = True
    predicting_share = 0.9

    def suits(self, task: Task) -> bool:
        neighbors = task.results.get(Neighbors.name)
        # Where the rows before and after help, a row is no record on its own.
        if neighbors is None or getattr(unwrapped(neighbors.member), "lagged", False):
            return False
        return row_layout(task).size(task)[1] <= _WIDEST

    def cost(self, task: Task) -> float:
        rows, width = row_layout(task).size(task)
        return searching_seconds(rows, width) + 2e-8 * _NEIGHBORS * task.cells

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return row_layout(task).cut_modes(task)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        candidates = [name for name, result in task.results.items() if result.member.is_candidate]
        base = self.base or min(candidates, key=task.error_of)
        layout = row_layout(task)
        rows = _rows(layout, task.shown, base)
        pool = rows.pool()
        fill = layout.tensor(match_rows(rows, pool), task.shape)
        takes_new_data = layout.adds_rows(task.roles.growing)
        model = MatchesModel(layout, base, pool) if takes_new_data else fold_in(task, fill, warm)
        return replace(self, base=base).result(task, model, fill)


def _rows(layout: Layout, shown: Shown, base: str) -> Rows:
    return Rows.of(layout, shown, layout.table(shown.fills[base]._expand()))


def match_rows(rows: Rows, pool: Pool) -> np.ndarray:
    """Predict every cell of the `rows` from the other rows of the `pool` that match them."""
    quantiles = pool.quantiles(rows.values)

    def predict(block: slice, nearest: np.ndarray) -> np.ndarray:
        is_known = pool.known[nearest]
        differences = np.abs(pool.own_quantiles[nearest] - quantiles[block, None])
        differences += np.where(is_known, np.float32(_TIE), np.float32(_ESTIMATED_TIE))
        distances = np.log(differences) @ rows.known[block, :, None].astype(np.float32)
        weights = np.exp(distances.min(axis=1, keepdims=True) - distances)
        weights = np.where(is_known, weights, _ESTIMATE_WEIGHT * weights)
        return np.einsum("nkj,nkj->nj", weights, pool.values[nearest]) / weights.sum(axis=1)

    return pool.apply(predict, rows, _NEIGHBORS)
