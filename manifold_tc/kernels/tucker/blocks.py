"""Products and copies of the small matrices in the Tucker kernel's scratch array.

A matrix there is an offset into the flat array `work`. Its rows are padded to a *width* of whole
256-bit vectors, each of *lanes* numbers, and there is room for a multiple of four rows.

A *register row* is a tuple of three vectors, of which the first `vectors` are used. The helpers are
inlined where that count is a constant, so the code for the unused ones disappears.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.runtime import inlined, kernel
from manifold_tc.kernels.simd.intrinsics import fma, lanes_of, load, prefetch, splat, store, widen


@inlined
def zero_row(work):  # type: ignore[no-untyped-def]
    """A register row of zeros, in the precision of `work`."""
    zero = splat(work.dtype.type(0), lanes_of(work))
    return zero, zero, zero


@inlined
def read_row(work, at, vectors):  # type: ignore[no-untyped-def]
    """Load a register row from offset `at`. Its unused vectors are zero."""
    lanes = lanes_of(work)
    zero = splat(work.dtype.type(0), lanes)
    return (
        load(work, at, lanes),
        load(work, at + lanes, lanes) if vectors > 1 else zero,
        load(work, at + 2 * lanes, lanes) if vectors > 2 else zero,
    )


@inlined
def plus_multiple(sums, scale, row):  # type: ignore[no-untyped-def]
    """``sums + scale · row``, for two register rows and a vector."""
    return fma(scale, row[0], sums[0]), fma(scale, row[1], sums[1]), fma(scale, row[2], sums[2])


@inlined
def write_row(work, at, vectors, row):  # type: ignore[no-untyped-def]
    """Store the used vectors of a register row at offset `at`."""
    store(work, at, row[0])
    if vectors > 1:
        store(work, at + lanes_of(work), row[1])
    if vectors > 2:
        store(work, at + 2 * lanes_of(work), row[2])


@inlined
def _add_scaled(work, at, row, sums):  # type: ignore[no-untyped-def]
    """``sums + work[at] · row``, for two register rows."""
    return plus_multiple(sums, splat(work[np.uint64(at)], lanes_of(work)), row)


@inlined
def _panel(work, out, left, row_step, step, right, rows, inner, width, add, vectors):  # type: ignore[no-untyped-def]
    """Compute the first `vectors` vectors of each row of `product`, whose arguments these are.

    It takes four rows at a time: their twelve sums and a row of `right` fit sixteen registers.
    """
    for _ in range((rows + 3) // 4):
        s0 = s1 = s2 = s3 = zero_row(work)
        if add:
            s0 = read_row(work, out, vectors)
            s1 = read_row(work, out + width, vectors)
            s2 = read_row(work, out + 2 * width, vectors)
            s3 = read_row(work, out + 3 * width, vectors)
        at, source = left, right
        for _ in range(inner):
            row = read_row(work, source, vectors)
            s0 = _add_scaled(work, at, row, s0)
            s1 = _add_scaled(work, at + row_step, row, s1)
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
    """``out = left @ right``, or ``+=`` if `add`, for three matrices in `work`.

    `left` has the shape (rows, inner). Its element (i, j) is at ``i * row_step + j * step``, so
    swapping the steps transposes it. `right` and `out` are row-major, with rows of `width`.
    """
    lanes = lanes_of(work)
    column = 0
    while column < width:
        remaining = (width - column) // lanes
        to, of = out + column, right + column
        if remaining == 1:
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(1))
            column += lanes
        elif remaining in (2, 4):  # two and two, as a lone vector would wait on its own sums
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(2))
            column += 2 * lanes
        else:
            _panel(work, to, left, row_step, step, of, rows, inner, width, add, np.int64(3))
            column += 3 * lanes


@inlined
def fetch_row(factor, row, width):  # type: ignore[no-untyped-def]
    """Prefetch the first and last cache lines of ``factor[row]``."""
    prefetch(factor, row * width)
    prefetch(factor, row * width + width - 1)


@inlined
def _move_rows(scatter, work, at, factor, sums, rows, first, count, width):  # type: ignore[no-untyped-def]
    """`move_rows` for rows of `width`."""
    lanes = lanes_of(work)
    for i in range(count):
        here, there = at + i * width, rows[np.uint64(first + i)] * width
        for c in range(0, width, lanes):
            if scatter:
                part = widen(load(work, here + c, lanes))
                store(sums, there + c, load(sums, there + c, lanes) + part)
            else:
                store(work, here + c, load(factor, there + c, lanes))


@kernel
def move_rows(scatter, work, at, factor, sums, rows, first, count):  # type: ignore[no-untyped-def]
    """Copy the rows ``rows[first : first + count]`` of `factor` to the matrix at `at`.

    If `scatter`, go the other way: add that matrix to those rows of the float64 array `sums`. The
    usual widths have their own branches, in which the loop over a row is unrolled.
    """
    lanes, width = np.int64(lanes_of(work)), factor.shape[1]
    if width == lanes:
        _move_rows(scatter, work, at, factor, sums, rows, first, count, lanes)
    elif width == 2 * lanes:
        _move_rows(scatter, work, at, factor, sums, rows, first, count, 2 * lanes)
    elif width == 3 * lanes:
        _move_rows(scatter, work, at, factor, sums, rows, first, count, 3 * lanes)
    else:
        _move_rows(scatter, work, at, factor, sums, rows, first, count, width)


@kernel
def stage(work, out, matrix, width_a, width_b):  # type: ignore[no-untyped-def]
    """Copy `matrix` into one of shape (width_a, width_b) at `out`, and its transpose after that."""
    transposed = out + width_a * width_b
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            work[np.uint64(out + i * width_b + j)] = matrix[i, j]
            work[np.uint64(transposed + j * width_a + i)] = matrix[i, j]


@kernel
def flush(work, source, matrix, width):  # type: ignore[no-untyped-def]
    """Add the matrix at offset `source`, whose rows have this `width`, to the float64 `matrix`."""
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            matrix[i, j] += work[np.uint64(source + i * width + j)]
