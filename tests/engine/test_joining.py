"""A stage with `preferred_rows` gets small batches joined, and nothing else changes."""

from contextlib import aclosing, asynccontextmanager
from types import SimpleNamespace

import anyio
import pyarrow as pa
import pytest

from okmflow.engine.barrier import Barrier
from okmflow.engine.joining import joined_for
from okmflow.engine.operators import ChangeSet

BARRIER = Barrier(ChangeSet(), final=False, sinks=0)


def batch(*values):
    return pa.record_batch({"n": list(values)})


@asynccontextmanager
async def joining(items, preferred_rows, finite=True):
    """The joined stream of an inbox that holds these items and stays open, and that inbox."""
    stage = SimpleNamespace(preferred_rows=preferred_rows, context=SimpleNamespace(finite=finite))
    send, inbox = anyio.create_memory_object_stream(len(items))
    with send, inbox:
        for item in items:
            send.send_nowait(item)
        async with anyio.create_task_group() as tasks:
            async with aclosing(joined_for(stage, inbox, tasks)) as stream:
                yield stream, inbox
            tasks.cancel_scope.cancel()


def joined(items, preferred_rows, finite=True):
    """What comes out, until the last row has."""

    async def run():
        found = []
        async with joining(items, preferred_rows, finite) as (stream, _):
            while not found or found[-1] is BARRIER or found[-1][-1] != items[-1][0][-1].as_py():
                item = await anext(stream)
                found.append(item if item is BARRIER else item[0].to_pylist())
        return found

    return anyio.run(run)


@pytest.mark.parametrize("finite", [True, False])
def test_batches_are_joined_up_to_a_size_a_barrier_or_another_schema(finite):
    items = [batch(1), batch(2, 3), batch(4), BARRIER, batch(5), batch("a"), batch("b")]
    assert joined(items, 3, finite) == [[1, 2, 3], [4], BARRIER, [5], ["a", "b"]]


@pytest.mark.asyncio
@pytest.mark.parametrize(
    ("preferred_rows", "finite", "left"), [(3, True, 4), (3, False, 7), (0, True, 9)]
)
async def test_a_finite_run_collects_one_joined_batch_while_the_stage_works(
    preferred_rows, finite, left
):
    async with joining(list(map(batch, range(10))), preferred_rows, finite) as (stream, inbox):
        await anext(stream)
        await anyio.wait_all_tasks_blocked()
        assert inbox.statistics().current_buffer_used == left


def test_other_stages_get_batches_as_they_are():
    assert joined([batch(1), batch(2)], 0) == [[1], [2]]


def test_dictionaries_that_cannot_be_joined_stay_apart():
    names = [[f"{letter}{n}" for n in range(100)] for letter in "ab"]
    items = [
        pa.record_batch({"n": pa.array(n, pa.dictionary(pa.int8(), pa.string()))}) for n in names
    ]
    assert joined(items, 1000) == names
