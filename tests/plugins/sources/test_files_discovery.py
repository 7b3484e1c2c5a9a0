"""Which files `path` means."""

import os

import pytest
from pydantic import ValidationError

from okmflow.plugin import RunError
from okmflow_plugins.sources.files import FilesOptions
from okmflow_plugins.sources.files.local.discovery import discover
from tests.plugins.sources.folders import Job, parquet, table, write

NAMES = [
    "in/a.csv",
    "in/B.CSV",
    "in/c[1].csv",
    "in/c1.csv",
    "in/_d.csv",
    "in/sub/e.csv",
    "in/sub/f.txt",
    "in/_day=1/g",
    *["in/.hidden.csv", "in/_SUCCESS", "in/h.csv.tmp", "in/~$i.xlsx", "in/README.md"],
    *["in/.git/j.csv", "in/_temporary/k.csv"],
]
DATA = "B.CSV _day=1/g a.csv c1.csv c[1].csv sub/e.csv sub/f.txt"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs") / "sales [2026]*"
    for name in NAMES:
        write(folder / name, "")
    return folder


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    ("patterns", "expected"),
    [
        (["in"], DATA),
        (["in/"], DATA),
        (["in/*"], DATA),
        (["in/**"], DATA),
        (["i?"], DATA),
        (["in/*.csv"], "B.CSV _d.csv a.csv c1.csv c[1].csv"),
        (["in/**/*.csv"], "B.CSV _d.csv a.csv c1.csv c[1].csv sub/e.csv"),
        (["in/*/*.txt"], "sub/f.txt"),
        (["*/sub"], "sub/e.csv sub/f.txt"),
        (["in/c[1].csv"], "c[1].csv"),
        (["in/c[0-9].csv"], "c1.csv"),
        (["in/.hidden.csv", "in/h.csv.tmp"], ".hidden.csv h.csv.tmp"),
        (["in/a.csv", "in/a.*", "./in/a.csv"], "a.csv"),
    ],
)
def test_files_folders_and_globs(folder, patterns, expected, absolute):
    patterns = [f"{folder}/{pattern}" if absolute else pattern for pattern in patterns]
    found = discover(patterns, folder, ()).files
    assert sorted(found) == [f"in/{name}" for name in expected.split()]


def test_files_are_read_in_the_order_of_their_paths(tmp_path):
    for number, name in enumerate(["a/z.csv", "a-b.csv", "b/1.csv", "b/2.csv"]):
        write(tmp_path / "in" / name, table([number]))
    assert Job(tmp_path, path=["in/b", "in/a*"]).run().quiet_ids == [0, 1, 2, 3]


def test_links_lead_to_each_file_once(tmp_path):
    write(tmp_path / "in/z.csv", table([1]))
    (tmp_path / "in/latest.csv").symlink_to("z.csv")
    (tmp_path / "in/loop").symlink_to(".")
    (tmp_path / "in/dangling.csv").symlink_to("nothing")
    (tmp_path / "in/outside.csv").symlink_to(write(tmp_path / "other.csv", table([2])))
    assert sorted(discover(["in"], tmp_path, ()).files) == ["in/outside.csv", "in/z.csv"]


@pytest.mark.parametrize("path", [".", "**/*.csv", ["a.csv", "*/*.csv", "copy.csv"]])
def test_the_pipelines_own_files_are_never_read(tmp_path, path):
    for number, name in enumerate(["a.csv", "out/b.csv", "state/rejects/c.csv", "copy.csv"]):
        write(tmp_path / name, table([number]))
    (tmp_path / "link").symlink_to("out")
    (tmp_path / "link.csv").symlink_to("out/b.csv")
    own = [tmp_path / name for name in ("out", "state", "copy.csv")]
    assert Job(tmp_path, own_paths=own, path=path).run().ids == [0]


def test_a_table_that_is_passed_over_for_its_underscore_is_mentioned(folder):
    [note] = Job(folder).run().notes
    assert note.startswith("in/_d.csv was passed over")
    assert Job(folder, path=["in", "in/_d.csv"]).run().notes == []


@pytest.mark.parametrize("path", ["in", "in/*/*", "in/*/*.csv", "in/**/*.csv", "in/*=*"])
@pytest.mark.parametrize("key", ["site", "_site", "~$site"])
def test_a_hive_value_may_end_like_a_file_that_is_passed_over(tmp_path, path, key):
    values = ["a~", "gov.md", "x.tmp", "y.YAML"]
    for number, value in enumerate(values):
        write(tmp_path / f"in/{key}={value}/a.csv", table([number]))
    run = Job(tmp_path, path=path).run()
    assert [row[key] for row in run.rows] == values
    assert passed_over(run) == []


