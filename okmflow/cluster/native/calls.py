"""Calls the functions of `kernels.entries` by name, with scratch memory for each thread."""

import ctypes
import os
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..results import Assignment, FloatArray, Weights
from .layout import LANES, Work, round_up
from .loading import entry
from .memory import MemoryBlock, memory_map
from .state import ModelState

_SLICE_VALUES = 1 << 20  # between slices Ctrl-C is heard, and only a slice is ever converted
_ROWS_FOR_A_THREAD, _MOST_THREADS = 1 << 14, 4
_PARTS_FOR_A_THREAD = 4  # a young model's rows cost several times an old one's
_READABLE = (np.dtype(np.float64), np.dtype(np.float32))

_threads = threading.local()


class Workspace(MemoryBlock):
    """A `layout.Work` that suits any model of one k and number of features, up to a capacity."""

    __slots__ = ("holds_one_row", "one_output", "one_row", "result")

    def __init__(self, k: int, capacity: int, features: int) -> None:
        super().__init__(memory_map(Work, k, round_up(max(capacity, k), LANES), features))
        self.one_row, self.one_output = np.empty((1, features)), np.empty((5, 1))
        self.holds_one_row = False
        self.result = ctypes.pointer(ctypes.c_int64())

    def run(self, name: str, target: int) -> None:
        self.header.target = target
        entry(name)(self.result, None, self.address)

    def give(
        self, rows: NDArray[Any], output: FloatArray, start: int = 0, weights: Weights = None
    ) -> None:
        """Rows to read, whose output and weights begin at `start`. Keep all three alive."""
        work, size = self.header, rows.itemsize
        self.holds_one_row = rows is self.one_row
        row_stride, feature_stride = rows.strides
        work.input, work.is_single = _address(rows), size == 4
        work.row_stride, work.feature_stride = row_stride // size, feature_stride // size
        work.output, work.n_rows = _address(output) + 8 * start, output.shape[1]
        work.is_weighted = weights is not None
        if weights is not None:
            work.weights = _address(weights) + 8 * start


def call(name: str, state: ModelState, target: int = 0) -> Workspace:
    """Run a kernel on one model. Returns the workspace, which holds some kernels' results."""
    space = _workspace_for(state)
    space.run(name, target)
    return space


def label(name: str, state: ModelState, rows: NDArray[Any], weights: Weights = None) -> Assignment:
    """Run `learn` or `predict` on one model that has room for the rows."""
    space = _workspace_for(state)
    weights = None if weights is None else np.ascontiguousarray(weights, np.float64)
    if len(rows) == 1 and weights is None:  # copying it is quicker than finding its address
        if not space.holds_one_row:
            space.give(space.one_row, space.one_output)
        space.one_row[...] = rows
        space.run(name, 1)
        return as_assignment(space.one_output.copy())
    output, step = np.empty((5, len(rows))), _SLICE_VALUES // rows.shape[1] + 1
    for start in range(0, len(rows), step):
        part = _readable(rows if len(rows) <= step else rows[start : start + step])
        space.give(part, output, start, weights)
        space.run(name, len(part))
    return as_assignment(output)


def label_groups(
    name: str,
    states: Sequence[ModelState],
    rows: NDArray[Any],
    bounds: NDArray[np.int64],
    weights: Weights = None,
) -> Assignment:
    """Run `learn` or `predict` on many models, each with room for its rows.

    The models are independent, so threads share a large batch.
    """
    largest = max(states, key=attrgetter("map.capacity"))
    rows, output = _readable(rows), np.empty((5, len(rows)))
    addresses = np.array([state.address for state in states], np.int64)

    def run(first: int, end: int) -> None:
        space = _workspace_for(largest)
        space.give(rows, output, 0, weights)
        space.header.models = _address(addresses) + 8 * first
        space.header.bounds = _address(bounds) + 8 * first
        space.header.model_bytes = largest.map.size
        space.run(f"{name}_groups", end - first)

    threads = min(len(rows) // _ROWS_FOR_A_THREAD, os.cpu_count() or 1, _MOST_THREADS)
    if threads < 2:
        run(0, len(states))
    else:
        cuts = np.linspace(0, len(rows), _PARTS_FOR_A_THREAD * threads + 1)
        edges = bounds.searchsorted(cuts).tolist()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(run, edges[:-1], edges[1:]))
    return as_assignment(output)


def change_rows(name: str, state: ModelState, rows: NDArray[np.float64]) -> None:
    """Run a kernel that writes to the rows themselves, which are in C order."""
    space = _workspace_for(state)
    step = _SLICE_VALUES // rows.shape[1] + 1
    for start in range(0, len(rows), step):
        space.give(part := rows[start : start + step], space.one_output)
        space.run(name, len(part))


def run(name: str, struct: Any, **fields: Any) -> None:
    """Run a kernel that takes a structure of its own. An array stands for its address."""
    given = {
        field: _address(value) if isinstance(value, np.ndarray) else value
        for field, value in fields.items()
    }
    job = struct(**given)
    entry(name)(ctypes.pointer(ctypes.c_int64()), None, ctypes.addressof(job))


def as_assignment(output: NDArray[np.float64]) -> Assignment:
    integers = output.view(np.int64)
    return Assignment(integers[0], output[1], integers[2], output[3], output[4])


def _workspace_for(state: ModelState) -> Workspace:
    k, capacity, features = state.map.k, state.map.capacity, state.map.features
    space: Workspace | None = getattr(_threads, "workspace", None)
    if not (space and space.map.k == k and space.map.features == features) or (
        space.map.capacity < capacity
    ):
        space = _threads.workspace = Workspace(k, capacity, features)
    space.header.model = state.address
    return space


def _readable(rows: NDArray[Any]) -> NDArray[Any]:
    """Rows as the kernels can read them, which most already are."""
    return rows if rows.dtype in _READABLE and rows.flags.aligned else rows.astype(np.float64)


def _address(array: NDArray[Any]) -> int:
    if array.flags.carray and array.size:  # several times quicker, but only for such arrays
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data
