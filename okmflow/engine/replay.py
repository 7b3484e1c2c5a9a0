"""Reads a plan through doubles: members whose changes, rejects and messages are thrown away."""

from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import aclosing
from typing import Any, cast

import pyarrow as pa

from okmflow.engine.conveyor import process
from okmflow.engine.intake import close_batches, next_batch
from okmflow.engine.member import Member
from okmflow.engine.monitor import Monitor
from okmflow.errors import PipelineError
from okmflow.plugin import ReplayableSource, Source, Stage

Replayable = Member[ReplayableSource[Any]]


def replayable(sources: Sequence[Member[Source[Any]]], purpose: str) -> list[Replayable]:
    """The same sources, or an error that `purpose` needs input that can be read twice."""
    for source in sources:
        if not (isinstance(source.component, ReplayableSource) and source.component.finite):
            raise PipelineError(
                f"{purpose} needs input that ends and can be read twice, and that of "
                f"{source.step.identity} is not. Give it files, without 'follow'."
            )
    return cast(list[Replayable], list(sources))


async def make_plan(sources: Sequence[Replayable]) -> dict[str, list[bytes]]:
    shares = {}
    for source in sources:
        with source.blamed():
            shares[source.step.identity] = list(await source.component.plan())
    return shares


async def read_shares(
    source: Replayable, shares: Sequence[bytes]
) -> AsyncGenerator[pa.RecordBatch, None]:
    for share in shares:
        batches = source.component.read_share(share)
        try:
            async for batch in batches:
                yield batch
        finally:
            await close_batches(batches)


async def replay(
    sources: Sequence[Replayable],
    shares: Mapping[str, Sequence[bytes]],
    stages: Sequence[Member[Stage[Any]]],
    monitor: Monitor,
) -> AsyncGenerator[pa.RecordBatch, None]:
    """The planned rows as they leave the last of `stages`."""
    for source in sources:
        async with aclosing(read_shares(source, shares[source.step.identity])) as batches:
            while (batch := await next_batch(source, batches)) is not None:
                rejected = len(source.take_cut().rejects)
                monitor.summary.rows_read += batch.num_rows + rejected
                monitor.summary.rows_rejected += rejected
                for stage in stages:
                    if batch.num_rows:
                        batch = await process(stage, batch)
                        stage.take_cut()
                if batch.num_rows:
                    yield batch
