"""Sparse regression: each column from the few others that matter to it, in mixed tables.

Categories add many indicator columns, and most say nothing of a given column. One ridge for all
either lets their noise in or holds back the useful ones. Here each slope has a prior variance of
its own, which the data estimate: automatic relevance determination (Tipping, *Sparse Bayesian
learning and the relevance vector machine*). A column's regressors are the other columns, with their
gaps filled as if it were unknown.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ....tensors.factored import DenseTensor
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .gaussian import Gaussian, cold_rounds, learn_gaussian, solving_seconds
from .layout import Linked, sample_rows, siblings
from .regression import ColumnRegression

_RIDGE = 5.0  # of the Gaussian that fills the regressors
_ITERATIONS = 15
_FIRST_VARIANCE = 0.1  # of a standardised slope
_LEAST_VARIANCE = 1e-9  # of a slope or of the noise, which keeps the systems solvable
_MOST_NUMBERS = 2**23  # of regressors at once: rows · width²
_SECONDS_PER_NUMBER = 3e-8
_SECONDS_PER_INVERSE = 4e-10  # for each cubed column


@dataclass(frozen=True, eq=False)
class RelevanceModel(Model):
    """Column j is ``intercepts[j] + slopes[j] · row``, where a `gaussian` fills the row."""

    gaussian: Gaussian
    linked: Linked
    slopes: np.ndarray
    intercepts: np.ndarray

    def predict(self, shown: Shown) -> DenseTensor:
        table = shown.grid.reshape(-1, shown.shape[-1])
        result = np.empty(table.shape)
        step = _most_rows(table.shape[1])
        for start in range(0, len(table), step):
            filled = self.gaussian.fills_without(table[start : start + step], self.linked)
            result[start : start + step] = np.einsum("jik,jk->ij", filled, self.slopes)
        return DenseTensor((result + self.intercepts).reshape(shown.shape))


def _most_rows(width: int) -> int:
    return 1 + _MOST_NUMBERS // width**2


@dataclass(frozen=True)
class SparseRegression(Member):
    """A regression with its own relevant columns, for each column of a table with categories."""

    name = "sparse regression"

    def suits(self, task: Task) -> bool:
        return (
            bool(task.entries._axes.knowledge.indicators) and ColumnRegression.name in task.results
        )

    def cost(self, task: Task) -> float:
        width = task.shape[-1]
        solving = (cold_rounds(width) + 2) * solving_seconds(task.shown.known.reshape(-1, width))
        learning = _ITERATIONS * _SECONDS_PER_INVERSE * width**4
        return solving + learning + _SECONDS_PER_NUMBER * task.cells * width

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        width, linked = task.shape[-1], task.entries._axes.knowledge.linked_columns
        table = task.shown.grid.reshape(-1, width)
        gaussian = learn_gaussian(table, _RIDGE, expired=task.clock.expired)
        table = table[sample_rows(~np.isnan(table), _most_rows(width))]
        filled = gaussian.fills_without(table, linked)
        slopes, intercepts = np.zeros((width, width)), np.zeros(width)
        for column, forbidden in enumerate(siblings(width, linked)):
            known = ~np.isnan(table[:, column])
            if known.any():
                regressors = filled[column][np.ix_(known, ~forbidden)].astype(np.float64)
                found = relevant_slopes(regressors, table[known, column])
                slopes[column, ~forbidden], intercepts[column] = found
        return self.result(task, RelevanceModel(gaussian, linked, slopes, intercepts))


def relevant_slopes(regressors: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, float]:
    """Regress (n,) values on (n, p) standardised regressors. Return the slopes and the intercept.

    The prior variances follow MacKay's fixed-point rule. One slope says little of its own variance,
    so the median of them all counts as a second one.
    """
    means = regressors.mean(axis=0)
    centred, targets = regressors - means, values - values.mean()
    gram, moments = centred.T @ centred, centred.T @ targets
    variances = np.full(len(means), _FIRST_VARIANCE)
    noise, slopes = max(np.mean(targets**2), _LEAST_VARIANCE), np.zeros(len(means))
    for _ in range(_ITERATIONS if len(means) else 0):
        covariance = np.linalg.inv(gram / noise + np.diag(1 / variances))
        slopes = covariance @ moments / noise
        determined = np.maximum(1 - np.diag(covariance) / variances, _LEAST_VARIANCE)
        common = np.median(slopes**2 / determined)
        variances = np.maximum((slopes**2 + common) / (determined + 1), _LEAST_VARIANCE)
        squares = np.sum((targets - centred @ slopes) ** 2)
        noise = max(squares / max(len(values) - 1 - determined.sum(), 1), _LEAST_VARIANCE)
    return slopes, float(values.mean() - means @ slopes)
