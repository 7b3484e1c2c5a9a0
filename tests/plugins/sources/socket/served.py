"""What a test sees of a run with a socket source."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from tests.live import Client, Run, rejects_in


@dataclass
class Collected:
    current: ClassVar["Collected"]
    batches: list = field(default_factory=list)
    stalled: bool = False


@dataclass
class Served:
    run: Run
    sink: Collected
    state: Path
    port: int | None = None

    def client(self):
        return Client.to_port(self.port)

    def rows(self):
        return [row for batch in list(self.sink.batches) for row in batch.to_pylist()]

    def numbers(self):
        return [n for batch in list(self.sink.batches) for n in batch["n"].to_pylist()]

    def await_rows(self, count):
        self.run.wait_until(lambda: sum(map(len, self.sink.batches)) >= count)
        return self.rows()

    def rejects(self):
        return rejects_in(self.state)


def counted(summary, what):
    return sum(counts.get(what, 0) for counts in summary.counts.values())
