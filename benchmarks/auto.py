"""The automatic method beside tuned peers: accuracy, time, intervals and generated tensors."""

from __future__ import annotations

import statistics
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import manifold_tc as mtc

from .cases import OBSERVED, Case, hangzhou_protocol, load_case, means_of
from .harness import figure, median_timed, print_table, run_parts, shape_name, timed
from .peers import PEERS

# LRTC-TNN and LATC, as published by the transdim project.
PUBLISHED = {
    ("random", 0.3): (24.95, 24.97),
    ("random", 0.7): (29.55, 28.25),
    ("random", 0.9): (38.05, 34.44),
    ("days", 0.3): (47.60, 47.38),
    ("days", 0.7): (41.83, 47.30),
}


def low_rank(shape: tuple[int, ...], rank: tuple[int, ...], rng: Any) -> np.ndarray:
    factors = [rng.normal(size=size) for size in zip(shape, rank, strict=True)]
    dense = mtc.TuckerTensor(rng.normal(size=rank), factors).to_dense()
    return dense / dense.std()


def intervals(case: Case, fit: mtc.Completion) -> tuple[float, float]:
    """The coverage of 90% intervals, and their width over a constant one that covers as much."""
    indices, truth = np.argwhere(case.test), case.truth[case.test]
    lower, upper = fit.interval(indices, level=0.9)
    coverage = float(np.mean((lower <= truth) & (truth <= upper)))
    constant = 2 * np.quantile(np.abs(fit.predict(indices) - truth), coverage)
    return coverage, float(np.mean(upper - lower) / constant)


def best_of(case: Case, peer: str) -> tuple[float, str]:
    return min((case.rmse(estimate), name) for name, estimate in PEERS[peer](case.gappy))


def real_cases(names: list[str]) -> None:
    """Each peer gets its best setting on the test set, and its time is that of all its settings."""
    ratios = []

    def row(case: Case) -> list[Any]:
        fit, seconds = median_timed(mtc.complete, case.gappy)
        error, (coverage, width) = case.rmse(fit.to_dense()), intervals(case, fit)
        (tensorly, _), spent = timed(best_of, case, "TensorLy")
        (pyttb, _), (plain, setting) = best_of(case, "pyttb"), best_of(case, "plain")
        ratios.append(error / min(tensorly, pyttb, plain))
        return [
            *(case.name, f"{shape_name(case.truth.shape)}, {OBSERVED[case.name]:.0%}"),
            *(error, case.means_rmse(), tensorly, pyttb, f"{figure(plain)} ({setting.split()[0]})"),
            *(f"{ratios[-1]:.2f}", f"{coverage:.1%}", f"{width:.2f}"),
            *(f"{seconds:.1f}", f"{spent:.1f}"),
        ]

    header = ["Case", "Shape, observed", '`"auto"`', "Simple means", "TensorLy", "pyttb"]
    header += ["Best plain peer", "Ours / best", "90% coverage", "Width / constant"]
    header += ["Seconds", "TensorLy's seconds"]
    print_table("Scattered gaps", header, (row(load_case(name)) for name in names))
    print(f"\nThe geometric mean of ours / best is {statistics.geometric_mean(ratios):.2f}.")


def hangzhou() -> None:
    def rows() -> Iterator[list[Any]]:
        for setting, published in PUBLISHED.items():
            case = hangzhou_protocol(*setting)
            seeds = range(5 if setting[0] == "days" else 1)  # one day sways those
            ours = [case.rmse(mtc.complete(case.gappy, seed=seed).to_dense()) for seed in seeds]
            errors = statistics.median(ours), *published, case.means_rmse()
            cells = [figure(error, 4) for error in errors]
            cells[0] += f" ({min(ours):.1f} to {max(ours):.1f})" * (len(ours) > 1)
            yield [case.name, *cells]

    header = ["Gaps", '`"auto"`', "LRTC-TNN", "LATC (best of 20 settings)", "Simple means"]
    print_table("Hangzhou metro", header, rows())


def synthetic() -> None:
    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        exact, small = low_rank((60, 60, 60), (3, 4, 5), rng), low_rank((30, 30, 20), (3,) * 3, rng)
        gross = (rng.random(exact.shape) < 0.05) * rng.uniform(-10, 10, exact.shape)
        for name, truth, noise, count in [
            ("Rank (3, 4, 5) at 60³, 15% observed", exact, 0.0, 32_400),
            ("The same with 5% outliers", exact, gross, 32_400),
            ("5000 entries with noise 0.1", small, rng.normal(0, 0.1, small.shape), 5000),
        ]:
            known = rng.permutation(truth.size).reshape(truth.shape) < count
            gappy = np.where(known, truth + noise, np.nan)
            fit, seconds = median_timed(mtc.complete, gappy)
            fills = fit.to_dense(), means_of(gappy)
            errors = (mtc.metrics.relative_error(fill[~known], truth[~known]) for fill in fills)
            yield [name, *errors, fit.rank, f"{seconds:.1f}"]

    header = ["Case", "Relative test error", "Simple means", "Rank found", "Seconds"]
    print_table("Generated data", header, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "real": partial(real_cases, list(OBSERVED)),
        "hangzhou_gaps": hangzhou,
        "synthetic": synthetic,
    }
    shortcuts = {name: partial(real_cases, [name]) for name in OBSERVED}
    run_parts(__doc__, parts | shortcuts if len(sys.argv) > 1 else parts)
