"""The batches of an epoch: every row once, in a random order, without a list of all the rows.

A Feistel network is a keyed permutation of the integers of ``2 b`` bits. Applied again to any
result that is too large, it permutes the integers below any ``n``. Black and Rogaway, *Ciphers
with arbitrary finite domains*.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

#: So many rows are ordered at a time, unless a batch has more.
_BLOCK = 2**15
#: A large batch is made of runs of adjacent rows, which are far quicker to fetch than single ones.
#: It keeps so many runs, so that it is a fair sample even of sorted rows.
_RUNS_IN_BATCH = 512
_LONGEST_RUN = 16
_ROUNDS = 6
#: An odd multiplier whose products mix the bits well: 2⁶⁴ over the golden ratio.
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def shuffled_batches(samples: int, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """Deal the rows ``0 … samples − 1`` into `count` batches, whose sizes differ by at most 1.

    Each batch is sorted, so that data on a disk are read in order.
    """
    keys = rng.integers(2**63, size=_ROUNDS, dtype=np.uint64)
    batches_per_block = max(1, _BLOCK * count // samples)
    run = int(np.clip(samples // count // _RUNS_IN_BATCH, 1, _LONGEST_RUN))
    for first in range(0, count, batches_per_block):
        last = min(first + batches_per_block, count)
        ends = [batch * samples // count for batch in range(first, last + 1)]
        if ends[-1] - ends[0] == samples:  # all in one block
            rows = rng.permutation(samples)
        else:
            rows = _permuted_runs(ends[0], ends[-1], samples, run, keys)
        for batch in np.split(rows, np.array(ends[1:-1], dtype=int) - ends[0]):
            yield np.sort(batch)


def _permuted_runs(first: int, end: int, samples: int, run: int, keys: np.ndarray) -> np.ndarray:
    """The rows from position `first` to `end`, where rows move in runs. A last short run stays."""
    runs = np.arange(first // run, (end - 1) // run + 1)
    whole = runs < samples // run
    runs[whole] = _permuted(runs[whole], samples // run, keys)
    rows = (run * runs[:, None] + np.arange(run)).ravel()
    return rows[first % run :][: end - first]


def _permuted(positions: np.ndarray, samples: int, keys: np.ndarray) -> np.ndarray:
    """The rows at some positions of the permutation that `keys` stand for."""
    half_bits = ((samples - 1).bit_length() + 1) // 2
    rows = _feistel(positions.astype(np.uint64), half_bits, keys)
    outside = np.flatnonzero(rows >= samples)
    while outside.size:
        rows[outside] = _feistel(rows[outside], half_bits, keys)
        outside = outside[rows[outside] >= samples]
    return rows.astype(np.intp)


def _feistel(values: np.ndarray, half_bits: int, keys: np.ndarray) -> np.ndarray:
    """Permute integers of ``2 * half_bits`` bits: each round hashes one half into the other."""
    shift = np.uint64(half_bits)
    left = values >> shift
    right = values & np.uint64(2**half_bits - 1)
    for key in keys:
        hashed = (right ^ key) * _MIXER
        hashed = (hashed ^ (hashed >> np.uint64(32))) * _MIXER
        left, right = right, left ^ (hashed >> np.uint64(64 - half_bits))
    return (left << shift) | right
