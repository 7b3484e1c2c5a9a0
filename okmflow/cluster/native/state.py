"""A model's memory, and NumPy views of what is in use."""

import ctypes
import math
from functools import lru_cache
from operator import attrgetter
from typing import Any

from numpy.typing import NDArray

from ..parameters import GIVEN, Hyperparameters
from .layout import Model
from .memory import MemoryBlock, MemoryMap, memory_map

_PERIOD = 256
_LEAST_CAPACITY = 48
_PAPER_LOG_POWER, _PAPER_QUOTA_FACTOR = 4.0, 25.0

_LENGTHS = {
    "tracker.points_at_tau": "tracker.count_at_tau",
    "history.scale_changes": "history.n_scale_changes",
}
_OF_EACH_CENTER = ("position", "mean", "error", "weight", "id", "time", "fingerprint")
SUMMARY_ARRAYS = tuple(f"summary.{name}" for name in _OF_EACH_CENTER)


class ModelState(MemoryBlock):
    """A `layout.Model`, with room for `capacity` centers. It has no features before a row."""

    __slots__ = ()

    @classmethod
    def new(cls, parameters: Hyperparameters, features: int = 0, capacity: int = 0) -> "ModelState":
        state = cls(memory_map(Model, parameters.k, capacity, features))
        model = state.header
        model.max_centers, model.seed = parameters.max_centers, parameters.seed
        model.is_paper, model.delta = parameters.mode == "paper", parameters.delta
        model.is_standard = parameters.scale == "standard"
        model.is_auto = parameters.is_auto
        model.is_unit = parameters.scale == "unit"
        model.is_tracked = parameters.scale not in ("standard", GIVEN)
        model.log_power, model.quota_factor = _PAPER_LOG_POWER, _PAPER_QUOTA_FACTOR
        model.half_life = parameters.half_life or 0
        model.period = 1 << int(min(_PERIOD, parameters.half_life or _PERIOD)).bit_length() - 1
        model.history.stride = model.mean_weight = model.least_weight = 1
        state["summary.metric"][:] = state["clusters.metric"][:] = not model.is_standard
        return state

    def copy(self) -> "ModelState":
        return ModelState(self.map, self.memory)

    def resized(self, capacity: int, features: int, k: int | None = None) -> "ModelState":
        """A copy with other room. With other features, what it holds of them is undefined."""
        map = memory_map(Model, k or self.header.k, capacity, features)
        state = ModelState(map, self.memory[: ctypes.sizeof(Model)])
        state["summary.metric"][:] = state["clusters.metric"][:] = not self.header.is_standard
        if not self.map.features:  # it holds nothing yet
            return state
        state.header.pruning.count = 0  # its layout depends on the capacity
        for name in self.map.arrays:
            old, new = self[name], state[name]
            if old.shape[1:] == new.shape[1:]:
                new[: len(old)] = old[: len(new)]
        return state

    def with_room(self, rows: int, features: int) -> "ModelState":
        """This state if it has room to learn so many more rows, or else a larger copy."""
        model, capacity = self.header, self.map.capacity
        if capacity > model.max_centers and not model.is_paper:
            return self
        # A row is added before any merge, and the paper's scale change adds before it deletes.
        spare = model.k if model.is_paper else 0
        most = model.max_centers + 1 + spare
        needed = min(most, model.summary.count + rows + spare)
        if needed <= capacity and self.map.features:
            return self
        return self.resized(min(most, max(_LEAST_CAPACITY, 2 * needed)), features)

    def used(self, name: str) -> NDArray[Any]:
        """A view of an array without its spare room and its padding."""
        array = self[name][: attrgetter(_length_of(name))(self.header)]
        return array[:, : self.map.features] if array.ndim == 2 else array

    def used_bytes(self, names: tuple[str, ...]) -> list[bytes | memoryview]:
        """What `used` gives for each of these arrays of 8-byte values, several times sooner."""
        lengths, places = _places(self.map, names)
        memory, parts = self.memory.data, list[bytes | memoryview]()
        for length, (name, start, end, step) in zip(lengths(self.header), places, strict=True):
            if step:
                stop = start + length * step
                parts.append(memory[start : stop if stop < end else end])
            else:
                parts.append(self[name][:length, : self.map.features].tobytes())
        return parts


def _length_of(name: str) -> str:
    """The field that says how much of an array is in use."""
    owner, _, field = name.partition(".")
    return "summary.features" if field in ("", "metric") else _LENGTHS.get(name, f"{owner}.count")


@lru_cache(256)
def _places(map: MemoryMap, names: tuple[str, ...]) -> tuple[Any, list[tuple[str, int, int, int]]]:
    """A getter of the lengths, and each name, start, end and bytes in a row: 0 if it is padded."""
    places = []
    for name in names:
        (rows, *width), _, start = map.arrays[name]
        step = 8 * math.prod(width)
        places.append((name, start, start + rows * step, step * (width in ([], [map.features]))))
    return attrgetter(*(_length_of(name) for name in names)), places
