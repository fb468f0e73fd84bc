"""Telling gross errors from the heavy tails that real data have.

A robust fit nominates entries. They are set aside only if a search without them then predicts the
held-out entries better: all of those, the suspects among them too.
"""

from __future__ import annotations

from collections.abc import Generator
from functools import partial
from itertools import compress

import numpy as np

from ..data.indices import pick
from ..data.observations import Observations, take, with_values
from .ensemble import Ensemble
from .grids import Filler, known_mean
from .kinds import Kind
from .members.bayesian_cp import affordable_rank
from .members.interpolation import straight_lines
from .members.matrix_factors import is_small_matrix
from .members.regression import column_mode, regression
from .members.robust import robust_member
from .scaling import variable_mode
from .units import BULK

# Whether to look.
_OUTLIER_TIME = 0.2  # of the time left under a limit
_FAR = 25  # widths of the bulk: a value so far out is suspect even if it was not held out
_TAIL_START, _BODY_SHARE = 4, 0.75  # capping at 4 medians keeps 99% of a Gaussian's mean square
# Which entries to flag.
_THRESHOLD = 6.5  # in mean absolute errors: 5.2 standard deviations of Gaussian noise
_MEAN_PER_MEDIAN = 1.2  # of absolute Gaussian errors
_LEVELS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)  # noise may vary with the value, most at the ends
# In a group's noise level, a gross error counts as an ordinary one, and a large one is capped.
_GROSS, _ORDINARY, _CAP = 12, 1.5, 4.0
_PRIOR_COUNT = 10  # pseudo-entries that shrink a small group's estimate
_MODEST = 0.003  # of the flagged errors' mean square: beside those, more likely a real peak
_ROUNDING = 1e-12  # a zero may come back from standard units this far from 0
_TINY = 1e-9  # keeps the ratios of an exact fit finite
_PILE = 0.2  # of the entries: a value so common, as a dry day's 0 is, says nothing of the noise
_MOST_VARIABLES = 64  # among which such a value may be one variable's alone
_MOST_FLAGGED = 0.3  # of the entries; more are the data, not errors in them
_CLUSTERING = 0.1  # the excess chance that a suspect follows another
_PLAIN_REACH = 1.1  # times the least error: a worse plain fit drops out of later passes
_LINEAR_REACH = 1.25  # outliers bring all errors closer, so a regression further behind is no help
_PLAIN_PASSES = 3  # an outlier makes its neighbours look wrong until it is left out
# Whether to ignore them: the share of the absolute error that is gained, and standard errors.
_STEADY = (0.02, 0.98)
_GAIN, _SIGNIFICANT, _HARMFUL = 0.1, 2.0, 3.0


def has_heavy_tails(ensemble: Ensemble) -> bool:
    """Whether a few held-out errors, or a few values, dwarf the rest."""
    sizes = np.abs(ensemble.best.errors)
    low, middle, high = np.quantile(ensemble.train.values, BULK)
    if high == low:
        return False  # most values are equal, and the others are the signal
    far = np.abs(ensemble.obs.values - middle).max() > _FAR * (high - low)
    plain = np.mean(np.minimum(sizes, _TAIL_START * np.median(sizes)) ** 2)
    return bool(far or plain < _BODY_SHARE * np.mean(sizes**2))


def nominate(
    ensemble: Ensemble, held: np.ndarray, forced: bool
) -> Generator[None, None, tuple[np.ndarray, int | None] | None]:
    """The suspects, if they are worth a trial, and any held-out one that outweighs all others.

    Unless they are `forced`, they must be isolated, and a robust model must already do better.
    """
    obs, robust, trusting = ensemble.obs, None, ensemble.weigh()[1]
    plain = is_small_matrix(ensemble) and bool(ensemble.ordered or ensemble.find(Kind.REGRESSION))
    if plain or (ensemble.is_dense and ensemble.ordered and ensemble.holes):
        fitted = _plain_fit(ensemble, held)
        if not (forced or _are_isolated(obs, _flagged(ensemble, fitted, held))):
            return None
    if not plain:
        work = robust_member(ensemble, affordable_rank(ensemble.train))
        yield from ensemble.stage("looking for outliers", _OUTLIER_TIME, work)
        if (robust := ensemble.find(Kind.ROBUST)) is None:
            return None
        fitted = robust.tensor._values_at(obs.indices)
    flagged = _flagged(ensemble, fitted, held)
    if not flagged.any() or flagged[held].all() or not (forced or _are_isolated(obs, flagged)):
        return None
    squares = (obs.values - fitted) ** 2
    worst = int(np.argmax(squares * (flagged & held)))
    if not forced and flagged[worst] and held[worst] and squares[worst] > squares[~held].sum():
        return flagged, worst
    if not (forced or robust is None or wins(robust.errors, trusting, ~flagged[held])):
        return None
    return flagged, None


