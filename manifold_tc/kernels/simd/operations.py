"""The vector operations, as Python objects that write LLVM instructions.

Nothing here computes. While a kernel compiles, a `Value` stands for a number or a vector in a
register, and a `Buffer` for an array. Each of their methods appends instructions to the kernel
through llvmlite's `builder`, and returns a `Value` that stands for the result. `lowering.expose`
turns a Python function of such objects into one that a numba kernel can call.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from llvmlite import ir

if TYPE_CHECKING:
    from numba.core.cgutils import Structure

INDEX = ir.IntType(64)  # the type of offsets and counters
LANE = ir.IntType(32)  # the type of a position within a vector
DOUBLE = ir.DoubleType()
_FUSABLE = ("contract",)  # a product and a sum may fuse, and nothing is reordered
# In bytes. A vector may start at any element, so LLVM may assume only a float32's alignment.
_ALIGNMENT = 4
# The arguments of ``llvm.prefetch``.
_FOR_READING = 0
_KEEP_IN_ALL_CACHES = 3
_DATA_CACHE = 1


class Value:
    """An integer, a float or a vector of floats in a register. `raw` is its LLVM value."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder = builder
        self.raw = raw

    def _like(self, other: Value | int) -> ir.Value:
        """`other` as an LLVM operand. A Python integer becomes a constant of this value's type."""
        return other.raw if isinstance(other, Value) else self.raw.type(other)

    def apply(self, name: str, other: Value | int, flags: Sequence[str] = _FUSABLE) -> Value:
        """Combine this value with `other` by the instruction `name`, such as "add" or "mul".

        `flags` are the fast-math flags for floats. With none, they get those of their kernel.
        """
        if isinstance(self.raw.type, ir.IntType):
            operation = getattr(self.builder, name)
            return Value(self.builder, operation(self.raw, self._like(other)))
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
        function = self.builder.module.declare_intrinsic(name, fnty=signature)
        return Value(self.builder, self.builder.call(function, [self.raw, factor.raw, addend.raw]))

    def lane(self, position: int) -> Value:
        """One float of this vector."""
        return Value(self.builder, self.builder.extract_element(self.raw, LANE(position)))

    def splat(self, lanes: int) -> Value:
        """This float in every lane."""
        empty = ir.VectorType(self.raw.type, lanes)(ir.Undefined)
        first = self.builder.insert_element(empty, self.raw, LANE(0))
        everywhere = ir.VectorType(LANE, lanes)(None)  # all zeros: each lane copies lane 0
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
        # As √x · (1 / x), since the processor can take the root and divide at the same time.
        inverse = builder.fmul(root, builder.fdiv(kind(1), self.raw))
        above = builder.fcmp_ordered(">", self.raw, floor.raw)
        return Value(builder, builder.select(above, inverse, kind(0)))

    def sum(self, flags: Sequence[str] = _FUSABLE) -> Value:
        """The sum of the lanes, whose count is a power of two, by adding halves repeatedly."""
        half = self.raw.type.count // 2
        if half == 0:
            return self.lane(0)
        low = self._lanes(0, half)
        high = self._lanes(half, half)
        return low.apply("add", high, flags).sum(flags)

    def _lanes(self, start: int, count: int) -> Value:
        """The shorter vector of `count` lanes from `start`."""
        positions = ir.VectorType(LANE, count)(list(range(start, start + count)))
        return Value(self.builder, self.builder.shuffle_vector(self.raw, self.raw, positions))


class Buffer:
    """A C-contiguous array of any dimension, indexed flat and without checks.

    `element` is the LLVM type of its elements, and `lanes` the number of them in 256 bits.
    """

    def __init__(self, builder: ir.IRBuilder, array: Structure, lanes: int) -> None:
        self.builder = builder
        self._array = array
        self.lanes = lanes
        self.data = array.data
        self.element = self.data.type.pointee

    @property
    def size(self) -> Value:
        """The number of elements."""
        return Value(self.builder, self._array.nitems)

    @property
    def shape(self) -> list[Value]:
        """The length of each dimension."""
        builder, sizes = self.builder, self._array.shape
        return [Value(builder, builder.extract_value(sizes, k)) for k in range(sizes.type.count)]

    def _at(self, index: Value | int, kind: ir.Type) -> ir.Value:
        """The address of element `index`, as a pointer to the type `kind`."""
        offset = index.raw if isinstance(index, Value) else INDEX(index)
        return self.builder.bitcast(self.builder.gep(self.data, [offset]), kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        """Load one element. A 32-bit integer is widened to 64 bits, as unsigned."""
        raw = self.builder.load(self._at(index, self.element))
        unsigned = self.element == LANE  # our only 32-bit integers are row numbers
        return Value(self.builder, self.builder.zext(raw, INDEX) if unsigned else raw)

    def __setitem__(self, index: Value | int, value: Value) -> None:
        """Store a float or a whole vector, in the array's precision."""
        raw = value.cast(self.element).raw
        self.builder.store(raw, self._at(index, raw.type), align=_ALIGNMENT)

    def vector(self, index: Value | int, lanes: int | None = None) -> Value:
        """Load `lanes` elements from `index`; by default 256 bits."""
        kind = ir.VectorType(self.element, lanes or self.lanes)
        return Value(self.builder, self.builder.load(self._at(index, kind), align=_ALIGNMENT))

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
        options = [LANE(_FOR_READING), LANE(_KEEP_IN_ALL_CACHES), LANE(_DATA_CACHE)]
        self.builder.call(hint, [address, *options])
