"""Tucker's recovery, rank search and large fits, and Tucker and CP under gross outliers."""

from __future__ import annotations

import math

import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import relative_error
from manifold_tc.tensors.offsets import simple_means

from .harness import figure, in_fresh_process, median_timed, print_table, run_parts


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

    def noisy(self, deviation):
        values = self.obs.values + deviation * self.rng.normal(size=len(self.obs))
        return mtc.Observations(self.obs.indices, values, self.obs.shape)

    def error(self, tensor):
        return relative_error(tensor.entries(self.test), self.truth.entries(self.test))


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
        return name, recovered, errors.max(), f"{np.median(counts):g}", max(counts)

    def rows():
        shape, rank = (100,) * 3, (5,) * 3
        yield row("3%, Gaussian", (Case(shape, rank, 30_000, seed) for seed in range(20)))
        for diagonal in (False, True):
            for condition in (1, 100):
                rng = np.random.default_rng(0)
                cores = [conditioned_core(condition, rng, diagonal) for _ in range(10)]
                name = f"5%, {'diagonal' if diagonal else 'full'}, condition {condition}"
                yield row(name, (Case(shape, rank, 50_000, *pair) for pair in enumerate(cores)))

    header = ["Observed, core", "Error below 1e-8", "Worst error", "Median iterations", "Most"]
    print_table("100³ of rank (5, 5, 5)", header, rows())


def rank():
    def row(noise):
        found, figures = 0, []
        for seed in range(10):
            case = Case((50, 50, 20), (7, 8, 9), 15_000, seed)
            obs = case.noisy(noise)
            fit = mtc.complete(obs, "tucker")
            found += fit.rank == (7, 8, 9)
            figures.append([case.error(fit.tensor), case.error(simple_means(obs))])
        return f"{noise:g}", f"{found} of 10", *np.median(figures, axis=0).tolist()

    title = "50×50×20 of rank (7, 8, 9), 30% observed, rank and reg left out"
    header = ["Noise", "Rank found", "Median test error", "Simple means"]
    print_table(title, header, map(row, (0, 0.1)))


def _tucker_outliers():
    case = Case((50, 50, 50), (4, 4, 4), 25_000)
    rng, count = case.rng, len(case.obs)
    errors = 0.01 * rng.normal(size=count) + (rng.random(count) < 0.1) * rng.uniform(-20, 20, count)
    obs = mtc.Observations(case.obs.indices, case.obs.values + errors, case.obs.shape)
    return "tucker", 4, obs, case.error


def _cp_outliers():
    rng = np.random.default_rng(0)
    truth = mtc.CPTensor(rng.normal(size=(3, 60, 5))).to_dense()
    truth /= truth.std()
    noisy = truth + 0.01 * rng.normal(size=truth.shape)
    noisy += (rng.random(truth.shape) < 0.1) * rng.normal(0, 10, truth.shape)
    hidden = rng.random(truth.shape) > 0.1
    obs = mtc.Observations.from_dense(noisy, ~hidden)
    return "cp", 5, obs, lambda model: relative_error(model.to_dense()[hidden], truth[hidden])


def outliers():
    losses = ["squared", "huber", "generalized_huber", "l1_l2", "fair", "cauchy"]

    def row(method, rank, obs, error):
        models = [mtc.complete(obs, method, rank=rank, loss=loss).tensor for loss in losses]
        return f'`"{method}"`', *(figure(error(m), 2) for m in (*models, simple_means(obs)))

    rows = (row(*make()) for make in (_tucker_outliers, _cp_outliers))
    print_table("A tenth of the entries are outliers", ["Method", *losses, "Simple means"], rows)


def _large_fit(shape, rank, count, noise, given):
    case = Case(shape, (rank,) * 3, count)
    obs, options = case.noisy(noise), {"rank": rank, "reg": 0} if given else {}
    fit, seconds = median_timed(mtc.complete, obs, "tucker", **options)
    return fit.rank, case.error(fit.tensor), case.error(simple_means(obs)), f"{seconds:.1f}"


def large():
    def row(name, *case):
        figures, peak = in_fresh_process(_large_fit, *case)
        return name, *figures, f"{peak / 1e9:.2f}"

    cube = (242, 320, 167), 10, 1_293_000, 0.1
    cases = [
        ("1000³, a million entries, rank given", (1000,) * 3, 5, 1_000_000, 0.0, True),
        ("242×320×167 at 10%, noise 0.1, rank given", *cube, True),
        ("The same, rank left out", *cube, False),
    ]
    header = ["Case", "Rank", "Test error", "Simple means", "Seconds", "Peak GB"]
    print_table("Large Tucker fits", header, (row(*case) for case in cases))


if __name__ == "__main__":
    run_parts(__doc__, {part.__name__: part for part in (recovery, rank, outliers, large)})
