"""Products with the unfolding Z of a sparse tensor, and small solves, fused over its fibres.

A *fibre* is a column of Z: the entries that share every index but the row's. A product such as
``U Uᵀ Z`` needs ``Uᵀ z`` for each fibre z, and uses it only at that fibre's entries. So the loops
here keep it in a register, and never store the dense ``Uᵀ Z``.

``layout`` is ``(pointers, rows, order)``. Fibre f has the *slots* from ``pointers[f]`` to
``pointers[f + 1]``. A slot holds the entry ``order[slot]``, which lies in the row ``rows[slot]``.
Values stay in the entries' own order, so that one array serves the unfoldings of all modes. A
*table* is a factor padded with zeros to whole vectors of `lanes_for` numbers. Loops take the fibres
from `start` to `stop` unless they say otherwise, and check no bounds.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ...kernels.runtime import inlined, kernel
from ...kernels.simd.intrinsics import fma, lane_sum, load, prefetch, splat, store
from ...kernels.simd.operations import Value

Array = np.ndarray
FibreArrays = tuple[Array, Array, Array]  # the pointers, rows and order of a `Grouping` by fibres
#: How many slots ahead a loop prefetches. `rows` and `order` are padded by as many.
AHEAD = 24
_CACHE_LINE = 8  # float64 numbers
_MARGIN = 1e-10  # of a block's diagonal: keeps it definite where rounding would lose the identity


def lanes_for(width: int) -> int:
    """The vector length for factor rows of `width`. Each length compiles once, so they are few."""
    for lanes in (4, 8, 16):
        if width <= lanes:
            return lanes
    return 32  # wider rows take several passes


@inlined
def _fibre_sum(
    slots: range,
    layout: FibreArrays,
    values: Array,
    table: Array,
    block: int,
    lanes: int,
    scattered: bool,
    next_values: Array,
    next_table: Array | None,
) -> Value:
    """``Σ value · table[row, block : block + lanes]`` over the `slots` of one fibre.

    `scattered` says that the arrays exceed the cache. It then prefetches for later slots, here and
    in `next_values` and `next_table`, which the caller goes through next.
    """
    _, rows, order = layout
    width = table.shape[1]
    total = splat(0.0, lanes)
    for slot in slots:
        if scattered:
            later = np.uint64(slot) + np.uint64(AHEAD)
            prefetch(values, order[later])
            prefetch(next_values, order[later])
            for line in range(0, lanes, _CACHE_LINE):
                prefetch(table, rows[later] * width + block + line)
                if next_table is not None:
                    prefetch(next_table, rows[later] * width + block + line)
        row = load(table, rows[slot] * width + block, lanes)
        total = fma(splat(values[order[slot]], lanes), row, total)
    return total


@cache
def project_kernel(lanes: int, scattered: bool) -> Callable[..., None]:
    """Compile the loop ``out += left @ right.T @ Z`` at the entries, where Z holds `values`.

    `left` and `right` are tables. `lanes` and `scattered`, which turns prefetching on, are
    constants of the compiled code.
    """

    @kernel
    def project(
        start: int,
        stop: int,
        layout: FibreArrays,
        left: Array,
        right: Array,
        values: Array,
        out: Array,
    ) -> None:
        pointers, rows, order = layout
        width = left.shape[1]
        for block in range(0, width, lanes):
            for fibre in range(np.uint64(start), np.uint64(stop)):
                slots = range(pointers[fibre], pointers[fibre + np.uint64(1)])
                total = _fibre_sum(slots, layout, values, right, block, lanes, scattered, out, None)
                for slot in slots:
                    row = load(left, rows[slot] * width + block, lanes)
                    out[order[slot]] += lane_sum(row * total)

    return project


@cache
def gram_kernel(lanes: int, scattered: bool) -> Callable[..., None]:
    """Compile the loop ``out += A @ B.T @ table``, where A holds `outer` and B holds `inner`.

    `out` has the table's shape, and any fibre may write any row, so each thread needs its own.
    `lanes` and `scattered` are as in `project_kernel`.
    """

    @kernel
    def gram(
        start: int,
        stop: int,
        layout: FibreArrays,
        outer: Array,
        inner: Array,
        table: Array,
        out: Array,
    ) -> None:
        pointers, rows, order = layout
        width = table.shape[1]
        for block in range(0, width, lanes):
            for fibre in range(np.uint64(start), np.uint64(stop)):
                slots = range(pointers[fibre], pointers[fibre + np.uint64(1)])
                total = _fibre_sum(slots, layout, inner, table, block, lanes, scattered, outer, out)
                for slot in slots:
                    at = rows[slot] * width + block
                    value = splat(outer[order[slot]], lanes)
                    store(out, at, fma(value, total, load(out, at, lanes)))

    return gram


@kernel
def fibre_coefficients(
    start: int,
    stop: int,
    layout: FibreArrays,
    values: Array,
    factor: Array,
    places: Array,
    out: Array,
) -> None:
    """Write each fibre's row of ``Z.T @ factor`` to ``out[places[fibre]]``. Z holds `values`."""
    pointers, rows, order = layout
    total = np.empty(factor.shape[1])
    for fibre in range(start, stop):
        for column in range(len(total)):
            total[column] = 0.0
        for slot in range(pointers[fibre], pointers[fibre + 1]):
            value, row = values[order[slot]], rows[slot]
            for column in range(len(total)):
                total[column] += value * factor[row, column]
        for column in range(len(total)):
            out[places[fibre], column] = total[column]


