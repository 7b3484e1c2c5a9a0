"""Pointer arithmetic, casts and atomic operations, which numba lacks."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core.cgutils import raw_memcpy
from numba.extending import intrinsic

from okmflow.cluster.layout import Crew, Floats, Integers, Model, Singles

from .compiler import emit, numba_type


@intrinsic
def offset(_: Any, pointer: Any, index: Any) -> Any:
    return emit(pointer, (pointer, types.int64), lambda b, start, i: b.gep(start, [i]))


def _cast(source: Any, target: Any, instruction: str) -> Any:
    @intrinsic
    def convert(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(values[0], kind)

        return numba_type(target)(numba_type(source)), generate

    return convert


model_at = _cast(int, Model, "inttoptr")
crew_at = _cast(int, Crew, "inttoptr")
as_singles = _cast(Floats, Singles, "bitcast")
as_integers = _cast(Floats, Integers, "bitcast")


@intrinsic
def copy_struct(_: Any, source: Any, target: Any) -> Any:
    def build(builder: Any, start: Any, place: Any) -> None:
        raw_memcpy(builder, place, start, ir.IntType(64)(source.size), 1)

    return emit(types.void, (source, source), build)


@intrinsic
def atomic_get(_: Any, pointer: Any) -> Any:
    """Whatever was written before the value was set can be read after this."""
    return emit(types.int64, (pointer,), lambda b, place: b.load_atomic(place, "acquire", 8))


@intrinsic
def atomic_set(_: Any, pointer: Any, value: Any) -> Any:
    arguments = (pointer, types.int64)
    return emit(types.void, arguments, lambda b, place, x: b.store_atomic(x, place, "release", 8))


@intrinsic
def atomic_add(_: Any, pointer: Any, value: Any) -> Any:
    """Returns the value before."""
    arguments = (pointer, types.int64)
    return emit(types.int64, arguments, lambda b, p, x: b.atomic_rmw("add", p, x, "acq_rel"))


@intrinsic
def call_at(_: Any, address: Any, argument: Any) -> Any:
    """Call a C function that takes one `int`, or none."""
    kind = ir.FunctionType(ir.IntType(32), [ir.IntType(32)]).as_pointer()

    def build(builder: Any, place: Any, value: Any) -> None:
        builder.call(builder.inttoptr(place, kind), [value])

    return emit(types.void, (types.int64, types.int32), build)
