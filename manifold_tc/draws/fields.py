"""Gaussian random fields over the gaps, as a sum of components of several lengths.

A *component* is a field of variance 1 that is smooth along some ordered modes, constant along some
unordered ones, and independent along the rest. With weights w and tapers t, a gap gets

    u = Σ √w · t · component / √(Σ w · t²),    where t = 1 − exp(−depth / length).

Beside a reading the long components fade out, so that a path leaves it without a jump.

A smooth component is white noise on a coarse grid, spread by Gaussian bumps (Higdon, *Space and
space-time modeling using process convolutions*), so it costs about one pass over the cells.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A bump is cut off so many points of the coarse grid from its middle, where it is under 1%.
_BUMP_POINTS = 2


@dataclass(frozen=True)
class Component:
    """A field with the correlation ``exp(−(lag / length)² / 2)`` along its `smooth` modes.

    It is constant along its `shared` modes. With neither kind it is white noise.
    """

    smooth: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()
    length: float = 0.0

    def taper(self, depths: np.ndarray) -> np.ndarray:
        """Return how much of the component is left at gaps of these depths, from 0 to 1."""
        return -np.expm1(-depths / self.length) if self.smooth else np.ones_like(depths)

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        """Return the correlation of cells whose indices differ by (..., K) `lags`."""
        others = [k for k in range(lags.shape[-1]) if k not in self.smooth + self.shared]
        apart = lags[..., others].any(axis=-1)
        squares = np.sum(lags[..., list(self.smooth)] ** 2, axis=-1)
        return np.where(apart, 0.0, np.exp(-squares / (2 * (self.length or 1.0) ** 2)))

    def sample(
        self, shape: tuple[int, ...], cells: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw the field over a tensor of this `shape`, and read it at the flat `cells`."""
        if not self.smooth and not self.shared:
            return rng.standard_normal(len(cells), np.float32)
        bumps = {mode: _bumps(shape[mode], self.length) for mode in self.smooth}
        coarse = [1 if mode in self.shared else size for mode, size in enumerate(shape)]
        for mode, matrix in bumps.items():
            coarse[mode] = matrix.shape[1]
        field = rng.standard_normal(coarse, np.float32)
        for mode, matrix in sorted(bumps.items(), reverse=True):
            lines = np.moveaxis(field, mode, 0)
            spread = matrix @ lines.reshape(len(lines), -1)
            field = np.moveaxis(spread.reshape(-1, *lines.shape[1:]), 0, mode)
        return np.broadcast_to(field, shape).ravel()[cells]


@lru_cache(maxsize=64)
def _bumps(size: int, length: float) -> csr_array:
    """The matrix that spreads noise at every `length` positions over `size` of them."""
    from scipy.sparse import csr_array

    places = np.arange(size) / length + _BUMP_POINTS
    columns = np.rint(places)[:, None] + np.arange(-_BUMP_POINTS, _BUMP_POINTS + 1)
    weights = np.exp(-((places[:, None] - columns) ** 2))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    starts = np.arange(size + 1) * columns.shape[1]
    parts = weights.astype(np.float32).ravel(), columns.astype(np.int64).ravel(), starts
    return csr_array(parts, shape=(size, int(columns.max()) + 1))


def loadings(
    components: tuple[Component, ...], weights: np.ndarray, depths: np.ndarray
) -> np.ndarray:
    """Return how much of each component m gaps take.

    Parameters
    ----------
    components : tuple of Component
        C of them.
    weights : ndarray of shape (m, C) or (C,)
    depths : ndarray of shape (m,)

    Returns
    -------
    ndarray of shape (m, C)
        Each row has the norm 1.
    """
    amounts = np.sqrt(weights) * np.column_stack([part.taper(depths) for part in components])
    return amounts / np.linalg.norm(amounts, axis=1, keepdims=True)


def dyadic(longest: float) -> list[int]:
    """List 1, 2, 4 and so on, up to `longest`."""
    return [2**power for power in range(int(math.log2(max(longest, 1))) + 1)]


def hashed_uniform(indices: np.ndarray, key: int) -> np.ndarray:
    """Give each row of (m, K) indices a number between 0 and 1 that depends on it and `key` alone.

    So a tensor that is too large to list can be drawn in any order. The mixing is SplitMix64's
    (Steele, Lea and Flood, *Fast splittable pseudorandom number generators*).
    """
    state = np.full(len(indices), key, np.uint64)
    for column in indices.T.astype(np.uint64):
        state += (column + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        state ^= state >> np.uint64(31)
    return ((state >> np.uint64(12)) + 0.5) / 2.0**52
