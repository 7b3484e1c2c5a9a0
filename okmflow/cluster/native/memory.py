"""Puts a structure of `layout` and the arrays that it points to in one block of memory."""

import ctypes
import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .layout import K_POINTS, dimensions, round_up

_ALIGNMENT = 64


class MemoryMap:
    """Where each array lies in a block, by the dotted name of the field that points to it."""

    def __init__(self, struct: Any, k: int, capacity: int, features: int) -> None:
        self.struct, self.k, self.capacity, self.features = struct, k, capacity, features
        self.size = round_up(ctypes.sizeof(struct), _ALIGNMENT)
        self.arrays: dict[str, tuple[list[int], np.dtype[Any], int]] = {}
        self._fields: list[tuple[int, int, bool]] = []  # the word, its value, whether a pointer
        self._add(struct, "", 0, dimensions(k, capacity, features))
        self.words, self.values, self.is_pointer = np.array(self._fields).T.copy()

    def _add(self, struct: Any, prefix: str, start: int, lengths: dict[str, int]) -> None:
        for field, kind in struct.__annotations__.items():
            place = start + getattr(struct, field).offset
            if hasattr(kind, "_fields_"):
                own = dimensions(self.k, self.k, self.features) if field in K_POINTS else lengths
                self._add(kind, f"{prefix}{field}.", place, own)
            elif axes := getattr(kind, "__metadata__", ())[1:]:
                dtype = np.dtype(kind.__metadata__[0])
                shape = [lengths[axis] if isinstance(axis, str) else axis for axis in axes]
                self.arrays[prefix + field] = (shape, dtype, self.size)
                self._fields.append((place // 8, self.size, True))
                self.size += round_up(dtype.itemsize * math.prod(shape), _ALIGNMENT)
            elif kind is int and field in lengths:
                self._fields.append((place // 8, lengths[field], False))


memory_map = lru_cache(256)(MemoryMap)


class MemoryBlock:
    """Memory that follows a map: a copy of `start`, and then zeros. `header` is its structure."""

    __slots__ = ("address", "header", "map", "memory")

    def __init__(self, map: MemoryMap, start: NDArray[np.uint8] | None = None) -> None:
        spare = np.zeros(map.size + _ALIGNMENT, np.uint8)
        address = ctypes.addressof(ctypes.c_char.from_buffer(spare.data))
        skipped = -address % _ALIGNMENT
        self.map, self.address = map, address + skipped
        self.memory = spare[skipped : skipped + map.size]
        self.header: Any = map.struct.from_buffer(spare, skipped)
        if start is not None:
            self.memory[: len(start)] = start
        self.memory.view(np.int64)[map.words] = map.values + map.is_pointer * self.address

    def __getitem__(self, name: str) -> NDArray[Any]:
        shape, dtype, offset = self.map.arrays[name]
        return np.ndarray(shape, dtype, self.memory, offset)
