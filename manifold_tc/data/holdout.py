"""Which entries to hold out: ones that are missing the way the real gaps are.

A *hole* is an empty slice, fibre or run that chance would hardly leave empty. Predicting inside one
is a different task from predicting a scattered gap, so holes get their share of the hold-out.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .holes import find_holes, unit_numbers
from .indices import pick
from .observations import Observations, take


def holdout(obs: Any, seed: int, folds: int = 1) -> list[tuple[Any, Any]]:
    """`(train, held)` pairs: one that imitates the gaps, or `folds` that hold each entry once."""
    if len(obs) < 2:
        return [(obs, obs)]
    if not isinstance(obs, Observations):
        if folds > 1:
            raise ValueError("Entries on a cluster are validated on one split. Leave folds out.")
        return [obs.split(0.15, seed)]
    if folds == 1:
        held = imitate_gaps(obs, seed)[0]
        return [(take(obs, ~held), take(obs, held))]
    folds, rng = min(folds, len(obs)), np.random.default_rng(seed)
    owner = rng.permutation(len(obs)) % folds
    for holes in find_holes(obs):
        if holes.kind == "fibres" and holes.share > 0.5:
            units = np.unique(unit_numbers(obs, holes.mask.shape), return_inverse=True)[1]
            if units.max() >= folds:
                owner = rng.permutation(units.max() + 1)[units] % folds
    return [(take(obs, owner != fold), take(obs, owner == fold)) for fold in range(folds)]


def imitate_gaps(obs: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the entries: those to hold out, and those of them that imitate holes."""
    rng, count = np.random.default_rng([seed, 2]), len(obs)
    # 15%, and less where that many would add little to the estimate of the error.
    quota = max(1, round(min(0.15 * count, 3000 + 0.06 * count, 300_000)))
    found = find_holes(obs)
    # Some scattered entries are always held: nothing but smoothness can fill an empty slice.
    shares = [min(holes.share, 0.5 if holes.kind == "slices" else 1.0) for holes in found]
    in_holes = np.zeros(count, bool)
    for holes, share in zip(found, shares, strict=True):
        wanted = quota * share * min(1.0, 0.85 / sum(shares))
        imitate = _shifted_blocks if holes.kind == "blocks" else _whole_units
        in_holes |= imitate(obs, holes.mask, wanted, rng)
    held = in_holes.copy()
    rest = np.flatnonzero(~held)
    wanted = max(quota - int(held.sum()), math.ceil(0.15 * quota))
    held[rng.choice(rest, min(wanted, len(rest) - 1), replace=False)] = True
    return held, in_holes


def _some_groups(groups: np.ndarray, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of whole random groups that have about `wanted` members in all."""
    sizes = np.bincount(groups)
    order = rng.permutation(np.flatnonzero(sizes))
    chosen = np.zeros(len(sizes), bool)
    chosen[order[np.cumsum(sizes[order]) - sizes[order] / 2 <= wanted]] = True
    return chosen[groups]


def _whole_units(
    obs: Observations, mask: np.ndarray, wanted: float, rng: np.random.Generator
) -> np.ndarray:
    return _some_groups(unit_numbers(obs, mask.shape), wanted, rng)


def _shifted_blocks(
    obs: Observations, mask: np.ndarray, wanted: float, rng: np.random.Generator
) -> np.ndarray:
    """The entries under copies of the real holes, moved at random and cut to the quota."""
    shape = np.array(obs.shape)
    pieces = np.where(np.array(mask.shape) >= 16, 4, 1)
    tiles = np.ravel_multi_index(tuple((obs.indices * pieces // shape).T), pieces)
    held = np.zeros(len(obs), bool)
    for _ in range(12):
        if held.sum() >= 0.8 * wanted:
            break
        under = np.flatnonzero(pick(mask, (obs.indices + rng.integers(shape)) % shape) & ~held)
        if len(under):
            held[under[_some_groups(tiles[under], wanted - held.sum(), rng)]] = True
    return held
