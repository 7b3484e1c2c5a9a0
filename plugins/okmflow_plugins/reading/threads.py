"""Sharing the long calls into Arrow, which release Python's lock, between the cores."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise
from typing import TypeVar

import numpy as np
import pyarrow as pa

from okmflow_plugins.reading.records import Records

_WORTH_A_THREAD = 2**19  # bytes

T = TypeVar("T")


def in_parts(work: Callable[[memoryview], T], records: Records) -> list[T]:
    """The results of `work` on consecutive parts of the text, each of whole records."""
    text = memoryview(records.text)
    count = min(pa.cpu_count(), len(text) // _WORTH_A_THREAD, len(records))
    if count < 2:
        return [work(text)]
    edges = records.bounds[np.arange(count + 1) * len(records) // count].tolist()
    first, *others = (text[start:stop] for start, stop in pairwise(edges))
    with ThreadPoolExecutor(len(others), "okmflow-reading") as pool:
        results = pool.map(work, others)
        return [work(first), *results]
