"""Plans: each row is in exactly one share, wherever and however often the shares are read."""

import gzip

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.plugins.sources.folders import Job, append, json_lines, lines, parquet, table, write

FORMS = {
    "csv": table,
    "jsonl": json_lines,
    "csv.gz": lambda ids: gzip.compress(table(ids).encode()),
    "parquet": lambda ids: parquet(ids, 10),
}


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)


@pytest.fixture
def a(job):
    return job.folder / "in/a.parquet"


def on_workers(job, shares):
    """Read each share from the same state, the last one first. Nothing is committed."""
    planned, runs = job.state, []
    for share in reversed(shares):
        runs.insert(0, job.read_share(share))
        job.state = planned
    return runs


def commit(job, runs):
    for run in runs:
        job.state = {k: v for k, v in (job.state | run.changes).items() if v is not None}


@settings(max_examples=20)
@given(
    files=st.lists(
        st.tuples(st.sampled_from(list(FORMS)), st.integers(1, 35)), min_size=1, max_size=5
    ),
    killed_after=st.integers(0, 3),
    reported=st.integers(0, 2**20),
)
def test_each_row_is_in_one_share(tmp_path_factory, files, killed_after, reported):
    job, count = Job(tmp_path_factory.mktemp("shares")), 0
    for number, (form, rows) in enumerate(files):
        write(job.folder / f"in/{number}.{form}", FORMS[form](range(count, count + rows)))
        count += rows
    before = job.run(until=lambda run: len(run.batches) == killed_after).quiet_ids

    runs = on_workers(job, job.plan())
    assert before + [i for run in runs for i in run.quiet_ids] == list(range(count))
    changed = [key for run in runs for key in run.changes]
    assert len(changed) == len(set(changed))

    lost = [run for place, run in enumerate(runs) if not reported >> place & 1]
    commit(job, (run for run in runs if run not in lost))
    assert job.run().quiet_ids == [i for run in lost for i in run.ids]
    assert job.plan() == []


def test_input_is_split_by_file_and_by_row_group(job, a):
    write(a, parquet(range(400), 100))
    write(a.with_name("b.csv"), table(range(400, 500)))
    runs = on_workers(job, job.plan())
    assert [run.quiet_ids for run in runs] == [list(range(i, i + 100)) for i in range(0, 500, 100)]


def test_a_share_that_is_read_twice_gives_the_same_rows_and_changes(job, a):
    write(a, parquet(range(20), 10))
    write(a.with_name("b.csv"), table(range(20, 30)) + "1,2,3,4\n")
    shares = job.plan()
    first, second = (
        [(r.rows, r.rejects, r.changes) for r in on_workers(job, shares)] for _ in "12"
    )
    assert first == second
    assert len(first) == 3


def test_all_workers_use_the_types_of_the_whole_plan(job, a):
    write(a.with_name("a.csv"), "id,x\n1,1\n")
    write(a.with_name("b.csv"), "id,x\n2,word\n")
    runs = on_workers(job, job.plan())
    assert [run.rows for run in runs] == [[{"id": 1, "x": "1"}], [{"id": 2, "x": "word"}]]


def test_columns_that_different_workers_widen_all_stay_wide(job, a):
    first = write(a.with_name("a.csv"), "id,x,y\n1,1,1\n")
    job.run()
    append(first, "2,1.5,1\n")
    write(a.with_name("b.csv"), "id,x,y\n3,1,word\n")
    commit(job, on_workers(job, job.plan()))
    append(first, "4,1,1\n")
    [batch] = job.run().batches
    assert list(map(str, batch.schema.types)) == ["int64", "double", "string"]


def test_input_that_arrives_after_the_plan_is_in_no_share(job, a):
    write(a, parquet(range(20), 10))
    b = write(a.with_name("b.csv"), table([100]))
    shares = job.plan()
    write(a, parquet(range(30), 10))
    append(b, lines([101]))
    write(a.with_name("c.csv"), table([200]))
    runs = on_workers(job, shares)
    assert [i for run in runs for i in run.quiet_ids] == [*range(20), 100]
    commit(job, runs)
    assert job.run().quiet_ids == [*range(20, 30), 101, 200]


def test_very_many_row_groups_make_few_shares(job, a):
    write(a, parquet(range(1000), 1))
    assert len(job.plan()) <= 256
    run = job.run()
    assert run.quiet_ids == list(range(1000))
    assert run.shown_progress == sorted(run.shown_progress)
    assert run.shown_progress[-1] == 1
