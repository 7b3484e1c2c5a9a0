"""What an ordinary pipeline file comes to mean."""

import pytest

from okmflow.config import load, rebuild
from tests.support import write_pipeline

TEXT = """\
# Température
sources:
  - type: generate
stages:
  - type: online_cluster
    k: 3
    delta: 1e-3
    features: [no, on, 007, 1.10, 12:30, 2026-01-05, 5, é]
sinks:
  - type: parquet
    path: out
  - type: parquet
    path: ../other
  - {type: stdout, name: screen}
"""


def with_sink(tmp_path, lines, rest=""):
    text = f"sources: [{{type: generate}}]\nsinks:\n  - type: stdout\n    {lines}\n{rest}"
    return load(write_pipeline(tmp_path, text))


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_values_stay_as_written_however_the_file_is_saved(tmp_path, encoding, newline):
    path = tmp_path / "job.yaml"
    path.write_text(TEXT, encoding=encoding, newline=newline)
    options = load(path).stages[0].options
    assert options.delta == 0.001
    assert list(options.features) == ["no", "on", "007", "1.10", "12:30", "2026-01-05", "5", "é"]


def test_a_guess_at_the_encoding_is_not_silent(tmp_path, caplog):
    path = tmp_path / "job.yaml"
    path.write_text(TEXT, encoding="cp1252")
    load(path)
    assert "read as Windows-1252" in caplog.text


def test_yes_and_no_stay_words_under_yaml_1_1(tmp_path):
    text = f"%YAML 1.1\n---\n{TEXT}checkpoint: yes\n"
    pipeline = load(write_pipeline(tmp_path, text))
    assert pipeline.stages[0].options.features[:2] == ["no", "on"]
    assert pipeline.state_folder is not None


def test_paths_start_at_the_file_and_names_count_within_a_type(tmp_path):
    pipeline = load(write_pipeline(tmp_path, TEXT, "job.yaml"))
    assert [sink.name for sink in pipeline.sinks] == ["parquet-1", "parquet-2", "screen"]
    assert pipeline.sinks[0].options.path == tmp_path / "out"
    assert pipeline.state_folder == tmp_path / ".okmflow" / "job"
    assert pipeline.checkpoint_every == 1


@pytest.mark.parametrize(
    ("every", "seconds"), [("0.05s", 0.05), ("10m", 600), ("2h", 7200), (3, 3)]
)
def test_durations(tmp_path, every, seconds):
    pipeline = with_sink(tmp_path, "", f"checkpoint: {{path: state, every: {every}}}")
    assert (pipeline.state_folder, pipeline.checkpoint_every) == (tmp_path / "state", seconds)


def test_checkpoint_false_keeps_no_state(tmp_path):
    assert with_sink(tmp_path, "", "checkpoint: false").state_folder is None


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("${AWKWARD}", 'it\'s "a": #${b}'),
        ("a-${EMPTY}-b", "a--b"),
        ("${EMPTY:-spare}", "spare"),
        ("${OKMFLOW_TEST_UNSET:-spare}", "spare"),
        ("$${AWKWARD}", "${AWKWARD}"),
        ("$5", "$5"),
    ],
)
def test_variables_are_filled_in_once_and_after_parsing(tmp_path, monkeypatch, written, meant):
    monkeypatch.setenv("AWKWARD", 'it\'s "a": #${b}')
    monkeypatch.setenv("EMPTY", "")
    pipeline = with_sink(tmp_path, f"name: {written}")
    again = rebuild(pipeline.name, pipeline.folder, pipeline.settings)
    assert pipeline.sinks[0].name == again.sinks[0].name == meant


def test_anchors_and_merges(tmp_path):
    text = """\
sources:
  - &first {type: generate, rows: 7, seed: 1}
  - {<<: *first, seed: 2}
stages:
sinks: [{type: stdout}]
"""
    sources = load(write_pipeline(tmp_path, text)).sources
    assert [(each.options.rows, each.options.seed) for each in sources] == [(7, 1), (7, 2)]


def test_looking_at_the_stages_needs_no_secret_of_a_sink(tmp_path):
    text = TEXT + "  - type: webhook\n    url: ${OKMFLOW_TEST_UNSET}\n"
    assert len(load(write_pipeline(tmp_path, text), kinds={"stage"}).stages) == 1
