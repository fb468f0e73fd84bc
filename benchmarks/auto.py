"""The automatic method beside tuned peers: accuracy, time, intervals, exact and huge tensors."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .cases import OBSERVED, Case, hangzhou_protocol, load_case
from .harness import in_fresh_process, print_table, run_parts, timed
from .peers import PEERS
from .ratings import ratings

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


def warm_up() -> None:
    """Compile or load the kernels, outside any timing."""
    rng = np.random.default_rng(0)
    mtc.complete(low_rank((9, 8, 7), (2, 2, 2), rng) + rng.normal(0, 0.1, (9, 8, 7)))


def intervals(case: Case, fit: mtc.Completion) -> tuple[float, float]:
    """The coverage of 90% intervals, and their width over a constant one that covers as much."""
    indices, truth = np.argwhere(case.test), case.truth[case.test]
    lower, upper = fit.interval(indices, level=0.9)
    coverage = float(np.mean((lower <= truth) & (truth <= upper)))
    constant = 2 * np.quantile(np.abs(fit.predict(indices) - truth), coverage)
    return coverage, float(np.mean(upper - lower) / constant)


def means_of(gappy: np.ndarray) -> np.ndarray:
    return simple_means(mtc.Observations.from_dense(gappy)).to_dense()


def best_of(case: Case, peer: str) -> tuple[float, str]:
    return min((case.rmse(estimate), name) for name, estimate in PEERS[peer](case.gappy))


def real_cases(names: list[str], peers: tuple[str, ...] = tuple(PEERS)) -> None:
    """Each peer gets its best setting on the test set, and its time is that of all its settings."""
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for case in map(load_case, names):
            fit, seconds = timed(mtc.complete, case.gappy)
            error = case.rmse(fit.to_dense())
            row = [case.name, error, case.rmse(means_of(case.gappy)), seconds]
            row += intervals(case, fit)
            results = [timed(best_of, case, peer) for peer in peers]
            for (theirs, setting), spent in results:
                row += [f"{theirs:.4g} ({setting})", spent]
            if results:
                ratios.append(error / min(best[0] for best, _ in results))
                row.append(ratios[-1])
            yield row

    warm_up()
    header = ["case", "RMSE", "simple means", "seconds", "coverage", "width / constant"]
    header += [cell for peer in peers for cell in (peer, "seconds")]
    print_table("Real data", header + ["ours / best"] * bool(peers), rows())
    if ratios:
        print(f"\nGeometric mean of ours / best: {np.exp(np.mean(np.log(ratios))):.3f}")


def hangzhou() -> None:
    def rows() -> Iterator[list[Any]]:
        for setting, published in PUBLISHED.items():
            case = hangzhou_protocol(*setting)
            fit, seconds = timed(mtc.complete, case.gappy)
            errors = case.rmse(fit.to_dense()), case.rmse(means_of(case.gappy))
            yield [case.name, *errors, *published, seconds]

    header = ["gaps", "RMSE", "simple means", "LRTC-TNN", "LATC", "seconds"]
    print_table("Hangzhou metro", header, rows())


def synthetic() -> None:
    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        exact, small = low_rank((60, 60, 60), (3, 4, 5), rng), low_rank((30, 30, 20), (3,) * 3, rng)
        gross = (rng.random(exact.shape) < 0.05) * rng.uniform(-10, 10, exact.shape)
        for name, truth, noise, count in [
            ("rank (3, 4, 5) at 60³, 15% observed", exact, 0.0, 32_400),
            ("the same with 5% gross outliers", exact, gross, 32_400),
            ("5000 entries with noise 0.1", small, rng.normal(0, 0.1, small.shape), 5000),
        ]:
            known = rng.permutation(truth.size).reshape(truth.shape) < count
            gappy = np.where(known, truth + noise, np.nan)
            fit, seconds = timed(mtc.complete, gappy)
            fills = fit.to_dense(), means_of(gappy)
            errors = (mtc.metrics.relative_error(fill[~known], truth[~known]) for fill in fills)
            yield [name, *errors, fit.rank, seconds]

    warm_up()
    header = ["case", "relative test error", "simple means", "rank", "seconds"]
    print_table("Generated data", header, rows())


def _fit_ratings(count: int) -> tuple[Any, ...]:
    warnings.simplefilter("ignore")
    warm_up()
    data = ratings(count)
    fit, seconds = timed(mtc.complete, data.observations())
    return (*data.score(fit), seconds, fit.status.name.lower())


def huge(count: int = 10_000_000) -> None:
    result, peak = in_fresh_process(_fit_ratings, count)
    header = ["entries", "RMSE / noise, well observed", "all", "seconds", "status", "peak GB"]
    means = ["simple means", *ratings(count).means_score(), "-", "-", "-"]
    print_table("Ratings", header, [[f"{count:,}", *result, peak / 1e9], means])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {
        "real": partial(real_cases, list(OBSERVED)),
        "hangzhou_gaps": hangzhou,
        "synthetic": synthetic,
        "huge": huge,
    }
    shortcuts = {name: partial(real_cases, [name]) for name in OBSERVED}
    shortcuts["alone"] = partial(real_cases, list(OBSERVED), ())
    shortcuts["times"] = partial(real_cases, list(OBSERVED), ("TensorLy",))
    run_parts(__doc__, parts | shortcuts if len(sys.argv) > 1 else parts)
