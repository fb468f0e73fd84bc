"""What a smoothness term adds to the time of Tucker completion: python -m benchmarks.terms"""

from __future__ import annotations

import time
from collections.abc import Iterator

import autograd.numpy as anp
import numpy as np

import manifold_tc as mtc

from .harness import print_table, run_parts

SIZE, RANK, COUNT, DRAWS = 200, 5, 100_000, 3
WEIGHTS = {"weak": 1.0, "moderate": 1e3, "strong": 1e6}
SOLVERS = (None, "lbfgs")
DIFFERENCES = np.diff(np.eye(SIZE), axis=0)
LAPLACIAN = DIFFERENCES.T @ DIFFERENCES
FORMS = {
    "diff": mtc.term(lambda core, u1, u2, u3: anp.sum(anp.diff(u1, axis=0) ** 2)),
    "Laplacian": mtc.term(lambda core, u1, u2, u3: anp.trace(u1.T @ LAPLACIAN @ u1)),
}


def draw(seed: int, noise: float) -> tuple[mtc.Observations, np.ndarray, np.ndarray]:
    """Entries of deviation 1 from a tensor that is smooth along mode 0, and clean test entries."""
    rng, shape = np.random.default_rng(seed), (SIZE,) * 3
    waves = np.cos(np.pi * np.outer((np.arange(SIZE) + 0.5) / SIZE, np.arange(8)))
    factors = [waves @ (rng.normal(size=(8, RANK)) / np.arange(1, 9)[:, None])]
    factors += [rng.normal(size=(SIZE, RANK)) for _ in range(2)]
    truth = mtc.TuckerTensor(rng.normal(size=(RANK,) * 3), [np.linalg.qr(u)[0] for u in factors])
    flat = rng.choice(SIZE**3, COUNT + 10_000, replace=False)
    indices = np.column_stack(np.unravel_index(flat, shape))
    values = truth.entries(indices)
    values /= values.std()
    seen = values[:COUNT] + noise * rng.normal(size=COUNT)
    return mtc.Observations(indices[:COUNT], seen, shape), indices[COUNT:], values[COUNT:]


def rows(noise: float) -> Iterator[list]:
    draws, method = [draw(seed, noise) for seed in range(DRAWS)], mtc.Tucker(rank=RANK, reg=0)

    def run(added: object, solver: str | None) -> np.ndarray:
        """For each draw: seconds, iterations, the test error, and whether it converged."""
        results = []
        for obs, indices, values in draws:
            began = time.perf_counter()
            problem = method.problem(obs) + added if added else method.problem(obs)
            found = mtc.minimize(problem, solver)
            seconds = time.perf_counter() - began
            error = np.sqrt(np.mean((found.tensor.entries(indices) - values) ** 2))
            results.append([seconds, len(found.history), error, found.converged])
        return np.array(results)

    def row(name: str, solver: str | None, results: np.ndarray) -> list:
        seconds, iterations, error, _ = np.median(results, axis=0)
        ratio = np.median(results[:, 0] / alone[:, 0])
        converged = f"{results[:, 3].sum():.0f} of {DRAWS}"
        return [name, solver or "default", seconds, round(ratio, 2), iterations, error, converged]

    for added in FORMS.values():
        assert mtc.check_hessian(method.problem(draws[0][0]) + WEIGHTS["moderate"] * added).passed
    run(None, None)  # loads the kernels, and sorts the entries
    alone = run(None, None)
    errors = [np.sqrt(np.mean((obs.values.mean() - values) ** 2)) for obs, _, values in draws]
    yield ["the mean", "", "", "", "", np.median(errors), ""]
    yield row("no term", None, alone)
    for strength, weight in WEIGHTS.items():
        for form, added in FORMS.items():
            for solver in SOLVERS:
                yield row(f"{strength}, {form}", solver, run(weight * added, solver))


def table(noise: float) -> None:
    title = f"Tucker of rank {RANK}, {SIZE}³ from {COUNT:,} entries, noise {noise}: medians"
    header = ["Term", "Solver", "Seconds", "Ratio", "Iterations", "Test RMSE", "Converged"]
    print_table(title, header, rows(noise))


if __name__ == "__main__":
    run_parts(__doc__, {"noisy": lambda: table(0.1), "exact": lambda: table(0.0)})
