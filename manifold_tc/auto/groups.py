"""Which held-out entries err together, and so must stay on one side of any cross-validation."""

from __future__ import annotations

import numpy as np

from ..data.holes import Holes
from ..data.indices import pick

_TILES = 49  # entries of one tile stand for one hole, where holes have no fixed extent
_LARGEST_GROUP = 0.3  # of the entries in holes; a larger one leaves too few others


def tile_numbers(holes: Holes, indices: np.ndarray) -> np.ndarray:
    """For each of `indices`, the number of its slice or fibre, or of its tile where holes run."""
    sizes, steps = np.array(holes.mask.shape), np.ones(holes.mask.ndim, int)
    runs = list(holes.along or (range(len(sizes)) if holes.kind == "blocks" else ()))
    steps[runs] += sizes[runs] // round(_TILES ** (1 / max(len(runs), 1)))
    places = indices % sizes // steps
    return np.unique(np.ravel_multi_index(tuple(places.T), sizes), return_inverse=True)[1]


def run_numbers(
    holes: Holes, known: np.ndarray, indices: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """For each of `indices`, the number of its run between `known` cells, along the holes' mode.

    A hole across many series is one run. But if one holds most of the entries `inside` holes, as a
    forecast does, each series has its own.
    """
    (mode,) = holes.along

    def numbers(across: tuple[int, ...]) -> np.ndarray:
        starts = np.moveaxis(known.sum(across, keepdims=True) > 0, mode, -1).copy()
        starts[..., 0] = True
        runs = np.moveaxis(np.cumsum(starts).reshape(starts.shape), -1, mode)
        return np.unique(pick(runs, indices), return_inverse=True)[1]

    shared = numbers(tuple(other for other, size in enumerate(holes.mask.shape) if size == 1))
    many = np.bincount(shared[inside], minlength=1).max() < _LARGEST_GROUP * inside.sum()
    return shared if many else numbers(())
