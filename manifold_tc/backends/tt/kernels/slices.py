"""Least squares for the slices of one core, between given interfaces."""

from __future__ import annotations

import numpy as np

from ....kernels.runtime import inlined, kernel, lean_kernel
from ....kernels.simd.intrinsics import fma, lane_sum, load, prefetch, splat
from .interfaces import LANES, Array, add_outer

_BLOCK = 128  # entries whose products stay in cache
_AHEAD = 16  # entries between a prefetch and its use
_PIVOT = 1e-13  # the share of the mean diagonal that keeps a singular slice where it was


@lean_kernel
def _gather(source: Array, entries: Array, count: int, out: Array) -> None:
    """The rows `entries[:count]` of `source`, as columns."""
    for t in range(count):
        if t + _AHEAD < len(entries):
            prefetch(source, np.int64(entries[t + _AHEAD]) * source.shape[1])
        e = entries[t]
        for a in range(len(out)):
            out[a, t] = source[e, a]


@lean_kernel
def _pair_products(first: Array, second: Array, count: int, out: Array) -> None:
    """``first[a] * second[c]`` for ``c ≤ a``."""
    row = np.uint64(0)
    for a in range(len(first)):
        for c in range(a + 1):
            for t in range(count):
                out[row, t] = first[a, t] * second[c, t]
            row += np.uint64(1)


@lean_kernel
def _add_product(first: Array, second: Array, count: int, out: Array) -> None:
    """``out += first @ second.T`` over `count` columns, in tiles of 2 by 4 that `out` must fit."""
    for p in range(0, out.shape[0], 2):
        for q in range(0, out.shape[1], 4):
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = splat(0.0, LANES)
            for t in range(0, count, LANES):
                x, y = load(first, p * _BLOCK + t, LANES), load(first, (p + 1) * _BLOCK + t, LANES)
                z = load(second, q * _BLOCK + t, LANES)
                s0, t0 = fma(x, z, s0), fma(y, z, t0)
                z = load(second, (q + 1) * _BLOCK + t, LANES)
                s1, t1 = fma(x, z, s1), fma(y, z, t1)
                z = load(second, (q + 2) * _BLOCK + t, LANES)
                s2, t2 = fma(x, z, s2), fma(y, z, t2)
                z = load(second, (q + 3) * _BLOCK + t, LANES)
                s3, t3 = fma(x, z, s3), fma(y, z, t3)
            for k, (upper, lower) in enumerate(((s0, t0), (s1, t1), (s2, t2), (s3, t3))):
                out[p, q + k] += lane_sum(upper)
                out[p + 1, q + k] += lane_sum(lower)


@lean_kernel
def _solve_positive(matrix: Array, vector: Array, floor: float) -> None:
    """Cholesky's method in place, on the lower triangle, with pivots of at least `floor`."""
    size = len(vector)
    for j in range(size):
        for i in range(j + 1):
            rest = matrix[j, i]
            for k in range(i):
                rest -= matrix[j, k] * matrix[i, k]
            matrix[j, i] = rest * matrix[i, i] if i < j else 1 / np.sqrt(max(rest, floor))
        rest = vector[j]
        for k in range(j):
            rest -= matrix[j, k] * vector[k]
        vector[j] = rest * matrix[j, j]
    for j in range(size - 1, -1, -1):
        vector[j] = value = vector[j] * matrix[j, j]
        for k in range(j):
            vector[k] -= matrix[j, k] * value


@inlined
def _packed(a: int, c: int) -> int:
    return max(a, c) * (max(a, c) + 1) // 2 + min(a, c)


