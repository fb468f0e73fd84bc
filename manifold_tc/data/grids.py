"""Dense arrays with NaN in their gaps: their moments, their neighbours, and views as matrices."""

from __future__ import annotations

import numpy as np

_LONGEST_SHORT_GAP = 3


def known_mean(values: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """Average what is not NaN.

    Parameters
    ----------
    values : ndarray
    axis : int, tuple of int or None

    Returns
    -------
    ndarray
        With those axes kept, at length 1. It is 0 where all is NaN.
    """
    known = ~np.isnan(values)
    sums = np.sum(values, axis, where=known, keepdims=True)
    return sums / known.sum(axis, keepdims=True).clip(1)


def known_spread(values: np.ndarray, axis: int | tuple[int, ...] | None) -> np.ndarray:
    """Take the standard deviation of what is not NaN.

    Parameters
    ----------
    values : ndarray
    axis : int, tuple of int or None

    Returns
    -------
    ndarray
        With those axes kept, at length 1. It is 1 where the values do not vary.
    """
    spread = np.sqrt(known_mean((values - known_mean(values, axis)) ** 2, axis))
    return np.where(spread > 1e-9, spread, 1.0)


def nearest_known(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each cell's known neighbours along the last axis, other than itself.

    Parameters
    ----------
    known : ndarray of bool, shape (..., n)

    Returns
    -------
    before, after : ndarray of int, shape (..., n)
        Their positions, or -1 and n where there is none.
    """
    size = known.shape[-1]
    places = np.arange(size, dtype=np.int32)
    before, after = np.full(known.shape, -1, np.int32), np.full(known.shape, size, np.int32)
    before[..., 1:] = np.maximum.accumulate(np.where(known, places, -1), axis=-1)[..., :-1]
    backwards = np.minimum.accumulate(np.where(known, places, size)[..., ::-1], axis=-1)
    after[..., :-1] = backwards[..., ::-1][..., 1:]
    return before, after


def straight_lines(grid: np.ndarray, mode: int, places: np.ndarray | None = None) -> np.ndarray:
    """Interpolate each cell between the known ones on either side of it, itself left out.

    Parameters
    ----------
    grid : ndarray
    mode : int
        The axis along which the lines run.
    places : ndarray, optional
        The rising coordinates along it. By default they are evenly spaced.

    Returns
    -------
    ndarray
        Of the grid's shape. Beyond the first or last known cell it has that cell's value, and it is
        NaN where a fibre has no other known cell.
    """
    fibres = np.moveaxis(grid, mode, -1)
    size = fibres.shape[-1]
    places = np.arange(size, dtype=float) if places is None else places
    before, after = nearest_known(~np.isnan(fibres))
    before, after = np.where(before < 0, after, before), np.where(after == size, before, after)
    alone = before == size
    before, after = before.clip(0, size - 1), after.clip(0, size - 1)
    left, right = (np.take_along_axis(fibres, side, -1) for side in (before, after))
    span = places[after] - places[before]
    share = (places - places[before]) / np.where(span > 0, span, np.inf)
    return np.moveaxis(np.where(alone, np.nan, left + share * (right - left)), -1, mode)


def bridge_short_gaps(grid: np.ndarray, mode: int) -> np.ndarray:
    """Fill the gaps of up to three cells with straight lines, and leave the longer ones.

    Parameters
    ----------
    grid : ndarray
    mode : int
        The axis along which the lines run.

    Returns
    -------
    ndarray
        Of the grid's shape.
    """
    before, after = nearest_known(np.moveaxis(~np.isnan(grid), mode, -1))
    short = np.moveaxis(after - before <= _LONGEST_SHORT_GAP + 1, -1, mode)
    return np.where(np.isnan(grid) & short, straight_lines(grid, mode), grid)


def moving_sums(values: np.ndarray, reach: int) -> np.ndarray:
    """Sum along the first axis, in a window around each position.

    Parameters
    ----------
    values : ndarray
        With no NaN.
    reach : int
        The positions on each side of the centre. The ends of the array cut a window short.

    Returns
    -------
    ndarray
        Of the same shape.
    """
    totals = np.zeros((len(values) + 1, *values.shape[1:]))
    np.cumsum(values, axis=0, out=totals[1:])
    centres = np.arange(len(values))
    return totals[(centres + reach + 1).clip(max=len(values))] - totals[(centres - reach).clip(0)]


def as_series(grid: np.ndarray, mode: int) -> np.ndarray:
    """Lay out the fibres along a mode as the columns of a matrix.

    Parameters
    ----------
    grid : ndarray
    mode : int

    Returns
    -------
    ndarray of shape (grid.shape[mode], fibres)
    """
    return np.moveaxis(grid, mode, 0).reshape(grid.shape[mode], -1)


def from_series(series: np.ndarray, mode: int, shape: tuple[int, ...]) -> np.ndarray:
    """Undo `as_series`.

    Parameters
    ----------
    series : ndarray of shape (shape[mode], fibres)
    mode : int
    shape : tuple of int

    Returns
    -------
    ndarray of that shape
    """
    return np.moveaxis(series.reshape(shape[mode], *shape[:mode], *shape[mode + 1 :]), 0, mode)
