"""Products with the matrix whose columns are rank-one tensors at the observed entries.

That matrix is never stored. `places[e, k]` is the row of the stacked factors that entry e reads
in mode k, and entries `pointers[f : f + 2]` form a fibre: they differ in column 0 alone.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from manifold_tc.kernels.runtime import balanced_bounds, kernel, run_chunks
from manifold_tc.kernels.simd import padded
from manifold_tc.kernels.simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray
Layout = tuple[Array, Array, Array]
_LANES = 8


class AtomMatrix:
    """The matrix S with ``S[e, r] = Π_k factors[k][index of e in mode k, r]``."""

    def __init__(self, pointers: Array, places: Array, factors: Sequence[Array]) -> None:
        self._count = factors[0].shape[1]
        stack = padded(np.concatenate(factors), _LANES)
        self._width, self._size = stack.shape[1], len(places)
        self._layout = pointers, places, stack
        self._bounds = balanced_bounds(pointers, self._width, self._width * places.shape[1])

    def combine(self, weights: Array) -> Array:
        """``S weights``."""
        wide, result = np.zeros(self._width), np.empty(self._size)
        wide[: self._count] = weights
        run_chunks(_combine, self._bounds, self._layout, wide, result)
        return result

    def correlate(self, values: Array) -> Array:
        """``Sᵀ values``."""
        sums = run_chunks(_correlate, self._bounds, self._layout, values)
        return np.sum(sums, axis=0)[: self._count]


@kernel
def _combine(start: int, stop: int, layout: Layout, weights: Array, result: Array) -> None:
    pointers, places, stack = layout
    width = stack.shape[1]
    shared = np.empty(width)
    for fibre in range(start, stop):
        first = pointers[fibre]
        for lane in range(0, width, _LANES):
            product = load(weights, lane, _LANES)
            for mode in range(1, places.shape[1]):
                product *= load(stack, places[first, mode] * width + lane, _LANES)
            store(shared, lane, product)
        for entry in range(first, pointers[fibre + 1]):
            row, total = places[entry, 0] * width, splat(0.0, _LANES)
            for lane in range(0, width, _LANES):
                total = fma(load(stack, row + lane, _LANES), load(shared, lane, _LANES), total)
            result[entry] = lane_sum(total)


@kernel
def _correlate(start: int, stop: int, layout: Layout, values: Array) -> Array:
    pointers, places, stack = layout
    width = stack.shape[1]
    result = np.zeros(width)
    for fibre in range(start, stop):
        first = pointers[fibre]
        for lane in range(0, width, _LANES):
            total = splat(0.0, _LANES)
            for entry in range(first, pointers[fibre + 1]):
                row = load(stack, places[entry, 0] * width + lane, _LANES)
                total = fma(splat(values[entry], _LANES), row, total)
            for mode in range(1, places.shape[1]):
                total *= load(stack, places[first, mode] * width + lane, _LANES)
            store(result, lane, load(result, lane, _LANES) + total)
    return result
