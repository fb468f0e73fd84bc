"""TR-MM beside a plain implementation, on ratings, as the entries grow, and at start-up."""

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
from manifold_tc.tensors.offsets import simple_means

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


def race(name, obs, rank, reg, starts):
    """One plain run, and from each of our starts how many times sooner we reach its objective."""
    plain = PlainTRMM(obs, rank, reg)
    cost, plain_seconds = timed(plain.run)
    method, target = mtc.TRMM(rank=rank, reg=reg), cost * (1 + 1e-6)
    exact = method.problem(obs)

    def reached(record):
        # A recorded cost comes from an inexact solve, and may be a little low.
        return record.cost <= target and exact.cost(record.point) <= target

    def ours(seed, **limits):
        fresh = mtc.Observations(obs.indices, obs.values, obs.shape)
        return mtc.complete(fresh, method, seed=seed, tol=1e-6, **limits)

    gains, misses = [], []
    for seed in range(starts):
        fit = ours(seed, callback=reached)
        if fit.status is mtc.Status.CALLBACK:
            seconds = best_time(partial(ours, seed, max_iterations=len(fit.history)), 3)
            gains.append(plain_seconds / seconds)
        else:  # a local minimum above the plain version's
            gains.append(0.0)
            misses.append(f"{fit.history[-1].cost / cost - 1:.0e}")
    row = [name, reg, f"{cost:.6f}", plain_seconds, " ".join(f"{gain:.0f}" for gain in gains)]
    return gains, [*row, " ".join(misses)]


def _print_races(races):
    gains, rows = zip(*races, strict=True)
    header = [
        "case",
        "reg",
        "plain cost",
        "plain s",
        "times sooner, by start",
        "misses end above by",
    ]
    print_table("Time to the plain objective; 0 is a start that misses it", header, rows)
    gains = np.concatenate(gains)
    summary = [np.median(gains), min(gains[gains > 0], default=0.0), np.count_nonzero(gains == 0)]
    print_table("All starts", ["median", "worst that reaches it", "misses"], [summary])


def _image(name):
    return np.asarray(Image.open(data_path(f"images/{name}.bmp"))) / 255


def image_errors():
    """The test errors of the raced fits, each from seed 0 and to convergence."""
    rows = []
    for name, reg in itertools.product(("baboon", "facade", "peppers"), (1.0, 0.1)):
        truth = _image(name)
        obs = sampled(truth, 0.1)
        models = mtc.complete(obs, "trmm", rank=(4, 4, 3), reg=reg), simple_means(obs)
        gaps = np.isnan(obs.to_dense())
        rows.append([name, reg, *(_rmse(model.to_dense()[gaps], truth[gaps]) for model in models)])
    print_table("Test RMSE of the raced fits", ["case", "reg", "TR-MM", "simple means"], rows)


def image():
    cases = itertools.product(("baboon", "facade", "peppers"), (1.0, 0.1))
    _print_races(race(name, sampled(_image(name), 0.1), (4, 4, 3), reg, 5) for name, reg in cases)
    image_errors()
    truth = _image("baboon")
    obs = sampled(truth, 0.1)
    fit, seconds = timed(mtc.complete, obs, "trmm", rank=(4, 4, 3))
    gaps = np.isnan(obs.to_dense())
    errors = [_rmse(model.to_dense()[gaps], truth[gaps]) for model in (fit, simple_means(obs))]
    header = ["paper RMSE", "our RMSE", "simple means", "reg", "seconds"]
    print_table("baboon, reg left out", header, [[0.121, *errors, fit.reg, seconds]])


def cube():
    obs = sampled(spectral_scene((203, 268, 33)), 0.1)
    _print_races([race("203×268×33", obs, (5, 5, 5), 1.0, 3)])


def _rmse(estimate, truth):
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


def _rating_rows(name):
    file = np.load(data_path(f"ratings/{name}.npz"))
    at, values, test = file["indices"], file["values"].astype(float), file["test"]
    entries = partial(mtc.Observations, at[~test], values[~test], tuple(file["shape"]))
    yield [name, "simple means", "", _rmse(simple_means(entries()).entries(at[test]), values[test])]
    for method in ("cp", "trmm"):
        runs = [timed(mtc.complete, entries(), method, seed=seed) for seed in range(3)]
        errors = [_rmse(fit.predict(at[test]), values[test]) for fit, _ in runs]
        yield [name, method, np.median([seconds for _, seconds in runs]), np.median(errors)]


def real_ratings():
    warnings.simplefilter("ignore")  # some users have no training rating
    rows = itertools.chain.from_iterable(map(_rating_rows, ("douban", "flixster")))
    print_table("Defaults, median of three seeds", ["data", "method", "seconds", "test RMSE"], rows)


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
            partial(fibres.add_projection, table, table, values, out, singles=False),
            partial(run_chunks, _move, fibres.shared_bounds, *fibres.layout, table, values, out),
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
    parts = (image, cube, real_ratings, growth, kernels, start)
    run_parts(__doc__, {part.__name__: part for part in parts})
