"""Vectors of 64 int64 lanes, one for each lane of a vector of bytes. LLVM splits them into registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_model

from gpuks._backends.cpu.native.vectors import VECTOR_BYTES, Vector, _address, _compare, _spread, _VectorModel

LANES = VECTOR_BYTES


class Wide(Vector):
    def __init__(self) -> None:
        super().__init__(types.int64)
        self.lanes, self.name = LANES, "Wide"


register_model(Wide)(_VectorModel)
_WIDE = Wide()


@intrinsic
def zeros(_: Any) -> Any:
    return _WIDE(), lambda context, *_: ir.Constant(context.get_value_type(_WIDE), None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.get_value_type(_WIDE).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, args), pointer), align=8)

    return _WIDE(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = builder.bitcast(_address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], address, align=8)

    return types.void(array, types.int64, _WIDE), emit


@intrinsic
def add_where_equal(_: Any, sums: Any, codes: Any, code: Any, step: Any) -> Any:
    """The step is added in the lanes where a vector of bytes holds the code."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        equal = _compare(builder, codes.dtype, "==", args[1], _spread(context, builder, args[2], code, codes))
        return builder.select(equal, builder.add(args[0], _spread(context, builder, args[3], step, sums)), args[0])

    return sums(sums, codes, code, step), emit
