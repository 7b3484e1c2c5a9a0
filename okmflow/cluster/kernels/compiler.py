"""Turns annotated Python functions into machine code that needs neither Python nor numba."""

import ctypes
from collections.abc import Callable, Iterable
from functools import cache
from typing import Annotated, Any, TypeVar, cast, get_origin

import llvmlite.binding as llvm
import numba
import numpy as np
from numba import types
from numba.extending import models, register_model

_Function = TypeVar("_Function", bound=Callable[..., Any])

_SCALARS = {int: types.int64, bool: types.boolean, float: types.float64, None: types.void}


class _Struct(types.Record):  # type: ignore[misc]
    """A record that may hold pointers, for which NumPy has no type."""

    @property
    def dtype(self) -> np.dtype[np.void]:
        return np.dtype((np.void, self.size))


register_model(_Struct)(models.RecordModel)


@cache
def numba_type(annotation: Any) -> Any:
    if get_origin(annotation) is Annotated:
        return types.CPointer(numba.from_dtype(annotation.__metadata__[0]))
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    fields = [
        (name, {"type": numba_type(kind), "offset": getattr(annotation, name).offset})
        for name, kind in annotation.__annotations__.items()
    ]
    record = _Struct(fields, ctypes.sizeof(annotation), aligned=True)
    record.name = annotation.__name__  # the default spells out every field, in every symbol
    return record


def kernel(function: _Function) -> _Function:
    """Compile a function now, for exactly the types that it is annotated with."""
    *arguments, result = map(numba_type, function.__annotations__.values())
    compiled = numba.njit(
        result(*arguments),
        error_model="numpy",
        no_cpython_wrapper=True,
        no_cfunc_wrapper=True,
        _nrt=False,
    )(function)
    return cast(_Function, compiled)


def object_code(entries: Iterable[Any], machine: Any) -> bytes:
    """One object file that exports each entry as `okmflow_NAME`, with numba's calling convention."""
    library = llvm.parse_assembly("")
    library.triple, library.data_layout = machine.triple, str(machine.target_data)
    for entry in entries:
        (result,) = entry.overloads.values()
        module = llvm.parse_assembly(entry.inspect_llvm(entry.signatures[0]))
        module.get_function(result.fndesc.llvm_func_name).name = f"okmflow_{entry.__name__}"
        library.link_in(module)
    return cast(bytes, machine.emit_object(library))
