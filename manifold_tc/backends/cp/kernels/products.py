"""The inner loops that evaluate and differentiate a CP model along a run of entries.

All factors lie in one ``stack``, whose rows are padded with zeros to whole vectors. For an entry,
``z`` is the elementwise product of the stack's rows ``others[entry]``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from manifold_tc.kernels.simd.operations import Buffer, Value
from manifold_tc.kernels.simd.unrolling import Code, Variable, unrolled

Columns = Sequence[Value | int]  # where vectors start in a row
LOOKAHEAD = 16  # entries between a prefetch and its use; `others` has that many spare rows


def prefetch_rows(
    stack: Buffer,
    others: Buffer,
    entry: Value,
    columns: Columns,
    width: Value | int,
    position: Value | int = 0,
) -> None:
    """Ask for a later entry's row in one mode; by default the longest, which may not be cached."""
    start = others[(entry + LOOKAHEAD) * others.shape[1] + position] * width
    for column in columns:
        stack.prefetch(start + column)


def row_product(
    code: Code, stack: Buffer, others: Buffer, entry: Value, columns: Columns, width: Value | int
) -> list[Value]:
    """The vectors of ``z`` that start at `columns`."""
    count = others.shape[1]
    first = others[entry * count] * width
    product = [Variable(stack.vector(first + column)) for column in columns]

    def multiply(position: Value | int) -> None:
        start = others[entry * count + position] * width
        for part, column in zip(product, columns, strict=True):
            part.value = part.value * stack.vector(start + column)

    with code.when(count > 1):
        multiply(1)
        with code.when(count > 2, likely=False), code.loop(2, count) as position:
            multiply(position)
    return [part.value for part in product]


def column_groups(code: Code, stack: Buffer, write: Callable[[list[Value]], None]) -> None:
    """Cover the stack's width with calls to `write`, each on a few vectors' first columns."""
    lanes, done = stack.lanes, Variable(code.index(0))
    for vectors in (6, 3, 2, 1):
        span = vectors * lanes
        with code.loop(done.value, stack.shape[1] - (span - lanes), span) as start:
            write([start + v * lanes for v in range(vectors)])
            done.value = start + span


@unrolled
def add_values(
    code: Code, stack: Buffer, others: Buffer, first: Value, last: Value, row: Value, out: Buffer
) -> None:
    """Add to ``out[entry - first]`` the model's values for a run of entries in stack row `row`."""
    width = stack.shape[1]

    def add(columns: list[Value]) -> None:
        own = [stack.vector(row * width + column) for column in columns]
        with code.loop(first, last) as entry:
            prefetch_rows(stack, others, entry, [*columns[:-1:2], columns[-1]], width)
            parts = row_product(code, stack, others, entry, columns, width)
            terms = [part * factor for part, factor in zip(parts, own, strict=True)]
            value = sum(terms[1:], terms[0]).sum().cast(out.element)
            out[entry - first] = out[entry - first] + value

    column_groups(code, stack, add)


@unrolled
def add_gradient(
    code: Code,
    stack: Buffer,
    others: Buffer,
    slopes: Buffer,
    first: Value,
    last: Value,
    out: Buffer,
    slot: Value,
) -> None:
    """Add ``Σ slope z`` over a run of entries to ``out[slot]``."""
    width = stack.shape[1]

    def add(columns: list[Value]) -> None:
        sums = [Variable(stack.zeros()) for _ in columns]
        with code.loop(first, last) as entry:
            prefetch_rows(stack, others, entry, [*columns[:-1:2], columns[-1]], width)
            parts = row_product(code, stack, others, entry, columns, width)
            for total, part in zip(sums, parts, strict=True):
                total.value = total.value + slopes[entry].splat(stack.lanes) * part
        for column, total in zip(columns, sums, strict=True):
            out.add(slot * width + column, total.value)

    column_groups(code, stack, add)


@unrolled
def add_hessian(
    code: Code,
    stack: Buffer,
    direction: Buffer,
    others: Buffer,
    slopes: Buffer,
    curvatures: Buffer,
    first: Value,
    last: Value,
    row: Value,
    scratch: Buffer,
    out: Buffer,
    slot: Value,
) -> None:
    """Add the derivative of that sum along `direction`: ``Σ slope ż + curvature ṗ z``.

    Here ``p`` is the model's value.
    """
    lanes, width, count = stack.lanes, stack.shape[1], others.shape[1]
    with code.loop(first, last) as entry:
        for array in (stack, direction):
            prefetch_rows(array, others, entry, [0, width - 1], width)
        slope, change = slopes[entry].splat(lanes), Variable(stack.zeros())
        with code.loop(0, width, lanes) as column:
            at = others[entry * count] * width + column
            value, rate = Variable(stack.vector(at)), Variable(direction.vector(at))
            with code.loop(1, count) as position:
                at = others[entry * count + position] * width + column
                rate.value = rate.value * stack.vector(at) + value.value * direction.vector(at)
                value.value = value.value * stack.vector(at)
            at = row * width + column
            change.value = change.value + value.value * direction.vector(at)
            change.value = change.value + rate.value * stack.vector(at)
            scratch[column], scratch[width + column] = value.value, rate.value * slope
        weight = (change.value.sum() * curvatures[entry]).splat(lanes)
        with code.loop(0, width, lanes) as column:
            term = weight * scratch.vector(column) + scratch.vector(width + column)
            out.add(slot * width + column, term)
