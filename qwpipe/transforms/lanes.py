"""A Numba value that holds `WIDTH` complex numbers in vector registers.

The butterfly kernel transforms `WIDTH` lines of a block at once, one in each lane. Its loops are too short,
and its indices too indirect, for LLVM to vectorise unaided. With this type it reads like scalar code, and
LLVM splits each operation into whatever vectors the processor has. Lanes never mix, so a line's result does
not depend on its neighbours.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 16
_FLAGS = ("contract",)


class _Lanes(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(name=f"Lanes({real})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        element = manager.lookup(lanes.real).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, 2 * WIDTH))


def _pointer(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, args[0]).data
    vector = context.get_value_type(_Lanes(kind.dtype.underlying_float))
    return builder.bitcast(builder.gep(data, [args[1]]), vector.as_pointer())


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order))


def _spread(builder: Any, kind: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(kind, ir.Undefined), scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, [0] * (2 * WIDTH))


def _turn(builder: Any, vector: Any) -> Any:
    swapped = _shuffle(builder, vector, [i ^ 1 for i in range(2 * WIDTH)])
    return builder.fmul(swapped, ir.Constant(vector.type, [-1.0, 1.0] * WIDTH), flags=_FLAGS)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """``array[index : index + WIDTH]`` of a contiguous complex array, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args), align=4)

    return _Lanes(array.dtype.underlying_float)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """``array[index : index + WIDTH] = value``, unchecked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args), align=4)

    return types.void(array, types.intp, value), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to fetch the cache line of ``array[index]``, which need not exist."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        word, address = (
            ir.IntType(32),
            builder.bitcast(_pointer(context, builder, signature, args), ir.IntType(8).as_pointer()),
        )
        kind = ir.FunctionType(ir.VoidType(), [address.type, word, word, word])
        # For reading, into the second-level cache, of data.
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"),
            [address, word(0), word(2), word(1)],
        )

    return types.void(array, types.intp), build


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """Zero in every lane, in the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return _Lanes(array.dtype.underlying_float)(array), build


@intrinsic
def times_i(_: Any, value: Any) -> Any:
    """Every lane multiplied by the imaginary unit."""
    return value(value), lambda context, builder, signature, args: _turn(builder, args[0])


@intrinsic
def _add(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fadd(*args, flags=_FLAGS)


@intrinsic
def _subtract(_: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, args: builder.fsub(*args, flags=_FLAGS)


@intrinsic
def _scale(_: Any, value: Any, factor: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def product(vector: Any, scalar: Any, kind: Any) -> Any:
            scalar = context.cast(builder, scalar, kind, value.real)
            return builder.fmul(vector, _spread(builder, vector.type, scalar), flags=_FLAGS)

        if not isinstance(factor, types.Complex):
            return product(args[0], args[1], factor)
        parts = context.make_complex(builder, factor, args[1])
        real = product(args[0], parts.real, factor.underlying_float)
        imag = product(_turn(builder, args[0]), parts.imag, factor.underlying_float)
        return builder.fadd(real, imag, flags=_FLAGS)

    return value(value, factor), build


def _define(symbol: Any, operation: Any) -> None:
    @overload(symbol)
    def _(a, b):  # type: ignore[no-untyped-def]  # Numba wants the same signature on the lambda
        return (lambda a, b: operation(a, b)) if isinstance(a, _Lanes) else None


_define(operator.add, _add)
_define(operator.sub, _subtract)
_define(operator.mul, _scale)
