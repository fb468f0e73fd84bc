"""A radix sort for long arrays of bounded keys, several times as fast as a comparison sort."""

from __future__ import annotations

import numpy as np

from .runtime import kernel

_DIGIT = 11  # bits a pass: the counts, and a cache line for each, stay in cache


def sort_with_order(keys: np.ndarray) -> np.ndarray:
    """Sort non-negative int64 `keys` in place, and return the stable order (int32 if it fits)."""
    bits = max(int(keys.max()).bit_length(), 1)
    passes = -(-bits // _DIGIT)
    width = -(-bits // passes)
    order = np.arange(len(keys), dtype=np.int32 if len(keys) < 2**31 else np.int64)
    source, target = (keys, order), (np.empty_like(keys), np.empty_like(order))
    for shift in range(0, bits, width):
        _distribute(*source, *target, shift, np.zeros(1 << width, np.int64))
        source, target = target, source
    if source[0] is not keys:
        keys[:], order = source
    return order


@kernel
def _distribute(
    keys: np.ndarray,
    order: np.ndarray,
    new_keys: np.ndarray,
    new_order: np.ndarray,
    shift: int,
    starts: np.ndarray,
) -> None:
    mask = len(starts) - 1
    for key in keys:
        starts[np.uint64(key >> shift & mask)] += 1
    total = 0
    for digit in range(len(starts)):
        starts[digit], total = total, total + starts[digit]
    for n in range(len(keys)):
        bucket = np.uint64(keys[n] >> shift & mask)
        at = np.uint64(starts[bucket])
        starts[bucket] += 1
        new_keys[at], new_order[at] = keys[n], order[n]
