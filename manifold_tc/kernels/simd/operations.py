"""The vector operations. Each method emits LLVM instructions while a kernel compiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from . import lane_count

INDEX, LANE, DOUBLE = ir.IntType(64), ir.IntType(32), ir.DoubleType()
_FUSABLE = ("contract",)  # a product and a sum may fuse, and nothing is reordered


class Value:
    """An integer, a float or a vector of floats in a register."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder, self.raw = builder, raw

    def _like(self, other: Value | int) -> ir.Value:
        return other.raw if isinstance(other, Value) else self.raw.type(other)

    def apply(self, name: str, other: Value | int, flags: Sequence[str] = _FUSABLE) -> Value:
        """The binary instruction `name`. Floats without fast-math `flags` get their kernel's."""
        if isinstance(self.raw.type, ir.IntType):
            return Value(self.builder, getattr(self.builder, name)(self.raw, self._like(other)))
        operation = getattr(self.builder, "f" + name)
        return Value(self.builder, operation(self.raw, self._like(other), flags=flags))

    def __add__(self, other: Value | int) -> Value:
        return self.apply("add", other)

    def __sub__(self, other: Value | int) -> Value:
        return self.apply("sub", other)

    def __mul__(self, other: Value | int) -> Value:
        return self.apply("mul", other)

    def __and__(self, other: Value | int) -> Value:
        return self.apply("and_", other)

    def __gt__(self, other: Value | int) -> ir.Value:
        return self.builder.icmp_signed(">", self.raw, self._like(other))

    def differs(self, other: Value | int) -> ir.Value:
        """The condition that two integers are not equal."""
        return self.builder.icmp_signed("!=", self.raw, self._like(other))

    def fma(self, factor: Value, addend: Value) -> Value:
        """``self * factor + addend`` for vectors, fused where the processor can."""
        kind = self.raw.type
        name = f"llvm.fmuladd.v{kind.count}{kind.element.intrinsic_name}"
        signature = ir.FunctionType(kind, [kind] * 3)
        function = cgutils.get_or_insert_function(self.builder.module, signature, name)
        return Value(self.builder, self.builder.call(function, [self.raw, factor.raw, addend.raw]))

    def lane(self, position: int) -> Value:
        """One float of this vector."""
        return Value(self.builder, self.builder.extract_element(self.raw, LANE(position)))

    def splat(self, lanes: int) -> Value:
        """This float in every lane."""
        empty = ir.VectorType(self.raw.type, lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, self.raw, LANE(0))
        everywhere = ir.VectorType(LANE, lanes)(None)
        return Value(self.builder, self.builder.shuffle_vector(first, empty, everywhere))

    def cast(self, element: ir.Type = DOUBLE) -> Value:
        """The same floats in another precision, by default double."""
        kind = self.raw.type
        target = ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element
        if target == kind:
            return self
        convert = self.builder.fpext if element == DOUBLE else self.builder.fptrunc
        return Value(self.builder, convert(self.raw, target))

    def inverse_root_above(self, floor: Value) -> Value:
        """``1 / √self`` where this float is above `floor`, and 0 otherwise."""
        builder, kind = self.builder, self.raw.type
        root = builder.call(builder.module.declare_intrinsic("llvm.sqrt", [kind]), [self.raw])
        # The root and the division run side by side.
        inverse = builder.fmul(root, builder.fdiv(kind(1), self.raw))
        above = builder.fcmp_ordered(">", self.raw, floor.raw)
        return Value(builder, builder.select(above, inverse, kind(0)))

    def sum(self, flags: Sequence[str] = _FUSABLE) -> Value:
        """The sum of the lanes, whose count is a power of two."""
        half = self.raw.type.count // 2
        if half == 0:
            return self.lane(0)
        picks = (ir.VectorType(LANE, half)(list(range(at, at + half))) for at in (0, half))
        low, high = (self.builder.shuffle_vector(self.raw, self.raw, pick) for pick in picks)
        return Value(self.builder, low).apply("add", Value(self.builder, high), flags).sum(flags)


