"""The processor seconds of a whole process: the first ever, with no kernel cached, and later."""

from __future__ import annotations

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .cases import sampled
from .harness import ROOT, cpu_timed, median_times, print_table, run_parts

ONE_THREAD = dict.fromkeys(["MANIFOLD_TC_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")

OURS = """
import numpy as np, manifold_tc as mtc
np.savetxt("filled.csv", mtc.complete(np.load("gappy.npy"), {}).fill().ravel())
"""
OURS_ON_A_FRAME = """
import pandas as pd, manifold_tc as mtc
mtc.complete(pd.read_csv("gappy.csv")).fill().to_csv("filled.csv", index=False, header=False)
"""
IMPUTER = """
import warnings
from sklearn.experimental import enable_iterative_imputer
from sklearn.impute import IterativeImputer
warnings.simplefilter("ignore")
"""
THEIRS = f"""{IMPUTER}
import numpy as np
np.savetxt("filled.csv", IterativeImputer().fit_transform(np.load("gappy.npy")).ravel())
"""
THEIRS_ON_A_FRAME = f"""{IMPUTER}
import pandas as pd
imputer = IterativeImputer().set_output(transform="pandas")
imputer.fit_transform(pd.read_csv("gappy.csv")).to_csv("filled.csv", index=False, header=False)
"""
COMMAND = ["-m", "manifold_tc", "complete", "gappy.csv", "-o", "filled.csv", "--quiet"]


def _process(arguments: list[str], folder: Path, cache: str) -> Callable[[], None]:
    """A function that runs Python with these arguments, in `folder` and with this kernel cache."""
    settings = os.environ | ONE_THREAD | {"NUMBA_CACHE_DIR": cache, "PYTHONPATH": str(ROOT)}

    def run() -> None:
        (folder / "filled.csv").unlink(missing_ok=True)
        command = [sys.executable, *arguments]
        subprocess.run(command, cwd=folder, env=settings, check=True, capture_output=True)

    return run


def _filled(folder: Path, shape: tuple[int, ...]) -> np.ndarray:
    """The numbers that the last process wrote, without a header or the command's last column."""
    numbers = np.genfromtxt(folder / "filled.csv", delimiter=",")
    return numbers.reshape(shape) if numbers.ndim == 1 else numbers[-shape[0] :, : shape[1]]


def tensor_rows(folder: Path) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    for name, arguments in [
        ('An `"auto"` fit of 20³', "'auto'"),
        ('A `"trmm"` fit of 20³', "'trmm', rank=(5, 4, 3), reg=1"),
    ]:
        cube = np.einsum("ir,jr,kr->ijk", *rng.random((3, 20, 2)))
        case = sampled(name, cube + rng.normal(0, 0.01, cube.shape), 0.6, 1)
        np.save(folder / "gappy.npy", case.gappy)
        run = _process(["-c", OURS.format(arguments)], folder, tempfile.mkdtemp(dir=folder))
        first = cpu_timed(run)[1]
        (later,) = median_times(run, repeats=3, timer=cpu_timed)
        yield [name, first, later, case.rmse(_filled(folder, cube.shape)), case.means_rmse()]


def table_rows(folder: Path) -> Iterator[list[Any]]:
    rng = np.random.default_rng(0)
    table = rng.normal(size=(200, 3)) @ rng.normal(size=(3, 8)) + rng.normal(0, 0.1, (200, 8))
    case = sampled("table", table, 0.8, 1)
    np.save(folder / "gappy.npy", case.gappy)
    header = ",".join("abcdefgh")
    np.savetxt(folder / "gappy.csv", case.gappy, "%.6f", ",", header=header, comments="")
    programs = {
        "`complete`, on an array": ["-c", OURS.format("'auto'")],
        "`complete`, on a DataFrame": ["-c", OURS_ON_A_FRAME],
        "The command, on a CSV file": COMMAND,
        "`IterativeImputer`, on an array": ["-c", THEIRS],
        "`IterativeImputer`, on a DataFrame": ["-c", THEIRS_ON_A_FRAME],
    }
    runs = [_process(words, folder, tempfile.mkdtemp(dir=folder)) for words in programs.values()]
    errors = []
    for run in runs:
        run()
        errors.append(case.rmse(_filled(folder, table.shape)))
    seconds = median_times(*runs, repeats=3, timer=cpu_timed)
    yield from map(list, zip(programs, seconds, errors, strict=True))


def start() -> None:
    compileall.compile_dir(ROOT / "manifold_tc", quiet=2)  # as pip does when it installs
    header = ["Program", "First ever", "Later", "Test RMSE", "Simple means"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("Seconds for a whole process", header, tensor_rows(Path(folder)))


def table() -> None:
    compileall.compile_dir(ROOT / "manifold_tc", quiet=2)
    header = ["Program", "Seconds", "Test RMSE"]
    with tempfile.TemporaryDirectory() as folder:
        print_table("A whole process that fills 200×8", header, table_rows(Path(folder)))


if __name__ == "__main__":
    run_parts(__doc__, {"start": start, "table": table})
