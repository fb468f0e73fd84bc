"""Finding holes: empty slices, fibres and runs that chance would hardly leave empty.

Real gaps are seldom scattered at random. A sensor fails for a week, a cloud hides a region, a
station never reports. Filling such a hole is harder than filling a lone gap, so a hold-out must
imitate the holes (see `imitation`), and some models suit them better than others.

Terms:

- A *unit* is a set of cells that share their indices in some modes. With one such mode it is a
  slice; with several, but not all, it is called a fibre here. A grid of units is an array that
  has size 1 along the other modes, and so broadcasts over the tensor.
- A *run* is a stretch of consecutive gaps along one mode. Holes made of runs are *blocks*.
- The *surprise* of a unit is ``−log P(it is empty)``, if cells were observed independently at
  rates that match the count of each slice. The surprise of a run is the sum over its cells.

The search goes from coarse to fine: slices, fibres, and then runs among the remaining gaps.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .entries import cached, slice_counts
from .indices import pick
from .observations import Observations

# A grid with more cells than this, or more for each entry, costs too much to count.
_LARGEST_GRID = 20_000_000
_CELLS_PER_ENTRY = 25
# Fewer entries show no pattern.
_FEWEST_ENTRIES = 50
# The most sets of modes that are tried for each size of set, which bounds the work at high orders.
_MOST_SUBSETS = 20
# Holes are reported if they hold this share of the gaps. Runs need more: chance makes them easily.
_LEAST_SHARE = 0.02
_LEAST_RUN_SHARE = 0.05
# Empty slices are holes if the others, but for the sparsest tenth, have at least 5 entries each.
_SPARSEST_SHARE = 0.1
_WELL_FILLED = 5
# A slice with fewer cells, such as one time of a few series, cannot show a rate of its own.
_NARROW = 12
# Empty units are holes if there are this many times more of them than chance would leave.
_BEYOND_CHANCE = 3
# A shorter mode has no room for runs.
_SHORTEST_MODE = 8
# A run is a hole if its chance is below e⁻⁹, about 1 in 8,000.
_RUN_SURPRISE = 9
# Holes come in runs along a mode if the rate at which one follows another has gone this share of
# the way from chance to certainty.
_RUN_EXCESS = 0.4
# The same for a further mode of a cloud, which runs along two modes already. A cloud that lingers
# at all hides the same place twice, which matters to its fill.
_CLOUD_EXCESS = 0.1
# A cap on the rate of observation, which keeps the log of the chance of a gap finite.
_MOST_DENSITY = 0.99


@dataclass(frozen=True, eq=False)
class Holes:
    """The holes of one kind.

    Attributes
    ----------
    kind : {"slices", "fibres", "blocks"}
    mask : ndarray of bool
        True in the holes. It has an axis for each mode, and broadcasts over the tensor.
    share : float
        The share of all the gaps that lie in these holes.
    along : tuple of int
        The modes along which the holes come in runs.
    """

    kind: str
    mask: np.ndarray
    share: float
    along: tuple[int, ...] = ()


def find_holes(obs: Observations) -> tuple[Holes, ...]:
    """Find the kinds of hole that each make up at least 2% of the gaps.

    Parameters
    ----------
    obs : Observations
        If it has a mask ``axes.where``, only the cells within it count as gaps.

    Returns
    -------
    tuple of Holes
        The coarsest first. It is cached with `obs`.
    """

    def build() -> tuple[Holes, ...]:
        found = _within_where(obs, _search(obs))
        found = tuple(_with_run_modes(holes) for holes in found)
        return _with_short_outages(obs, found)

    return cached(obs, "holes", build)


def unit_numbers(obs: Observations, shape: tuple[int, ...]) -> np.ndarray:
    """Say which unit of a grid each entry lies in.

    Parameters
    ----------
    obs : Observations
    shape : tuple of int
        That of the grid: the tensor's, with 1 for each mode that a unit spans.

    Returns
    -------
    ndarray of shape (len(obs),)
        Flat indices into the grid.
    """
    return pick(np.arange(math.prod(shape)).reshape(shape), obs.indices)


def _search(obs: Observations) -> tuple[Holes, ...]:
    """Look for empty slices, then fibres, then runs. Every cell without an entry is a gap here."""
    cells = math.prod(obs.shape)
    gaps = cells - len(obs)
    if gaps == 0 or len(obs) < _FEWEST_ENTRIES:
        return ()
    largest = min(_LARGEST_GRID, _CELLS_PER_ENTRY * len(obs))
    found: list[Holes] = []
    for kind, shape in _grids_of_units(obs, largest):
        counts = np.bincount(unit_numbers(obs, shape), minlength=math.prod(shape)).reshape(shape)
        cells_in_seen_units = int(np.count_nonzero(counts)) * (cells // counts.size)
        if kind == "fibres" and cells_in_seen_units == len(obs):
            return _holes_of_whole_fibres(counts > 0)
        mask = _empty_slices(obs, counts) if kind == "slices" else _empty_fibres(obs, counts, found)
        share = float(mask.mean()) * cells / gaps
        if share >= _LEAST_SHARE:
            found.append(Holes(kind, mask, share))
    if cells <= largest:
        mask = _long_runs(obs, found)
        if mask.sum() < _LEAST_RUN_SHARE * gaps and _mostly_observed(obs):
            mask = _short_runs(obs, found)
        share = float(mask.sum()) / gaps
        if share >= _LEAST_RUN_SHARE:
            found.append(Holes("blocks", mask, share))
    return tuple(found)


def _grids_of_units(obs: Observations, largest: int) -> Iterator[tuple[str, tuple[int, ...]]]:
    """The kind and shape of each grid worth counting, coarsest first, up to `largest` units."""
    modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    for count in range(1, len(modes)):
        for kept in itertools.islice(itertools.combinations(modes, count), _MOST_SUBSETS):
            shape = tuple(size if mode in kept else 1 for mode, size in enumerate(obs.shape))
            if math.prod(shape) > largest:
                continue
            if count == 1:
                yield "slices", shape
            elif not _too_sparse_to_tell(obs, kept):
                yield "fibres", shape


def _too_sparse_to_tell(obs: Observations, kept: tuple[int, ...]) -> bool:
    """Whether the fibres indexed by the modes `kept` are so sparse that empty ones mean nothing.

    That is so if even the busiest expects under half an entry, and none can be wholly observed.
    """
    busiest_share = math.prod(slice_counts(obs, mode).max() / len(obs) for mode in kept)
    cells_in_fibre = math.prod(size for mode, size in enumerate(obs.shape) if mode not in kept)
    return len(obs) * busiest_share < 0.5 and cells_in_fibre > len(obs)


def _mostly_observed(obs: Observations) -> bool:
    """Whether at least half of the cells have an entry."""
    return len(obs) >= math.prod(obs.shape) / 2


def _holes_of_whole_fibres(known: np.ndarray) -> tuple[Holes, ...]:
    """The holes of data whose fibres are each whole or absent, as a pixel's channels are.

    `known` is the grid of fibres. Each acts as one entry, so the search is repeated on the grid.
    The absent fibres that lie in no larger hole come last.
    """
    found = _search(Observations.from_dense(known, known))
    rest = _outside(~known, found)
    share = float(rest.sum() / np.sum(~known))
    return (*found, Holes("fibres", rest, share)) if share >= _LEAST_SHARE else found


def _gap_mask(obs: Observations) -> np.ndarray:
    """A dense mask of the cells that have no entry."""
    gaps = np.ones(obs.shape, bool)
    gaps[tuple(obs.indices.T)] = False
    return gaps


def _outside(gaps: np.ndarray, found: Sequence[Holes]) -> np.ndarray:
    """Clear the holes `found` from the mask `gaps`, in place, and return it."""
    for holes in found:
        gaps &= ~holes.mask
    return gaps


def _surprise(obs: Observations, shape: tuple[int, ...], found: list[Holes]) -> np.ndarray:
    """The surprise of each unit in a grid of `shape`. It is 0 within the coarser holes `found`."""
    cells = math.prod(obs.shape)
    counts_by_mode = np.ix_(*(slice_counts(obs, mode) for mode in range(len(shape))))
    expected = np.full(shape, len(obs), np.float32)  # entries in each unit
    for size, counts in zip(shape, counts_by_mode, strict=True):
        if size > 1:
            narrow = cells < _NARROW * size
            expected *= 1 / size if narrow else counts / len(obs)
    cells_in_unit = cells / math.prod(shape)
    density = np.minimum(expected / cells_in_unit, _MOST_DENSITY)
    surprise = -cells_in_unit * np.log1p(-density)
    for holes in found:
        fits_grid = all(own <= size for own, size in zip(holes.mask.shape, shape, strict=True))
        if fits_grid:
            surprise *= ~holes.mask
    return surprise


def _empty_slices(obs: Observations, counts: np.ndarray) -> np.ndarray:
    """A mask of the slices whose `counts` are 0, or of none if chance explains them.

    Slices are empty by chance where many others are nearly so, as among rare users. Narrow slices
    never hold many entries, so there the number of empty ones is compared with its expectation.
    """
    cells_in_slice = math.prod(obs.shape) // counts.size
    filled = counts[counts > 0]
    by_chance = counts.size * (1 - filled.mean() / cells_in_slice) ** cells_in_slice
    too_many = cells_in_slice < _NARROW and _beyond_chance(counts.size - len(filled), by_chance)
    others_well_filled = np.quantile(filled, _SPARSEST_SHARE) >= _WELL_FILLED
    return (counts == 0) & (too_many or others_well_filled)


def _empty_fibres(obs: Observations, counts: np.ndarray, found: list[Holes]) -> np.ndarray:
    """A mask of the fibres that are empty against the odds, or of none if chance explains them."""
    surprise = _surprise(obs, counts.shape, found)
    expected_filled = surprise > 1  # empty with a chance below 1/e
    empty = expected_filled & (counts == 0)
    by_chance = float(np.exp(-surprise[expected_filled]).sum())
    return empty & _beyond_chance(int(empty.sum()), by_chance)


def _beyond_chance(empty: int, by_chance: float) -> bool:
    """Whether so many `empty` units are far more than the number expected `by_chance`."""
    return empty > _BEYOND_CHANCE * by_chance + 1


def _long_runs(obs: Observations, found: list[Holes]) -> np.ndarray:
    """A mask of the gaps, outside the holes `found`, in an improbably long run along some mode."""
    gaps = _gap_mask(obs)
    surprise = _surprise(obs, obs.shape, found) * gaps
    mask = np.zeros(obs.shape, bool)
    for mode, size in enumerate(obs.shape):
        if size < _SHORTEST_MODE:
            continue
        # Lay the fibres end to end, and cut them at each entry and at the start of each fibre.
        # A segment is then one run, perhaps after an entry, whose surprise is 0.
        in_line = np.moveaxis(surprise, mode, -1).ravel()
        cuts = ~np.moveaxis(gaps, mode, -1)
        cuts[..., 0] = True
        starts = np.flatnonzero(cuts)
        is_long = np.add.reduceat(in_line, starts) > _RUN_SURPRISE
        in_long_run = np.repeat(is_long, np.diff(starts, append=len(in_line))) & (in_line > 0)
        mask |= np.moveaxis(in_long_run.reshape(cuts.shape), -1, mode)
    return mask


def _short_runs(obs: Observations, found: list[Holes]) -> np.ndarray:
    """A mask of the gaps in runs that chance explains one by one, but not all together.

    Series that each start a few steps late are an example. The holes `found` are left out.
    """
    gaps = _outside(_gap_mask(obs), found)
    mask = np.zeros(obs.shape, bool)
    for mode, size in enumerate(obs.shape):
        if size < _SHORTEST_MODE or not gaps.any():
            continue
        rate, chance = _following_rate(gaps, mode)
        if rate - chance <= _RUN_EXCESS * (1 - chance):
            continue
        along = np.moveaxis(gaps, mode, 0)
        pairs = np.sum(along[1:] & along[:-1])
        expected_pairs = chance * along[1:].sum()
        # Minus the log of a Poisson bound on the chance of so many pairs.
        surprise = pairs * (math.log(rate / chance) - 1) + expected_pairs
        if surprise > _RUN_SURPRISE:
            _mark_adjacent_gaps(mask, gaps, mode)
    return mask


def _mark_adjacent_gaps(mask: np.ndarray, gaps: np.ndarray, mode: int) -> None:
    """Set `mask`, in place, at each of the `gaps` that has another beside it along `mode`."""
    along = np.moveaxis(gaps, mode, 0)
    marks = np.moveaxis(mask, mode, 0)
    pairs = along[1:] & along[:-1]
    marks[1:] |= pairs
    marks[:-1] |= pairs


def _following_rate(mask: np.ndarray, mode: int) -> tuple[float, float]:
    """The share of true cells that follow another along `mode`, and that share by chance."""
    mask = np.moveaxis(mask, mode, 0)
    rate = float(np.sum(mask[1:] & mask[:-1])) / max(int(mask[1:].sum()), 1)
    # Chance is each fibre's own share of holes, as some sensors fail more than others.
    chance = float(np.mean(mask.mean(axis=0) ** 2)) / float(mask.mean())
    return rate, chance


def _within_where(obs: Observations, found: tuple[Holes, ...]) -> tuple[Holes, ...]:
    """Cut the holes down to the cells of ``axes.where``, and work out their shares again.

    Slices or fibres that the mask cuts through are no longer whole, and join the blocks.
    """
    where = obs._axes.where
    cells = math.prod(obs.shape)
    if where is None or not found or cells > _LARGEST_GRID:
        return found
    gaps = max(float(where.mean()) * cells - np.count_nonzero(pick(where, obs.indices)), 1.0)
    kept = []
    blocks = np.zeros(obs.shape, bool)
    for holes in found:
        mask = holes.mask & where
        if mask.shape == holes.mask.shape and holes.kind != "blocks":
            kept.append(Holes(holes.kind, mask, float(mask.mean()) * cells / gaps))
        else:
            blocks |= mask
    kept.append(Holes("blocks", blocks, float(blocks.sum()) / gaps))
    return tuple(holes for holes in kept if holes.share >= _LEAST_SHARE)


def _with_run_modes(holes: Holes) -> Holes:
    """Set `along` to the modes in which one hole follows another far more often than by chance."""
    excess = np.zeros(holes.mask.ndim)
    for mode, size in enumerate(holes.mask.shape):
        if size >= _SHORTEST_MODE:
            rate, chance = _following_rate(holes.mask, mode)
            excess[mode] = (rate - chance) / max(1 - chance, 1e-9)  # the chance may be 1
    is_cloud = np.sum(excess > _RUN_EXCESS) > 1
    least = _CLOUD_EXCESS if is_cloud else _RUN_EXCESS
    return replace(holes, along=tuple(np.flatnonzero(excess > least).tolist()))


def _with_short_outages(obs: Observations, found: tuple[Holes, ...]) -> tuple[Holes, ...]:
    """Add every run of two or more gaps to the blocks, if those run along a single mode.

    In data that are mostly observed and have long outages, the short runs are outages too.
    """
    if not found:
        return found
    *coarser, blocks = found
    covers_every_mode = blocks.mask.size == math.prod(obs.shape)
    if blocks.kind != "blocks" or not covers_every_mode or not _mostly_observed(obs):
        return found
    gaps = _gap_mask(obs)
    if obs._axes.where is not None:
        gaps &= obs._axes.where
    gap_count = gaps.sum()
    mask = blocks.mask.copy()
    if len(blocks.along) == 1:
        _mark_adjacent_gaps(mask, _outside(gaps, coarser), blocks.along[0])
    return (*coarser, replace(blocks, mask=mask, share=float(mask.sum() / gap_count)))
