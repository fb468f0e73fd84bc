"""The compiled loops of tensor-train completion: least squares for one core.

At an entry ``e``, the value is ``left[e] · core[:, i, :] · right[e]``, where the *interfaces*
`left` and `right` are the products of the slices on either side. Arrays are laid out as in
`manifold_tc.kernels.tt`: a core as ``slices`` of shape (size, left rank, right rank), and the last
axis of slices and interfaces padded with zeros to a multiple of `LANES`. No bounds are checked.
"""

from __future__ import annotations

import numpy as np

from ...kernels.runtime import inlined, kernel, lean_kernel
from ...kernels.simd.intrinsics import fma, lane_sum, load, prefetch, splat
from ...kernels.tt import LANES, add_outer

Array = np.ndarray
_BLOCK = 128  # entries whose products stay in cache
_AHEAD = 16  # entries between a prefetch and its use
_PIVOT = 1e-13  # the share of the mean diagonal that keeps a singular slice where it was
_FLAT = 1e-10  # conjugate gradients stop at a curvature below this share of the slope


@inlined
def _squared_norm(rows: Array, e: int) -> float:
    """``‖rows[e]‖²``."""
    total = splat(0.0, LANES)
    for column in range(0, rows.shape[1], LANES):
        part = load(rows, e * rows.shape[1] + column, LANES)
        total = fma(part, part, total)
    return lane_sum(total)


@lean_kernel
def add_leverage(left: Array, right: Array, out: Array) -> None:
    """``out[e] += ‖left[e]‖² ‖right[e]‖²``: how strongly an entry depends on the core between."""
    for e in range(len(out)):
        out[e] += _squared_norm(left, e) * _squared_norm(right, e)


@lean_kernel
def _gather(source: Array, entries: Array, count: int, out: Array) -> None:
    """Copy the rows ``entries[:count]`` of `source` to the columns of `out`."""
    for t in range(count):
        if t + _AHEAD < len(entries):
            prefetch(source, np.int64(entries[t + _AHEAD]) * source.shape[1])
        e = entries[t]
        for a in range(len(out)):
            out[a, t] = source[e, a]


@lean_kernel
def _pair_products(first: Array, second: Array, count: int, out: Array) -> None:
    """Set row ``_packed(a, c)`` of `out` to ``first[a] * second[c]``, for each ``c ≤ a``."""
    row = np.uint64(0)
    for a in range(len(first)):
        for c in range(a + 1):
            for t in range(count):
                out[row, t] = first[a, t] * second[c, t]
            row += np.uint64(1)


@lean_kernel
def _add_product(first: Array, second: Array, count: int, out: Array) -> None:
    """``out += first @ second.T``, over the first `count` of their `_BLOCK` columns.

    It works in tiles of 2 by 4, whose eight sums stay in registers. So the shape of `out` must be
    a multiple of that, and `count` a multiple of `LANES`.
    """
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
    """Overwrite `vector` with ``matrix⁻¹ vector``, by Cholesky with pivots of at least `floor`.

    Only the lower triangle is read. It is left holding the factor, with its diagonal inverted.
    """
    size = len(vector)
    for j in range(size):
        for i in range(j + 1):
            rest = matrix[j, i]
            for k in range(i):
                rest -= matrix[j, k] * matrix[i, k]
            if i < j:
                matrix[j, i] = rest * matrix[i, i]
            else:
                matrix[j, j] = 1 / np.sqrt(max(rest, floor))
        rest = vector[j]  # substitute forwards
        for k in range(j):
            rest -= matrix[j, k] * vector[k]
        vector[j] = rest * matrix[j, j]
    for j in range(size - 1, -1, -1):  # and backwards
        vector[j] = value = vector[j] * matrix[j, j]
        for k in range(j):
            vector[k] -= matrix[j, k] * value


