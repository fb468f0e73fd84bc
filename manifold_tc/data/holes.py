"""Finding holes: empty slices, fibres and runs that chance would hardly leave empty."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from .entries import cached, slice_counts
from .indices import pick
from .observations import Observations

_LARGEST_GRID, _CELLS_PER_ENTRY = 20_000_000, 25  # a larger or sparser grid costs too much to count
_FEWEST_ENTRIES = 50  # fewer show no pattern
_MOST_SUBSETS = 20  # of the modes, for each size of subset, which bounds the work at high orders
_LEAST_SHARE, _LEAST_RUN_SHARE = 0.02, 0.05  # of the gaps; runs arise by chance more easily
_SPARSE_SLICES, _WELL_FILLED = 0.1, 5  # all but this share of the other slices have so many entries
_NARROW = 12  # cells in a slice
_BEYOND_CHANCE = 3  # times as many empty fibres as chance would leave
_SHORTEST_MODE, _RUN_SURPRISE = 8, 9  # a run needs room, and a chance below e⁻⁹, about 1 in 8,000
_RUN_EXCESS, _LINGERING = 0.4, 0.1  # of the way from chance to certainty
_MOST_DENSITY = 0.99  # keeps the log of the chance of a gap finite


@dataclass(frozen=True, eq=False)
class Holes:
    """Holes of one `kind`, where `mask` (which broadcasts) is true. `share` is of all gaps."""

    kind: str  # "slices", "fibres" or "blocks"
    mask: np.ndarray
    share: float
    along: tuple[int, ...] = ()  # the modes along which the holes come in runs


def find_holes(obs: Observations) -> tuple[Holes, ...]:
    """The holes that make up at least 2% of the gaps, coarsest first."""
    return cached(obs, "holes", lambda: _described(obs, _within(obs, _find_holes(obs))))


def _within(obs: Observations, found: tuple[Holes, ...]) -> tuple[Holes, ...]:
    """What is left of the holes among the cells that count as gaps, if only some do."""
    where, cells = obs.axes.where, math.prod(obs.shape)
    if where is None or not found or cells > _LARGEST_GRID:
        return found
    gaps = max(float(where.mean()) * cells - np.count_nonzero(pick(where, obs.indices)), 1.0)
    kept, cut = [], np.zeros(obs.shape, bool)
    for holes in found:
        if (mask := holes.mask & where).shape == holes.mask.shape and holes.kind != "blocks":
            kept.append(Holes(holes.kind, mask, float(mask.mean()) * cells / gaps))
        else:
            cut |= mask
    kept.append(Holes("blocks", cut, float(cut.sum()) / gaps))
    return tuple(holes for holes in kept if holes.share >= _LEAST_SHARE)


def _described(obs: Observations, found: tuple[Holes, ...]) -> tuple[Holes, ...]:
    """The holes with their runs. Where long runs are many, the short ones are outages too."""
    found, cells = tuple(map(_with_runs, found)), math.prod(obs.shape)
    last = found[-1] if found else None
    if last is None or last.kind != "blocks" or last.mask.size < cells or len(obs) < cells / 2:
        return found
    gaps = (
        np.ones(obs.shape, bool)
        if obs.axes.where is None
        else np.broadcast_to(obs.axes.where, obs.shape).copy()
    )
    gaps[tuple(obs.indices.T)] = False
    total, mask = gaps.sum(), last.mask.copy()
    for holes in found[:-1]:
        gaps &= ~holes.mask
    for mode in last.along if len(last.along) == 1 else ():
        own, joined = np.moveaxis(gaps, mode, 0), np.moveaxis(mask, mode, 0)
        pairs = own[1:] & own[:-1]
        joined[1:] |= pairs
        joined[:-1] |= pairs
    return (*found[:-1], replace(last, mask=mask, share=float(mask.sum() / total)))


def _following(mask: np.ndarray, mode: int) -> tuple[float, float]:
    """How often one true cell follows another along `mode`, and how often it would by chance."""
    mask = np.moveaxis(mask, mode, 0)
    # Chance is each fibre's own share of holes, as some sensors fail more than others.
    chance = float(np.mean(mask.mean(axis=0) ** 2)) / float(mask.mean())
    return float(np.sum(mask[1:] & mask[:-1])) / max(int(mask[1:].sum()), 1), chance


def _with_runs(holes: Holes) -> Holes:
    """`holes` with the modes along which one hole follows another far more often than by chance."""
    excess = np.zeros(holes.mask.ndim)
    for mode, size in enumerate(holes.mask.shape):
        if size >= _SHORTEST_MODE:
            followed, chance = _following(holes.mask, mode)
            excess[mode] = (followed - chance) / max(1 - chance, 1e-9)
    # A cloud that lingers at all hides the same place twice, which matters to its fill.
    least = _LINGERING if np.sum(excess > _RUN_EXCESS) > 1 else _RUN_EXCESS
    return replace(holes, along=tuple(np.flatnonzero(excess > least).tolist()))


def _find_holes(obs: Observations) -> tuple[Holes, ...]:
    cells = math.prod(obs.shape)
    gaps = cells - len(obs)
    modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    largest = min(_LARGEST_GRID, _CELLS_PER_ENTRY * len(obs))
    found: list[Holes] = []
    if gaps == 0 or len(obs) < _FEWEST_ENTRIES:
        return ()
    for width in range(1, len(modes)):
        for kept in itertools.islice(itertools.combinations(modes, width), _MOST_SUBSETS):
            shape = tuple(size if mode in kept else 1 for mode, size in enumerate(obs.shape))
            if math.prod(shape) > largest or (width > 1 and _too_sparse_to_tell(obs, kept)):
                continue
            counts = np.bincount(unit_numbers(obs, shape), minlength=math.prod(shape))
            counts = counts.reshape(shape)
            if width > 1 and int(np.count_nonzero(counts)) * (cells // counts.size) == len(obs):
                return _holes_of_whole_units(counts > 0)
            mask = _empty_units(obs, counts, found)
            share = float(mask.mean()) * cells / gaps
            if share >= _LEAST_SHARE:
                found.append(Holes("slices" if width == 1 else "fibres", mask, share))
    if cells <= largest:
        mask = _long_runs(obs, found)
        if mask.sum() < _LEAST_RUN_SHARE * gaps and len(obs) >= cells / 2:
            mask = _short_runs(obs, found)
        if (share := float(mask.sum()) / gaps) >= _LEAST_RUN_SHARE:
            found.append(Holes("blocks", mask, share))
    return tuple(found)


def _too_sparse_to_tell(obs: Observations, kept: tuple[int, ...]) -> bool:
    """Whether no cell over the modes `kept` can be whole, or is expected to hold an entry."""
    most = len(obs) * math.prod(slice_counts(obs, mode).max() / len(obs) for mode in kept)
    return most < 0.5 and math.prod(n for k, n in enumerate(obs.shape) if k not in kept) > len(obs)


def _holes_of_whole_units(known: np.ndarray) -> tuple[Holes, ...]:
    """Where fibres are whole or absent, as a pixel's channels are, they act as single entries."""
    found = _find_holes(Observations.from_dense(known, known))
    rest = ~known
    for holes in found:
        rest &= ~holes.mask
    share = float(rest.sum() / np.sum(~known))
    return (*found, Holes("fibres", rest, share)) if share >= _LEAST_SHARE else found


