"""Reading a .tns file of ten million lines, beside pandas.read_csv."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

import manifold_tc as mtc

from .harness import best_time, in_fresh_process, print_table, reset_peak, resident_bytes, run_parts

SHAPE = (71567, 10681, 731)


def write_sample(path: Path, lines: int, values: str) -> None:
    """Distinct indices in random order, so that the check for duplicates has to sort them."""
    rng = np.random.default_rng(0)
    flat = rng.choice(np.prod(SHAPE), lines, replace=False)
    numbers = rng.integers(1, 11, lines) / 2 if values == "ratings" else rng.normal(size=lines)
    obs = mtc.Observations(np.column_stack(np.unravel_index(flat, SHAPE)), numbers, SHAPE)
    mtc.write(obs, path, format="frostt")


def measure(path: Path, reader: str) -> tuple[float, int]:
    """The best of three times, and the peak of added memory."""
    import pandas as pd

    def load() -> object:
        return mtc.read(path) if reader == "ours" else pd.read_csv(path, sep=" ", header=None)

    before = reset_peak()
    return best_time(load, 3), resident_bytes(peak=True) - before


def compare(values: str) -> None:
    def rows():
        with tempfile.TemporaryDirectory() as folder:
            for lines in (1_000_000, 10_000_000):
                write_sample(path := Path(folder, "sample.tns"), lines, values)
                (ours, memory), _ = in_fresh_process(measure, path, "ours")
                (theirs, peer), _ = in_fresh_process(measure, path, "pandas")
                size = path.stat().st_size
                yield (
                    f"{lines:,}",
                    size / 1e6,
                    ours,
                    theirs,
                    theirs / ours,
                    memory / 1e6,
                    peer / 1e6,
                )

    header = ["lines", "file MB", "read s", "pandas s", "speed ratio", "read MB", "pandas MB"]
    print_table(f"Values: {values}", header, rows())


if __name__ == "__main__":
    run_parts(
        __doc__, {"ratings": lambda: compare("ratings"), "digits": lambda: compare("17 digits")}
    )
