"""Compiled loops over the slices of one mode of a CP model.

For an entry with weight ``w`` and target ``y``, ``z`` is the elementwise product of its rows in
the other modes' factors. A row ``a`` of this mode's factor has the normal equations ``H a = b``,
with ``H = Σ w z zᵀ`` and ``b = Σ w y z`` over the entries of its slice.

Each loop takes the runs `first` to `last` of a `Slices` layout. A *run* is ``(start, stop, row,
slot)``: the entries from ``start`` to ``stop``, which lie in the slice ``row``. A heavy slice is
cut into several runs, so that threads can share it. Each of those has a *slot*, a row of an array
of partial sums; every other run has `NO_SLOT`.

``gram`` is a float64 scratch matrix of shape (width, width), with the upper triangle of ``H`` in
its first ``rank`` columns and ``b`` in the next. *Packed* equations are those elements row by row.
``work`` is scratch of shape (2, width), and ``bounded`` is scratch for non-negative rows.
"""

from __future__ import annotations

import numpy as np

from manifold_tc.kernels.nonnegative import Workspace, solve_nonnegative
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
#: The stacked factors; and for each entry its rows there, its target and its weight's square root.
Entries = tuple[Array, Array, Array, Array]
#: The fields of a `RowPenalty` in their order, and the rounding error of the sums.
Penalty = tuple[Array, Array, bool, Array, float]
#: Room for the whole of H, for b and for the solution, and the active-set method's own.
Bounded = tuple[Array, Array, Array, Workspace]
BATCH = 128  # entries summed in the working precision before they join the float64 sums
#: The columns of an array of runs.
START, STOP, ROW, SLOT = range(4)
NO_SLOT = -1


@lean_kernel
def solve(
    gram: Array,
    count: int,
    row: int,
    penalty: Penalty,
    work: Array,
    bounded: Bounded,
    factor: Array,
) -> float:
    """Minimise ``½ aᵀ(H + shared + diag(ridge))a − bᵀa`` over ``a = factor[row]``, by Cholesky.

    `gram` holds the sums over `count` entries, and is overwritten. With ``noise``, the row is the
    minimiser plus ``R⁻¹ noise[row]``, for the upper Cholesky factor ``R``. A ``nonnegative`` row is
    the nearest to that without a negative element, in the norm that ``R`` gives; without noise,
    that is the constrained minimiser. Returns the minimiser's ``bᵀa``.
    """
    ridge, shared, nonnegative, noise, epsilon = penalty
    rank = ridge.shape[1]

    # Add the penalty to H.
    for i in range(len(shared)):
        for j in range(i, rank):
            gram[i, j] += shared[i, j]
    damping = 0.0
    if count < rank:
        # Too few entries to pin the row down: lean towards the solution of least norm.
        for i in range(rank):
            damping += gram[i, i]
        damping *= np.sqrt(epsilon) / (64 * rank)
    ridge_row = min(row, len(ridge) - 1)  # a single row serves all
    for i in range(rank):
        gram[i, i] += max(ridge[ridge_row, i], damping)

    matrix, side, _, _ = bounded
    if nonnegative:
        for i in range(rank):
            side[i] = gram[i, rank]
            for j in range(i, rank):
                matrix[i, j] = matrix[j, i] = gram[i, j]
        if len(noise) == 0:
            return _solve_bounded(bounded, epsilon, row, factor)

    # work[0] starts as the noise and ends as the solution. work[1] has the least pivots that count.
    for i in range(rank):
        work[0, i] = noise[row, i] if len(noise) else 0.0
        work[1, i] = 16 * epsilon * gram[i, i]
    for i in range(rank, len(gram)):
        work[0, i] = 0.0
        work[1, i] = np.inf  # padding never makes a pivot

    # The right side is the last column, so factorising also substitutes forwards.
    for top in range(0, rank, PANEL):
        if top > 0:
            subtract_panel(gram, top)
        eliminate(gram, top, work)
    for top in range((rank - 1) // PANEL * PANEL, -1, -PANEL):
        substitute(gram, top, rank, work)

    if nonnegative:  # take the right side whose unconstrained solution is this draw
        for i in range(rank):
            side[i] = 0.0
            for j in range(rank):
                side[i] += matrix[i, j] * work[0, j]
        return _solve_bounded(bounded, epsilon, row, factor)

    explained = 0.0  # bᵀa is the squared norm of R⁻ᵀb
    for i in range(rank):
        explained += gram[i, rank] ** 2
    for i in range(rank):
        factor[row, i] = work[0, i]
    return explained


@lean_kernel
def _solve_bounded(bounded: Bounded, epsilon: float, row: int, factor: Array) -> float:
    """Replace ``factor[row]`` by the non-negative solution of the equations in `bounded`.

    The old row is the start. Returns ``bᵀa``.
    """
    matrix, side, solution, space = bounded
    for i in range(len(solution)):
        solution[i] = factor[row, i]
    solve_nonnegative(matrix, side, solution, epsilon, space)
    explained = 0.0
    for i in range(len(solution)):
        factor[row, i] = solution[i]
        explained += side[i] * solution[i]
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
    bounded: Bounded,
    packed: Array,
    factor: Array,
    explained: Array,
) -> None:
    """Build each run's normal equations. Solve them into `factor`, or pack them if it has a slot.

    Up to rank 11 the sums stay in registers. Above that, a batch of entries is gathered into
    `block` and added to `gram` a panel of rows at a time. `marker` is a row that is 1 in the column
    of the target. ``explained[row]`` receives what `solve` returns.
    """
    rank = penalty[0].shape[1]
    for run in range(first, last):
        start, stop = runs[run, START], runs[run, STOP]
        row, slot = runs[run, ROW], runs[run, SLOT]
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
        if slot == NO_SLOT:
            explained[row] = solve(gram, stop - start, row, penalty, work, bounded, factor)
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
    bounded: Bounded,
    factor: Array,
    explained: Array,
) -> None:
    """Solve for ``factor[rows[first:last]]`` from packed equations over `counts` entries each."""
    rank = penalty[0].shape[1]
    for slot in range(first, last):
        clear(gram)
        place = 0
        for i in range(rank):
            for j in range(i, rank + 1):
                gram[i, j] = packed[slot, place]
                place += 1
        row = rows[slot]
        explained[row] = solve(gram, counts[slot], row, penalty, work, bounded, factor)


