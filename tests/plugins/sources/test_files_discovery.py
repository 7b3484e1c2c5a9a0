"""Which files `path` means."""

import os

import pytest
from pydantic import ValidationError

from okmflow.plugin import RunError
from okmflow_plugins.sources.files import FilesOptions
from okmflow_plugins.sources.files.discovery import discover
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


def test_a_delta_table_is_read_as_its_files_with_a_warning(tmp_path):
    write(tmp_path / "in/_delta_log/0.json", '{"id": 9}')
    write(tmp_path / "in/a.parquet", parquet([1]))
    run = Job(tmp_path).run()
    assert run.ids == [1]
    assert ["in/ is a Delta table" in warning for warning in run.warnings] == [True]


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


@pytest.mark.parametrize("path", ["", [], None, ["a", ["b"]], "a\0b", "s3://bucket/*.csv"])
def test_a_path_must_be_one_or_more_local_names(path):
    with pytest.raises(ValidationError):
        FilesOptions(path=path)