@kernel
def solve_slices(
    start: int,
    stop: int,
    pointers: Array,
    order: Array,
    left: Array,
    right: Array,
    weights: Array,
    targets: Array,
    ridge: float,
    columns: int,
    slices: Array,
) -> None:
    """Minimise ``Σ weights (left · X · right − targets)² + ridge ‖X‖²`` for each slice ``X``.

    The normal matrix is ``Σ left leftᵀ ⊗ right rightᵀ``, and both factors are symmetric, so only
    a quarter of it is summed. Slices have `columns` columns, and are padded like `right`.
    """
    rows = slices.shape[1]
    size, pairs = rows * columns, (rows * (rows + 1) // 2, columns * (columns + 1) // 2)
    sums = np.zeros(((pairs[0] + 1) // 2 * 2, (pairs[1] + 3) // 4 * 4))
    left_pairs, right_pairs = np.zeros((len(sums), _BLOCK)), np.zeros((sums.shape[1], _BLOCK))
    lefts, weighted = np.zeros((rows, _BLOCK)), np.zeros((rows, _BLOCK))
    rights, scalars = np.zeros((columns, _BLOCK)), np.zeros((2, _BLOCK))
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    for i in range(start, stop):
        sums[:], vector[:] = 0.0, 0.0
        for first in range(pointers[i], pointers[i + 1], _BLOCK):
            entries, count = order[first:], min(_BLOCK, pointers[i + 1] - first)
            _gather(left, entries, count, lefts)
            _gather(right, entries, count, rights)
            for t in range(count):
                scalars[0, t], scalars[1, t] = weights[entries[t]], targets[entries[t]]
            whole = (count + LANES - 1) // LANES * LANES
            scalars[0, count:whole] = 0.0
            for a in range(rows):
                for t in range(whole):
                    weighted[a, t] = lefts[a, t] * scalars[0, t]
                for b in range(columns):
                    total = 0.0
                    for t in range(whole):
                        total += weighted[a, t] * scalars[1, t] * rights[b, t]
                    vector[a * columns + b] += total
            _pair_products(weighted, lefts, whole, left_pairs)
            _pair_products(rights, rights, whole, right_pairs)
            _add_product(left_pairs, right_pairs, whole, sums)
        floor = 1e-300
        for a in range(rows):
            for b in range(columns):
                for c in range(a + 1):
                    for d in range(columns):
                        matrix[a * columns + b, c * columns + d] = sums[
                            _packed(a, c), _packed(b, d)
                        ]
                floor += _PIVOT / size * matrix[a * columns + b, a * columns + b]
        for a in range(rows):
            for b in range(columns):
                matrix[a * columns + b, a * columns + b] += ridge + floor
                vector[a * columns + b] += floor * slices[i, a, b]
        _solve_positive(matrix, vector, floor)
        for a in range(rows):
            for b in range(columns):
                slices[i, a, b] = vector[a * columns + b]


@inlined
def _value(matrix: Array, left: Array, right: Array, e: int) -> float:
    rank, width = matrix.shape
    total = splat(0.0, LANES)
    for column in range(0, width, LANES):
        row = splat(0.0, LANES)
        for a in range(rank):
            factor = left[np.uint64(e), np.uint64(a)]
            row = fma(splat(factor, LANES), load(matrix, a * width + column, LANES), row)
        total = fma(row, load(right, e * width + column, LANES), total)
    return lane_sum(total)


@kernel
def improve_slices(
    start: int,
    stop: int,
    pointers: Array,
    order: Array,
    left: Array,
    right: Array,
    weights: Array,
    targets: Array,
    ridge: float,
    columns: int,
    slices: Array,
    steps: int,
) -> None:
    """Lower the cost of `solve_slices` by `steps` conjugate gradients, with no normal matrix."""
    rows = slices.shape[1]
    work = np.zeros((4, rows, slices.shape[2]))
    residual, direction, product, diagonal = work[0], work[1], work[2], work[3]
    for i in range(start, stop):
        entries, x, previous = order[pointers[i] : pointers[i + 1]], slices[i], 1.0
        work[:] = 0.0
        for entry in entries:
            e = int(np.int64(entry))
            z = weights[e] * (targets[e] - _value(x, left, right, e))
            add_outer(residual, 0, rows, left, right, e, z)
            for a in range(rows):
                z = weights[e] * left[e, a] ** 2
                for b in range(columns):
                    diagonal[a, b] += z * right[e, b] ** 2
        for a in range(rows):
            for b in range(columns):
                residual[a, b] -= ridge * x[a, b]
                diagonal[a, b] += ridge + 1e-300
        for _ in range(steps):
            slope = curvature = 0.0
            for a in range(rows):
                for b in range(columns):
                    slope += residual[a, b] ** 2 / diagonal[a, b]
            for a in range(rows):
                for b in range(columns):
                    kept = slope / previous * direction[a, b]
                    direction[a, b] = residual[a, b] / diagonal[a, b] + kept
                    product[a, b] = ridge * direction[a, b]
            for entry in entries:
                e = int(np.int64(entry))
                z = weights[e] * _value(direction, left, right, e)
                add_outer(product, 0, rows, left, right, e, z)
            for a in range(rows):
                for b in range(columns):
                    curvature += direction[a, b] * product[a, b]
            if not curvature > 1e-10 * slope:  # solved, but for directions that no entry sees
                break
            for a in range(rows):
                for b in range(columns):
                    x[a, b] += slope / curvature * direction[a, b]
                    residual[a, b] -= slope / curvature * product[a, b]
            previous = slope
