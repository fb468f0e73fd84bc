"""Products with the matrix whose columns are rank-one tensors at the observed entries.

That matrix, ``S``, has a row for each entry and a column for each *atom*, and is never stored. The
kernels compute its rows from three arrays:

    stack      (Σ mode sizes, width)   the factors, one above the other
    places     (entries, modes)        the row of `stack` that each entry reads in each mode
    pointers   (fibres + 1,)           fibre f holds the entries pointers[f] up to pointers[f + 1]

The entries of a *fibre* differ in column 0 of `places` alone, so the product of the other modes'
rows is formed once for them all. Vector lanes go across the atoms, and `width` is their number,
padded with zeros to whole vectors. Each kernel takes the fibres from `start` up to `stop`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from manifold_tc.kernels.runtime import balanced_bounds, kernel, run_chunks
from manifold_tc.kernels.simd import padded
from manifold_tc.kernels.simd.intrinsics import fma, lane_sum, load, splat, store

Array = np.ndarray
#: `pointers`, `places` and `stack`.
_Arrays = tuple[Array, Array, Array]
#: The atoms that one vector instruction handles.
_LANES = 8


class AtomMatrix:
    """The matrix S with ``S[e, r] = Π_k factors[k][index of e in mode k, r]``."""

    def __init__(self, pointers: Array, places: Array, factors: Sequence[Array]) -> None:
        self._count = factors[0].shape[1]
        stack = padded(np.concatenate(factors), _LANES)
        self._width = stack.shape[1]
        self._size = len(places)
        self._arrays = pointers, places, stack
        self._bounds = balanced_bounds(pointers, self._width, self._width * places.shape[1])

    def combine(self, weights: Array) -> Array:
        """Return ``S @ weights``: the weighted sum of the atoms, at each entry."""
        padded_weights = np.zeros(self._width)
        padded_weights[: self._count] = weights
        result = np.empty(self._size)
        run_chunks(_combine, self._bounds, self._arrays, padded_weights, result)
        return result

    def correlate(self, values: Array) -> Array:
        """Return ``Sᵀ @ values``: the inner product of each atom with `values`."""
        sums = run_chunks(_correlate, self._bounds, self._arrays, values)
        return np.sum(sums, axis=0)[: self._count]


@kernel
def _combine(start: int, stop: int, arrays: _Arrays, weights: Array, result: Array) -> None:
    """Write these fibres' entries of ``S @ weights`` into `result`."""
    pointers, places, stack = arrays
    width = stack.shape[1]
    shared = np.empty(width)  # the weights times the rows that the whole fibre reads
    for fibre in range(start, stop):
        first = pointers[fibre]
        for lane in range(0, width, _LANES):
            product = load(weights, lane, _LANES)
            for mode in range(1, places.shape[1]):
                product *= load(stack, places[first, mode] * width + lane, _LANES)
            store(shared, lane, product)
        for entry in range(first, pointers[fibre + 1]):
            row = places[entry, 0] * width
            total = splat(0.0, _LANES)
            for lane in range(0, width, _LANES):
                total = fma(load(stack, row + lane, _LANES), load(shared, lane, _LANES), total)
            result[entry] = lane_sum(total)


@kernel
def _correlate(start: int, stop: int, arrays: _Arrays, values: Array) -> Array:
    """Return these fibres' share of ``Sᵀ @ values``.

    It sums along a fibre first, and multiplies by the rows of the other modes once.
    """
    pointers, places, stack = arrays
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
