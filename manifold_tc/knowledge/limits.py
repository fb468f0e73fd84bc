"""Keep predictions and intervals within bounds, by expected values and not by clipping.

A prediction and its interval stand for a normal distribution. Truncated to the cell's bounds, it
gives the fill as its mean and the interval as its quantiles. Bounds are of three kinds:

- A *range* holds nearly all the observed values of its column, as 0 to 100 does for a share. The
  model has learnt from values within it, so only the error of the model's own mean is truncated.
- A *tight* bound rules out many values that the column takes elsewhere. It is news to the model,
  and the whole predictive distribution is truncated.
- A *censored* cell has a tight bound that is the reason for its being a gap, as a limit of
  detection is. `censoring` estimates those before the fit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from ..data.indices import find_rows, pick
from ..data.knowledge import Knowledge
from ..data.land import time_modes
from ..data.observations import Observations
from .censoring import Censored, has_spread
from .truncated import PLAIN, expected_value, from_scale, quantile, to_scale

#: Gives the model's lower and upper ends at (m, K) indices, for a level.
Interval = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]

_ONE_DEVIATION = 0.6827  # the level of an interval that reaches one deviation to each side
_TAIL = 0.05  # a bound is tight if it rules out this share of its column's values
# The error of a model's mean, as a share of its predictive deviation. Most of that is noise.
_MODEL_SHARE = 0.25
_FAR = 6.0  # deviations from a bound, beyond which truncation changes nothing
_SMALLEST_SPREAD = 1e-12  # of a value's size: an exact fit still divides by no zero
# On a power scale, a prediction under this share of the column's low values is raised to it.
_SMALLEST_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Limits:
    """The bounds of a tensor's gaps, with what it takes to keep them.

    Attributes
    ----------
    lower, upper : ndarray
        They have an axis for each mode and broadcast. They are infinite where there is no bound.
    usual : ndarray of shape (2, columns)
        The low and the high quantile of each position of the last mode, which tell a tight bound.
        There is one column if that mode does not list variables.
    powers : ndarray of shape (columns,)
        The scale on which each is normal.
    censored : Censored or None
    exempt : ndarray of bool, or None
        With censored cells, the observed cells that lie outside their bounds, as the readings
        above a limit of detection do. The model's values there are not bounded.
    """

    lower: np.ndarray
    upper: np.ndarray
    usual: np.ndarray
    powers: np.ndarray
    censored: Censored | None = None
    exempt: np.ndarray | None = None

    @property
    def bounded(self) -> np.ndarray:
        """A mask of the cells that have a bound, which broadcasts."""
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def at(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (m,) lower and upper bounds at (m, K) indices."""
        lower, upper = pick(self.lower, indices), pick(self.upper, indices)
        if self.exempt is None:
            return lower, upper
        exempt = pick(self.exempt, indices)
        return np.where(exempt, -np.inf, lower), np.where(exempt, np.inf, upper)

    def expected(
        self, indices: np.ndarray, predicted: np.ndarray, interval: Interval
    ) -> np.ndarray:
        """The expected values within the bounds, given a model's (m,) predictions at `indices`."""
        lower, upper = self.at(indices)
        result = predicted.copy()
        rows = np.flatnonzero(np.isfinite(lower) | np.isfinite(upper))
        if len(rows):
            ends = interval(indices[rows], _ONE_DEVIATION)
            for power, part in self._by_power(indices[rows]):
                at = rows[part]
                normal = self._normal(indices[at], predicted[at], ends[0][part], ends[1][part])
                result[at] = _truncated_mean(*normal, lower[at], upper[at], predicted[at], power)
        rows, estimates = self._censored_rows(indices)
        if self.censored is not None:
            result[rows] = self.censored.values[estimates]
        return result.clip(lower, upper)

    def narrowed(
        self,
        indices: np.ndarray,
        predicted: np.ndarray,
        ends: tuple[np.ndarray, np.ndarray],
        level: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A model's intervals at `level`, as they are once the bounds are known."""
        lower, upper = self.at(indices)
        centre, spread = np.zeros(len(indices)), np.zeros(len(indices))
        tight = self.is_tight(indices) & np.isfinite(ends[1] - ends[0])
        for _, part in self._by_power(indices):
            at = part & tight
            centre[at], spread[at] = self._normal(
                indices[at], predicted[at], ends[0][at], ends[1][at]
            )
        spread /= ndtri((1 + level) / 2)
        rows, estimates = self._censored_rows(indices)
        if self.censored is not None:
            centre[rows] = self.censored.centre[estimates]
            spread[rows] = self.censored.spread[estimates]
            tight[rows] = True

        low_end, high_end = ends[0].copy(), ends[1].copy()
        for power, part in self._by_power(indices):
            at = part & tight
            normal = centre[at], spread[at], to_scale(lower[at], power), to_scale(upper[at], power)
            low_end[at] = from_scale(quantile(*normal, (1 - level) / 2), power)
            high_end[at] = from_scale(quantile(*normal, (1 + level) / 2), power)
        return low_end.clip(lower, upper), high_end.clip(lower, upper)

    def for_new_slices(self, mode: int) -> Limits:
        """The limits that hold for new slices along `mode`: those that do not vary along it."""
        lower, upper = _steady(self.lower, mode, -np.inf), _steady(self.upper, mode, np.inf)
        return replace(self, lower=lower, upper=upper, censored=None, exempt=None)

    def _columns(self, indices: np.ndarray) -> np.ndarray:
        """The column of each index. Positions beyond the last column share that one."""
        return np.minimum(indices[:, -1], len(self.powers) - 1)

    def _by_power(self, indices: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Each power, with a mask of the indices that have it."""
        powers = self.powers[self._columns(indices)]
        return [(float(power), powers == power) for power in np.unique(powers)]

    def is_tight(self, indices: np.ndarray) -> np.ndarray:
        """Whether the bounds at each index rule out many of its column's values."""
        low, high = self.usual[:, self._columns(indices)]
        lower, upper = self.at(indices)
        return (lower > low) | (upper < high)

    def _normal(
        self, indices: np.ndarray, predicted: np.ndarray, low_end: np.ndarray, high_end: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre of the normal to truncate, and the reach of the ends, for cells of one power.

        Both are on that power's scale.
        """
        columns = self._columns(indices)
        power = float(self.powers[columns[0]]) if len(columns) else PLAIN
        low, high = self.usual[:, columns]
        if power == PLAIN:
            centre, reach = predicted, (high_end - low_end) / 2
        else:  # the lower end may be negative, which this scale does not have
            positive = np.maximum(predicted, _SMALLEST_SHARE * low)
            centre = to_scale(positive, power)
            reach = to_scale(positive + high_end - predicted, power) - centre
        reach = np.where(np.isfinite(reach), reach, high - low)  # too few entries were held out
        reach = np.where(self.is_tight(indices), reach, _MODEL_SHARE * reach)
        return centre, np.maximum(reach, _SMALLEST_SPREAD * (1 + np.abs(centre)))

    def _censored_rows(self, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the indices are censored cells, and where their estimates are."""
        if self.censored is None or self.exempt is None:
            return np.empty(0, int), np.empty(0, int)
        found = find_rows(self.censored.indices, indices, self.exempt.shape)
        return np.flatnonzero(found >= 0), found[found >= 0]


def _truncated_mean(
    centre: np.ndarray,
    spread: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    predicted: np.ndarray,
    power: float,
) -> np.ndarray:
    """Move the predictions that are near a bound to the mean of their truncated normal."""
    low, high = to_scale(lower, power), to_scale(upper, power)
    near = np.minimum(centre - low, high - centre) < _FAR * spread
    result = np.maximum(predicted, from_scale(centre, power))
    result[near] = expected_value(centre[near], spread[near], low[near], high[near], power)
    return result


def _steady(bound: np.ndarray, mode: int, none: float) -> np.ndarray:
    """A bound with size 1 along `mode`, which is `none` wherever it varied along that mode."""
    first = bound.take([0], axis=mode)
    return np.where((bound == first).all(axis=mode, keepdims=True), first, none)


def limits_of(obs: Observations, knowledge: Knowledge) -> Limits | None:
    """Gather a record's bounds with the entries' usual values, or give None if it has none."""
    if knowledge.lower is None and knowledge.upper is None:
        return None
    unbounded = np.full((1,) * len(obs.shape), np.inf)
    lower = -unbounded if knowledge.lower is None else knowledge.lower
    upper = unbounded if knowledge.upper is None else knowledge.upper
    usual = _usual_values(obs)
    if _is_one_column(obs, max(lower.shape[-1], upper.shape[-1])):
        usual = np.quantile(obs.values, [[_TAIL], [1 - _TAIL]])
    lower = _with_zero_floors(obs, lower, upper, usual)
    return Limits(lower, upper, usual, np.full(usual.shape[1], PLAIN))


def _with_zero_floors(
    obs: Observations, lower: np.ndarray, upper: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Bound a gap by 0 if it has only a tight upper bound, and its column's least value is 0.

    Such a column holds amounts. Its zeros rule out the power scale that keeps others positive.
    """
    least = np.full(usual.shape[1], np.inf)
    np.minimum.at(least, np.minimum(obs.indices[:, -1], len(least) - 1), obs.values)
    has_floor = (least == 0) & np.isneginf(lower) & (upper > 0) & (upper < usual[1])
    return np.where(has_floor, 0.0, lower) if has_floor.any() else lower


def _is_one_column(obs: Observations, bound_count: int) -> bool:
    """Whether all values count as one column, since the last mode is time or too long for more.

    `bound_count` is the size of the bounds along that mode.
    """
    axes, size = obs._axes, obs.shape[-1]
    is_one_variable = bound_count == 1 or axes.knowledge.variable is not None
    is_wide = size > math.prod(obs.shape[:-1])
    return len(obs.shape) - 1 in time_modes(axes) or (is_one_variable and is_wide)


def _usual_values(obs: Observations) -> np.ndarray:
    """The low and high quantile of each column. An empty column gets those of all the values."""
    columns = obs.indices[:, -1]
    in_order = obs.values[np.lexsort((obs.values, columns))]
    counts = np.bincount(columns, minlength=obs.shape[-1])
    starts = np.cumsum(counts) - counts
    levels = np.array([[_TAIL], [1 - _TAIL]])
    places = np.minimum(starts + np.rint(levels * (counts - 1)).astype(int), len(obs) - 1)
    return np.where(counts > 0, in_order[places], np.quantile(obs.values, levels))


def censored_cells(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, usual: np.ndarray
) -> np.ndarray:
    """Mark the gaps whose bounds are the reason that they are gaps.

    Such bounds rule out the median of the column's observed values, and observed cells seldom have
    and obey the like. A capacity for each row is obeyed by the observed cells too.

    Parameters
    ----------
    values : ndarray
        The dense tensor, with NaN in the gaps and its columns along the last axis.
    lower, upper : ndarray
        The bounds, in the same shape.
    usual : ndarray of shape (2, columns)
        As in `Limits`.

    Returns
    -------
    ndarray of bool, in the same shape
    """
    censored = np.zeros(values.shape, bool)
    for column in range(values.shape[-1]):
        own, low, high = values[..., column], lower[..., column], upper[..., column]
        known = ~np.isnan(own)
        tight = ~known & ((low > usual[0, column]) | (high < usual[1, column]))
        if not has_spread(own):  # such a column's gaps can only be put midway between their bounds
            tight &= np.isfinite(low) & np.isfinite(high)
        if not tight.any() or not known.any():
            continue
        median = np.median(own[known])
        narrow = (low > median) | (high < median)
        obeyed = (low <= own) & (own <= high)
        if np.mean((narrow & obeyed)[known]) < np.mean(narrow[~known]) / 2:
            censored[..., column] = tight
    return censored


def may_be_censored(obs: Observations, limits: Limits) -> bool:
    """Whether some bound is tight, in a tensor that is dense enough for `censoring`."""
    most_cells_per_entry = 20  # a sparser tensor has too few pairs in a row to regress on
    if math.prod(obs.shape) > most_cells_per_entry * len(obs):
        return False
    return bool((limits.lower > limits.usual[0]).any() or (limits.upper < limits.usual[1]).any())
