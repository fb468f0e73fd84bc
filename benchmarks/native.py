"""CP and TR-MM on generated ratings, beside the native solver LIBMF, and CP's recovery.

Times are processor seconds on one thread, for the whole call from arrays of indices and values.
"""

from __future__ import annotations

import contextlib
import io
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import relative_error

from .harness import cpu_timed, print_table, run_parts, shape_name, threads
from .ratings import Ratings, ratings

RANK = 10
SMALL = 100_000, (943, 1682)  # the size of MovieLens 100K
MATRIX = 1_500_000, (20_000, 5000)
TENSOR = 1_500_000, (12_000, 4000, 365)
#: A run has reached LIBMF's lowest test error if it is within this factor of it.
CLOSE = 1.01
DRAWS = 20

#: The seconds of a fit, and its test RMSE.
Run = tuple[float, float]


def rmse(predicted: np.ndarray, data: Ratings) -> float:
    return float(np.sqrt(np.mean((predicted - data.test_values) ** 2)))


def ours(data: Ratings, method: str, **options: Any) -> Run:
    fit, seconds = cpu_timed(lambda: mtc.complete(data.observations(), method, seed=0, **options))
    return seconds, rmse(fit.predict(data.test_indices), data)


def cp(data: Ratings, weight: float, iterations: int | None) -> Run:
    return ours(data, "cp", rank=RANK, reg=weight, max_iterations=iterations)


def libmf(data: Ratings, weight: float, iterations: int) -> Run:
    """Stochastic gradients under a ridge (Chin, Zhuang, Juan and Lin)."""
    with contextlib.redirect_stdout(io.StringIO()):  # it prints the path of its library
        from libmf.mf import MF

    penalties = {"lambda_p1": 0.0, "lambda_q1": 0.0, "lambda_p2": weight, "lambda_q2": weight}
    model = MF(k=RANK, nr_threads=1, nr_iters=iterations, quiet=True, **penalties)
    _, seconds = cpu_timed(model.fit, np.column_stack([data.indices, data.values]))
    users, items = data.test_indices.T
    products = np.sum(model.p_factors()[users] * model.q_factors()[items], axis=1)
    return seconds, rmse(np.nan_to_num(products, nan=data.values.mean()), data)


def soonest(runs: list[Run], target: float) -> float:
    """The seconds of the quickest run that reaches `target`."""
    return min((seconds for seconds, error in runs if error <= target), default=np.inf)


def beside_libmf() -> Iterator[list[Any]]:
    cp(ratings(*SMALL), 3.0, None)  # loads the kernels
    for count, shape in (SMALL, MATRIX):
        data = ratings(count, shape)
        theirs = [libmf(data, *each) for each in product((0.005, 0.015, 0.04), (10, 20, 40))]
        mine = [cp(data, *each) for each in product((1.0, 3.0), (2, 5, None))]
        errors = [min(error for _, error in runs) for runs in (theirs, mine)]
        times = [soonest(runs, CLOSE * errors[0]) for runs in (theirs, mine)]
        yield [f"{count:,} in {shape_name(shape)}", errors[0], times[0], errors[1], times[1]]


def whole_calls() -> Iterator[list[Any]]:
    given = {"rank": RANK, "reg": 3.0}
    calls: list[tuple[tuple, str, dict]] = [
        (SMALL, "cp", given),
        (TENSOR, "cp", given),
        (MATRIX, "cp", {}),
        (MATRIX, "trmm", {}),
    ]
    for (count, shape), method, options in calls:
        ours(ratings(50_000, (600, 400, 20)[: len(shape)]), method, **options)  # loads the kernels
        call = ", ".join([f'"{method}"', *(f"{name}={value:g}" for name, value in options.items())])
        run = ours(ratings(count, shape), method, **options)
        yield [f"{count:,} in {shape_name(shape)}", f"`{call}`", *run]


def recovery_error(seed: int, **options: Any) -> float:
    """The relative test error on a tensor of 300³ and rank 5, from 24,000 of its entries."""
    rng = np.random.default_rng(seed)
    truth = mtc.CPTensor(rng.normal(size=(3, 300, 5)))
    cells = np.column_stack(np.unravel_index(rng.choice(300**3, 26_000, False), truth.shape))
    train, test = np.split(cells, [24_000])
    obs = mtc.Observations(train, truth.entries(train), truth.shape)
    fit = mtc.complete(obs, "cp", rank=5, seed=0, **options)
    return relative_error(fit.predict(test), truth.entries(test))


def recovery() -> Iterator[list[Any]]:
    for name, options in (("0", {"reg": 0}), ("Left out", {})):
        errors = np.array([recovery_error(seed, **options) for seed in range(DRAWS)])
        yield [name, f"{np.sum(errors < 1e-6)} of {DRAWS}", float(errors.max())]


def part(title: str, header: list[str], rows: Callable[[], Iterator[list[Any]]]) -> None:
    with threads(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        print_table(title, header, rows())


if __name__ == "__main__":
    race = ["Ratings", "LIBMF's RMSE", "Its seconds", "Our RMSE", "Our seconds"]
    calls = ["Ratings", "Call", "Seconds", "RMSE"]
    parts = {
        "libmf": partial(part, "Beside LIBMF", race, beside_libmf),
        "calls": partial(part, "Whole calls", calls, whole_calls),
        "recovery": partial(part, "Recovery", ["`reg`", "Recovered", "Worst error"], recovery),
    }
    run_parts(__doc__, parts)
