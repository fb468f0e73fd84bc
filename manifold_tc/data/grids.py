"""Dense arrays with NaN in their gaps: their moments, and views of them as matrices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

#: A function from such an array to a full one.
Filler = Callable[[np.ndarray], np.ndarray]


def known_mean(values: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """The mean of what is not NaN, or 0 where all is, with the axes kept."""
    known = ~np.isnan(values)
    sums = np.sum(values, axis, where=known, keepdims=True)
    return sums / known.sum(axis, keepdims=True).clip(1)


def known_spread(values: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """The deviation of what is not NaN, or 1 where there is none, with the axes kept."""
    spread = np.sqrt(known_mean((values - known_mean(values, axis)) ** 2, axis))
    return np.where(spread > 1e-9, spread, 1.0)


def nearest_known(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the known positions before and after each one: -1 and n for none."""
    size = known.shape[-1]
    places = np.arange(size, dtype=np.int32)
    before, after = np.full(known.shape, -1, np.int32), np.full(known.shape, size, np.int32)
    before[..., 1:] = np.maximum.accumulate(np.where(known, places, -1), axis=-1)[..., :-1]
    backwards = np.minimum.accumulate(np.where(known, places, size)[..., ::-1], axis=-1)
    after[..., :-1] = backwards[..., ::-1][..., 1:]
    return before, after


def slices_as_rows(fill: Filler, mode: int) -> Filler:
    """`fill`, which takes a matrix with a row for each slice of `mode`, for the whole tensor."""

    def wrapped(grid: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(grid, mode, 0)
        return np.moveaxis(fill(moved.reshape(len(moved), -1)).reshape(moved.shape), 0, mode)

    return wrapped


def slices_as_columns(fill: Filler, mode: int) -> Filler:
    """`fill`, which takes a table with a column for each slice of `mode`, for the whole tensor."""
    return slices_as_rows(lambda matrix: fill(np.ascontiguousarray(matrix.T)).T, mode)
