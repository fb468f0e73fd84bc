"""A Gaussian prior on the rows of a factor matrix, estimated from such rows.

Along an unordered mode the rows are independent, with a full covariance. Along an ordered one, each
column of their deviations ``d`` from the centre is an autoregression, and the *innovations*

    e[t] = Σ_lag filters[lag] · d[t − lag]

are independent instead. Reference: Chen and Sun, *Bayesian temporal factorization for
multidimensional time series prediction*.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# The lowest order of autoregression that can follow an oscillation.
_LAGS = 2
# The rows that it takes to estimate each of its coefficients.
_ROWS_PER_LAG = 4
# Keeps its normal equations solvable for a very smooth column.
_LAG_RIDGE = 1e-3
# The covariance is shrunk to its diagonal by this many pseudo-rows, and more at a higher rank.
_PSEUDO_ROWS = 2
_PSEUDO_ROWS_PER_COMPONENT = 0.2
# Shares of the mean variance and of the centre's square, which keep a component from collapsing.
_VARIANCE_FLOOR = 0.005
_CENTRE_FLOOR = 1e-6
# Keeps the inverses finite.
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class RowPrior:
    """The prior of a factor with R columns.

    Attributes
    ----------
    centre : ndarray of shape (R,)
    filters : ndarray of shape (lags + 1, R)
        The first row is all ones. Independent rows have no other.
    precision : ndarray of shape (R, R)
        That of the innovations.
    marginal : ndarray of shape (R,)
        The precision of each column for a row with no past, such as the first.
    """

    centre: np.ndarray
    filters: np.ndarray
    precision: np.ndarray
    marginal: np.ndarray

    @property
    def lags(self) -> int:
        """The order of the autoregression, or 0 for independent rows."""
        return len(self.filters) - 1

    @property
    def couplings(self) -> np.ndarray:
        """The (R, R) blocks C of the energy ``½ Σ_t Σ_ab d[t − a] · C[a, b] · d[t − b]``."""
        return self.filters[:, None, :, None] * self.precision * self.filters[None, :, None]

    @property
    def row_precisions(self) -> np.ndarray:
        """The (R, R) precision of a row given all others, by the rows before it and after it.

        Each of those two counts is capped at `lags`.
        """
        lags, couplings = self.lags, self.couplings
        result = np.zeros_like(couplings)
        result[:lags] = np.diag(self.marginal)
        for lag in range(lags + 1):
            result[lags - lag :, lag:] += couplings[lag, lag]
        return result

    @property
    def precision_alone(self) -> np.ndarray:
        """The (R, R) precision of a row whose neighbours are unknown."""
        return np.diag(self.marginal) if self.lags else self.precision


def estimate_prior(
    factor: np.ndarray, seen: np.ndarray, ordered: bool, least_variance: float = 0.0
) -> RowPrior:
    """Estimate the prior that the rows of a factor were drawn from.

    Parameters
    ----------
    factor : ndarray of shape (n, R)
    seen : ndarray of bool, shape (n,)
        Which slices have entries. The others only echo the prior, and would slow its learning.
    ordered : bool
        Whether to fit autoregressions, if there are rows enough.
    least_variance : float
        A column that varies less is given this variance, which leaves it room to grow.
    """
    count, rank = factor.shape
    weights = seen / seen.mean()
    centre = weights @ factor / (count + 1)
    deviations = factor - centre
    variances = weights @ deviations**2 / count + _TINY
    if ordered and count > _ROWS_PER_LAG * _LAGS:
        filters, innovations = _autoregressions(deviations)
    else:
        filters = np.ones((1, rank))
        innovations = deviations * np.sqrt(weights)[:, None]

    scatter = innovations.T @ innovations
    own = scatter.diagonal() / len(innovations)
    floor = _VARIANCE_FLOOR * own.mean() + _CENTRE_FLOOR * np.mean(centre**2) + _TINY
    pseudo_rows = _PSEUDO_ROWS + _PSEUDO_ROWS_PER_COMPONENT * rank
    covariance = (scatter + pseudo_rows * np.diag(own + floor)) / (len(innovations) + pseudo_rows)
    covariance += np.diag(own / variances * np.maximum(least_variance - variances, 0.0))
    marginal = 1 / (np.maximum(variances, least_variance) + own + floor)
    return RowPrior(centre, filters, np.linalg.inv(covariance), marginal)


def _autoregressions(deviations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each column's autoregression by least squares. Return the filters and the innovations."""
    past = np.stack([deviations[_LAGS - lag : -lag].T for lag in range(1, _LAGS + 1)], axis=1)
    present = deviations[_LAGS:]
    normal = past @ past.transpose(0, 2, 1)
    normal += (_LAG_RIDGE * normal[:, :1, :1] + _TINY) * np.eye(_LAGS)
    slopes = np.linalg.solve(normal, past @ present.T[..., None])[..., 0]
    filters = np.ascontiguousarray(np.vstack([np.ones(len(slopes)), -slopes.T]))
    return filters, present - np.einsum("rl,rln->nr", slopes, past)
