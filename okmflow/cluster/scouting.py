"""Runs a kernel with a scout on a second thread, where that pays. `kernels.crew` has the rules."""

import ctypes
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from . import layout
from .memory import Block, Plan
from .state import State
from .workspace import Workspace, workspace_for

_LEAST_WORK = 1 << 24  # rows times centers times features: about a third of a millisecond
_MOST_ROWS = layout.CHUNK // 2  # a chunk for each thread, before the centers may move again
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_COUNTERS = dict.fromkeys(("tickets", "horizon", "centers", "is_over"), (1,))
_RINGS = dict.fromkeys(("learner_ring", "scout_ring"), (layout.RING, layout.SLOT))
_CREW = Plan(layout.Crew, _COUNTERS | _RINGS, ())


def is_worthwhile(name: str, state: State, rows: int) -> bool:
    """Both the call and the spells between moves must be long, or handing over costs more."""
    _, capacity, features = state.plan.sizes
    work = capacity * (features + layout.LANES)
    return (
        rows > _MOST_ROWS
        and rows * work >= _LEAST_WORK
        and (name == "predict" or 4 * work >= _LEAST_WORK * state.header.move_rate)
        and _has_second_core()
    )


def run(name: str, space: Workspace, state: State, rows: NDArray[Any]) -> None:
    """`space.run(name)`, for the rows that it was given."""
    crew, scouting = Block(_CREW), None
    terms, length = crew.header, min(state.header.chunk, _MOST_ROWS)
    terms.length, terms.skew, terms.end = length, state.header.n_seen % length, len(rows)
    terms.sched_yield, terms.usleep = _c_function("sched_yield"), _c_function("usleep")
    try:
        space.header.crew = crew.address
        try:
            scouting = _thread().submit(_scout, crew, state, rows, threading.get_native_id())
        except RuntimeError:  # no thread is to be had, so this one takes every chunk
            _thread.cache_clear()  # or its queue would keep the rows
        space.run(name)
    finally:
        space.header.crew, crew["is_over"][0] = 0, 1
        if scouting and not scouting.cancel():
            scouting.exception()  # waits, since the caller may free the rows


def _scout(crew: Block, state: State, rows: NDArray[Any], learner: int) -> None:
    if threading.get_native_id() == learner:  # under gevent, where it would wait for ever
        return
    space = workspace_for(state)
    space.give(rows, space.one_output)
    space.header.model, space.header.crew = state.address, crew.address
    space.run("scout")


def _has_second_core() -> bool:
    if not hasattr(os, "sched_yield") or os.environ.get("OMP_NUM_THREADS") == "1":
        return False
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _cores_granted(_CPU_QUOTA)) >= 2


@cache
def _cores_granted(quota_file: Path) -> float:
    """A container may see every core of its host, and be given the time of one."""
    with suppress(OSError, ValueError):  # the quota is the word `max` if there is none
        quota, period = quota_file.read_text().split()
        return int(quota) / int(period)
    return float("inf")


@cache
def _c_function(name: str) -> int | None:
    """Kernels call these by address, so that they still load where there are none."""
    return ctypes.cast(ctypes.CDLL(None)[name], ctypes.c_void_p).value


@cache
def _thread() -> ThreadPoolExecutor:
    """One for the whole process. A model that finds it busy works alone."""
    return ThreadPoolExecutor(1, "okmflow-scout")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_thread.cache_clear)
