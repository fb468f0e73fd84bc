"""TR-MM beside a plain implementation, its growth with the entries, and its start-up."""

from __future__ import annotations

import itertools
import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numba
import numpy as np
from PIL import Image

import manifold_tc as mtc
from manifold_tc.backends.trmm.layout import Fibres, table_for
from manifold_tc.data.observations import canonical
from manifold_tc.kernels.runtime import run_chunks, run_tasks

from .harness import (
    best_time,
    data_path,
    in_fresh_process,
    print_table,
    reset_peak,
    run_parts,
    timed,
)
from .ratings import ratings
from .trmm_plain import PlainTRMM


def sampled(dense, fraction):
    return mtc.Observations.from_dense(
        dense, np.random.default_rng(0).random(dense.shape) < fraction
    )


def spectral_scene(shape):
    """A tensor with a decaying spectrum, a mean and noise, as a hyperspectral image has."""
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 30)) for size in shape]
    factors[0] *= 0.1 / np.arange(1, 31)
    return 0.5 + mtc.CPTensor(factors).to_dense() + 0.01 * rng.normal(size=shape)


def race(name, obs, rank, reg):
    plain = PlainTRMM(obs, rank, reg)
    cost, plain_seconds = timed(plain.run)

    def ours():
        fresh = mtc.Observations(obs.indices, obs.values, obs.shape)
        reached = lambda record: record.cost <= cost * (1 + 1e-6)  # noqa: E731
        return mtc.complete(fresh, "trmm", rank=rank, reg=reg, tol=1e-6, callback=reached)

    fit, seconds = ours(), best_time(ours, 3)
    header = ["case", "plain cost", "products", "plain s", "our cost", "our s", "sooner"]
    row = [f"{cost:.6f}", plain.products, plain_seconds, f"{fit.history[-1].cost:.6f}", seconds]
    print_table("Time to the plain objective", header, [[name, *row, plain_seconds / seconds]])


def image():
    truth = np.asarray(Image.open(data_path("images/baboon.bmp"))) / 255
    obs = sampled(truth, 0.1)
    race("baboon", obs, (4, 4, 3), 1.0)
    fit, seconds = timed(mtc.complete, obs, "trmm", rank=(4, 4, 3))
    error = np.sqrt(np.mean((fit.to_dense() - truth)[np.isnan(obs.to_dense())] ** 2))
    header = ["paper RMSE", "our RMSE", "reg", "seconds"]
    print_table("baboon, reg left out", header, [[0.121, float(error), fit.reg, seconds]])


def cube():
    race("203×268×33", sampled(spectral_scene((203, 268, 33)), 0.1), (5, 5, 5), 1.0)


def _iterations(shape):
    warm_up = sampled(spectral_scene((50, 50, 30)), 0.9)
    mtc.complete(warm_up, "trmm", rank=5, reg=1.0, max_iterations=1)
    obs = sampled(spectral_scene(shape), 0.1)
    base = reset_peak()
    fit = mtc.complete(obs, "trmm", rank=5, reg=1.0, max_iterations=8, tol=0)
    return len(obs), fit.history[-1].time / len(fit.history), base


def growth():
    rows = []
    for shape in ((112, 148, 78), (242, 320, 167)):
        (entries, seconds, base), peak = in_fresh_process(_iterations, shape)
        rows.append(["×".join(map(str, shape)), entries, seconds, (peak - base) / 1e6])
    rows.append(
        ["ratio", *(large / small for small, large in zip(rows[0][1:], rows[1][1:], strict=True))]
    )
    print_table("Rank 5, 10% observed", ["shape", "entries", "s per iteration", "MB added"], rows)


def _ratings(count):
    warnings.simplefilter("ignore")
    rank = (20, 10, 1)
    mtc.complete(ratings(100_000).observations(), "trmm", rank=rank, reg=1e3, max_iterations=1)
    obs = ratings(count).observations()
    # The penalty keeps its weight against each fibre's data as the entries grow.
    fit, seconds = timed(mtc.complete, obs, "trmm", rank=rank, reg=count / 1e4, max_iterations=5)
    steps = len(fit.history)
    return len(obs), fit.reg, seconds, steps, fit.history[-1].time / steps, fit.gap


def scale():
    def rows():
        for count in (10**6, 10**7):
            row, peak = in_fresh_process(_ratings, count)
            yield [*row, peak / 1e9]

    header = ["entries", "reg", "seconds", "iterations", "s per iteration", "gap", "peak GB"]
    print_table("71567×10681×731 ratings, rank (20, 10, 1)", header, rows())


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


def _kernel_rows(name, obs, rank):
    values, out = obs.values.copy(), np.zeros(len(obs))
    totals = np.zeros(4)
    for mode, width in enumerate(rank):
        fibres, factor = Fibres(obs, mode), np.ones((obs.shape[mode], width))
        table = table_for(factor)
        calls = [
            partial(fibres.add_projection, table, table, values, out),
            partial(run_chunks, _move, fibres._bounds, *fibres.layout, table, values, out),
            partial(fibres.gram_product, values, out, factor),
            partial(_moved_gram, fibres, table, values, out),
        ]
        totals += [1e9 * best_time(call) / len(obs) for call in calls]
    project, moved, gram, moved_rows = totals.tolist()
    return [name, project, moved, project / moved, gram, moved_rows, gram / moved_rows]


def kernels():
    rows = [
        _kernel_rows("242×320×167, rank 10", sampled(np.ones((242, 320, 167)), 0.1), (10,) * 3),
        _kernel_rows("ratings, (20, 10, 1)", canonical(ratings().observations()), (20, 10, 1)),
    ]
    header = ["case", "system", "bound", "ratio", "Gram product", "bound", "ratio"]
    print_table("Nanoseconds an entry, all modes", header, rows)


def start():
    setup = """
import numpy as np, manifold_tc as mtc
rng = np.random.default_rng(0)
data = np.einsum("ir,jr,kr->ijk", *rng.random((3, 20, 2))) + 0.01 * rng.normal(size=(20, 20, 20))
data[rng.random(data.shape) < 0.4] = np.nan
"""
    programs = {
        "import manifold_tc": "import manifold_tc",
        "trmm": setup + "mtc.complete(data, 'trmm', rank=(5, 4, 3), reg=1)",
        "auto, 5000 entries": setup + "mtc.complete(data)",
    }

    def rows():
        for name, program in programs.items():
            with tempfile.TemporaryDirectory() as cache:
                environment = os.environ | {"NUMBA_CACHE_DIR": cache}
                command = [sys.executable, "-c", program]
                run = partial(subprocess.run, command, env=environment, check=True)
                yield [name, timed(run)[1], best_time(run, 3)]

    print_table("Seconds for a whole process", ["program", "first ever", "later"], rows())


if __name__ == "__main__":
    parts = (image, cube, growth, scale, kernels, start)
    run_parts(__doc__, {part.__name__: part for part in parts})
