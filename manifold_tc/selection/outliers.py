"""Telling gross errors from the heavy tails that real data have."""

from __future__ import annotations

import numpy as np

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
    fitted = robust.tensor._entries(obs.indices)
    sizes = np.abs(obs.values - fitted) + 1e-9
    levels = np.searchsorted(np.quantile(fitted, [0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98]), fitted)
    # Errors where the fit never looked are the honest measure, and its own are smaller.
    typical = np.full(len(obs), 1.2 * np.median(sizes[held]))
    for groups in 2 * [levels, *obs.indices.T]:
        ratios = sizes / typical
        ratios = np.where(ratios > 12, 1.5, np.minimum(ratios, 4.0))
        ratios /= ratios.mean()
        typical *= ((np.bincount(groups, ratios) + 10) / (np.bincount(groups) + 10))[groups]
    return sizes > _THRESHOLD * typical


def outliers_mislead(ensemble: Ensemble, robust: Member, flagged: np.ndarray) -> bool:
    """Whether ignoring the `flagged` held-out entries' like helps the rest, and costs nothing.

    Real peaks can be predicted in part, so a fit that ignores them loses on them.
    """
    plain = min((m for m in ensemble.members if m is not robust), key=lambda m: m.error)
    on_rest = [ensemble.size_of(member.errors * ~flagged) for member in (robust, plain)]
    return on_rest[0] < 0.8 * on_rest[1] and robust.error < 1.01 * plain.error
