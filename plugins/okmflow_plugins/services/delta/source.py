"""The `delta` source: a table's rows as they are now, and then those that each version adds."""

import json
from bisect import bisect
from collections.abc import AsyncGenerator, AsyncIterator, Iterator, Sequence
from contextlib import aclosing, closing
from dataclasses import asdict

import anyio
import pyarrow as pa
from anyio.to_thread import run_sync
from pydantic import Field

from okmflow.plugin import Options, PipelineError, PipelineLocation, ReplayableSource
from okmflow_plugins.services.delta.log import AddedFile, DeltaLog, TablePosition
from okmflow_plugins.services.delta.reading import Progress, read_files
from okmflow_plugins.services.delta.table import DeltaFolder

_POLL_SECONDS = 1


class DeltaSourceOptions(Options):
    path: PipelineLocation = Field(description="The table's folder, or its URL in a bucket.")
    follow: bool = Field(False, description="Whether to wait for new versions, and never end.")
    skip_changes: bool = Field(
        False,
        description="Whether to pass over each version that updates or deletes rows, with any rows "
        "that it adds. By default such a version stops the run.",
    )


class DeltaSource(ReplayableSource[DeltaSourceOptions]):
    """Reads a Delta table, and in later runs the rows that have been appended since."""

    type_name = "delta"
    gives_way = True

    @property
    def finite(self) -> bool:
        return not self.options.follow

    async def open(self) -> None:
        self._folder = DeltaFolder(path := self.options.path)
        if path in self.context.own_paths or str(path) in self.context.own_urls:
            raise PipelineError(
                f"this pipeline also writes to {path}, and would read its own rows again and "
                "again. Give the sink another `path`."
            )

    async def read(self) -> AsyncIterator[pa.RecordBatch]:
        while True:
            files = await self._unread()
            starts = [file.start for file in files]
            async with aclosing(self._read(files)) as batches:
                async for batch in batches:
                    if self.finite:
                        self.context.progress(bisect(starts, self._position() or ()), len(files))
                    yield batch
            if self.finite:
                return
            has_news = False
            while not has_news:
                await anyio.sleep(_POLL_SECONDS)
                has_news = await run_sync(self._has_news)

    async def plan(self) -> Sequence[bytes]:
        """One share, so that its files can be fetched ahead and joined."""
        return [_share(files)] if (files := await self._unread()) else []

    async def plan_for_workers(self) -> Sequence[bytes]:
        return [_share([file]) for file in await self._unread()]

    def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
        return self._read([AddedFile(**json.loads(line)) for line in share.splitlines()])

    async def _unread(self) -> list[AddedFile]:
        log = DeltaLog(self._folder, self.context.warn, self.options.skip_changes)
        known = self.state["table"].decode() if "position" in self.state else None
        with self._folder.errors("read"):
            table, schema, files = await run_sync(log.unread, known, self._position())
        self.state.update(table=table.encode(), schema=schema.serialize().to_pybytes())
        return files

    async def _read(self, files: Sequence[AddedFile]) -> AsyncGenerator[pa.RecordBatch, None]:
        schema = pa.ipc.read_schema(pa.py_buffer(self.state["schema"]))
        with closing(read_files(self._folder, files, schema, self._position())) as batches:
            while progress := await run_sync(self._next, batches):
                self.state["position"] = json.dumps(progress[1]).encode()
                yield progress[0]

    def _next(self, batches: Iterator[Progress]) -> Progress | None:
        with self._folder.errors("read"):
            return next(batches, None)

    def _position(self) -> TablePosition | None:
        saved = self.state.get("position")
        return TablePosition(*json.loads(saved)) if saved else None

    def _has_news(self) -> bool:
        """Also true when the last version that was read has gone, so that `plan` can say why."""
        position = self._position()
        assert position
        with self._folder.errors("read"):
            has = self._folder.has_version
            return has(position.version) or not has(position.version - 1)


def _share(files: Sequence[AddedFile]) -> bytes:
    return "\n".join(json.dumps(asdict(file)) for file in files).encode()
