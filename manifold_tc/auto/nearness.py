"""The rows of a table that are most like each row, where rows have gaps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.runtime import run_tasks

_CANDIDATES = 5000  # rows searched for neighbours, so that the cost stays linear
_POOL_PER_NEIGHBOR = 4  # with fewer candidates, the neighbours would not be near
_BLOCK = 256  # rows handled together, which bounds memory
_GAP_WEIGHT = 0.06  # in a distance, an estimated value counts for less than an observed one


def quantiles(table: np.ndarray) -> np.ndarray:
    """Each value's place in its column, from 0 to 1. Equal values share a place."""
    columns = [
        np.searchsorted(ranked, column) + np.searchsorted(ranked, column, "right")
        for column, ranked in zip(table.T, np.sort(table.T), strict=True)
    ]
    return np.column_stack(columns).astype(np.float32) / (2 * len(table))


def from_neighbors(
    predict: Callable[[slice, np.ndarray], np.ndarray],
    filled: np.ndarray,
    known: np.ndarray,
    most: int,
) -> np.ndarray:
    """``predict(rows, nearest)`` for each block of rows, joined along its last axis but one.

    `nearest` lists up to `most` other rows for each, the nearest first. Distances mix values with
    quantiles, so that the tail of a skewed column does not decide alone.
    """
    places = filled + np.float32(12**0.5) * quantiles(filled)
    pool = np.unique(np.linspace(0, len(filled) - 1, _CANDIDATES).astype(np.int64))
    count = min(most, len(pool) // _POOL_PER_NEIGHBOR)
    features = np.hstack([places[pool] ** 2, -2 * places[pool]])

    def block(first: int) -> np.ndarray:
        rows = slice(first, first + _BLOCK)
        trust = np.where(known[rows], np.float32(1), np.float32(_GAP_WEIGHT))
        distances = np.hstack([trust, trust * places[rows]]) @ features.T
        own = np.flatnonzero((pool >= first) & (pool < rows.stop))
        distances[pool[own] - first, own] = np.inf
        nearest = np.argpartition(distances, count, axis=1)[:, :count]
        order = np.take_along_axis(distances, nearest, 1).argsort(axis=1)
        return predict(rows, pool[np.take_along_axis(nearest, order, 1)])

    return np.concatenate(run_tasks(block, [(at,) for at in range(0, len(filled), _BLOCK)]), -2)
