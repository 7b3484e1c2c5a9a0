"""A text file that is divided among workers gives what one reader would."""

import gzip
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.plugins.sources.folders import Job, append, json_array, lines, table, write
from tests.plugins.sources.test_files_shares import commit, on_workers

CSV_START = "id,x,note\n" + "".join(f"{n},{n},plain\n" for n in range(12))
CSV_LINES = [
    *["20,3,plain\n"] * 6,
    '21,3,"two\nlines"\n',
    '22,3,"looks like\n23,4,a row\nid,x,note\n24,5,and ends"\n',
    '25,3,"never closed\n',
    '26,3,5" of rain\n',
    "27,3.5,wider\n",
    "28,word,wider still\n",
    "29,1,2,3,4,5\n",
    "30,,é\r\n",
    "\n",
    "\0" * 40,
    "id,x,note\n",
    "# restart\nid,x,note\n",
    "id,note,x,extra\n31,moved,7,8\n",
]
JSON_START = '{"id": 1, "x": 1}\n' * 12
JSON_LINES = [
    *['{"id": 2, "x": 2}\n'] * 6,
    '{"id": 3, "x": 2.5}\n',
    '{"id": 4, "x": "word"}\n',
    '{"id": 5, "new": {"a": [1]}}\n',
    '{"id": 6, "other": true, "new": {"b": "é"}}\n',
    '{"id": 7, "x\n',
    "\n",
]


@pytest.fixture(autouse=True)
def small_spans(monkeypatch):
    files = "okmflow_plugins.sources.files"
    monkeypatch.setattr(f"{files}.planning.splitting.SMALLEST_SPAN", 40)
    monkeypatch.setattr(f"{files}.reading.text_file._READ_BYTES", 50)
    monkeypatch.setattr("okmflow.formats.text.survey.SURVEY_BYTES", 100)


def outcome(*runs):
    """Each row with its types, and the rejects with their lines."""
    batches = [batch for run in runs for batch in run.batches]
    rows = [(row, str(batch.schema)) for batch in batches for row in batch.to_pylist()]
    assert not [failure for run in runs for failure in run.failures]
    return rows, [reject for run in runs for reject in run.rejects]


def texts(start, choices):
    return st.lists(st.sampled_from(choices), min_size=5, max_size=30).map(
        lambda chosen: start + "".join(chosen)
    )


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    text=texts(CSV_START, CSV_LINES) | texts(JSON_START, JSON_LINES),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    missing=st.integers(0, 3),
    committed=st.integers(0, 8),
)
def test_spans_give_the_rows_types_and_rejects_of_one_reader(
    tmp_path_factory, text, encoding, missing, committed
):
    folder = tmp_path_factory.mktemp("spans")
    cut = len(text) - missing
    path = write(folder / "in/a.txt", text[:cut].encode(encoding))
    plain, job = Job(folder), Job(folder)
    expected = outcome(plain.run())

    runs = on_workers(job, job.plan(for_workers=True))
    assert len(runs) > 1
    assert outcome(*runs) == expected

    # The driver is killed, then a plain run is, and the file grows before another one.
    commit(job, runs := runs[:committed])
    runs.append(job.run(until=lambda run: run.batches))
    append(path, (text[cut:] + text[-30:]).encode(encoding).removeprefix("".encode(encoding)))
    later = outcome(plain.run())
    assert outcome(*runs, job.run()) == (expected[0] + later[0], expected[1] + later[1])
    assert job.plan(for_workers=True) == []


def test_a_span_that_fails_is_not_lost_to_those_after_it(tmp_path):
    write(tmp_path / "in/a.csv", table(range(100)))
    job = Job(tmp_path)
    first, lost, *others = on_workers(job, job.plan(for_workers=True))
    commit(job, [first, *others])
    assert job.run().quiet_ids == lost.ids != []


def test_what_was_appended_is_divided_and_skipped_headers_are_counted_once(tmp_path):
    path = write(tmp_path / "in/a.csv", table(range(10)))
    job = Job(tmp_path)
    job.run()
    append(path, table(range(10, 50)) + table(range(50, 90)) + lines([90]))
    runs = on_workers(job, job.plan(for_workers=True))
    assert len(runs) > 5
    assert [i for run in runs for i in run.quiet_ids] == list(range(10, 91))
    notes = [note for run in (job.planning, *runs) for note in run.notes if "skipped" in note]
    assert notes == ["in/a.csv: skipped 2 lines of later headers and their titles"]


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (gzip.compress(table(range(200)).encode()), {}),
        (json_array(range(200)), {}),
        (table(range(200)), {"on_bad_row": "fail"}),
    ],
    ids=["compressed", "array", "mendable"],
)
def test_other_files_stay_whole(tmp_path, content, options):
    write(tmp_path / "in/a", content)
    job = Job(tmp_path, **options)
    (run,) = on_workers(job, job.plan(for_workers=True))
    assert run.quiet_ids == list(range(200))


def test_nothing_is_divided_for_one_process_or_among_many_like_files(tmp_path):
    write(tmp_path / "in/0.csv", table(range(100)))
    assert len(Job(tmp_path).plan()) == 1
    for number in range(1, 5):
        write(tmp_path / f"in/{number}.jsonl", (json.dumps({"id": number}) + "\n") * 70)
    assert len(Job(tmp_path).plan(for_workers=True)) == 5
