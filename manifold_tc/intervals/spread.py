"""How large a model's error is likely to be, entry by entry."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..data.indices import pick
from ..data.observations import Observations, take

Predictor = Callable[[np.ndarray], np.ndarray]

_FOLDS = 5  # of the cross-fitting that keeps an entry's error out of its own scale
_FEWEST = 30  # held-out errors; fewer get one width for all
_BLOCK = 2**16  # rows of features at a time, which bounds memory
_BARE_FEATURES = 3  # one knot, the rate of change and the constant
_KNOTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99)  # quantiles of the prediction, closer at the ends
_FLAT = 0.05  # added to the squared change, so that its log is finite. Saved models rely on it
_ERROR_CAP, _BULK = 5.0, 0.8  # errors are capped at 5 typical ones, so that outliers set no width
_FLOOR = 0.05  # of a typical error: the exact fill of a stuck series must not bend the slopes
_LIMITS = (0.002, 0.998)  # quantiles of the fitted scales, beyond which none is extrapolated
# Following the error in full widens some intervals by more than their coverage repays. So the
# scale is raised to the power that gives the narrowest intervals at levels around 90%.
_POWERS, _LEVELS = (0.4, 0.55, 0.7, 0.85, 1.0), np.linspace(0.86, 0.94, 9)
_HEADROOM = 1.0  # on the log of the scale, beyond the largest fitted one
_UNINFORMED = 1.0  # standard deviation: the mean errs no more on average, so widening ends here
_RIDGE = 20  # shrinks each slope as this many entries with no effect would
_STEPS, _DAMPING, _LOG_LIMIT = 12, 0.8, 20  # Fisher scoring, damped and clipped against overshoot
# The maps of counts and residuals.
_MOST_ENTRIES, _MOST_CELLS = 2_000_000, 2_000_000  # bound their time, and the saved model's size
_CELLS_PER_ENTRY = 25  # a sparser map is nearly all empty
_RESIDUAL_CAP = 10.0  # in mean residuals, so that one outlier does not mark its slice
_WINDOW_ENTRIES, _WIDEST = 5, 20.0  # enough for a local mean, in a window that is still local
_GAUSSIAN_AREA = 2.5  # √(2π): the area under a window of unit deviation and height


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

    def features(self, predict: Predictor, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """One row for each of `indices`, where the model has `values`."""
        columns = [pick(table, indices) for table in self.maps]
        columns += [np.interp(values, self.knots, row) for row in np.eye(len(self.knots))]
        change = np.zeros(len(indices))
        for mode, step in itertools.product(self.ordered, (-1, 1)):
            moved = indices.copy()
            moved[:, mode] = (moved[:, mode] + step).clip(0, self.shape[mode] - 1)
            change += ((predict(moved) - values) / self.unit) ** 2
        return np.column_stack([*columns, 0.5 * np.log(change + _FLAT), np.ones(len(indices))])

    def at(self, predict: Predictor, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The scale of the error at `indices`."""
        logs = np.empty(len(indices))
        for first in range(0, len(indices), _BLOCK):
            rows = slice(first, first + _BLOCK)
            logs[rows] = self.features(predict, indices[rows], values[rows]) @ self.slopes
        return self.unit * np.exp(logs.clip(*self.limits))

    def widened(self, logs: np.ndarray) -> Spread:
        """This model of standard errors, with a map of `logs` added to the log of its scale."""
        low, high = self.limits
        most = min(high + float(logs.max()), math.log(_UNINFORMED / self.unit))
        return replace(
            self,
            maps=(logs.astype(np.float16), *self.maps),
            slopes=np.append(1.0, self.slopes),
            limits=(low, max(high, most)),
        )


def constant_spread(shape: tuple[int, ...]) -> Spread:
    """A scale of 1 everywhere."""
    return Spread(shape, (), np.zeros(1), (), 1.0, np.zeros(_BARE_FEATURES))


