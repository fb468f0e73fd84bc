"""Measuring a named method's errors on slices that it has not seen.

Entries held out from a fitted slice would flatter the model, whose other factors have adapted to
that slice. So the method is fitted again without some whole slices. These are then treated as new
data: entries are hidden in the pattern of their gaps, and filled from the rest.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from ...data.entries import slice_counts
from ...data.holdout import imitate_gaps, partition
from ...data.messages import FitWarning, warn
from ...data.observations import Observations, take
from ...data.window import Window, slices_of
from ...solvers.driver import Control
from ...solvers.status import Status
from ..base import Fit, Predictor
from ..fitting import fit_method
from .fold_in import predictor_for
from .intervals import ErrorScales, WindowIntervals

#: The slices are dealt into this many folds. A refit leaves out one of them.
_FOLDS = 6
#: No further fold is refitted once this many slices and entries have been left out.
_ENOUGH_SLICES = 100
_ENOUGH_ENTRIES = 1500
#: Entries are hidden again in other places, at most this often, until this many errors are known.
_MOST_ROUNDS = 6
_ENOUGH_ERRORS = 5000
#: Of the largest value: even an exact fit errs by this much.
_ROUNDING = 1e-14


def measure_errors(
    fit: Fit, obs: Observations, mode: int, is_time: bool, control: Control
) -> ErrorScales:
    """Find the errors behind intervals on new slices, by one or a few more fits.

    Parameters
    ----------
    fit : Fit
        Of a named method, with its options resolved.
    obs : Observations
        The canonical entries that it was fitted to.
    mode : int
        The mode that grows.
    is_time : bool
        Whether it is time. Then runs of slices are left out, the latest first.
    control : Control
        The seed and the deadline.

    Returns
    -------
    ErrorScales
    """
    sizes, places = [np.zeros(0)], [np.zeros((0, len(obs.shape)), np.int64)]
    slices_left_out = entries_left_out = 0
    for fold in _folds(obs, mode, is_time, control.seed):
        train = take(obs, ~np.isin(obs.indices[:, mode], fold))
        predictor = predictor_for(fit.method, _refit(fit, train, control), train, mode, is_time)
        window = Window(slices_of(obs, mode, fold), mode, int(fold[0]) if is_time else None)
        for found, indices in _errors(predictor, window, control.seed):
            sizes.append(found)
            places.append(indices)
        slices_left_out += len(fold)
        entries_left_out += len(window.entries)
        # A large slice stands for several small ones.
        has_slices = slices_left_out >= _ENOUGH_SLICES or entries_left_out >= 2 * _ENOUGH_ERRORS
        if (has_slices and entries_left_out >= _ENOUGH_ENTRIES) or control.remaining <= 0:
            break
    return ErrorScales.of(np.concatenate(sizes), np.concatenate(places), obs.shape, mode)


def _folds(obs: Observations, mode: int, is_time: bool, seed: int) -> list[np.ndarray]:
    """Deal the slices that have entries into folds, each in rising order."""
    seen = np.flatnonzero(slice_counts(obs, mode))
    if len(seen) < 2:
        return []
    count = min(_FOLDS, len(seen))
    if is_time:
        return [np.arange(run[0], run[-1] + 1) for run in np.array_split(seen, count)[::-1]]
    shuffled = np.random.default_rng(seed).permutation(seen)
    return [np.sort(fold) for fold in np.array_split(shuffled, count)]


def _refit(fit: Fit, train: Observations, control: Control) -> Fit:
    """Fit the same method to `train`. It starts cold, as `fit` has seen the other entries."""
    was_cut_short = fit.status not in (Status.CONVERGED, Status.STALLED) and fit.report is None
    limit = max(len(fit.history), 1) if was_cut_short else None
    pilot = fit_method(fit.method, train, replace(control, max_iterations=limit))
    if pilot.status is Status.INTERRUPTED:
        raise KeyboardInterrupt
    if pilot.status is Status.MAX_TIME and fit.status is not Status.MAX_TIME:
        fact = "The time limit cut short the fit behind the intervals, so they may be too wide."
        warn(FitWarning(fact, "Raise max_time.", code="intervals-cut-short"))
    return pilot


def _errors(
    predictor: Predictor, window: Window, seed: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Hide entries of a window and fill them. Yield errors over uncertainties, with indices."""
    if len(window.entries) < 2:
        return
    count, floor = 0, _ROUNDING * float(np.abs(window.entries.values).max())
    was_hidden = np.zeros(len(window.entries), bool)
    for attempt in range(_MOST_ROUNDS):
        hidden = imitate_gaps(window.entries, seed + attempt).held
        shown, _ = partition(window.entries, hidden)
        held = take(window.entries, hidden & ~was_hidden)  # no error counts twice
        was_hidden |= hidden
        filled = predictor.apply(replace(window, entries=shown))
        truth = (
            (held.values > 0) * 1.0 if filled.method.loss_function._takes_labels else held.values
        )
        errors = np.abs(filled.predict(held.indices) - truth) + floor
        uncertainty = cast(WindowIntervals, filled.calibration).uncertainty
        yield errors / uncertainty.at(held.indices), held.indices
        count += len(held)
        if count >= _ENOUGH_ERRORS:
            return
