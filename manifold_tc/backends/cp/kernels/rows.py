"""Compiled loops over the slices of one mode of a CP model.

Each takes the runs ``first`` to ``last`` of a `Slices` layout. A run is ``(start, stop, row,
slot)``: entries of one slice. A heavy slice is cut into several runs, so that threads can share
it; each of those has a slot for its partial sums, and every other run has the slot -1.

A row's normal equations travel *packed*: the upper triangle of ``Σ w z zᵀ`` row by row, each row
followed by its element of ``Σ w y z``.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.runtime import lean_kernel

from .products import add_gradient, add_hessian, add_values
from .tiles import (
    PANEL,
    add_panel,
    add_rank3,
    add_rank7,
    add_rank11,
    clear,
    eliminate,
    gather,
    substitute,
    subtract_panel,
)

Array = np.ndarray
#: The stacked factors, and the `others`, `values` and `roots` of `Slices`.
Entries = tuple[Array, Array, Array, Array]
#: The fields of a `RowPenalty`, and the rounding error of the sums.
Penalty = tuple[Array, Array, Array, Array, float]
BATCH = 128  # entries summed in the working precision before they join the float64 sums


@lean_kernel
def solve(gram: Array, count: int, row: int, penalty: Penalty, work: Array, factor: Array) -> float:
    """Minimise ``½ aᵀ(H + shared + diag(ridge))a - bᵀa`` over ``a = factor[row]``.

    Returns ``bᵀa``. The columns ``fixed`` keep their values, and ``gram`` is overwritten.
    """
    ridge, shared, fixed, noise, epsilon = penalty
    rank = ridge.shape[1]
    for i in range(len(shared)):
        for j in range(i, rank):
            gram[i, j] += shared[i, j]
    damping = 0.0
    if count < rank:
        # Too few entries to pin the row down: lean towards the solution of least norm.
        for i in range(rank):
            damping += gram[i, i]
        damping *= np.sqrt(epsilon) / (64 * rank)
    for i in range(rank):
        gram[i, i] += max(ridge[min(row, len(ridge) - 1), i], damping)
    for held in fixed:
        for i in range(rank):
            upper, right = min(i, held), max(i, held)
            gram[i, rank] -= gram[upper, right] * factor[row, held]
            gram[upper, right] = 0.0
    for i in range(rank):
        work[0, i] = noise[row, i] if len(noise) else 0.0
        work[1, i] = 16 * epsilon * gram[i, i]
    for i in range(rank, len(gram)):
        work[0, i], work[1, i] = 0.0, np.inf  # padding never makes a pivot

    # The right side is the last column, so factorising also substitutes forwards.
    for top in range(0, rank, PANEL):
        if top > 0:
            subtract_panel(gram, top)
        eliminate(gram, top, work)
    for top in range((rank - 1) // PANEL * PANEL, -1, -PANEL):
        substitute(gram, top, rank, work)
    explained = 0.0
    for i in range(rank):
        explained += gram[i, rank] ** 2
    for held in fixed:
        work[0, held] = factor[row, held]
    for i in range(rank):
        factor[row, i] = work[0, i]
    return explained


@lean_kernel
def update_runs(
    first: int,
    last: int,
    runs: Array,
    entries: Entries,
    penalty: Penalty,
    marker: Array,
    block: Array,
    gram: Array,
    work: Array,
    packed: Array,
    factor: Array,
    explained: Array,
) -> None:
    """Solve for the row of each run without a slot, and pack the equations of the others.

    `marker` is 1 in the column of the target. `block`, `gram` and `work` are scratch space.
    """
    rank = penalty[0].shape[1]
    for run in range(first, last):
        start, stop, row, slot = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        clear(gram)
        step = 4 * BATCH if rank <= 11 else BATCH
        for low in range(start, stop, step):
            high = min(low + step, stop)
            if rank <= 3:
                add_rank3(entries, low, high, marker, gram)
            elif rank <= 7:
                add_rank7(entries, low, high, marker, gram)
            elif rank <= 11:
                add_rank11(entries, low, high, marker, gram)
            else:
                gather(entries, low, high, marker, block)
                for top in range(0, rank, PANEL):
                    add_panel(block, high - low, top, gram)
        if slot < 0:
            explained[row] = solve(gram, stop - start, row, penalty, work, factor)
            continue
        place = 0
        for i in range(rank):
            for j in range(i, rank + 1):
                packed[slot, place] = gram[i, j]
                place += 1


@lean_kernel
def solve_packed(
    first: int,
    last: int,
    rows: Array,
    counts: Array,
    packed: Array,
    penalty: Penalty,
    gram: Array,
    work: Array,
    factor: Array,
    explained: Array,
) -> None:
    """Solve for ``factor[rows]`` from their packed normal equations."""
    rank = penalty[0].shape[1]
    for slot in range(first, last):
        clear(gram)
        place = 0
        for i in range(rank):
            for j in range(i, rank + 1):
                gram[i, j] = packed[slot, place]
                place += 1
        row = rows[slot]
        explained[row] = solve(gram, counts[slot], row, penalty, work, factor)


@lean_kernel
def evaluate_runs(
    first: int, last: int, runs: Array, entries: Entries, offset: int, batch: Array, values: Array
) -> float:
    """Write the model's `values`, or if that is empty return the weighted squared error."""
    stack, others, targets, roots = entries
    error = 0.0
    for run in range(first, last):
        for low in range(runs[run, 0], runs[run, 1], len(batch)):
            high = min(low + len(batch), runs[run, 1])
            out = values[low:high] if len(values) else batch[: high - low]
            for i in range(len(out)):
                out[i] = 0.0
            add_values(stack, others, low, high, offset + runs[run, 2], out)
            if len(values):
                continue
            observed, root = targets[low:high], roots[low:high]
            for i in range(len(out)):
                error += ((out[i] - observed[i]) * (root[i] if len(root) else 1.0)) ** 2
    return error


@lean_kernel
def differentiate_runs(
    first: int,
    last: int,
    runs: Array,
    stack: Array,
    direction: Array,
    others: Array,
    slopes: Array,
    curvatures: Array,
    offset: int,
    scratch: Array,
    out: Array,
) -> None:
    """Each run's share of the gradient, or of a Hessian product if there is a `direction`."""
    for run in range(first, last):
        start, stop, row = runs[run, 0], runs[run, 1], offset + runs[run, 2]
        if len(direction):
            add_hessian(
                stack, direction, others, slopes, curvatures, start, stop, row, scratch, out, run
            )
            continue
        for low in range(start, stop, BATCH):
            add_gradient(stack, others, slopes, low, min(low + BATCH, stop), out, run)
