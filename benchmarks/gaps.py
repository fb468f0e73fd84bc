"""``"auto"`` on 22 real cases whose gaps are outages, clouds and the days ahead.

    python -m benchmarks.gaps [CASE ...] [--peers FILE]
    python -m benchmarks.gaps [CASE ...] --part time --checkout ../release
    python -m benchmarks.gaps --part first --checkout ../release
    python -m benchmarks.gaps [CASE ...] --part spare

A CASE is a name or a family. For the other checkout: git worktree add ../release COMMIT
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .gap_cases import FAMILIES, NAMES, GapCase, load_gap_case
from .gap_peers import peer_results, simple_means
from .gap_spare import SPARE, load_spare
from .harness import DATA, ROOT, cpu_timed, print_table, timed

LEVEL = 0.9

#: All that a new user runs. It prints the test RMSE, that of column means, and the package's place.
FIRST_FIT = """
import numpy as np
import manifold_tc as mtc

rng = np.random.default_rng(0)
truth = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 8)) + rng.normal(0, 0.1, (200, 8))
gaps = rng.random(truth.shape) < 0.2
table = np.where(gaps, np.nan, truth)
for fill in (mtc.complete(table).fill(), np.nanmean(table, axis=0)):
    print(np.sqrt(np.mean((fill - truth)[gaps] ** 2)))
