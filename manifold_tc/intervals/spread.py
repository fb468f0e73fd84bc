"""How large a model's error is likely to be, cell by cell: a log-linear model of its size.

    log(scale) = Σ slope · feature

The features are the predicted value, how fast that changes from cell to cell, and *maps*: arrays
that broadcast over the tensor, such as the count and the mean residual of each slice.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..data.indices import pick
from ..data.observations import Observations, take

#: A model's (m,) standard values at (m, K) indices.
Predict = Callable[[np.ndarray], np.ndarray]
#: The modes that a map varies along, and the deviation of its moving window along ordered ones.
MapLayout = tuple[tuple[int, ...], float]

# Cross-fitting keeps an entry's error out of its own scale.
_FOLDS = 5
# Rows of features at a time, which bounds memory.
_BLOCK = 2**16
# One knot, the rate of change and the constant.
_BARE_FEATURES = 3
#: Quantiles of the prediction between which the log of the scale is linear. The ends need more.
KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)
# Added to the squared change, so that its log is finite. Saved models rely on this value.
_FLAT = 0.05
# Errors are capped at 5 times their 80% quantile, so that outliers set no width.
_ERROR_CAP = 5.0
_BULK = 0.8
# Of a typical error: the exact fill of a stuck series must not bend the slopes.
_FLOOR = 0.05
# Quantiles of the fitted scales, beyond which none is extrapolated.
_LIMITS = (0.002, 0.998)
# Following the error in full widens some intervals by more than their coverage repays. So the
# scale is raised to the power that gives the narrowest intervals at levels around 90%.
_POWERS = (0.4, 0.55, 0.7, 0.85, 1.0)
_LEVELS = np.linspace(0.86, 0.94, 9)
# In holes, the log of the scale may pass the largest fitted one by this much.
_HEADROOM = 1.0
# Each slope is shrunk as this many entries with no effect would shrink it.
_RIDGE = 20
# A feature of less variance gets little slope. The refit shifts some by more than their range.
_LEAST_VARIANCE = 0.005
# Fisher scoring, damped and clipped against overshoot.
_STEPS = 12
_DAMPING = 0.8
_LOG_LIMIT = 20
# These bound the maps' time, and the saved model's size. A sparser map is nearly all empty.
_MOST_ENTRIES = 2_000_000
_MOST_CELLS = 2_000_000
_CELLS_PER_ENTRY = 25
# In mean residuals, so that one outlier does not mark its slice.
_RESIDUAL_CAP = 10.0
# A window holds enough entries for a local mean, and is still local.
_WINDOW_ENTRIES = 5
_WIDEST = 20.0
# √(2π): the area under a Gaussian window of unit deviation and height.
_GAUSSIAN_AREA = 2.5


@dataclass(frozen=True, eq=False)
class Spread:
    """A log-linear model of the absolute error.

    Its features are the predicted value, how fast that changes along the `ordered` modes, and
    `maps` (which broadcast) of how many entries lie nearby and how well they were fitted.
    """

    shape: tuple[int, ...]
    maps: tuple[np.ndarray, ...]
    knots: np.ndarray
    ordered: tuple[int, ...]
    unit: float
    slopes: np.ndarray
    limits: tuple[float, float] = (0.0, 0.0)

    def features(self, predict: Predict, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One row for each of `indices`, where the model has `values`."""
        columns = [pick(table, indices) for table in self.maps]
        columns += [np.interp(values, self.knots, row) for row in np.eye(len(self.knots))]
        change = np.zeros(len(indices))
        for mode, step in itertools.product(self.ordered, (-1, 1)):
            moved = indices.copy()
            moved[:, mode] = (moved[:, mode] + step).clip(0, self.shape[mode] - 1)
            change += ((predict(moved) - values) / self.unit) ** 2
        return np.column_stack([*columns, 0.5 * np.log(change + _FLAT), np.ones(len(indices))])

    def at(self, predict: Predict, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The scale of the error at `indices`."""
        logs = np.empty(len(indices))
        for first in range(0, len(indices), _BLOCK):
            rows = slice(first, first + _BLOCK)
            logs[rows] = self.features(predict, indices[rows], values[rows]) @ self.slopes
        return self.unit * np.exp(logs.clip(*self.limits))


def constant_spread(shape: tuple[int, ...]) -> Spread:
    """A scale of 1 everywhere."""
    return Spread(shape, (), np.zeros(1), (), 1.0, np.zeros(_BARE_FEATURES))


def typical_size(sizes: np.ndarray) -> float:
    """Return the mean of absolute errors, with the largest capped."""
    return float(np.minimum(sizes, _ERROR_CAP * np.quantile(sizes, _BULK)).mean())


def fit_slopes(
    features: np.ndarray, sizes: np.ndarray, groups: np.ndarray, in_holes: bool
) -> tuple[np.ndarray, tuple[float, float], np.ndarray]:
    """Regress the sizes of held-out errors on their features.

    Parameters
    ----------
    features : ndarray of shape (m, F)
    sizes : ndarray of shape (m,)
        Absolute errors, in units of the typical one.
    groups : ndarray of int, shape (m,)
        The errors of a group stay in one fold.
    in_holes : bool
        Whether real gaps may lie deeper than these. Then the scale follows the errors in full.

    Returns
    -------
    slopes : ndarray of shape (F,)
    limits : (float, float)
        For the log of the scale.
    scales : ndarray of shape (m,)
        Each from the folds without its entry, so that the same entries can calibrate intervals.
    """
    folds = groups % _FOLDS
    if np.bincount(folds).max() >= len(sizes) / 2:
        folds = np.arange(len(sizes)) % _FOLDS
    logs, slopes = np.empty(len(sizes)), np.zeros(features.shape[1])
    for fold in range(_FOLDS):
        own = _regress(features[folds != fold], np.maximum(sizes[folds != fold], _FLOOR))
        logs[folds == fold] = features[folds == fold] @ own
        slopes += own / _FOLDS
    low, high = np.quantile(logs, _LIMITS).tolist()
    logs = logs.clip(low, high)
    if in_holes:
        return slopes, (low, high + _HEADROOM), np.exp(logs)

    def width(power: float) -> float:
        scales = np.exp(power * logs)
        return float(scales.mean() * np.quantile(sizes / scales, _LEVELS).mean())

    power = min(_POWERS, key=width)
    return power * slopes, (power * low, power * high), np.exp(power * logs)


def _regress(features: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Ridge gamma regression with a log link. The last feature is the constant."""
    means = np.append(features[:, :-1].mean(axis=0), 0.0)
    centred = features - means
    floor = 1.0 + _LEAST_VARIANCE * len(sizes)
    ridge = np.append(_RIDGE * centred[:, :-1].var(axis=0) + floor, 0.0)
    inverse = np.linalg.inv(centred.T @ centred + np.diag(ridge))
    slopes = np.zeros(len(ridge))
    for _ in range(_STEPS):
        logs = (centred @ slopes).clip(-_LOG_LIMIT, _LOG_LIMIT)
        excess = np.minimum(sizes * np.exp(-logs), _ERROR_CAP) - 1
        slopes += _DAMPING * inverse @ (centred.T @ excess - ridge * slopes)
    slopes[-1] -= means @ slopes
    return slopes


def plan_maps(entries: Observations, ordered: tuple[int, ...]) -> tuple[MapLayout, ...]:
    """Choose the affordable maps: of slices, of fibres, and of a moving window over all cells."""
    modes = [mode for mode, size in enumerate(entries.shape) if size > 1]
    subsets: list[tuple[int, ...]] = [(mode,) for mode in modes]
    if len(modes) > 2:
        subsets += itertools.combinations(modes, len(modes) - 1)
    if ordered and len(modes) > 1:
        subsets.append(tuple(modes))
    count = min(len(entries), _MOST_ENTRIES)
    layouts = []
    for kept in subsets:
        cells = math.prod(entries.shape[mode] for mode in kept)
        if len(kept) > 1 and cells > min(_CELLS_PER_ENTRY * count, _MOST_CELLS):
            continue
        width = 0.0
        if smoothed := len(set(kept) & set(ordered)):
            side = (_WINDOW_ENTRIES * cells / count) ** (1 / smoothed)
            width = min(side / _GAUSSIAN_AREA, _WIDEST)
        layouts.append((kept, width))
    return tuple(layouts)


def residual_sizes(predict: Predict, entries: Observations) -> tuple[Observations, np.ndarray]:
    """Return the entries, or an even sample of very many, and the absolute residual of each."""
    if len(entries) > _MOST_ENTRIES:
        entries = take(entries, np.arange(0, len(entries), len(entries) // _MOST_ENTRIES + 1))
    return entries, np.abs(predict(entries.indices) - entries.values)


def residual_maps(
    entries: Observations, sizes: np.ndarray, layout: MapLayout, ordered: tuple[int, ...]
) -> list[np.ndarray]:
    """Map the log count of the entries, and the log mean of their residuals' relative `sizes`."""
    kept, width = layout
    shape = tuple(size if mode in kept else 1 for mode, size in enumerate(entries.shape))
    cells = math.prod(shape)
    where = pick(np.arange(cells).reshape(shape), entries.indices)
    counts = np.bincount(where, minlength=cells).reshape(shape) * 1.0
    sums = np.bincount(where, np.minimum(sizes, _RESIDUAL_CAP), cells).reshape(shape) * 1.0
    if width:
        from scipy.ndimage import gaussian_filter

        widths = [width if k in kept and k in ordered else 0.0 for k in range(len(shape))]
        volume = max(_GAUSSIAN_AREA * width, 1.0) ** np.count_nonzero(widths)  # the centre weighs 1
        counts, sums = (volume * gaussian_filter(table, widths) for table in (counts, sums))
    return [np.log(counts + 0.5), np.log((sums + 0.5) / (counts + 0.5))]