def _flagged(ensemble: Ensemble, fitted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The entries far from a robust fit. Those of a variable that is never negative must also be
    far in logarithms, as a long tail is no error.
    """
    obs, mode = ensemble.obs, ensemble.units.mode
    flagged = _far(obs, fitted, held)
    zero = pick(ensemble.zero, obs.indices)
    column = np.zeros(len(obs), int) if mode is None else obs.indices[:, mode]
    above = (obs.values - zero).clip(0)
    signed = np.bincount(column, obs.values - zero < -_ROUNDING)[column] > 0
    if not flagged.any() or signed[flagged].all() or ensemble.units.logged is not None:
        return flagged
    positive = above > _ROUNDING * above.mean()
    logs = np.bincount(column, np.log(np.where(positive, above, 1.0)))
    usual = np.exp(logs / np.bincount(column, positive).clip(1))[column]
    ours, true = (np.log1p(part / usual) for part in ((fitted - zero).clip(0), above))
    return flagged & (signed | _far(with_values(obs, true), ours, held))


def _far(obs: Observations, fitted: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The entries far from a fit, for the noise level of their slices and fitted value."""
    sizes = np.abs(obs.values - fitted) + _TINY
    values, counts = np.unique(obs.values, return_counts=True)
    piles = values[counts >= _PILE * len(obs) / min(*obs.shape, _MOST_VARIABLES)]
    telling = ~np.isin(obs.values, piles)
    if not held[telling].any():
        return np.zeros(len(obs), bool)
    levels = np.searchsorted(np.quantile(fitted, _LEVELS), fitted)
    # Held-out errors set the scale, because training errors understate it.
    typical = np.full(len(obs), _MEAN_PER_MEDIAN * np.median(sizes[held & telling]))
    for groups in 2 * [levels, *obs.indices.T]:
        ratios = sizes / typical
        ratios = np.where(ratios > _GROSS, _ORDINARY, np.minimum(ratios, _CAP))
        ratios = np.where(telling, ratios / ratios[telling].mean(), 1.0)
        sums, counts = np.bincount(groups, ratios), np.bincount(groups)
        typical *= ((sums + _PRIOR_COUNT) / (counts + _PRIOR_COUNT))[groups]
    flagged = sizes > _THRESHOLD * typical
    flagged &= flagged.mean() <= _MOST_FLAGGED
    return flagged & (sizes**2 > _MODEST * np.sum(sizes[flagged] ** 2) / max(flagged.sum(), 1))


def _plain_fit(ensemble: Ensemble, held: np.ndarray) -> np.ndarray:
    """A robust fit with no compiled code: a plain member, refitted without what it finds wrong."""
    obs, columns = ensemble.obs, column_mode(ensemble)
    at, mode = tuple(obs.indices.T), variable_mode(obs, ensemble.units)
    others = tuple(k for k in range(len(obs.shape)) if k != mode)
    grid = ensemble.grid(obs)
    middle = np.nanmedian(
        np.where(np.isnan(grid).all(others, keepdims=True), 0, grid), others, keepdims=True
    )
    fitted = np.broadcast_to(middle, obs.shape)[at]
    fills: list[Filler] = [lambda grid: np.broadcast_to(known_mean(grid, others), obs.shape)]
    linear = ensemble.find(Kind.REGRESSION)
    if columns is not None and linear and linear.error < _LINEAR_REACH * ensemble.best.error:
        fills.append(regression(columns))
    fills += [partial(straight_lines, mode=along) for along in ensemble.ordered]
    for _ in range(_PLAIN_PASSES):
        grid = ensemble.grid(take(obs, ~_flagged(ensemble, fitted, held)))
        trials = [np.where(np.isnan(new := fill(grid)[at]), fitted, new) for fill in fills]
        errors = np.mean(np.abs(np.array(trials) - obs.values), axis=1)
        fitted, near = trials[int(np.argmin(errors))], errors <= _PLAIN_REACH * errors.min()
        fills = list(compress(fills, near))
    return fitted


def _are_isolated(obs: Observations, flagged: np.ndarray) -> bool:
    """Whether an entry after a `flagged` one is seldom flagged too. Real peaks come in clusters."""
    for mode in range(len(obs.shape)):
        others = np.delete(obs.indices, mode, axis=1)
        order = np.lexsort((obs.indices[:, mode], *others.T))
        marks, others = flagged[order], others[order]
        followers = marks[1:][marks[:-1] & np.all(others[1:] == others[:-1], axis=1)]
        if followers.sum() / (len(followers) + _PRIOR_COUNT) > flagged.mean() + _CLUSTERING:
            return False
    return True


def wins(without: np.ndarray, trusting: np.ndarray, clean: np.ndarray) -> bool:
    """Whether a model `without` the suspects beats one `trusting` them, by all held-out errors.

    Absolute errors decide, so that one giant cannot, and the gain must be a fair share of the
    error on the `clean` entries. But real peaks can be predicted in part, which shows in the
    errors' variance, and then they stay.
    """

    def score(gains: np.ndarray) -> float:
        return float(gains.mean() / (gains.std() / np.sqrt(len(gains)) + _TINY**2))

    gains = np.abs(trusting) - np.abs(without)
    harm = score((without - without.mean()) ** 2 - (trusting - trusting.mean()) ** 2)
    large = gains.mean() > _GAIN * np.mean(np.abs(trusting[clean]))
    # A few wild errors among the gains would hide how steady the others are.
    steady = score(gains.clip(*np.quantile(gains, _STEADY))) > _SIGNIFICANT
    return bool(large and steady and harm < _HARMFUL)
