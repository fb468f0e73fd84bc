"""Radix and counting sorts of bounded keys, several times as fast as a comparison sort."""

from __future__ import annotations

import numpy as np

from .runtime import kernel

Array = np.ndarray
_DIGIT = 11  # bits a pass: the counts, and a cache line for each, stay in cache


def sort_with_order(keys: Array) -> Array:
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
    keys: Array, order: Array, new_keys: Array, new_order: Array, shift: int, starts: Array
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


@kernel
def counting_sort(
    indices: Array,
    mode: int,
    columns: Array,
    offsets: Array,
    starts: Array,
    order: Array,
    out: Array,
) -> None:
    """Sort stably by ``indices[:, mode]``: ``out = indices[order][:, columns] + offsets``.

    `starts` comes as zeros, and is left with where each key starts, and then the total.
    """
    cursor = starts[1:]
    for entry in range(len(indices)):
        cursor[indices[entry, mode]] += 1
    total = 0
    for key in range(len(cursor)):
        cursor[key], total = total, total + cursor[key]
    for entry in range(len(indices)):
        slot = cursor[indices[entry, mode]]
        cursor[indices[entry, mode]] = slot + 1
        order[slot] = entry
        for position in range(len(columns)):
            out[slot, position] = indices[entry, columns[position]] + offsets[position]
