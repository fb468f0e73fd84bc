"""A Gaussian model of the rows of a table with gaps.

For a row x (less the mean) with the known columns o, let K be the inverse of the covariance
C[o, o], padded with zeros to all the columns. It is called the row's *known precision*. Then

    the conditional mean of the row is      C K x,
    its conditional covariance is           C − C K C,
    and known cells g, less what the other known cells predict for them, are  K[g, g]⁻¹ (K x)[g].

A row with fewer gaps m than known cells gets K from the precision P = C⁻¹, by a smaller inverse:
K = P − P[:, m] P[m, m]⁻¹ P[m, :].

The mean and covariance are learnt by expectation maximisation (EM), as in Little and Rubin,
"Statistical Analysis with Missing Data". Chained ridge regressions converge to much the same, at
many times the cost.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....data.grids import known_mean, known_spread
from .layout import Linked, sample_rows

# Rounds of EM: from the first to the second number between these widths. Later rounds change the
# fill very little, and those of a wide table are dear and fit its noise.
_ROUNDS = (8, 4)
_WIDTHS = (50, 130)
#: The rounds from a model of the same table with another ridge, or of most of its entries.
WARM_ROUNDS = 2
# A larger table learns from a sample: so many cells, but no fewer rows than this.
_LEARNING_CELLS = 100_000
_FEWEST_LEARNING_ROWS = 1500
# Rows are solved in batches of about this many numbers, which bounds memory.
_BATCH_NUMBERS = 2**21
# EM moves a column at the rate at which it is known. Under this share of the best-known column,
# it would end a tenth or more short, so it gets a regression of its own before every second round.
_RARE_SHARE = 0.25
# In standard units. It keeps that regression solvable where another column is constant in its rows.
_LEAST_VARIANCE = 0.01


class _Batch(NamedTuple):
    """The numbers of some `rows`, and for each the equally many `columns` that it solves for.

    Those are its gaps if `by_gaps`, and otherwise its known columns.
    """

    rows: np.ndarray
    columns: np.ndarray
    by_gaps: bool


def _batches(known: np.ndarray, numbers_per_row: int = 0) -> list[_Batch]:
    """Group the rows of a mask by their count of known cells."""
    width = known.shape[1]
    counts = known.sum(axis=1)
    batches = []
    for count in np.unique(counts).tolist():
        by_gaps = 2 * count > width
        size = min(count, width - count)
        rows = np.flatnonzero(counts == count)
        columns = np.nonzero(known[rows] != by_gaps)[1].reshape(len(rows), size)
        step = 1 + _BATCH_NUMBERS // max(numbers_per_row, size * width, 1)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            batches.append(_Batch(rows[part], columns[part], by_gaps))
    return batches


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The `mean` and `covariance` of a table's rows. Tables have NaN in their gaps."""

    mean: np.ndarray
    covariance: np.ndarray

    @cached_property
    def _precision(self) -> np.ndarray:
        return np.linalg.inv(self.covariance)

    def predictions(self, table: np.ndarray, linked: Linked = ()) -> np.ndarray:
        """Predict every cell from the known cells of its row, but for itself and its group."""
        result = np.empty(table.shape)
        for batch in _batches(~np.isnan(table)):
            filled, residuals, _, _ = self._leave_out(table, batch, linked)
            result[batch.rows] = filled - residuals
        return result

    def known_weights(self, table: np.ndarray) -> np.ndarray:
        """Return K x for each row: zero in its gaps."""
        result = np.empty(table.shape)
        for batch in _batches(~np.isnan(table)):
            result[batch.rows] = self._condition(table, batch)[0]
        return result

    def fills_without(self, table: np.ndarray, linked: Linked = ()) -> np.ndarray:
        """Fill the table once for each column, as if that column and its group were empty.

        Returns
        -------
        ndarray of float32, shape (columns, rows, columns)
        """
        width = table.shape[1]
        result = np.empty((width, *table.shape), np.float32)
        for batch in _batches(~np.isnan(table), width * width):
            filled, residuals, left, right = self._leave_out(table, batch, linked)
            # Forgetting cell j moves the fill by its residual times row j of K C.
            slopes = left.transpose(0, 2, 1) @ (right @ self.covariance)
            if batch.by_gaps:
                slopes += np.eye(width)
            moves = residuals[:, :, None] * slopes
            for group in linked:
                moves[:, group] = moves[:, group].sum(axis=1, keepdims=True)
            result[:, batch.rows] = (filled[:, None] - moves).transpose(1, 0, 2)
        return result

    def _condition(self, table: np.ndarray, batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's K x, and the inverse of the block that its `batch` names."""
        matrix = self._precision if batch.by_gaps else self.covariance
        columns = batch.columns
        inverses = np.linalg.inv(matrix[columns[:, :, None], columns[:, None]])
        rows = table[batch.rows] - self.mean
        rows[np.isnan(rows)] = 0.0
        if batch.by_gaps:
            rows = rows @ self._precision
        places = np.arange(len(rows))[:, None], columns
        solved = np.zeros(rows.shape)
        solved[places] = (inverses @ rows[places][:, :, None])[:, :, 0]
        if batch.by_gaps:
            return rows - solved @ self._precision, inverses
        return solved, inverses

    def _leave_out(
        self, table: np.ndarray, batch: _Batch, linked: Linked
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return a batch's conditional means, the residuals of its known cells, and factors of K.

        With the factors L and R, K is LᵀR, plus P if the batch is solved by its gaps.
        """
        weights, inverses = self._condition(table, batch)
        width = len(self.mean)
        if batch.by_gaps:
            base = self._precision
            right = base[batch.columns]
            left = -inverses @ right
        else:
            base = np.zeros((width, width))
            right = np.eye(width)[batch.columns]
            left = inverses @ right
        known = ~np.isnan(table[batch.rows])
        diagonal = np.diag(base) + np.einsum("nmj,nmj->nj", left, right)
        residuals = known * weights / np.where(known, diagonal, 1.0)
        for group in linked:
            blocks = left[:, :, group].transpose(0, 2, 1) @ right[:, :, group]
            blocks += base[np.ix_(group, group)]
            blocks += ~known[:, group, None] * np.eye(len(group))  # K is zero at the gaps
            residuals[:, group] = np.linalg.solve(blocks, weights[:, group, None])[:, :, 0]
        return self.mean + weights @ self.covariance, residuals, left, right

    def expected_moments(
        self, table: np.ndarray, batches: list[_Batch]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected mean of the rows, and their scatter matrix about it: EM's E step."""
        width = len(self.mean)
        weights = np.empty(table.shape)
        sums = {True: np.zeros(width * width), False: np.zeros(width * width)}
        rows_by_known = 0
        for batch in batches:
            weights[batch.rows], inverses = self._condition(table, batch)
            pairs = batch.columns[:, :, None] * width + batch.columns[:, None]
            np.add.at(sums[batch.by_gaps], pairs.ravel(), inverses.ravel())
            if not batch.by_gaps:
                rows_by_known += len(batch.rows)
        covariance = self.covariance
        # P[m, m]⁻¹ is the conditional covariance of the gaps. The other rows have C − C K C.
        scatter = sums[True].reshape(width, width) + rows_by_known * covariance
        scatter -= covariance @ sums[False].reshape(width, width) @ covariance
        filled = weights @ covariance
        shift = filled.mean(axis=0)
        filled -= shift
        scatter += filled.T @ filled
        return self.mean + shift, (scatter + scatter.T) / 2


def learning_rows(rows: int, width: int) -> int:
    """Count the rows that a table of this size learns from."""
    return min(rows, max(_LEARNING_CELLS // width, _FEWEST_LEARNING_ROWS))


def cold_rounds(width: int) -> int:
    """Count the rounds of EM for a table of this width, with no model to start from."""
    return round(np.interp(width, _WIDTHS, _ROUNDS))


def learn_gaussian(
    table: np.ndarray,
    ridge: float,
    start: Gaussian | None = None,
    expired: Callable[[], bool] = lambda: False,
) -> Gaussian:
    """Learn the mean and covariance of the rows of a table with NaN in its gaps.

    Parameters
    ----------
    table : ndarray of shape (rows, columns)
    ridge : float
        The prior: for each ten columns, so many imagined rows in which they are independent.
    start : Gaussian, optional
        A model that is nearly right, in the table's units.
    expired : callable
        Asked after each round whether to stop early.

    Returns
    -------
    Gaussian
        In the table's units.
    """
    centre = known_mean(table, 0)[0]
    scale = known_spread(table, 0)[0]
    sample = sample_rows(~np.isnan(table), learning_rows(*table.shape))
    rows = (table[sample] - centre) / scale
    width = len(centre)
    prior_rows = ridge * width / 10
    if start is None:
        zeros_in_gaps = np.nan_to_num(rows)
        covariance = zeros_in_gaps.T @ zeros_in_gaps / (len(rows) + prior_rows)
        np.fill_diagonal(covariance, 1.0)
        model = Gaussian(np.zeros(width), covariance)
        rounds = cold_rounds(width)
    else:
        model = Gaussian((start.mean - centre) / scale, start.covariance / np.outer(scale, scale))
        rounds = WARM_ROUNDS

    known = ~np.isnan(rows)
    batches = _batches(known)
    counts = known.sum(axis=0)
    rare_columns = np.flatnonzero((counts < _RARE_SHARE * counts.max()) & (counts > width))
    for number in range(rounds if len(rows) else 0):
        if number % 2 == 1:
            for column in rare_columns.tolist():
                model = _regress_column(model, rows[known[:, column]], column, prior_rows)
        mean, scatter = model.expected_moments(rows, batches)
        model = Gaussian(mean, (scatter + prior_rows * np.eye(width)) / (len(rows) + prior_rows))
        if expired():
            break
    return Gaussian(centre + scale * model.mean, np.outer(scale, scale) * model.covariance)


def _regress_column(model: Gaussian, rows: np.ndarray, column: int, prior_rows: float) -> Gaussian:
    """Fit one column anew to the others, from only the `rows` that have it.

    The other rows say nothing of that regression, and in plain EM they only hold it back.
    """
    mean, scatter = model.expected_moments(rows, _batches(~np.isnan(rows)))
    # The prior is on the scale of these rows, which may vary far less than the whole table does.
    variances = np.maximum(np.diag(scatter) / len(rows), _LEAST_VARIANCE)
    scatter += prior_rows * np.diag(variances)
    # Column j of a precision holds minus the slopes of j's regression, over its residual variance.
    inverse = np.linalg.solve(scatter, np.arange(len(mean)) == column)
    slopes = -inverse / inverse[column]
    slopes[column] = 0.0
    noise = 1 / (inverse[column] * (len(rows) + prior_rows))

    new_mean = model.mean.copy()
    new_mean[column] = mean[column] + slopes @ (model.mean - mean)
    covariance = model.covariance.copy()
    shared = covariance @ slopes
    covariance[column] = covariance[:, column] = shared
    covariance[column, column] = noise + slopes @ shared
    return Gaussian(new_mean, covariance)


def solving_seconds(known: np.ndarray) -> float:
    """Estimate the time to condition each row of a mask once."""
    width = known.shape[1]
    counts = known.sum(axis=1)
    sizes = np.minimum(counts, width - counts).astype(float)
    inverses = np.sum(1e-6 + 4e-8 * sizes**2 + 2e-10 * sizes**3)
    products = 2e-10 * len(known) * width**2
    return float(inverses + products)
