"""Tensor-train completion: recovery beside teneva, and growth with the order and the entries.

python -m benchmarks.tt [recovery] [scale]
"""

from __future__ import annotations

import time
import tracemalloc
import warnings
from functools import partial

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import relative_error

from .harness import SHORT, cpu_timed, print_table, run_parts, span, threads

SIZE, UNSEEN, SEEDS = 10, 10_000, range(5)
#: Each case's order, its number of entries, and the rank that teneva is told.
CASES = {
    "uniform8": (8, 20_000, 4),
    "gauss6": (6, 20_000, 4),
    "gauss8": (8, 50_000, 4),
    "exp10": (10, 20_000, 3),
    "chain10": (10, 20_000, 5),
}
TITLES = {
    "uniform8": "Uniform cores of rank 4",
    "gauss6": "Gaussian cores of rank 4",
    "gauss8": "Gaussian cores of rank 4",
    "exp10": "`exp(−‖x‖)`",
    "chain10": "`exp(−Σ (x_{k+1} − x_k)²)`",
}


def draw(name: str, seed: int) -> tuple[mtc.Observations, mtc.Observations]:
    """Training and test entries, without noise, of a random train or a function on a grid."""
    (order, count, rank), rng = CASES[name], np.random.default_rng(seed)
    shape, ranks = (SIZE,) * order, [1, *[rank] * (order - 1), 1]
    numbers = {"uniform8": rng.random, "exp10": None, "chain10": None}.get(
        name, rng.standard_normal
    )
    cores = numbers and [numbers((ranks[k], SIZE, ranks[k + 1])) for k in range(order)]
    cells = rng.choice(SIZE**order, count + UNSEEN, replace=False)
    indices = np.column_stack(np.unravel_index(cells, shape))
    x = indices / (SIZE - 1)
    if cores:
        values = mtc.TTTensor(cores).entries(indices)
        values /= np.sqrt(np.mean(values**2))
    elif name == "exp10":
        values = np.exp(-np.linalg.norm(x, axis=1))
    else:
        values = np.exp(-np.sum(np.diff(x) ** 2, axis=1))
    parts = slice(count), slice(count, None)
    return tuple(mtc.Observations(indices[part], values[part], shape) for part in parts)


def error_of(predicted: np.ndarray, test: mtc.Observations) -> float:
    return relative_error(np.broadcast_to(predicted, test.values.shape), test.values)


def with_teneva(train: mtc.Observations, test: mtc.Observations, rank: int, seed: int) -> tuple:
    """The test error and CPU seconds of teneva's ANOVA start and 50 sweeps."""
    import teneva

    began, indices = time.process_time(), train.indices.astype(int)
    cores = teneva.anova(indices, train.values, rank, seed=seed)
    cores = teneva.als(indices, train.values, cores, nswp=50)
    seconds = time.process_time() - began
    return error_of(teneva.get_many(cores, test.indices), test), seconds


def time_to(goal: float, train: mtc.Observations, test: mtc.Observations, rank: int) -> float:
    """CPU seconds until a call that is given only the rank has a test error within `goal`."""
    seen, began = [], time.process_time()
    fit = mtc.complete(
        train, "tt", rank=rank, callback=lambda r: seen.append((time.process_time(), r.tensor))
    )
    seen.append((time.process_time(), fit.tensor))
    met = (at for at, tensor in seen if error_of(tensor.entries(test.indices), test) <= goal)
    return next(met, np.inf) - began


def recovery_draw(name: str, seed: int) -> list[float]:
    (train, test), rank = draw(name, seed), CASES[name][2]
    peer, peer_seconds = with_teneva(train, test, rank, seed)
    fit, seconds = cpu_timed(mtc.complete, train, "tt")
    errors = error_of(fit.predict(test.indices), test), peer, error_of(train.values.mean(), test)
    sooner = peer_seconds / time_to(peer, train, test, rank)
    return [max(fit.rank), *errors, seconds, seconds / peer_seconds, sooner]


def recovery_row(name: str) -> list:
    ranks, *errors, seconds, share, sooner = np.transpose([recovery_draw(name, k) for k in SEEDS])
    size = "{}, {:,}".format(*CASES[name])
    medians = (np.median(column) for column in (seconds, share, sooner))
    found = " to ".join(f"{rank:.0f}" for rank in np.unique([ranks.min(), ranks.max()]))
    return [TITLES[name], size, found, *map(span, errors), *medians]


@threads(1)
def recovery() -> None:
    mtc.complete(np.random.default_rng(0).random((4, 4, 4)), "tt")  # compiles
    header = ["Case", "Order, entries", "Largest rank found", '`"tt"`', "teneva", "The mean"]
    header += ["Seconds", "Time / teneva's", "Times sooner"]
    print_table("Beside teneva", header, map(recovery_row, CASES))


def scale_row(order: int, count: int) -> list:
    rng, shape = np.random.default_rng(0), (SIZE,) * order
    indices = rng.permutation(np.unique(rng.integers(0, SIZE, (count + UNSEEN, order)), axis=0))
    angles = rng.random((order, SIZE))[np.arange(order), indices]
    values = np.sin(4 * angles.sum(axis=1) / order**0.5)  # of rank 2
    parts = slice(UNSEEN, None), slice(UNSEEN)
    train, test = (mtc.Observations(indices[part], values[part], shape) for part in parts)
    call = partial(mtc.complete, train, "tt", rank=2, reg=0)
    tracemalloc.start()
    (fit, seconds), peak = cpu_timed(call), tracemalloc.get_traced_memory()[1]
    if seconds < SHORT:
        seconds = np.median([seconds, cpu_timed(call)[1], cpu_timed(call)[1]])
    tracemalloc.stop()
    errors = error_of(fit.predict(test.indices), test), error_of(train.values.mean(), test)
    work = order * len(train)
    return [order, f"{count:,}", *errors, seconds, 1e6 * seconds / work, peak / 1e6, peak / work]


@threads(1)
def scale() -> None:
    scale_row(6, 2000)  # compiles
    sizes = [(10, 100_000), (20, 100_000), (30, 100_000), (30, 1_000_000)]
    header = ["Order", "Entries", "Error", "The mean", "Seconds", "µs / (entry · mode)", "Peak MB"]
    rows = (scale_row(*size) for size in sizes)
    print_table("A whole fit at rank 2", [*header, "Bytes / (entry · mode)"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(__doc__, {"recovery": recovery, "scale": scale})
