"""Square roots and logarithms, for data whose noise grows with their level.

A member then models the standardised ``(value − zero) ** power``, where a power of 0 stands for
the logarithm (Box and Cox, "An analysis of transformations"). Turned back, its prediction is a
median. The mean is larger: by the variance of its errors for a square root, and by a factor for a
logarithm. Both corrections are measured on the held-out entries.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from ...data.grids import known_mean, known_spread
from ...data.indices import pick
from ...data.observations import with_values
from ...tensors.factored import FactoredTensor
from ...units.standard import Units
from ..protocol import Holdout, Task
from ..shown import Shown
from ..views import converted_fills, converted_results

#: Square roots of every variable with no negative value, so that they stay in proportion;
#: logarithms of the skewed ones; or for each skewed one, whichever leaves it less skewed.
Powers = Literal["roots", "logarithms", "each"]

_ROOT = 0.5
_LOGARITHM = 0.0
_UNCHANGED = 1.0
# Below this skewness, a warp changes too little to be worth a fit.
_SKEWED = 0.8
# Logarithms also make a season's swings even, which pays at less skewness.
_SKEWED_FOR_LOGARITHMS = 0.3
# A zero may come back from standard units this far below 0.
_ROUNDING = 1e-6
# A prediction may exceed the largest logarithm seen by this much, so that none explodes.
_HEADROOM = 1.0
# A variable with zeros is raised by this share of its mean before its logarithm is taken.
_LIFT = 0.05
# Pseudo-entries that shrink a variable's correction towards that of all the variables.
_PRIOR_ENTRIES = 20
# The standard errors by which the totals must fall short before a factor makes up for it.
_SURE = 2.0


@dataclass(frozen=True, eq=False)
class Warp:
    """A change from standard values to standardised powers. The arrays broadcast.

    Attributes
    ----------
    zero : ndarray
        The standard value that is subtracted first.
    power : ndarray
        1, 0.5, or 0 for the logarithm.
    floor, ceiling : ndarray
        The least value above zero whose logarithm is taken, and the greatest logarithm predicted.
    centre, scale : ndarray
        The mean and deviation of the powers.
    variance, factor : ndarray
        From a median to a mean: added to a squared root, and multiplied into an exponential.
    """

    zero: np.ndarray
    power: np.ndarray
    floor: np.ndarray
    ceiling: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    variance: np.ndarray
    factor: np.ndarray

    @property
    def name(self) -> str:
        """What it does, for display."""
        names = {_ROOT: "square roots", _LOGARITHM: "logarithms"}
        return " and ".join(name for power, name in names.items() if np.any(self.power == power))

    def at(self, indices: np.ndarray) -> Warp:
        """Give the same warp for a vector of values at (m, K) `indices`."""
        return Warp(*(pick(getattr(self, part.name), indices) for part in fields(self)))

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Turn standard values into standardised powers. NaN stays NaN."""
        powers = _powers(values - self.zero, self.power, self.floor)
        return (powers - self.centre) / self.scale

    def backward(self, warped: np.ndarray) -> np.ndarray:
        """Turn predictions of standardised powers into those of standard values."""
        powers = self.centre + self.scale * warped
        above = np.where(self.power == _ROOT, powers.clip(0) ** 2 + self.variance, powers)
        if np.any(self.power == _LOGARITHM):
            exponentials = self.factor * np.exp(np.minimum(powers, self.ceiling))
            above = np.where(self.power == _LOGARITHM, exponentials, above)
        return self.zero + above

    def view(self, shown: Shown) -> Shown:
        """Warp the entries and fills that are `shown`."""
        entries = shown.entries
        warped = with_values(entries, self.at(entries.indices).forward(entries.values))
        return replace(shown, entries=warped, fills=converted_fills(shown.fills, self.forward))


def _powers(above: np.ndarray, power: np.ndarray | float, floor: np.ndarray) -> np.ndarray:
    """Raise values above zero to a power of 1 or 0.5, or take logarithms where it is 0."""
    result = np.where(power == _ROOT, np.sqrt(above.clip(0)), above)
    if np.any(power == _LOGARITHM):
        result = np.where(power == _LOGARITHM, np.log(np.maximum(above, floor)), result)
    return result


