"""CP's kernels beside their bounds, beside implicit and on two threads; the sparse layouts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

import manifold_tc as mtc
from manifold_tc.backends.cp import kernels
from manifold_tc.backends.cp.blocks import CPBlocks
from manifold_tc.backends.cp.kernels.products import prefetch_rows
from manifold_tc.backends.cp.kernels.slices import Slices, slice_layouts
from manifold_tc.backends.cp.penalty import CPPenalty
from manifold_tc.kernels.runtime import THREADS_VARIABLE
from manifold_tc.kernels.simd.unrolling import Code, Variable, unrolled

from .harness import print_table, run_parts, timed
from .layouts import compare_layouts
from .ratings import EXPONENTS, SHAPE, ratings, zipf_indices


def best_times(*functions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """The least time of each function. They take turns, so a busy spell slows them alike."""
    return np.min([[timed(f)[1] for f in functions] for _ in range(repeats + 1)], axis=0).tolist()


def use_threads(count: int) -> None:
    os.environ[THREADS_VARIABLE] = str(count)


def random_stack(shape: tuple[int, ...], rank: int, dtype: str = "float64") -> kernels.Stack:
    rng = np.random.default_rng(0)
    return kernels.Stack.of([rng.normal(size=(size, rank)) for size in shape], dtype)


def _reader(vectors: int) -> Any:
    """A loop that reads each entry's value and factor rows, and only adds them up."""

    @unrolled
    def read(code: Code, stack: Any, others: Any, values: Any) -> Any:
        count, width = others.shape[1], stack.shape[1]
        sums = [Variable(stack.zeros()) for _ in range(2 * vectors + 1)]
        with code.loop(0, values.size) as entry:
            prefetch_rows(stack, others, entry, [0, width - 1], width)
            sums[-1].value = sums[-1].value + values[entry].splat(stack.lanes)
            for position in range(2):
                start = others[entry * count + position] * width
                for v, total in enumerate(sums[position * vectors :][:vectors]):
                    total.value = total.value + stack.vector(start + v * stack.lanes)
        return sum((total.value for total in sums), stack.zeros()).sum()

    return numba.njit(lambda stack, others, values: read(stack, others, values))


