"""Compiled loops over the slices of one mode of a CP model.

Each takes the runs ``first`` to ``last`` of a `Slices` layout. A run is ``(start, stop, row,
slot)``: entries of one slice. A heavy slice is cut into several runs, so that threads can share
it; each of those has a slot for its partial sums, and every other run has the slot -1.

A row's normal equations travel *packed*: the upper triangle of ``Σ w z zᵀ`` row by row, each row
followed by its element of ``Σ w y z``.
"""

from __future__ import annotations

import numpy as np

from . import cp_tiles as tiles
from .cp_tiles import PANEL
from .runtime import kernel

Array = np.ndarray
NARROW_RUN = 512  # entries summed in the working precision before they join the float64 sums


@kernel
def accumulate(
    stack: Array,
    others: Array,
    targets: Array,
    roots: Array,
    start: int,
    stop: int,
    rank: int,
    block: Array,
    gram: Array,
) -> None:
    """Set ``gram`` to a run's normal equations. Row 0 of ``block`` marks the target's column."""
    tiles.clear(gram)
    step = NARROW_RUN if rank <= 11 else len(block)
    for low in range(start, stop, step):
        high = min(low + step, stop)
        if rank <= 3:
            tiles.add_rank3(stack, others, targets, roots, low, high, block, gram)
        elif rank <= 5:
            tiles.add_rank5(stack, others, targets, roots, low, high, block, gram)
        elif rank <= 7:
            tiles.add_rank7(stack, others, targets, roots, low, high, block, gram)
        elif rank <= 11:
            tiles.add_rank11(stack, others, targets, roots, low, high, block, gram)
        else:
            tiles.gather(stack, others, targets, roots, low, high, rank, block)
            for row in range(0, rank, PANEL):
                tiles.add_panel(block, high - low, row, gram)


@kernel
def solve(
    gram: Array,
    count: int,
    row: int,
    ridge: Array,
    shared: Array,
    fixed: Array,
    noise: Array,
    epsilon: float,
    work: Array,
    factor: Array,
) -> float:
    """Minimise ``½ aᵀ(H + shared + diag(ridge))a - bᵀa`` over ``a = factor[row]``.

    Returns ``bᵀa``. The columns ``fixed`` keep their values. ``epsilon`` is the rounding error of
    the sums in ``gram``, which is overwritten.
    """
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
        work[1, i] = 16 * epsilon * gram[i, i]

    # The right side is the last column, so factorising also substitutes forwards.
    explained = 0.0
    for top in range(0, rank, PANEL):
        if top > 0:
            tiles.subtract_panel(gram, top, top, gram)
        for i in range(top, min(top + PANEL, rank)):
            # A pivot lost in rounding marks a column that the others span: it gets the value 0.
            scale = 1 / np.sqrt(gram[i, i]) if gram[i, i] > work[1, i] else 0.0
            work[1, i] = scale
            tiles.eliminate(gram, top, i, scale)
            explained += gram[i, rank] ** 2
    for i in range(rank - 1, -1, -1):
        beyond = i - i % PANEL + PANEL
        value = gram[i, rank] + (noise[row, i] if len(noise) else 0.0)
        if beyond < rank:
            value -= tiles.row_dot(gram, i, beyond, work)
        for j in range(min(beyond, rank) - 1, i, -1):
            value -= gram[i, j] * work[0, j]
        work[0, i] = value * work[1, i]
    for held in fixed:
        work[0, held] = factor[row, held]
    for i in range(rank):
        factor[row, i] = work[0, i]
    return explained


@kernel
def update_runs(
    first: int,
    last: int,
    runs: Array,
    stack: Array,
    others: Array,
    targets: Array,
    roots: Array,
    ridge: Array,
    shared: Array,
    fixed: Array,
    noise: Array,
    epsilon: float,
    block: Array,
    gram: Array,
    work: Array,
    packed: Array,
    factor: Array,
    explained: Array,
) -> None:
    """Solve for the row of each run without a slot, and pack the equations of the others."""
    rank = ridge.shape[1]
    for run in range(first, last):
        start, stop, row, slot = runs[run, 0], runs[run, 1], runs[run, 2], runs[run, 3]
        accumulate(stack, others, targets, roots, start, stop, rank, block, gram)
        if slot < 0:
            explained[row] = solve(
                gram, stop - start, row, ridge, shared, fixed, noise, epsilon, work, factor
            )
            continue
        place = 0
        for i in range(rank):
            for j in range(i, rank + 1):
                packed[slot, place] = gram[i, j]
                place += 1


@kernel
def solve_packed(
    first: int,
    last: int,
    rows: Array,
    counts: Array,
    packed: Array,
    ridge: Array,
    shared: Array,
    fixed: Array,
    noise: Array,
    epsilon: float,
    gram: Array,
    work: Array,
    factor: Array,
    explained: Array,
) -> None:
    """Solve for ``factor[rows]`` from their packed normal equations."""
    rank = ridge.shape[1]
    for slot in range(first, last):
        tiles.clear(gram)
        place = 0
        for i in range(rank):
            for j in range(i, rank + 1):
                gram[i, j] = packed[slot, place]
                place += 1
        row = rows[slot]
        explained[row] = solve(
            gram, counts[slot], row, ridge, shared, fixed, noise, epsilon, work, factor
        )


@kernel
def evaluate_runs(
    first: int,
    last: int,
    runs: Array,
    stack: Array,
    others: Array,
    targets: Array,
    roots: Array,
    offset: int,
    values: Array,
    errors: Array,
) -> None:
    """Each run's weighted squared error, and the model's ``values`` unless that is empty."""
    for run in range(first, last):
        start, stop, row = runs[run, 0], runs[run, 1], offset + runs[run, 2]
        errors[run] = tiles.model_values(stack, others, targets, roots, start, stop, row, values)


@kernel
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
    """Each run's share of the gradient, or of a Hessian product if there is a ``direction``."""
    for run in range(first, last):
        start, stop, row = runs[run, 0], runs[run, 1], offset + runs[run, 2]
        tiles.add_derivative(
            stack, direction, others, slopes, curvatures, start, stop, row, scratch, out, run
        )
