"""Intervals for a named method, which take one more fit, without some of the entries."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..data.entries import Entries, moments, total
from ..data.holdout import holdout, imitate_gaps
from ..data.messages import FitWarning, warn
from ..data.observations import Observations, take, with_values
from ..data.ordering import find_ordered, time_mode
from ..methods.base import Fit
from ..methods.fitting import fit_method
from ..solvers.driver import Control
from ..solvers.status import Status
from ..units.choice import choose_units, standard_units, variable_mode
from .conformal import Calibration, in_standard_units
from .error_model import HeldErrors, learn_errors
from .split import split_like_gaps
from .spread import constant_spread
from .surroundings import plan_survey

# The edges of a cluster's histogram of errors: bins 1% wide.
_EDGES = 2.0 ** np.arange(-64, 64, 1 / 64)
# Quantiles kept from that histogram, which bounds the model's size.
_MOST_SCORES = 100_000


def calibrate(
    fit: Fit,
    obs: Entries,
    seed: int,
    limits: Control | None = None,
    finish: Callable[[Fit, Observations], Fit] | None = None,
) -> Calibration:
    """Fit the resolved method again without some entries, and calibrate intervals on those.

    Parameters
    ----------
    fit : Fit
    obs : Entries
        The canonical entries that it was fitted to.
    seed : int
    limits : Control, optional
        For the extra fit.
    finish : callable, optional
        What was done to `fit` after its method, given a fit and the entries that it saw.

    Returns
    -------
    Calibration
    """
    control = replace(limits or Control(), seed=seed)
    if not isinstance(obs, Observations):
        return _calibrate_on_cluster(fit, obs, control)
    if len(obs) < 2:
        return Calibration(constant_spread(obs.shape), (np.zeros(0), np.zeros(0)))
    ordered = find_ordered(obs)
    imitation = imitate_gaps(obs, seed, ordered)
    train = take(obs, ~imitation.held)
    pilot = _pilot(fit, train, control)
    if finish is not None:
        pilot = finish(pilot, train)
    if fit.method.loss_function._takes_labels:
        obs = with_values(obs, (obs.values > 0) * 1.0)
    units = choose_units(obs, imitation.held)
    if units.logged is not None:  # a named method may predict what has no logarithm
        units = standard_units(obs, units.mode)
    # It may also pass the bounds that the automatic method keeps to.
    units = replace(units, lower=-math.inf, upper=math.inf)
    standard = units.standardise(obs)

    time, has_holes = time_mode(obs._axes, ordered), imitation.hole_share > 0
    survey = plan_survey(obs, ordered, time, variable_mode(obs, units), has_holes)
    split = split_like_gaps(standard, imitation, survey)
    predict = in_standard_units(pilot.predict, units)
    errors = HeldErrors(split, predict, predict(split.held.indices) - split.held.values)
    model = learn_errors([errors], standard, survey, ordered, units)
    return model.calibration(standard, in_standard_units(fit.predict, units), units)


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
