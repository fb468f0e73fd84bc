"""The compiled loops of a Gibbs sampler over CP factors.

All the factors are stacked in one float32 *table*, so that one kernel serves every order. Its rows
are padded with zeros to whole SIMD vectors, with at least one column to spare.

For an entry, ``z`` is the product of its rows in the other factors, with its value in that spare
column, all times the root of its weight. So a slice's Gram matrix ``Σ z zᵀ`` holds both sides of
its row's normal equations. Only its lower triangle is meaningful.
"""

from __future__ import annotations

import numpy as np

from .....kernels.runtime import even_bounds, inlined, kernel, run_chunks
from .....kernels.simd import aligned_zeros
from .....kernels.simd.intrinsics import lane_sum, load, splat, store
from .....kernels.small import basis_of, is_small

Array = np.ndarray
Arrays = tuple[Array, ...]

# The numbers in a vector.
_LANES = 8
# Entries whose products stay in the first cache until every tile has read them.
_BLOCK = 96
# A share of a Gram matrix's diagonal that covers its rounding in single precision.
SLACK = 1e-5


def padded_table(rows: int, rank: int) -> Array:
    """Return a table of zeros, for factors of this rank with so many rows in all."""
    return aligned_zeros((rows, (rank // _LANES + 1) * _LANES), np.float32)


@inlined
def _add_tile(block: Array, count: int, top: int, left: int, gram: Array) -> None:
    """Add `count` rows of `block` to an 8 × 8 tile of their Gram matrix, summing in registers."""
    width = block.shape[1]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(np.float32(0.0), _LANES)
    for place in range(count):
        vector = load(block, place * width + left, _LANES)
        row, at = np.uint64(place), np.uint64(top)
        s0 += splat(block[row, at], _LANES) * vector
        s1 += splat(block[row, at + np.uint64(1)], _LANES) * vector
        s2 += splat(block[row, at + np.uint64(2)], _LANES) * vector
        s3 += splat(block[row, at + np.uint64(3)], _LANES) * vector
        s4 += splat(block[row, at + np.uint64(4)], _LANES) * vector
        s5 += splat(block[row, at + np.uint64(5)], _LANES) * vector
        s6 += splat(block[row, at + np.uint64(6)], _LANES) * vector
        s7 += splat(block[row, at + np.uint64(7)], _LANES) * vector
    corner = top * width + left
    store(gram, corner, load(gram, corner, _LANES) + s0)
    store(gram, corner + width, load(gram, corner + width, _LANES) + s1)
    store(gram, corner + 2 * width, load(gram, corner + 2 * width, _LANES) + s2)
    store(gram, corner + 3 * width, load(gram, corner + 3 * width, _LANES) + s3)
    store(gram, corner + 4 * width, load(gram, corner + 4 * width, _LANES) + s4)
    store(gram, corner + 5 * width, load(gram, corner + 5 * width, _LANES) + s5)
    store(gram, corner + 6 * width, load(gram, corner + 6 * width, _LANES) + s6)
    store(gram, corner + 7 * width, load(gram, corner + 7 * width, _LANES) + s7)


@inlined
def _gather(entries: Arrays, first: int, count: int, table: Array, rank: int, block: Array) -> None:
    """Write ``z`` for `count` entries from the `first` into the rows of `block`."""
    _, others, values, roots = entries
    width = table.shape[1]
    for column in range(0, width, _LANES):
        for place in range(count):
            entry = np.uint64(first + place)
            vector = load(table, others[entry, 0] * width + column, _LANES)
            store(block, place * width + column, vector * splat(roots[entry], _LANES))
        for mode in range(1, others.shape[1]):
            for place in range(count):
                source = others[np.uint64(first + place), np.uint64(mode)]
                at = place * width + column
                vector = load(table, source * width + column, _LANES)
                store(block, at, load(block, at, _LANES) * vector)
    for place in range(count):
        entry = np.uint64(first + place)
        block[np.uint64(place), np.uint64(rank)] = roots[entry] * values[entry]


@kernel
def row_grams(
    start: int, stop: int, entries: Arrays, table: Array, rank: int, grams: Array
) -> None:
    """Set ``grams[i]`` to the Gram matrix of slice i, for the slices from `start` to `stop`.

    `entries` holds the slices' pointers, and for each entry its rows of the `table` in the other
    modes, its value and the root of its weight.
    """
    pointers, width = entries[0], table.shape[1]
    block = np.empty((_BLOCK, width), np.float32)
    for row in range(start, stop):
        gram = grams[row]
        for at in range(0, width * width, _LANES):
            store(gram, at, splat(np.float32(0.0), _LANES))
        for first in range(pointers[row], pointers[row + 1], _BLOCK):
            count = min(_BLOCK, pointers[row + 1] - first)
            _gather(entries, first, count, table, rank, block)
            for top in range(0, width, _LANES):
                for left in range(0, top + 1, _LANES):
                    _add_tile(block, count, top, left, gram)


@inlined
def _factorise(lower: Array, pivots: Array) -> None:
    """Turn the matrices ``lower[:, :, lane]`` into their Cholesky factors, all lanes at once.

    Each pivot is stored as its inverse. `pivots` is scratch for one vector.
    """
    rank = len(lower)
    line = rank * _LANES
    for b in range(rank):
        for a in range(b, rank):
            at = a * line + b * _LANES
            total = load(lower, at, _LANES)
            for c in range(0, b * _LANES, _LANES):
                total -= load(lower, a * line + c, _LANES) * load(lower, b * line + c, _LANES)
            if a > b:
                store(lower, at, total * load(pivots, 0, _LANES))
                continue
            store(pivots, 0, total)
            for lane in range(_LANES):
                pivots[lane] = 1 / np.sqrt(max(pivots[lane], SLACK * lower[b, b, lane]))
            store(lower, at, load(pivots, 0, _LANES))


@inlined
def _posterior(
    gram: Array, precision: float, own: Array, row: Array, centre: Array, lower: Array, pull: Array
) -> None:
    """Write a row's posterior precision into `lower`, and the entries' right side into `pull`.

    `own` is the prior's precision for this row, and `row` its present deviation from the `centre`.
    """
    rank = np.uint64(len(centre))
    for a in range(rank):
        total = 0.0
        for b in range(a):
            term = precision * gram[a, b]
            lower[a, b] = term + own[a, b]
            total += term * centre[b]
            pull[b] -= term * centre[a]
        term = precision * gram[a, a]
        # The slack pulls towards the present row, and so does not move the solution.
        lower[a, a] = term * (1 + SLACK) + own[a, a]
        pull[a] = precision * gram[rank, a] - total + term * (SLACK * row[a] - centre[a])


@inlined
def _add_neighbours(rows: Array, row: int, prior: Arrays, scratch: Array, pull: Array) -> None:
    """Add to `pull` what the innovations that involve a row say about it."""
    _, filters, inverse, _ = prior
    lags, rank = len(filters) - 1, np.uint64(rows.shape[1])
    for lag in range(max(0, lags - row), min(lags + 1, len(rows) - row)):
        for a in range(rank):  # the innovation at row + lag, without this row's part
            scratch[a] = 0.0
        for other in range(lags + 1):
            if other != lag:
                for a in range(rank):
                    scratch[a] += filters[other, a] * rows[row + lag - other, a]
        for a in range(rank):
            total = 0.0
            for b in range(rank):
                total += inverse[a, b] * scratch[b]
            pull[a] -= filters[lag, a] * total


@inlined
def _substitute(lower: Array, pull: Array, normals: Array, drawn: Array, mean: Array) -> None:
    """Solve ``L Lᵀ mean = pull``, and set ``drawn = mean + L⁻ᵀ normals``. It overwrites `pull`."""
    rank = np.uint64(len(pull))
    for a in range(rank):
        total = pull[a]
        for c in range(a):
            total -= lower[a, c] * pull[c]
        pull[a] = total * lower[a, a]
        drawn[a] = pull[a] + normals[a]
    for back in range(len(pull)):
        b = rank - np.uint64(back + 1)
        own_mean, own_draw = pull[b] * lower[b, b], drawn[b] * lower[b, b]
        mean[b], drawn[b] = own_mean, own_draw
        for c in range(b):
            pull[c] -= lower[b, c] * own_mean
            drawn[c] -= lower[b, c] * own_draw


@kernel
def draw_rows(
    start: int,
    stop: int,
    grams: Array,
    precision: float,
    prior: Arrays,
    normals: Array,
    rows: Array,
    means: Array,
) -> None:
    """Draw each of `rows`, a deviation from the prior's centre, given its entries and neighbours.

    `precision` is the noise's. `prior` holds the centre, filters and precision of a `RowPrior`, and
    its `row_precisions`. `normals` are standard normal, and `means` gets the conditional means.
    """
    centre, filters, _, row_precisions = prior
    count, rank = rows.shape
    lags = len(filters) - 1
    lower = np.ones((rank, rank, _LANES))
    pulls = np.empty((_LANES, rank))
    scratch = np.empty(max(rank, _LANES))
    for first in range(start, stop, _LANES):
        for lane in range(_LANES):
            row = min(first + lane, stop - 1)  # spare lanes repeat the last row
            own = row_precisions[min(row, lags), min(count - 1 - row, lags)]
            _posterior(
                grams[row], precision, own, rows[row], centre, lower[:, :, lane], pulls[lane]
            )
        _factorise(lower, scratch)
        for row in range(first, min(first + _LANES, stop)):
            pull = pulls[row - first]
            if lags:
                _add_neighbours(rows, row, prior, scratch, pull)
            _substitute(lower[:, :, row - first], pull, normals[row], rows[row], means[row])


@kernel
def table_entries(
    start: int, stop: int, indices: Array, first_rows: Array, table: Array, out: Array
) -> None:
    """Set ``out[e] = Σ_r Π_k table[first_rows[k] + indices[e, k], r]``."""
    width, order = table.shape[1], indices.shape[1]
    for entry in range(np.uint64(start), np.uint64(stop)):
        sums = splat(np.float32(0.0), _LANES)
        for column in range(0, width, _LANES):
            vector = load(table, indices[entry, 0] * width + column, _LANES)
            for mode in range(1, order):
                row = first_rows[mode] + indices[entry, mode]
                vector *= load(table, row * width + column, _LANES)
            sums += vector
        out[entry] = lane_sum(sums)


def entries_of_table(table: Array, first_rows: Array, indices: Array) -> Array:
    """Return the CP model at (m, K) `indices`, for factors that start at `first_rows`."""
    shape = np.diff(first_rows).tolist()
    if is_small(shape):
        first, *others = np.split(table, first_rows[1:-1])
        return (first @ basis_of(others).T).reshape(shape)[tuple(indices.T)]
    values = np.empty(len(indices))
    rows = np.ascontiguousarray(indices).view()
    rows.flags.writeable = False  # one type, and so one compilation
    bounds = even_bounds(len(rows), table.shape[1] * rows.shape[1])
    run_chunks(table_entries, bounds, rows, first_rows, table, values)
    return values