@inlined
def _packed(a: int, c: int) -> int:
    """The place of element (a, c) of a symmetric matrix, in its lower triangle row by row."""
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

    It overwrites ``slices[start:stop]``, which have `columns` columns before their padding. Slice i
    has the entries ``order[pointers[i] : pointers[i + 1]]``.

    The normal matrix is ``Σ weight · left leftᵀ ⊗ right rightᵀ``. Both factors are symmetric, so
    only a quarter of it is summed: the product of their packed triangles. Entries go through in
    blocks, transposed so that vectors run along the entries whatever the ranks.
    """
    rows = slices.shape[1]
    size = rows * columns
    left_count, right_count = rows * (rows + 1) // 2, columns * (columns + 1) // 2
    sums = np.zeros(((left_count + 1) // 2 * 2, (right_count + 3) // 4 * 4))  # whole tiles
    left_pairs, right_pairs = np.zeros((len(sums), _BLOCK)), np.zeros((sums.shape[1], _BLOCK))
    lefts, weighted = np.zeros((rows, _BLOCK)), np.zeros((rows, _BLOCK))
    rights = np.zeros((columns, _BLOCK))
    block_weights, block_targets = np.zeros(_BLOCK), np.zeros(_BLOCK)
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    for i in range(start, stop):
        sums[:], vector[:] = 0.0, 0.0
        for first in range(pointers[i], pointers[i + 1], _BLOCK):
            entries, count = order[first:], min(_BLOCK, pointers[i + 1] - first)
            _gather(left, entries, count, lefts)
            _gather(right, entries, count, rights)
            for t in range(count):
                block_weights[t], block_targets[t] = weights[entries[t]], targets[entries[t]]
            whole = (count + LANES - 1) // LANES * LANES
            block_weights[count:whole] = 0.0  # what an earlier block left there adds nothing
            for a in range(rows):
                for t in range(whole):
                    weighted[a, t] = lefts[a, t] * block_weights[t]
                for b in range(columns):
                    total = 0.0
                    for t in range(whole):
                        total += weighted[a, t] * block_targets[t] * rights[b, t]
                    vector[a * columns + b] += total
            _pair_products(weighted, lefts, whole, left_pairs)
            _pair_products(rights, rights, whole, right_pairs)
            _add_product(left_pairs, right_pairs, whole, sums)
        _solve_slice(sums, ridge, columns, matrix, vector, slices[i])


@lean_kernel
def _solve_slice(
    sums: Array, ridge: float, columns: int, matrix: Array, vector: Array, out: Array
) -> None:
    """Unpack `sums` into the normal `matrix`, and solve ``matrix @ out = vector`` for a slice.

    A faint pull towards the slice's present value keeps it there in directions that no entry sees.
    """
    rows, size = len(out), len(vector)
    pull = 1e-300
    for a in range(rows):
        for b in range(columns):
            row = a * columns + b
            for c in range(a + 1):
                for d in range(columns):
                    matrix[row, c * columns + d] = sums[_packed(a, c), _packed(b, d)]
            pull += _PIVOT / size * matrix[row, row]
    for a in range(rows):
        for b in range(columns):
            row = a * columns + b
            matrix[row, row] += ridge + pull
            vector[row] += pull * out[a, b]
    _solve_positive(matrix, vector, pull)
    for a in range(rows):
        for b in range(columns):
            out[a, b] = vector[a * columns + b]


@inlined
def _value(matrix: Array, left: Array, right: Array, e: int) -> float:
    """``left[e] · matrix · right[e]``: an entry's value, were `matrix` its slice."""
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
    """Lower the cost of `solve_slices` by `steps` conjugate gradients, with no normal matrix.

    The preconditioner is the normal matrix's diagonal. Each slice has its own small system, so the
    iteration is written out here: called from Python, it would cost more than its arithmetic.
    """
    rows = slices.shape[1]
    work = np.zeros((4, rows, slices.shape[2]))
    residual, direction, product, diagonal = work[0], work[1], work[2], work[3]
    for i in range(start, stop):
        entries = order[pointers[i] : pointers[i + 1]]
        x = slices[i]
        # The residual of the normal equations at x, and their diagonal.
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
        previous_slope = 1.0  # any number: the first direction keeps nothing
        for _ in range(steps):
            # The new direction is the preconditioned residual, plus a share of the last one.
            slope = curvature = 0.0
            for a in range(rows):
                for b in range(columns):
                    slope += residual[a, b] ** 2 / diagonal[a, b]
            for a in range(rows):
                for b in range(columns):
                    kept = slope / previous_slope * direction[a, b]
                    direction[a, b] = residual[a, b] / diagonal[a, b] + kept
                    product[a, b] = ridge * direction[a, b]
            # Its product with the normal matrix, and the exact step along it.
            for entry in entries:
                e = int(np.int64(entry))
                z = weights[e] * _value(direction, left, right, e)
                add_outer(product, 0, rows, left, right, e, z)
            for a in range(rows):
                for b in range(columns):
                    curvature += direction[a, b] * product[a, b]
            if not curvature > _FLAT * slope:  # solved, but for directions that no entry sees
                break
            for a in range(rows):
                for b in range(columns):
                    x[a, b] += slope / curvature * direction[a, b]
                    residual[a, b] -= slope / curvature * product[a, b]
            previous_slope = slope