@lean_kernel
def evaluate_runs(
    first: int, last: int, runs: Array, entries: Entries, offset: int, batch: Array, values: Array
) -> float:
    """Write the model's `values`, or if that is empty return the weighted squared error.

    `offset` is the first row of this mode's factor in the stack. For the error, the values pass
    through the small array `batch`, and so never leave the cache.
    """
    stack, others, targets, roots = entries
    error = 0.0
    for run in range(first, last):
        for low in range(runs[run, START], runs[run, STOP], len(batch)):
            high = min(low + len(batch), runs[run, STOP])
            out = values[low:high] if len(values) else batch[: high - low]
            for i in range(len(out)):
                out[i] = 0.0
            add_values(stack, others, low, high, offset + runs[run, ROW], out)
            if len(values):
                continue
            observed, root = targets[low:high], roots[low:high]
            for i in range(len(out)):
                root_weight = root[i] if len(root) else 1.0
                error += ((out[i] - observed[i]) * root_weight) ** 2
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
    """Add to ``out[run]`` the run's share of the gradient, ``Σ slope z``.

    Unless `direction` is empty, add that sum's derivative along it instead. `slopes` and
    `curvatures` are the loss's first two derivatives at each entry, and `offset` is the first row
    of this mode's factor in `stack`.
    """
    for run in range(first, last):
        start, stop = runs[run, START], runs[run, STOP]
        row = offset + runs[run, ROW]
        if len(direction):
            add_hessian(
                stack, direction, others, slopes, curvatures, start, stop, row, scratch, out, run
            )
            continue
        for low in range(start, stop, BATCH):
            add_gradient(stack, others, slopes, low, min(low + BATCH, stop), out, run)