def _skewness(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    standard = (values - known_mean(values, axes)) / known_spread(values, axes)
    return known_mean(standard * standard * standard, axes)


def choose_warp(task: Task, powers: Powers) -> Warp | None:
    """Pick each variable's power from its skewness.

    Parameters
    ----------
    task : Task
    powers : {"roots", "logarithms", "each"}

    Returns
    -------
    Warp or None
        With no correction from median to mean yet. None if no variable is both skewed and free
        of negative values.
    """
    units = task.units
    if units.kind == "binary" or not task.is_dense:
        return None
    axes = tuple(mode for mode in range(len(task.shape)) if mode != units.mode)
    above = task.shown.grid - units.zero
    least = np.min(above, axes, keepdims=True, where=task.shown.known, initial=np.inf)
    allowed = (least > -_ROUNDING) & np.isfinite(least)
    if units.logged is not None:
        allowed &= ~units.logged
    threshold = _SKEWED_FOR_LOGARITHMS if powers == "logarithms" else _SKEWED
    skewed = allowed & (_skewness(above, axes) > threshold)
    if not skewed.any():
        return None

    positive = allowed & (least > _ROUNDING)
    floor = np.where(positive, least / 2, _ROUNDING)
    lift = np.zeros(least.shape)
    if powers == "roots":
        power = np.where(allowed, _ROOT, _UNCHANGED)
    elif powers == "logarithms":
        power = np.where(skewed, _LOGARITHM, _UNCHANGED)
        lift = np.where(skewed & ~positive, _LIFT * known_mean(above, axes), 0.0)
        floor = np.maximum(floor, lift / 2)
    else:
        after_root = np.abs(_skewness(_powers(above, _ROOT, floor), axes))
        after_logarithm = np.abs(_skewness(_powers(above, _LOGARITHM, floor), axes))
        better = np.where(positive & (after_logarithm < after_root), _LOGARITHM, _ROOT)
        power = np.where(skewed, better, _UNCHANGED)

    warped = _powers(above + lift, power, floor)
    largest = np.max(warped, axes, keepdims=True, where=task.shown.known, initial=0.0)
    return Warp(
        zero=units.zero - lift,
        power=power,
        floor=floor,
        ceiling=np.where(power == _LOGARITHM, largest + _HEADROOM, 0.0),
        centre=known_mean(warped, axes),
        scale=known_spread(warped, axes),
        variance=np.zeros(power.shape),
        factor=np.ones(power.shape),
    )


def corrected_warp(warp: Warp, holdout: Holdout, fill: FactoredTensor) -> Warp:
    """Measure each variable's correction from median to mean.

    Parameters
    ----------
    warp : Warp
        With no correction.
    holdout : Holdout
    fill : FactoredTensor
        Of the warped values.

    Returns
    -------
    Warp
    """
    shape = warp.power.shape
    numbers = pick(np.arange(warp.power.size).reshape(shape), holdout.indices)
    numbers = np.broadcast_to(numbers, holdout.values.shape)

    def sums(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(numbers, holdout.weights * values, warp.power.size).reshape(shape)

    own = warp.at(holdout.indices)
    predicted = fill._values_at(holdout.indices)
    squares = (predicted - own.forward(holdout.values)) ** 2
    pooled = np.average(squares, weights=holdout.weights)
    variance = warp.scale**2 * (sums(squares) + _PRIOR_ENTRIES * pooled)
    variance /= sums(1.0) + _PRIOR_ENTRIES
    # Gaussian errors would give exp(variance / 2). The factor that makes the totals agree is
    # less inflated by a few large ones.
    gaussian = np.exp(np.minimum(variance / 2, 2 * _HEADROOM))
    medians = own.backward(predicted)
    excess = _sure_sums(
        holdout.weights * (holdout.values - medians), numbers, holdout.groups, shape
    )
    totals = sums(medians - own.zero)
    factor = 1 + excess / np.where(totals > 0, totals, np.inf)
    return replace(warp, variance=variance, factor=factor.clip(1.0, gaussian))


def _sure_sums(
    values: np.ndarray, variables: np.ndarray, groups: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """Sum the values of each variable, and shrink the sum to 0 as far as it could be chance.

    The values of one of the `groups` are not independent, and count as one.
    """
    count = math.prod(shape)
    keys, key_of = np.unique(groups * count + variables, return_inverse=True)
    by_group = np.bincount(key_of, values)
    sums = np.bincount(keys % count, by_group, count)
    chance = _SURE**2 * np.bincount(keys % count, by_group**2, count)
    return (sums * (1 - chance / (sums**2 + 1e-300)).clip(0)).reshape(shape)


def warped_task(task: Task, warp: Warp) -> Task:
    """Put a task in warped units.

    Parameters
    ----------
    task : Task
    warp : Warp

    Returns
    -------
    Task
        Its hold-out still scores in the original units.
    """
    holdout = task.holdout
    if holdout is not None:
        own, outer_back = warp.at(holdout.indices), holdout.back
        holdout = replace(holdout, back=lambda predicted: outer_back(own.backward(predicted)))
    return replace(
        task,
        shown=warp.view(task.shown),
        units=Units(warp.centre, warp.scale, task.units.mode),
        holdout=holdout,
        results=converted_results(task.results, warp.forward),
    )