print(mtc.__file__)
"""


@dataclass(frozen=True)
class Run:
    """One fit and fill. The intervals are not timed."""

    rmse: float
    mae: float
    coverage: float
    seconds: float
    cpu_seconds: float
    package: str


def run_auto(case: GapCase, intervals: bool = True) -> Run:
    import manifold_tc as mtc

    def fit_and_fill() -> tuple:
        fit = mtc.complete(data, progress=False)
        return fit, fit.fill()

    data, coverage = case.as_held(), np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of land and empty slices
        ((fit, filled), cpu), seconds = timed(cpu_timed, fit_and_fill)
        if intervals:
            lower, upper = fit.interval(np.argwhere(case.test), LEVEL)
            truth = case.truth[case.test]
            coverage = float(np.mean((lower <= truth) & (truth <= upper)))
    return Run(*case.errors(filled), coverage, seconds, cpu, mtc.__file__)


def accuracy(names: list[str], cache: Path | None) -> None:
    def rows() -> Iterator[list]:
        ratios, runs = [], []
        for case in (load_spare(n) if n in SPARE else load_gap_case(n) for n in names):
            peer, best = min(peer_results(case, cache).items(), key=lambda item: item[1]["rmse"])
            runs.append(run := run_auto(case))
            ratios.append(run.rmse / best["rmse"])
            yield [
                *(case.name, run.rmse, run.mae, case.errors(simple_means(case))[0]),
                *(f"{peer} ({best['setting']})" if best["setting"] else peer, best["rmse"]),
                *(f"{ratios[-1]:.2f}", f"{run.coverage:.1%}", run.seconds, run.cpu_seconds),
            ]
        totals = sum(run.seconds for run in runs), sum(run.cpu_seconds for run in runs)
        mean = f"{statistics.geometric_mean(ratios):.3f}"
        yield ["Geometric mean; total", *[""] * 5, mean, "", *totals]

    header = ["Case", "RMSE", "MAE", "Simple means", "Best peer", "Its RMSE", "Ratio"]
    header += [f"{LEVEL:.0%} coverage", "Seconds", "CPU seconds"]
    print_table("Real gaps. The seconds include any compilation", header, rows())


def _use(checkout: str) -> None:
    sys.path.insert(0, checkout)


def _run_named(name: str) -> Run:
    return run_auto(load_gap_case(name), intervals=False)


def beside_checkout(names: list[str], checkout: Path, runs: int) -> None:
    """Each checkout has a process of its own. They take turns, so that both meet the same noise."""
    spawn = multiprocessing.get_context("spawn")
    pools = [ProcessPoolExecutor(1, spawn, _use, (str(path),)) for path in (ROOT, checkout)]

    def both(name: str) -> list[Run]:
        ours, theirs = (pool.submit(_run_named, name).result() for pool in pools)
        assert ours.package != theirs.package, "both sides imported the same checkout"
        return [ours, theirs]

    def timings(seconds: np.ndarray) -> list[float]:
        return [
            value for ours, theirs in seconds.tolist() for value in (ours, theirs, ours / theirs)
        ]

    def rows() -> Iterator[list]:
        total = np.zeros((2, 2))
        for case in map(load_gap_case, names):
            made = [both(case.name) for _ in range(runs)]
            clocks = [[(side.seconds, side.cpu_seconds) for side in pair] for pair in made]
            total += (seconds := np.median(clocks, axis=0).T)
            errors = [*(side.rmse for side in made[0]), case.errors(simple_means(case))[0]]
            yield [case.name, *timings(seconds), *errors]
        yield ["Total", *timings(total), "", "", ""]

    for name in ("illness", "us_states"):  # small cases, which load or compile most kernels
        both(name)
    header = ["Case", "Seconds", "Other's", "Ratio", "CPU seconds", "Other's", "Ratio"]
    print_table(f"Beside {checkout}", [*header, "RMSE", "Other's", "Simple means"], rows())


def _first_fit(checkout: Path) -> list[float]:
    """The seconds, CPU seconds and errors of a new interpreter that has no compiled kernel."""
    with tempfile.TemporaryDirectory() as empty:
        settings = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": str(checkout)}
        command = [sys.executable, "-c", FIRST_FIT]
        options = {"cwd": empty, "env": settings, "text": True}
        (printed, cpu), seconds = timed(cpu_timed, subprocess.check_output, command, **options)
    error, baseline, package = printed.splitlines()
    assert Path(package).is_relative_to(checkout), f"{checkout} was not imported"
    return [seconds, cpu, float(error), float(baseline)]


def first_fit(checkout: Path, runs: int) -> None:
    made = [[_first_fit(path) for path in (ROOT, checkout)] for _ in range(runs)]
    ours, theirs = np.median(made, axis=0).tolist()
    ratios = ["Ratio", ours[0] / theirs[0], ours[1] / theirs[1], "", ""]
    print_table(
        "The first fit of a 200 x 8 table, with imports and compilation",
        ["Checkout", "Seconds", "CPU seconds", "Test RMSE", "Column means"],
        [["This one", *ours], [str(checkout), *theirs], ratios],
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default all")
    parser.add_argument(
        "--part", choices=("accuracy", "time", "first", "spare"), default="accuracy"
    )
    parser.add_argument("--peers", type=Path, metavar="FILE", help="a JSON cache of their results")
    parser.add_argument("--checkout", type=Path, help="the one to time beside this one")
    parser.add_argument("--runs", type=int, help="for a median: 1 for time, 3 for first")
    given = parser.parse_args()
    if given.part == "spare":
        return accuracy([name for name in SPARE if name in (given.cases or SPARE)], given.peers)
    names = [name for word in given.cases for name in FAMILIES.get(word, [word])] or NAMES
    if unknown := [name for name in names if name not in NAMES]:
        parser.error(f"unknown case {unknown[0]!r}; choose from {', '.join([*FAMILIES, *NAMES])}")
    if given.part != "accuracy" and not (given.checkout and given.checkout.is_dir()):
        parser.error(f"the part {given.part} needs --checkout, the folder of another commit")
    if given.part == "first":
        return first_fit(given.checkout.resolve(), given.runs or 3)
    if absent := [name for name in names if not (DATA / "gaps" / f"{name}.npz").exists()]:
        print(f"Skipped, as {DATA / 'gaps'} lacks them: {', '.join(absent)}.")
        print("docs/benchmarks/index.md says where the data come from.")
    if names := [name for name in names if name not in absent]:
        if given.part == "time":
            beside_checkout(names, given.checkout.resolve(), given.runs or 1)
        else:
            accuracy(names, given.peers)


if __name__ == "__main__":
    main()
