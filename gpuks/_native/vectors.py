"""Explicit 64-byte vectors for Numba kernels, and the few scalar instructions that Numba lacks.

A vector is one AVX-512 register; LLVM splits it into two on AVX2 and four on NEON. Loads and stores
take a flat index into a contiguous array and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64
DOUBLES = VECTOR_BYTES // 8

_I32, _I64 = ir.IntType(32), ir.IntType(64)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        self.is_float = isinstance(dtype, types.Float)
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, args[0])
    return builder.gep(array.data, [args[1]])


def _spread(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """The value as a vector: itself if it is one, otherwise a copy in every lane."""
    if isinstance(kind, Vector):
        return value
    empty = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, kind, vector.dtype), _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, vector.lanes), None))


def _compare(builder: Any, vector: Vector, relation: str, left: Any, right: Any) -> Any:
    if vector.is_float:
        return builder.fcmp_ordered(relation, left, right)
    return (builder.icmp_signed if vector.dtype.signed else builder.icmp_unsigned)(relation, left, right)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(vector).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, args), pointer), align=1)

    return vector(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], address, align=1)

    return types.void(array, types.int64, Vector(array.dtype)), emit


@intrinsic
def splat(_: Any, like: Any, value: Any) -> Any:
    """A vector of the array's element type with the value in every lane."""
    vector = Vector(like.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _spread(context, builder, args[1], value, vector)

    return vector(like, value), emit


def _lanewise(instruction: Callable[..., Any], result: Any = None) -> Any:
    """An operation on a vector and a second operand, which is a vector or a scalar."""

    def typer(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return instruction(builder, left, args[0], _spread(context, builder, args[1], right, left))

        return (result or left)(left, right), emit

    return intrinsic(typer)


def _define_operator(symbols: tuple[Any, ...], name: str) -> None:
    def instruction(builder: Any, vector: Vector, left: Any, right: Any) -> Any:
        if vector.is_float:
            return getattr(builder, "f" + name)(left, right, flags=("contract",))
        return getattr(builder, name)(left, right)

    operation = _lanewise(instruction)

    def choose(left, right):  # type: ignore[no-untyped-def]  # Numba wants the signature of the lambda
        return (lambda left, right: operation(left, right)) if isinstance(left, Vector) else None

    for symbol in symbols:
        overload(symbol)(choose)


_define_operator((operator.add, operator.iadd), "add")
_define_operator((operator.sub,), "sub")
_define_operator((operator.mul,), "mul")

maximum = _lanewise(lambda builder, vector, a, b: builder.select(_compare(builder, vector, ">", a, b), a, b))
minimum = _lanewise(lambda builder, vector, a, b: builder.select(_compare(builder, vector, "<", a, b), a, b))


def _at_least(builder: Any, vector: Vector, left: Any, right: Any) -> Any:
    bits = builder.bitcast(_compare(builder, vector, ">=", left, right), ir.IntType(vector.lanes))
    return builder.zext(bits, _I64)


# Bit i of the result is set where lane i of the first operand is at least the second's.
at_least = _lanewise(_at_least, types.int64)


@intrinsic
def where_below(_: Any, left: Any, right: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane, `then if left < right else otherwise`. All but `left` may be scalars."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (
            _spread(context, builder, *pair, left) for pair in zip(args, signature.args, strict=True)
        )
        return builder.select(_compare(builder, left, "<", a, b), c, d)

    return left(left, right, then, otherwise), emit


@intrinsic
def lane_numbers(_: Any) -> Any:
    """The float64 vector 0, 1, ..., 7."""
    vector = Vector(types.float64)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(vector), [float(lane) for lane in range(vector.lanes)])

    return vector(), emit


@intrinsic
def float_bits(_: Any, value: Any) -> Any:
    return types.int64(types.float64), lambda context, builder, signature, args: builder.bitcast(
        args[0], _I64
    )


@intrinsic
def prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    """Ask for array[row, column] to be cached. An address outside the array is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        data = context.make_array(array)(context, builder, args[0])
        address = builder.bitcast(
            cgutils.get_item_pointer(context, builder, array, data, args[1:]), cgutils.voidptr_t
        )
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _I32(0), _I32(2), _I32(1)])

    return types.void(array, types.int64, types.int64), emit


@intrinsic
def is_set(_: Any, flag: Any) -> Any:
    """Read a one-byte flag that another thread may set, in a way that is never hoisted from a loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = context.make_array(flag)(context, builder, args[0]).data
        return builder.icmp_unsigned("!=", builder.load_atomic(address, "monotonic", 1), ir.IntType(8)(0))

    return types.boolean(flag), emit
