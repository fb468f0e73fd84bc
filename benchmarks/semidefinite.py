"""Semidefinite programs from rank 1: Lovász numbers, and max-cut beside CVXPY with SCS."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse

import manifold_tc as mtc
from manifold_tc.manifolds import Spectrahedron, matmul

from .harness import cpu_timed, in_fresh_process, print_table, run_parts, threads

TOL = 1e-6
PAIRS = list(itertools.combinations(range(5), 2))
SQUARES = {k * k % 61 for k in range(1, 61)}
#: Each graph's vertices, its edges, and its Lovász number.
GRAPHS: dict[str, tuple[int, Callable[[int, int], bool], float]] = {
    "5-cycle": (5, lambda a, b: a - b in (1, 4), 5**0.5),
    "Petersen": (10, lambda a, b: not set(PAIRS[a]) & set(PAIRS[b]), 4.0),
    "Paley 61": (61, lambda a, b: a - b in SQUARES, 61**0.5),
}


def problem_of(manifold: Any, cost: Callable[..., Any]) -> pymanopt.Problem:
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


def lovasz_row(name: str) -> list[Any]:
    size, is_edge, number = GRAPHS[name]
    rows, columns = np.array([(a, b) for a in range(size) for b in range(a) if is_edge(a, b)]).T
    total = problem_of(Spectrahedron(size, 1), lambda u: -anp.sum(u.sum(axis=0) ** 2))
    problem = mtc.constrained(total, equal=lambda u: (u @ u.T)[rows, columns])
    found, seconds = cpu_timed(mtc.minimize, problem, grow_rank=True)
    error = abs(found.cost + number)
    return [name, error, found.gap, found.violation, found.point.shape[1], seconds]


@threads(1)
def lovasz() -> None:
    header = ["Graph", "Error", "Gap", "Violation", "Rank", "Seconds"]
    print_table("Lovász numbers", header, map(lovasz_row, GRAPHS))


def random_laplacian(size: int, degree: int) -> Any:
    """The Laplacian of a random graph with about this mean degree."""
    ends = np.random.default_rng(0).integers(size, size=(2, size * degree // 2))
    edges = scipy.sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), shape=(size, size))
    return scipy.sparse.csr_array(scipy.sparse.csgraph.laplacian(edges + edges.T))


def relaxation(laplacian: Any, tol: float | None) -> mtc.Solution:
    manifold = pymanopt.manifolds.Elliptope(laplacian.shape[0], 1)
    problem = problem_of(manifold, lambda u: -anp.sum(u * matmul(laplacian, u)) / 4)
    return mtc.minimize(problem, grow_rank=True, tol=tol)


def by_scs(laplacian: Any) -> float:
    import cvxpy as cp

    x = cp.Variable(laplacian.shape, PSD=True)
    cost = -cp.sum(cp.multiply(laplacian, x)) / 4
    return cp.Problem(cp.Minimize(cost), [cp.diag(x) == 1]).solve("SCS", eps=TOL)


def cut_rows() -> Iterator[list[Any]]:
    for size in (100, 500):
        laplacian = random_laplacian(size, 10)
        optimum = relaxation(laplacian, 1e-11).cost
        found, seconds = cpu_timed(relaxation, laplacian, TOL)
        value, their_seconds = cpu_timed(by_scs, laplacian)
        errors = [abs(cost / optimum - 1) for cost in (found.cost, value)]
        yield [size, seconds, errors[0], their_seconds, errors[1], their_seconds / seconds]


@threads(1)
def cut() -> None:
    header = ["Vertices", "Seconds", "Error", "SCS's seconds", "SCS's error", "Ratio"]
    print_table("Max-cut's relaxation", header, cut_rows())


@threads(1)
def large_row() -> list[Any]:
    found, seconds = cpu_timed(relaxation, random_laplacian(10_000, 6), TOL)
    return [found.status.name, found.gap / abs(found.cost), found.point.shape[1], seconds]


def large() -> None:
    row, peak = in_fresh_process(large_row)
    header = ["Status", "Relative gap", "Rank", "Seconds", "Peak MB"]
    print_table("Max-cut on 10,000 vertices", header, [[*row, peak / 1e6]])


if __name__ == "__main__":
    run_parts(__doc__, {"lovasz": lovasz, "cut": cut, "large": large})
