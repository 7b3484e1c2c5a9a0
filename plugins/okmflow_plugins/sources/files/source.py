"""The source that `files` and `parquet` both are: plans and reads in worker threads."""

import time
from abc import abstractmethod
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import closing
from typing import TypeVar

import anyio
import pyarrow as pa
from anyio import from_thread, to_thread

from okmflow.plugin import ReplayableSource
from okmflow_plugins.sources.files.discovery import discover
from okmflow_plugins.sources.files.ledger import Ledger
from okmflow_plugins.sources.files.messages import Messages
from okmflow_plugins.sources.files.planner import Planner
from okmflow_plugins.sources.files.settings import PathOptions, Settings
from okmflow_plugins.sources.files.share_reader import ShareReader
from okmflow_plugins.sources.files.shares import Share, pack

_POLL_SECONDS = 0.1
_REST_PER_LOOK = 9  # so that watching a large folder takes at most a tenth of a core

OptionsT = TypeVar("OptionsT", bound=PathOptions)


class FileSource(ReplayableSource[OptionsT]):
    @abstractmethod
    def settings(self) -> Settings:
        """What the options amount to."""

    @property
    def finite(self) -> bool:
        return not self.options.follow

    async def open(self) -> None:
        settings = self.settings()
        self._ledger = Ledger(self.state)
        self._messages = Messages(self.context, settings.patterns, settings.follow)
        self._planner = Planner(settings, self.context, self._ledger, self._messages)
        self._reader = ShareReader(
            settings, self.context.pipeline_folder, self._ledger, self._messages
        )
        self._first_look = True
        self._look_seconds = 0.0

    async def plan(self) -> Sequence[bytes]:
        shares, _ = await self._plan()
        return shares

    async def _plan(self) -> tuple[list[bytes], bool]:
        """The shares, and whether planning changed the state."""
        shares = await to_thread.run_sync(self._look)
        changes = self._ledger.entries.take_changes()
        self._apply(changes)
        return shares, bool(changes)

    def _look(self) -> list[bytes]:
        started = time.monotonic()
        context = self.context
        listing = discover(self.options.path, context.pipeline_folder, context.own_paths)
        self._look_seconds = time.monotonic() - started
        first, self._first_look = self._first_look, False
        if self.options.follow and not first and listing.files == self._planner.tried:
            return []
        self._messages.listed(listing, first)
        parts = self._planner.plan(listing, from_thread.check_cancelled)
        return [share.to_bytes() for share in pack(parts)]

    async def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
        decoded = Share.from_bytes(share)
        with closing(self._reader.steps(decoded)) as steps:
            while (step := await to_thread.run_sync(next, steps, None)) is not None:
                self._apply(step.changes)
                for reject in step.rejects:
                    self.context.reject(reject)
                if self.finite:
                    self.context.progress(step.done, decoded.total)
                yield _no_rows() if step.batch is None else step.batch

    async def read(self) -> AsyncIterator[pa.RecordBatch]:
        while True:
            shares, changed = await self._plan()
            if changed:
                yield _no_rows()
            for share in shares:
                async for batch in self.read_share(share):
                    yield batch
            if self.finite:
                return
            await anyio.sleep(max(_POLL_SECONDS, _REST_PER_LOOK * self._look_seconds))

    def _apply(self, changes: Mapping[str, bytes | None]) -> None:
        for key, value in changes.items():
            if value is None:
                self.state.pop(key, None)
            else:
                self.state[key] = value


def _no_rows() -> pa.RecordBatch:
    return pa.RecordBatch.from_arrays([], names=[])
