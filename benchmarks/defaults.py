"""Every method with its defaults, on every real tensor and ratings set, in three units.

    python -m benchmarks.defaults [--methods cp,trmm] [--data amino] [--max-time 5] [--record FILE]

A cell fails if it loses to the mean and gives no warning. With `--record`, finished cells are kept
in a file, and a second run goes on from it. `--max-time` is in processor seconds, so that other
work does not change the errors; run it on one thread. A cell that it cut short is marked with *.
"""

from __future__ import annotations

import argparse
import itertools
import json
import time
import warnings
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .cases import OBSERVED, read_tensor
from .harness import cpu_timed, data_path, print_table

METHODS = (
    "trmm",
    "tucker",
    "cp",
    "tt",
    "matrix",
    "overlapped",
    "latent",
    "nort",
    "homp",
    "kriging",
    "auto",
)
RATINGS = ("flixster", "douban")
#: Each as a factor and an offset.
UNITS = {"as it is": (1.0, 0.0), "plus 300": (1.0, 300.0), "times 1e-6": (1e-6, 0.0)}
GAPS = ("scattered", "fibres")
FIBRES = 0.2  # the share of the last mode's fibres that are hidden whole, and make the test set


def split_tensor(truth: np.ndarray, observed: float, gaps: str, seed: int = 0) -> tuple:
    """Training and test entries of a tensor that has NaN where even the source has no value."""
    rng, real = np.random.default_rng(seed), ~np.isnan(truth)
    train = rng.random(truth.shape) < observed
    test = ~train
    if gaps == "fibres":
        test = np.broadcast_to(rng.random((*truth.shape[:-1], 1)) < FIBRES, truth.shape)
    return tuple(mtc.Observations.from_dense(truth, real & part) for part in (train & ~test, test))


@cache
def load(name: str, gaps: str) -> tuple:
    if name not in RATINGS:
        return split_tensor(read_tensor(name), OBSERVED[name], gaps)
    file = np.load(data_path(f"ratings/{name}.npz"))
    at, test, shape = file["indices"], file["test"], tuple(file["shape"])
    if gaps == "fibres":  # users who have rated nothing yet
        test = (np.random.default_rng(0).random(shape[0]) < FIBRES)[at[:, 0]]
    return tuple(mtc.Observations(at[p], file["values"][p], shape) for p in (~test, test))


def run_cell(
    method: str,
    train: mtc.Observations,
    test: mtc.Observations,
    unit: str,
    max_time: float | None = None,
) -> dict:
    """Test RMSEs in the data's own units, the seconds, and whether the fit owned up to a loss."""
    factor, offset = UNITS[unit]
    given = mtc.Observations(train.indices, factor * train.values + offset, train.shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with mock.patch("time.monotonic", time.process_time):
            fit, seconds = cpu_timed(mtc.complete, given, method, max_time=max_time)

    def rmse(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - test.values) ** 2)))

    said = " ".join(str(each.message) for each in caught) + str(fit)
    return {
        "rmse": rmse((fit.predict(test.indices) - offset) / factor),
        "mean": rmse(train.values.mean()),
        "means": rmse(simple_means(train).entries(test.indices)),
        "seconds": seconds,
        "cut": fit.status is mtc.Status.MAX_TIME,
        "warned": "no better than" in said or "No model predicts" in said,
    }


@cache
def warm_up(method: str) -> None:
    """Load a method's usual kernels, so that a time limit is not spent on that."""
    data = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 8, 1)))
    run_cell(method, *split_tensor(data, 0.6, "scattered"), "as it is")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    lists = {"methods": METHODS, "data": (*OBSERVED, *RATINGS), "gaps": GAPS, "units": tuple(UNITS)}
    for name, default in lists.items():
        parser.add_argument(f"--{name}", type=lambda text: text.split(","), default=default)
    parser.add_argument("--max-time", type=float)
    parser.add_argument("--record", type=Path)
    given = parser.parse_args()
    kept = given.record.read_text().splitlines() if given.record and given.record.exists() else []
    done = dict(map(json.loads, kept))

    def cell(name: str, gaps: str, method: str, unit: str) -> dict:
        if (key := f"{name}/{gaps}/{method}/{unit}/{given.max_time}") not in done:
            warm_up(method)
            done[key] = run_cell(method, *load(name, gaps), unit, given.max_time)
            if given.record:
                with given.record.open("a") as file:
                    print(json.dumps([key, done[key]]), file=file)
        return done[key]

    def row(name: str, gaps: str, method: str) -> list:
        cells = [cell(name, gaps, method, unit) for unit in given.units]
        marks = [
            "" if c["rmse"] < c["mean"] else " warned" if c["warned"] else " FAILS" for c in cells
        ]
        errors = [
            f"{c['rmse']:.4g}{'*' * c['cut']}{mark}" for c, mark in zip(cells, marks, strict=True)
        ]
        seconds = float(np.median([c["seconds"] for c in cells]))
        return [name, gaps, method, *errors, cells[0]["mean"], cells[0]["means"], seconds]

    header = ["Data", "Gaps", "Method", *given.units, "The mean", "Simple means", "CPU seconds"]
    rows = itertools.starmap(row, itertools.product(given.data, given.gaps, given.methods))
    print_table("Test RMSE with default options", header, rows)


if __name__ == "__main__":
    main()
