"""The loops of a Gibbs sampler over CP factors.

All factors are stacked in one float32 `table`, so that one compiled kernel serves every order.
"""

from __future__ import annotations

import numpy as np

from .runtime import kernel

_BLOCK = 256  # entries whose products stay in cache until BLAS reads them


@kernel
def row_grams(
    start: int,
    stop: int,
    pointers: np.ndarray,
    others: np.ndarray,
    values: np.ndarray,
    roots: np.ndarray,
    table: np.ndarray,
    grams: np.ndarray,
) -> None:
    """``grams[i] = Σ z zᵀ`` over slice i, for ``z = root · (Π table[others], value)``."""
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
                entry = first + place
                root, source = roots[entry], others[entry, 0]
                for r in range(rank):
                    block[place, r] = root * table[source, r]
                for mode in range(1, others.shape[1]):
                    source = others[entry, mode]
                    for r in range(rank):
                        block[place, r] *= table[source, r]
                block[place, rank] = root * values[entry]
            np.dot(block[:count].T, block[:count], product)
            for a in range(rank + 1):
                for b in range(rank + 1):
                    gram[a, b] += product[a, b]


@kernel
def draw_rows(
    start: int,
    stop: int,
    grams: np.ndarray,
    precision: float,
    centre: np.ndarray,
    couplings: np.ndarray,
    edge: np.ndarray,
    noise: np.ndarray,
    rows: np.ndarray,
    means: np.ndarray,
) -> None:
    """Draw each of `rows`, a deviation from `centre`, given its entries and its neighbours.

    The prior's energy is ``½ Σ_t Σ_ab rows[t − a] · couplings[a, b] · rows[t − b]``, for t from
    the number of lags. Rows before that have the diagonal precision `edge` too. `means` gets the
    conditional means.
    """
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
    start: int,
    stop: int,
    indices: np.ndarray,
    firsts: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out[e] = Σ_r Π_k table[firsts[k] + indices[e, k], r]``."""
    rank, last = table.shape[1], indices.shape[1] - 1
    product = np.empty(rank, np.float32)
    for entry in range(start, stop):
        source = indices[entry, 0]
        for r in range(rank):
            product[r] = table[source, r]
        for mode in range(1, last):
            source = firsts[mode] + indices[entry, mode]
            for r in range(rank):
                product[r] *= table[source, r]
        source, total = firsts[last] + indices[entry, last], np.float32(0.0)
        for r in range(rank):
            total += product[r] * table[source, r]
        out[entry] = total
