"""Linear discriminant analysis: the probability of each level of a category, given its row.

A regression on indicators gives probabilities that are linear in the other columns, and so are
poor where the levels lie well apart. But its Gaussian model also says where each level's rows lie:
given level k, the other columns are normal with a mean δₖ and a common covariance. For a row x,

    log p(k | x) = log frequencyₖ + sharpness · δₖᵀ K (x − δₖ / 2) + constant,

where K is the inverse of that covariance over the row's known cells, so gaps need no filling. A
`sharpness` under 1 makes up for columns that are not normal. See Hastie, Tibshirani and Friedman,
*The Elements of Statistical Learning*, section 4.3.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from ....tensors.factored import DenseTensor
from ...blend.categories import Levels, levels_of
from ...protocol import Fitted, Member, Model, Task
from ...shown import Shown
from .gaussian import Gaussian, cold_rounds, learn_gaussian, solving_seconds
from .relevance import SparseRegression

_RIDGE = 3.0  # of the Gaussian
_SHARPNESS = (1.0, 0.7, 0.4)


@dataclass(frozen=True, eq=False)
class DiscriminantModel(Model):
    """Classifiers for some `categories`. The other columns get the sparse regression's fill."""

    gaussian: Gaussian
    categories: tuple[Levels, ...]
    sharpness: float

    @property
    def needs(self) -> tuple[str, ...]:
        return (SparseRegression.name,)

    def predict(self, shown: Shown) -> DenseTensor:
        return self.from_evidence(shown, self.evidence(shown))

    def evidence(self, shown: Shown) -> list[np.ndarray]:
        """For each category, the (rows, levels) log likelihoods of the rows' other cells."""
        table = shown.grid.reshape(-1, shown.shape[-1])
        return [_log_likelihoods(self.gaussian, levels, table) for levels in self.categories]

    def from_evidence(self, shown: Shown, evidence: list[np.ndarray]) -> DenseTensor:
        """Turn `evidence` into predicted indicators."""
        table = shown.fills[SparseRegression.name]._expand().reshape(-1, shown.shape[-1])
        for levels, scores in zip(self.categories, evidence, strict=True):
            chances = softmax(np.log(levels.frequencies) + self.sharpness * scores, axis=1)
            table[:, levels.columns] = levels.indicators(chances)
        return DenseTensor(table.reshape(shown.shape))


def _log_likelihoods(gaussian: Gaussian, levels: Levels, table: np.ndarray) -> np.ndarray:
    """Compute ``δₖᵀ K (x − δₖ / 2)`` for each row of a table with gaps, and each level."""
    own = np.array(levels.columns)
    others = np.setdiff1d(np.arange(table.shape[1]), own)
    covariance = gaussian.covariance
    slopes = np.linalg.solve(covariance[np.ix_(own, own)], covariance[np.ix_(own, others)])
    within = covariance[np.ix_(others, others)] - covariance[np.ix_(others, own)] @ slopes
    shifts = (levels.indicators(np.eye(len(levels.frequencies))) - gaussian.mean[own]) @ slopes

    rows = table[:, others] - gaussian.mean[others]
    gaps, centred = np.isnan(rows), Gaussian(np.zeros(len(others)), within)
    scores = np.zeros((len(table), len(shifts)))
    for level, shift in enumerate(shifts if len(others) else ()):
        weights = centred.known_weights(np.where(gaps, np.nan, shift))
        scores[:, level] = np.sum(weights * np.where(gaps, 0.0, rows - shift / 2), axis=1)
    return scores


@dataclass(frozen=True)
class Discriminant(Member):
    """A classifier for each category, from a Gaussian model of the encoded rows."""

    sharpness: float | None = None

    name = "discriminant analysis"
    predicting_share = 1.0

    def suits(self, task: Task) -> bool:
        return SparseRegression.name in task.results

    def cost(self, task: Task) -> float:
        groups = task.entries._axes.knowledge.indicators
        passes = cold_rounds(task.shape[-1]) + sum(max(len(group.columns), 2) for group in groups)
        return passes * solving_seconds(task.shown.known.reshape(-1, task.shape[-1]))

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        table = task.shown.grid.reshape(-1, task.shape[-1])
        gaussian = learn_gaussian(table, _RIDGE, expired=task.clock.expired)
        model = DiscriminantModel(gaussian, levels_of(task), 1.0)
        evidence = model.evidence(task.shown)

        def result(sharpness: float) -> Fitted:
            sharpened = replace(model, sharpness=sharpness)
            fill = sharpened.from_evidence(task.shown, evidence)
            return replace(self, sharpness=sharpness).result(task, sharpened, fill)

        if self.sharpness is not None:
            return result(self.sharpness)
        return task.best_of(map(result, _SHARPNESS))
