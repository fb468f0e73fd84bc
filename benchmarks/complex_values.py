"""Three complex harmonics on 20³ with 8% seen, beside TensorLy's masked ``parafac``."""

from __future__ import annotations

import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorly
from tensorly.decomposition import parafac

import manifold_tc as mtc

from .harness import cpu_timed, print_table, run_parts, span, threads

SIZE = 20
RANK = 3
SEEN = 0.08
TARGET = 1e-9
SEEDS = range(10)
#: TensorLy has no rule that stops at the target, so it gets the fewest of these that reach it.
ITERATIONS = (250, 350, 500, 700, 1000, 1400, 2000, 4000)


def harmonics(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw the frequencies. Returns the whole tensor, and a copy with gaps."""
    rng = np.random.default_rng(seed)
    factors = [np.exp(2j * np.pi * np.outer(np.arange(SIZE), f)) for f in rng.random((3, RANK))]
    truth = mtc.CPTensor(factors).to_dense()
    return truth, np.where(rng.random(truth.shape) < SEEN, truth, np.nan)


def _error(found: np.ndarray, truth: np.ndarray) -> float:
    return float(np.linalg.norm(found - truth) / np.linalg.norm(truth))


def ours(seed: int, method: str, **options: Any) -> tuple[float, float]:
    """The relative error and the seconds of one fit."""
    truth, data = harmonics(seed)
    fit, seconds = cpu_timed(mtc.complete, data, method, **options)
    return _error(fit.to_dense(), truth), seconds


def theirs(seed: int, init: str) -> tuple[float, float]:
    """The same for TensorLy's shortest run that reaches the target, or else its longest."""
    truth, data = harmonics(seed)
    options = {"mask": np.isfinite(data) * 1.0, "init": init, "tol": 0, "random_state": 0}
    for count in ITERATIONS:
        model, seconds = cpu_timed(parafac, np.nan_to_num(data), RANK, count, **options)
        error = _error(tensorly.cp_to_tensor(model), truth)
        if error <= TARGET:
            break
    return error, seconds


def _row(name: str, run: Callable[..., tuple[float, float]], *args: Any, **options: Any) -> list:
    results = [run(seed, *args, **options) for seed in SEEDS]
    reached = [seconds for error, seconds in results if error <= TARGET]
    times = [statistics.median(reached), span(reached)] if reached else ["-", "-"]
    return [name, f"{len(reached)} of {len(SEEDS)}", max(error for error, _ in results), *times]


@threads(1)
def recovery() -> None:
    ours(0, "cp", rank=RANK, reg=0)  # imports and loads what a first call needs
    fits = [
        ('`"cp"`, `rank=3, reg=0`', ours, {"method": "cp", "rank": RANK, "reg": 0}),
        ('`"tucker"`, `rank=3, reg=0`', ours, {"method": "tucker", "rank": RANK, "reg": 0}),
        ('`"tt"`, `rank=3, reg=0`', ours, {"method": "tt", "rank": RANK, "reg": 0}),
        ('`"auto"`, nothing given', ours, {"method": "auto"}),
        ("TensorLy, rank 3, SVD start", theirs, {"init": "svd"}),
        ("TensorLy, rank 3, random start", theirs, {"init": "random"}),
    ]
    print_table(
        f"Three complex harmonics on {SIZE}³, {SEEN:.0%} seen",
        ["Fit", "Seeds within 1e-9", "Worst error", "Median seconds of those", "Their range"],
        (_row(name, run, **options) for name, run, options in fits),
    )


if __name__ == "__main__":
    run_parts(__doc__, {"recovery": recovery})
