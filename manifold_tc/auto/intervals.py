"""Prediction intervals by split conformal prediction."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.holdout import holdout, imitate_gaps
from ..data.holes import find_holes
from ..data.observations import Observations, take, with_values
from ..data.ordering import find_ordered
from ..methods.base import Fit
from ..methods.fitting import fit_method
from ..solvers.driver import Control
from ..solvers.status import Status
from ..tensors.blend import Mapped, in_holes
from ..terms.losses import Logistic
from .spread import Predictor, Spread, constant_spread, fit_spread

_FEWEST_APART = 50  # held-out entries to calibrate inside or outside holes on their own
_ROUNDING = 1e-14  # of the largest value: even an exact fit errs by this much
_WHOLE = 1e-9  # keeps rounding from lifting a whole number to the next
_EDGES = 2.0 ** np.arange(-64, 64, 1 / 64)  # of a cluster's histogram of errors: bins 1% wide
_MOST_SCORES = 100_000  # quantiles kept from that histogram, which bounds the model's size


@dataclass(frozen=True, eq=False)
class Calibration:
    """Sorted held-out errors, each divided by its `spread`: outside the `holes`, and inside."""

    spread: Spread
    scores: tuple[np.ndarray, np.ndarray]
    holes: tuple[np.ndarray, ...] = ()

    def bounds(self, fit: Fit, indices: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Lower and upper bounds that hold a share `level` of the values at valid `indices`."""
        check_level(level)
        inside = in_holes(self.holes, indices).view(np.int8)
        reach = np.array([_quantile(scores, level) for scores in self.scores])[inside]
        if np.isinf(reach).any():
            warnings.warn(
                f"Only {min(map(len, self.scores))} entries could be held out, too few to bound a "
                f"share of {level:g}, so the interval is infinite. Ask for a lower level.",
                stacklevel=3,
            )
        values = fit.predict(indices)
        reach *= self.spread.at(fit.predict, indices, values)
        lower, upper = values - reach, values + reach
        if isinstance(fit.tensor, Mapped):
            lower, upper = lower.clip(min=fit.tensor.lower), upper.clip(max=fit.tensor.upper)
        return lower, upper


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
    indices: np.ndarray,
    errors: np.ndarray,
    imitating: np.ndarray,
    holes: tuple[np.ndarray, ...],
    ordered: tuple[int, ...],
) -> Calibration:
    """Calibrate on the `errors` at held-out `indices` of a model that saw only `train`."""
    sizes = np.abs(errors)
    spread, scales = fit_spread(predict, train, indices, sizes, ordered)
    scores = (sizes + _ROUNDING * np.abs(train.values).max()) / scales
    outside, inside = (
        np.sort(scores[part] if part.sum() >= _FEWEST_APART else scores)
        for part in (~imitating, imitating)
    )
    if imitating.sum() < _FEWEST_APART:
        inside, holes = outside, ()
    return Calibration(spread, (outside, inside), holes)


def calibrate(fit: Fit, obs: Entries, seed: int, limits: Control | None = None) -> Calibration:
    """Fit the resolved method again without some canonical entries, and calibrate on those."""
    control = replace(limits or Control(), seed=seed)
    if not isinstance(obs, Observations):
        return _calibrate_on_cluster(fit, obs, control)
    if len(obs) < 2:
        return Calibration(constant_spread(obs.shape), (np.zeros(0), np.zeros(0)))
    held, imitating = imitate_gaps(obs, seed)
    pilot = _pilot(fit, take(obs, ~held), control)
    if isinstance(fit.method.loss_function, Logistic):
        obs = with_values(obs, (obs.values > 0) * 1.0)
    train, indices = take(obs, ~held), obs.indices[held]
    errors = pilot.predict(indices) - obs.values[held]
    holes = tuple(found.mask for found in find_holes(obs))
    parts = (indices, errors, imitating[held], holes, find_ordered(train))
    return calibration_from(pilot.predict, train, *parts)


def _pilot(fit: Fit, train: Entries, control: Control) -> Fit:
    """The same method on `train` alone. It starts cold, as `fit` has seen the held-out entries."""
    # A fit that the user cut short is judged by one with as few iterations.
    cut = fit.status not in (Status.CONVERGED, Status.STALLED)
    limit = max(len(fit.history), 1) if cut and fit.report is None else None
    pilot = fit_method(fit.method, train, replace(control, max_iterations=limit))
    if pilot.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if pilot.status is Status.MAX_TIME and fit.status is not Status.MAX_TIME:
        warnings.warn(
            "The time limit cut short the fit behind the intervals, so they may be too wide. "
            "Raise max_time.",
            stacklevel=2,
        )
    return pilot


def _error_histogram(part: Observations, pilot: Fit, unit: float) -> np.ndarray:
    values = (
        (part.values > 0) * 1.0 if isinstance(pilot.method.loss_function, Logistic) else part.values
    )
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
