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

_FOLDS = 5
_MOST_ENTRIES = 2_000_000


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
        return np.column_stack([*columns, 0.5 * np.log(change + 0.05), np.ones(len(indices))])

    def at(self, predict: Predictor, indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The scale of the error at `indices`."""
        logs = np.empty(len(indices))
        for first in range(0, len(indices), 2**16):
            rows = slice(first, first + 2**16)
            logs[rows] = self.features(predict, indices[rows], values[rows]) @ self.slopes
        return self.unit * np.exp(logs.clip(*self.limits))


def constant_spread(shape: tuple[int, ...]) -> Spread:
    """A scale of 1 everywhere."""
    return Spread(shape, (), np.zeros(1), (), 1.0, np.zeros(3))


def fit_spread(
    predict: Predictor,
    train: Observations,
    indices: np.ndarray,
    sizes: np.ndarray,
    ordered: tuple[int, ...],
) -> tuple[Spread, np.ndarray]:
    """A model of the error `sizes` at held-out `indices`, and its scale at each of them.

    No entry's own error has a say in its scale, so all of them can calibrate too.
    """
    unit = float(np.minimum(sizes, 5 * np.quantile(sizes, 0.8)).mean())
    if len(sizes) < 30 or unit == 0:
        return constant_spread(train.shape), np.ones(len(sizes))
    values = predict(indices)
    knots = np.unique(np.quantile(values, [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]))
    spread = Spread(train.shape, _maps(predict, train, ordered), knots, ordered, unit, np.zeros(0))
    features = spread.features(predict, indices, values)
    folds = np.arange(len(sizes)) % _FOLDS
    logs, slopes = np.empty(len(sizes)), np.zeros(features.shape[1])
    for fold in range(_FOLDS):
        own = _regress(features[folds != fold], sizes[folds != fold] / unit)
        logs[folds == fold] = features[folds == fold] @ own
        slopes += own / _FOLDS
    low, high = np.quantile(logs, [0.002, 0.998]).tolist()
    logs = logs.clip(low, high)

    def width(power: float) -> float:
        scales = np.exp(power * logs)
        return float(scales.mean() * np.quantile(sizes / scales, np.linspace(0.86, 0.94, 9)).mean())

    # Following the error in full gives wide intervals a share that their coverage does not repay.
    power = min((0.4, 0.55, 0.7, 0.85, 1.0), key=width)
    spread = replace(spread, slopes=power * slopes, limits=(power * low, power * high))
    return spread, unit * np.exp(power * logs)


def _regress(features: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Ridge gamma regression with a log link. The last feature is the constant."""
    means = np.append(features[:, :-1].mean(axis=0), 0.0)
    centred = features - means
    ridge = np.append(20 * centred[:, :-1].var(axis=0) + 1.0, 0.0)
    inverse = np.linalg.inv(centred.T @ centred + np.diag(ridge))
    slopes = np.zeros(len(ridge))
    for _ in range(12):
        excess = np.minimum(sizes * np.exp(-(centred @ slopes).clip(-20, 20)), 5.0) - 1
        slopes += 0.8 * inverse @ (centred.T @ excess - ridge * slopes)
    slopes[-1] -= means @ slopes
    return slopes


def _maps(predict: Predictor, train: Observations, ordered: tuple[int, ...]) -> tuple:
    """The log count and log mean residual of each slice, of each fibre, and of each locality."""
    from scipy.ndimage import gaussian_filter

    if len(train) > _MOST_ENTRIES:
        train = take(train, np.arange(0, len(train), len(train) // _MOST_ENTRIES + 1))
    sizes = np.abs(predict(train.indices) - train.values)
    sizes = np.minimum(sizes / (sizes.mean() or 1.0), 10.0)
    modes = [mode for mode, size in enumerate(train.shape) if size > 1]
    subsets: list[tuple[int, ...]] = [(mode,) for mode in modes]
    subsets += list(itertools.combinations(modes, len(modes) - 1)) if len(modes) > 2 else []
    subsets += [tuple(modes)] if ordered and len(modes) > 1 else []
    maps = []
    for kept in subsets:
        shape = tuple(size if mode in kept else 1 for mode, size in enumerate(train.shape))
        cells = math.prod(shape)
        if len(kept) > 1 and cells > min(25 * len(train), 2_000_000):
            continue
        where = pick(np.arange(cells).reshape(shape), train.indices)
        counts, sums = (np.bincount(where, w, cells).reshape(shape) * 1.0 for w in (None, sizes))
        if axes := [mode for mode in kept if mode in ordered]:
            # A window that holds about five entries, with a weight of 1 at its centre.
            width = min(0.4 * (5 * cells / len(train)) ** (1 / len(axes)), 20.0)
            widths = [width if mode in axes else 0.0 for mode in range(len(shape))]
            volume = max(2.5 * width, 1.0) ** len(axes)
            counts, sums = (volume * gaussian_filter(table, widths) for table in (counts, sums))
        maps += [np.log(counts + 0.5), np.log((sums + 0.5) / (counts + 0.5))]
    return tuple(table.astype(np.float16) for table in maps)
