"""The "tucker" method: recovery, rank search, outliers, memory, and time beside TensorLy."""

from __future__ import annotations

import math
import time

import numpy as np

import manifold_tc as mtc
from manifold_tc.tensors.offsets import simple_means

from .harness import in_fresh_process, print_table, run_parts, timed, with_medians


class Case:
    """A random tensor of unit root mean square, its observed entries and 10,000 others."""

    def __init__(self, shape, rank, count, seed=0, core=None):
        self.rng = rng = np.random.default_rng(seed)
        sizes = zip(shape, rank, strict=True)
        factors = [np.linalg.qr(rng.normal(size=size))[0] for size in sizes]
        core = rng.normal(size=rank) if core is None else core
        core = core * math.sqrt(math.prod(shape)) / np.linalg.norm(core)
        self.truth = mtc.TuckerTensor(core, factors)
        flat = rng.choice(math.prod(shape), count + 10_000, replace=False)
        train, self.test = np.split(np.column_stack(np.unravel_index(flat, shape)), [count])
        self.obs = mtc.Observations(train, self.truth.entries(train), shape)

    def error(self, tensor):
        expected = self.truth.entries(self.test)
        return float(
            np.linalg.norm(tensor.entries(self.test) - expected) / np.linalg.norm(expected)
        )


def conditioned_core(condition, rng, diagonal):
    """A 5×5×5 core whose unfoldings' singular values fall geometrically by `condition`."""
    values = np.geomspace(1, 1 / condition, 5)
    if diagonal:
        return np.einsum("r,ri,rj,rk->ijk", values, *[np.eye(5)] * 3)
    core = rng.normal(size=(5, 5, 5))
    for _ in range(150):
        left, _, right = np.linalg.svd(core.reshape(5, -1), full_matrices=False)
        core = ((left * values) @ right).reshape(5, 5, 5).transpose(1, 2, 0)
    return core


def recovery():
    def row(name, cases):
        fits = [(case, mtc.complete(case.obs, "tucker", rank=5, reg=0)) for case in cases]
        errors = np.array([case.error(fit.tensor) for case, fit in fits])
        counts = [len(fit.history) for _, fit in fits]
        recovered = f"{np.sum(errors < 1e-8)} of {len(fits)}"
        return name, recovered, errors.max(), float(np.median(counts)), max(counts)

    def rows():
        shape, rank = (100,) * 3, (5,) * 3
        yield row("3%, Gaussian core", (Case(shape, rank, 30_000, seed) for seed in range(20)))
        for diagonal in (False, True):
            for condition in (1, 100):
                rng = np.random.default_rng(0)
                cores = [conditioned_core(condition, rng, diagonal) for _ in range(10)]
                name = f"5%, {'diagonal' if diagonal else 'full'} core of condition {condition}"
                yield row(name, (Case(shape, rank, 50_000, *pair) for pair in enumerate(cores)))

    header = ["Case", "Error below 1e-8", "Worst error", "Median iterations", "Most"]
    print_table("100³ of rank (5, 5, 5)", header, rows())


def rank():
    def row(noise):
        found, figures = 0, []
        for seed in range(10):
            case = Case((50, 50, 20), (7, 8, 9), 15_000, seed)
            values = case.obs.values + noise * case.rng.normal(size=len(case.obs))
            obs = mtc.Observations(case.obs.indices, values, case.obs.shape)
            fit, elapsed = timed(mtc.complete, obs, "tucker")
            found += fit.rank == (7, 8, 9)
            figures.append([elapsed, case.error(fit.tensor), case.error(simple_means(obs))])
        return noise, f"{found} of 10", *np.median(figures, axis=0).tolist()

    title = "50×50×20 of rank (7, 8, 9), 30% observed, rank and reg left out"
    header = ["Noise", "Rank found", "Median seconds", "Test error", "Simple means'"]
    print_table(title, header, map(row, (0, 0.1)))


def outliers():
    case = Case((50, 50, 50), (4, 4, 4), 25_000)
    rng, count = case.rng, len(case.obs)
    errors = 0.01 * rng.normal(size=count) + (rng.random(count) < 0.1) * rng.uniform(-20, 20, count)
    obs = mtc.Observations(case.obs.indices, case.obs.values + errors, case.obs.shape)
    losses = ["squared", "huber", "generalized_huber", "l1_l2", "fair", "cauchy"]
    rows = ((k, case.error(mtc.complete(obs, "tucker", rank=4, loss=k).tensor)) for k in losses)
    print_table("50³ of rank 4, 20% observed, 10% outliers", ["Loss", "Test error"], rows)


def _large():
    case = Case((1000,) * 3, (5,) * 3, 1_000_000)
    fit, seconds = timed(mtc.complete, case.obs, "tucker", rank=5, reg=0)
    return case.error(fit.tensor), case.error(simple_means(case.obs)), len(fit.history), seconds


def large():
    row, peak = in_fresh_process(_large)
    header = ["Test error", "Simple means'", "Iterations", "Seconds", "Peak GB of the process"]
    print_table("1000³ of rank (5, 5, 5), a million entries", header, [(*row, peak / 1e9)])


def _tensorly(case, limit):
    """Masked HOOI, resumed every ten iterations until it is at 1e-6 or out of time."""
    from tensorly.decomposition import tucker

    data, mask = np.full(case.obs.shape, case.obs.values.mean()), np.zeros(case.obs.shape)
    data[tuple(case.obs.indices.T)], mask[tuple(case.obs.indices.T)] = case.obs.values, 1
    # Its default start repeats a full SVD, and can take longer than all the iterations together.
    model, seconds = timed(
        tucker, data, [5] * 3, n_iter_max=1, svd="randomized_svd", random_state=0
    )
    iterations, error = 0, math.inf
    while error > 1e-6 and seconds < limit:
        began = time.perf_counter()
        model = tucker(data, [5, 5, 5], n_iter_max=10, init=model, tol=0, mask=mask, random_state=0)
        seconds, iterations = seconds + time.perf_counter() - began, iterations + 10
        error = case.error(mtc.TuckerTensor(*model))
    return error, iterations, seconds


def peer():
    mtc.complete(Case((30,) * 3, (5,) * 3, 5000).obs, "tucker", rank=5, reg=0)  # loads the kernels

    def row(seed):
        case = Case((200,) * 3, (5,) * 3, 400_000, seed)
        error, iterations, theirs = _tensorly(case, limit=150)
        cells = [theirs, error, iterations]
        for optimizer in ("trust_regions", "conjugate_gradients"):
            options = {"rank": 5, "reg": 0, "tol": 5e-7, "optimizer": optimizer}
            fit, seconds = timed(mtc.complete, case.obs, "tucker", **options)
            cells += [seconds, case.error(fit.tensor), theirs / seconds]
        return [*cells, case.error(simple_means(case.obs))]

    header = ["Draw", "TensorLy's seconds", "Test error", "Iterations"]
    for name in ("Trust regions'", "Conjugate gradients'"):
        header += [f"{name} seconds", "Test error", "Lead"]
    title = "200³ of rank (5, 5, 5), 5% observed, to a test error of 1e-6"
    print_table(title, [*header, "Simple means' error"], with_medians(map(row, range(3))))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (recovery, rank, outliers, large, peer)})
