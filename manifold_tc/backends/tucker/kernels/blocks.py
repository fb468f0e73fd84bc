"""Products and copies of the small matrices in the Tucker kernel's scratch array.

A matrix there is an offset into `work`. Its rows are padded to whole 256-bit vectors, and there
is room for a multiple of four rows.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.runtime import inlined, kernel
from manifold_tc.kernels.simd.intrinsics import fma, lanes_of, load, prefetch, splat, store, widen


@inlined
def read_row(work, at, vectors, wanted):  # type: ignore[no-untyped-def]
    """Up to three vectors in a row, or zeros if they are not `wanted`."""
    lanes = lanes_of(work)
    zero = splat(work.dtype.type(0), lanes)
    return (
        load(work, at, lanes) if wanted else zero,
        load(work, at + lanes, lanes) if wanted and vectors > 1 else zero,
        load(work, at + 2 * lanes, lanes) if wanted and vectors > 2 else zero,
    )


@inlined
def write_row(work, at, vectors, row):  # type: ignore[no-untyped-def]
    store(work, at, row[0])
    if vectors > 1:
        store(work, at + lanes_of(work), row[1])
    if vectors > 2:
        store(work, at + 2 * lanes_of(work), row[2])


@inlined
def _add_scaled(work, at, row, sums):  # type: ignore[no-untyped-def]
    scale = splat(work[np.uint64(at)], lanes_of(work))
    return fma(scale, row[0], sums[0]), fma(scale, row[1], sums[1]), fma(scale, row[2], sums[2])


@inlined
def _panel(work, out, left, row_step, step, right, rows, inner, width, add, vectors):  # type: ignore[no-untyped-def]
    """Up to three vectors of columns of `product`. Twelve sums fit sixteen registers."""
    for _ in range((rows + 3) // 4):
        s0, s1 = read_row(work, out, vectors, add), read_row(work, out + width, vectors, add)
        s2 = read_row(work, out + 2 * width, vectors, add)
        s3 = read_row(work, out + 3 * width, vectors, add)
        at, source = left, right
        for _ in range(inner):
            row = read_row(work, source, vectors, vectors > 0)
            s0, s1 = _add_scaled(work, at, row, s0), _add_scaled(work, at + row_step, row, s1)
            s2 = _add_scaled(work, at + 2 * row_step, row, s2)
            s3 = _add_scaled(work, at + 3 * row_step, row, s3)
            at, source = at + step, source + width
        write_row(work, out, vectors, s0)
        write_row(work, out + width, vectors, s1)
        write_row(work, out + 2 * width, vectors, s2)
        write_row(work, out + 3 * width, vectors, s3)
        out, left = out + 4 * width, left + 4 * row_step


@kernel
def product(work, out, left, row_step, step, right, rows, inner, width, add):  # type: ignore[no-untyped-def]
    """``out = left @ right``, or ``+=`` if `add`.

    Element (i, j) of `left` is at ``i * row_step + j * step``. The others are row-major.
    """
    lanes, column = lanes_of(work), 0
    while column < width:
        remaining = (width - column) // lanes
        to, of = out + column, right + column
        if remaining == 1:
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(1))
            column += lanes
        elif remaining in (2, 4):
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(2))
            column += 2 * lanes
        else:
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(3))
            column += 3 * lanes


@inlined
def fetch_row(factor, row, width):  # type: ignore[no-untyped-def]
    """Ask for a row's first and last cache lines, without waiting for them."""
    prefetch(factor, row * width)
    prefetch(factor, row * width + width - 1)


@inlined
def _move_rows(back, work, at, factor, sums, rows, first, count, width):  # type: ignore[no-untyped-def]
    lanes = lanes_of(work)
    for i in range(count):
        here, there = at + i * width, rows[np.uint64(first + i)] * width
        for c in range(0, width, lanes):
            if back:
                part = widen(load(work, here + c, lanes))
                store(sums, there + c, load(sums, there + c, lanes) + part)
            else:
                store(work, here + c, load(factor, there + c, lanes))


@kernel
def move_rows(back, work, at, factor, sums, rows, first, count):  # type: ignore[no-untyped-def]
    """Copy `count` of `factor`'s `rows`, from `first` on, to `at`; or add them `back` to `sums`."""
    lanes, width = np.int64(lanes_of(work)), factor.shape[1]
    if width == lanes:
        _move_rows(back, work, at, factor, sums, rows, first, count, lanes)
    elif width == 2 * lanes:
        _move_rows(back, work, at, factor, sums, rows, first, count, 2 * lanes)
    elif width == 3 * lanes:
        _move_rows(back, work, at, factor, sums, rows, first, count, 3 * lanes)
    else:
        _move_rows(back, work, at, factor, sums, rows, first, count, width)


@kernel
def stage(work, out, matrix, width_a, width_b):  # type: ignore[no-untyped-def]
    """Copy `matrix` to `out`, and its transpose after it."""
    transposed = out + width_a * width_b
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            work[np.uint64(out + i * width_b + j)] = matrix[i, j]
            work[np.uint64(transposed + j * width_a + i)] = matrix[i, j]


@kernel
def flush(work, source, matrix, width):  # type: ignore[no-untyped-def]
    """Add the matrix at `source` to `matrix`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] += work[np.uint64(source + i * width + j)]
