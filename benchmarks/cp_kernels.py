"""CP's kernels beside their bounds, and on two threads. A part of `benchmarks.kernels`."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numba
import numpy as np

import manifold_tc as mtc
from manifold_tc.backends.cp import kernels
from manifold_tc.backends.cp.blocks import CPBlocks
from manifold_tc.backends.cp.kernels.products import prefetch_rows
from manifold_tc.backends.cp.kernels.slices import Slices, slice_layouts
from manifold_tc.backends.cp.penalty import CPPenalty
from manifold_tc.kernels.deferred import without_stand_ins
from manifold_tc.kernels.simd.unrolling import Code, Variable, unrolled

from .harness import median_times, threads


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

    return numba.njit(without_stand_ins(lambda stack, others, values: read(stack, others, values)))


@threads(1)
def bounds(obs: mtc.Observations) -> dict[str, tuple[float, float]]:
    """For each kernel and rank, its seconds for one mode and those of its bound."""
    shape, found = obs.shape, {}
    layouts = slice_layouts(obs.indices, obs.values, None, shape)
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
        *ours, moving, product = median_times(
            *(lambda job=job: [job(slices) for slices in layouts] for job, _ in jobs.values()),
            move,
            lambda: square @ square,
            repeats=3 if rank > 20 else 5,
        )
        for (job, (_, work)), seconds in zip(jobs.items(), ours, strict=True):
            arithmetic = entries * work * product / 700**3
            found[f"CP {job}, rank {rank}"] = seconds / 3, max(moving / 3, arithmetic)
    return dict(sorted(found.items()))


@numba.njit(nogil=True, fastmath=True)
def _plain_loop(numbers: np.ndarray, repeats: int) -> float:
    total = 0.0
    for _ in range(repeats):
        for position in range(len(numbers)):
            total += numbers[position] * numbers[position]
    return total


def gains(obs: mtc.Observations) -> dict[str, tuple[float, float]]:
    """For each rank, what a sweep gains by a second thread, and what a plain loop does."""
    blocks, pool = CPBlocks(obs, mtc.Squared(), CPPenalty(1.0)), ThreadPoolExecutor(2)
    numbers, found = np.ones(2048), {}

    def plain(count: int) -> None:
        list(pool.map(_plain_loop, [numbers] * count, [2_000_000 // count] * count))

    for rank in (10, 20):
        stack, seconds = random_stack(obs.shape, rank), []
        for count in (1, 2):
            with threads(count):
                seconds.append(median_times(partial(blocks.sweep, stack), partial(plain, count)))
        found[f"CP sweep, rank {rank}"] = tuple(np.divide(*seconds))
    return found
