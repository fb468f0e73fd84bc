"""The vector operations as functions for numba kernels.

Offsets count elements from the start of a C-contiguous array of any dimension, and are not
checked. Lane counts are constants. Vectors support ``+``, ``-`` and ``*``.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import SupportsFloat, SupportsIndex

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.typing import Context, Signature
from numba.extending import lower_builtin, models, register_model, type_callable

from . import lane_count
from .operations import DOUBLE, INDEX, Buffer, Value, expose

# LLVM's fast-math flags: operations may be fused and reordered, and the sign of zero ignored.
_REORDERABLE = ("contract", "reassoc", "nsz")


class _Vector(types.Type):
    """The numba type of `lanes` floats in a register."""

    def __init__(self, dtype: types.Type, lanes: int) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}x{lanes})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """Tells numba that a `_Vector` is held as an LLVM vector."""

    def __init__(self, manager: object, vector: _Vector) -> None:
        element = DOUBLE if vector.dtype == types.float64 else ir.FloatType()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _vector(element: types.Type, lanes: types.Type) -> _Vector | None:
    """The type of a vector of floats. None, which refuses the call, unless `lanes` is constant."""
    if isinstance(element, types.Float) and isinstance(lanes, types.IntegerLiteral):
        return _Vector(element, lanes.literal_value)
    return None


#: ``load(array, offset, lanes)``: the vector that starts at `offset`.
load: Callable[[np.ndarray, SupportsIndex, int], Value] = expose(
    Buffer.vector, lambda array, _, lanes: _vector(array.dtype, lanes), literals=True
)
#: ``store(array, offset, vector)``, where both have the same precision.
store: Callable[[np.ndarray, SupportsIndex, Value], None] = expose(
    Buffer.__setitem__, lambda array, _, vector: types.none if array.dtype == vector.dtype else None
)
#: ``prefetch(array, offset)``: ask for a cache line, without waiting for it.
prefetch: Callable[[np.ndarray, SupportsIndex], None] = expose(
    Buffer.prefetch, lambda *_: types.none
)
#: ``splat(value, lanes)``: a float in every lane, in its own precision.
splat: Callable[[SupportsFloat, int], Value] = expose(Value.splat, _vector, literals=True)
#: ``widen(vector)``: the same lanes in double precision.
widen: Callable[[Value], Value] = expose(Value.cast, lambda v: _Vector(types.float64, v.lanes))
#: ``fma(a, b, c)`` is ``a * b + c``, fused where the processor can.
fma: Callable[[Value, Value, Value], Value] = expose(
    Value.fma, lambda a, b, c: a if a == b == c else None
)
#: ``lane_sum(vector)``: the sum of the lanes, whose count is a power of two.
lane_sum: Callable[[Value], float] = expose(lambda v: v.sum(flags=()), lambda v: v.dtype)
#: ``lanes_of(array)``: `lane_count` of the array's type, as a constant.
lanes_of: Callable[[np.ndarray], int] = expose(
    lambda array: Value(array.builder, INDEX(array.lanes)),
    lambda array: types.IntegerLiteral(lane_count(array.dtype.name)),
)


def _define_operator(operation: Callable, name: str) -> None:
    """Let kernels apply `operation` to two vectors of one type, by the instruction `name`."""

    @type_callable(operation)
    def typing(_context: Context) -> Callable[[types.Type, types.Type], _Vector | None]:
        return lambda a, b: a if isinstance(a, _Vector) and a == b else None

    @lower_builtin(operation, _Vector, _Vector)
    def emit(_context: object, builder: ir.IRBuilder, _: Signature, raw: list) -> ir.Value:
        left = Value(builder, raw[0])
        right = Value(builder, raw[1])
        return left.apply(name, right, _REORDERABLE).raw


for _name in ("add", "sub", "mul"):
    _define_operator(getattr(operator, _name), _name)
    _define_operator(getattr(operator, f"i{_name}"), _name)  # +=, -= and *=
