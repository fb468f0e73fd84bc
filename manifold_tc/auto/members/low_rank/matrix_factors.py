"""Low-rank factors of a small or narrow matrix, in plain NumPy.

They stand in for Bayesian CP and Tucker, whose compiled loops would take longer to load than such a
matrix takes to fit. The matrix is turned so that it is tall, and modelled as ``left @ right.T``.

`MatrixFactors` is variational Bayes: the rows of `left` have a unit Gaussian prior, and each column
of `right` a learnt variance, so that components that the data do not need fade. `ExactFactors` is
alternating least squares, which fits data of an exact rank to rounding.

Reference: Ilin and Raiko, *Practical approaches to principal component analysis in the presence of
missing values*.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ....data.grids import known_mean
from ....tensors.cp import CPTensor
from ...protocol import EXACT, Fitted, Member, Task
from ..tables.regression import ColumnRegression
from .encoding import FARTHEST_ORIGIN, Encoding
from .factor_model import factor_model

# Dense NumPy is as quick as the compiled members on a matrix of so few cells,
_SMALL_CELLS = 5000
# or on one with so few columns, so many rows for each, and this share of its cells observed.
_NARROW_COLUMNS = 64
_NARROW_ROWS_PER_COLUMN = 4
_NARROW_OBSERVED = 0.3

# With this error and so many rows for each column, a regression on the columns is as good.
_NOISY = 0.2
_AMPLE_ROWS_PER_COLUMN = 25

_HIGHEST_RANK = 12
# The rounds of variational Bayes are as many as this time allows, within these bounds.
_ROUNDS_SECONDS = 0.5
_FEWEST_ROUNDS = 8
_MOST_ROUNDS = 60
# The seconds of a round, for each row and each cubed unit of rank.
_ROUND_SECONDS = 4e-9
# The noise's variance at the start and at the least, as shares of the values' mean square.
_FIRST_NOISE = 0.02
_LEAST_NOISE = 1e-12
# A component weaker than this share of the noise's variance is dropped.
_FADED = 1e-4

# An error so low may be that of an exact rank. So few entries cannot tell, and are cheap to try.
_MAYBE_EXACT = 0.15
_FEW_ENTRIES = 400
# The ranks tried are those at the steepest falls of the singular values. Falls among values below
# this share of the largest one times the error do not count.
_TRIED_RANKS = 3
_NEGLIGIBLE = 0.03
# Least squares stops after so many rounds, or when one leaves more than this share of the misfit.
_EXACT_ROUNDS = 300
_PROGRESS = 0.99
# Its ridge is this share of the relative misfit, which starts at the second number.
_RIDGE_SHARE = 0.1
_FIRST_MISFIT = 1e-3
_LEAST_RIDGE = 1e-13
# Keeps variances positive.
_TINY = 1e-24


def is_small_matrix(task: Task) -> bool:
    """Tell whether the data are a matrix that dense NumPy fits as well as compiled members do.

    Parameters
    ----------
    task : Task

    Returns
    -------
    bool
        If true, the members of this file are tried in place of Bayesian CP.
    """
    if len(task.shape) != 2 or not task.is_dense or task.units.kind == "binary":
        return False
    columns, rows = sorted(task.shape)
    is_narrow = columns <= min(_NARROW_COLUMNS, rows / _NARROW_ROWS_PER_COLUMN)
    count = len(task.entries) + (0 if task.holdout is None else len(task.holdout.values))
    return task.cells <= _SMALL_CELLS or (is_narrow and count >= _NARROW_OBSERVED * task.cells)


def _solve_rows(
    values: np.ndarray, known: np.ndarray, other: np.ndarray, moments: np.ndarray, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of each row's factor, and its covariance over the noise's variance.

    `values` is 0 and `known` is 0 in the gaps. `other` and `moments` are the first and second
    moments of the columns' factors, and `ridge` is the noise's variance over the prior's.
    """
    rank = other.shape[1]
    grams = (known @ moments.reshape(len(moments), -1)).reshape(-1, rank, rank)
    inverses = np.linalg.inv(grams + np.diag(ridge))
    return (inverses @ (values @ other)[..., None])[..., 0], inverses


