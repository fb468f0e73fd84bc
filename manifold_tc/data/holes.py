"""Finding holes: empty slices, fibres and runs that chance would hardly leave empty."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from .entries import cached, slice_counts
from .indices import pick
from .observations import Observations

_LARGEST_GRID = 20_000_000


@dataclass(frozen=True, eq=False)
class Holes:
    """Holes of one `kind`, where `mask` (which broadcasts) is true. `share` is of all gaps."""

    kind: str  # "slices", "fibres" or "blocks"
    mask: np.ndarray
    share: float


def find_holes(obs: Observations) -> tuple[Holes, ...]:
    """The holes that make up at least 2% of the gaps, coarsest first."""
    return cached(obs, "holes", lambda: _find_holes(obs))


def _find_holes(obs: Observations) -> tuple[Holes, ...]:
    cells = math.prod(obs.shape)
    gaps = cells - len(obs)
    modes = [mode for mode, size in enumerate(obs.shape) if size > 1]
    found: list[Holes] = []
    if gaps == 0 or len(obs) < 50:
        return ()
    for width in range(1, len(modes)):
        for kept in itertools.islice(itertools.combinations(modes, width), 20):
            shape = tuple(size if mode in kept else 1 for mode, size in enumerate(obs.shape))
            if math.prod(shape) > min(_LARGEST_GRID, 25 * len(obs)):
                continue
            counts = np.bincount(unit_numbers(obs, shape), minlength=math.prod(shape))
            counts = counts.reshape(shape)
            if width > 1 and np.count_nonzero(counts) * (cells // counts.size) == len(obs):
                return _holes_of_whole_units(counts > 0)
            mask = _empty_units(obs, counts, found)
            share = float(mask.mean()) * cells / gaps
            if share >= 0.02:
                found.append(Holes("slices" if width == 1 else "fibres", mask, share))
    if cells <= min(_LARGEST_GRID, 25 * len(obs)):
        mask = _long_runs(obs, found)
        if (share := float(mask.sum()) / gaps) >= 0.05:
            found.append(Holes("blocks", mask, share))
    return tuple(found)


def _holes_of_whole_units(known: np.ndarray) -> tuple[Holes, ...]:
    """Where fibres are whole or absent, as a pixel's channels are, they act as single entries."""
    found = _find_holes(Observations.from_dense(known, known))
    rest = ~known
    for holes in found:
        rest &= ~holes.mask
    share = float(rest.sum() / np.sum(~known))
    return (*found, Holes("fibres", rest, share)) if share >= 0.02 else found


def unit_numbers(obs: Observations, shape: tuple[int, ...]) -> np.ndarray:
    """Which cell of `shape` each entry is in, where modes of size 1 are merged."""
    return pick(np.arange(math.prod(shape)).reshape(shape), obs.indices)


def _surprise(obs: Observations, shape: tuple[int, ...], found: list[Holes]) -> np.ndarray:
    """Minus the log of the chance that each cell of `shape` is empty, given the slices' counts."""
    expected = np.full(shape, len(obs), np.float32)
    for mode, counts in enumerate(np.ix_(*(slice_counts(obs, k) for k in range(len(shape))))):
        if shape[mode] > 1:
            expected *= counts / len(obs)
    size = math.prod(obs.shape) / math.prod(shape)
    surprise = -size * np.log1p(-np.minimum(expected / size, 0.99))
    for holes in found:
        if all(a <= b for a, b in zip(holes.mask.shape, shape, strict=True)):
            surprise *= ~holes.mask
    return surprise


def _empty_units(obs: Observations, counts: np.ndarray, found: list[Holes]) -> np.ndarray:
    shape = counts.shape
    if sum(size > 1 for size in shape) == 1:
        # Slices are empty by chance where many others are nearly so, as among rare users.
        return (counts == 0) & (np.quantile(counts[counts > 0], 0.1) >= 5)
    surprise = _surprise(obs, shape, found)
    telling = surprise > 1
    empty = telling & (counts == 0)
    by_chance = float(np.exp(-surprise[telling]).sum())
    return empty & (empty.sum() > 3 * by_chance + 1)


def _long_runs(obs: Observations, found: list[Holes]) -> np.ndarray:
    """The gaps that lie in an improbably long run along some mode."""
    known = np.zeros(obs.shape, bool)
    known[tuple(obs.indices.T)] = True
    surprise = _surprise(obs, obs.shape, found)
    mask = np.zeros(obs.shape, bool)
    for mode in (mode for mode, size in enumerate(obs.shape) if size >= 8):
        breaks = np.moveaxis(known, mode, -1).copy()
        own = np.moveaxis(surprise * ~known, mode, -1).ravel()
        breaks[..., 0] = True
        firsts = np.flatnonzero(breaks)
        long = np.add.reduceat(own, firsts) > 9
        inside = np.repeat(long, np.diff(firsts, append=len(own))) & (own > 0)
        mask |= np.moveaxis(inside.reshape(breaks.shape), -1, mode)
    return mask
