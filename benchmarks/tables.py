"""Reading a CSV table and writing it back filled, beside pandas. No model is fitted."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd

from manifold_tc.cli.console import Console
from manifold_tc.cli.output import fills_whole_grid, write_filled
from manifold_tc.io.reading import open_document
from manifold_tc.io_base.contents import Options

from .harness import cpu_timed, in_fresh_process, print_table, run_parts

PLACES = 50


def write_sample(path: Path, kind: str, rows: int) -> None:
    """Times and four sensors, or places, times, two measurements and a word. A tenth are gaps."""
    rng = np.random.default_rng(0)
    count = rows if kind == "wide" else rows // PLACES
    times = np.datetime_as_string(np.datetime64("2000-01-01T00:00:00") + 60 * np.arange(count))
    table = pd.DataFrame({"time": np.tile(times, rows // count)})
    if kind == "long":
        table.insert(0, "place", np.repeat([f"place {n}" for n in range(PLACES)], count))
        table["sky"] = rng.choice(["sun", "rain", "fog"], rows)
    for name in "abcd" if kind == "wide" else "ab":
        table[name] = np.where(rng.random(rows) < 0.1, np.nan, rng.normal(20, 5, rows).round(2))
    table.to_csv(path, index=False)


def ours(source: Path, target: Path) -> tuple[float, float]:
    document, reading = cpu_timed(lambda: open_document(source, None, Options()))
    model = SimpleNamespace(to_dense=None, predict=lambda at: 20 + at[:, 0] / 7e6)

    def write() -> None:
        whole = fills_whole_grid(document, target, "csv", None, Console(quiet=True))
        write_filled(document, model, whole, None, target, "csv")

    return reading, cpu_timed(write)[1]


def theirs(source: Path, target: Path) -> tuple[float, float]:
    frame, reading = cpu_timed(lambda: pd.read_csv(source))
    return reading, cpu_timed(lambda: frame.fillna(20 + 1 / 7).to_csv(target, index=False))[1]


def medians(source: Path, target: Path, repeats: int) -> list[float]:
    times = [(*ours(source, target), *theirs(source, target)) for _ in range(repeats)]
    return list(map(statistics.median, zip(*times, strict=True)))


def compare(kinds: tuple[str, ...], rows: int, repeats: int) -> None:
    def lines():
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
            for kind in kinds:
                write_sample(source, kind, rows)
                times, _ = in_fresh_process(medians, source, target, repeats)
                read, write, their_read, their_write = times
                both = (read + write) / (their_read + their_write)
                yield kind.title(), read, write, read / their_read, write / their_write, both

    header = [f"Table of {rows:,} rows", "Read (s)", "Write (s)", "Read / pandas", "Write / pandas"]
    header.append("Both / pandas")
    print_table(f"{rows:,} rows, CPU time", header, lines())


def growth(rows: int = 1_000_000) -> None:
    """The long table, and the same with ten times as many places."""

    def lines():
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.csv"), Path(folder, "out.csv")
            write_sample(source, "long", rows)
            header, body = source.read_bytes().split(b"\n", 1)
            for copies in (1, 10):
                with open(source, "wb") as file:
                    file.write(header + b"\n")
                    file.writelines(body.replace(b"place", b"plac%d" % n) for n in range(copies))
                (read, write), peak = in_fresh_process(ours, source, target)
                yield f"{copies * rows:,}", read, write, peak / 1e9

    header = ["Rows of the long table", "Read (s)", "Write (s)", "Peak GB"]
    print_table("Growth, CPU time", header, lines())


if __name__ == "__main__":
    parts = {"million": lambda: compare(("wide", "long"), 1_000_000, 3), "ten-million": growth}
    run_parts(__doc__, parts)
