"""Whole runs against a scheduler with two worker processes."""

import json
import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.cluster import KMeans

import okmflow
from tests.distributed.job import PARQUET, ROWS, STAGE, Job, points_of


def test_both_workers_take_part_and_the_summary_adds_up(job, scheduler):
    job.add_files(20)  # more than one merge takes
    summary = job.run(scheduler=scheduler)
    job.assert_exactly_once()
    job.assert_one_number_for_each_cluster()
    labellers = {pid for file in range(20) for pid in job.passes("label", file)}
    assert len(labellers - {os.getpid()}) == len(labellers) == 2
    assert (summary.status, summary.warnings) == ("finished", [])
    assert (summary.rows_read, summary.rows_rejected) == (20 * (ROWS + 1), 20)
    assert summary.rows_written == {"parquet-1": 20 * ROWS}


def test_one_large_file_is_divided_among_tasks(job, scheduler, monkeypatch):
    files = "okmflow_plugins.sources.files"
    monkeypatch.setattr(f"{files}.planning.splitting.SMALLEST_SPAN", 8000)
    monkeypatch.setattr(f"{files}.reading.text_file._READ_BYTES", 3000)  # unlike the workers
    job.add_files(8)
    first, *others = sorted(job.folder.glob("in/*"))
    first.write_text("".join(path.read_text() for path in (first, *others)))  # headers and all
    for path in others:
        path.unlink()
    summary = job.run(scheduler=scheduler)
    job.assert_exactly_once()
    job.assert_one_number_for_each_cluster()
    assert (job.folder / "trace").read_text().count("label ") > 3
    assert any("skipped 7 lines" in note for note in summary.notes)


def test_workers_use_the_names_that_the_checkpoint_gives(job, scheduler):
    job.add_files(1)
    (job.folder / "empty").mkdir()
    sources = [{"type": "files", "path": path} for path in ("empty", "in")]
    job.write(sources=sources, sinks=[PARQUET | {"path": "other"}, PARQUET])
    job.run(scheduler=scheduler)
    job.add_files(1)
    job.write()
    assert job.run(scheduler=scheduler).rows_written == {"parquet-2": ROWS}
    job.assert_exactly_once()


def test_the_added_columns_are_what_the_merged_model_predicts(job, scheduler):
    job.add_files(3)
    job.run(scheduler=scheduler)
    table, (model,) = job.table(), job.models()
    for name, values in model.predict(points_of(table))._asdict().items():
        np.testing.assert_array_equal(table[name], values)


@pytest.mark.parametrize("in_order_of_cluster", [False, True])
def test_labels_cost_little_more_than_batch_k_means(job, scheduler, in_order_of_cluster):
    random = np.random.default_rng(5)
    origins = random.choice(12, size=24_000, p=random.dirichlet(np.full(12, 3)))
    origins = np.sort(origins) if in_order_of_cluster else origins
    points = 2.5 * random.normal(size=(12, 6))[origins] + random.normal(size=(len(origins), 6))
    table = pa.table({"id": np.arange(len(points)), **dict(zip("abcdef", points.T, strict=True))})
    pq.write_table(table, job.folder / "in/all.parquet", row_group_size=1200)
    job.write({"k": 12, "features": list("abcdef")})

    job.run(scheduler=scheduler)

    assert job.table().select(table.column_names) == table
    assert (job.folder / "trace").read_text().count("label") == 20  # a task for each row group
    labels = job.table()["cluster"].to_numpy()
    cost = sum(points[labels == n].var(axis=0).sum() * (labels == n).sum() for n in range(12))
    assert cost <= 1.03 * KMeans(12, n_init=10, random_state=0).fit(points).inertia_


def test_runs_are_incremental_whether_or_not_they_use_workers(job, scheduler):
    for where in scheduler, None, scheduler, scheduler, None:
        job.add_files(2)
        assert job.run(scheduler=where).rows_read == 2 * (ROWS + 1)
        job.assert_exactly_once()
    job.assert_one_number_for_each_cluster()


def test_rows_added_to_a_file_are_read_once(job, scheduler):
    job.add_files(2)
    job.run(scheduler=scheduler)
    with (job.folder / "in/000.csv").open("a") as file:
        file.write(f"{2 * ROWS},a,0.5,0.5\n")
    assert job.run(scheduler=scheduler).rows_read == 1
    assert job.table()["id"].to_pylist() == list(range(2 * ROWS + 1))


def test_a_model_for_each_key(job, scheduler):
    job.write({"by": "site"})
    for _ in range(2):
        job.add_files(3)
        job.run(scheduler=scheduler)
    job.assert_exactly_once()
    assert [model.n_seen for model in job.models()] == [2 * ROWS] * 3
    latest = job.table().slice(3 * ROWS)
    for site, model in zip("abc", job.models(), strict=True):
        rows = latest.filter(pa.compute.field("site") == site)
        np.testing.assert_array_equal(rows["cluster"], model.predict(points_of(rows)).cluster)


