"""Prediction intervals by split conformal prediction."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.holdout import holdout, imitate_gaps, partition
from ..data.holes import find_holes
from ..data.indices import pick
from ..data.messages import FitWarning, warn
from ..data.observations import Observations, take, with_values
from ..data.ordering import find_ordered
from ..methods.base import Fit
from ..methods.fitting import fit_method
from ..solvers.driver import Control
from ..solvers.status import Status
from ..tensors.blend import Mapped, in_holes, moved
from .chance import allow_for_chance, independent_count
from .depth import depth_hints
from .scaling import MOST_COLUMNS, choose_units, standard_units, variable_mode
from .spread import Predictor, Spread, constant_spread, fit_spread
from .units import Units, along

_FEWEST_APART = 50  # held-out entries to calibrate inside or outside holes on their own
_ROUNDING = 1e-14  # of the largest value: even an exact fit errs by this much
_WHOLE = 1e-9  # keeps rounding from lifting a whole number to the next
_EDGES = 2.0 ** np.arange(-64, 64, 1 / 64)  # of a cluster's histogram of errors: bins 1% wide
_MOST_SCORES = 100_000  # quantiles kept from that histogram, which bounds the model's size


@dataclass(frozen=True, eq=False)
class Calibration:
    """Sorted held-out errors, each divided by its `spread`: outside the `holes`, and inside.

    The errors are in standard `units`, if there are any, and the maps in the sorted `positions`.
    """

    spread: Spread
    scores: tuple[np.ndarray, np.ndarray]
    holes: tuple[np.ndarray, ...] = ()
    units: Units | None = None
    positions: tuple[np.ndarray | None, ...] = ()

    def scaled(self, outside: float, inside: float) -> Calibration:
        """This calibration with wider or narrower intervals, outside and inside the holes."""
        return replace(self, scores=(outside * self.scores[0], inside * self.scores[1]))

    def reach(
        self, predict: Predictor, indices: np.ndarray, values: np.ndarray, level: float
    ) -> np.ndarray:
        """Half the intervals' width around standard `values`, at `indices` in sorted positions."""
        inside = in_holes(self.holes, indices).view(np.int8)
        quantiles = np.array([_quantile(scores, level) for scores in self.scores])
        return quantiles[inside] * self.spread.at(predict, indices, values)

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        back = tuple(along if along is None else np.argsort(along) for along in self.positions)
        predict = _standard(lambda at: fit.predict(moved(at, back)), self.units)
        indices = moved(indices, self.positions)
        check_level(level)
        values = predict(indices)
        reach = self.reach(predict, indices, values, level)
        if np.isinf(reach).any():
            fact = (
                f"Only {min(map(len, self.scores))} entries could be held out, too few to bound a "
                f"share of {level:g}, so the interval is infinite."
            )
            warn(FitWarning(fact, "Ask for a lower level.", code="infinite-interval"))
        ends = values - reach, values + reach
        if self.units is not None:
            lower, upper = (self.units.from_standard(end, indices) for end in ends)
            # Rounding on the way back must not leave the prediction outside.
            middle = fit.predict(moved(indices, back))
            lower, upper = (self.units.clip(end, indices) for end in (lower, upper))
            return np.minimum(lower, middle), np.maximum(upper, middle)
        if isinstance(fit.tensor, Mapped):
            return ends[0].clip(min=fit.tensor.lower), ends[1].clip(max=fit.tensor.upper)
        return ends


def _standard(predict: Predictor, units: Units | None) -> Predictor:
    return predict if units is None else lambda at: units.to_standard(predict(at), at)


def check_level(level: object) -> None:
    """Refuse a level that is not a probability."""
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.9; got {level!r}.")


def _quantile(scores: np.ndarray, level: float) -> float:
    """The conformal quantile: the ⌈(n + 1) · level⌉-th smallest of n sorted scores."""
    place = math.ceil((len(scores) + 1) * level - _WHOLE)
    return float(scores[max(place, 1) - 1]) if place <= len(scores) else math.inf


