"""Finding the empty slices and fibres that chance would hardly leave empty.

A station never reports, or a day is lost. Filling such a hole is harder than filling a lone gap, so
a hold-out must take whole slices or fibres too. This search counts entries, and so works on data
too sparse for a mask of all the cells. `imitation` copies every other pattern of gaps.

Terms:

- A *unit* is a set of cells that share their indices in some modes. With one such mode it is a
  slice; with several, but not all, it is called a fibre here. A grid of units is an array that
  has size 1 along the other modes, and so broadcasts over the tensor.
- The *surprise* of a unit is ``−log P(it is empty)``, if cells were observed independently at
  rates that match the count of each slice.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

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
# Holes are reported if they hold this share of the gaps.
_LEAST_SHARE = 0.02
# Empty slices are holes if the others, but for the sparsest tenth, have at least 5 entries each.
_SPARSEST_SHARE = 0.1
_WELL_FILLED = 5
# A slice with fewer cells, such as one time of a few series, cannot show a rate of its own.
_NARROW = 12
# Empty units are holes if there are this many times more of them than chance would leave.
_BEYOND_CHANCE = 3
# A cap on the rate of observation, which keeps the log of the chance of a gap finite.
_MOST_DENSITY = 0.99


@dataclass(frozen=True, eq=False)
class Holes:
    """The holes of one kind.

    Attributes
    ----------
    kind : {"slices", "fibres"}
    mask : ndarray of bool
        True in the holes. It has an axis for each mode, and broadcasts over the tensor.
    share : float
        The share of all the gaps that lie in these holes.
    """

    kind: str
    mask: np.ndarray
    share: float


def find_holes(obs: Observations) -> tuple[Holes, ...]:
    """Find the grids of units whose empty ones make up at least 2% of the gaps.

    Parameters
    ----------
    obs : Observations
        If it has a mask ``axes.where``, only the cells within it count as gaps.

    Returns
    -------
    tuple of Holes
        The coarsest first. It is cached with `obs`.
    """
    return cached(obs, "holes", lambda: _within_where(obs, _search(obs)))


def _search(obs: Observations) -> tuple[Holes, ...]:
    """Look for empty slices, and then fibres. Every cell without an entry is a gap here."""
    cells = math.prod(obs.shape)
    gaps = cells - len(obs)
    if gaps == 0 or len(obs) < _FEWEST_ENTRIES:
        return ()
    found: list[Holes] = []
    for kind, shape in _grids_of_units(obs, min(_LARGEST_GRID, _CELLS_PER_ENTRY * len(obs))):
        counts = np.bincount(unit_numbers(obs, shape), minlength=math.prod(shape)).reshape(shape)
        cells_in_seen_units = int(np.count_nonzero(counts)) * (cells // counts.size)
        all_or_nothing = kind == "fibres" and cells_in_seen_units == len(obs)
        if all_or_nothing:  # as the channels of a pixel are
            mask = counts == 0
            for coarser in found:
                mask = mask & ~coarser.mask
        elif kind == "slices":
            mask = _empty_slices(obs, counts)
        else:
            mask = _empty_fibres(obs, counts, found)
        share = float(mask.mean()) * cells / gaps
        if share >= _LEAST_SHARE:
            found.append(Holes(kind, mask, share))
        if all_or_nothing:
            break
    return tuple(found)


def _within_where(obs: Observations, found: tuple[Holes, ...]) -> tuple[Holes, ...]:
    """Keep the holes that reach into ``axes.where``, and work out their shares again."""
    where = obs._axes.where
    if where is None or not found:
        return found
    cells = math.prod(obs.shape)
    gaps = max(float(where.mean()) * cells - np.count_nonzero(pick(where, obs.indices)), 1.0)
    kept = []
    for holes in found:
        spanned = tuple(mode for mode, size in enumerate(holes.mask.shape) if size == 1)
        inside = holes.mask * where.mean(spanned, keepdims=True)
        kept.append(Holes(holes.kind, inside > 0, float(inside.mean()) * cells / gaps))
    return tuple(holes for holes in kept if holes.share >= _LEAST_SHARE)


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
