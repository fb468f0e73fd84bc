"""Ten million ratings: each method's time and memory, their growth, and a local cluster."""

from __future__ import annotations

import pickle
import tempfile
import time
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.io.cluster import connect

from .harness import (
    ROOT,
    cpu_seconds,
    cpu_timed,
    in_fresh_process,
    print_table,
    reset_peak,
    resident_bytes,
    run_parts,
)
from .ratings import NOISE, SHAPE, Ratings, ratings

FITS: dict[str, tuple[str, dict[str, Any]]] = {
    "cp": ("cp", {"rank": 10, "reg": 2.0}),
    "cp-float32": ("cp", {"rank": 10, "reg": 2.0, "dtype": "float32"}),
    "cp-search": ("cp", {}),
    "trmm": ("trmm", {"rank": 8, "reg": 5.0, "pair": (0, 1), "center": "offsets", "tol": 0.01}),
    "trmm-full": ("trmm", {"rank": (8, 8, 1), "reg": 20.0, "center": "offsets", "tol": 0.01}),
    "trmm-search": ("trmm", {"tol": 0.01}),
}


def _fit_apart(
    count: int, method: str, options: dict[str, Any]
) -> tuple[dict[str, Any], int, tuple[float, float]]:
    """A fit's figures, its peak bytes, and the test errors of simple means.

    The ratings go by file to a new process, so that making them is no part of its peak.
    """
    data = ratings(count)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ratings.pickle"
        path.write_bytes(pickle.dumps(data))
        return *in_fresh_process(_fit, path, method, options), data.means_score()


def _fit(path: Path, method: str, options: dict[str, Any]) -> dict[str, Any]:
    warnings.simplefilter("ignore")  # the rarest users may have no rating
    small = ratings(70_000, (300, 200, 50)).observations()
    mtc.complete(small, method, **{**options, "max_iterations": 1})  # loads the kernels
    before = resident_bytes()
    with path.open("rb") as file:
        data = pickle.load(file)
    times: list[float] = []
    options = {**options, "callback": lambda _: times.append(cpu_seconds())}
    fit, seconds = cpu_timed(lambda: mtc.complete(data.observations(), method, **options))
    return {
        "seconds": seconds,
        "sweep": float(np.median(np.diff(times))),
        "row": [fit.rank, fit.reg, len(times), fit.status.name.lower()],
        "errors": data.score(fit),
        "before": before,
    }


def fit_ten_million(name: str) -> None:
    result, peak, means = _fit_apart(10_000_000, *FITS[name])
    header = ["Fit", "CPU seconds", "A sweep", "Peak GB", "Rank", "reg", "Sweeps", "Status"]
    header += ["RMSE / noise, well observed", "All"]
    row = [name, result["seconds"], result["sweep"], peak / 1e9, *result["row"], *result["errors"]]
    print_table("Ten million ratings", header, [row, ["simple means", *"-" * 7, *means]])


def growth() -> None:
    counts, rows = (1_000_000, 2_000_000, 5_000_000, 10_000_000), []
    options = {**FITS["cp"][1], "max_iterations": 9, "tol": 0}
    for count in counts:
        result, peak, means = _fit_apart(count, "cp", options)
        memory = peak / 1e9, (peak - result["before"]) / 1e9
        rows.append([count, result["sweep"], *memory, result["errors"][1], means[1]])
    ratios = ["Growth", *(np.array(rows[-1]) / rows[0])[1:4], "-", "-"]
    header = ["Entries", "CPU seconds a sweep", "Peak GB", "GB above the interpreter's"]
    header += ["RMSE / noise", "Simple means"]
    print_table("CP at rank 10, nine sweeps", header, [*rows, ratios])
    _plot(np.array(rows))


def _plot(rows: np.ndarray) -> None:
    from matplotlib.figure import Figure

    figure, millions = Figure((8, 3), layout="constrained"), rows[:, 0] / 1e6
    panels = (("CPU seconds a sweep", rows[:, 1]), ("GB above the interpreter's", rows[:, 3]))
    for axes, (title, values) in zip(figure.subplots(1, 2), panels, strict=True):
        axes.plot(millions, values, "o-", label="CP, rank 10")
        axes.plot(millions, values[0] * millions / millions[0], ":", color="grey", label="Linear")
        axes.set(title=title, xlabel="Million entries", xlim=0, ylim=0)
        axes.legend(frameon=False)
    (ROOT / "docs" / "images").mkdir(exist_ok=True)
    figure.savefig(ROOT / "docs" / "images" / "scaling.png", dpi=120)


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
    fit = partial(mtc.complete, method="cp", rank=10, reg=2.0, max_iterations=3)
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
    return loading, far.history[-1].time / len(far.history), peak / 1e6, difference, error


def cluster() -> None:
    def rows() -> Iterator[list[Any]]:
        for count in (1_000_000, 4_000_000):
            with tempfile.TemporaryDirectory() as folder, connect() as client:
                _write_parquet(data := ratings(count), folder)
                test = data.test_indices, data.test_values
                figures, _ = in_fresh_process(_client_run, client.scheduler.address, folder, *test)
                yield [count, *figures, data.means_score()[1]]

    header = ["Entries", "Seconds to load", "A sweep", "Client's peak MB", "Off one process by"]
    header += ["RMSE / noise", "Simple means"]
    print_table(
        "Three sweeps of CP at rank 10 on a local cluster, from the same seed", header, rows()
    )


if __name__ == "__main__":
    fits = {name: partial(fit_ten_million, name) for name in FITS}
    run_parts(__doc__, {**fits, "growth": growth, "cluster": cluster})
