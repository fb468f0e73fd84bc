"""Which entries or samples to hold out. Every search and every estimator splits them here.

Held-out entries should be missing the way the real gaps are. Predicting inside a hole (an empty
slice, fibre or run) is a different task from predicting a scattered gap, so holes get their share.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TypeVar, cast

import numpy as np

from .entries import Entries, slice_counts
from .holes import find_holes, unit_numbers
from .imitation import copy_holes
from .observations import Observations, take

E = TypeVar("E", bound=Entries)

_LEAST_SHARE, _RUN_SHARE = 0.06, 0.04  # on large data, and the most that runs add to it
_SHARE = 0.15  # held out: enough to rank candidates, and few enough to change little


def holdout(obs: E, seed: int, folds: int = 1) -> list[tuple[E, E]]:
    """`(train, held)` pairs: one that imitates the gaps, or `folds` that hold each entry once."""
    if len(obs) < 2:
        return [(obs, obs)]
    if not isinstance(obs, Observations):
        if folds > 1:
            raise ValueError("Entries on a cluster are validated on one split. Leave folds out.")
        return [obs.split(_SHARE, seed)]
    masks = [imitate_gaps(obs, seed)[0]] if folds == 1 else _fold_masks(obs, seed, folds)
    return [cast("tuple[E, E]", partition(obs, held)) for held in masks]


def partition(obs: Observations, held: np.ndarray) -> tuple[Observations, Observations]:
    """The entries outside the mask `held`, and those inside."""
    return take(obs, ~held), take(obs, held)


def deal_folds(shuffled: np.ndarray, folds: int, strata: np.ndarray | None = None) -> np.ndarray:
    """Each item's fold, dealt in turn by ascending `shuffled` keys, one stratum after another."""
    owner = np.empty(len(shuffled), np.int64)
    keys = (shuffled,) if strata is None else (shuffled, strata)
    owner[np.lexsort(keys)] = np.arange(len(shuffled)) % folds
    return owner


def _fold_masks(obs: Observations, seed: int, folds: int) -> list[np.ndarray]:
    """Folds of single entries, or of whole fibres where those are most of the gaps."""
    folds, rng = min(folds, len(obs)), np.random.default_rng(seed)
    owner = deal_folds(rng.permutation(len(obs)), folds)
    for holes in find_holes(obs):
        if holes.kind == "fibres" and holes.share > 0.5:
            units = np.unique(unit_numbers(obs, holes.mask.shape), return_inverse=True)[1]
            if units.max() >= folds:
                owner = deal_folds(rng.permutation(units.max() + 1), folds)[units]
    return [owner == fold for fold in range(folds)]


def slice_holdout(
    obs: Observations, modes: Iterable[int], seed: int
) -> tuple[Observations, Observations] | None:
    """A split by whole slices, if the empty slices of one of `modes` are most of the gaps.

    It is for models that can predict an empty slice, as those with a graph on that mode can.
    """
    gaps = 1 - len(obs) / math.prod(obs.shape)
    for mode in modes:
        seen = np.flatnonzero(slice_counts(obs, mode))
        if len(seen) >= 3 and 1 - len(seen) / obs.shape[mode] > gaps / 2:
            count = max(round(_SHARE * len(seen)), min(3, len(seen) // 3))
            chosen = np.random.default_rng(seed).permutation(seen)[:count]
            return partition(obs, np.isin(obs.indices[:, mode], chosen))
    return None


def imitate_gaps(obs: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Masks over the entries: those to hold out, and those of them that imitate holes."""
    rng, count = np.random.default_rng([seed, 2]), len(obs)
    # Fewer where that many would add little to the estimate of the error.
    # The entries of a run err together, so runs need more.
    found = find_holes(obs)
    least = _LEAST_SHARE + _RUN_SHARE * min(sum(h.share for h in found if h.along), 1.0)
    quota = max(1, round(min(_SHARE * count, 3000 + least * count, 300_000)))
    # Some scattered entries are always held: nothing but smoothness can fill an empty slice.
    shares = [min(holes.share, 0.5 if holes.kind == "slices" else 1.0) for holes in found]
    in_holes = np.zeros(count, bool)
    for holes, share in zip(found, shares, strict=True):
        wanted = quota * share * min(1.0, 0.85 / sum(shares))
        if holes.kind == "blocks" or holes.along:
            in_holes |= copy_holes(obs, holes, wanted, rng)
        else:
            in_holes |= _some_groups(unit_numbers(obs, holes.mask.shape), wanted, rng)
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
