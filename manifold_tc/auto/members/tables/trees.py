"""Extremely randomised regression trees (Geurts, Ernst and Wehenkel), grown and used at once.

No tree is stored: the rows to predict go down each tree as it grows. That makes a forest for every
column of a table affordable, and keeps the result free of optional packages.
"""

from __future__ import annotations

import numpy as np

from ..kernels.runtime import lean_kernel

Array = np.ndarray
_LEAF = 3  # rows that are not split further
_DEEPEST = 60


@lean_kernel
def _grow(
    features: Array, targets: Array, rows: Array, taught: int, tries: int, dice: Array, out: Array
) -> None:
    """Grow a tree on ``rows[:taught]``, and add its predictions of the other `rows` to `out`.

    `dice` holds random integers. Its first rows are overwritten, as the stack of open nodes.
    """
    depth, throw = 1, _DEEPEST
    dice[0, 0], dice[0, 1], dice[0, 2], dice[0, 3] = 0, taught, taught, len(rows)
    while depth:
        depth -= 1
        first, last, begin, end = dice[depth, 0], dice[depth, 1], dice[depth, 2], dice[depth, 3]
        count, total = last - first, 0.0
        for at in range(first, last):
            total += targets[rows[at]]
        mean, best, chosen, cut = total / count, 1e-12, -1, np.float32(0.0)
        for _ in range(tries if count > _LEAF and depth + 2 < _DEEPEST else 0):
            throw = throw + 1 if throw + 1 < len(dice) else _DEEPEST
            # A cut between two of the node's own rows needs no pass to find the range.
            feature = (dice[throw, 0] + first) % len(features)
            one = features[feature, rows[first + dice[throw, 1] % count]]
            other = features[feature, rows[first + dice[throw, 2] % count]]
            level = np.float32(one + (other - one) * (dice[throw, 3] % 1024 / 1024))
            below, summed = np.float32(0.0), np.float32(0.0)
            for at in range(np.uint64(first), np.uint64(last)):
                side = np.float32(features[feature, rows[at]] <= level)
                below += side
                summed += side * targets[rows[at]]
            if 0 < below < count:
                gain = (summed - below * mean) ** 2 / (below * (count - below))
                if gain > best:
                    best, chosen, cut = gain, feature, level
        if chosen < 0:
            for at in range(begin, end):
                out[rows[at]] += mean
            continue
        middle, centre = first, begin
        for at in range(first, last):
            row = rows[at]
            rows[at], rows[middle] = rows[middle], row
            middle += features[chosen, row] <= cut
        for at in range(begin, end):
            row = rows[at]
            rows[at], rows[centre] = rows[centre], row
            centre += features[chosen, row] <= cut
        dice[depth, 1], dice[depth, 3] = middle, centre
        depth += centre > begin  # a node with nothing to predict is not grown
        dice[depth, 0], dice[depth, 1], dice[depth, 2], dice[depth, 3] = middle, last, centre, end
        depth += end > centre


def forest(
    features: Array, targets: Array, bags: Array, tries: int, rng: np.random.Generator
) -> Array:
    """The mean prediction of each row by the trees that did not learn from it; else NaN.

    `features` has a row for each feature. Each row of the mask `bags` says what one tree learns
    from, and each node takes the best of `tries` random cuts.
    """
    features = np.ascontiguousarray(features, np.float32)
    targets, out = np.ascontiguousarray(targets, np.float32), np.zeros(len(targets))
    dice = rng.integers(2**31, size=(_DEEPEST + 4099, 4))
    bags = bags[bags.any(axis=1) & ~bags.all(axis=1)]
    for bag in bags:
        rows = np.concatenate([np.flatnonzero(bag), np.flatnonzero(~bag)]).astype(np.uint32)
        dice[_DEEPEST:] += int(rng.integers(2**20))
        _grow(features, targets, rows, int(bag.sum()), tries, dice, out)
    votes = len(bags) - bags.sum(axis=0)
    return out / np.where(votes, votes, np.nan)


def bend(
    features: Array,
    targets: Array,
    linear: Array,
    bags: Array,
    tries: int,
    rng: np.random.Generator,
) -> Array:
    """A `forest` of which half corrects a `linear` prediction, as trees cannot extrapolate."""
    bent = forest(features, np.nan_to_num(targets), bags[::2], tries, rng)
    mended = forest(features, np.nan_to_num(targets - linear), bags[1::2], tries, rng)
    both = np.array([bent, linear + mended])
    return np.where(np.isnan(both), linear, both).mean(axis=0)
