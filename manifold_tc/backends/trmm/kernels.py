"""Products with the unfolding of a sparse tensor, fused over its fibres.

A layout lists the entries fibre by fibre: fibre f owns slots `pointers[f : f + 2]`, and slot s is
entry `order[s]`, in row `rows[s]` of the unfolding. Factor tables are padded to whole vectors.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

from ...kernels.runtime import kernel
from ...kernels.simd import fma, lane_sum, load, prefetch, splat, store

#: How many slots ahead a scattered layout fetches. `rows` and `order` are padded by as many.
AHEAD = 24


def lanes_for(width: int) -> int:
    """The vector length for factor rows of `width`. Each length compiles once."""
    return 4 if width <= 4 else 8 if width <= 8 else 16 if width <= 16 else 32


@cache
def project_kernel(lanes: int, scattered: bool) -> Any:
    """``out += (left @ right.T @ Z)`` at the entries, for the sparse unfolding Z of `values`."""

    @kernel
    def project(
        start: int,
        stop: int,
        pointers: np.ndarray,
        rows: np.ndarray,
        order: np.ndarray,
        left: np.ndarray,
        right: np.ndarray,
        values: np.ndarray,
        out: np.ndarray,
    ) -> None:
        width = left.shape[1]
        for block in range(0, width, lanes):
            for fibre in range(np.uint64(start), np.uint64(stop)):
                first, last = pointers[fibre], pointers[fibre + np.uint64(1)]
                total = splat(0.0, lanes)
                for slot in range(first, last):
                    if scattered:
                        later = np.uint64(slot) + np.uint64(AHEAD)
                        prefetch(values, order[later])
                        prefetch(out, order[later])
                        for line in range(0, lanes, 8):
                            prefetch(right, rows[later] * width + block + line)
                    row = load(right, rows[slot] * width + block, lanes)
                    total = fma(splat(values[order[slot]], lanes), row, total)
                for slot in range(first, last):
                    row = load(left, rows[slot] * width + block, lanes)
                    out[order[slot]] += lane_sum(row * total)

    return project


@cache
def gram_kernel(lanes: int, scattered: bool) -> Any:
    """``A @ B.T @ table`` over some fibres, for the unfoldings of `outer` and `inner`."""

    @kernel
    def gram(
        start: int,
        stop: int,
        pointers: np.ndarray,
        rows: np.ndarray,
        order: np.ndarray,
        outer: np.ndarray,
        inner: np.ndarray,
        table: np.ndarray,
        out: np.ndarray,
    ) -> None:
        width = table.shape[1]
        for block in range(0, width, lanes):
            for fibre in range(np.uint64(start), np.uint64(stop)):
                first, last = pointers[fibre], pointers[fibre + np.uint64(1)]
                total = splat(0.0, lanes)
                for slot in range(first, last):
                    if scattered:
                        later = np.uint64(slot) + np.uint64(AHEAD)
                        prefetch(inner, order[later])
                        prefetch(outer, order[later])
                        for line in range(0, lanes, 8):
                            prefetch(table, rows[later] * width + block + line)
                            prefetch(out, rows[later] * width + block + line)
                    row = load(table, rows[slot] * width + block, lanes)
                    total = fma(splat(inner[order[slot]], lanes), row, total)
                for slot in range(first, last):
                    at = rows[slot] * width + block
                    value = splat(outer[order[slot]], lanes)
                    store(out, at, fma(value, total, load(out, at, lanes)))

    return gram


@kernel
def fibre_coefficients(
    start: int,
    stop: int,
    pointers: np.ndarray,
    rows: np.ndarray,
    order: np.ndarray,
    values: np.ndarray,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """``out = Z.T @ factor``."""
    total = np.empty(factor.shape[1])
    for fibre in range(start, stop):
        for column in range(len(total)):
            total[column] = 0.0
        for slot in range(pointers[fibre], pointers[fibre + 1]):
            value, row = values[order[slot]], rows[slot]
            for column in range(len(total)):
                total[column] += value * factor[row, column]
        for column in range(len(total)):
            out[fibre, column] = total[column]


@kernel
def lower_gram(
    pointers: np.ndarray, rows: np.ndarray, order: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    """Add the lower triangle of ``Z @ Z.T`` to `out`. Rows ascend within a fibre."""
    gathered = np.empty(len(out))
    for fibre in range(len(pointers) - 1):
        first = np.int64(pointers[fibre])
        for i in range(np.int64(pointers[fibre + 1]) - first):
            gathered[i] = values[order[first + i]]
            for j in range(i + 1):
                out[rows[first + i], rows[first + j]] += gathered[i] * gathered[j]