def fit_spread(
    predict: Predictor,
    train: Observations,
    indices: np.ndarray,
    sizes: np.ndarray,
    ordered: tuple[int, ...],
    hints: tuple[np.ndarray, ...] = (),
    groups: np.ndarray | None = None,
    deep: bool = False,
) -> tuple[Spread, np.ndarray]:
    """A model of the error `sizes` at held-out `indices`, and its scale at each of them.

    The scales are cross-fitted, so the same entries can calibrate the intervals too. `hints` are
    further maps, and errors in one of the `groups` stay in one fold. Holes may be `deep`.
    """
    unit = float(np.minimum(sizes, _ERROR_CAP * np.quantile(sizes, _BULK)).mean())
    if len(sizes) < _FEWEST or unit == 0:
        return constant_spread(train.shape), np.ones(len(sizes))
    values = predict(indices)
    knots = np.unique(np.quantile(values, _KNOTS))
    maps = (*_maps(predict, train, ordered), *(hint.astype(np.float16) for hint in hints))
    spread = Spread(train.shape, maps, knots, ordered, unit, np.zeros(0))
    features = spread.features(predict, indices, values)
    folds = np.arange(len(sizes)) % _FOLDS
    if groups is not None and np.bincount(groups % _FOLDS).max() < len(sizes) / 2:
        folds = groups % _FOLDS
    logs, slopes = np.empty(len(sizes)), np.zeros(features.shape[1])
    for fold in range(_FOLDS):
        own = _regress(features[folds != fold], np.maximum(sizes[folds != fold] / unit, _FLOOR))
        logs[folds == fold] = features[folds == fold] @ own
        slopes += own / _FOLDS
    low, high = np.quantile(logs, _LIMITS).tolist()
    logs = logs.clip(low, high)

    def width(power: float) -> float:
        scales = np.exp(power * logs)
        return float(scales.mean() * np.quantile(sizes / scales, _LEVELS).mean())

    # Real gaps may lie deeper than any held-out entry, so there the scale must follow in full.
    power, high = (1.0, high + _HEADROOM) if deep else (min(_POWERS, key=width), high)
    spread = replace(spread, slopes=power * slopes, limits=(power * low, power * high))
    return spread, unit * np.exp(power * logs)


def _regress(features: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Ridge gamma regression with a log link. The last feature is the constant."""
    means = np.append(features[:, :-1].mean(axis=0), 0.0)
    centred = features - means
    ridge = np.append(_RIDGE * centred[:, :-1].var(axis=0) + 1.0, 0.0)
    inverse = np.linalg.inv(centred.T @ centred + np.diag(ridge))
    slopes = np.zeros(len(ridge))
    for _ in range(_STEPS):
        logs = (centred @ slopes).clip(-_LOG_LIMIT, _LOG_LIMIT)
        excess = np.minimum(sizes * np.exp(-logs), _ERROR_CAP) - 1
        slopes += _DAMPING * inverse @ (centred.T @ excess - ridge * slopes)
    slopes[-1] -= means @ slopes
    return slopes


def _maps(
    predict: Predictor, train: Observations, ordered: tuple[int, ...]
) -> tuple[np.ndarray, ...]:
    """The log count and log mean residual of each slice, of each fibre, and in a moving window."""
    from scipy.ndimage import gaussian_filter

    if len(train) > _MOST_ENTRIES:
        train = take(train, np.arange(0, len(train), len(train) // _MOST_ENTRIES + 1))
    sizes = np.abs(predict(train.indices) - train.values)
    sizes = np.minimum(sizes / (sizes.mean() or 1.0), _RESIDUAL_CAP)
    modes = [mode for mode, size in enumerate(train.shape) if size > 1]
    subsets: list[tuple[int, ...]] = [(mode,) for mode in modes]
    subsets += list(itertools.combinations(modes, len(modes) - 1)) if len(modes) > 2 else []
    subsets += [tuple(modes)] if ordered and len(modes) > 1 else []
    maps = []
    for kept in subsets:
        shape = tuple(size if mode in kept else 1 for mode, size in enumerate(train.shape))
        cells = math.prod(shape)
        if len(kept) > 1 and cells > min(_CELLS_PER_ENTRY * len(train), _MOST_CELLS):
            continue
        where = pick(np.arange(cells).reshape(shape), train.indices)
        counts, sums = (np.bincount(where, w, cells).reshape(shape) * 1.0 for w in (None, sizes))
        if axes := [mode for mode in kept if mode in ordered]:
            side = (_WINDOW_ENTRIES * cells / len(train)) ** (1 / len(axes))
            width = min(1 / _GAUSSIAN_AREA * side, _WIDEST)
            widths = [width if mode in axes else 0.0 for mode in range(len(shape))]
            volume = max(_GAUSSIAN_AREA * width, 1.0) ** len(axes)  # the centre then weighs 1
            counts, sums = (volume * gaussian_filter(table, widths) for table in (counts, sums))
        maps += [np.log(counts + 0.5), np.log((sums + 0.5) / (counts + 0.5))]
    return tuple(table.astype(np.float16) for table in maps)
