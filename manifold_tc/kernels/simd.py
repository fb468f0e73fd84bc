"""Explicit vector instructions for kernels.

LLVM vectorises a loop over a small rank only when it knows the rank, which would mean one
compilation for each. Kernels instead pad factor rows to a multiple of the lane count and walk
them in vectors. Offsets count elements from the start of a C-contiguous array of any
dimension, and are not checked. Vectors support ``+``, ``-`` and ``*``.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

_INDEX = ir.IntType(32)
_FLAGS = ("contract", "reassoc", "nsz")


def padded(matrix: np.ndarray, lanes: int, dtype: Any = np.float64) -> np.ndarray:
    """A copy aligned to a cache line, with zero columns up to a multiple of `lanes`."""
    rows, columns = matrix.shape
    result = aligned_zeros((rows, -(-max(columns, 1) // lanes) * lanes), dtype)
    result[:, :columns] = matrix
    return result


def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float64) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


class Vector(types.Type):
    """The numba type of `lanes` floats in a register."""

    def __init__(self, dtype: Any, lanes: int) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}x{lanes})")


def _llvm(vector: Vector) -> Any:
    scalar = ir.DoubleType() if vector.dtype == types.float64 else ir.FloatType()
    return ir.VectorType(scalar, vector.lanes)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    offset = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [offset]), _llvm(vector).as_pointer())


@intrinsic(prefer_literal=True)
def load(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """`lanes` elements of `array` from `offset`; `lanes` is a constant."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None
    vector = Vector(array.dtype, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, vector), align=4)

    return vector(array, offset, lanes), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` into `array`, of the same precision, from `offset`."""
    if array.dtype != vector.dtype:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _pointer(context, builder, signature, args, vector), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, vector), emit


@intrinsic(prefer_literal=True)
def splat(typing: Any, value: Any, lanes: Any) -> Any:
    """A vector with the float `value` in every lane, in its precision."""
    if not isinstance(lanes, types.IntegerLiteral) or not isinstance(value, types.Float):
        return None
    vector = Vector(value, lanes.literal_value)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        empty = ir.Constant(_llvm(vector), ir.Undefined)
        first = builder.insert_element(empty, args[0], _INDEX(0))
        mask = ir.Constant(ir.VectorType(_INDEX, vector.lanes), None)
        return builder.shuffle_vector(first, empty, mask)

    return vector(value, lanes), emit


@intrinsic
def widen(typing: Any, vector: Any) -> Any:
    """`vector` in double precision."""
    wide = Vector(types.float64, vector.lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return args[0] if vector.dtype == types.float64 else builder.fpext(args[0], _llvm(wide))

    return wide(vector), emit


@intrinsic
def fma(typing: Any, left: Any, right: Any, addend: Any) -> Any:
    """`left * right + addend`, fused where the processor can."""
    if not left == right == addend:
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.v{left.lanes}f{left.dtype.bitwidth}"
        kind = ir.FunctionType(_llvm(left), [_llvm(left)] * 3)
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return left(left, right, addend), emit


@intrinsic
def lane_sum(typing: Any, vector: Any) -> Any:
    """The sum of the lanes, whose count is a power of two."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, lanes = args[0], vector.lanes
        while lanes > 1:
            lanes //= 2
            kind = ir.VectorType(_INDEX, lanes)
            low, high = (
                builder.shuffle_vector(value, value, ir.Constant(kind, list(range(at, at + lanes))))
                for at in (0, lanes)
            )
            value = builder.fadd(low, high)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line at `offset`, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _pointer(context, builder, signature, args, Vector(array.dtype, 1))
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        hint = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(hint, [address, _INDEX(0), _INDEX(3), _INDEX(1)])
        return context.get_dummy_value()

    return types.none(array, offset), emit


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @type_callable(operation)
    def typing(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, Vector) and a == b else None

    @lower_builtin(operation, Vector, Vector)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args, flags=_FLAGS)


for _name in ("add", "sub", "mul"):
    _define(getattr(operator, _name), f"f{_name}")
    _define(getattr(operator, f"i{_name}"), f"f{_name}")
