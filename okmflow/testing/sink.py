"""The trials of a sink: a run is cut short at each of its steps in turn, and then resumed."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

import pyarrow as pa

from okmflow.plugin import Sink
from okmflow.testing.bench import PATIENCE, Bench
from okmflow.testing.life import CANCEL_POINTS, Checkpoint, Life, check_closing, living
from okmflow.testing.samples import batches_or_samples

__tracebackhide__ = True

Step = tuple[str, *tuple[Any, ...]]
"""A method and its arguments. The engine's own step is called `commit`."""


def check_sink(
    sink: type[Sink[Any]],
    options: Mapping[str, object] | None = None,
    *,
    read_ids: Callable[[Path], Iterable[int | str]],
    exactly_once: bool = False,
    checkpoint: bool = True,
    batches: Iterable[pa.RecordBatch] | None = None,
    patience: float = PATIENCE,
) -> None:
    """Raise `ContractError` if the sink loses a row, or with `exactly_once`, repeats one.

    `options` are as in a pipeline file. Each trial has a new folder, where relative paths start.
    `read_ids` is given that folder, and returns the `id` of each row that a reader of the output
    would see; `FileNotFoundError` counts as none. No two trials use the same ids, so a destination
    outside the folder need only be empty when the check begins.

    `checkpoint=False` is for a sink that needs `checkpoint: false`: no run is resumed. The default
    `batches` have the columns `id`, `x`, `y` and `word`; in others, `id` is added or replaced.
    A call that takes more than `patience` seconds has failed.
    """
    bench = Bench(sink, options, durable=checkpoint)
    trials = _Trials(bench, batches_or_samples(batches), read_ids, exactly_once)
    bench.perform("sink", trials.run, patience)


def _steps(batches: list[pa.RecordBatch], *, twice: bool = False) -> list[Step]:
    """A whole run, with a checkpoint after every other batch."""
    commit: list[Step] = [("commit",), ("publish",)]
    steps: list[Step] = [("open",), *commit]
    for index, batch in enumerate(batches):
        steps.append(("write", batch))
        if index % 2 == 0:
            steps += [("prepare", False), *commit]
            if twice:
                steps += [("publish",), ("prepare", False), *commit]
    return [*steps, ("prepare", True), *commit, ("finish",), ("commit",)]


def _ids(batches: Iterable[pa.RecordBatch]) -> set[int]:
    return {each for batch in batches for each in batch["id"].to_pylist()}


@dataclass
class _Pipeline:
    """What outlives the runs of one trial."""

    batches: list[pa.RecordBatch]
    checkpoint: Checkpoint = field(default_factory=Checkpoint)
    written: int = 0
    committed: int = 0
    pending_rows: int = 0

    async def take(self, life: Life, steps: Iterable[Step]) -> None:
        for method, *arguments in steps:
            if method == "open":
                self.written = self.committed
                await life.open()
            elif method == "commit":
                self.checkpoint, self.committed = life.commit(), self.written
                with life.blamed("pending_rows"):
                    self.pending_rows = life.component.pending_rows
            else:
                self.written += method == "write"
                await life.call(method, *arguments)


@dataclass
class _Trials:
    bench: Bench
    batches: list[pa.RecordBatch]
    read_ids: Callable[[Path], Iterable[int | str]]
    exactly_once: bool
    unused_ids: Iterator[int] = field(default_factory=count)

    async def run(self) -> None:
        await check_closing(self.bench)
        pipeline = self._trial("it ran undisturbed, and then a second time")
        await self._run_to_end(pipeline)
        await self._run_to_end(pipeline if self.bench.durable else self._with_no_state())
        pipeline = self._trial("each `publish` was repeated, and an idle checkpoint taken")
        await self._run_to_end(pipeline, twice=True)
        methods = [method for method, *_ in _steps(self.batches)]
        for index, method in enumerate(methods):
            call = f"{method} number {methods[: index + 1].count(method)}"
            await self._interrupt(f"it was killed after {call}", index, None)
            for point in () if method in ("open", "commit") else CANCEL_POINTS:
                story = f"{call} was cancelled at its await number {point}, `close` was called"
                await self._interrupt(story, index, point)

    def _trial(self, story: str) -> _Pipeline:
        self.bench.story = story
        self.bench.new_pipeline()
        return self._with_no_state()

    def _with_no_state(self) -> _Pipeline:
        return _Pipeline([self._with_new_ids(batch) for batch in self.batches])

    def _with_new_ids(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        others = batch.select([i for i, name in enumerate(batch.schema.names) if name != "id"])
        return others.add_column(0, "id", [next(self.unused_ids) for _ in range(batch.num_rows)])

    async def _interrupt(self, story: str, index: int, cancel_point: int | None) -> None:
        pipeline = self._trial(f"{story}, and another run followed")
        steps = _steps(pipeline.batches)
        async with living(self.bench) as life:
            await pipeline.take(life, steps[:index])
            with life.cancellable():
                if cancel_point:
                    life.cancel_at(cancel_point)
                await pipeline.take(life, [steps[index]])
            life.killed = not cancel_point
        committed = _ids(pipeline.batches[: pipeline.committed])
        seen, declared = self._seen(pipeline).keys(), pipeline.pending_rows
        if self.exactly_once and (early := seen - committed):
            raise self.bench.broken(
                "rows stay invisible until `publish`, since a resumed run writes them again",
                f"{len(early)} rows could be read that no checkpoint covered",
            )
        if not self.bench.durable:
            await self._run_to_end(self._with_no_state())
            return
        await self._run_to_end(pipeline)
        if (held := len(committed - seen)) > declared:
            raise self.bench.broken(
                "`pending_rows` counts the rows that would be lost with the state",
                f"it was {declared} while {held} committed rows had yet to arrive",
            )

    async def _run_to_end(self, pipeline: _Pipeline, *, twice: bool = False) -> None:
        async with living(self.bench, pipeline.checkpoint) as life:
            await pipeline.take(life, _steps(pipeline.batches[pipeline.committed :], twice=twice))
        due, seen = _ids(pipeline.batches), self._seen(pipeline)
        if lost := due - seen.keys():
            raise self.bench.broken(
                "no row is lost: `prepare` makes the written ones durable, and `publish` and "
                "`finish` deliver them",
                f"{len(lost)} of {len(due)} rows never arrived",
            )
        if self.exactly_once and (repeats := seen.total() - len(due)):
            raise self.bench.broken(
                "no row is repeated: `publish` is safe to call again, and `open` discards what the "
                "state does not name",
                f"{repeats} more rows arrived than the {len(due)} that were due",
            )
        if pipeline.pending_rows:
            raise self.bench.broken(
                "`pending_rows` is 0 once all is delivered, or `--fresh` is refused",
                f"it was {pipeline.pending_rows} after `finish`",
            )

    def _seen(self, pipeline: _Pipeline) -> Counter[int]:
        """How often each of this trial's rows can be read."""
        own = _ids(pipeline.batches)
        try:
            return Counter(
                each for each in map(int, self.read_ids(self.bench.folder)) if each in own
            )
        except FileNotFoundError:
            return Counter()
