"""The seconds of a whole process: the first ever, which compiles kernels, and later ones."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .cases import sampled
from .harness import ROOT, median_timed, print_table, run_parts

PROGRAM = """
import numpy as np, manifold_tc as mtc
np.save("filled.npy", mtc.complete(np.load("gappy.npy"), {}).fill())
"""


def _seconds(program: str, folder: str) -> tuple[float, float]:
    caches: list[str] = []

    def run(first: bool) -> None:
        if first:
            caches.append(tempfile.mkdtemp(dir=folder))
        settings = os.environ | {"NUMBA_CACHE_DIR": caches[-1], "PYTHONPATH": str(ROOT)}
        subprocess.run([sys.executable, "-c", program], cwd=folder, env=settings, check=True)

    return median_timed(run, first=True)[1], median_timed(run, first=False)[1]


def rows() -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    cube = np.einsum("ir,jr,kr->ijk", *rng.random((3, 20, 2))) + rng.normal(0, 0.01, (20,) * 3)
    table = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 8)) + rng.normal(0, 0.1, (200, 8))
    fits = [
        (sampled('A `"trmm"` fit of 20³', cube, 0.6, 1), "'trmm', rank=(5, 4, 3), reg=1"),
        (sampled('An `"auto"` fit of 20³', cube, 0.6, 1), "'auto'"),
        (sampled('An `"auto"` fit of a 200×8 table', table, 0.8, 1), "'auto'"),
    ]
    with tempfile.TemporaryDirectory() as folder:
        yield ["`import manifold_tc`", *_seconds("import manifold_tc", folder), "", ""]
        for case, arguments in fits:
            np.save(Path(folder, "gappy.npy"), case.gappy)
            seconds = _seconds(PROGRAM.format(arguments), folder)
            error = case.rmse(np.load(Path(folder, "filled.npy")))
            yield [case.name, *seconds, error, case.means_rmse()]


def start() -> None:
    compileall.compile_dir(ROOT / "manifold_tc", quiet=2)  # as pip does when it installs
    header = ["Program", "First ever, compiling", "Later", "Test RMSE", "Simple means"]
    print_table("Seconds for a whole process", header, rows())


if __name__ == "__main__":
    run_parts(__doc__, {"start": start})
