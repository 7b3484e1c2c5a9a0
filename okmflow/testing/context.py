"""The context of a component on the bench. It keeps only what the checks look at."""

from collections import deque
from pathlib import Path

import anyio

from okmflow.plugin import Context, Reject


class BenchContext(Context):
    def __init__(self, name: str, pipeline_id: str, folder: Path, durable: bool) -> None:
        self.name = name
        self.pipeline_id = pipeline_id
        self.pipeline_folder = folder
        self.durable = durable
        self.fresh = False
        self.own_paths = ()
        self.stopping = anyio.Event()
        self.input_ends = True
        self.failures: list[str] = []
        self._rejects: deque[Reject] = deque()

    @property
    def finite(self) -> bool:
        return self.input_ends

    def take_rejects(self) -> list[Reject]:
        return [self._rejects.popleft() for _ in range(len(self._rejects))]

    def reject(self, reject: Reject) -> None:
        self._rejects.append(reject)

    def fail_at_end(self, message: str) -> None:
        self.failures.append(message)

    def count(self, what: str, amount: int = 1) -> None: ...

    def gauge(self, what: str, value: float) -> None: ...

    def note(self, message: str) -> None: ...

    def warn(self, message: str) -> None: ...

    def progress(self, done: float, total: float) -> None: ...

    def scale_changed(self, row: int) -> None: ...

    def request_checkpoint(self) -> None: ...
