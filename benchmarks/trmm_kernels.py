"""TR-MM's kernels beside loops that only move the same data. A part of `benchmarks.kernels`."""

from __future__ import annotations

import itertools
from functools import partial

import numba
import numpy as np

from manifold_tc.backends.trmm.layout import Fibres, table_for
from manifold_tc.kernels.runtime import run_chunks, run_tasks

from .harness import median_times, threads


@numba.njit(nogil=True)
def _move(start, stop, pointers, rows, order, table, values, out):
    """Touch the cache lines that a kernel touches, with no fibre loop and next to no arithmetic."""
    for slot in range(pointers[start], pointers[stop]):
        total = values[order[slot]]
        for column in range(0, table.shape[1], 8):
            total += table[rows[slot], np.uint64(column)]
        out[order[slot]] += total


@numba.njit(nogil=True)
def _move_rows(start, stop, pointers, rows, order, table, outer, inner, sums):
    """The same for a Gram product, which reads two values and updates a row for each entry."""
    for slot in range(pointers[start], pointers[stop]):
        total = outer[order[slot]] + inner[order[slot]]
        for column in range(0, table.shape[1], 8):
            sums[rows[slot], np.uint64(column)] += total + table[rows[slot], np.uint64(column)]


def _moved_gram(fibres, table, outer, inner):
    chunks = itertools.pairwise(fibres._gram_bounds)
    tasks = [(*ends, *fibres.layout, table, outer, inner, np.zeros_like(table)) for ends in chunks]
    run_tasks(_move_rows, tasks)


@threads(2)
def bounds(obs, rank):
    """For each kernel, its seconds over all modes and those of its bound."""
    values, out = obs.values.copy(), np.zeros(len(obs))
    totals = np.zeros(4)
    for mode, width in enumerate(rank):
        fibres, factor = Fibres(obs, mode), np.ones((obs.shape[mode], width))
        table = table_for(factor)
        totals += median_times(
            partial(fibres.add_projection, table, table, values, out, singles=False),
            partial(run_chunks, _move, fibres.shared_bounds, *fibres.layout, table, values, out),
            partial(fibres.gram_product, values, out, factor),
            partial(_moved_gram, fibres, table, values, out),
        )
    return {"TR-MM system": totals[:2], "TR-MM Gram product": totals[2:]}