def _bound_rows(name: str, layouts: list[Slices], shape: tuple[int, ...]) -> Iterator[list[Any]]:
    entries, square = len(layouts[0].values), np.ones((700, 700))
    for rank in (10, 20, 60):
        stack = random_stack(shape, rank)
        read, penalty = _reader(stack.array.shape[1] // 4), kernels.RowPenalty(np.ones((1, rank)))
        scratch = stack.copy()

        def move(stack: Any = stack, read: Any = read) -> None:
            for slices in layouts:
                read(stack.array, slices.others, slices.values)

        rows = sum(len(slices.rows) for slices in layouts) / (3 * entries)
        # Multiply-adds for each entry of one mode, without padding.
        jobs: dict[str, tuple[Callable[[Slices], Any], float]] = {
            "row solves": (
                lambda s, a=stack, p=penalty, out=scratch: kernels.solve_rows(
                    s, a, p, out.block(s.mode)
                ),
                rank * (rank + 5) / 2 + rows * (rank**3 / 6 + rank**2),
            ),
            "cost": (partial(kernels.squared_error, stack=stack), 2 * rank),
            "gradient": (lambda s, a=stack: kernels.derivative_rows(s, a, s.values), 2 * rank),
        }
        *ours, moving, product = best_times(
            *(lambda job=job: [job(slices) for slices in layouts] for job, _ in jobs.values()),
            move,
            lambda: square @ square,
            repeats=2 if rank > 20 else 4,
        )
        for (job, (_, work)), seconds in zip(jobs.items(), ours, strict=True):
            times = np.array([seconds, moving, 3 * entries * work * product / 700**3])
            yield [
                name,
                rank,
                job,
                *(1e9 * times / (3 * entries)).round(1),
                round(seconds / times[1:].max(), 2),
            ]


def bounds(count: int = 10_000_000) -> None:
    use_threads(1)

    def rows() -> Iterator[list[Any]]:
        rng = np.random.default_rng(0)
        shape = (242, 320, 167)
        indices = np.argwhere(rng.random(shape) < 0.1)
        layouts = slice_layouts(indices, rng.normal(size=len(indices)), None, shape)
        yield from _bound_rows("242×320×167", layouts, shape)
        indices = zipf_indices(SHAPE, count, EXPONENTS, rng)
        layouts = slice_layouts(indices, rng.normal(size=count), None, SHAPE)
        yield from _bound_rows("ratings", layouts, SHAPE)

    header = ["Tensor", "Rank", "Kernel", "Ours", "Moving the data", "At BLAS speed", "Ratio"]
    with threadpool_limits(1):
        print_table("Nanoseconds an entry and mode, one thread", header, rows())


def implicit() -> None:
    from implicit.cpu import _als

    rng, shape = np.random.default_rng(0), SHAPE[:2]
    indices = zipf_indices(shape, 2_000_000, EXPONENTS[:2], rng)
    obs = mtc.Observations(indices, rng.uniform(1, 5, len(indices)), shape)
    by_user = sparse.csr_matrix((obs.values.astype(np.float32), tuple(indices.T)), shape)
    by_item, blocks = by_user.T.tocsr(), CPBlocks(obs, mtc.Squared(), CPPenalty(0.1))

    def row(rank: int, threads: int) -> list[Any]:
        use_threads(threads)
        users, items = (rng.random((size, rank), np.float32) for size in shape)

        def theirs() -> None:
            # The two calls of one iteration of AlternatingLeastSquares(use_cg=False).
            _als.least_squares(by_user, users, items, 0.1, num_threads=threads)
            _als.least_squares(by_item, items, users, 0.1, num_threads=threads)

        stacks = [random_stack(shape, rank, dtype) for dtype in ("float32", "float64")]
        times = best_times(theirs, *(partial(blocks.sweep, s) for s in stacks), repeats=1)
        return [rank, threads, *times, round(times[0] / times[1], 1)]

    header = ["Rank", "Threads", "implicit (float32)", "Ours, float32", "Ours, float64", "Speed-up"]
    with threadpool_limits(1, "blas"):
        rows = (row(rank, threads) for rank in (10, 32, 64) for threads in (1, 2))
        print_table("Seconds a sweep, two million entries of 71567×10681", header, rows)


@numba.njit(nogil=True, fastmath=True)
def _plain_loop(numbers: np.ndarray, repeats: int) -> float:
    total = 0.0
    for _ in range(repeats):
        for position in range(len(numbers)):
            total += numbers[position] * numbers[position]
    return total


def threads() -> None:
    obs, numbers = ratings().observations(), np.ones(2048)
    blocks, pool = CPBlocks(obs, mtc.Squared(), CPPenalty(1.0)), ThreadPoolExecutor(2)

    def plain(count: int) -> None:
        list(pool.map(_plain_loop, [numbers] * count, [2_000_000 // count] * count))

    def row(rank: int) -> list[Any]:
        stack = random_stack(SHAPE, rank)

        def sweep(count: int) -> None:
            use_threads(count)
            blocks.sweep(stack)

        times = best_times(*(partial(f, count) for f in (sweep, plain) for count in (1, 2)))
        ours, reference = times[0] / times[1], times[2] / times[3]
        return [rank, *times[:2], round(ours, 2), round(reference, 2), f"{ours / reference:.0%}"]

    header = ["Rank", "One thread", "Two", "Speed-up", "A plain loop's", "Share"]
    with threadpool_limits(1):
        print_table("Seconds a sweep on ten million ratings", header, map(row, (10, 20)))


if __name__ == "__main__":
    run_parts(
        __doc__,
        {"bounds": bounds, "implicit": implicit, "threads": threads, "layouts": compare_layouts},
    )
