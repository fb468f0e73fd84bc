"""Telling gross errors from the heavy tails that real data have."""

from __future__ import annotations

import numpy as np

from ..data.layouts import group_by_fibres
from ..data.observations import Observations
from .ensemble import Ensemble, Member

_THRESHOLD = 6.5  # in mean absolute errors: 5.2 standard deviations of Gaussian noise


def has_heavy_tails(ensemble: Ensemble) -> bool:
    """Whether a few held-out errors, or a few values, dwarf the rest."""
    sizes = np.abs(ensemble.best.errors)
    low, middle, high = np.quantile(ensemble.train.values, [0.15, 0.5, 0.85])
    if high == low:
        return False  # most values are equal, and the others are the signal
    far = np.abs(ensemble.obs.values - middle).max() > 25 * (high - low)
    plain = np.mean(np.minimum(sizes, 4 * np.median(sizes)) ** 2)
    return bool(far or plain < 0.75 * np.mean(sizes**2))


def find_outliers(ensemble: Ensemble, robust: Member, held: np.ndarray) -> np.ndarray:
    """The entries far from a robust fit, by the measure of their slices and of similar values."""
    obs = ensemble.obs
    fitted = robust.tensor.values_at(obs.indices)
    sizes = np.abs(obs.values - fitted) + 1e-9
    levels = np.searchsorted(np.quantile(fitted, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]), fitted)
    # Errors where the fit never looked are the honest measure, and its own are smaller.
    typical = np.full(len(obs), 1.2 * np.median(sizes[held]))
    for groups in 2 * [levels, *obs.indices.T]:
        ratios = sizes / typical
        ratios = np.where(ratios > 12, 1.5, np.minimum(ratios, 4.0))
        ratios /= ratios.mean()
        typical *= ((np.bincount(groups, ratios) + 10) / (np.bincount(groups) + 10))[groups]
    flagged = sizes > _THRESHOLD * typical
    # Beside far larger errors, a modest one is more likely a real peak.
    return flagged & (sizes**2 > 0.003 * np.sum(sizes[flagged] ** 2) / max(flagged.sum(), 1))


def outliers_mislead(
    ensemble: Ensemble, robust: Member, flagged: np.ndarray, held: np.ndarray
) -> bool:
    """Whether the `flagged` entries are gross and isolated, and ignoring them helps the rest.

    Real peaks come in clusters and can be predicted in part, so a fit that ignores them loses.
    """
    plain = min((m for m in ensemble.members if m is not robust), key=lambda m: m.error)
    on_rest = [ensemble.size_of(member.errors * ~flagged[held]) for member in (robust, plain)]
    if not (flagged.any() and on_rest[0] < 0.97 * on_rest[1]):
        return False
    obs = ensemble.obs
    misses = robust.tensor.values_at(obs.indices[flagged]) - obs.values[flagged]
    size = float(np.sqrt(np.mean(misses**2)))
    if size > 30 * on_rest[0] and on_rest[0] < 0.7 * on_rest[1]:
        return True
    if robust.error > 1.005 * plain.error and on_rest[0] > 0.5 * on_rest[1]:
        return False
    allowed = 0.1 if on_rest[0] < 0.91 * on_rest[1] else 0.03
    return size > 0.7 * obs.values[~flagged].std() and _clustering(obs, flagged) < allowed


def _clustering(obs: Observations, flagged: np.ndarray) -> float:
    """How much likelier an entry is flagged if the one before it in a fibre is, at most."""
    excess = 0.0
    for mode in range(len(obs.shape)):
        fibres = group_by_fibres(obs.indices, obs.shape, mode)
        marks = flagged[fibres.order]
        followers = marks[1:][marks[:-1] & fibres.same_as_next()]
        excess = max(excess, followers.sum() / (len(followers) + 10) - flagged.mean())
    return float(excess)
