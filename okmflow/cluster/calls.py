"""Calls into the kernels, with scratch memory that each thread keeps for itself."""

import ctypes
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import layout, native, threads
from .memory import Block, Plan, Shape, points_shapes, probe_shapes, round_up
from .results import Assignment
from .state import State

_SLAB_VALUES = 1 << 20  # between slabs Ctrl-C is heard, and only a slab is ever converted
_READABLE = (np.dtype(np.float64), np.dtype(np.float32))
_LEAST_SHARED_WORK = 1 << 24  # rows times centers times features: a third of a millisecond
_SHARED_CHUNK = layout.CHUNK // 2  # a chunk for each thread, before the centers may move again
_CREW = Plan(
    layout.Crew,
    dict.fromkeys(("tickets", "horizon", "centers", "is_over"), (1,))
    | dict.fromkeys(("learner_ring", "scout_ring"), (layout.RING, layout.SLOT)),
    (),
)

_own = threading.local()


class Workspace(Block):
    """A `layout.Work` that suits any model of one k and width, up to a capacity."""

    __slots__ = ("holds_one_row", "one_output", "one_row", "result", "suits")

    def __init__(self, k: int, capacity: int, features: int) -> None:
        width = round_up(features, layout.WIDTH_STEP)
        capacity = round_up(max(capacity, k), layout.LANES)
        shapes: dict[str, Shape] = {"rows": (layout.CHUNK, width), "vector": (width,)}
        shapes |= probe_shapes("probe", capacity, features)
        shapes |= {"slot": (layout.SLOT,), "columns": (capacity, width)}
        shapes["products"] = (max(capacity, min(capacity, layout.MOST_PAIRED) ** 2),)
        for name in ("partner", "merge_cost", "lightness", "fit.label", "fit.gap"):
            shapes[name] = (capacity,)
        shapes["trial_fit.label"] = shapes["trial_fit.gap"] = (capacity,)
        shapes |= points_shapes("trial", k, features)
        super().__init__(Plan(layout.Work, shapes, (k, capacity, features)))
        work = self.header
        work.capacity = capacity
        work.trial.features, work.trial.width = features, width
        self.suits = (k, features)
        self.one_row, self.one_output = np.empty((1, features)), np.empty((5, 1))
        self.holds_one_row = False
        self.result = ctypes.pointer(ctypes.c_int64())

    def run(self, name: str) -> None:
        native.entry(name)(self.result, None, self.address)

    def give(self, rows: NDArray[Any], output: NDArray[np.float64], start: int = 0) -> None:
        """Rows to read, and the output in which theirs begins at `start`. Keep both alive."""
        work, size = self.header, rows.itemsize
        self.holds_one_row = rows is self.one_row
        row_stride, feature_stride = rows.strides
        work.input, work.is_single = address_of(rows), size == 4
        work.row_stride, work.feature_stride = row_stride // size, feature_stride // size
        work.output, work.n_rows = address_of(output) + 8 * start, output.shape[1]


def address_of(array: NDArray[Any]) -> int:
    flags = array.flags
    if flags.carray and array.size:  # several times quicker, but only for such arrays
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return array.ctypes.data


def workspace_for(state: State) -> Workspace:
    k, capacity, features = state.plan.sizes
    space: Workspace | None = getattr(_own, "workspace", None)
    if not space or space.suits != (k, features) or space.header.capacity < capacity:
        space = _own.workspace = Workspace(k, capacity, features)
    return space


def call(name: str, state: State, target: int = 0) -> Workspace:
    """Run a kernel on one model. Returns the workspace, which holds some kernels' results."""
    space = workspace_for(state)
    space.header.model, space.header.target = state.address, target
    space.run(name)
    return space


def readable(rows: NDArray[Any]) -> NDArray[Any]:
    """Rows as the kernels can read them, which most already are."""
    if rows.dtype in _READABLE and rows.flags.aligned:
        return rows
    return rows.astype(np.float64)


def as_assignment(output: NDArray[np.float64]) -> Assignment:
    integers = output.view(np.int64)
    return Assignment(integers[0], output[1], integers[2], output[3], output[4])


def label(name: str, state: State, rows: NDArray[Any]) -> Assignment:
    """Run `learn` or `predict` on one model that has room for the rows."""
    space = workspace_for(state)
    work = space.header
    work.model = state.address
    if len(rows) == 1:  # copying it is quicker than finding its address
        if not space.holds_one_row:
            space.give(space.one_row, space.one_output)
        space.one_row[...], work.target = rows, 1
        space.run(name)
        return as_assignment(space.one_output.copy())
    output, step = np.empty((5, len(rows))), _SLAB_VALUES // rows.shape[1] + 1
    for start in range(0, len(rows), step):
        slab = readable(rows if len(rows) <= step else rows[start : start + step])
        space.give(slab, output, start)
        work.target = len(slab)
        if _is_worth_a_scout(state, slab):
            _run_with_scout(name, space, state, slab)
        else:
            space.run(name)
    return as_assignment(output)


def _is_worth_a_scout(state: State, rows: NDArray[Any]) -> bool:
    _, capacity, features = state.plan.sizes
    if len(rows) * capacity * (features + layout.LANES) < _LEAST_SHARED_WORK:
        return False
    is_steady = state.header.period >= layout.CHUNK  # a short half-life moves the centers too often
    return is_steady and len(rows) > _SHARED_CHUNK and threads.has_second_core()


def _run_with_scout(name: str, space: Workspace, state: State, rows: NDArray[Any]) -> None:
    crew, model, scouting = Block(_CREW), state.header, None
    length = min(model.chunk, _SHARED_CHUNK)
    crew.header.length, crew.header.skew = length, model.n_seen % length
    crew.header.end, crew.header.give_way = len(rows), threads.yield_address()
    try:
        space.header.crew = crew.address
        with suppress(RuntimeError):  # no thread is to be had, so this one takes every chunk
            scouting = threads.second_thread().submit(_scout, crew, state, rows)
        space.run(name)
    finally:
        space.header.crew, crew["is_over"][0] = 0, 1
        if scouting and not scouting.cancel():
            scouting.result()  # the caller may free the rows


def _scout(crew: Block, state: State, rows: NDArray[Any]) -> None:
    space = workspace_for(state)
    space.give(rows, space.one_output)
    space.header.model, space.header.crew = state.address, crew.address
    space.run("scout")


def label_groups(
    name: str, states: Sequence[State], rows: NDArray[Any], bounds: NDArray[np.int64]
) -> Assignment:
    """Run `learn` or `predict` on many models, each with room for its rows, in one call."""
    space, output = workspace_for(max(states, key=_size)), np.empty((5, len(rows)))
    rows, addresses = readable(rows), np.array([state.address for state in states])
    space.give(rows, output)
    work = space.header
    work.models, work.bounds, work.target = address_of(addresses), address_of(bounds), len(states)
    space.run(f"{name}_groups")
    return as_assignment(output)


def _size(state: State) -> int:
    return state.plan.size
