"""The `postgres` source.

Ids are taken in one order and committed in another, so `id > last` would lose rows. The source
notes the highest cursor value, waits for the transactions that were writing at that moment, and
only then reads up to that value.
"""

from collections.abc import AsyncIterator, Iterator
from typing import Self

import anyio
import pyarrow as pa
from pydantic import Field, model_validator

from okmflow.plugin import Duration, Reject, ReplayableSource, RunError
from okmflow_plugins.services.postgres.database import Database
from okmflow_plugins.services.postgres.decoding import decode
from okmflow_plugins.services.postgres.options import PostgresOptions, TableName, name_parts, quoted
from okmflow_plugins.services.postgres.position import CursorPosition
from okmflow_plugins.services.postgres.relation import Relation

_QUIET_SECONDS = 2.0  # a shorter wait is not worth a warning

Progress = tuple[pa.RecordBatch, list[Reject], bytes]
"""Rows, rejects, and the position after them."""


class PostgresSourceOptions(PostgresOptions):
    table: TableName | None = Field(
        None, description="A table or a view, as `name` or `schema.name`."
    )
    query: str | None = Field(None, min_length=1, description="A `SELECT`, in place of `table`.")
    cursor: str = Field(
        description="The column that rises with each new row. An identity column is the safest."
    )
    follow: bool = Field(False, description="Whether to keep running, and read new rows.")
    poll: Duration = Field(1, description="With `follow`, the time between looks for new rows.")
    wait: Duration = Field(
        300, description="How long to wait for a transaction that may hold earlier rows."
    )

    @model_validator(mode="after")
    def _check_one_input(self) -> Self:
        if (self.table is None) == (self.query is None):
            raise ValueError("give either `table` or `query`")
        return self


class PostgresSource(ReplayableSource[PostgresSourceOptions]):
    """Reads the new rows of a PostgreSQL table or query, in the order of a cursor column."""

    type_name = "postgres"
    gives_way = True
    fixed_options = ("table", "query", "cursor")

    @property
    def finite(self) -> bool:
        return not self.options.follow

    async def open(self) -> None:
        self._database = Database(self.options, self.context)
        self._run = self._database.run
        self._relation = await self._run(self._describe)

    async def read(self) -> AsyncIterator[pa.RecordBatch]:
        while True:
            for share in await self.plan():
                async for batch in self.read_share(share):
                    yield batch
            if self.finite:
                return
            await anyio.sleep(self.options.poll)

    async def plan(self) -> list[bytes]:
        read = next(iter(CursorPosition(self.state.get("position")).start), None)
        highest, has_fallen, relations = await self._run(self._relation.highest, read)
        if has_fallen:
            self.context.warn(
                f"{self.options.cursor!r} has been read up to {read}, and no row reaches that now. "
                "If the table was made anew or restored, its rows are being missed: give the "
                "source a new `name` to read them all."
            )
        if highest is None or has_fallen:
            return []
        await self._wait_for_writers(relations)
        return [highest.encode()]

    async def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
        scan, connection = iter(list[Progress]()), None

        def advance() -> Progress | None:
            nonlocal scan, connection
            if connection is not self._database.connection:  # at first, and after each loss
                scan, connection = self._scan(share.decode()), self._database.connection
            return next(scan, None)

        while progress := await self._run(advance):
            batch, rejects, self.state["position"] = progress
            for reject in rejects:
                self.context.reject(reject)
            yield batch

    async def close(self) -> None:
        if hasattr(self, "_database"):
            await self._database.close()

    def _describe(self) -> Relation:
        table, query = self.options.table, (self.options.query or "").rstrip("; \t\r\n")
        rows = quoted(*name_parts(table)) if table else f"({query}\n)"  # it may end in a comment
        relation = Relation(self._database, rows, self.options.cursor, is_table=bool(table))
        for doubt in relation.doubts():
            self.context.warn(doubt)
        return relation

    def _scan(self, end: str) -> Iterator[Progress]:
        relation, position = self._relation, CursorPosition(self.state.get("position"))
        for texts in relation.scan(position.start, end):
            if len(new := position.advance(texts, relation.key)):
                origin = self.options.table or "query"
                yield *decode(new, relation.columns, origin), position.to_bytes()

    async def _wait_for_writers(self, relations: list[int]) -> None:
        began = anyio.current_time()
        awaited = await self._run(self._relation.open_writes, relations)
        while awaited:
            waited, who = anyio.current_time() - began, " and ".join(map(str, awaited[:3]))
            if waited > self.options.wait:
                raise RunError(
                    f"gave up after {self.options.wait:g} s on {who}, which may hold earlier rows. "
                    "Nothing is lost. End it and run again, or raise `wait`."
                )
            if waited > _QUIET_SECONDS:
                self.context.warn(
                    f"waiting up to {self.options.wait:g} s for {who}, which may hold earlier rows."
                )
            await anyio.sleep(min(0.005 + waited / 4, 0.5))
            now = await self._run(self._relation.open_writes, relations)
            # One that has left may have been prepared, which gives it another name.
            has_left = any(each.process and each not in now for each in awaited)
            awaited = [each for each in now if each in awaited or (has_left and not each.process)]
