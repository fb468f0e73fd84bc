"""Tucker regression by "sgd" and "adam", with no step given, beside the full-batch solvers."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, tucker_dense

from .harness import figure, print_table, run_parts, span, threads

MANIFOLD = FixedRankTucker((10, 10, 10), 3)
NOISE = 0.1  # of the responses' spread
SEEDS = range(3)
MINI_BATCH = ("sgd", "adam")
FULL_BATCH = ("lbfgs", "conjugate_gradients", "trust_regions")


def truth_of(rng: np.random.Generator, size: float) -> list[np.ndarray]:
    """A point whose tensor has the norm `size`."""
    core, *factors = MANIFOLD.random_point(seed=rng)
    return [size / np.linalg.norm(core) * core, *factors]


def least_cost(loss: Callable[..., Any], truth: list[np.ndarray]) -> float:
    """The optimum, by L-BFGS on all the rows from the true tensor."""
    return mtc.minimize(whole_problem(loss), "lbfgs", init=truth, tol=1e-5).cost


def whole_problem(loss: Callable[..., Any]) -> pymanopt.Problem:
    """The cost of all the rows at once, without a copy of the data."""
    cost = pymanopt.function.autograd(MANIFOLD)(lambda *arrays: loss(slice(None), *arrays))
    return pymanopt.Problem(MANIFOLD, cost)


def dense_regression(samples: int, inputs: float, outputs: float) -> tuple[Callable, list]:
    """The loss and the truth, for Gaussian covariates and responses of these spreads."""
    rng = np.random.default_rng(100)
    truth = truth_of(rng, outputs / inputs)
    covariates = inputs * rng.normal(size=(samples, 1000))
    responses = covariates @ tucker_dense(truth[0], truth[1:]).ravel()
    responses += NOISE * outputs * rng.normal(size=samples)

    def loss(rows: Any, core: Any, *factors: Any) -> Any:
        predicted = anp.dot(covariates[rows], anp.ravel(tucker_dense(core, factors)))
        return anp.mean((predicted - responses[rows]) ** 2)

    return loss, truth


def rank_one_regression(samples: int) -> tuple[Callable, list]:
    """The loss and the truth, for measurements ``⟨a ⊗ b ⊗ c, X⟩`` with Gaussian vectors."""
    rng = np.random.default_rng(100)
    truth = truth_of(rng, 1.0)
    vectors = rng.normal(size=(3, samples, 10))

    def measured(rows: Any, core: Any, *factors: Any) -> Any:
        a, b, c = (anp.dot(v[rows], u) for v, u in zip(vectors, factors, strict=True))
        slices = anp.reshape(anp.dot(a, anp.reshape(core, (3, 9))), (-1, 3, 3))
        return anp.einsum("nj,nj->n", anp.einsum("njk,nk->nj", slices, c), b)

    responses = measured(slice(None), *truth) + NOISE * rng.normal(size=samples)
    return lambda rows, *x: anp.mean((measured(rows, *x) - responses[rows]) ** 2), truth


def scale_rows() -> Iterator[list]:
    for inputs, outputs in ((1, 1), (1, 1e6), (1, 1e-6), (1e3, 1), (1e-3, 1e-3)):
        loss, truth = dense_regression(20_000, inputs, outputs)
        least = least_cost(loss, truth)
        problem = mtc.stochastic(MANIFOLD, loss, samples=20_000, batch_size=128)
        row = [f"{inputs:g}", f"{outputs:g}"]
        for name in MINI_BATCH:
            runs = [mtc.minimize(problem, name, seed=seed, max_iterations=10) for seed in SEEDS]
            row.append(span(100 * (run.cost / least - 1) for run in runs))
        yield row


@threads(1)
def scales() -> None:
    header = ["Covariates' spread", "Responses' spread", "`sgd`, %", "`adam`, %"]
    print_table("Excess over the least cost after ten epochs, three starts", header, scale_rows())


def race_row(name: str, problem: Any, least: float, label: str) -> list:
    """Run a solver from each start until it is within 1% of the least cost."""
    seconds, runs = [], []
    for seed in SEEDS:
        began = time.process_time()
        runs.append(
            mtc.minimize(problem, name, seed=seed, callback=lambda r: r.cost < 1.01 * least)
        )
        seconds.append(time.process_time() - began)
    iterations = ", ".join(str(len(run.history)) for run in runs)
    excess = span(100 * (run.cost / least - 1) for run in runs)
    return [f"`{name}`", label, iterations, figure(float(np.median(seconds)), 2), excess]


@threads(1)
def million() -> None:
    loss, truth = rank_one_regression(10**6)
    least = least_cost(loss, truth)
    batched = mtc.stochastic(MANIFOLD, loss, samples=10**6)
    cases = [(name, batched, "a batch of 8,192") for name in MINI_BATCH]
    cases += [(name, whole_problem(loss), "all, at once") for name in FULL_BATCH]
    cases.append(("lbfgs", batched, "all, by batches"))
    rows = (race_row(name, problem, least, label) for name, problem, label in cases)
    header = ["Solver", "Rows in a step", "Iterations", "Median seconds", "Excess, %"]
    print_table("A million rank-one measurements, to within 1%, three starts", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, {"scales": scales, "million": million})
