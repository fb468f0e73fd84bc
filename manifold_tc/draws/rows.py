"""Correlate the gaps of one row, which is all the variables at one time or place.

If rows have the precision matrix Q, the gaps g of a row have the covariance ``inv(Q[g, g])`` given
its known cells. Only its correlations are used, since each gap has its own reach. In a series, Q is
that of the changes over as many steps as a typical gap is deep: the levels are known from the
readings on both sides.
"""

from __future__ import annotations

import numpy as np

# Correlations are shrunk towards 0 as so many rows of independent variables would.
_PRIOR_ROWS = 3
# Correlations from different rows may not fit together. Eigenvalues are raised to this.
_LEAST_EIGENVALUE = 2e-3
# In standard deviations, so that no outlier sets a correlation.
_CAP = 4.0


def row_precision(grid: np.ndarray, mode: int, time: int | None, lag: int) -> np.ndarray:
    """Estimate the precision matrix of standardised rows.

    Parameters
    ----------
    grid : ndarray
        With NaN in its gaps.
    mode : int
        That of the V variables.
    time : int or None
        An ordered mode, along which to take differences over `lag` steps.
    lag : int

    Returns
    -------
    ndarray of shape (V, V)
    """
    if time is not None:
        lag = max(min(lag, grid.shape[time] // 4), 1)
        lines = np.moveaxis(grid, time, 0)
        grid = np.moveaxis(lines[lag:] - lines[:-lag], 0, time)
    rows = np.moveaxis(grid, mode, -1).reshape(-1, grid.shape[mode])
    known = 1.0 - np.isnan(rows)
    rows = standardised(rows).clip(-_CAP, _CAP)
    squares = (rows**2).T @ known + _PRIOR_ROWS
    correlations = rows.T @ rows / np.sqrt(squares * squares.T)
    np.fill_diagonal(correlations, 1.0)
    values, vectors = np.linalg.eigh(correlations)
    least = max(_LEAST_EIGENVALUE, -values[0])  # a negative one shows how large their errors are
    return (vectors / np.maximum(values, least)) @ vectors.T


def standardised(rows: np.ndarray) -> np.ndarray:
    """Give the known cells of each column the mean 0 and the variance 1, and its gaps 0."""
    known = ~np.isnan(rows)
    counts = np.maximum(known.sum(axis=0), 1)
    rows = np.where(known, rows, 0.0)
    rows = rows / np.maximum(np.abs(rows).max(axis=0, initial=0.0), np.finfo(float).tiny)
    rows = (rows - rows.sum(axis=0) / counts) * known
    deviations = np.sqrt(np.sum(rows**2, axis=0) / counts)
    return rows / np.where(deviations > 0, deviations, 1.0)


class RowMixer:
    """Turns numbers that are independent within each row into correlated ones of the same variance.

    It multiplies by the symmetric root of the correlations, which changes each number least.

    Parameters
    ----------
    precision : ndarray of shape (V, V)
    indices : ndarray of shape (m, K)
        Distinct gaps.
    shape : tuple of int
    mode : int
        That of the variables.
    """

    def __init__(
        self, precision: np.ndarray, indices: np.ndarray, shape: tuple[int, ...], mode: int
    ) -> None:
        numbers = np.full(shape, -1)
        numbers[tuple(indices.T)] = np.arange(len(indices))
        numbers = np.moveaxis(numbers, mode, -1).reshape(-1, shape[mode])
        numbers = numbers[np.sum(numbers >= 0, axis=1) > 1]
        packed = np.ascontiguousarray(np.packbits(numbers >= 0, axis=1))
        patterns = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)[1]
        order = np.argsort(patterns, kind="stable")
        self._blocks = []
        for rows in np.split(order, np.flatnonzero(np.diff(patterns[order])) + 1):
            if len(rows):
                gaps = np.flatnonzero(numbers[rows[0]] >= 0)
                root = _correlation_root(precision[np.ix_(gaps, gaps)])
                self._blocks.append((numbers[np.ix_(rows, gaps)], root))

    def mix(self, normal: np.ndarray) -> None:
        """Correlate the (m,) numbers of the gaps, in place."""
        for cells, root in self._blocks:
            normal[cells] = normal[cells] @ root


def _correlation_root(precision: np.ndarray) -> np.ndarray:
    """The symmetric square root of the correlation matrix that has this precision."""
    covariance = np.linalg.inv(precision)
    deviations = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(deviations, deviations))
    return ((vectors * np.sqrt(values.clip(0))) @ vectors.T).astype(np.float32)
