"""Lays out a structure and the arrays that it points to in one block of memory."""

import ctypes
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .layout import BUNCH, CHUNK, LANES, WIDTH_STEP

Shape: TypeAlias = tuple[int, ...]

_ALIGNMENT = 64


def round_up(number: int, step: int) -> int:
    return -(-number // step) * step


def points_shapes(name: str, capacity: int, features: int) -> dict[str, Shape]:
    """The arrays of a `Points` structure called `name`."""
    width, blocked = round_up(features, WIDTH_STEP), round_up(capacity, LANES)
    shapes: dict[str, Shape] = {"screen.table": (blocked, width), "screen.bias": (blocked,)}
    shapes |= dict.fromkeys(("metric", "screen.origin", "screen.gain"), (width,))
    shapes |= dict.fromkeys(("position", "mean", "error"), (capacity, width))
    shapes |= dict.fromkeys(("weight", "id", "time", "echo", "cover"), (capacity,))
    return {f"{name}.{field}": shape for field, shape in shapes.items()}


def probe_shapes(name: str, capacity: int, features: int) -> dict[str, Shape]:
    """The arrays of a `Probe` structure called `name`."""
    shapes: dict[str, Shape] = dict.fromkeys(("members", "norms", "lowest"), (LANES,))
    shapes |= {"staged": (LANES, WIDTH_STEP), "tile": (round_up(features, WIDTH_STEP), LANES)}
    shapes |= dict.fromkeys(("listed", "hits", "tally"), (capacity + BUNCH,))
    shapes |= {"bounds": (capacity + BUNCH, LANES), "sequence": (CHUNK,)}
    shapes["needed"] = (capacity // 64 + 1,)
    return {f"{name}.{field}": shape for field, shape in shapes.items()}


class Plan:
    """Where each array lies, by the dotted name of the field that points to it."""

    def __init__(
        self, struct: type[ctypes.Structure], shapes: Mapping[str, Shape], sizes: Shape
    ) -> None:
        self.struct = struct
        self.sizes = (
            sizes  # k, the capacity and the features, which are slow to read through ctypes
        )
        self.size = round_up(ctypes.sizeof(struct), _ALIGNMENT)
        self.arrays: dict[str, tuple[Shape, np.dtype[Any], int]] = {}
        pointers = []
        for name, shape in shapes.items():
            kind: Any = struct
            place = 0
            for field in name.split("."):
                place += getattr(kind, field).offset
                kind = kind.__annotations__[field]
            dtype = np.dtype(kind.__metadata__[0])
            pointers.append(place // 8)
            self.arrays[name] = (shape, dtype, self.size)
            self.size += round_up(dtype.itemsize * int(np.prod(shape)), _ALIGNMENT)
        self.pointers = np.array(pointers)
        self.offsets = np.array([offset for _, _, offset in self.arrays.values()])


class Block:
    """Zeroed memory that follows a plan. `header` is its structure."""

    __slots__ = ("address", "header", "memory", "plan")

    def __init__(self, plan: Plan) -> None:
        spare = np.zeros(plan.size + _ALIGNMENT, np.uint8)
        start = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % _ALIGNMENT
        self.plan = plan
        self.memory = spare[start : start + plan.size]
        self.header: Any = plan.struct.from_buffer(self.memory.data)
        self.address = ctypes.addressof(self.header)
        self.point_at_arrays()

    def point_at_arrays(self) -> None:
        self.memory.view(np.int64)[self.plan.pointers] = self.address + self.plan.offsets

    def __getitem__(self, name: str) -> NDArray[Any]:
        shape, dtype, offset = self.plan.arrays[name]
        return np.ndarray(shape, dtype, self.memory, offset)
