"""Bayesian CP with a noise variance for each slice.

Tried when held-out errors differ between slices, or kriging anchors the holes, and plain
Bayesian CP is near the best member.
"""

from __future__ import annotations

import math

import numpy as np

from ...data.indices import pick
from ..ensemble import Ensemble
from ..kinds import Kind
from ..units import Transform
from ..work import Work
from .sampling import sampled_member

_ERROR_CAP = 5.0  # in mean errors, so that one outlier cannot make its slice look noisy
_SIGNIFICANT = 4  # standard deviations of the χ² statistic
_LEAST_EXPLAINED = 0.05  # of the errors' variance: less is not worth a chain, however significant


def uneven_member(ensemble: Ensemble, rank: int, levels: np.ndarray | None) -> Work:
    """Add a chain with uneven noise, of the values relative to any slice `levels`."""
    kind, zero = Kind.UNEVEN_NOISE, ensemble.zero
    if levels is None:
        return sampled_member(ensemble, kind, rank, "uneven")
    ratios = (ensemble.train.values - zero.item()) / pick(levels, ensemble.train.indices)
    relative = Transform(zero + levels * ratios.mean(), levels * (float(ratios.std()) or 1.0))
    return sampled_member(
        ensemble, kind, rank, "uneven", relative.forward, lambda mean, _: relative.backward(mean)
    )


def has_uneven_noise(ensemble: Ensemble) -> bool:
    """Whether absolute held-out errors differ between slices, by an analysis of variance."""
    sizes = np.abs(ensemble.best.errors)
    sizes = np.minimum(sizes / (sizes.mean() or 1.0), _ERROR_CAP)
    sizes -= sizes.mean()
    for column in ensemble.held.indices.T:
        counts, sums = np.bincount(column), np.bincount(column, sizes)
        between = np.sum(sums[counts > 0] ** 2 / counts[counts > 0])
        groups = np.count_nonzero(counts)
        by_chance = groups + _SIGNIFICANT * math.sqrt(2 * groups)
        if between > sizes.var() * (by_chance + _LEAST_EXPLAINED * len(sizes)):
            return True
    return False
