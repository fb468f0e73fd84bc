"""Inner loops written out by Python while they compile.

A register tile is two dozen vector accumulators, which in a numba function would have to be two
dozen named variables. In a function marked `unrolled`, plain Python loops and lists run at
compile time, while `Code.loop` and `Code.when` become machine code.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

VECTOR_BYTES = 32
_INDEX = ir.IntType(64)
_INT = ir.IntType(32)


class Value:
    """An integer, a float or a vector of floats in a register."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw

    def _like(self, other: Any) -> Any:
        return other.raw if isinstance(other, Value) else self.raw.type(other)

    def _arithmetic(self, name: str, other: Any) -> Value:
        if isinstance(self.raw.type, ir.IntType):
            return Value(self.builder, getattr(self.builder, name)(self.raw, self._like(other)))
        operation = getattr(self.builder, "f" + name)
        return Value(self.builder, operation(self.raw, self._like(other), flags=["contract"]))

    def _compare(self, sign: str, other: Any) -> Any:
        return self.builder.icmp_signed(sign, self.raw, self._like(other))

    def __add__(self, other: Any) -> Value:
        return self._arithmetic("add", other)

    def __sub__(self, other: Any) -> Value:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Any) -> Value:
        return self._arithmetic("mul", other)

    def __and__(self, other: Any) -> Value:
        return self._arithmetic("and_", other)

    def __gt__(self, other: Any) -> Any:
        return self._compare(">", other)

    def equals(self, other: Any) -> Any:
        return self._compare("==", other)

    def lane(self, position: int) -> Value:
        return Value(self.builder, self.builder.extract_element(self.raw, _INT(position)))

    def splat(self, lanes: int) -> Value:
        """This float in every lane."""
        empty = ir.VectorType(self.raw.type, lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, self.raw, _INT(0))
        everywhere = ir.VectorType(_INT, lanes)(None)
        return Value(self.builder, self.builder.shuffle_vector(first, empty, everywhere))

    def cast(self, element: Any) -> Value:
        """The same floats in another precision."""
        kind = self.raw.type
        target = ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element
        if target == kind:
            return self
        convert = self.builder.fpext if element == ir.DoubleType() else self.builder.fptrunc
        return Value(self.builder, convert(self.raw, target))

    def inverse_root_above(self, floor: Value) -> Value:
        """``1 / √self`` where this float is above `floor`, and 0 otherwise."""
        builder, kind = self.builder, self.raw.type
        root = builder.call(builder.module.declare_intrinsic("llvm.sqrt", [kind]), [self.raw])
        # The root and the division run side by side.
        inverse = builder.fmul(root, builder.fdiv(kind(1), self.raw))
        above = builder.fcmp_ordered(">", self.raw, floor.raw)
        return Value(builder, builder.select(above, inverse, kind(0)))

    def sum(self) -> Value:
        """The sum of the lanes."""
        half = self.raw.type.count // 2
        if half == 0:
            return self.lane(0)
        picks = (ir.VectorType(_INT, half)(list(range(at, at + half))) for at in (0, half))
        low, high = (self.builder.shuffle_vector(self.raw, self.raw, pick) for pick in picks)
        return (Value(self.builder, low) + Value(self.builder, high)).sum()


class Variable:
    """A register whose value may change inside a run-time loop or branch."""

    def __init__(self, start: Value) -> None:
        self.builder = start.builder
        self.slot = cgutils.alloca_once(self.builder, start.raw.type)
        self.value = start

    @property
    def value(self) -> Value:
        return Value(self.builder, self.builder.load(self.slot))

    @value.setter
    def value(self, new: Value) -> None:
        self.builder.store(new.raw, self.slot)


class Buffer:
    """A C-contiguous array, indexed flat and without checks."""

    def __init__(self, builder: Any, array: Any, bits: int) -> None:
        self.builder, self.data, self.element = builder, array.data, array.data.type.pointee
        self.lanes = VECTOR_BYTES * 8 // bits
        self.size = Value(builder, array.nitems)
        self.shape = [Value(builder, n) for n in cgutils.unpack_tuple(builder, array.shape)]

    def _at(self, index: Value | int, kind: Any) -> Any:
        offset = index.raw if isinstance(index, Value) else _INDEX(index)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        raw = self.builder.load(self._at(index, self.element))
        unsigned = self.element == _INT  # our only 32-bit integers are row numbers
        return Value(self.builder, self.builder.zext(raw, _INDEX) if unsigned else raw)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        """Store a float or a whole vector."""
        raw = value.cast(self.element).raw
        self.builder.store(raw, self._at(index, raw.type), align=1)

    def vector(self, index: Value | int, lanes: int | None = None) -> Value:
        kind = ir.VectorType(self.element, lanes or self.lanes)
        return Value(self.builder, self.builder.load(self._at(index, kind), align=1))

    def zeros(self) -> Value:
        return Value(self.builder, ir.VectorType(self.element, self.lanes)(None))

    def add(self, index: Value | int, vector: Value) -> None:
        self[index] = self.vector(index, vector.raw.type.count) + vector.cast(self.element)

    def prefetch(self, index: Value | int) -> None:
        address = self._at(index, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        hint = self.builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        self.builder.call(hint, [address, _INT(0), _INT(3), _INT(1)])


class Code:
    """Run-time control flow, and values made from others."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder

    def index(self, number: Value | int) -> Value:
        return number if isinstance(number, Value) else Value(self.builder, _INDEX(number))

    def vector(self, floats: list[Value]) -> Value:
        raw = ir.VectorType(floats[0].raw.type, len(floats))(ir.Undefined)
        for lane, value in enumerate(floats):
            raw = self.builder.insert_element(raw, value.raw, _INT(lane))
        return Value(self.builder, raw)

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        bounds = (self.index(bound).raw for bound in (start, stop, step))
        with cgutils.for_range_slice(self.builder, *bounds) as (counter, _):
            yield Value(self.builder, counter)
        # The loops here are either very short or unrolled already; LLVM's own attempts only
        # add set-up code and compile time.
        module = self.builder.module
        hint = module.add_metadata(["llvm.loop.disable_nonforced"])
        node = ir.MDValue(module, [], name=str(len(module.metadata)))
        node.operands = (node, hint)
        counter.incomings[-1][1].terminator.set_metadata("llvm.loop", node)

    def when(self, condition: Any, likely: bool | None = None) -> Any:
        return self.builder.if_then(condition, likely)

    def unless(self, condition: Any) -> Any:
        return self.when(self.builder.not_(condition))


def unrolled(write: Callable[..., Value | None]) -> Any:
    """Turn ``write(code, *arguments)`` into a function that kernels can call.

    Arrays arrive as `Buffer`, numbers as `Value`. The call gives a float64, which is 0 if
    ``write`` returns nothing.
    """

    def typer(_context: Any, *kinds: Any) -> Any:
        plain = [types.unliteral(kind) for kind in kinds]
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in plain):
            return None

        def generate(context: Any, builder: Any, _signature: Any, packed: Any) -> Any:
            arguments = [
                Buffer(
                    builder, context.make_array(kind)(context, builder, raw), kind.dtype.bitwidth
                )
                if isinstance(kind, types.Array)
                else Value(builder, raw)
                for kind, raw in zip(plain, cgutils.unpack_tuple(builder, packed[0]), strict=True)
            ]
            result = write(Code(builder), *arguments)
            return ir.DoubleType()(0) if result is None else result.cast(ir.DoubleType()).raw

        return types.float64(types.StarArgTuple.from_types(plain)), generate

    typer.__name__ = write.__name__
    return intrinsic(typer)
