"""The register-blocked inner loops that build and solve the normal equations of a CP factor's row.

For an entry, ``z`` is the elementwise product of its rows in the other factors, times the square
root of its weight. Its target, weighted alike, is put in the first column of padding. So one Gram
matrix ``gram = Σ z zᵀ`` holds both sides of the equations: the matrix in its first ``rank``
columns, and the right side in the next. Only its upper triangle is meaningful.

A *panel* is `PANEL` rows of ``gram``, and a *tile* is a few vectors' width of a panel, whose sums
stay in registers. The solve is a left-looking blocked Cholesky factorisation ``RᵀR`` in place:
`subtract_panel` and `eliminate` for each panel, and then `substitute` from the last panel up.

``entries`` is ``(stack, others, targets, roots)``: the stacked factors, and for each entry its rows
there, its target, and its weight's square root. ``marker`` is a row that is 1 in the target's
column. These functions write code: Python's loops run while a kernel compiles, and ``code.loop``
and ``code.when`` run in the kernel. Arrays are indexed flat.
"""

from __future__ import annotations

from collections.abc import Callable

from manifold_tc.kernels.simd.operations import Buffer, Value
from manifold_tc.kernels.simd.unrolling import Code, Variable, unrolled

from .products import column_groups, prefetch_rows, row_product

PANEL = 4  # rows of the Gram matrix that are worked on together


def _weighted(code: Code, parts: list[Value], roots: Buffer, entry: Value) -> list[Value]:
    """Multiply the vectors `parts` by the entry's root weight. `roots` is empty if all are 1."""
    scaled = [Variable(part) for part in parts]
    with code.when(roots.size > 0):
        for part in scaled:
            part.value = part.value * roots[entry].splat(roots.lanes)
    return [part.value for part in scaled]


def _register_accumulator(rank: int) -> Callable[..., float]:
    """Make the function that adds ``z zᵀ`` for entries `first` to `last` to `gram`, up to `rank`.

    At a low rank the whole triangle is summed in registers, so the entries need no copy in between.
    """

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
        width = len(columns) * lanes
        target_lane = marker.vector(columns[-1])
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


# With the target, these ranks fill one, two and three vectors of float64.
add_rank3 = _register_accumulator(3)
add_rank7 = _register_accumulator(7)
add_rank11 = _register_accumulator(11)


@unrolled
def clear(code: Code, gram: Buffer) -> None:
    """Set `gram` to zero. Its size is a multiple of `PANEL` vectors."""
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
    """Write ``z`` and the target of the entries `first` to `last` to `block`, for `add_panel`.

    Vector ``v`` of entry ``e`` is ``block[v, e - first]``, so that a tile reads contiguous memory.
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
    code: Code,
    block: Buffer,
    count: Value,
    row: Value,
    gram: Buffer,
    entry_step: Value | int,
    column_step: Value | int,
    sign: int,
) -> None:
    """Add ``sign · Z[:count, row : row + PANEL]ᵀ Z[:count, row:]`` to that panel of `gram`.

    The matrix ``Z`` lies in `block`: its vector at ``(entry, column)`` starts at
    ``entry * entry_step + column * column_step``.
    """
    lanes, width = block.lanes, gram.shape[1]
    done = Variable(row & -lanes)  # the first column to do: the start of the diagonal's vector
    scalars = done.value * column_step + (row & (lanes - 1))  # where Z[0, row] lies

    def tile(vectors: int) -> None:
        """Update the panel's next `vectors` vectors of columns."""
        columns = [done.value + v * lanes for v in range(vectors)]
        starts = [column * column_step for column in columns]
        sums = [[Variable(block.zeros()) for _ in columns] for _ in range(PANEL)]
        with code.loop(0, count * entry_step, entry_step) as entry:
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
    """Add ``z zᵀ`` for `count` entries from `gather` to the panel of `gram` at `row`."""
    _update_panel(code, block, count, row, gram, block.lanes, block.shape[1], sign=1)


@unrolled
def subtract_panel(code: Code, gram: Buffer, row: Value) -> None:
    """Take the finished rows of ``R``, those above `row`, out of the panel that starts there."""
    _update_panel(code, gram, row, row, gram, gram.shape[1], 1, sign=-1)


@unrolled
def eliminate(code: Code, gram: Buffer, top: Value, floors: Buffer) -> None:
    """Turn the panel that starts at row `top` into rows of the Cholesky factor ``R``.

    ``floors[1]`` holds the least pivots that count, and is left with the inverse diagonal of ``R``.
    A pivot lost in rounding marks a column that the others span: its row becomes zero.
    """
    width, lanes = gram.shape[1], gram.lanes
    rows = [(top + i) * width for i in range(PANEL)]
    # Factorise the square on the diagonal in scalar registers.
    corner = {(i, j): gram[rows[i] + top + j] for i in range(PANEL) for j in range(i, PANEL)}
    scales = []
    for i in range(PANEL):
        scales.append(corner[i, i].inverse_root_above(floors[width + top + i]))
        floors[width + top + i] = scales[i]
        for j in range(i + 1, PANEL):
            corner[i, j] = corner[i, j] * scales[i]
            for k in range(i + 1, j + 1):
                corner[k, j] = corner[k, j] - corner[i, k] * corner[i, j]
    # Apply the same row operations to the whole panel, a vector at a time.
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
    """Substitute backwards for the elements ``work[0, top : top + PANEL]`` of the solution.

    The later elements are solved already. These come in holding noise, which is added to the right
    side ``gram[:, rank]``. ``work[1]`` has the inverse diagonal of ``R``.
    """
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
