"""The `generate` source: its streams, and reading them from any position."""

import anyio
import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy.spatial.distance import pdist

import okmflow
from okmflow.plugin import Entries
from okmflow_plugins.sources.generate import GenerateOptions, GenerateSource, generate
from tests.benchmarks.peers import cost
from tests.cluster.groups import batch_cost


def run(folder, **options):
    return okmflow.run(
        {
            "sources": [{"type": "generate", **options}],
            "sinks": [{"type": "parquet", "path": str(folder / "out")}],
            "checkpoint": {"path": str(folder / "state")},
        }
    )


class Progress:
    def progress(self, done, total):
        assert 0 < done <= total


async def opened(state=None, **options):
    source = GenerateSource(GenerateOptions(**options), Progress(), Entries(state))
    await source.open()
    return source


def test_the_paper_s_streams():
    np.testing.assert_array_equal(generate(stream="geometric", alpha=2, rows=4).T, [[1, 2, 4, 8]])
    cycle = generate(stream="cycle", groups=5, rows=15)
    np.testing.assert_allclose(pdist(cycle[:5]), 1)
    np.testing.assert_array_equal(cycle[5:], cycle[:-5])


@pytest.mark.parametrize(("stream", "moves"), [("blobs", False), ("drift", True)])
def test_groups_have_deviation_1_and_only_drift_moves_them(stream, moves):
    rows = generate(stream=stream, features=6, groups=3, rows=50_000)
    assert batch_cost(rows[:500], 3) / rows[:500].size == pytest.approx(1, rel=0.1)
    assert (cost(rows[-500:], rows[:500]) / rows[:500].size > 10) == moves


def test_the_seed_changes_the_rows():
    assert not np.isin(generate(rows=100, seed=1), generate(rows=100, seed=2)).any()


@pytest.mark.parametrize(
    ("stream", "ends"),
    [("blobs", [0, 5, 9000]), ("drift", [8192, 8193]), ("geometric", [7, 608]), ("cycle", [3, 20])],
)
def test_raising_rows_continues_the_stream(tmp_path, stream, ends):
    read = [run(tmp_path, stream=stream, rows=end).rows_read for end in [*ends, 1]]
    assert read == [*np.diff([0, *ends]), 0]
    table, expected = pq.read_table(tmp_path / "out"), generate(stream=stream, rows=ends[-1])
    assert table.column_names == [f"x{n + 1}" for n in range(expected.shape[1])]
    np.testing.assert_array_equal(np.column_stack(table.columns), expected)


def test_another_seed_cannot_continue_a_stream(tmp_path):
    run(tmp_path, rows=5)
    with pytest.raises(okmflow.PipelineError, match="seed"):
        run(tmp_path, rows=10, seed=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stream": "geometric", "rows": 609}, "at most 608"),
        ({"stream": "cycle", "features": 3}, "no use for 'features'"),
        ({"rate": 0}, "rate"),
    ],
)
def test_mistakes_are_named(tmp_path, options, message):
    with pytest.raises(okmflow.PipelineError, match=message):
        run(tmp_path, **options)


@pytest.mark.asyncio
async def test_shares_are_bounded_and_can_be_read_apart():
    options, state = {"rows": 1_200_000, "features": 1}, {"position": b"10"}
    parts = []
    for share in await (await opened(state, **options)).plan():
        worker = await opened(state, **options)
        parts.append(np.concatenate([batch["x1"] async for batch in worker.read_share(share)]))
        assert [batch async for batch in worker.read_share(share)] == []
    assert len(parts) == 3
    np.testing.assert_array_equal(np.concatenate(parts), generate(**options)[10:, 0])


@pytest.mark.asyncio
async def test_a_rate_trickles_the_same_rows():
    source = await opened(rows=30, rate=200)
    batches = [batch["x1"] async for batch in source.read()]
    assert list(map(len, batches)) == [10, 10, 10]
    np.testing.assert_array_equal(np.concatenate(batches), generate(rows=30)[:, 0])

    slow = (await opened(rows=2, rate=1e-4)).read()
    assert (await anext(slow)).num_rows == 1
    with pytest.raises(TimeoutError), anyio.fail_after(0.05):
        await anext(slow)
