"""Tucker's kernel beside the machine's limits. A part of `benchmarks.kernels`."""

from __future__ import annotations

import numba
import numpy as np

import manifold_tc as mtc
from manifold_tc.data.tucker_layout import Operand, TuckerLayout, model_values, partials
from manifold_tc.kernels.deferred import without_stand_ins
from manifold_tc.kernels.runtime import run_tasks, serial_blas
from manifold_tc.kernels.simd import aligned_zeros
from manifold_tc.kernels.simd.intrinsics import load, splat, store

from .harness import median_times, threads

RANK, WIDTH = 10, 12  # the kernel pads rows to whole vectors


@numba.njit(nogil=True)
@without_stand_ins
def _touch(rows, factor, change, sums, reads, writes):
    """Read, and add to, the same rows as the kernel, with next to no arithmetic."""
    first = second = third = splat(0.0, 4)
    for row in rows:
        at = row * WIDTH
        x, y, z = load(factor, at, 4), load(factor, at + 4, 4), load(factor, at + 8, 4)
        if reads > 1:
            x, y = x + load(change, at, 4), y + load(change, at + 4, 4)
            z = z + load(change, at + 8, 4)
        if writes:
            store(sums, at, x + load(sums, at, 4))
            store(sums, at + 4, y + load(sums, at + 4, 4))
            store(sums, at + 8, z + load(sums, at + 8, 4))
        else:
            first, second, third = first + x, second + y, third + z
    store(sums, 0, first + second + third)


def _move(chunk, point, tangent, reads, writes, streams):
    for rows, factor, change in zip(
        chunk.tree[2:4], (point.a, point.b), (tangent.a, tangent.b), strict=True
    ):
        sums = aligned_zeros(factor.shape if writes else (1, WIDTH))
        _touch(rows, factor, change, sums, reads, writes)
    if streams:
        chunk.values.sum()


@serial_blas()
def bounds_and_gains(obs):
    """For each pass, its seconds and its bound's; and what it and a plain loop gain by a thread."""
    layout = TuckerLayout(obs.indices, obs.shape, obs.values, obs.weights)
    chunks, manifold = layout.chunks, mtc.manifolds.FixedRankTucker(obs.shape, RANK)
    x, v = (Operand(layout, manifold.random_point(seed)) for seed in (0, 1))
    z, fibres = [chunk.values for chunk in chunks], sum(len(chunk.tree[2]) for chunk in chunks)
    square, bounds, gains = np.ones((600, 600)), {}, {}
    rate = 2 * 600**3 / median_times(lambda: square @ square)[0]
    # Matrix products a fibre, vector products an entry; rows read, rows written, values read.
    passes = {
        "values": (lambda: run_tasks(model_values, [(c, x) for c in chunks]), 1, 1, (1, 0, 1)),
        "gradient": (lambda: partials(layout, x, z), 3, 2, (1, 1, 1)),
        "Gauss–Newton": (lambda: partials(layout, x, None, v), 5, 4, (2, 1, 0)),
        "Hessian": (lambda: partials(layout, x, z, v), 8, 7, (2, 1, 1)),
    }
    for name, (function, matrices, vectors, traffic) in passes.items():
        arithmetic = 2 * RANK * (matrices * RANK * fibres + vectors * len(obs)) / rate

        def move(traffic=traffic):
            run_tasks(_move, [(chunk, x, v, *traffic) for chunk in chunks])

        with threads(1):
            kernel, moving = median_times(function, move, repeats=3)
        with threads(2):
            shared = median_times(function, move, repeats=3)
        label = f"Tucker {name}, rank {RANK}"
        bounds[label] = kernel, max(moving, arithmetic)
        gains[label] = kernel / shared[0], moving / shared[1]
    return bounds, gains
