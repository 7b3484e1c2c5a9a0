"""The `filter` and `select` stages, in whole runs."""

import json

import pytest

import okmflow
from okmflow_plugins.stages.filter import FilterStage
from okmflow_plugins.stages.select import SelectStage
from tests.support import write_pipeline

HOT = {"type": "filter", "where": "temp > 30"}


def selecting(*columns):
    return {"type": "select", "columns": list(columns)}


@pytest.fixture
def run(tmp_path, capsys):
    """Adds a file to the input, runs the stages, and gives the rows and the summary."""

    def run_on(name, text, *stages):
        (tmp_path / "in").mkdir(exist_ok=True)
        (tmp_path / "in" / name).write_text(text)
        sources, sinks = [{"type": "files", "path": "in"}], [{"type": "stdout"}]
        recipe = {"sources": sources, "stages": stages, "sinks": sinks}
        summary = okmflow.run(write_pipeline(tmp_path, recipe))
        return list(map(json.loads, capsys.readouterr().out.splitlines())), summary

    return run_on


def test_filter_reads_the_numbers_beside_a_stray_word_and_counts_what_it_drops(run):
    text = "id;Temp\n007;30,5\n008;defekt\n009;4,5\n010;\n011;100,25\n"
    rows, summary = run("a.csv", text, HOT, selecting("id"))
    assert rows == [{"id": "007"}, {"id": "011"}]
    assert summary.counts["filter-1"] == {"rows_filtered_out": 3}


def test_both_reach_into_nested_json(run):
    text = '{"id": 1, "sensor": {"temp": 40}}\n{"id": 2}\n{"id": 3, "sensor": {"temp": 1}}\n'
    hot = {"type": "filter", "where": "sensor.temp > 30"}
    rows, _ = run("a.jsonl", text, hot, selecting("sensor.temp", "id"))
    assert [list(row.items()) for row in rows] == [[("sensor.temp", 40), ("id", 1)]]


@pytest.mark.parametrize(("stage", "rows"), [(HOT, []), (selecting("temp"), [{"temp": None}])])
def test_a_later_file_may_lack_the_column(run, stage, rows):
    run("a.csv", "id,temp\n1,40\n", stage)
    assert run("b.csv", "id,wind\n2,5\n", stage)[0] == rows


@pytest.mark.parametrize("stage", [HOT, selecting("temp")])
def test_a_misspelt_column_is_named_and_costs_no_row(run, stage):
    with pytest.raises(okmflow.PipelineError, match=r"no column 'temp'\. Did you mean 'temp_c'"):
        run("a.csv", "id,temp_c\n1,40\n", stage)
    assert run("b.csv", "id,temp_c\n2,5\n", selecting("id"))[0] == [{"id": 1}, {"id": 2}]


def test_a_bad_condition_is_reported_with_its_line(run):
    with pytest.raises(okmflow.PipelineError, match=r"pipeline\.yaml:11.*Compare with =="):
        run("a.csv", "temp\n1\n", {"type": "filter", "where": "temp = 1"})


def test_both_may_run_side_by_side_on_dask():
    assert FilterStage.row_by_row
    assert SelectStage.row_by_row
