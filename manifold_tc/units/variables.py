"""Finding the mode whose slices are different quantities, each in a unit of its own.

The evidence is the *contrast* of a mode: the logarithm of the factor by which its slices differ in
spread, or in centre beside their spread. Scaling slices apart changes what a fit minimises, so in
general they must differ widely. The columns of a table are the exception: they seldom share a unit,
so a small contrast is enough, and so are a few entries in each.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..data.entries import slice_counts
from ..data.observations import Observations
from .standard import BULK, is_smooth

#: A mode with more slices than this is not taken for a list of variables without strong evidence.
MOST_COLUMNS = 64
#: A spread below this share of a slice's values is rounding error.
NO_SPREAD = 1e-14

# Unless its columns have names, a table has at least so many rows for each.
_ROWS_PER_COLUMN = 4
# The factors by which slices in general, and a table's columns, must differ.
_SLICE_FACTOR = 30
_COLUMN_FACTOR = 2.5
# The columns are preferred to another mode unless that differs by this factor more.
_COLUMN_PREFERENCE = 2
# The range of the spreads is taken between these quantiles.
_SPREAD_RANGE = (0.1, 0.9)
# With this weight, centres ten typical spreads apart differ by `_SLICE_FACTOR`.
_CENTRE_WEIGHT = 3
# A mode is sparse if more than this share of its slices have fewer than so many entries. A slice
# with under half as many, or half as many as the fullest, is left out of the contrast.
_ENOUGH_ENTRIES = 8
_SPARSE_SHARE = 0.1
# Fewer slices can look smooth by chance.
_TREND_SLICES = 12
# Entries that are enough for quantiles, and sort quickly: in all, and for each slice.
_SAMPLE = 300_000
_SAMPLE_PER_SLICE = 100
_TINY = 1e-300


class Nomination(NamedTuple):
    """A `mode` that may list variables, and whether it `is_likely` enough to win a tie."""

    mode: int
    is_likely: bool


def column_mode(obs: Observations) -> int | None:
    """Find the mode that is shaped or labelled like a table's columns.

    Parameters
    ----------
    obs : Observations

    Returns
    -------
    int or None
        A matrix's last mode if it has names, or else the last mode (of a matrix, the shorter one)
        if it is short beside the rest.
    """
    shape = obs.shape
    if len(shape) == 2 and 1 < shape[1] <= MOST_COLUMNS and _has_names(obs, 1):
        is_transposed = _has_names(obs, 0) and _ROWS_PER_COLUMN * shape[0] <= shape[1]
        return 0 if is_transposed and shape[0] > 1 else 1
    mode = int(np.argmin(shape)) if len(shape) == 2 else len(shape) - 1
    rows = math.prod(shape) // shape[mode]
    return mode if 1 < shape[mode] <= min(MOST_COLUMNS, rows / _ROWS_PER_COLUMN) else None


def _has_names(obs: Observations, mode: int) -> bool:
    """Whether the slices of a mode are labelled by text."""
    labels = obs._axes.labels[mode] if obs._axes.labels else None
    return labels is not None and isinstance(labels[0], str)


def nominate_modes(obs: Observations) -> list[Nomination]:
    """Find the modes whose slices differ enough to have their own units.

    Parameters
    ----------
    obs : Observations

    Returns
    -------
    list of Nomination
        The likeliest first. A table's rows differ too, if only some of them have a giant column.
    """
    columns = column_mode(obs)
    is_matrix = len(obs.shape) == 2
    contrasts = []
    for mode in range(len(obs.shape)):
        may_be_sparse = mode == columns or (is_matrix and mode == 1)
        contrasts.append(_contrast(obs, mode, may_be_sparse))
    wide = math.log(_SLICE_FACTOR)
    enough = max(math.log(_COLUMN_FACTOR), max(contrasts) - math.log(_COLUMN_PREFERENCE))
    if columns is not None and contrasts[columns] > enough:
        # The slices of any tensor of low rank differ somewhat.
        return [Nomination(columns, is_likely=is_matrix or contrasts[columns] > wide)]
    by_contrast = np.argsort(contrasts)[::-1].tolist()
    return [Nomination(mode, is_likely=True) for mode in by_contrast if contrasts[mode] > wide]


def largest_in_slices(values: np.ndarray, slices: np.ndarray, count: int) -> np.ndarray:
    """Find the largest absolute value in each of `count` slices, or 1 where that is 0.

    Dividing by it keeps the squares of extreme values finite.
    """
    largest = np.zeros(count)
    np.maximum.at(largest, slices, np.abs(values))
    return np.where(largest > 0, largest, 1.0)


def _contrast(obs: Observations, mode: int, may_be_sparse: bool) -> float:
    """Measure the contrast of a mode. It is 0 where the entries cannot show one."""
    counts = slice_counts(obs, mode)
    if np.count_nonzero(counts) < 2:
        return 0.0
    is_sparse = np.quantile(counts[counts > 0], _SPARSE_SHARE) < _ENOUGH_ENTRIES
    if is_sparse and not may_be_sparse:
        return 0.0
    slices = obs.indices[:, mode]
    values = obs.values
    sample_size = max(_SAMPLE, _SAMPLE_PER_SLICE * len(counts))
    if len(obs) > sample_size:
        sample = np.random.default_rng(0).choice(len(obs), sample_size, replace=False)
        slices, values = slices[sample], values[sample]
        counts = np.bincount(slices, minlength=len(counts))
    # Each slice is divided by its own size, or a giant would round the others to 0.
    sizes = largest_in_slices(values, slices, len(counts))
    centres, spreads = _centres_and_spreads(values / sizes[slices], slices, counts)

    is_counted = counts >= min(_ENOUGH_ENTRIES, counts.max()) / 2
    is_varied = is_counted & (spreads > NO_SPREAD)
    if is_varied.sum() < 2:
        return 0.0
    log_spreads = np.log(spreads[is_varied]) + np.log(sizes[is_varied])
    if len(log_spreads) >= _TREND_SLICES and is_smooth(log_spreads):
        return 0.0  # a size that changes smoothly is a signal, not a unit
    typical = float(np.median(log_spreads))
    centres = (centres * (sizes / sizes.max()))[is_counted]
    log_distance = math.log(_CENTRE_WEIGHT * centres.std() + _TINY) + math.log(sizes.max())
    spread_range = float(np.ptp(np.quantile(log_spreads, _SPREAD_RANGE)))
    contrast = max(spread_range, log_spreads.max() - typical, log_distance - typical)
    if is_sparse:
        # Among many sparse slices some differ by chance. The logarithm of a spread of n entries
        # errs by about 1 / √n, and the largest of k such errors is √(2 ln k) times that.
        contrast -= math.sqrt(2 * math.log(len(log_spreads)) / np.median(counts[is_varied]))
    return contrast


def _centres_and_spreads(
    values: np.ndarray, slices: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give each slice's median, and a spread from quantiles, so that no outlier passes for a unit.

    Where those quantiles coincide, the spread is the standard deviation.
    """
    means = np.bincount(slices, values, len(counts)) / counts.clip(1)
    squares = np.bincount(slices, (values - means[slices]) ** 2, len(counts))
    deviations = np.sqrt(squares / (counts - 1).clip(1))
    ranked = values[np.lexsort((values, slices))]
    starts = np.cumsum(counts) - counts
    low, middle, high = (
        ranked.take(starts + np.rint(share * (counts - 1)).astype(int), mode="clip")
        for share in BULK
    )
    return middle, np.where(high > low, (high - low) / 2, deviations)
