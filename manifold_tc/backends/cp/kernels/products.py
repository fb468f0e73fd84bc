"""The inner loops that evaluate and differentiate a CP model along a run of entries in one slice.

All factors lie in one ``stack``, whose rows are padded with zeros to a ``width`` of whole vectors.
For an entry, ``z`` is the elementwise product of the stack's rows ``others[entry]``, and the
model's value is ``aᵀz`` for the slice's own row ``a``.

These functions write code (see `manifold_tc.kernels.simd.unrolling`): Python's loops and lists run
while a kernel compiles, and ``code.loop`` and ``code.when`` run in the kernel. Arrays are indexed
flat, so a row starts at ``row * width``.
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
    """Prefetch `columns` of the row ``others[entry + LOOKAHEAD, position]`` of the stack.

    Position 0 is the longest of the other modes, whose factor is the least likely to be cached.
    """
    start = others[(entry + LOOKAHEAD) * others.shape[1] + position] * width
    for column in columns:
        stack.prefetch(start + column)


def row_product(
    code: Code, stack: Buffer, others: Buffer, entry: Value, columns: Columns, width: Value | int
) -> list[Value]:
    """Multiply an entry's rows in the other modes: the vectors of ``z`` that start at `columns`."""
    count = others.shape[1]
    first = others[entry * count] * width
    product = [Variable(stack.vector(first + column)) for column in columns]

    def multiply(position: Value | int) -> None:
        start = others[entry * count + position] * width
        for part, column in zip(product, columns, strict=True):
            part.value = part.value * stack.vector(start + column)

    # Order 3 is the usual case, so its one product is written out ahead of the loop.
    with code.when(count > 1):
        multiply(1)
        with code.when(count > 2, likely=False), code.loop(2, count) as position:
            multiply(position)
    return [part.value for part in product]


def column_groups(code: Code, stack: Buffer, write: Callable[[list[Value]], None]) -> None:
    """Cover the stack's width with groups of 6, 3, 2 or 1 vectors, the widest that fit first.

    ``write(columns)`` writes the code for one group, given the column at which each of its vectors
    starts. A group's size is known while compiling, so its vectors stay in registers at any rank.
    """
    lanes = stack.lanes
    done = Variable(code.index(0))
    for vectors in (6, 3, 2, 1):
        span = vectors * lanes
        with code.loop(done.value, stack.shape[1] - (span - lanes), span) as start:
            write([start + v * lanes for v in range(vectors)])
            done.value = start + span


def _one_per_cache_line(columns: list[Value]) -> list[Value]:
    """Every second vector's column, and the last: a cache line holds two vectors."""
    return [*columns[:-1:2], columns[-1]]


@unrolled
def add_values(
    code: Code, stack: Buffer, others: Buffer, first: Value, last: Value, row: Value, out: Buffer
) -> None:
    """Add ``aᵀz`` to ``out[entry - first]`` for entries `first` to `last`; a is `stack[row]`."""
    width = stack.shape[1]

    def add_group(columns: list[Value]) -> None:
        own = [stack.vector(row * width + column) for column in columns]
        with code.loop(first, last) as entry:
            prefetch_rows(stack, others, entry, _one_per_cache_line(columns), width)
            parts = row_product(code, stack, others, entry, columns, width)
            terms = [part * factor for part, factor in zip(parts, own, strict=True)]
            value = sum(terms[1:], terms[0]).sum().cast(out.element)
            out[entry - first] = out[entry - first] + value

    column_groups(code, stack, add_group)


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
    """Add ``Σ slope z`` over the entries `first` to `last` to ``out[slot]``: the gradient in a."""
    width = stack.shape[1]

    def add_group(columns: list[Value]) -> None:
        sums = [Variable(stack.zeros()) for _ in columns]
        with code.loop(first, last) as entry:
            prefetch_rows(stack, others, entry, _one_per_cache_line(columns), width)
            parts = row_product(code, stack, others, entry, columns, width)
            for total, part in zip(sums, parts, strict=True):
                total.value = total.value + slopes[entry].splat(stack.lanes) * part
        for column, total in zip(columns, sums, strict=True):
            out.add(slot * width + column, total.value)

    column_groups(code, stack, add_group)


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
    """Add to ``out[slot]`` the derivative of ``Σ slope z`` along `direction`.

    That is ``Σ slope ż + curvature ṗ z`` over the entries `first` to `last`. A dot marks a
    derivative along `direction`, and ``p = aᵀz`` is the model's value, with ``a = stack[row]``.
    """
    lanes, width, count = stack.lanes, stack.shape[1], others.shape[1]
    with code.loop(first, last) as entry:
        for array in (stack, direction):
            prefetch_rows(array, others, entry, [0, width - 1], width)
        slope = slopes[entry].splat(lanes)
        p_dot = Variable(stack.zeros())
        # ṗ sums over the whole row, so a first pass finds it, and keeps z and slope ż in `scratch`.
        with code.loop(0, width, lanes) as column:
            at = others[entry * count] * width + column
            z, z_dot = Variable(stack.vector(at)), Variable(direction.vector(at))
            with code.loop(1, count) as position:  # the product rule, one mode at a time
                at = others[entry * count + position] * width + column
                z_dot.value = z_dot.value * stack.vector(at) + z.value * direction.vector(at)
                z.value = z.value * stack.vector(at)
            at = row * width + column
            p_dot.value = p_dot.value + z.value * direction.vector(at)
            p_dot.value = p_dot.value + z_dot.value * stack.vector(at)
            scratch[column], scratch[width + column] = z.value, z_dot.value * slope
        weight = (p_dot.value.sum() * curvatures[entry]).splat(lanes)
        with code.loop(0, width, lanes) as column:
            term = weight * scratch.vector(column) + scratch.vector(width + column)
            out.add(slot * width + column, term)
