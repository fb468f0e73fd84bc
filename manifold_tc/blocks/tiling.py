"""Cutting an array into overlapping regions, and joining their results with no seam.

Along each dimension, neighbouring *regions* share an *overlap*. There the result is a weighted
mean of theirs, in which each region's weight falls linearly to zero at its own edge. These weights
are a partition of unity, so the result passes smoothly from one region's model to the next.

The edges of the overlaps cut the array into *pieces*. A piece lies within one region or, in an
overlap, within a few, so it can be finished as soon as those are.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

#: The number of a region or of a piece along each dimension.
Key = tuple[int, ...]


@dataclass(frozen=True)
class Cuts:
    """One dimension of a `size`, in `count` equal regions that reach `reach` past each cut.

    Piece ``2 i`` lies in region ``i`` alone, and piece ``2 i + 1`` is its overlap with the next.
    """

    size: int
    count: int = 1
    reach: int = 0

    @classmethod
    def of(cls, size: int, longest: int, reach: int) -> Cuts:
        """Use the fewest regions that are at most `longest`, with their overlaps."""
        if size <= longest:
            return cls(size)
        reach = max(min(reach, longest // 6), 1)  # so that each region has a piece of its own
        count = min(math.ceil(size / max(longest - 2 * reach, 1)), size // (2 * reach + 1))
        return cls(size, count, reach) if count > 1 else cls(size)

    def _edge(self, number: int) -> int:
        """Return where a piece starts, or past the last one the size."""
        if number in (0, 2 * self.count - 1):
            return self.size if number else 0
        cut = (number + 1) // 2 * self.size // self.count
        return cut - self.reach if number % 2 else cut + self.reach

    def piece(self, number: int) -> slice:
        """Return the positions of a piece."""
        return slice(self._edge(number), self._edge(number + 1))

    def pieces_of(self, region: int) -> range:
        """Return the numbers of a region's pieces."""
        return range(max(2 * region - 1, 0), min(2 * region + 2, 2 * self.count - 1))

    def region(self, number: int) -> slice:
        """Return the positions of a region."""
        pieces = self.pieces_of(number)
        return slice(self._edge(pieces.start), self._edge(pieces.stop))

    def weights(self, piece: int, region: int) -> np.ndarray:
        """Return a region's weight along one of its pieces."""
        if piece % 2 == 0:
            return np.ones(1)
        rising = (np.arange(2 * self.reach) + 0.5) / (2 * self.reach)
        return rising if 2 * region > piece else rising[::-1]


@dataclass(frozen=True)
class Tiling:
    """The `Cuts` of every dimension."""

    cuts: tuple[Cuts, ...]

    def __len__(self) -> int:
        return math.prod(along.count for along in self.cuts)

    def regions(self) -> Iterator[Key]:
        """Yield every region, in the order that leaves the least of their overlaps waiting."""
        order = np.argsort([along.reach / along.size for along in self.cuts], kind="stable")
        for numbers in itertools.product(*(range(self.cuts[axis].count) for axis in order)):
            yield tuple(numbers[place] for place in np.argsort(order))

    def pieces(self) -> Iterator[Key]:
        """Yield every piece, in C order."""
        return itertools.product(*(range(2 * along.count - 1) for along in self.cuts))

    def region(self, key: Key) -> tuple[slice, ...]:
        """Return the cells of a region."""
        return tuple(along.region(n) for along, n in zip(self.cuts, key, strict=True))

    def piece(self, key: Key) -> tuple[slice, ...]:
        """Return the cells of a piece."""
        return tuple(along.piece(n) for along, n in zip(self.cuts, key, strict=True))

    def pieces_of(self, region: Key) -> Iterator[Key]:
        """Yield the pieces of a region."""
        return itertools.product(*map(Cuts.pieces_of, self.cuts, region))

    def regions_of(self, piece: Key) -> list[Key]:
        """List the regions that a piece lies in."""
        return list(itertools.product(*(range(n // 2, (n + 1) // 2 + 1) for n in piece)))

    def cut(self, values: np.ndarray, region: Key, piece: Key) -> np.ndarray:
        """Copy a piece out of a region's values. Any axes after the tiled ones are kept whole."""
        pairs = zip(self.piece(piece), self.region(region), strict=True)
        own = tuple(slice(cells.start - of.start, cells.stop - of.start) for cells, of in pairs)
        return values[own].copy()

    def blend(self, piece: Key, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Average a piece's values in each of its `regions_of`. NaN counts as no value.

        The mean is built up step by step, so that it is exact wherever the regions agree, as they
        do on the observed values.
        """
        if len(parts) == 1:
            return parts[0]
        mean, total = np.full(parts[0].shape, np.nan), np.zeros(parts[0].shape)
        for region, values in zip(self.regions_of(piece), parts, strict=True):
            ramps = np.ix_(*map(Cuts.weights, self.cuts, piece, region))
            weight = np.expand_dims(math.prod(ramps), tuple(range(len(piece), values.ndim)))
            weight = np.broadcast_to(weight, values.shape)
            is_first = np.isnan(mean)
            mean[is_first] = values[is_first]
            known = ~np.isnan(values)
            total[known] += weight[known]
            mean[known] += weight[known] / total[known] * (values[known] - mean[known])
        return mean.astype(parts[0].dtype)
