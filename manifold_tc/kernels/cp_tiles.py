"""The register-blocked inner loops of the CP kernels.

All factors lie in one ``stack``, whose rows are padded with zeros to whole vectors. For an entry,
``z`` is the elementwise product of the stack's rows ``others[entry]``. Its target rides in the
first padding column, so one Gram matrix ``Σ z zᵀ`` holds both sides of the normal equations.
Only upper triangles are meaningful.
"""

from __future__ import annotations

from typing import Any

from .unrolled import Buffer, Code, Value, Variable, unrolled

LOOKAHEAD = 16  # entries between a prefetch and its use; `others` has that many spare rows
NARROW_RANKS = (3, 5, 7, 11)  # up to here the whole triangle stays in registers
PANEL = 4  # rows of a tile


def prefetch_rows(code: Code, stack: Buffer, others: Buffer, entry: Value) -> None:
    """Ask for the row of the longest other mode, the one that may not fit in the cache."""
    width = stack.shape[1]
    start = others[(entry + LOOKAHEAD) * others.shape[1]] * width
    stack.prefetch(start)
    stack.prefetch(start + width - 1)


def row_product(
    code: Code, stack: Buffer, others: Buffer, entry: Value, columns: list[Any]
) -> list[Value]:
    """The vectors of ``z`` that start at ``columns``."""
    count, width = others.shape[1], stack.shape[1]
    first = others[entry * count] * width
    product = [Variable(stack.vector(first + column)) for column in columns]

    def multiply(position: Value | int) -> None:
        start = others[entry * count + position] * width
        for part, column in zip(product, columns, strict=True):
            part.value = part.value * stack.vector(start + column)

    with code.when(count > 1):
        multiply(1)
        with code.loop(2, count) as position:
            multiply(position)
    return [part.value for part in product]


