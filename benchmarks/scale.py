"""Ten million ratings: each method's time and memory, their growth, and a local cluster."""

from __future__ import annotations

import math
import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import manifold_tc as mtc
from manifold_tc.io.cluster import connect

from .harness import (
    PICTURES,
    in_fresh_process,
    print_table,
    reset_peak,
    resident_bytes,
    run_parts,
    warm_timed,
)
from .ratings import NOISE, SHAPE, Ratings, ratings

MILLION = 1_000_000
CP = {"rank": 10, "reg": 2.0}
TRMM = {"center": "offsets", "tol": 0.01}


class Figures(NamedTuple):
    seconds: float
    iteration: float  # the median seconds of one
    peak: float  # GB, as is the next
    added: float  # to the interpreter's
    well_observed: float  # test RMSE over the noise, as is the next
    error: float


def _fit_apart(data: Ratings, method: str, options: dict[str, Any], runs: int = 1) -> Figures:
    """The median figures of a fit.

    The ratings go by file to a new process, so that making them is no part of its peak.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.pickle"
        path.write_bytes(pickle.dumps(data))
        made = [in_fresh_process(_fit, path, method, options)[0] for _ in range(runs)]
    return Figures(*np.median(made, axis=0))


def _fit(path: Path, method: str, options: dict[str, Any]) -> Figures:
    warnings.simplefilter("ignore")  # the rarest users may have no rating
    small = ratings(70_000, (300, 200, 50)).observations()
    mtc.complete(small, method, **{**options, "max_iterations": 1})  # loads the kernels
    before = reset_peak()
    with path.open("rb") as file:
        data = pickle.load(file)
    fit, seconds = warm_timed(lambda: mtc.complete(data.observations(), method, **options))
    peak = resident_bytes(peak=True)
    iteration = np.median(np.diff([record.time for record in fit.history]))
    return Figures(seconds, iteration, peak / 1e9, (peak - before) / 1e9, *data.score(fit))


def _tucker(data: Ratings) -> Figures:
    reg = 0.003 * len(data.values) / math.prod(data.shape)
    return _fit_apart(data, "tucker", {"rank": (10, 10, 3), "reg": reg, "max_iterations": 12})


def fits() -> None:
    data = ratings(10 * MILLION)
    apart, found = partial(_fit_apart, data), {}
    tucker = '`"tucker"`, rank (10, 10, 3), 12 iterations'
    pair = {**TRMM, "rank": 8, "reg": 5.0, "pair": (0, 1)}
    full = {**TRMM, "rank": (8, 8, 1), "reg": 20.0}
    calls = {
        '`"cp"`, rank 10, to convergence': partial(apart, "cp", CP, runs=3),
        '`"auto"`': partial(apart, "auto", {}),
        tucker: partial(_tucker, data),
        '`"trmm"`, `pair=(0, 1)`, rank 8, `reg=5`': partial(apart, "trmm", pair),
        '`"trmm"`, the full model, rank (8, 8, 1), `reg=20`': partial(apart, "trmm", full),
    }

    def rows() -> Iterator[list[Any]]:
        for name, call in calls.items():
            fit = found[name] = call()
            yield [name, f"{fit.seconds:.0f}", fit.peak, *(f"{error:.3f}" for error in fit[-2:])]
        yield ["Simple means", "", "", *(f"{error:.3f}" for error in data.means_score())]

    header = ["Fit", "Seconds", "Peak GB", "RMSE / noise, well observed", "All"]
    print_table(
        f"Ten million ratings; {data.well_observed.mean():.0%} well observed", header, rows()
    )
    small, large = _tucker(fewer := ratings(MILLION)), found[tucker]
    print(
        f"\nFrom one to ten million entries, Tucker's time for an iteration grows "
        f"{large.iteration / small.iteration:.1f}× and its peak memory "
        f"{large.peak / small.peak:.1f}×. At one million its error over all slices is "
        f"{small.error:.2f} times the noise, and that of simple means {fewer.means_score()[1]:.2f}."
    )


def growth() -> None:
    rows = []
    for millions in (1, 2, 5, 10):
        data = ratings(millions * MILLION)
        fit = _fit_apart(data, "cp", {**CP, "max_iterations": 9, "tol": 0})
        rows.append([millions, fit.iteration, fit.added, fit.error, data.means_score()[1]])
    ratios = ["Growth", *(f"{rows[-1][k] / rows[0][k]:.1f}×" for k in (1, 2)), "", ""]
    header = ["Million entries", "Seconds a sweep", "GB above the interpreter's"]
    print_table("CP's growth", [*header, "RMSE / noise", "Simple means"], [*rows, ratios])
    _plot(np.array(rows))


def _plot(rows: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure, millions = Figure((8, 3), layout="constrained"), rows[:, 0]
    panels = (("Seconds a sweep", rows[:, 1]), ("GB above the interpreter's", rows[:, 2]))
    for axes, (title, values) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.plot(millions, values, "o-", label="CP, rank 10")
        axes.plot(millions, values[0] * millions / millions[0], ":", color="grey", label="Linear")
        axes.set(title=title, xlabel="Million entries", xlim=0, ylim=0)
        axes.legend(frameon=False)
    figure.savefig(PICTURES / "scaling.png", dpi=120)


def _write_parquet(data: Ratings, folder: str) -> None:
    import pandas as pd

    table = pd.DataFrame(data.indices, columns=["user", "item", "week"]).assign(value=data.values)
    for start in range(0, len(table), 500_000):
        table[start : start + 500_000].to_parquet(f"{folder}/{start:09}.parquet", index=False)


def _client_run(
    address: str, folder: str, test: np.ndarray, values: np.ndarray
) -> tuple[float, ...]:
    """A client of its own, as a user has beside a scheduler."""
    import dask.dataframe as dd

    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    few = mtc.Observations(rng.integers(SHAPE, size=(99, 3)), rng.normal(size=99), SHAPE)
    fit = partial(mtc.complete, method="cp", max_iterations=3, **CP)
    fit(few, max_time=0)
    with connect(address):
        reset_peak()
        began = time.perf_counter()
        entries = mtc.from_dask(dd.read_parquet(folder), shape=SHAPE)
        loading, far = time.perf_counter() - began, fit(entries)
        peak = resident_bytes(peak=True)
    table = dd.read_parquet(folder).compute(scheduler="synchronous")
    indices = table[["user", "item", "week"]].to_numpy()
    near = fit(mtc.Observations(indices, table["value"].to_numpy(), SHAPE))
    ours, theirs = (result.predict(indices[:100_000]) for result in (far, near))
    difference = float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs))
    error = mtc.metrics.rmse(far.predict(test), values) / NOISE
    sweeps = (np.median(np.diff([step.time for step in each.history])) for each in (far, near))
    return loading, *sweeps, peak / 1e6, difference, error


def cluster() -> None:
    def rows() -> Iterator[list[Any]]:
        for count in (MILLION, 4 * MILLION):
            with tempfile.TemporaryDirectory() as folder, connect() as client:
                _write_parquet(data := ratings(count), folder)
                test = data.test_indices, data.test_values
                figures, _ = in_fresh_process(_client_run, client.scheduler.address, folder, *test)
                yield [f"{count:,}", *figures, data.means_score()[1]]

    header = ["Entries", "Seconds to load", "Seconds a sweep", "In one process", "Client's peak MB"]
    header += ["Relative difference", "RMSE / noise", "Simple means"]
    print_table("A local cluster", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (fits, growth, cluster)})
