"""TR-MM beside a plain implementation, on ratings, and as the entries grow."""

from __future__ import annotations

import itertools
import warnings

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import rmse
from manifold_tc.tensors.offsets import simple_means

from .cases import IMAGES, RATINGS, load_case, load_ratings, sampled
from .harness import (
    cpu_timed,
    figure,
    in_fresh_process,
    median_timed,
    print_table,
    reset_peak,
    resident_bytes,
    run_parts,
    shape_name,
    threads,
    timed,
)
from .trmm_plain import PlainTRMM

IMAGE_RANK = (4, 4, 3)
PAPER_BABOON = 0.121  # its test RMSE at that rank


def spectral_scene(shape):
    """A tensor with a decaying spectrum, a mean and noise, as a hyperspectral image has."""
    rng = np.random.default_rng(0)
    factors = [rng.normal(size=(size, 30)) for size in shape]
    factors[0] *= 0.1 / np.arange(1, 31)
    return 0.5 + mtc.CPTensor(factors).to_dense() + 0.01 * rng.normal(size=shape)


def race(case, rank, reg, starts):
    """One plain run, and from each of our starts how many times sooner we reach its objective."""
    obs = case.observations()
    plain = PlainTRMM(obs, rank, reg)
    theirs, plain_seconds = timed(plain.run)
    method, target = mtc.TRMM(rank=rank, reg=reg), theirs.cost * (1 + 1e-6)
    exact = method.problem(obs)

    def reached(record):
        # A recorded cost comes from an inexact solve, and may be a little low.
        return record.cost <= target and exact.cost(record.point) <= target

    def ours(seed, **limits):
        fresh = mtc.Observations(obs.indices, obs.values, obs.shape)
        return mtc.complete(fresh, method, seed=seed, tol=1e-6, **limits)

    gains, cells, errors = [], [], []
    for seed in range(starts):
        fit = ours(seed, callback=reached)
        errors.append(case.rmse(fit.to_dense()))
        if fit.status is mtc.Status.CALLBACK:
            seconds = median_timed(ours, seed, max_iterations=len(fit.history))[1]
            gains.append(plain_seconds / seconds)
            cells.append(f"{gains[-1]:.0f}")
        else:  # a local minimum above the plain version's
            gains.append(0.0)
            cells.append(f"never (+{fit.history[-1].cost / theirs.cost - 1:.2%})")
    errors = np.median(errors), case.rmse(plain.to_dense(theirs.point)), case.means_rmse()
    return gains, [case.name, f"{reg:g}", plain_seconds, ", ".join(cells), *errors]


def _print_races(races):
    gains, rows = zip(*races, strict=True)
    header = ["Case", "`reg`", "Plain seconds", "Times sooner, by seed"]
    print_table("Beside a plain version", [*header, "Our RMSE", "Its RMSE", "Simple means"], rows)
    print(f"\nThe median is {np.median(gains):.0f} times.")


def image():
    cases = itertools.product(IMAGES, (1.0, 0.1))
    _print_races(race(load_case(name), IMAGE_RANK, reg, 5) for name, reg in cases)
    case = load_case("baboon")
    fit, seconds = median_timed(mtc.complete, case.gappy, "trmm", rank=IMAGE_RANK)
    print(
        f"\nOn baboon with `reg` left out, the test RMSE is {case.rmse(fit.to_dense()):.4f}, in "
        f"{seconds:.1f} s. The paper has {PAPER_BABOON}, and simple means {case.means_rmse():.3f}."
    )


def _scene(shape):
    return sampled(shape_name(shape), spectral_scene(shape), 0.1)


def cube():
    _print_races([race(_scene((203, 268, 33)), (5, 5, 5), 1.0, 3)])


def _ratings_row(name):
    train, test = load_ratings(name)
    row = [name, figure(rmse(simple_means(train).entries(test.indices), test.values), 4)]
    for method in ("cp", "trmm"):
        runs = [cpu_timed(mtc.complete, train, method, seed=seed) for seed in range(3)]
        figures = [(rmse(fit.predict(test.indices), test.values), spent) for fit, spent in runs]
        row.append("{:.4f} in {:.1f} s".format(*np.median(figures, axis=0)))
    return row


@threads(1)
def real_ratings():
    warnings.simplefilter("ignore")  # some users have no training rating
    header = ["Data", "Simple means", '`"cp"`', '`"trmm"`']
    print_table("Real ratings", header, map(_ratings_row, RATINGS))


def _iterations(shape):
    warm_up = sampled("", spectral_scene((50, 50, 30)), 0.9).gappy
    mtc.complete(warm_up, "trmm", rank=5, reg=1.0, max_iterations=1)
    case = _scene(shape)
    obs, base = case.observations(), reset_peak()

    def run():
        return mtc.complete(obs, "trmm", rank=5, reg=1.0, max_iterations=8, tol=0)

    fits = [run()]
    added = (resident_bytes(peak=True) - base) / 1e6
    fits += [run(), run()]
    seconds = np.median([fit.history[-1].time / len(fit.history) for fit in fits])
    return len(obs), seconds, added, case.rmse(fits[0].to_dense()), case.means_rmse()


def growth(shapes=((112, 148, 78), (242, 320, 167))):
    small, large = figures = [in_fresh_process(_iterations, shape)[0] for shape in shapes]
    rows = [[shape_name(s), f"{n:,}", *rest] for s, (n, *rest) in zip(shapes, figures, strict=True)]
    rows.append(["Growth", *(f"{large[k] / small[k]:.1f}×" for k in range(3)), "", ""])
    header = ["Shape", "Entries", "Seconds an iteration", "MB added", "Test RMSE", "Simple means"]
    print_table("Growth", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (image, cube, real_ratings, growth)})
