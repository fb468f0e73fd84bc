"""Products with the unfolding of a sparse tensor, fused over its fibres.

Factor tables are padded to whole vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache

import numpy as np

from ...kernels.runtime import inlined, kernel
from ...kernels.simd.intrinsics import fma, lane_sum, load, prefetch, splat, store
from ...kernels.simd.operations import Value

Array = np.ndarray
Layout = tuple[Array, Array, Array]  # the pointers, rows and order of a `Grouping` by fibres
#: How many slots ahead a scattered layout fetches. `rows` and `order` are padded by as many.
AHEAD = 24


def lanes_for(width: int) -> int:
    """The vector length for factor rows of `width`. Each length compiles once."""
    return 4 if width <= 4 else 8 if width <= 8 else 16 if width <= 16 else 32


@inlined
def _fibre_sum(
    slots: range,
    layout: Layout,
    values: Array,
    table: Array,
    block: int,
    lanes: int,
    scattered: bool,
    next_values: Array,
    next_table: Array | None,
) -> Value:
    """``Σ value · table[row, block : block + lanes]`` over the `slots` of one fibre.

    If `scattered`, it prefetches for later slots, in the arrays that the caller uses next too.
    """
    _, rows, order = layout
    width, total = table.shape[1], splat(0.0, lanes)
    for slot in slots:
        if scattered:
            later = np.uint64(slot) + np.uint64(AHEAD)
            prefetch(values, order[later])
            prefetch(next_values, order[later])
            for line in range(0, lanes, 8):
                prefetch(table, rows[later] * width + block + line)
                if next_table is not None:
                    prefetch(next_table, rows[later] * width + block + line)
        row = load(table, rows[slot] * width + block, lanes)
        total = fma(splat(values[order[slot]], lanes), row, total)
    return total


@cache
def project_kernel(lanes: int, scattered: bool) -> Callable[..., None]:
    """``out += (left @ right.T @ Z)`` at the entries, for the sparse unfolding Z of `values`."""

    @kernel
    def project(
        start: int, stop: int, layout: Layout, left: Array, right: Array, values: Array, out: Array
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
    """``A @ B.T @ table`` over some fibres, for the unfoldings of `outer` and `inner`."""

    @kernel
    def gram(
        start: int, stop: int, layout: Layout, outer: Array, inner: Array, table: Array, out: Array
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
    start: int, stop: int, layout: Layout, values: Array, factor: Array, places: Array, out: Array
) -> None:
    """``out[places] = Z.T @ factor``."""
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
def spread_rows(start: int, stop: int, layout: Layout, table: Array, out: Array) -> None:
    """Add its row's number in `table` to the entry of each of some slots."""
    _, rows, order = layout
    for slot in range(np.uint64(start), np.uint64(stop)):
        out[order[slot]] += table[rows[slot]]


@kernel
def spread_rows_by_length(start: int, stop: int, layout: Layout, table: Array, out: Array) -> None:
    """The same over some fibres, divided by each one's length."""
    pointers, rows, order = layout
    for fibre in range(np.uint64(start), np.uint64(stop)):
        first, last = pointers[fibre], pointers[fibre + np.uint64(1)]
        share = 1.0 / (last - first)
        for slot in range(first, last):
            out[order[slot]] += share * table[rows[slot]]


@kernel
def row_products(stop: int, layout: Layout, a: Array, b: Array, out: Array) -> None:
    """Add ``a * b`` of the first `stop` slots to their rows of `out`."""
    _, rows, order = layout
    for slot in range(np.uint64(stop)):
        out[rows[slot]] += a[order[slot]] * b[order[slot]]


@kernel
def regroup(places: Array, layout: Layout, new: Layout) -> None:
    """Copy the fibres at `places`, in that order, to a `new` layout."""
    (pointers, rows, order), (new_pointers, new_rows, new_order) = layout, new
    filled = 0
    for fibre, place in enumerate(places):
        for slot in range(pointers[place], pointers[place + 1]):
            new_rows[filled], new_order[filled] = rows[slot], order[slot]
            filled += 1
        new_pointers[fibre + 1] = filled


@kernel
def lower_gram(layout: Layout, values: Array, out: Array) -> None:
    """Add the lower triangle of ``Z @ Z.T`` to `out`. Rows ascend within a fibre."""
    pointers, rows, order = layout
    gathered = np.empty(len(out))
    for fibre in range(len(pointers) - 1):
        first = np.int64(pointers[fibre])
        for i in range(np.int64(pointers[fibre + 1]) - first):
            gathered[i] = values[order[first + i]]
            for j in range(i + 1):
                out[rows[first + i], rows[first + j]] += gathered[i] * gathered[j]
