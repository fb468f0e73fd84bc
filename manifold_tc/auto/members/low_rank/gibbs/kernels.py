"""The loops of a Gibbs sampler over CP factors.

All factors are stacked in one float32 `table`, so that one compiled kernel serves every order.
"""

from __future__ import annotations

import numpy as np

from .....kernels.runtime import even_bounds, kernel, run_chunks
from .....kernels.simd.intrinsics import lane_sum, load, splat, store

Array = np.ndarray
Arrays = tuple[Array, ...]
#: The rough cost of reading one number of the table, in floating-point operations.
READ_COST = 4.0
_BLOCK = 256  # entries whose products stay in cache until BLAS reads them


@kernel
def row_grams(start: int, stop: int, entries: Arrays, table: Array, grams: Array) -> None:
    """``grams[i] = Σ z zᵀ`` over slice i, for ``z = root · (Π table[others], value)``."""
    pointers, others, values, roots = entries
    rank = table.shape[1]
    block = np.empty((_BLOCK, rank + 1), np.float32)
    product = np.empty((rank + 1, rank + 1), np.float32)
    for row in range(start, stop):
        gram = grams[row]
        for a in range(rank + 1):
            for b in range(rank + 1):
                gram[a, b] = 0.0
        for first in range(pointers[row], pointers[row + 1], _BLOCK):
            count = min(_BLOCK, pointers[row + 1] - first)
            for place in range(count):
                entry = np.uint64(first + place)
                root, source = roots[entry], others[entry, 0]
                if rank >= 8:
                    for column in range(0, rank, 8):
                        at = min(column, rank - 8)  # the last vector overlaps the one before
                        vector = splat(root, 8) * load(table, source * rank + at, 8)
                        for mode in range(1, others.shape[1]):
                            vector *= load(table, others[entry, mode] * rank + at, 8)
                        store(block, place * (rank + 1) + at, vector)
                else:
                    for r in range(rank):
                        value = root * table[source, r]
                        for mode in range(1, others.shape[1]):
                            value *= table[others[entry, mode], r]
                        block[place, r] = value
                block[place, rank] = root * values[entry]
            np.dot(block[:count].T, block[:count], product)
            for a in range(rank + 1):
                for b in range(rank + 1):
                    gram[a, b] += product[a, b]


@kernel
def draw_rows(
    start: int,
    stop: int,
    grams: Array,
    precision: float,
    prior: Arrays,
    noise: Array,
    rows: Array,
    means: Array,
) -> None:
    """Draw each of `rows`, a deviation from `centre`, given its entries and its neighbours.

    The prior's energy is ``½ Σ_t Σ_ab rows[t − a] · couplings[a, b] · rows[t − b]``, for t from
    the number of lags. Rows before that have the diagonal precision `edge` too. `means` gets the
    conditional means.
    """
    centre, couplings, edge = prior
    count, rank = rows.shape
    lags = len(couplings) - 1
    lower, pull = np.empty((rank, rank)), np.empty(rank)
    for row in range(start, stop):
        for a in range(rank):
            total = 0.0 + grams[row, a, rank]
            for b in range(rank):
                lower[a, b] = precision * grams[row, a, b]
                total -= grams[row, a, b] * centre[b]
            pull[a] = precision * total
            # Covers the rounding of a float32 Gram matrix, without moving the solution.
            slack = 1e-5 * lower[a, a]
            pull[a] += slack * rows[row, a]
            lower[a, a] += slack + (edge[a] if row < lags else 0.0)
        for lag in range(max(0, lags - row), min(lags + 1, count - row)):
            for other in range(lags + 1):
                for a in range(rank):
                    if other == lag:
                        for b in range(rank):
                            lower[a, b] += couplings[lag, lag, a, b]
                    else:
                        total = 0.0
                        for b in range(rank):
                            total += couplings[lag, other, a, b] * rows[row + lag - other, b]
                        pull[a] -= total
        for a in range(rank):  # Cholesky, with each pivot stored as its inverse
            for b in range(a + 1):
                total = lower[a, b]
                for c in range(b):
                    total -= lower[a, c] * lower[b, c]
                if b < a:
                    lower[a, b] = total * lower[b, b]
                else:
                    lower[a, a] = 1 / np.sqrt(max(total, 1e-5 * lower[a, a]))
            total = pull[a]
            for c in range(a):
                total -= lower[a, c] * pull[c]
            pull[a] = total * lower[a, a]
        for a in range(rank):
            rows[row, a] = pull[a] + noise[row, a]
        for a in range(rank - 1, -1, -1):
            mean, drawn = pull[a] * lower[a, a], rows[row, a] * lower[a, a]
            means[row, a], rows[row, a] = mean, drawn
            for c in range(a):
                pull[c] -= lower[a, c] * mean
                rows[row, c] -= lower[a, c] * drawn


@kernel
def table_entries(
    start: int, stop: int, indices: Array, firsts: Array, table: Array, out: Array
) -> None:
    """``out[e] = Σ_r Π_k table[firsts[k] + indices[e, k], r]``."""
    rank, order = table.shape[1], indices.shape[1]
    whole = rank - rank % 8
    # The last vector overlaps the one before, and counts only the lanes that are new.
    fresh = (np.arange(8) >= 8 - rank % 8).astype(np.float32)
    for entry in range(np.uint64(start), np.uint64(stop)):
        if rank >= 8:
            sums = splat(np.float32(0.0), 8)
            for column in range(0, rank, 8):
                at = min(column, rank - 8)
                vector = load(table, indices[entry, 0] * rank + at, 8)
                for mode in range(1, order):
                    vector *= load(table, (firsts[mode] + indices[entry, mode]) * rank + at, 8)
                sums += vector if column < whole else vector * load(fresh, 0, 8)
            out[entry] = lane_sum(sums)
            continue
        total = np.float32(0.0)
        for r in range(rank):
            product = table[indices[entry, 0], r]
            for mode in range(1, order):
                product *= table[firsts[mode] + indices[entry, mode], r]
            total += product
        out[entry] = total


def entries_of_table(table: Array, first_rows: Array, indices: Array) -> Array:
    """Return the CP model at (m, K) `indices`, for factors that start at `first_rows`."""
    values = np.empty(len(indices))
    rows = np.ascontiguousarray(indices).view()
    rows.flags.writeable = False  # one type, and so one compilation
    bounds = even_bounds(len(rows), READ_COST * table.shape[1] * rows.shape[1])
    single = np.ascontiguousarray(table, np.float32)
    run_chunks(table_entries, bounds, rows, first_rows, single, values)
    return values
