"""Vector registers as numba values.

Sums run in an order that is spelled out here, so results do not depend on the processor. Only the
float32 screen, whose answers are checked, may fuse a multiplication with an addition.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .compiler import emit, numba_type
from .layout import LANES, WIDTH_STEP, Floats, Singles


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, length: int) -> None:
        self.element = types.float32 if element == ir.FloatType() else types.float64
        self.ir = ir.VectorType(element, length)
        super().__init__(f"{element}x{length}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, vector.ir)


_DOUBLES = _Vector(ir.DoubleType(), WIDTH_STEP)
SINGLES = _Vector(ir.FloatType(), LANES)
_EIGHT_SINGLES = _Vector(ir.FloatType(), WIDTH_STEP)
_VECTOR_AT = {numba_type(Floats): _DOUBLES, numba_type(Singles): SINGLES}
INT32, INT64 = ir.IntType(32), ir.IntType(64)
# Each round shuffles pairs of lines that lie so far apart, in ways that are one instruction each.
_TRANSPOSING = (
    (1, ((0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15))),
    (2, ((0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15))),
    (4, ((0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15))),
)


def address(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer())


def mask(lanes: Sequence[int]) -> Any:
    return ir.Constant(ir.VectorType(INT32, len(lanes)), list(lanes))


def pick(builder: Any, vector: Any, lanes: Sequence[int]) -> Any:
    return builder.shuffle_vector(vector, vector, mask(lanes))


def spread(builder: Any, value: Any, vector: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), value, INT32(0))
    return pick(builder, first, [0] * vector.count)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    while (half := vector.type.count // 2) > 0:
        halves = (pick(builder, vector, range(start, start + half)) for start in (0, half))
        vector = combine(*halves)
    return builder.extract_element(vector, INT32(0))


def _smaller(builder: Any, a: Any, b: Any) -> Any:
    compare = builder.icmp_signed if a.type == INT64 else builder.fcmp_ordered
    return builder.select(compare("<", a, b), a, b)


def _loading(vector: _Vector, pointer: Any) -> Any:
    def build(builder: Any, start: Any, i: Any) -> Any:
        return builder.load(address(builder, start, i, vector.ir), align=4)

    return emit(vector, (pointer, types.int64), build)


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    return _loading(_VECTOR_AT[pointer], pointer)


@intrinsic
def load_eight(_: Any, pointer: Any, index: Any) -> Any:
    """Singles, as many as a row's width is a multiple of."""
    return _loading(_EIGHT_SINGLES, pointer)


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Doubles are rounded if the pointer is to singles."""

    def build(builder: Any, start: Any, i: Any, value: Any) -> None:
        if vector is not _VECTOR_AT[pointer]:
            value = builder.fptrunc(value, _EIGHT_SINGLES.ir)
        builder.store(value, address(builder, start, i, value.type), align=4)

    return emit(types.void, (pointer, types.int64, vector), build)


@intrinsic
def doubles(_: Any, value: Any) -> Any:
    return emit(_DOUBLES, (types.float64,), lambda b, x: spread(b, x, _DOUBLES.ir))


@intrinsic
def singles(_: Any, value: Any) -> Any:
    return emit(SINGLES, (types.float32,), lambda b, x: spread(b, x, SINGLES.ir))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    return emit(vector.element, (vector,), lambda b, x: _fold(b, x, b.fadd))


@intrinsic
def least(_: Any, vector: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        return _fold(builder, value, lambda a, b: _smaller(builder, a, b))

    return emit(vector.element, (vector,), build)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Of numbers or vectors. numba compiles `min` anew for each use, which is slow."""
    return emit(a, (a, a), _smaller)


@intrinsic
def if_less(_: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """Lane by lane. NaN is less than nothing, and nothing is less than it."""

    def build(builder: Any, a: Any, b: Any, *choices: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), *choices)

    return emit(a, (a, a, a, a), build)


@intrinsic
def square_root(_: Any, a: Any) -> Any:
    def build(builder: Any, value: Any) -> Any:
        name, kind = f"llvm.sqrt.v{a.ir.count}f32", ir.FunctionType(a.ir, [a.ir])
        return builder.call(get_or_insert_function(builder.module, kind, name), [value])

    return emit(a, (a,), build)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    def build(builder: Any, *values: Any) -> Any:
        name, kind = f"llvm.fmuladd.v{a.ir.count}f32", ir.FunctionType(a.ir, [a.ir] * 3)
        return builder.call(get_or_insert_function(builder.module, kind, name), values)

    return emit(a, (a, a, a), build)


@intrinsic
def lanes_at_most(_: Any, vector: Any, limit: Any) -> Any:
    """One bit for each lane. NaN passes, so that a screen never rules out by it."""

    def build(builder: Any, a: Any, b: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("<=", a, b), ir.IntType(a.type.count))
        return builder.zext(bits, INT64)

    return emit(types.int64, (vector, vector), build)


@intrinsic
def transpose(_: Any, source: Any, source_stride: Any, target: Any, target_stride: Any) -> Any:
    """Copy a square of 8 by 8 singles or doubles, with its rows as columns."""
    line = (_DOUBLES if source == numba_type(Floats) else _EIGHT_SINGLES).ir

    def build(builder: Any, source: Any, source_stride: Any, target: Any, stride: Any) -> None:
        def place(start: Any, step: Any, index: int) -> Any:
            return address(builder, start, builder.mul(step, INT64(index)), line)

        lines = [builder.load(place(source, source_stride, i), align=4) for i in range(8)]
        for apart, masks in _TRANSPOSING:
            lines = [
                builder.shuffle_vector(lines[i], lines[i + apart], mask(lanes))
                for i in range(8)
                if not i & apart
                for lanes in masks
            ]
        for i, column in enumerate((0, 4, 1, 5, 2, 6, 3, 7)):
            builder.store(lines[i], place(target, stride, column), align=4)

    return emit(types.void, (source, types.int64, target, types.int64), build)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    return emit(types.int64, (types.int64,), lambda b, x: b.cttz(x, ir.IntType(1)(0)))


@intrinsic
def prefetch(_: Any, place: Any) -> Any:
    """Start to bring a line of memory into the second-level cache. Any address is harmless."""

    def build(builder: Any, number: Any) -> None:
        pointer = builder.inttoptr(number, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, INT32(0), INT32(2), INT32(1)])

    return emit(types.void, (types.int64,), build)


def _define(symbol: Callable[[Any, Any], Any], instruction: str) -> None:
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, _Vector) and a is b else None

    @lower_builtin(symbol, _Vector, _Vector)
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return getattr(builder, instruction)(*values)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
