"""Reading a .tns file of ten million lines, beside pandas.read_csv."""

from __future__ import annotations

import itertools
import tempfile
from pathlib import Path

import numpy as np

import manifold_tc as mtc

from .harness import (
    in_fresh_process,
    median_timed,
    print_table,
    reset_peak,
    resident_bytes,
    run_parts,
)
from .ratings import SHAPE


def write_sample(path: Path, lines: int, values: str) -> None:
    """Distinct indices in random order, so that the check for duplicates has to sort them."""
    rng = np.random.default_rng(0)
    flat = rng.choice(np.prod(SHAPE), lines, replace=False)
    numbers = rng.integers(1, 11, lines) / 2 if values == "Ratings" else rng.normal(size=lines)
    obs = mtc.Observations(np.column_stack(np.unravel_index(flat, SHAPE)), numbers, SHAPE)
    mtc.write(obs, path, format="frostt")


def measure(path: Path, reader: str) -> tuple[float, int]:
    """The median seconds, and the peak of added memory."""
    import pandas as pd

    def load() -> None:  # it keeps nothing, so that each read meets the same free memory
        if reader == "ours":
            mtc.read(path)
        else:
            pd.read_csv(path, sep=" ", header=None)

    before = reset_peak()
    return median_timed(load)[1], resident_bytes(peak=True) - before


def row(values: str, lines: int) -> list:
    with tempfile.TemporaryDirectory() as folder:
        write_sample(path := Path(folder, "sample.tns"), lines, values)
        (ours, memory), _ = in_fresh_process(measure, path, "ours")
        (theirs, peer), _ = in_fresh_process(measure, path, "pandas")
        size = path.stat().st_size / 1e6
    return [values, f"{lines:,}", size, ours, theirs, theirs / ours, memory / 1e6, peer / 1e6]


def read(counts: tuple[int, ...] = (1_000_000, 10_000_000)) -> None:
    header = ["Values", "Lines", "File (MB)", "`mtc.read` (s)", "pandas (s)", "Speed ratio"]
    rows = itertools.starmap(row, itertools.product(("Ratings", "17 digits"), counts))
    print_table("Reading a .tns file", [*header, "`mtc.read` (MB)", "pandas (MB)"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"read": read})
