"""The tensor-train manifold's accuracy and growth: python -m benchmarks.tt_manifold"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import autograd.numpy as anp
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTT, tt_dense, tt_entries

from .harness import cpu_timed, median_times, print_table, run_parts, shape_name, span, threads

DRAWS, SAMPLES, DENSE_LIMIT = 5, 50, 1000
CASES = [
    ((7, 6), 3),
    ((4, 5, 3, 4), (2, 3, 2)),
    ((1, 3, 1, 4, 3, 1), (1, 2, 2, 3, 1)),
    ((2,) * 8, 3),
    ((10,) * 30, 3),
]


def projection_error(manifold: FixedRankTT, seed: int) -> float:
    """Beside least squares on the Jacobian of the dense tensor in the cores."""
    rng = np.random.default_rng(seed)
    point, tensor = manifold.random_point(rng), rng.normal(size=manifold.shape)
    jacobian = np.column_stack(
        [
            tt_dense([*point[:k], unit.reshape(core.shape), *point[k + 1 :]]).ravel()
            for k, core in enumerate(point)
            for unit in np.eye(core.size)
        ]
    )
    expected = jacobian @ np.linalg.lstsq(jacobian, tensor.ravel(), rcond=1e-9)[0]
    found = jacobian @ np.concatenate([part.ravel() for part in manifold.projection(point, tensor)])
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def slopes(manifold: FixedRankTT, seed: int) -> tuple[float, float]:
    """Of a sampled cost that is not quadratic, at a random point with entries of about 1."""
    rng, shape = np.random.default_rng(seed), manifold.shape
    point = manifold.random_point(rng)
    point[-1] *= math.sqrt(math.prod(shape)) / np.linalg.norm(point[-1])
    indices, phases = rng.integers(shape, size=(SAMPLES, len(shape))), rng.normal(size=SAMPLES)

    @pymanopt.function.autograd(manifold)
    def cost(*cores: np.ndarray) -> float:
        return anp.sum(anp.sin(tt_entries(cores, indices) - phases))

    problem = pymanopt.Problem(manifold, cost)
    return mtc.check_gradient(problem, point).slope, mtc.check_hessian(problem, point).slope


def accuracy_rows() -> Iterator[list[object]]:
    for shape, rank in CASES:
        manifold, error = FixedRankTT(shape, rank), "Too large"
        found = np.array([slopes(manifold, seed) for seed in range(DRAWS)])
        if math.prod(shape) <= DENSE_LIMIT:
            error = max(projection_error(manifold, seed) for seed in range(DRAWS))
        name = shape_name(shape) if len(set(shape)) > 1 else f"{len(shape)} modes of {shape[0]}"
        yield [name, max(manifold.rank), *(span(column, 3) for column in found.T), error]


def growth_rows() -> Iterator[list[object]]:
    for order in (10, 30, 100):
        manifold = FixedRankTT((10,) * order, 5)
        x, y = manifold.random_point(0), manifold.random_point(1)
        v = manifold.random_tangent_vector(x, 2)
        calls = [
            partial(manifold.retraction, x, v),
            partial(manifold.transport, x, y, v),
            partial(manifold.euclidean_to_riemannian_hessian, x, y, y, v),
        ]
        seconds = median_times(*calls, repeats=25, timer=cpu_timed)
        yield [order, *(1e3 * each / order for each in seconds)]


def accuracy() -> None:
    columns = ["Shape", "Largest rank", "Gradient's slope", "Hessian's slope", "Projection's error"]
    print_table(f"Over {DRAWS} random points", columns, accuracy_rows())


@threads(1)
def growth() -> None:
    print_table(
        "Milliseconds a core", ["Order", "Retraction", "Transport", "Hessian"], growth_rows()
    )


if __name__ == "__main__":
    run_parts(__doc__, {"accuracy": accuracy, "growth": growth})