def passed_over(run):
    return [note.split()[0] for note in run.notes if "was passed over" in note]


@pytest.mark.parametrize(
    ("path", "said"),
    [
        ("in", ".b.csv .old _c _old c.csv.tmp d.md k=1.tmp link.csv"),
        ("in/**/*.csv", ".b.csv .old _old link.csv"),
        ("in/*.csv", ".b.csv link.csv"),
    ],
)
def test_data_that_is_passed_over_is_named_and_clutter_is_not(tmp_path, path, said):
    data = "a.csv .b.csv .old/2025/e.csv _c _old/e.csv c.csv.tmp d.md/e.txt k=1.tmp"
    clutter = "README.md .a.csv.crc ._a.csv .DS_Store .git/config _metadata .okmflow/j/1.jsonl"
    for name in f"{data} {clutter}".split():
        write(tmp_path / "in" / name, table([1]))
    write(tmp_path / "in/_temporary/0/_SUCCESS", "")
    (tmp_path / "in/link.csv").symlink_to("nothing")
    assert passed_over(Job(tmp_path, path=path).run()) == [f"in/{name}" for name in said.split()]


LOGS = {
    "_delta_log/0.json": "a Delta table",
    ".hoodie/hoodie.properties": "a Hudi table",
    "_spark_metadata/0": "the output of a Spark stream",
    "metadata/v1.metadata.json": "an Iceberg table",
    "metadata/00001-9c12d441-03fe.gz.metadata.json": "an Iceberg table",
}


@pytest.mark.parametrize(("log", "kind"), LOGS.items())
@pytest.mark.parametrize(
    "path", ["in", "in/t", "in/t/data/k=1", "in/t/data/k=1/a.parquet", "*/*/*/*/*.parquet", "link"]
)
def test_a_table_with_a_log_is_read_as_its_files_with_a_warning(tmp_path, log, kind, path):
    write(tmp_path / "in/t" / log, '{"id": 9}')
    write(tmp_path / "in/unread" / log, '{"id": 9}')
    write(tmp_path / "in/t/data/k=1/a.parquet", parquet([1]))
    (tmp_path / "link").symlink_to("in/t/data")
    run = Job(tmp_path, path=path).run()
    assert (run.ids, run.failures, passed_over(run)) == ([1], [], [])
    assert [warning.split(",")[0] for warning in run.warnings] == [f"in/t/ is {kind}"]
    assert run.notes[0].startswith("in/t/ was read without its log")
    assert ("`type: delta`" in run.warnings[0]) == (kind == "a Delta table")


def test_an_ordinary_metadata_folder_and_a_log_that_is_asked_for_are_read(tmp_path):
    write(tmp_path / "in/metadata/site.metadata.json", '{"id": 1}')
    write(tmp_path / "t/_delta_log/0.json", '{"id": 2}')
    assert Job(tmp_path, path=["in", "t/_delta_log/*.json"]).run().quiet_ids == [1, 2]


def test_a_missing_plain_path_is_an_error_that_suggests_a_name(tmp_path):
    write(tmp_path / "sales.csv", table([1]))
    with pytest.raises(RunError, match=r"no file or folder sale\.csv .*mean 'sales\.csv'"):
        Job(tmp_path, path="sale.csv").run()


@pytest.mark.parametrize("path", ["in", "in/*.csv", "absent/*.csv", "absent/"])
def test_a_folder_or_glob_without_files_is_a_warning(tmp_path, path):
    (tmp_path / "in").mkdir()
    run = Job(tmp_path, path=path).run()
    assert (run.warnings, run.failures, run.changes) == ([f"no file matches {path}"], [], {})


def test_a_pipe_is_skipped_in_a_folder_and_explained_by_name(tmp_path):
    write(tmp_path / "in/a.csv", table([1]))
    os.mkfifo(tmp_path / "in/pipe")
    assert Job(tmp_path).run().quiet_ids == [1]
    assert "`stdin` source" in Job(tmp_path, path="in/pipe").run().failures[0]


def test_a_name_that_is_not_utf8(tmp_path):
    write(tmp_path / "in" / os.fsdecode(b"caf\xe9.csv"), table([1]))
    job = Job(tmp_path)
    run = job.run()
    assert run.quiet_ids == [1]
    assert run.notes[0].startswith("in/caf\ufffd.csv")
    assert job.run().changes == {}


@pytest.mark.parametrize(
    "path", ["", [], None, ["a", ["b"]], "a\0b", "ftp://host/*.csv", ["a", "s3://bucket"]]
)
def test_a_path_must_be_one_or_more_local_names(path):
    with pytest.raises(ValidationError):
        FilesOptions(path=path)
