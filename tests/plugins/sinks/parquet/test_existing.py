"""A folder that holds other runs' and other programs' files."""

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from okmflow import PipelineError
from tests.plugins.sinks.driven import column_of, parts, strays

pytestmark = pytest.mark.asyncio


async def test_a_run_without_a_checkpoint_stops_and_explains(pipeline, out):
    await pipeline().run({"n": [1]})
    with pytest.raises(PipelineError, match=r"existing: keep.*existing: replace"):
        await pipeline().start()
    assert column_of(out) == [1]


async def test_keep_adds_after_the_parts_that_are_there(pipeline, out):
    await pipeline(roll="1B").run({"n": [1]}, {"n": [2]})
    await pipeline(existing="keep").run({"n": [3]})
    assert column_of(out) == [1, 2, 3]


async def test_replace_removes_only_what_okmflow_wrote_and_only_once(pipeline, out):
    await pipeline().run({"n": [1]})
    pq.write_table(pa.table({"n": [0]}), out / "part-0.parquet")
    run = pipeline(existing="replace")
    await run.run({"n": [2]})
    assert "'part-0.parquet'" in run.warnings[0]
    await run.run({"n": [3]})
    assert column_of(out) == [0, 2, 3]


async def test_replace_keeps_the_old_parts_until_there_are_new_ones(pipeline, out):
    run = pipeline(existing="replace")
    await run.run({"n": [1]})
    await run.start(fresh=True)
    await run.write(n=[2])
    await run.checkpoint()
    await run.kill()
    assert column_of(out) == [1]
    await run.run({"n": [3]})
    assert column_of(out) == [2, 3]


async def test_replace_by_a_run_without_rows_empties_the_folder(pipeline, out):
    run = pipeline(existing="replace")
    await run.run({"n": [1]})
    await run.run(fresh=True)
    assert not parts(out)


async def test_two_pipelines_share_a_folder(pipeline, home, out):
    one, other = (pipeline(state=name, existing="keep", roll="1B") for name in "ab")
    await one.start()
    await one.write(n=[1])
    await other.start()
    await other.write(n=[2])
    await one.sink.prepare(False)  # both take the same number
    await other.checkpoint()
    one.commit()
    await one.sink.publish()
    await one.end()
    await other.end()
    assert sorted(column_of(out)) == [1, 2]
    assert not strays(home)


async def test_a_fresh_start_drops_its_own_staged_rows_but_not_a_neighbours(pipeline, home, out):
    one, other = pipeline(state="a", existing="replace"), pipeline(state="b", existing="keep")
    for run, row in (one, 1), (other, 2):
        await run.start()
        await run.write(n=[row])
        await run.checkpoint()
        await run.kill()
    await one.run({"n": [3]}, fresh=True)
    await other.run()
    assert column_of(out) == [3, 2]
    assert not strays(home)


async def test_a_file_in_place_of_the_folder_is_named(pipeline, out):
    out.write_text("mine")
    with pytest.raises(PipelineError, match="is a file, but `path` names a folder"):
        await pipeline().start()