def test_a_frozen_model_labels_as_in_a_plain_run(tmp_path, scheduler):
    model = okmflow.OnlineCluster(4, half_life=1000)
    model.update(np.random.default_rng(0).uniform(0, 9, size=(500, 2)))
    model.save(tmp_path / "model.okm")
    plain, shared = Job(tmp_path / "plain"), Job(tmp_path / "shared")
    for job, where in (plain, None), (shared, scheduler):
        job.write({"model": "../model.okm", "learn": False, "labels": "live"})
        for number in range(2):
            job.add_files(2)
            (job.folder / f"in/gap{number}.csv").write_text("id,site,x,y\n-1,a,,1.5\n")
            summary = job.run(scheduler=where)
            assert (summary.rows_read, summary.rows_unlabelled) == (2 * (ROWS + 1) + 1, 1)
            assert summary.warnings == []
    assert shared.table() == plain.table()
    assert shared.rejects() == plain.rejects()
    assert os.getpid() not in shared.passes("label", 0)


def test_filters_sources_and_sinks_act_as_in_a_plain_run(tmp_path, scheduler):
    results = []
    for name, where in ("plain", None), ("shared", scheduler):
        job = Job(tmp_path / name)
        job.add_files(3)
        (job.folder / "more.jsonl").write_text('{"id": 5000, "site": "a", "x": null, "y": 1.5}\n')
        job.write(
            sources=[{"type": "files", "path": "in"}, {"type": "files", "path": "more.jsonl"}],
            # The first file has no row left.
            stages=[{"type": "filter", "where": f"id >= {ROWS}"}, STAGE],
            sinks=[PARQUET, PARQUET | {"path": "few", "where": "site == 'b'", "columns": ["id"]}],
            checkpoint=False,
        )
        summary = job.run(scheduler=where)
        counts = summary.rows_read, summary.rows_written, summary.rows_unlabelled
        results.append((counts, job.table().select(["id", "site", "x", "y"]), job.table("few")))
    assert results[0] == results[1]
    assert results[1][0] == (3 * ROWS + 4, {"parquet-1": 601, "parquet-2": 200}, 1)


def test_files_whose_columns_differ_give_the_rows_of_a_plain_run(tmp_path, scheduler):
    tables = []
    for name, where in ("plain", None), ("shared", scheduler):
        job = Job(tmp_path / name)
        job.write({"k": 1})
        texts = "id,x,y\n0,1,2\n", "id,x,y\n1,1.5,2\n", "y,x,id,z\n3,4,2,a\n", "id,x,y\n3,1,2\n"
        for number, text in enumerate(texts):
            (job.folder / f"in/{number}.csv").write_text(text)
        job.run(scheduler=where)
        parts = sorted(job.folder.glob("out/*.parquet"))
        rows = [row for part in parts for row in pq.read_table(part).to_pylist()]
        tables.append([[row.get(column) for column in ("id", "x", "y", "z")] for row in rows])
    assert tables[0] == tables[1]
    assert tables[1] == [[0, 1, 2, None], [1, 1.5, 2, None], [2, 4, 3, "a"], [3, 1, 2, None]]


def test_generated_rows_are_shared_too(job, scheduler):
    source = {"type": "generate", "stream": "blobs", "rows": 5000}
    job.write(sources=[source], stages=[{"type": "online_cluster", "k": 3, "labels": "final"}])
    assert [job.run(scheduler=scheduler).rows_read for _ in range(2)] == [5000, 0]
    assert job.table().num_rows == job.models()[0].n_seen == 5000


def test_an_error_on_a_worker_ends_the_run_and_costs_nothing(job, scheduler):
    job.add_files(3)
    job.write(sources=[{"type": "files", "path": "in", "on_bad_row": "fail"}])
    # The driver previews the first file itself, so that one is sound.
    (job.folder / "in/000.csv").rename(job.folder / "first.csv")
    (job.folder / "in/000.csv").write_text("id,site,x,y\n0,a,1.5,2.5\n")
    with pytest.raises(okmflow.RunError, match=r"^source files-1: .*001\.csv"):
        job.run(scheduler=scheduler)
    (job.folder / "first.csv").rename(job.folder / "in/000.csv")
    job.write()
    job.run(scheduler=scheduler)
    job.assert_exactly_once()


def test_workers_weigh_rows_and_reject_bad_weights_once(job, scheduler):
    ids = np.arange(900)
    weights = np.where(ids < 300, 0, ids % 10 - 1)  # the first task learns nothing
    table = pa.table({"id": ids, "x": ids % 4 * 9.0, "y": ids % 2, "w": weights})
    pq.write_table(table, job.folder / "in/all.parquet", row_group_size=300)
    job.write({"weight": "w"})
    summary = job.run(scheduler=scheduler)
    assert job.table()["id"].to_pylist() == ids[weights >= 0].tolist()
    assert [json.loads(raw)["id"] for raw in job.rejects()] == ids[weights < 0].tolist()
    assert (summary.rows_read, summary.rows_rejected, summary.rows_unlabelled) == (900, 60, 0)
    assert job.models()[0].clusters.sizes.sum() == weights[weights > 0].sum()


@pytest.mark.parametrize(
    "stage", [{}, {"prepare": "auto", "by": "site"}], ids=["plain", "prepared"]
)
def test_k_is_chosen_and_changed(job, scheduler, stage):
    for k, expected in ("auto", 4), (2, 2):
        job.add_files(2)
        job.write(stage | {"k": k})
        job.run(scheduler=scheduler)
        assert {model.k for model in job.models()} == {expected}
    job.assert_exactly_once()
