"""Telling gross errors from the heavy tails that real data have.

These are the tests. `screening` applies them: a robust fit nominates entries, which are set aside
only if a search without them predicts the held-out entries better, the suspects among them too.
"""

from __future__ import annotations

import numpy as np

from ...data.indices import pick
from ...data.observations import Observations, with_values
from ...units.standard import BULK, Units

# In widths of the bulk: a value so far out is suspect even if it was not held out.
_FAR = 25
# Capping errors at 4 medians keeps 99% of a Gaussian's mean square. Heavy tails keep far less.
_TAIL_START = 4
_BODY_SHARE = 0.75
# In mean absolute errors: 5.2 standard deviations of Gaussian noise.
_THRESHOLD = 6.5
_MEAN_PER_MEDIAN = 1.2
# Quantiles of the fitted value. Noise may vary with it, most at the ends.
_LEVELS = (0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98)
# In a group's noise level, a gross error counts as an ordinary one, and a large one is capped.
_GROSS = 12
_ORDINARY = 1.5
_CAP = 4.0
# Pseudo-entries that shrink a small group's estimate.
_PRIOR_COUNT = 10
# Of the flagged errors' mean square. Beside those, a smaller one is more likely a real peak.
_MODEST = 0.003
# A zero may come back from standard units this far from 0.
_ROUNDING = 1e-12
# Keeps the ratios of an exact fit finite.
_TINY = 1e-9
# A value with this share of one variable's entries, as a dry day's 0, says nothing of the noise.
_PILE = 0.2
_MOST_VARIABLES = 64
# Of the entries. More are the data, not errors in them.
_MOST_FLAGGED = 0.3
# The excess chance that a suspect follows another, above which they are real peaks.
_CLUSTERING = 0.1
# Ignoring the suspects must gain this share of the absolute error, by so many standard errors
# within these quantiles of the gains, and must not raise the variance by so many.
_GAIN = 0.1
_SIGNIFICANT = 2.0
_STEADY = (0.02, 0.98)
_HARMFUL = 3.0


def has_heavy_tails(values: np.ndarray, errors: np.ndarray) -> bool:
    """Whether a few `values`, or a few of the best member's held-out `errors`, dwarf the rest."""
    sizes = np.abs(errors)
    low, middle, high = np.quantile(values, BULK)
    if high == low:
        return False  # most values are equal, and the others are the signal
    far = np.abs(values - middle).max() > _FAR * (high - low)
    plain = np.mean(np.minimum(sizes, _TAIL_START * np.median(sizes)) ** 2)
    return bool(far or plain < _BODY_SHARE * np.mean(sizes**2))


def far_from_fit(
    obs: Observations, units: Units, fitted: np.ndarray, held: np.ndarray
) -> np.ndarray:
    """Mark the standard entries that lie far from the `fitted` values of a robust model.

    Those of a variable that is never negative must also be far in logarithms, as a long tail is no
    error. The mask `held` says which entries the model has not seen.
    """
    mode = units.mode
    flagged = _far(obs, fitted, held)
    zero = pick(units.zero, obs.indices)
    column = np.zeros(len(obs), int) if mode is None else obs.indices[:, mode]
    above = (obs.values - zero).clip(0)
    signed = np.bincount(column, obs.values - zero < -_ROUNDING)[column] > 0
    if not flagged.any() or signed[flagged].all() or units.logged is not None:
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


def are_isolated(obs: Observations, flagged: np.ndarray) -> bool:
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
