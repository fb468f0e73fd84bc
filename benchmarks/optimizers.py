"""`minimize` beside pymanopt's own optimizers: the time to the same cost, from the same starts.

Run ``python -m benchmarks.optimizers``. Each solver has its default settings and the same
`pymanopt.Problem`, with derivatives by autograd unless the name says "by hand". The target is the
least cost that any solver reaches, plus 1e-10 of the way from there to the start's. A first run
finds the iteration that meets it, and the timed runs stop there. Times are CPU times on one
thread, and each figure is the median over the draws.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Grassmann, PSDFixedRank, Sphere, Stiefel
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import manifold_tc as mtc
from manifold_tc.manifolds import FixedRankTucker, Spectrahedron, tucker_dense
from manifold_tc.manifolds.support import draw

from .harness import cpu_timed, median_times, print_table, run_parts, threads

DRAWS, REPEATS, ACCURACY = 5, 3, 1e-10
PEERS = {"trust_regions": TrustRegions, "conjugate_gradients": ConjugateGradient}


def _symmetric(rng: np.random.Generator, size: int) -> np.ndarray:
    matrix = rng.normal(size=(size, size))
    return (matrix + matrix.T) / 2


def _by_autograd(manifold: Any, cost: Callable[..., float]) -> pymanopt.Problem:
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def eigenvector(rng: np.random.Generator) -> pymanopt.Problem:
    matrix = _symmetric(rng, 500)
    return _by_autograd(Sphere(500), lambda x: -x @ matrix @ x)


def eigenvector_by_hand(rng: np.random.Generator) -> pymanopt.Problem:
    matrix, manifold = _symmetric(rng, 500), Sphere(500)
    plain = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        plain(lambda x: -x @ matrix @ x),
        euclidean_gradient=plain(lambda x: -2 * (matrix @ x)),
        euclidean_hessian=plain(lambda x, v: -2 * (matrix @ v)),
    )


def subspace(rng: np.random.Generator) -> pymanopt.Problem:
    matrix = _symmetric(rng, 128)
    return _by_autograd(Grassmann(128, 3), lambda x: -anp.trace(x.T @ matrix @ x))


def brockett(rng: np.random.Generator) -> pymanopt.Problem:
    matrix, weights = _symmetric(rng, 50), np.arange(1.0, 4)
    return _by_autograd(Stiefel(50, 3), lambda x: anp.sum(weights * x * (matrix @ x)))


def low_rank(rng: np.random.Generator) -> pymanopt.Problem:
    factor = rng.normal(size=(200, 5))
    matrix = factor @ factor.T + 0.1 * _symmetric(rng, 200)
    return _by_autograd(PSDFixedRank(200, 5), lambda y: anp.sum((y @ y.T - matrix) ** 2))


def tucker(rng: np.random.Generator) -> pymanopt.Problem:
    shape = (20, 20, 20)
    truth = mtc.CPTensor([rng.normal(size=(n, 3)) for n in shape]).to_dense()
    data, weights = truth + 0.1 * rng.normal(size=shape), rng.uniform(0.1, 1, shape)

    def cost(core: np.ndarray, u1: np.ndarray, u2: np.ndarray, u3: np.ndarray) -> float:
        return 0.5 * anp.sum(weights * (tucker_dense(core, [u1, u2, u3]) - data) ** 2)

    return _by_autograd(FixedRankTucker(shape, 3), cost)


def sparse_pca(rng: np.random.Generator) -> pymanopt.Problem:
    samples = rng.normal(size=(100, 50))
    covariance = samples.T @ samples / 100

    def cost(u: np.ndarray) -> float:
        matrix = u @ u.T
        return 0.1 * anp.sum(anp.sqrt(matrix**2 + 1e-4)) - anp.sum(covariance * matrix)

    return _by_autograd(Spectrahedron(50, 4), cost)


PROBLEMS = {
    "Eigenvector, Sphere(500)": eigenvector,
    "The same, by hand": eigenvector_by_hand,
    "Invariant subspace, Grassmann(128, 3)": subspace,
    "Brockett cost, Stiefel(50, 3)": brockett,
    "Low-rank matrix, PSDFixedRank(200, 5)": low_rank,
    "Weighted fit, FixedRankTucker(20³, 3)": tucker,
    "Sparse PCA, Spectrahedron(50, 4)": sparse_pca,
}


def _ours(name: str, problem: pymanopt.Problem, start: Any, limit: int | None) -> list[float]:
    """The cost after each iteration."""
    return [r.cost for r in mtc.minimize(problem, name, init=start, max_iterations=limit).history]


def _theirs(name: str, problem: pymanopt.Problem, start: Any, limit: int | None) -> list[float]:
    """The same from pymanopt. Without a limit, it is watched through the points that it accepts."""
    if limit is not None:
        # Its conjugate gradients count the start as an iteration.
        extra = name == "conjugate_gradients"
        PEERS[name](verbosity=0, max_iterations=limit + extra).run(problem, initial_point=start)
        return []
    if name == "conjugate_gradients":
        result = ConjugateGradient(verbosity=0, log_verbosity=1).run(problem, initial_point=start)
        return result.log["iterations"]["cost"][1:]
    costs: list[float] = []

    class Watched(TrustRegions):  # it keeps no log
        def _truncated_conjugate_gradient(self, problem: Any, point: Any, *rest: Any) -> Any:
            costs.append(problem.cost(point))
            return super()._truncated_conjugate_gradient(problem, point, *rest)

    result = Watched(verbosity=0).run(problem, initial_point=start)
    return [*costs[1:], result.cost]


def _race(build: Callable[[np.random.Generator], pymanopt.Problem], seed: int) -> list[float]:
    """Each solver's milliseconds to the target, infinite if it stops short of it."""
    rng = np.random.default_rng(seed)
    problem = build(rng)
    start = draw(problem.manifold.random_point, rng)
    solvers = [partial(side, name, problem, start) for name in PEERS for side in (_theirs, _ours)]
    solvers.append(partial(_ours, "lbfgs", problem, start))
    paths = [np.array(solver(None)) for solver in solvers]
    least = min(path.min() for path in paths)
    target = least + ACCURACY * (problem.cost(start) - least)
    calls = {
        index: partial(solver, int(np.argmax(path <= target)) + 1)
        for index, (solver, path) in enumerate(zip(solvers, paths, strict=True))
        if path.min() <= target
    }
    seconds = median_times(*calls.values(), repeats=REPEATS, timer=cpu_timed)
    reached = dict(zip(calls, seconds, strict=True))
    return [1e3 * reached.get(index, math.inf) for index in range(len(solvers))]


def _row(name: str) -> list[str]:
    times = np.array([_race(PROBLEMS[name], seed) for seed in range(DRAWS)])
    medians = [f"{median:.1f}" for median in np.median(times, axis=0)]
    gains = [f"{np.median(times[:, k] / times[:, k + 1]):.2f}" for k in (0, 2)]
    return [name, *medians[:2], gains[0], *medians[2:4], gains[1], medians[4]]


@threads(1)
def speed() -> None:
    header = ["Problem", "Their TR", "Our TR", "Ratio", "Their CG", "Our CG", "Ratio", "L-BFGS"]
    print_table("Milliseconds to the same cost", header, map(_row, PROBLEMS))


if __name__ == "__main__":
    run_parts(__doc__, {"speed": speed})