def calibration_from(
    predict: Predictor,
    train: Observations,
    held: Observations,
    predicted: np.ndarray,
    imitating: np.ndarray,
    holes: tuple[np.ndarray, ...],
    ordered: tuple[int, ...],
    units: Units,
    hints: tuple[np.ndarray, ...] = (),
    groups: np.ndarray | None = None,
    wider: np.ndarray | None = None,
) -> Calibration:
    """Calibrate on what a model that saw only `train` has `predicted` for the `held` entries.

    `hints` and `groups` are as in `fit_spread`, and `wider` as in `Spread.widened`.
    """
    at, deep = held.indices, bool(hints and holes and ordered)
    errors = units.to_standard(predicted, at) - units.to_standard(held.values, at)
    sizes = np.abs(errors)
    predict, standard = _standard(predict, units), units.standardise(train)
    if (mode := variable_mode(train, units)) is not None and train.shape[mode] <= MOST_COLUMNS:
        hints += tuple(along(row, mode, len(train.shape)) for row in np.eye(train.shape[mode]))
    if wider is not None:
        sizes = sizes * np.exp(-pick(wider, at))
    spread, scales = fit_spread(predict, standard, at, sizes, ordered, hints, groups, deep)
    if wider is not None and wider.any():
        spread = spread.widened(wider)
    largest = np.abs(standard.values).max() + np.abs(units.centre / units.scale).max()
    scores = (sizes + _ROUNDING * largest) / scales
    outside, inside = (
        np.sort(scores[part] if part.sum() >= _FEWEST_APART else scores)
        for part in (~imitating, imitating)
    )
    if deep and imitating.any():
        signed = np.copysign(scores, errors)[imitating]
        count = independent_count(signed, at[imitating], train.shape, ordered)
        inside = allow_for_chance(inside, count)
    elif imitating.sum() < _FEWEST_APART:
        inside, holes = outside, ()
    return Calibration(spread, (outside, inside), holes, units)


def calibrate(fit: Fit, obs: Entries, seed: int, limits: Control | None = None) -> Calibration:
    """Fit the resolved method again without some canonical entries, and calibrate on those."""
    control = replace(limits or Control(), seed=seed)
    if not isinstance(obs, Observations):
        return _calibrate_on_cluster(fit, obs, control)
    if len(obs) < 2:
        return Calibration(constant_spread(obs.shape), (np.zeros(0), np.zeros(0)))
    held, imitating = imitate_gaps(obs, seed)
    pilot = _pilot(fit, take(obs, ~held), control)
    if fit.method.loss_function._takes_labels:
        obs = with_values(obs, (obs.values > 0) * 1.0)
    (train, test), units = partition(obs, held), choose_units(obs, held)
    if units.logged is not None:  # a named method may predict what has no logarithm
        units = standard_units(obs, units.mode)
    # It may also pass the bounds that the automatic method keeps to.
    units = replace(units, lower=-math.inf, upper=math.inf)
    holes, ordered = tuple(found.mask for found in find_holes(obs)), find_ordered(train)
    hints = depth_hints(obs, test.indices, ordered) if holes else ()
    parts = (pilot.predict(test.indices), imitating[held], holes, ordered, units, hints)
    return calibration_from(pilot.predict, train, test, *parts)


def _pilot(fit: Fit, train: Entries, control: Control) -> Fit:
    """The same method on `train` alone. It starts cold, as `fit` has seen the held-out entries."""
    # A fit that the user cut short is judged by one with as few iterations.
    cut = fit.status not in (Status.CONVERGED, Status.STALLED)
    limit = max(len(fit.history), 1) if cut and fit.report is None else None
    pilot = fit_method(fit.method, train, replace(control, max_iterations=limit))
    if pilot.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if pilot.status is Status.MAX_TIME and fit.status is not Status.MAX_TIME:
        fact = "The time limit cut short the fit behind the intervals, so they may be too wide."
        warn(FitWarning(fact, "Raise max_time.", code="intervals-cut-short"))
    return pilot


def _error_histogram(part: Observations, pilot: Fit, unit: float) -> np.ndarray:
    values = (part.values > 0) * 1.0 if pilot.method.loss_function._takes_labels else part.values
    bins = np.searchsorted(_EDGES[:-1], np.abs(pilot.predict(part.indices) - values) / unit)
    return np.bincount(bins, minlength=len(_EDGES))


def _calibrate_on_cluster(fit: Fit, obs: Entries, control: Control) -> Calibration:
    """One width for all, from a histogram of the errors, so that no entry travels."""
    train, held = holdout(obs, control.seed)[0]
    unit = moments(obs).rms or 1.0
    counts = total(held, _error_histogram, _pilot(fit, train, control), unit)
    places = np.linspace(1, len(held), min(len(held), _MOST_SCORES)).round()
    scores = unit * _EDGES[np.searchsorted(np.cumsum(counts), places)]
    return Calibration(constant_spread(obs.shape), (scores, scores))
