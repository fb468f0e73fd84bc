"""The register-blocked inner loops that build and solve a row's normal equations.

For an entry, ``z`` is the elementwise product of its rows in the other factors. Its target rides
in the first padding column, so one Gram matrix ``Σ z zᵀ`` holds both sides of the equations.
Only upper triangles are meaningful.
"""

from __future__ import annotations

from collections.abc import Callable

from manifold_tc.kernels.simd.operations import Buffer, Value
from manifold_tc.kernels.simd.unrolling import Code, Variable, unrolled

from .products import column_groups, prefetch_rows, row_product

PANEL = 4  # rows of a tile


def _weighted(code: Code, parts: list[Value], roots: Buffer, entry: Value) -> list[Value]:
    scaled = [Variable(part) for part in parts]
    with code.when(roots.size > 0):
        for part in scaled:
            part.value = part.value * roots[entry].splat(roots.lanes)
    return [part.value for part in scaled]


def _narrow(rank: int) -> Callable[..., float]:
    """Gather and accumulate in one loop, with the whole triangle of `rank` in registers."""

    def add_narrow(
        code: Code,
        entries: tuple[Buffer, ...],
        first: Value,
        last: Value,
        marker: Buffer,
        gram: Buffer,
    ) -> None:
        stack, others, targets, roots = entries
        lanes = stack.lanes
        columns = list(range(0, rank + 1, lanes))
        width, target_lane = len(columns) * lanes, marker.vector(columns[-1])
        sums = {
            (row, column): Variable(stack.zeros())
            for row in range(rank)
            for column in columns[row // lanes :]
        }

        with code.loop(first, last) as entry:
            # So much arithmetic lies between two gathers that the processor cannot look ahead.
            for position in (0, others.shape[1] - 1):
                prefetch_rows(stack, others, entry, [0, width - 1], width, position)
            parts = row_product(code, stack, others, entry, columns, width)
            parts[-1] = parts[-1] + targets[entry].splat(lanes) * target_lane
            z = _weighted(code, parts, roots, entry)
            for row in range(rank):
                scalar = z[row // lanes].lane(row % lanes).splat(lanes)
                for column in columns[row // lanes :]:
                    sums[row, column].value = sums[row, column].value + scalar * z[column // lanes]
        for (row, column), total in sums.items():
            gram.add(width * row + column, total.value)

    return unrolled(add_narrow)


add_rank3, add_rank7, add_rank11 = map(_narrow, (3, 7, 11))


@unrolled
def clear(code: Code, gram: Buffer) -> None:
    with code.loop(0, gram.size, PANEL * gram.lanes) as start:
        for vector in range(PANEL):
            gram[start + vector * gram.lanes] = gram.zeros()


@unrolled
def gather(
    code: Code,
    entries: tuple[Buffer, ...],
    first: Value,
    last: Value,
    marker: Buffer,
    block: Buffer,
) -> None:
    """Write each entry's weighted ``z`` and target to `block`, in strips one vector wide.

    Vector ``v`` of entry ``e`` is ``block[v, e]``, so that a tile reads contiguous memory.
    """
    stack, others, targets, roots = entries
    lanes, width, strip = stack.lanes, stack.shape[1], block.shape[1]

    def fill(columns: list[Value]) -> None:
        target_lane = marker.vector(columns[-1])
        with code.loop(first, last) as entry:
            prefetch_rows(stack, others, entry, [*columns[::2], columns[-1]], width)
            parts = row_product(code, stack, others, entry, columns, width)
            parts[-1] = parts[-1] + targets[entry].splat(lanes) * target_lane
            for column, part in zip(columns, _weighted(code, parts, roots, entry), strict=True):
                block[column * strip + (entry - first) * lanes] = part

    column_groups(code, stack, fill)


def _update_panel(
    code: Code, block: Buffer, count: Value, row: Value, gram: Buffer, steps: tuple, sign: int
) -> None:
    """``gram[row : row + 4, row:] ± Z[:count, row : row + 4]ᵀ Z[:count, row:]``.

    The vector of ``Z`` at ``(entry, column)`` starts in `block` at their products with `steps`.
    """
    lanes, width = block.lanes, gram.shape[1]
    done = Variable(row & -lanes)
    scalars = done.value * steps[1] + (row & (lanes - 1))

    def tile(vectors: int) -> None:
        columns = [done.value + v * lanes for v in range(vectors)]
        starts = [column * steps[1] for column in columns]
        sums = [[Variable(block.zeros()) for _ in columns] for _ in range(PANEL)]
        with code.loop(0, count * steps[0], steps[0]) as entry:
            parts = [block.vector(start + entry) for start in starts]
            for offset, line in enumerate(sums):
                scalar = block[scalars + offset + entry].splat(lanes)
                for total, part in zip(line, parts, strict=True):
                    term = scalar * part
                    total.value = total.value + term if sign > 0 else total.value - term
        for offset, line in enumerate(sums):
            for column, total in zip(columns, line, strict=True):
                gram.add((row + offset) * width + column, total.value)
        done.value = done.value + vectors * lanes

    # Twelve accumulators, three operands and a scalar are the sixteen registers of AVX2. A tile
    # of one vector waits on its own sums, so four are cut into two and two.
    with code.loop(done.value, width - 2 * lanes, 3 * lanes) as column:  # noqa: SIM117
        with code.when((width - column).differs(4 * lanes)):
            tile(3)
    for vectors in (2, 1):
        with code.loop(done.value, width - (vectors - 1) * lanes, vectors * lanes):
            tile(vectors)


@unrolled
def add_panel(code: Code, block: Buffer, count: Value, row: Value, gram: Buffer) -> None:
    """Add `count` gathered entries to four rows of `gram`."""
    _update_panel(code, block, count, row, gram, (block.lanes, block.shape[1]), 1)


@unrolled
def subtract_panel(code: Code, gram: Buffer, row: Value) -> None:
    """Take the finished rows of the Cholesky factor out of the next four."""
    _update_panel(code, gram, row, row, gram, (gram.shape[1], 1), -1)


@unrolled
def eliminate(code: Code, gram: Buffer, top: Value, floors: Buffer) -> None:
    """Finish four rows of the Cholesky factor.

    ``floors[1]`` holds the least pivots that count, and is left with their inverse roots. A pivot
    lost in rounding marks a column that the others span: its row becomes zero.
    """
    width, lanes = gram.shape[1], gram.lanes
    rows = [(top + i) * width for i in range(PANEL)]
    corner = {(i, j): gram[rows[i] + top + j] for i in range(PANEL) for j in range(i, PANEL)}
    scales = []
    for i in range(PANEL):
        scales.append(corner[i, i].inverse_root_above(floors[width + top + i]))
        floors[width + top + i] = scales[i]
        for j in range(i + 1, PANEL):
            corner[i, j] = corner[i, j] * scales[i]
            for k in range(i + 1, j + 1):
                corner[k, j] = corner[k, j] - corner[i, k] * corner[i, j]
    with code.loop(top, width, lanes) as column:
        finished: list[Value] = []
        for i in range(PANEL):
            part = gram.vector(rows[i] + column)
            for k, above in enumerate(finished):
                part = part - corner[k, i].splat(lanes) * above
            finished.append(part * scales[i].splat(lanes))
            gram[rows[i] + column] = finished[i]


@unrolled
def substitute(code: Code, gram: Buffer, top: Value, rank: Value, work: Buffer) -> None:
    """Solve backwards for four elements of ``work[0]``, with inverse pivots in ``work[1]``."""
    width, lanes = gram.shape[1], gram.lanes
    rows = [(top + i) * width for i in range(PANEL)]
    sums = [Variable(gram.zeros()) for _ in rows]
    with code.loop(top + PANEL, rank, lanes) as column:
        for row, total in zip(rows, sums, strict=True):
            total.value = total.value + gram.vector(row + column) * work.vector(column)
    solved: dict[int, Value] = {}
    for i in reversed(range(PANEL)):
        value = gram[rows[i] + rank] + work[top + i] - sums[i].value.sum()
        for j, later in solved.items():
            value = value - gram[rows[i] + top + j] * later
        solved[i] = value * work[width + top + i]
    work[top] = code.vector([solved[i] for i in range(PANEL)])
