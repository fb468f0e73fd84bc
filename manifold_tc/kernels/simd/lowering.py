"""Teaches numba the vector type, and which instructions of `operations` each call stands for.

It imports numba, so `intrinsics` and `unrolling` import it only when a kernel is first called.
"""

from __future__ import annotations

import operator
from collections.abc import Callable

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from . import lane_count
from .operations import DOUBLE, INDEX, Buffer, Value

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


def _strided(kind: types.Type) -> bool:
    """Whether a numba type is or holds an array that is not C-contiguous, as `Buffer` needs."""
    if isinstance(kind, types.Tuple | types.UniTuple):
        return any(map(_strided, kind))
    return isinstance(kind, types.Array) and kind.layout != "C"


def expose(
    emit: Callable[..., Value | None],
    result: Callable[..., types.Type | None],
    literals: bool = False,
) -> Callable:
    """Make `emit` a function that kernels can call.

    Parameters
    ----------
    emit : callable
        Writes the instructions. It gets arrays as `Buffer` and numbers as `Value`; tuples stay
        tuples. It returns a `Value`, or None for a result of zero or of no value.
    result : callable
        Maps the numba types of the arguments to that of the result, or to None to refuse them.
    literals : bool
        Whether `emit` gets constant integers as Python's `int`.

    Returns
    -------
    callable
        A numba intrinsic, whose instructions are written into each kernel that calls it.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, packed: list[ir.Value]
    ) -> ir.Value:
        """Write the instructions of one call, whose arguments come packed in one tuple."""

        def wrap(kind: types.Type, raw: ir.Value) -> object:
            """The argument `raw`, of the numba type `kind`, in the form that `emit` takes."""
            if isinstance(kind, types.Tuple | types.UniTuple):
                return tuple(map(wrap, kind, cgutils.unpack_tuple(builder, raw)))
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, raw)
                return Buffer(builder, array, lane_count(kind.dtype.name))
            if isinstance(kind, types.IntegerLiteral):
                return kind.literal_value
            if isinstance(kind, types.Integer):
                return Value(builder, context.cast(builder, raw, kind, types.intp))
            return Value(builder, raw)

        arguments = cgutils.unpack_tuple(builder, packed[0])
        value = emit(*map(wrap, signature.args[0], arguments))
        return context.get_constant_null(signature.return_type) if value is None else value.raw

    def typer(_context: object, *kinds: types.Type) -> tuple[Signature, Callable] | None:
        """The signature and the code generator for arguments of these types, or None to refuse."""
        if _strided(types.Tuple(kinds)):
            return None
        returned = result(*kinds)
        if returned is None:
            return None
        return returned(types.StarArgTuple.from_types(kinds)), generate

    typer.__name__ = emit.__name__
    return intrinsic(prefer_literal=literals)(typer)


def expose_double(emit: Callable[..., Value | None]) -> Callable:
    """`expose` a function that takes any arguments and gives a float64."""
    return expose(emit, lambda *_: types.float64)


#: The operations of `intrinsics`, by name.
OPERATIONS = {
    "load": expose(
        Buffer.vector, lambda array, _, lanes: _vector(array.dtype, lanes), literals=True
    ),
    "store": expose(
        Buffer.__setitem__,
        lambda array, _, vector: types.none if array.dtype == vector.dtype else None,
    ),
    "prefetch": expose(Buffer.prefetch, lambda *_: types.none),
    "splat": expose(Value.splat, _vector, literals=True),
    "widen": expose(Value.cast, lambda v: _Vector(types.float64, v.lanes)),
    "fma": expose(Value.fma, lambda a, b, c: a if a == b == c else None),
    "lane_sum": expose(lambda v: v.sum(flags=()), lambda v: v.dtype),
    "lanes_of": expose(
        lambda array: Value(array.builder, INDEX(array.lanes)),
        lambda array: types.IntegerLiteral(lane_count(array.dtype.name)),
    ),
}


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