class Buffer:
    """A C-contiguous array of any dimension, indexed flat and without checks."""

    def __init__(self, builder: ir.IRBuilder, array: cgutils.Structure, lanes: int) -> None:
        self.builder, self._array, self.lanes = builder, array, lanes
        self.data = array.data
        self.element = self.data.type.pointee

    @property
    def size(self) -> Value:
        return Value(self.builder, self._array.nitems)

    @property
    def shape(self) -> list[Value]:
        sizes = cgutils.unpack_tuple(self.builder, self._array.shape)
        return [Value(self.builder, size) for size in sizes]

    def _at(self, index: Value | int, kind: ir.Type) -> ir.Value:
        offset = index.raw if isinstance(index, Value) else INDEX(index)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        raw = self.builder.load(self._at(index, self.element))
        unsigned = self.element == LANE  # our only 32-bit integers are row numbers
        return Value(self.builder, self.builder.zext(raw, INDEX) if unsigned else raw)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        """Store a float or a whole vector, in the array's precision."""
        raw = value.cast(self.element).raw
        self.builder.store(raw, self._at(index, raw.type), align=4)

    def vector(self, index: Value | int, lanes: int | None = None) -> Value:
        """Load `lanes` elements from `index`; by default 256 bits."""
        kind = ir.VectorType(self.element, lanes or self.lanes)
        return Value(self.builder, self.builder.load(self._at(index, kind), align=4))

    def zeros(self) -> Value:
        """A vector of zeros in the array's precision."""
        return Value(self.builder, ir.VectorType(self.element, self.lanes)(None))

    def add(self, index: Value | int, vector: Value) -> None:
        """Add `vector` to the elements from `index`."""
        self[index] = self.vector(index, vector.raw.type.count) + vector.cast(self.element)

    def prefetch(self, index: Value | int) -> None:
        """Ask for the cache line at `index`, without waiting for it."""
        address = self._at(index, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [address.type, LANE, LANE, LANE])
        hint = self.builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        self.builder.call(hint, [address, LANE(0), LANE(3), LANE(1)])


def _strided(kind: types.Type) -> bool:
    if isinstance(kind, types.Tuple | types.UniTuple):
        return any(map(_strided, kind))
    return isinstance(kind, types.Array) and kind.layout != "C"


def expose(
    emit: Callable[..., Value | None],
    result: Callable[..., types.Type | None],
    literals: bool = False,
) -> Callable:
    """Make `emit` a function that kernels can call.

    It gets arrays as `Buffer` and numbers as `Value`, or with `literals` constant integers as
    `int`; tuples stay tuples. `result` maps their numba types to the result's, or to None to
    refuse them.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, packed: list[ir.Value]
    ) -> ir.Value:
        def wrap(kind: types.Type, raw: ir.Value) -> object:
            if isinstance(kind, types.Tuple | types.UniTuple):
                return tuple(map(wrap, kind, cgutils.unpack_tuple(builder, raw)))
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, raw)
                return Buffer(builder, array, lane_count(kind.dtype.name))
            if isinstance(kind, types.IntegerLiteral):
                return kind.literal_value
            whole = isinstance(kind, types.Integer)
            return Value(builder, context.cast(builder, raw, kind, types.intp) if whole else raw)

        value = emit(*map(wrap, signature.args[0], cgutils.unpack_tuple(builder, packed[0])))
        return context.get_constant_null(signature.return_type) if value is None else value.raw

    def typer(_context: object, *kinds: types.Type) -> tuple[Signature, Callable] | None:
        returned = None if _strided(types.Tuple(kinds)) else result(*kinds)
        if returned is None:
            return None
        return returned(types.StarArgTuple.from_types(kinds)), generate

    typer.__name__ = emit.__name__
    return intrinsic(prefer_literal=literals)(typer)
