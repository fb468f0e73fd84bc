"""Stable sorts of bounded integer keys, several times as fast as a comparison sort.

A counting sort counts each key, turns the counts into the position at which each key's run
starts, and moves every item straight to its place. A radix sort repeats that for each digit of
the keys, the least significant first.
"""

from __future__ import annotations

import math

import numpy as np

from .runtime import kernel

Array = np.ndarray
# The most bits in a digit: its counts, and a cache line of output for each, stay in cache.
_DIGIT_BITS = 11


def sort_with_order(keys: Array) -> Array:
    """Sort `keys` in place by a radix sort, and return the permutation that sorted them.

    Parameters
    ----------
    keys : ndarray of shape (n,)
        Non-negative int64 numbers, at least one.

    Returns
    -------
    ndarray of shape (n,)
        The former position of each sorted key, in int32 if that fits. Ties keep their order.
    """
    bits = max(int(keys.max()).bit_length(), 1)
    passes = math.ceil(bits / _DIGIT_BITS)
    width = math.ceil(bits / passes)  # digits of equal width
    order = np.arange(len(keys), dtype=np.int32 if len(keys) < 2**31 else np.int64)
    source = (keys, order)
    target = (np.empty_like(keys), np.empty_like(order))
    for shift in range(0, bits, width):
        _distribute(*source, *target, shift, np.zeros(1 << width, np.int64))
        source, target = target, source
    if source[0] is not keys:  # an odd number of passes ends in the spare arrays
        keys[:], order = source
    return order


@kernel
def _distribute(
    keys: Array, order: Array, new_keys: Array, new_order: Array, shift: int, starts: Array
) -> None:
    """One pass of the radix sort: copy `keys` and `order`, sorted by the digit at bit `shift`.

    `starts` is scratch space, which comes as a zero for each value of the digit.
    """
    mask = len(starts) - 1
    for key in keys:
        starts[np.uint64((key >> shift) & mask)] += 1
    total = 0
    for digit in range(len(starts)):
        count = starts[digit]
        starts[digit] = total
        total += count
    for n in range(len(keys)):
        bucket = np.uint64((keys[n] >> shift) & mask)
        at = np.uint64(starts[bucket])
        starts[bucket] += 1
        new_keys[at] = keys[n]
        new_order[at] = order[n]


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

    Parameters
    ----------
    indices : ndarray of shape (entries, modes)
    mode : int
        The column that holds the keys.
    columns, offsets : ndarray of shape (k,)
        The columns to copy, and a number to add to each.
    starts : ndarray of shape (size of the mode + 1,)
        Comes as zeros. Receives the position at which each key starts, and then the total.
    order : ndarray of shape (entries,)
        Receives the permutation.
    out : ndarray of shape (at least entries, k)
        Receives the sorted columns.
    """
    # Each key's cursor ends where the next key starts, so the cursors sit one place along.
    cursor = starts[1:]
    for entry in range(len(indices)):
        cursor[indices[entry, mode]] += 1
    total = 0
    for key in range(len(cursor)):
        count = cursor[key]
        cursor[key] = total
        total += count
    for entry in range(len(indices)):
        slot = cursor[indices[entry, mode]]
        cursor[indices[entry, mode]] = slot + 1
        order[slot] = entry
        for position in range(len(columns)):
            out[slot, position] = indices[entry, columns[position]] + offsets[position]
