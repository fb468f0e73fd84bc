"""Inner loops written out by Python while they compile.

A register tile is two dozen vector accumulators, which in a numba function would have to be two
dozen named variables. In a function marked `unrolled`, plain Python loops and lists run at
compile time, while `Code.loop` and `Code.when` become machine code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from llvmlite import ir

from ..deferred import Deferred
from .operations import INDEX, LANE, Buffer, Value


class Variable:
    """A register whose value may change inside a run-time loop or branch.

    It starts as `start`, and is read and assigned through `value`. It is written as a slot on the
    stack, which LLVM then turns into a register.
    """

    def __init__(self, start: Value) -> None:
        from numba.core import cgutils

        self.builder = start.builder
        self.slot = cgutils.alloca_once(self.builder, start.raw.type)
        self.value = start

    @property
    def value(self) -> Value:
        """What the variable holds at this point of the code."""
        return Value(self.builder, self.builder.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        self.builder.store(new.raw, self.slot)


class Code:
    """Writes loops, branches and new values into the kernel that is being compiled."""

    def __init__(self, builder: ir.IRBuilder) -> None:
        self.builder = builder

    def index(self, number: Value | int) -> Value:
        """An integer in a register."""
        return number if isinstance(number, Value) else Value(self.builder, INDEX(number))

    def vector(self, floats: list[Value]) -> Value:
        """A vector with one of `floats` in each lane."""
        raw = ir.VectorType(floats[0].raw.type, len(floats))(ir.Undefined)
        for lane, value in enumerate(floats):
            raw = self.builder.insert_element(raw, value.raw, LANE(lane))
        return Value(self.builder, raw)

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        """Repeat the block at run time, over ``range(start, stop, step)``."""
        from numba.core import cgutils

        bounds = (self.index(bound).raw for bound in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *bounds) as (counter, _):
            yield Value(self.builder, counter)
        self._keep_as_written(counter)

    def _keep_as_written(self, counter: ir.PhiInstr) -> None:
        """Tell LLVM neither to unroll nor to vectorise the loop that `counter` counts.

        The loops here are either very short or unrolled already; LLVM's own attempts only add
        set-up code and compile time.
        """
        module = self.builder.module
        hint = module.add_metadata(["llvm.loop.disable_nonforced"])
        node = ir.MDValue(module, [], name=str(len(module.metadata)))
        node.operands = (node, hint)  # a loop's metadata must begin with a reference to itself
        _, last_block = counter.incomings[-1]  # the block that branches back to the loop's start
        last_block.terminator.set_metadata("llvm.loop", node)

    def when(self, condition: ir.Value, likely: bool | None = None) -> AbstractContextManager:
        """Run the block only if `condition` holds at run time."""
        return self.builder.if_then(condition, likely)


def unrolled(write: Callable[..., Value | None]) -> Callable[..., float]:
    """Turn ``write(code, *arguments)`` into a function that kernels can call.

    Parameters
    ----------
    write : callable
        Gets a `Code`, and then the kernel's arguments: arrays as `Buffer`, numbers as `Value`.

    Returns
    -------
    callable
        Takes the arguments alone. It gives a float64, which is 0 if `write` returns nothing.
    """

    def emit(*arguments: object) -> Value | None:
        """Call `write` with a `Code` for the kernel that the arguments belong to."""
        builder = next(x.builder for x in arguments if isinstance(x, Buffer | Value))
        result = write(Code(builder), *arguments)
        return None if result is None else result.cast()

    def build() -> Callable[..., float]:
        from .lowering import expose_double

        return expose_double(emit)

    emit.__name__ = write.__name__
    return Deferred(build)
