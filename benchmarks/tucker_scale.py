"""The "tucker" method on ten million skewed entries, and its kernel beside the machine's limits."""

from __future__ import annotations

import math
import os

import numba
import numpy as np

import manifold_tc as mtc
from manifold_tc.backends.tucker.layout import Layout, Operand, model_values, partials
from manifold_tc.kernels.runtime import THREADS_VARIABLE, run_tasks, serial_blas
from manifold_tc.kernels.simd import aligned_zeros
from manifold_tc.kernels.simd.intrinsics import load, splat, store

from .harness import best_time, in_fresh_process, print_table, run_parts, timed
from .ratings import ratings
from .tucker import Case

RANK, WIDTH = 10, 12  # the kernel pads rows to whole vectors


def _ratings_fit(count, iterations):
    data = ratings(count)
    obs = data.observations()
    reg = 0.003 * len(obs) / math.prod(obs.shape)
    options = {"rank": (10, 10, 3), "reg": reg, "max_iterations": iterations}
    fit, seconds = timed(mtc.complete, obs, "tucker", **options)
    return seconds, seconds / len(fit.history), *data.score(fit)


def fit():
    def row(count):
        result, peak = in_fresh_process(_ratings_fit, count, 12)
        return f"{count:,}", *result, peak / 1e9

    header = ["Entries", "Seconds", "Each iteration", "RMSE / noise, well observed", "All", "GB"]
    title = "Ratings at rank (10, 10, 3), 12 iterations, set-up and start included"
    print_table(title, header, map(row, (1_000_000, 10_000_000)))


def image():
    case = Case((242, 320, 167), (RANK,) * 3, 1_293_000)
    values = case.obs.values + 0.1 * case.rng.normal(size=len(case.obs))
    obs = mtc.Observations(case.obs.indices, values, case.obs.shape)

    def row(options):
        result, seconds = timed(mtc.complete, obs, "tucker", **options)
        return options or "none", result.rank, case.error(result.tensor), seconds

    given = {"rank": RANK, "reg": 0}
    rows = map(row, [given, {**given, "dtype": "float32"}, {}])
    title = "242×320×167 of rank 10, noise 0.1, 10% observed"
    print_table(title, ["Options", "Rank", "Test error", "Seconds"], rows)


@numba.njit(nogil=True)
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


def _threads(count, function):
    os.environ[THREADS_VARIABLE] = str(count)
    try:
        return best_time(function, 3)
    finally:
        del os.environ[THREADS_VARIABLE]


def _kernel_rows(obs):
    layout = Layout(obs)
    chunks, manifold = layout.chunks, mtc.manifolds.FixedRankTucker(obs.shape, RANK)
    x, v = (Operand(layout, manifold.random_point(seed)) for seed in (0, 1))
    x32, v32 = (Operand(layout, manifold.random_point(seed), "float32") for seed in (0, 1))
    z, fibres = [chunk.values for chunk in chunks], sum(len(chunk.tree[2]) for chunk in chunks)
    square = np.ones((600, 600))
    rate = 2 * 600**3 / best_time(lambda: square @ square)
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

        kernel, moving = _threads(1, function), _threads(1, move)
        times = (1e9 * seconds / len(obs) for seconds in (kernel, moving, arithmetic))
        speedups = kernel / _threads(2, function), moving / _threads(2, move)
        yield name, *times, kernel / max(moving, arithmetic), *speedups
    single = _threads(1, lambda: partials(layout, x32, z, v32))
    yield "Hessian, float32", 1e9 * single / len(obs), *[""] * 5


def kernels():
    header = ["Pass", "Kernel", "Moving the data", "Arithmetic at BLAS speed", "Over the larger"]
    header += ["Second thread", "Second thread, plain loop"]
    cases = {
        "242×320×167 at 10%": lambda: Case((242, 320, 167), (2,) * 3, 1_293_000).obs,
        "Ten million ratings": lambda: ratings().observations(),
    }
    with serial_blas():
        for name, make in cases.items():
            print_table(f"{name}, rank {RANK}, ns an entry", header, _kernel_rows(make()))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (fit, image, kernels)})
