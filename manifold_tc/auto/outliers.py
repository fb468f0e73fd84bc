"""Telling gross errors from the heavy tails that real data have."""

from __future__ import annotations

import numpy as np

from ..data.layouts import group_by_fibres
from ..data.observations import Observations
from .ensemble import Ensemble, Member
from .units import BULK

# Whether to look.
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
_TINY = 1e-9  # keeps the ratios of an exact fit finite
# Whether to ignore them. These trade missed outliers against lost peaks. The first four are the
# robust fit's error on the other entries, over the plain fit's.
_SLIGHT_GAIN, _CLEAR_GAIN, _LARGE_GAIN, _DECISIVE_GAIN = 0.97, 0.91, 0.7, 0.5
_HUGE = 30  # times the error on the other entries: with a large gain, no more tests are needed
_PREDICTABLE = 1.005  # if the robust fit is this much worse overall, flagged entries hold signal
_LEAST_SIZE = 0.7  # standard deviations of the data; smaller errors do little harm
_CLUSTERING, _CLUSTERING_IF_CLEAR = 0.03, 0.1  # the most that still counts as isolated


def has_heavy_tails(ensemble: Ensemble) -> bool:
    """Whether a few held-out errors, or a few values, dwarf the rest."""
    sizes = np.abs(ensemble.best.errors)
    low, middle, high = np.quantile(ensemble.train.values, BULK)
    if high == low:
        return False  # most values are equal, and the others are the signal
    far = np.abs(ensemble.obs.values - middle).max() > _FAR * (high - low)
    plain = np.mean(np.minimum(sizes, _TAIL_START * np.median(sizes)) ** 2)
    return bool(far or plain < _BODY_SHARE * np.mean(sizes**2))


def find_outliers(ensemble: Ensemble, robust: Member, held: np.ndarray) -> np.ndarray:
    """The entries far from a robust fit, for the noise level of their slices and fitted value."""
    obs = ensemble.obs
    fitted = robust.tensor.values_at(obs.indices)
    sizes = np.abs(obs.values - fitted) + _TINY
    levels = np.searchsorted(np.quantile(fitted, _LEVELS), fitted)
    # Held-out errors set the scale, because training errors understate it.
    typical = np.full(len(obs), _MEAN_PER_MEDIAN * np.median(sizes[held]))
    for groups in 2 * [levels, *obs.indices.T]:
        ratios = sizes / typical
        ratios = np.where(ratios > _GROSS, _ORDINARY, np.minimum(ratios, _CAP))
        ratios /= ratios.mean()
        sums, counts = np.bincount(groups, ratios), np.bincount(groups)
        typical *= ((sums + _PRIOR_COUNT) / (counts + _PRIOR_COUNT))[groups]
    flagged = sizes > _THRESHOLD * typical
    return flagged & (sizes**2 > _MODEST * np.sum(sizes[flagged] ** 2) / max(flagged.sum(), 1))


def outliers_mislead(
    ensemble: Ensemble, robust: Member, flagged: np.ndarray, held: np.ndarray
) -> bool:
    """Whether the `flagged` entries are gross and isolated, and ignoring them helps the rest.

    Real peaks come in clusters and can be predicted in part, so a fit that ignores them loses.
    """
    plain = min((m for m in ensemble.members if m is not robust), key=lambda m: m.error)
    robust_rest, plain_rest = (ensemble.size_of(m.errors * ~flagged[held]) for m in (robust, plain))
    if not robust_rest < _SLIGHT_GAIN * plain_rest:
        return False
    obs = ensemble.obs
    misses = robust.tensor.values_at(obs.indices[flagged]) - obs.values[flagged]
    size = float(np.sqrt(np.mean(misses**2)))
    if size > _HUGE * robust_rest and robust_rest < _LARGE_GAIN * plain_rest:
        return True
    if robust.error > _PREDICTABLE * plain.error and robust_rest > _DECISIVE_GAIN * plain_rest:
        return False
    allowed = _CLUSTERING_IF_CLEAR if robust_rest < _CLEAR_GAIN * plain_rest else _CLUSTERING
    return size > _LEAST_SIZE * obs.values[~flagged].std() and _clustering(obs, flagged) < allowed


def _clustering(obs: Observations, flagged: np.ndarray) -> float:
    """P(flagged | the entry before it in a fibre is) − P(flagged), at its largest over modes."""
    excess = 0.0
    for mode in range(len(obs.shape)):
        fibres = group_by_fibres(obs.indices, obs.shape, mode)
        marks = flagged[fibres.order]
        followers = marks[1:][marks[:-1] & fibres.same_as_next()]
        excess = max(excess, followers.sum() / (len(followers) + _PRIOR_COUNT) - flagged.mean())
    return float(excess)