def _narrow(rank: int) -> Any:
    """Gather and accumulate in one loop, for ranks that need as many vectors as ``rank``."""

    def add_narrow(code: Code, *arguments: Any) -> None:
        stack, others, targets, roots, first, last, block, gram = arguments
        lanes, width = stack.lanes, stack.shape[1]
        columns = list(range(0, rank + 1, lanes))
        sums = {
            (row, column): Variable(stack.zeros())
            for row in range(rank)
            for column in columns[row // lanes :]
        }
        target_lane = block.vector(columns[-1])
        with code.loop(first, last) as entry:
            prefetch_rows(code, stack, others, entry)
            parts = row_product(code, stack, others, entry, columns)
            parts[-1] = parts[-1] + targets[entry].splat(lanes) * target_lane
            z = {column: Variable(part) for column, part in zip(columns, parts, strict=True)}
            with code.when(roots.size > 0):
                for part in z.values():
                    part.value = part.value * roots[entry].splat(lanes)
            for column, part in z.items():
                block[width + column] = part.value
            # Broadcasts from memory are free, while those from registers compete with the
            # multiplications. LLVM keeps them there because it cannot know the two offsets equal.
            for row in range(rank):
                scalar = block[len(columns) * lanes + row].splat(lanes)
                for column in columns[row // lanes :]:
                    sums[row, column].value = sums[row, column].value + scalar * z[column].value
        for (row, column), total in sums.items():
            gram.add(width * row + column, total.value)

    return unrolled(add_narrow)


add_rank3, add_rank5, add_rank7, add_rank11 = map(_narrow, NARROW_RANKS)


@unrolled
def clear(code: Code, gram: Buffer) -> None:
    with code.loop(0, gram.size, PANEL * gram.lanes) as start:
        for vector in range(PANEL):
            gram[start + vector * gram.lanes] = gram.zeros()


@unrolled
def gather(code: Code, *arguments: Any) -> None:
    """Write the weighted ``z`` of each entry, with its target, as a row of ``block``."""
    stack, others, targets, roots, first, last, rank, block = arguments
    lanes, width = stack.lanes, stack.shape[1]

    def fill(entry: Value, start: Value, columns: list[Value]) -> None:
        ahead = others[(entry + LOOKAHEAD) * others.shape[1]] * width
        stack.prefetch(ahead + columns[-1])
        parts = [Variable(part) for part in row_product(code, stack, others, entry, columns)]
        with code.when(roots.size > 0):
            for part in parts:
                part.value = part.value * roots[entry].splat(lanes)
        for column, part in zip(columns, parts, strict=True):
            block[start + column] = part.value

    with code.loop(first, last) as entry:
        start = (entry - first) * width
        fill(entry, start, [code.index(0), code.index(lanes)])
        with code.loop(2 * lanes, width - 2 * lanes, 2 * lanes) as column:
            fill(entry, start, [column, column + lanes])
        # The last pair may overlap the one before, which saves a loop for an odd count.
        with code.when(width > 2 * lanes):
            fill(entry, start, [width - 2 * lanes, width - lanes])
        target = Variable(targets[entry])
        with code.when(roots.size > 0):
            target.value = target.value * roots[entry]
        block[start + rank] = target.value


def _panel(sign: int) -> Any:
    """``gram[row : row + 4, row:] ± block[:count, row : row + 4]ᵀ block[:count, row:]``."""

    def update_panel(code: Code, *arguments: Any) -> None:
        block, count, row, gram = arguments
        lanes, width = block.lanes, gram.shape[1]
        done = Variable(row & -lanes)

        def tile(start: Value, vectors: int) -> None:
            sums = [[Variable(block.zeros()) for _ in range(vectors)] for _ in range(PANEL)]
            with code.loop(0, count) as entry:
                parts = [block.vector(entry * width + start + v * lanes) for v in range(vectors)]
                for offset, line in enumerate(sums):
                    scalar = block[entry * width + row + offset].splat(lanes)
                    for total, part in zip(line, parts, strict=True):
                        term = scalar * part
                        total.value = total.value + term if sign > 0 else total.value - term
            for offset, line in enumerate(sums):
                for v, total in enumerate(line):
                    gram.add((row + offset) * width + start + v * lanes, total.value)
            done.value = start + vectors * lanes

        # Twelve accumulators, three operands and a scalar are the sixteen registers of AVX2.
        for vectors in (3, 2, 1):
            with code.loop(done.value, width - (vectors - 1) * lanes, vectors * lanes) as start:
                tile(start, vectors)

    return unrolled(update_panel)


add_panel, subtract_panel = _panel(1), _panel(-1)


@unrolled
def eliminate(code: Code, gram: Buffer, top: Value, row: Value, scale: Value) -> None:
    """Finish ``row`` of the Cholesky factor, and take it out of the rest of its panel."""
    width = gram.shape[1]
    with code.loop(top, width, gram.lanes) as column:
        gram[row * width + column] = gram.vector(row * width + column) * scale.splat(gram.lanes)
    with code.loop(row + 1, top + PANEL) as below:
        scalar = gram[row * width + below].splat(gram.lanes)
        with code.loop(top, width, gram.lanes) as column:
            at = below * width + column
            gram[at] = gram.vector(at) - scalar * gram.vector(row * width + column)


@unrolled
def row_dot(code: Code, gram: Buffer, row: Value, first: Value, vector: Buffer) -> Value:
    """``gram[row, first:] @ vector[first:]``."""
    total = Variable(gram.zeros())
    with code.loop(first, gram.shape[1], gram.lanes) as column:
        total.value = total.value + gram.vector(row * gram.shape[1] + column) * vector.vector(
            column
        )
    return total.value.sum()


@unrolled
def model_values(code: Code, *arguments: Any) -> Value:
    """The weighted squared error of a run of entries in stack row ``row``.

    Their model values go to ``out``, unless that is empty.
    """
    stack, others, targets, roots, first, last, row, out = arguments
    lanes, width = stack.lanes, stack.shape[1]
    error = Variable(code.number(0.0))

    def run(vectors: int, rest: bool) -> None:
        columns = [v * lanes for v in range(vectors)]
        own = [stack.vector(row * width + column) for column in columns]
        with code.loop(first, last) as entry:
            prefetch_rows(code, stack, others, entry)
            parts = row_product(code, stack, others, entry, columns)
            total = Variable(parts[0] * own[0])
            for part, factor in zip(parts[1:], own[1:], strict=True):
                total.value = total.value + part * factor
            if rest:
                with code.loop(vectors * lanes, width, lanes) as column:
                    (part,) = row_product(code, stack, others, entry, [column])
                    total.value = total.value + part * stack.vector(row * width + column)
            value = total.value.sum()
            with code.when(out.size > 0):
                out[entry] = value
            residual = Variable(value - targets[entry])
            with code.when(roots.size > 0):
                residual.value = residual.value * roots[entry]
            wide = residual.value.cast(error.value.raw.type)
            error.value = error.value + wide * wide

    for vectors in (1, 2):
        with code.when(width.equals(vectors * lanes)):
            run(vectors, rest=False)
    with code.when(width > 2 * lanes):
        run(3, rest=True)
    return error.value


@unrolled
def add_derivative(code: Code, *arguments: Any) -> None:
    """Add a run of entries' share of a gradient or a Hessian product to ``out[slot]``.

    That is ``Σ slope z`` if ``direction`` is empty. Otherwise it is the derivative of that sum
    along ``direction``: ``Σ slope ż + curvature ṗ z``, where ``p`` is the model value.
    """
    stack, direction, others, slopes, curvatures, first, last, row, scratch, out, slot = arguments
    lanes, width, count = stack.lanes, stack.shape[1], others.shape[1]
    with code.loop(first, last) as entry:
        prefetch_rows(code, stack, others, entry)
        slope = slopes[entry].splat(lanes)
        with code.when(direction.size.equals(0)), code.loop(0, width, lanes) as column:
            (z,) = row_product(code, stack, others, entry, [column])
            out.add(slot * width + column, slope * z)
        with code.when(direction.size > 0):
            change = Variable(stack.zeros())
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
