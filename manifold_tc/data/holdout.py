"""Which entries or samples to hold out. Every search and every estimator splits them here.

Held-out entries should be missing the way the real gaps are. Predicting inside a hole (an empty
slice, fibre or run) is a different task from predicting a scattered gap, so holes get their share.
`holes` finds them, and `imitation` lays copies of them over the entries.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TypeVar, cast

import numpy as np

from .entries import Entries, slice_counts
from .holes import Holes, find_holes, unit_numbers
from .imitation import copy_holes
from .observations import Observations, take

E = TypeVar("E", bound=Entries)

# The share that is held out: enough to rank candidates, and few enough to change little.
_SHARE = 0.15
# On large data, that many would add little to the estimate of the error. There, a fixed number
# and a smaller share are held out, up to a limit.
_BASE_ENTRIES = 3000
_LARGE_DATA_SHARE = 0.06
_MOST_ENTRIES = 300_000
# The entries of a run err together, so up to this much is added to that share for runs.
_RUN_SHARE = 0.04
# Of the held-out entries, some are always scattered, and at most half lie in whole slices:
# nothing but smoothness can fill an empty slice.
_LEAST_SCATTERED = 0.15
_MOST_IN_HOLES = 1 - _LEAST_SCATTERED
_MOST_IN_SLICES = 0.5
# A split by slices holds out this many, if that leaves twice as many to fit.
_FEWEST_SLICES = 3


def holdout(obs: E, seed: int, folds: int = 1) -> list[tuple[E, E]]:
    """Split the entries for validation.

    Parameters
    ----------
    obs : Entries
        With sorted rows. Those on a cluster are split once, at random.
    seed : int
    folds : int
        With 1, the held-out entries imitate the gaps. With more, each entry is held out once.

    Returns
    -------
    list of (Entries, Entries)
        The training and the held-out entries of each fold. A lone entry serves as both.
    """
    if len(obs) < 2:
        return [(obs, obs)]
    if not isinstance(obs, Observations):
        if folds > 1:
            raise ValueError("Entries on a cluster are validated on one split. Leave folds out.")
        return [obs.split(_SHARE, seed)]
    masks = [imitate_gaps(obs, seed)[0]] if folds == 1 else _fold_masks(obs, seed, folds)
    return [cast("tuple[E, E]", partition(obs, held)) for held in masks]


def partition(obs: Observations, held: np.ndarray) -> tuple[Observations, Observations]:
    """Split the entries by a mask.

    Parameters
    ----------
    obs : Observations
        With sorted rows.
    held : ndarray of bool, of shape (len(obs),)

    Returns
    -------
    training, held_out : Observations
        The entries where the mask is false, and those where it is true.
    """
    return take(obs, ~held), take(obs, held)


def deal_folds(shuffled: np.ndarray, folds: int, strata: np.ndarray | None = None) -> np.ndarray:
    """Assign items to folds in turn, so that each fold gets an even part of each stratum.

    Parameters
    ----------
    shuffled : ndarray of shape (n,)
        A random key for each item. Within a stratum, items are taken in the order of their keys.
    folds : int
    strata : ndarray of shape (n,), optional
        The stratum of each item, such as its class.

    Returns
    -------
    ndarray of shape (n,)
        The fold of each item, from 0.
    """
    owner = np.empty(len(shuffled), np.int64)
    keys = (shuffled,) if strata is None else (shuffled, strata)
    owner[np.lexsort(keys)] = np.arange(len(shuffled)) % folds
    return owner


def _fold_masks(obs: Observations, seed: int, folds: int) -> list[np.ndarray]:
    """A mask of each fold's entries. Fibres stay whole if empty fibres are most of the gaps."""
    folds = min(folds, len(obs))
    rng = np.random.default_rng(seed)
    owner = deal_folds(rng.permutation(len(obs)), folds)
    for holes in find_holes(obs):
        if holes.kind == "fibres" and holes.share > 0.5:
            fibres, fibre_of = np.unique(unit_numbers(obs, holes.mask.shape), return_inverse=True)
            if len(fibres) > folds:
                owner = deal_folds(rng.permutation(len(fibres)), folds)[fibre_of]
    return [owner == fold for fold in range(folds)]


def slice_holdout(
    obs: Observations, modes: Iterable[int], seed: int
) -> tuple[Observations, Observations] | None:
    """Hold out whole slices, if the empty slices of one of `modes` are most of the gaps.

    It is for models that can predict an empty slice, as those with a graph on that mode can.

    Parameters
    ----------
    obs : Observations
        With sorted rows.
    modes : iterable of int
        The modes whose slices may be held out. The first that qualifies is used.
    seed : int

    Returns
    -------
    (Observations, Observations) or None
        The training and the held-out entries, or None if no mode qualifies.
    """
    gap_share = 1 - len(obs) / math.prod(obs.shape)
    for mode in modes:
        seen = np.flatnonzero(slice_counts(obs, mode))
        empty_share = 1 - len(seen) / obs.shape[mode]
        a_third = len(seen) // 3
        if a_third > 0 and empty_share > gap_share / 2:
            count = max(round(_SHARE * len(seen)), min(_FEWEST_SLICES, a_third))
            chosen = np.random.default_rng(seed).permutation(seen)[:count]
            return partition(obs, np.isin(obs.indices[:, mode], chosen))
    return None


def imitate_gaps(obs: Observations, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Choose entries to hold out, with each kind of hole in about its share of the gaps.

    Parameters
    ----------
    obs : Observations
        At least two entries.
    seed : int

    Returns
    -------
    held : ndarray of bool, of shape (len(obs),)
        The entries to hold out.
    in_holes : ndarray of bool, of shape (len(obs),)
        Those of them that imitate holes. The others are scattered.
    """
    rng = np.random.default_rng([seed, 2])  # a stream apart from others with this seed
    found = find_holes(obs)
    quota = _quota(len(obs), found)
    shares = [min(h.share, _MOST_IN_SLICES if h.kind == "slices" else 1.0) for h in found]
    in_holes = np.zeros(len(obs), bool)
    for holes, share in zip(found, shares, strict=True):
        wanted = quota * share * min(1.0, _MOST_IN_HOLES / sum(shares))
        if holes.kind == "blocks" or holes.along:
            in_holes |= copy_holes(obs, holes, wanted, rng)
        else:
            in_holes |= _some_groups(unit_numbers(obs, holes.mask.shape), wanted, rng)

    held = in_holes.copy()
    rest = np.flatnonzero(~held)
    scattered = max(quota - int(held.sum()), math.ceil(_LEAST_SCATTERED * quota))
    scattered = min(scattered, len(rest) - 1)  # one entry at least is left to fit
    held[rng.choice(rest, scattered, replace=False)] = True
    return held, in_holes


def _quota(count: int, found: tuple[Holes, ...]) -> int:
    """How many of `count` entries to hold out, given the holes `found` among them."""
    in_runs = min(sum(holes.share for holes in found if holes.along), 1.0)
    on_large_data = _BASE_ENTRIES + (_LARGE_DATA_SHARE + _RUN_SHARE * in_runs) * count
    return max(1, round(min(_SHARE * count, on_large_data, _MOST_ENTRIES)))


def _some_groups(groups: np.ndarray, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of about `wanted` items in whole random groups. `groups` has each item's group."""
    sizes = np.bincount(groups)
    order = rng.permutation(np.flatnonzero(sizes))
    midpoints = np.cumsum(sizes[order]) - sizes[order] / 2  # a group is taken if half of it fits
    chosen = np.zeros(len(sizes), bool)
    chosen[order[midpoints <= wanted]] = True
    return chosen[groups]
