"""Combine the results of several filled copies, by Rubin's rules.

With m copies, the mean variance W within them, and the variance B between their estimates, the
mean estimate has the variance

    T = W + (1 + 1/m) B,    on (m − 1) / λ² degrees of freedom, where λ = (1 + 1/m) B / T.

See Rubin, *Multiple Imputation for Nonresponse in Surveys*, and for an analysis that has few
degrees of freedom itself, Barnard and Rubin, *Small-sample degrees of freedom with multiple
imputation*.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from ..intervals.conformal import check_level
from ..io.sources import is_a

# The dimension of the copies in a NetCDF file that the command wrote.
_DRAW = "draw"


@dataclass(frozen=True, eq=False, repr=False)
class Pooled:
    """What `pool` gives. Each attribute is shaped and labelled like one copy's estimates.

    Attributes
    ----------
    estimate, standard_error
    df
        The degrees of freedom of Student's distribution for their ratio.
    missing_information
        The share of the information about the estimate that the gaps have cost.
    """

    estimate: Any
    standard_error: Any
    df: Any
    missing_information: Any

    def interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """The `(lower, upper)` ends of a confidence interval at `level`."""
        check_level(level)
        df, share = np.asarray(self.df), (1 + level) / 2
        quantile = np.where(np.isinf(df), ndtri(share), stdtrit(df, share))[()]
        reach = self.standard_error * quantile
        return self.estimate - reach, self.estimate + reach

    def __repr__(self) -> str:
        columns = self.estimate, self.standard_error, *self.interval(), self.df
        table = np.column_stack([np.ravel(c) for c in (*columns, self.missing_information)])
        labels = self.estimate.index if is_a(self.estimate, "pandas", "Series") else None
        names = [str(name) for name in (range(len(table)) if labels is None else labels)]
        width = max(map(len, names), default=0)
        titles = "estimate", "std. error", "2.5%", "97.5%", "df", "missing"
        lines = [" " * width + "".join(f"{title:>12}" for title in titles)]
        for name, row in zip(names, table, strict=True):
            lines.append(name.ljust(width) + "".join(f"{value:12.4g}" for value in row))
        return "\n".join(lines)


def pool(
    estimates: Iterable[Any], variances: Iterable[Any] | float, df: float | None = None
) -> Pooled:
    """Combine one analysis of each copy from `Completion.draws`, by Rubin's rules.

    Parameters
    ----------
    estimates : array_like of shape (m,) or (m, ...)
        One row for each of m copies. Labels of pandas and xarray are matched, and kept. The copies
        of one DataArray lie along its dimension ``draw``, or else its first.
    variances : array_like
        The squares of their standard errors, in the same shape, or a covariance matrix for each
        copy. Give 0 for a quantity that complete data would give exactly, such as a total.
    df : float, optional
        The degrees of freedom of the analysis without gaps, such as a regression's rows less its
        coefficients. Give it for a small sample.

    Returns
    -------
    Pooled
        With ``estimate``, ``standard_error``, ``df``, ``missing_information`` and
        ``interval(level)``.

    Examples
    --------
    >>> pooled = pool([1.0, 2.0, 3.0], [1.0, 1.0, 1.0])
    >>> print(pooled.estimate, round(pooled.standard_error**2, 3))
    2.0 2.333
    """
    if df is not None and not (isinstance(df, Real) and df > 0):
        raise ValueError(f"df must be a positive number; got {df!r}.")
    rows = _rows(estimates, "estimates")
    if len(rows) < 2:
        raise ValueError(f"Pooling needs the results of at least 2 copies; got {len(rows)}.")
    first = rows[0]
    values = _stacked(rows, first, "estimates")
    if isinstance(variances, Real) and variances == 0:
        variances = np.zeros(values.shape)
    within = _matching(_stacked(_rows(variances, "variances"), first, "variances"), values.shape)

    count = len(values)
    added = (1 + 1 / count) * (values - values[0]).var(axis=0, ddof=1)
    total = within.mean(axis=0) + added
    share = added / np.where(total > 0, total, 1.0)
    freedom = _degrees_of_freedom(share, count, math.inf if df is None else df)
    missing = share + (1 - share) * 2 / (freedom + 3)
    results = values.mean(axis=0), np.sqrt(total), freedom, np.where(share > 0, missing, 0.0)
    return Pooled(*(_labelled(result, first) for result in results))


def _degrees_of_freedom(share: np.ndarray, count: int, complete: float) -> np.ndarray:
    """Barnard and Rubin's, where the gaps cause this `share` of the variance of `count` copies."""
    inverse = share**2 / (count - 1)
    if math.isfinite(complete):
        observed = (complete + 1) / (complete + 3) * complete * (1 - share)
        # With no variance within the copies, the analysis has none to estimate.
        inverse = inverse + 1 / np.where(share < 1, observed, math.inf)
    with np.errstate(divide="ignore"):
        return 1 / inverse