@kernel
def spread_rows(start: int, stop: int, layout: FibreArrays, by_row: Array, out: Array) -> None:
    """``out[entry] += by_row[row]``, for the slots (not the fibres) from `start` to `stop`."""
    _, rows, order = layout
    for slot in range(np.uint64(start), np.uint64(stop)):
        out[order[slot]] += by_row[rows[slot]]


@kernel
def spread_rows_by_length(
    start: int, stop: int, layout: FibreArrays, by_row: Array, out: Array
) -> None:
    """``out[entry] += by_row[row] / length``, for the entries of some fibres of that length."""
    pointers, rows, order = layout
    for fibre in range(np.uint64(start), np.uint64(stop)):
        first, last = pointers[fibre], pointers[fibre + np.uint64(1)]
        share = 1.0 / (last - first)
        for slot in range(first, last):
            out[order[slot]] += share * by_row[rows[slot]]


@kernel
def row_products(stop: int, layout: FibreArrays, a: Array, b: Array, out: Array) -> None:
    """``out[row] += a[entry] * b[entry]``, for the first `stop` slots."""
    _, rows, order = layout
    for slot in range(np.uint64(stop)):
        out[rows[slot]] += a[order[slot]] * b[order[slot]]


@kernel
def regroup(places: Array, layout: FibreArrays, new: FibreArrays) -> None:
    """Copy the fibres at `places`, in that order, to a `new` layout."""
    (pointers, rows, order), (new_pointers, new_rows, new_order) = layout, new
    filled = 0
    for fibre, place in enumerate(places):
        for slot in range(pointers[place], pointers[place + 1]):
            new_rows[filled], new_order[filled] = rows[slot], order[slot]
            filled += 1
        new_pointers[fibre + 1] = filled


@kernel
def lower_gram(layout: FibreArrays, values: Array, out: Array) -> None:
    """Add the lower triangle of ``Z @ Z.T`` to `out`. Rows ascend within a fibre."""
    pointers, rows, order = layout
    gathered = np.empty(len(out))
    for fibre in range(len(pointers) - 1):
        first = np.int64(pointers[fibre])
        for i in range(np.int64(pointers[fibre + 1]) - first):
            gathered[i] = values[order[first + i]]
            for j in range(i + 1):
                out[rows[first + i], rows[first + j]] += gathered[i] * gathered[j]


@kernel
def invert_blocks(
    start: int,
    stop: int,
    layout: FibreArrays,
    singles: int,
    factor: Array,
    root: Array,
    diagonal: Array,
    out: Array,
) -> None:
    """Invert ``diag(diagonal) + F Fᵀ`` in some fibres, where F is `root` times rows of `factor`.

    The layout begins with `singles` fibres of one entry, which get no block. So a slot's row of its
    inverse block goes to ``out[slot - singles]``. The entries' `diagonal` becomes infinite, so that
    its reciprocal leaves them to the blocks.
    """
    pointers, rows, order = layout
    for fibre in range(start, stop):
        first = np.int64(pointers[fibre])
        size = np.int64(pointers[fibre + 1]) - first
        at = first - singles
        for i in range(size):
            entry = order[first + i]
            for j in range(size):
                total = 0.0
                for column in range(factor.shape[1]):
                    total += factor[rows[first + i], column] * factor[rows[first + j], column]
                out[at + i, j] = total * root[entry] * root[order[first + j]]
            out[at + i, i] += diagonal[entry] + _MARGIN * out[at + i, i]
            diagonal[entry] = np.inf
        # Gauss–Jordan elimination in place: the inverse's column takes the eliminated one's room.
        for i in range(size):
            scale = 1.0 / out[at + i, i]
            out[at + i, i] = 1.0
            for j in range(size):
                out[at + i, j] *= scale
            for other in range(size):
                if other != i:
                    share = out[at + other, i]
                    out[at + other, i] = 0.0
                    for j in range(size):
                        out[at + other, j] -= share * out[at + i, j]


@kernel
def multiply_blocks(
    start: int,
    stop: int,
    layout: FibreArrays,
    singles: int,
    inverses: Array,
    values: Array,
    out: Array,
) -> float:
    """Set ``out = inverse @ values`` in some fibres, and return ``⟨out, values⟩`` over them.

    `inverses` and `singles` are as `invert_blocks` has them.
    """
    pointers, _, order = layout
    product = 0.0
    for fibre in range(np.uint64(start), np.uint64(stop)):
        first, last = np.uint64(pointers[fibre]), np.uint64(pointers[fibre + np.uint64(1)])
        for slot in range(first, last):
            row = slot - np.uint64(singles)
            total = 0.0
            for other in range(first, last):
                total += inverses[row, other - first] * values[order[other]]
            out[order[slot]] = total
            product += total * values[order[slot]]
    return product
