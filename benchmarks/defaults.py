"""Every method with its defaults, on every real tensor and ratings set, in three units.

    python -m benchmarks.defaults [--methods cp,trmm] [--data amino] [--max-time 5] [--record FILE]

Each cell is the worst test RMSE over the units. It fails if it loses to the mean and gives no
warning. With `--record`, finished fits are kept in a file, and a second run goes on from it.
`--max-time` is in processor seconds on one thread, so that other work does not change the errors.
A cell that it cut short is marked with *.
"""

from __future__ import annotations

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .cases import OBSERVED, RATINGS, load_ratings, read_tensor
from .harness import figure, print_table, threads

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
    if name in RATINGS:
        return load_ratings(name, new_users=FIBRES * (gaps == "fibres"))
    return split_tensor(read_tensor(name), OBSERVED[name], gaps)


def run_cell(
    method: str,
    train: mtc.Observations,
    test: mtc.Observations,
    unit: str,
    max_time: float | None = None,
) -> dict:
    """Test RMSEs in the data's own units, and whether the fit owned up to a loss."""
    factor, offset = UNITS[unit]
    given = mtc.Observations(train.indices, factor * train.values + offset, train.shape)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with mock.patch("time.monotonic", time.process_time):
            fit = mtc.complete(given, method, max_time=max_time)

    def rmse(predicted: np.ndarray) -> float:
        return float(np.sqrt(np.mean((predicted - test.values) ** 2)))

    said = " ".join(str(each.message) for each in caught) + str(fit)
    return {
        "rmse": rmse((fit.predict(test.indices) - offset) / factor),
        "mean": rmse(train.values.mean()),
        "means": rmse(simple_means(train).entries(test.indices)),
        "cut": fit.status is mtc.Status.MAX_TIME,
        "warned": "no better than" in said or "No model predicts" in said,
    }


@cache
def warm_up(method: str) -> None:
    """Load a method's usual kernels, so that a time limit is not spent on that."""
    data = np.einsum("ir,jr,kr->ijk", *np.random.default_rng(0).normal(size=(3, 8, 1)))
    run_cell(method, *split_tensor(data, 0.6, "scattered"), "as it is")


@threads(1)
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

    def worst(name: str, gaps: str, method: str) -> str:
        cells = [cell(name, gaps, method, unit) for unit in given.units]
        warned = [c["warned"] for c in cells if not c["rmse"] < c["mean"]]
        mark = "" if not warned else " warned" if all(warned) else " FAILS"
        return figure(max(c["rmse"] for c in cells)) + "*" * any(c["cut"] for c in cells) + mark

    columns = list(itertools.product(given.data, given.gaps))

    def rows() -> Iterator[list]:
        for method in given.methods:
            yield [f'`"{method}"`', *(worst(*column, method) for column in columns)]
        cells = [cell(*column, given.methods[0], given.units[0]) for column in columns]
        yield ["Simple means", *(c["means"] for c in cells)]
        yield ["The mean", *(c["mean"] for c in cells)]

    print_table("Default options", ["Method", *map(", ".join, columns)], rows())


if __name__ == "__main__":
    main()