def _outer(factor: np.ndarray) -> np.ndarray:
    """Return each row's outer product with itself."""
    return factor[:, :, None] * factor[:, None, :]


def bayesian_factors(matrix: np.ndarray, rank: int, rounds: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of a centred `matrix` with NaN in its gaps, of at most that `rank`."""
    known, values = ~np.isnan(matrix) * 1.0, np.nan_to_num(matrix)
    count, total = known.sum(), float(np.sum(values**2))
    _, sizes, directions = np.linalg.svd(values / known.mean(), full_matrices=False)
    right = directions[:rank].T * sizes[:rank] / np.sqrt(len(matrix))
    right_moments = _outer(right)
    variances = np.mean(right**2, axis=0) + _TINY
    noise = _FIRST_NOISE * total / count + _TINY
    for _ in range(rounds):
        left, spread = _solve_rows(
            values, known, right, right_moments, np.full(len(variances), noise)
        )
        left_moments = _outer(left) + noise * spread
        right, spread = _solve_rows(values.T, known.T, left, left_moments, noise / variances)
        right_moments = _outer(right) + noise * spread

        by_column = known.T @ left_moments.reshape(len(left), -1)
        fitted_squares = np.sum(by_column * right_moments.reshape(len(right), -1))
        misfit = total - 2 * np.sum((values @ right) * left) + fitted_squares
        noise = max(float(misfit), _LEAST_NOISE * total) / count + _TINY

        # Turning the factors to their principal axes saves most of the rounds.
        root = np.linalg.cholesky(left_moments.mean(axis=0) + _TINY * np.eye(len(variances)))
        variances, axes = np.linalg.eigh(root.T @ right_moments.mean(axis=0) @ root)
        kept = variances >= min(_FADED * noise, variances[-1])
        variances = variances[kept].clip(_TINY)
        change = root @ axes[:, kept]
        right = right @ change
        right_moments = change.T @ right_moments @ change
    left, _ = _solve_rows(values, known, right, right_moments, np.full(len(variances), noise))
    return left, right


def exact_factors(matrix: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Run alternating least squares with a vanishing ridge, from the `right` factor."""
    known, values = ~np.isnan(matrix) * 1.0, np.nan_to_num(matrix)
    total = float(np.sum(values**2)) + _TINY
    misfit = _FIRST_MISFIT
    for _ in range(_EXACT_ROUNDS):
        ridge = np.full(right.shape[1], _RIDGE_SHARE * misfit + _LEAST_RIDGE)
        right = np.linalg.qr(right)[0]
        left = np.linalg.qr(_solve_rows(values, known, right, _outer(right), ridge)[0])[0]
        right = _solve_rows(values.T, known.T, left, _outer(left), ridge)[0]
        previous = misfit
        misfit = float(np.sum((known * (left @ right.T) - values) ** 2)) / total
        if _PROGRESS * previous < misfit <= previous or misfit < _TINY:
            break
    right = np.linalg.qr(right)[0]
    return _solve_rows(values, known, right, _outer(right), ridge)[0], right


def _tall(task: Task, array: np.ndarray) -> np.ndarray:
    """Transpose an array if the task's matrix is wide."""
    return array.T if task.shape[0] < task.shape[1] else array


def _as_tensor(task: Task, left: np.ndarray, right: np.ndarray) -> CPTensor:
    """Return the product of the tall matrix's factors, in the task's shape."""
    return CPTensor((right, left) if task.shape[0] < task.shape[1] else (left, right))


def _round_seconds(task: Task) -> float:
    """Estimate the time of one round at the highest rank."""
    return _ROUND_SECONDS * max(task.shape) * min(_HIGHEST_RANK, *task.shape) ** 3


@dataclass(frozen=True)
class MatrixFactors(Member):
    """Variational Bayes, about the mean of each column."""

    name = "Bayesian matrix factors"
    predicting_share = 0.1

    def suits(self, task: Task) -> bool:
        if not is_small_matrix(task) or min(task.shape) == 1:
            return False
        has_ample_rows = max(task.shape) > _AMPLE_ROWS_PER_COLUMN * min(task.shape)
        regression = task.results.get(ColumnRegression.name)
        return not (has_ample_rows and regression is not None and regression.error > _NOISY)

    def _rounds(self, task: Task) -> int:
        return int(np.clip(_ROUNDS_SECONDS / _round_seconds(task), _FEWEST_ROUNDS, _MOST_ROUNDS))

    def cost(self, task: Task) -> float:
        return self._rounds(task) * _round_seconds(task)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted:
        matrix = _tall(task, task.shown.grid)
        means = known_mean(matrix, 0)
        rank = min(_HIGHEST_RANK, *task.shape)
        left, right = bayesian_factors(matrix - means, rank, self._rounds(task))
        fill = _as_tensor(task, np.c_[left, np.ones(len(left))], np.c_[right, means.T])
        pilot_error = None if warm is None else warm.error
        model = factor_model(task, fill, Encoding.uniform(task), pilot_error)
        result = self.result(task, model, fill, rank=left.shape[1])
        if result.error < EXACT:
            # The search ends here, and least squares may be as close at a lower rank.
            exact = ExactFactors().fit(task.with_result(result))
            if exact is not None and exact.error < EXACT:
                return exact
        return result


@dataclass(frozen=True, eq=False)
class ExactFactors(Member):
    """Least squares from the `start` of the right factor, which the Bayesian factors suggest."""

    start: np.ndarray | None = None

    name = "least-squares matrix factors"
    predicting_share = 0.05

    def suits(self, task: Task) -> bool:
        if MatrixFactors.name not in task.results or self.name in task.results:
            return False
        is_close = task.error_of(MatrixFactors.name) <= _MAYBE_EXACT
        return is_close or len(task.entries) <= _FEW_ENTRIES

    def cost(self, task: Task) -> float:
        return _MOST_ROUNDS * _round_seconds(task)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        # The start belongs to the short mode, which must stay whole.
        return (task.roles.growing,) if task.shape[task.roles.growing] == max(task.shape) else ()

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        if self.start is not None:
            return self._fit_from(task, self.start, None if warm is None else warm.error)
        best = None
        for start in self._starts(task):
            result = self._fit_from(task, start)
            if best is None or result.error < best.error:
                best = result
            if best.error < EXACT or task.clock.expired():
                break
        return best

    def _origin(self, task: Task) -> np.ndarray:
        """Return the data's own origin, where the rank may be least, unless it is far away."""
        zero = task.units.zero
        return zero if np.abs(zero).max() < FARTHEST_ORIGIN else np.zeros_like(zero)

    def _starts(self, task: Task) -> Iterator[np.ndarray]:
        """Yield right factors at the ranks where the Bayesian fit's singular values fall most."""
        bayesian = task.results[MatrixFactors.name]
        assert isinstance(bayesian.rank, int)
        estimate = _tall(task, bayesian.fill._expand() - self._origin(task))
        _, sizes, directions = np.linalg.svd(estimate, full_matrices=False)
        # The means and the origin may each add one to the rank.
        sizes = sizes[: bayesian.rank + 2] + _NEGLIGIBLE * bayesian.error * sizes[0] + _TINY
        steepest = 1 + np.argsort(sizes[1:] / sizes[:-1])[:_TRIED_RANKS]
        for rank in sorted(steepest.tolist()):
            if rank < min(task.shape) and rank * (sum(task.shape) - rank) < len(task.entries):
                yield directions[:rank].T

    def _fit_from(self, task: Task, start: np.ndarray, pilot_error: float | None = None) -> Fitted:
        origin = self._origin(task)
        encoding = Encoding(origin, np.ones_like(origin))
        scores = _as_tensor(task, *exact_factors(_tall(task, task.shown.grid - origin), start))
        model = factor_model(task, scores, encoding, pilot_error)
        fill = encoding.decode(task.shown, scores)
        return replace(self, start=start).result(task, model, fill, rank=(scores.rank,) * 2)
