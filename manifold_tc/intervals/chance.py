"""How far chance sways what a few held-out holes show, as neighbours in a hole err together.

A forecast of three random walks has a handful of independent errors, however long it is. Some
model always suits them, and their 90% quantile holds far less than 90% of new ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..data.grids import known_mean, nearest_known

_FEWEST = 2.0  # degrees of freedom; with fewer, an interval would have no useful bound
_CAP = 0.9  # the quantile at which errors are capped, so that a few giants do not count as all
_LEVELS = np.linspace(0.55, 0.995, 90)  # at which Student's quantiles are tabulated
_HORIZONS = np.linspace(1 / 16, 15 / 16, 8)  # the quantiles that stand for a forecast's steps
_MOST_CALM = 5.0  # a stretch so still is a stuck sensor or a dry spell, and sets no ratio
_TINY = 1e-12


def independent_count(
    errors: np.ndarray, indices: np.ndarray, shape: tuple[int, ...], ordered: tuple[int, ...]
) -> float:
    """How many independent errors would tell their variance as well (Satterthwaite's count).

    Those at `indices` are correlated along the `ordered` modes, by an amount for each lag.
    """
    from scipy.fft import irfftn, rfftn

    # Two pilot fits may hold out the same cell, which then counts once.
    firsts = np.unique(np.ravel_multi_index(tuple(indices.T), shape), return_index=True)[1]
    indices, errors = indices[firsts], errors[firsts]

    def by_lag(values: np.ndarray | float) -> np.ndarray:
        grid = np.zeros(shape)
        grid[tuple(indices.T)] = values
        others = tuple(mode for mode in range(len(shape)) if mode not in ordered)
        power = np.sum(np.abs(rfftn(grid, axes=sorted(ordered))) ** 2, others)
        return irfftn(power, [shape[mode] for mode in sorted(ordered)]).ravel()

    if not (cap := np.quantile(np.abs(errors), _CAP)) > 0:
        return float(len(errors))
    products, pairs = by_lag(errors.clip(-cap, cap) / cap), by_lag(1.0)
    seen = pairs > 0.5
    # Chance alone gives each lag's squared correlation a mean of 1 / pairs.
    shared = np.sum((products[seen] / products[0] * len(errors)) ** 2 / pairs[seen] - 1)
    return len(errors) ** 2 / max(float(shared), len(errors))


def lead(
    ours: np.ndarray, theirs: np.ndarray, weights: np.ndarray, count: Callable[[np.ndarray], float]
) -> float:
    """By how many standard errors the log of our mean square error lies below theirs.

    `count` gives the number of independent ones among some errors.
    """
    own, other, both = (float(weights @ part) for part in (ours**2, theirs**2, ours * theirs))
    if not (own > 0 and other > 0):
        return math.inf if other > own else 0.0
    unshared = max(1 - (both / own) * (both / other), _TINY)
    return math.log(other / own) / math.sqrt(unshared * (2 / count(ours) + 2 / count(theirs)))


def allow_for_chance(scores: np.ndarray, count: float) -> np.ndarray:
    """Sorted absolute errors, each grown as Student's quantile exceeds the Gaussian one."""
    from scipy.special import ndtri, stdtrit

    factors = stdtrit(max(count, _FEWEST), _LEVELS) / ndtri(_LEVELS)
    return scores * np.interp(np.linspace(0.5, 1.0, len(scores) + 2)[1:-1], _LEVELS, factors)


def calmness(grid: np.ndarray, seen: np.ndarray, indices: np.ndarray, time: int) -> float:
    """How many times further series usually move than they did in a held-out forecast; at least 1.

    `grid` has all the entries, of which the mask `seen` leaves out those at `indices`. Holes inside
    the series are many and lie near the real ones, so they need no such correction.
    """
    series, times = np.moveaxis(grid, time, -1), indices[:, time]
    fibres = tuple(np.delete(indices, time, axis=1).T)
    before, after = (side[(*fibres, times)] for side in nearest_known(np.moveaxis(seen, time, -1)))
    at_end = (before < 0) != (after == series.shape[-1])
    if 2 * at_end.sum() <= len(at_end):
        return 1.0
    origins, times = np.where(before < 0, after, before)[at_end], times[at_end]
    fibres = tuple(fibre[at_end] for fibre in fibres)
    moved = np.abs(series[(*fibres, times)] - series[(*fibres, origins)]).mean()
    steps = np.quantile(np.abs(times - origins), _HORIZONS).round().astype(int)
    moves = [known_mean(np.abs(series[..., k:] - series[..., :-k]), -1)[fibres] for k in steps]
    return float(np.clip(np.mean(moves) / max(moved, _TINY), 1.0, _MOST_CALM))
