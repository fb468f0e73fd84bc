"""Which entries or samples to hold out. Every search and every estimator splits them here.

Held-out entries should be missing the way the real gaps are. Predicting inside an outage is another
task than predicting a scattered gap, so the real gaps are moved over observed entries: `holes`
finds empty slices and fibres, and `imitation` copies all other patterns. Some scattered entries are
always held out too.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from .entries import Entries, slice_counts
from .holes import Holes, find_holes, unit_numbers
from .imitation import MOST_OF_A_SERIES, WITHHELD, GapPattern, made_up_outages, run_modes
from .observations import Observations, known_cells, take
from .ordering import dated_modes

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
# The pattern of the gaps is read from a mask of all the cells. It needs some entries to show in,
# and must be in proportion to them.
_FEWEST_FOR_PATTERN = 30
_LARGEST_MASK = 20_000_000
_CELLS_PER_ENTRY = 25
# Gaps for each entry. Fewer say too little of those that new data will have.
_NEXT_TO_NO_GAPS = 0.005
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
    masks = [imitate_gaps(obs, seed).held] if folds == 1 else _fold_masks(obs, seed, folds)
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


@dataclass(frozen=True, eq=False)
class Imitation:
    """A choice of entries to hold out.

    Attributes
    ----------
    held : ndarray of bool, of shape (len(obs),)
    copies : ndarray of int, of shape (len(obs),)
        The number, from 1, of the moved copy of real gaps that hides each entry. It is 0 for the
        entries that are held out one by one, and for those that are kept. It is `WITHHELD` for
        those that are neither held out nor kept.
    hole_share : float
        The share of the real gaps that the copies stand for.
    is_uniform : bool
        Whether every entry had the same chance, as the gaps show no pattern.
    """

    held: np.ndarray
    copies: np.ndarray
    hole_share: float = 0.0
    is_uniform: bool = True

    @property
    def kept(self) -> np.ndarray:
        """The mask of the entries to learn from."""
        return ~self.held & (self.copies != WITHHELD)


def imitate_gaps(
    obs: Observations,
    seed: int,
    ordered: tuple[int, ...] | None = None,
    time: int | None = None,
    repeat: int = 0,
) -> Imitation:
    """Choose entries to hold out, by moving the real gaps over them.

    Parameters
    ----------
    obs : Observations
        At least two entries, with sorted rows.
    seed : int
    ordered : tuple of int, optional
        The modes along which adjacent gaps form a run. Left out, any may.
    time : int, optional
        The mode that is time. If the series have next to no gaps, outages along it are made up,
        so that the result can serve new data.
    repeat : int
        How many hold-outs came before this one. With a `time`, each tries an earlier forecast.

    Returns
    -------
    Imitation
    """
    rng = np.random.default_rng([seed, 2])  # a stream apart from others with this seed
    units, pattern = _read_gaps(obs, ordered, time, repeat, rng)
    quota = _quota(len(obs), 0.0 if pattern is None else pattern.run_share)
    in_units = min(sum(holes.share for holes in units), 1.0)
    copies = _copy_units(obs, units, quota, rng)
    hole_share = in_units
    if pattern is not None and pattern.has_structure:
        wanted = min((1 - in_units) * quota, _MOST_IN_HOLES * quota - np.count_nonzero(copies))
        moved = pattern.copies(wanted, rng)[tuple(obs.indices.T)]
        copies = np.where((copies == 0) & (moved > 0), moved + copies.max(), copies)
        copies[moved == WITHHELD] = WITHHELD
        hole_share += (1 - in_units) * pattern.hole_share
    if np.count_nonzero(copies) > len(obs) - 2:  # something must be left to fit and to scatter
        copies[:] = 0

    taken = copies != 0
    if pattern is not None and pattern.columns is not None:
        scattered = _scattered_by_column(obs, taken, pattern, quota, rng)
    else:
        scattered = _scattered(taken, quota, rng)
    held = (copies > 0) | scattered
    _join_linked_columns(obs, held, copies)
    is_uniform = not copies.any() and (pattern is None or pattern.columns is None)
    return Imitation(held, copies, hole_share, is_uniform)


def scattered_mask(count: int, seed: int) -> np.ndarray:
    """Mark the usual share of `count` entries at random, for a choice that no pattern affects."""
    if count == 1:
        return np.ones(1, bool)
    return _scattered(np.zeros(count, bool), _quota(count, 0.0), np.random.default_rng([seed, 2]))


def _read_gaps(
    obs: Observations,
    ordered: tuple[int, ...] | None,
    time: int | None,
    repeat: int,
    rng: np.random.Generator,
) -> tuple[list[Holes], GapPattern | None]:
    """Find the lone empty slices and fibres, and the pattern of the other gaps if it is affordable.

    Empty units that follow each other, as the times of an outage do, belong to the pattern.
    """
    found = list(find_holes(obs))
    cells = math.prod(obs.shape)
    if len(obs) < _FEWEST_FOR_PATTERN or cells > min(_LARGEST_MASK, _CELLS_PER_ENTRY * len(obs)):
        return found, None
    modes = tuple(range(len(obs.shape))) if ordered is None else ordered
    units = [holes for holes in found if not run_modes(holes.mask, ~holes.mask, modes)]
    known = known_cells(obs)
    gaps = ~known if obs._axes.where is None else ~known & obs._axes.where
    for holes in units:
        gaps &= ~holes.mask
    if time is not None and not units and gaps.sum() < _NEXT_TO_NO_GAPS * len(obs):
        gaps |= made_up_outages(obs.shape, time, rng)
    if not gaps.any():
        return units, None
    origin = None if time is None else repeat
    return units, GapPattern(gaps, known, modes, _steps_of_a_day(obs), origin)


def _steps_of_a_day(obs: Observations) -> dict[int, int]:
    """Count the slices in a day, for each dated mode that has several."""
    steps = {}
    for mode in dated_modes(obs._axes):
        days = obs._axes.coordinates(mode)
        if days is not None and len(days) > 1 and 0 < (step := np.median(np.diff(days))) < 1:
            steps[mode] = round(1 / step)
    return steps


def _quota(count: int, run_share: float) -> int:
    """How many of `count` entries to hold out, if that share of the gaps lies in runs."""
    on_large_data = _BASE_ENTRIES + (_LARGE_DATA_SHARE + _RUN_SHARE * run_share) * count
    return max(1, round(min(_SHARE * count, on_large_data, _MOST_ENTRIES)))


def _copy_units(
    obs: Observations, units: list[Holes], quota: int, rng: np.random.Generator
) -> np.ndarray:
    """Hold out whole slices and fibres in their share of the `quota`. Returns `copies`."""
    shares = [min(h.share, _MOST_IN_SLICES if h.kind == "slices" else 1.0) for h in units]
    copies = np.zeros(len(obs), np.int64)
    features = obs._axes.knowledge.features
    for holes, share in zip(units, shares, strict=True):
        wanted = quota * share * min(1.0, _MOST_IN_HOLES / sum(shares))
        numbers = unit_numbers(obs, holes.mask.shape)
        if any(holes.mask.shape[found.mode] == holes.mask.size for found in features):
            # Features can predict such slices, and intervals need to know how well.
            wanted = max(wanted, min(_FEWEST_SLICES * len(obs) / np.sum(~holes.mask), quota))
        chosen = _some_groups(numbers, wanted, rng)
        copies[chosen] = copies.max() + 1 + numbers[chosen]
    return copies


def _scattered(held: np.ndarray, quota: int, rng: np.random.Generator) -> np.ndarray:
    """Mark random entries, enough to bring those already `held` up to the `quota`."""
    rest = np.flatnonzero(~held)
    count = max(quota - int(held.sum()), math.ceil(_LEAST_SCATTERED * quota))
    chosen = np.zeros(len(held), bool)
    chosen[rng.choice(rest, min(count, len(rest) - 1), replace=False)] = True
    return chosen


def _scattered_by_column(
    obs: Observations, held: np.ndarray, pattern: GapPattern, quota: int, rng: np.random.Generator
) -> np.ndarray:
    """Mark random entries, so that each column is held out about as much as it has gaps.

    Complete columns then stay nearly complete, as they are beside the real gaps.
    """
    assert pattern.columns is not None
    column = obs.indices[:, pattern.columns]
    counts = slice_counts(obs, pattern.columns)
    least = _LEAST_SCATTERED * quota / len(obs) * counts
    wanted = np.clip(quota * pattern.column_shares(), 2 * least, MOST_OF_A_SERIES * counts)
    taken = np.bincount(column, held, len(counts))
    chances = np.maximum(wanted - taken, least) / (counts - taken).clip(1)
    chosen = ~held & (rng.random(len(obs)) < chances[column])
    return chosen if chosen.any() else _scattered(held, 1, rng)


def _join_linked_columns(obs: Observations, held: np.ndarray, copies: np.ndarray) -> None:
    """Make the columns that encode one variable follow the first of them, row by row, in place."""
    groups = obs._axes.knowledge.linked_columns
    if not groups:
        return
    column = obs.indices[:, -1]
    starts_row = np.any(obs.indices[1:, :-1] != obs.indices[:-1, :-1], axis=1)
    row = np.append(0, np.cumsum(starts_row))
    joined = np.arange(len(obs))
    for first, *others in groups:
        leader = np.full(row[-1] + 1, -1)
        leader[row[column == first]] = np.flatnonzero(column == first)
        follows = np.isin(column, others) & (leader[row] >= 0)
        joined[follows] = leader[row[follows]]
    if held[joined].any() and not held[joined].all():
        held[:] = held[joined]
        copies[:] = copies[joined]


def _some_groups(groups: np.ndarray, wanted: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of about `wanted` items in whole random groups. `groups` has each item's group."""
    sizes = np.bincount(groups)
    order = rng.permutation(np.flatnonzero(sizes))
    midpoints = np.cumsum(sizes[order]) - sizes[order] / 2  # a group is taken if half of it fits
    chosen = np.zeros(len(sizes), bool)
    chosen[order[midpoints <= wanted]] = True
    return chosen[groups]
