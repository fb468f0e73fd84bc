"""A fit as a model: its error on rows and times that it has not seen, and its speed and size."""

from __future__ import annotations

import statistics
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

import manifold_tc as mtc

from .gap_cases import FAMILIES, GapCase, load_gap_case
from .gap_peers import forest_imputers
from .harness import cpu_timed, print_table, run_parts, threads

_FITTED_ROWS = 0.7
_FITTED_TIMES = 0.8
_TIMED_ROWS = 50


def later_part(case: GapCase, first: int) -> GapCase:
    """The same case, scored only from the row `first` on."""
    test = case.test.copy()
    test[:first] = False
    return replace(case, test=test)


def error_of_rest(case: GapCase, first: int, rest: np.ndarray) -> float:
    """The test RMSE of a fill of the rows from `first` on."""
    return later_part(case, first).errors(np.vstack([case.gappy[:first], rest]))[0]


def miss_forest_error(case: GapCase, first: int) -> float:
    """The error of missForest, fitted to the rows before `first`, at its best setting."""
    fitted, rest = case.gappy[:first], case.gappy[first:]
    mean, spread = np.nanmean(fitted, axis=0), np.nanstd(fitted, axis=0)
    spread[spread == 0] = 1.0
    errors = []
    for _, imputer in forest_imputers():
        filled = imputer.fit((fitted - mean) / spread).transform((rest - mean) / spread)
        errors.append(error_of_rest(case, first, mean + spread * filled))
    return min(errors)


def saved_megabytes(fit: mtc.Completion) -> float:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder) / "model.npz")
        return path.stat().st_size / 1e6


@threads(1)
def tables() -> None:
    """Fit the first rows of each plain table, and fill the others."""
    ratios = []

    def rows() -> Iterator[list]:
        for name in FAMILIES["table"]:
            case = load_gap_case(name)
            first = int(_FITTED_ROWS * len(case.truth))
            rest = case.gappy[first:]
            fit = mtc.complete(case.gappy[:first], seed=0)
            ours = error_of_rest(case, first, fit.fill(rest))
            theirs = miss_forest_error(case, first)
            ratios.append(ours / theirs)
            gappy_rows = rest[np.isnan(rest).any(axis=1)][:_TIMED_ROWS]
            seconds = statistics.median(cpu_timed(fit.fill, row[None])[1] for row in gappy_rows)
            yield [name, ours, theirs, ratios[-1], 1000 * seconds, saved_megabytes(fit)]
        yield ["Geometric mean", "", "", statistics.geometric_mean(ratios), "", ""]

    header = ["Table", '`"auto"`', "missForest", "Ratio", "One row, ms", "Saved, MB"]
    print_table("Test RMSE on the last 30% of the rows", header, rows())


@threads(1)
def series() -> None:
    """Fit the first times of each series and fill the others, beside a fit of all the times."""

    def rows() -> Iterator[list]:
        for name in FAMILIES["series"]:
            case = load_gap_case(name)
            data = case.as_held()
            first = int(_FITTED_TIMES * len(data))
            if not case.test[first:].any():
                continue
            fit = mtc.complete(data[:first], seed=0)
            rest, seconds = cpu_timed(fit.fill, data[first:])
            refit, refit_seconds = cpu_timed(mtc.complete, data, seed=0)
            ours = error_of_rest(case, first, np.asarray(rest))
            refitted = later_part(case, first).errors(refit.fill())[0]
            shares = [ours / refitted, seconds / refit_seconds]
            at = np.argwhere(case.test[first:])
            lower, upper = fit.interval(at, data=data[first:])
            truth = case.truth[first:][tuple(at.T)]
            covered = f"{np.mean((lower <= truth) & (truth <= upper)):.1%}"
            yield [name, ours, refitted, *shares, covered, saved_megabytes(fit)]

    header = ["Series", "As new data", "Refitted", "Ratio", "Share of the time", "90% coverage"]
    header.append("Saved, MB")
    print_table("Test RMSE on the last 20% of the times", header, rows())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, {"tables": tables, "series": series})
