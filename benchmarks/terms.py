"""What a smoothness term adds to the time of Tucker completion: python -m benchmarks.terms"""

from __future__ import annotations

from collections.abc import Iterator

import autograd.numpy as anp
import numpy as np

import manifold_tc as mtc
from manifold_tc.metrics import rmse

from .harness import print_table, run_parts, span, warm_timed

SIZE, RANK, COUNT, DRAWS = 200, 5, 100_000, 3
WEIGHTS = ("1", "1e3", "1e6")
NOISES = (0.0, 0.1)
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


def run(draws: list, added: object = None, solver: str | None = None) -> np.ndarray:
    """For each draw: the seconds, the test error, and whether it converged."""

    def fit(obs: mtc.Observations) -> object:
        problem = mtc.Tucker(rank=RANK, reg=0).problem(obs)
        return mtc.minimize(problem + added if added else problem, solver)

    results = []
    for obs, indices, values in draws:
        found, seconds = warm_timed(fit, obs)
        results.append([seconds, rmse(found.tensor.entries(indices), values), found.converged])
    return np.array(results)


def rows() -> Iterator[list]:
    draws = [[draw(seed, noise) for seed in range(DRAWS)] for noise in NOISES]
    for each in draws:
        run(each)  # sorts the entries
    alone = np.array([run(each) for each in draws])
    seconds = f"{span(np.median(alone[..., 0], axis=1))} s"
    yield ["No term", seconds, "", np.median(alone[-1, :, 1]), f"{alone[..., 2].mean():.0%}"]
    for weight in WEIGHTS:
        terms = [float(weight) * added for added in FORMS.values()]
        # By solver, form, noise, draw and figure.
        found = np.array([[[run(d, t, s) for d in draws] for t in terms] for s in SOLVERS])
        ratios = np.median(found[..., 0] / alone[..., 0], axis=-1)
        error, converged = np.median(found[:, :, -1, :, 1]), f"{found[..., 2].mean():.0%}"
        yield [weight, *(span(each.ravel()) for each in ratios), error, converged]
    errors = [np.sqrt(np.mean((obs.values.mean() - values) ** 2)) for obs, _, values in draws[-1]]
    yield ["The mean", "", "", np.median(errors), ""]


def cost() -> None:
    header = ["Weight", "Ratio, default solver", 'Ratio, `"lbfgs"`', "Test RMSE at noise 0.1"]
    print_table("The cost of a term", [*header, "Converged"], rows())


if __name__ == "__main__":
    run_parts(__doc__, {"cost": cost})
