"""The rows of a table that are most like each row, where rows have gaps."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..kernels.runtime import run_tasks

_CANDIDATES = 5000  # rows searched for neighbours, so that the cost stays linear
_NUMBER_BITS = 2 ** _CANDIDATES.bit_length() - 1  # leaves a distance three digits
_POOL_PER_NEIGHBOR = 4  # with fewer candidates, the neighbours would not be near
_BLOCK = 256  # rows handled together, which bounds memory
_GAP_WEIGHT = 0.06  # in a distance, an estimated value counts for less than an observed one


def quantiles(table: np.ndarray) -> np.ndarray:
    """Each value's place in its column, from 0 to 1. Equal values share a place."""
    places = np.empty(table.shape, np.float32)
    for column, values in enumerate(table.T):
        _, numbers, counts = np.unique(values, return_inverse=True, return_counts=True)
        places[:, column] = ((np.cumsum(counts) - counts / 2) / len(table))[numbers]
    return places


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
    features = np.hstack([places[pool] ** 2, -2 * places[pool], np.ones((len(pool), 1), "f4")])
    numbers = np.arange(len(pool), dtype=np.int32)

    def block(first: int) -> np.ndarray:
        rows = slice(first, first + _BLOCK)
        trust = np.where(known[rows], np.float32(1), np.float32(_GAP_WEIGHT))
        pulls = trust * places[rows]
        lengths = np.sum(pulls * places[rows], axis=1, keepdims=True)
        distances = np.hstack([trust, pulls, lengths]) @ features.T
        own = np.flatnonzero((pool >= first) & (pool < rows.stop))
        distances[pool[own] - first, own] = np.inf
        # Each distance carries its row's number in its last bits: values sort faster than indices.
        keys = distances.view(np.int32)
        keys &= ~_NUMBER_BITS
        keys |= numbers
        keys.partition(count)
        return predict(rows, pool[np.sort(keys[:, :count]) & _NUMBER_BITS])

    return np.concatenate(run_tasks(block, [(at,) for at in range(0, len(filled), _BLOCK)]), -2)
