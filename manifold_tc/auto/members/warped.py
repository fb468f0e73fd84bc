"""Square roots or logarithms around any member, for data whose noise grows with their level.

The inner member models the standardised ``(value − zero) ** power``, where a power of 0 stands for
the logarithm (Box and Cox, "An analysis of transformations"). Turned back, its prediction is a
median. The mean is larger: by the variance of its errors for a square root, and by a factor for a
logarithm. Both corrections are measured on the held-out entries.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np

from ...data.grids import known_mean, known_spread
from ...data.indices import pick
from ...data.observations import with_values
from ...data.units import Units
from ...tensors.factored import DenseTensor, FactoredTensor
from ..member import Fitted, Model
from ..task import Holdout, Shown, Task
from .views import Wrapper, converted_fills, converted_results

#: Square roots of every variable with no negative value, so that they stay in proportion;
#: logarithms of the skewed ones; or for each skewed one, whichever leaves it less skewed.
Powers = Literal["roots", "logarithms", "each"]

_ROOT = 0.5
_LOGARITHM = 0.0
_UNCHANGED = 1.0
# Below this skewness, a warp changes too little to be worth a fit.
_SKEWED = 0.8
# A zero may come back from standard units this far below 0.
_ROUNDING = 1e-6
# A prediction may exceed the largest logarithm seen by this much, so that none explodes.
_HEADROOM = 1.0
# A variable with zeros is raised by this share of its mean before its logarithm is taken.
_LIFT = 0.05
# Pseudo-entries that shrink a variable's correction towards that of all the variables.
_PRIOR_ENTRIES = 20
# The standard errors by which a warp must win to replace the unwarped member.
_CLEAR = 1.5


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
    skewed = allowed & (_skewness(above, axes) > _SKEWED)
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


def _corrected(warp: Warp, holdout: Holdout, fill: FactoredTensor) -> Warp:
    """Measure each variable's correction from median to mean, by a fill of the warped values."""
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
    medians = sums(own.backward(predicted) - own.zero)
    ratio = sums(holdout.values - own.zero) / np.where(medians > 0, medians, np.inf)
    return replace(warp, variance=variance, factor=ratio.clip(1.0, gaussian))


def _warped_task(task: Task, warp: Warp) -> Task:
    """Give the task in warped units. Its hold-out still scores in the original ones."""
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


@dataclass(frozen=True, eq=False)
class WarpedModel(Model):
    """A `model` of the values after a `warp`."""

    model: Model
    warp: Warp

    def predict(self, shown: Shown) -> FactoredTensor:
        warped = self.model.predict(self.warp.view(shown))
        return DenseTensor(self.warp.backward(warped._expand()))

    @property
    def needs(self) -> tuple[str, ...]:
        return self.model.needs

    @property
    def margin(self) -> int:
        return self.model.margin


@dataclass(frozen=True, eq=False)
class Warped(Wrapper):
    """Any `member`, fitted to square roots or logarithms.

    Attributes
    ----------
    member : Member
    powers : {"roots", "logarithms", "each"}
    reach : float, optional
        If given, it is tried only where the unwarped member's held-out error is within this
        factor of the best.
    replaces : bool
        Whether it takes the name and place of the unwarped member, if it clearly beats that.
        Otherwise both may have weight.
    warp : Warp, optional
        Chosen by the pilot fit.
    """

    powers: Powers = "roots"
    reach: float | None = None
    replaces: bool = False
    warp: Warp | None = None

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.member.name if self.replaces else f"{self.member.name} of warped values"

    def suits(self, task: Task) -> bool:
        unwarped = task.error_of(self.member.name)
        if self.reach is not None and unwarped > self.reach * task.best_error:
            return False
        return self.member.suits(task) and choose_warp(task, self.powers) is not None

    def cost(self, task: Task) -> float:
        return self.member.cost(task)

    def cut_modes(self, task: Task) -> tuple[int, ...]:
        return tuple(mode for mode in self.member.cut_modes(task) if mode != task.units.mode)

    def fit(self, task: Task, warm: Fitted | None = None) -> Fitted | None:
        warp = self.warp or choose_warp(task, self.powers)
        if warp is None:
            return None
        if task.holdout is not None:
            warp = replace(warp, variance=0 * warp.variance, factor=np.ones_like(warp.factor))
        inner = self.fit_inner(_warped_task(task, warp), warm)
        if inner is None:
            return None
        if task.holdout is not None:
            warp = _corrected(warp, task.holdout, inner.fill)
        result = replace(self, member=inner.member, warp=warp).result(
            task,
            WarpedModel(inner.model, warp),
            DenseTensor(warp.backward(inner.fill._expand())),
            setting=", ".join(filter(None, [inner.setting, warp.name])),
            rank=inner.rank,
            supersedes=inner.supersedes,
            state=inner,
        )
        unwarped = task.results.get(self.name) if self.warp is None else None
        if unwarped is not None and not task.held.clearly_beats(result, unwarped, _CLEAR):
            return None
        return result
