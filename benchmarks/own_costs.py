"""The time of a least-squares cost of one's own, beside that of the built-in problem."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import autograd.numpy as anp
import numpy as np
import pymanopt

import manifold_tc as mtc
from manifold_tc.manifolds import cp_entries, tt_entries, tucker_entries
from manifold_tc.manifolds.support import draw
from manifold_tc.problems.points import leaves
from manifold_tc.problems.riemannian import as_problem

from .harness import figure, median_times, print_table, run_parts, threads

RANK = 5
POINTS = 8  # more points and directions than anything remembers, so each result is computed anew
#: Each method, its helper, the shape and the number of entries.
CASES: dict[str, tuple[Any, Callable[..., Any], tuple[int, ...], int]] = {
    "`tucker_entries`, 200³": (
        mtc.Tucker,
        lambda arrays, indices: tucker_entries(arrays[0], arrays[1:], indices),
        (200,) * 3,
        200_000,
    ),
    "`tt_entries`, 10⁸": (mtc.TT, tt_entries, (10,) * 8, 50_000),
    "`cp_entries`, 200³": (mtc.CP, cp_entries, (200,) * 3, 200_000),
}


def problems(method: Any, entries: Callable[..., Any], shape: tuple[int, ...], count: int) -> tuple:
    """The built-in problem, and the same cost by the helper, on entries in a random order."""
    rng = np.random.default_rng(0)
    cells = rng.choice(np.prod(shape), count, replace=False)
    indices, values = np.column_stack(np.unravel_index(cells, shape)), rng.normal(size=count)
    built_in = method(rank=RANK, reg=0).problem(mtc.Observations(indices, values, shape))

    @pymanopt.function.autograd(built_in.manifold)
    def cost(*arrays: Any) -> Any:
        return 0.5 * anp.sum((entries(arrays, indices) - values) ** 2)

    return built_in, pymanopt.Problem(built_in.manifold, cost)


def _processor_timed(function: Callable[[], Any]) -> tuple[None, float]:
    """The mean processor seconds of a call, over one round of the points."""
    began = time.process_time()
    for _ in range(POINTS):
        function()
    return None, (time.process_time() - began) / POINTS


def _difference(found: Any, expected: Any) -> float:
    """The relative difference of two tangent vectors."""
    first, second = (np.concatenate([*map(np.ravel, leaves(each))]) for each in (found, expected))
    return float(np.linalg.norm(first - second) / np.linalg.norm(second))


def _rows(name: str) -> Iterator[list[Any]]:
    built_in, written = problems(*CASES[name])
    own = as_problem(written)
    rng = np.random.default_rng(1)
    points = [draw(built_in.manifold.random_point, rng) for _ in range(POINTS)]
    tangents = [built_in._random_direction(points[0], rng) for _ in range(POINTS)]

    def gradient(problem: Any) -> Callable[[], Any]:
        rounds = itertools.cycle(points)
        return lambda: problem.cost_and_gradient(next(rounds))[1]()

    def product(problem: Any) -> Callable[[], Any]:
        hessian = problem.hessian_at(points[0])
        rounds = itertools.cycle(tangents)
        return lambda: hessian(next(rounds))

    def plain_product(problem: Any) -> Callable[[], Any]:
        """As pymanopt's optimizers call it, on the user's problem itself."""
        rounds = itertools.cycle(tangents)
        hessian = (written if problem is own else problem).riemannian_hessian
        return lambda: hessian(points[0], next(rounds))

    jobs = {
        "Cost and gradient": gradient,
        "Hessian product": product,
        "The same, by pymanopt": plain_product,
    }
    for label, job in jobs.items():
        calls = job(built_in), job(own)
        difference = _difference(calls[1](), calls[0]())
        theirs, ours = median_times(*calls, repeats=7, timer=_processor_timed)
        yield [name, label, 1e3 * theirs, 1e3 * ours, figure(ours / theirs, 2), difference]


@threads(1)
def derivatives() -> None:
    """Time both as the solvers call them, with Hessian products at one point."""
    header = ["Helper", "Work", "Built in (ms)", "Own (ms)", "Ratio", "Relative difference"]
    rows = itertools.chain.from_iterable(map(_rows, CASES))
    print_table(f"A least-squares cost at rank {RANK}", header, rows)


if __name__ == "__main__":
    run_parts(__doc__, {"derivatives": derivatives})
