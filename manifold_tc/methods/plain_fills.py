"""The usual ways to fill a gap by hand, for `compare` to put beside the methods.

Both work on one *series* at a time: the entries that differ only in their position along one
mode, which is time where there is one. They need no dense array.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..data.indices import row_keys
from ..data.observations import Observations


def series_means(train: Observations, at: np.ndarray, mode: int) -> np.ndarray:
    """Predict each entry by the mean of its series.

    Parameters
    ----------
    train : Observations
    at : ndarray of int, shape (m, K)
        The entries to predict.
    mode : int
        The mode along which the series run.

    Returns
    -------
    ndarray of shape (m,)
        For an empty series, the mean of its slice of the last mode, which lists a table's columns.
        If that is empty too, the mean of all entries.
    """
    predicted = np.full(len(at), np.average(train.values, weights=train.weights))
    by_column = (train.indices[:, -1], at[:, -1])
    for own, asked in (by_column, _series_numbers(train, at, mode)):
        means = _group_means(train, own, asked)
        predicted = np.where(np.isnan(means), predicted, means)
    return predicted


def interpolated(train: Observations, at: np.ndarray, mode: int) -> np.ndarray:
    """Predict each entry by the straight line between its neighbours in its series.

    Parameters
    ----------
    train, at, mode
        As in `series_means`. The labels of `mode` give the distances, if they are times or numbers.

    Returns
    -------
    ndarray of shape (m,)
        Beyond either end of a series its nearest value, and for an empty one `series_means`.
    """
    own, asked = _series_numbers(train, at, mode)
    own_times, asked_times = train.indices[:, mode], at[:, mode]
    coordinates = train._axes.coordinates(mode)
    if coordinates is not None and np.isfinite(coordinates).all():
        own_times, asked_times = coordinates[own_times], coordinates[asked_times]

    # One key orders the entries by series and then by time.
    ranks = np.unique(np.concatenate([own_times, asked_times]), return_inverse=True)[1]
    keys = np.concatenate([own, asked]) * len(ranks) + ranks
    order = np.argsort(keys[: len(own)])
    place = np.searchsorted(keys[order], keys[len(own) :])
    before, after = order[np.maximum(place - 1, 0)], order[np.minimum(place, len(own) - 1)]
    before = np.where(own[before] == asked, before, after)
    after = np.where(own[after] == asked, after, before)

    span = own_times[after] - own_times[before]
    share = np.divide(asked_times - own_times[before], span, np.zeros(len(at)), where=span != 0)
    line = train.values[before] + share * (train.values[after] - train.values[before])
    return np.where(own[before] == asked, line, series_means(train, at, mode))


#: Each plain fill, by the name that `compare` takes.
PLAIN_FILLS: dict[str, Callable[[Observations, np.ndarray, int], np.ndarray]] = {
    "linear": interpolated,
    "mean": series_means,
}


def _series_numbers(
    train: Observations, at: np.ndarray, mode: int
) -> tuple[np.ndarray, np.ndarray]:
    """Number the series from 0, and give that of each training entry and of each row of `at`."""
    both = np.vstack([train.indices, at]).astype(np.int64)
    both[:, mode] = 0
    numbers = np.unique(row_keys(list(both.T), train.shape), return_inverse=True)[1]
    return numbers[: len(train)], numbers[len(train) :]


def _group_means(train: Observations, own: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """The weighted mean of the entries whose group in `own` is each of `asked`, or NaN."""
    groups, members = np.unique(own, return_inverse=True)
    weights = np.ones(len(train)) if train.weights is None else train.weights
    sums = np.zeros(len(groups), np.result_type(train.values, np.float64))
    np.add.at(sums, members, weights * train.values)
    means = sums / np.bincount(members, weights)
    place = np.minimum(np.searchsorted(groups, asked), len(groups) - 1)
    return np.where(groups[place] == asked, means[place], np.nan)
