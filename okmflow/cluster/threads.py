"""The one extra thread that searches ahead for whichever model asks, and when to do without."""

import ctypes
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


def has_second_core() -> bool:
    if not hasattr(os, "sched_yield") or os.environ.get("OMP_NUM_THREADS") == "1":
        return False
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _container_cores()) >= 2


@cache
def _container_cores() -> float:
    """A container may see every core of its host, and be given the time of one."""
    with suppress(OSError, ValueError):  # the quota is the word `max` if there is none
        quota, period = _CPU_QUOTA.read_text().split()
        return int(quota) / int(period)
    return float("inf")


@cache
def yield_address() -> int | None:
    """Of the C function by which an idle thread lets others have its core."""
    return ctypes.cast(ctypes.CDLL(None).sched_yield, ctypes.c_void_p).value


@cache
def second_thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="okmflow-scout")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=second_thread.cache_clear)
