"""The compiled loop that grows one tree. `trees.py` describes the trees and how they are stored."""

from __future__ import annotations

import numpy as np

from ....kernels.runtime import lean_kernel

Array = np.ndarray


@lean_kernel
def grow_tree(
    features: Array,
    targets: Array,
    rows: Array,
    tries: int,
    leaf_rows: int,
    randoms: Array,
    spans: Array,
    chosen: Array,
    values: Array,
) -> int:
    """Grow a tree on `rows`, level by level, and return its number of nodes.

    Parameters
    ----------
    features : ndarray of int16, shape (F, n)
    targets : ndarray of float32, shape (n,)
    rows : ndarray of uint32
        At least one. They are reordered, so that each node's rows are adjacent.
    tries : int
        The random cuts that a node takes the best of.
    leaf_rows : int
        A node with no more rows than this is a leaf.
    randoms : ndarray of uint64, shape (any, 4)
        Random integers under 2³², used in a cycle: four for each cut.
    spans : ndarray of int, shape (2 * len(rows), 2)
        Scratch space, for each node's range within `rows`.
    chosen, values : ndarray of shape (2 * len(rows),)
        They receive each node's feature and threshold, or −1 and the mean target for a leaf.
    """
    spans[0, 0] = 0
    spans[0, 1] = len(rows)
    nodes = 1
    node = 0
    draw = 0
    shift = np.uint64(32)  # (random · n) >> 32 is a random integer under n, with no division
    while node < nodes:
        first = np.uint64(spans[node, 0])
        last = np.uint64(spans[node, 1])
        count = last - first
        total = 0.0
        for at in range(first, last):
            total += targets[rows[at]]
        mean = total / count

        best_gain = 1e-12
        best_feature = np.int64(-1)
        best_threshold = np.int32(0)
        for _ in range(tries if count > leaf_rows else 0):
            draw = draw + 1 if draw + 1 < len(randoms) else 0
            feature = (randoms[draw, 0] * np.uint64(len(features))) >> shift
            one = features[feature, rows[first + ((randoms[draw, 1] * count) >> shift)]]
            other = features[feature, rows[first + ((randoms[draw, 2] * count) >> shift)]]
            distance = np.uint64(abs(np.int64(one) - np.int64(other)))
            threshold = np.int32(min(one, other) + np.int64((randoms[draw, 3] * distance) >> shift))
            below = np.float32(0.0)
            total_below = np.float32(0.0)
            for at in range(first, last):
                is_below = np.float32(features[feature, rows[at]] <= threshold)
                below += is_below
                total_below += is_below * targets[rows[at]]
            if 0 < below < count:
                gain = (total_below - below * mean) ** 2 / (below * (count - below))
                if gain > best_gain:
                    best_gain = gain
                    best_feature = np.int64(feature)
                    best_threshold = threshold

        chosen[node] = best_feature
        values[node] = mean if best_feature < 0 else best_threshold
        node += 1
        if best_feature < 0:
            continue
        middle = first
        for at in range(first, last):
            row = rows[at]
            rows[at] = rows[middle]
            rows[middle] = row
            middle += np.uint64(features[best_feature, row] <= best_threshold)
        spans[nodes, 0] = first
        spans[nodes, 1] = middle
        spans[nodes + 1, 0] = middle
        spans[nodes + 1, 1] = last
        nodes += 2
    return nodes
