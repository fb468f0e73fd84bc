"""Check the spread of sums over held-out gaps, and correct it.

Single cells are right by construction, since their draws come from the held-out errors. A sum over
an outage or a cloud also depends on the weights of the long components, which a variogram tells
least well. So the held-out cells are joined into *patches* that touch, and the weights are tilted
by ``length ** tilt`` until 90% intervals cover the sums of 90% of the patches. A steep tilt would
make paths too smooth, so beyond a limit the errors are scaled instead.

A patch's sum is taken to vary as that of many cells with its mean correlation ρ, whose quantile is
``mean(g(√ρ · z + √(1 − ρ) · e))`` over a standard normal e, where z is the normal quantile.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..intervals.held_out import REACH_LEVEL, HeldOut
from .fields import loadings
from .marginals import KNOTS, MASSES, NORMAL_REACH
from .variogram import Dependence

_SMALLEST_PATCH = 5
_FEWEST_PATCHES = 8
_MOST_PATCHES = 400
# Random pairs of cells that tell a patch's mean correlation.
_PAIRS = 128
# The corrections to try, from the one that narrows sums most: a tilt, and a factor on the errors.
_CORRECTIONS = (
    *((tilt, 1.0) for tilt in np.linspace(-0.4, 0.4, 9)),
    *((0.4, factor) for factor in (1.05, 1.1, 1.2, 1.3, 1.45, 1.6)),
)
_CORRELATIONS = np.linspace(0.0, 1.0, 21) ** 2


@dataclass(frozen=True, eq=False)
class _Patches:
    """P patches: the `sums` of their errors and `reaches`, and (P, pairs) rows of their cells.

    The `diagonal` is the share of a patch's pairs of cells that are one cell twice.
    """

    sums: np.ndarray
    reaches: np.ndarray
    diagonal: np.ndarray
    first: np.ndarray
    second: np.ndarray


def correct_sums(
    dependence: Dependence,
    held: HeldOut,
    shape: tuple[int, ...],
    own: np.ndarray,
    curves: np.ndarray,
) -> tuple[Dependence, float]:
    """Find the least correction with which the sums of held-out patches are covered.

    Parameters
    ----------
    dependence : Dependence
    held : HeldOut
    shape : tuple of int
        That of the fitted tensor.
    own : ndarray of shape (m,)
        The variable of each held-out entry.
    curves : ndarray of shape (V, knots)
        Each variable's function g.

    Returns
    -------
    Dependence
        With tilted weights.
    float
        The factor on the errors in long gaps.
    """
    patches = _find_patches(held, shape, dependence)
    if patches is None:
        return dependence, 1.0
    lags = held.indices[patches.first].astype(float) - held.indices[patches.second]
    correlations = np.stack([part.correlation(lags) for part in dependence.components], axis=-1)
    widths = np.array([_half_widths(curve) for curve in curves])[own[patches.first[:, 0]]]

    def coverage(tilted: Dependence, factor: float) -> float:
        amounts = loadings(tilted.components, tilted.weights[own], held.depths)
        products = amounts[patches.first] * amounts[patches.second] * correlations
        means = patches.diagonal + (1 - patches.diagonal) * products.sum(axis=2).mean(axis=1)
        pairs = zip(np.sqrt(means), widths, strict=True)
        ends = np.array([np.interp(root, np.sqrt(_CORRELATIONS), row) for root, row in pairs])
        return float(np.mean(np.abs(patches.sums) <= factor * ends * patches.reaches))

    count = len(patches.sums)
    found = coverage(dependence, 1.0)
    # Half a standard error is left to chance, so that a few patches correct little.
    slack = math.sqrt(REACH_LEVEL * (1 - REACH_LEVEL) / count) / 2
    if REACH_LEVEL <= found <= REACH_LEVEL + 2 * slack:
        return dependence, 1.0
    wanted = REACH_LEVEL if found < REACH_LEVEL else REACH_LEVEL + slack
    for tilt, factor in _CORRECTIONS:
        tilted = _tilted(dependence, tilt)
        if coverage(tilted, factor) >= wanted:
            break
    return tilted, factor


def _tilted(dependence: Dependence, tilt: float) -> Dependence:
    """Multiply each weight by its length to the power `tilt`."""
    lengths = np.array([max(part.length, 1.0) for part in dependence.components])
    return replace(dependence, weights=dependence.weights * lengths**tilt)


def _half_widths(curve: np.ndarray) -> np.ndarray:
    """Tabulate half the width of the 90% interval of a patch's mean score, by its correlation."""
    common = np.sqrt(_CORRELATIONS)[:, None] * NORMAL_REACH
    rest = np.sqrt(1 - _CORRELATIONS)[:, None] * KNOTS
    upper, lower = (np.interp(rest + side, KNOTS, curve) @ MASSES for side in (common, -common))
    return (upper - lower) / 2


def _find_patches(held: HeldOut, shape: tuple[int, ...], dependence: Dependence) -> _Patches | None:
    """Join the held-out cells into patches, or give None if there are too few."""
    modes = sorted({mode for part in dependence.components for mode in part.smooth})
    if not modes:
        return None
    numbers = _patch_numbers(held, shape, modes[-2:])  # a cloud lies in one image of a stack
    sizes = np.bincount(numbers)
    chosen = np.flatnonzero(sizes >= _SMALLEST_PATCH)
    if len(chosen) < _FEWEST_PATCHES:
        return None
    chosen = chosen[np.argsort(-sizes[chosen], kind="stable")[:_MOST_PATCHES]]

    rng, members = np.random.default_rng(0), np.argsort(numbers, kind="stable")
    starts, counts = (np.cumsum(sizes) - sizes)[chosen, None], sizes[chosen, None]
    first = rng.integers(counts, size=(len(chosen), _PAIRS))
    second = (first + rng.integers(1, counts, size=first.shape)) % counts
    reaches = held.reaches.astype(float)
    sums, totals, squares = (
        np.bincount(numbers, values)[chosen]
        for values in (held.scores * reaches, reaches, reaches**2)
    )
    diagonal = squares / np.maximum(totals**2, np.finfo(float).tiny)
    return _Patches(sums, totals, diagonal, members[starts + first], members[starts + second])


def _patch_numbers(held: HeldOut, shape: tuple[int, ...], modes: list[int]) -> np.ndarray:
    """Give the same number to the cells of one pilot fit that touch along some `modes`."""
    from scipy.ndimage import label

    touching = np.zeros((3,) * len(shape), bool)
    for mode in modes:
        touching[tuple(slice(None) if k == mode else 1 for k in range(len(shape)))] = True
    numbers, used = np.zeros(len(held.scores), np.int64), 0
    for pilot in np.unique(held.pilots):
        rows = held.pilots == pilot
        cells, mask = tuple(held.indices[rows].T), np.zeros(shape, bool)
        mask[cells] = True
        labels, count = label(mask, touching)
        numbers[rows] = labels[cells] + used
        used += count
    return numbers