def _rows(results: Any, name: str) -> list[Any]:
    """List the result of each copy."""
    if is_a(results, "pandas", "DataFrame"):
        return [row for _, row in results.iterrows()]
    if is_a(results, "polars", "DataFrame"):
        return list(results.to_numpy())
    if is_a(results, "xarray", "DataArray") and _DRAW in results.dims:
        return list(results.drop_vars(_DRAW, errors="ignore").transpose(_DRAW, ...))
    try:
        return list(results)
    except TypeError:
        raise TypeError(f"{name} must have one row for each copy; got {results!r}.") from None


def _stacked(rows: list[Any], first: Any, name: str) -> np.ndarray:
    """Stack the copies' results as finite numbers, with labels in the order of the `first`."""
    rows = [_in_order(row, first, name) for row in rows]
    try:
        values = np.array([_real_numbers(row) for row in rows])
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be real numbers, equally many for each copy.") from None
    if not np.isfinite(values).all():
        copy = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(f"{name} must be finite, and those of copy {copy} are not.")
    return values


def _real_numbers(row: Any) -> np.ndarray:
    """Convert one copy's results to floats, with NaN for those that are masked."""
    if np.iscomplexobj(row):
        raise TypeError("A cast would drop the imaginary parts.")
    if np.ma.isMaskedArray(row):
        return np.ma.filled(row.astype(float), np.nan)
    return np.asarray(row, float)


def _in_order(row: Any, first: Any, name: str) -> Any:
    """Put one copy's results in the order of the `first` estimates, if both have labels."""
    if all(is_a(own, "pandas", "Series", "DataFrame") for own in (row, first)):
        # Beside a Series of estimates, a frame holds covariances, with their labels on both axes.
        wanted = first.axes if first.ndim == 2 else [first.index] * row.ndim
        for axis, (found, labels) in enumerate(zip(row.axes, wanted, strict=False)):
            row = row.take(_positions(found, labels, name), axis=axis)
    elif all(is_a(own, "xarray", "DataArray") for own in (row, first)):
        if not set(first.dims) <= set(row.dims):
            raise ValueError(f"The {name} of every copy must have the dimensions {first.dims}.")
        row = row.transpose(*first.dims, ...)
        for dim in first.dims:
            if dim in first.indexes and dim in row.indexes:
                row = row.isel({dim: _positions(row.indexes[dim], first.indexes[dim], name)})
    return row


def _positions(found: Any, labels: Any, name: str) -> np.ndarray:
    """Return where each of the `labels` is in the pandas Index `found`, which has the same ones."""
    if found.equals(labels):
        return np.arange(len(labels))
    if not (found.is_unique and len(found) == len(labels) and found.isin(labels).all()):
        raise ValueError(f"The {name} of every copy must have the same labels: {list(labels)}.")
    return found.get_indexer(labels)


def _matching(variances: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Check the variances against the estimates' `shape`. Covariances give their diagonals."""
    if len(shape) == 2 and variances.shape == (*shape, shape[1]):
        variances = np.diagonal(variances, axis1=1, axis2=2)
    if variances.shape != shape:
        raise ValueError(
            f"variances must have the shape of the estimates, {shape}; got {variances.shape}."
        )
    if (variances < 0).any():
        raise ValueError("variances must not be negative. Give the squared standard errors.")
    return variances


def _labelled(values: np.ndarray, like: Any) -> Any:
    """Give a result the labels of one copy's estimates. A lone number becomes a float."""
    if is_a(like, "pandas", "Series"):
        return type(like)(values, index=like.index)
    if is_a(like, "pandas", "DataFrame"):
        return type(like)(values, index=like.index, columns=like.columns)
    if is_a(like, "xarray", "DataArray"):
        return like.copy(data=values)
    return float(values) if np.ndim(values) == 0 else values