def unit_numbers(obs: Observations, shape: tuple[int, ...]) -> np.ndarray:
    """Which cell of `shape` each entry is in, where modes of size 1 are merged."""
    return pick(np.arange(math.prod(shape)).reshape(shape), obs.indices)


def _surprise(obs: Observations, shape: tuple[int, ...], found: list[Holes]) -> np.ndarray:
    """Minus the log of the chance that each cell of `shape` is empty, given the slices' counts."""
    expected = np.full(shape, len(obs), np.float32)
    for mode, counts in enumerate(np.ix_(*(slice_counts(obs, k) for k in range(len(shape))))):
        if shape[mode] > 1:
            # A narrow slice, such as one time of a few series, cannot show a rate of its own.
            narrow = math.prod(obs.shape) < _NARROW * shape[mode]
            expected *= 1 / shape[mode] if narrow else counts / len(obs)
    size = math.prod(obs.shape) / math.prod(shape)
    surprise = -size * np.log1p(-np.minimum(expected / size, _MOST_DENSITY))
    for holes in found:
        if all(a <= b for a, b in zip(holes.mask.shape, shape, strict=True)):
            surprise *= ~holes.mask
    return surprise


def _empty_units(obs: Observations, counts: np.ndarray, found: list[Holes]) -> np.ndarray:
    """The slices or fibres with a count of 0, unless chance explains that many."""
    shape = counts.shape
    if sum(size > 1 for size in shape) == 1:
        # Slices are empty by chance where many others are nearly so, as among rare users.
        width, filled = math.prod(obs.shape) // counts.size, counts[counts > 0]
        by_chance = counts.size * (1 - filled.mean() / width) ** width
        unlikely = width < _NARROW and counts.size - len(filled) > _BEYOND_CHANCE * by_chance + 1
        return (counts == 0) & (unlikely or np.quantile(filled, _SPARSE_SLICES) >= _WELL_FILLED)
    surprise = _surprise(obs, shape, found)
    telling = surprise > 1
    empty = telling & (counts == 0)
    by_chance = float(np.exp(-surprise[telling]).sum())
    return empty & (empty.sum() > _BEYOND_CHANCE * by_chance + 1)


def _long_runs(obs: Observations, found: list[Holes]) -> np.ndarray:
    """The gaps that lie in an improbably long run along some mode."""
    known = np.zeros(obs.shape, bool)
    known[tuple(obs.indices.T)] = True
    surprise = _surprise(obs, obs.shape, found)
    mask = np.zeros(obs.shape, bool)
    for mode in (mode for mode, size in enumerate(obs.shape) if size >= _SHORTEST_MODE):
        breaks = np.moveaxis(known, mode, -1).copy()
        own = np.moveaxis(surprise * ~known, mode, -1).ravel()
        breaks[..., 0] = True
        firsts = np.flatnonzero(breaks)
        long = np.add.reduceat(own, firsts) > _RUN_SURPRISE
        inside = np.repeat(long, np.diff(firsts, append=len(own))) & (own > 0)
        mask |= np.moveaxis(inside.reshape(breaks.shape), -1, mode)
    return mask


def _short_runs(obs: Observations, found: list[Holes]) -> np.ndarray:
    """The gaps in runs that chance explains one by one but not together, as late starts are."""
    gaps, mask = np.ones(obs.shape, bool), np.zeros(obs.shape, bool)
    gaps[tuple(obs.indices.T)] = False
    for holes in found:
        gaps &= ~holes.mask
    for mode, size in enumerate(obs.shape):
        if size < _SHORTEST_MODE or not gaps.any():
            continue
        followed, chance = _following(gaps, mode)
        if followed - chance <= _RUN_EXCESS * (1 - chance):
            continue
        own, joined = np.moveaxis(gaps, mode, 0), np.moveaxis(mask, mode, 0)
        pairs, expected = own[1:] & own[:-1], chance * own[1:].sum()
        # Minus the log of a Poisson bound on the chance of so many pairs.
        if pairs.sum() * (math.log(followed / chance) - 1) + expected > _RUN_SURPRISE:
            joined[1:] |= pairs
            joined[:-1] |= pairs
    return mask
