"""Finding the columns that a user names."""

import pyarrow as pa
import pytest

from okmflow import PipelineError
from okmflow.tables import OPEN_SCHEMA, ColumnLookup, Where, find_column, select_columns

BATCH = pa.record_batch(
    {
        " Temp ": [1, 2],
        "id": [3, 4],
        "ID": [5, 6],
        "a.b": [7, 8],
        "a": [{"b": 0, "C": {"d": 9}}, None],
    }
)


@pytest.mark.parametrize(
    ("name", "values"),
    [("temp", [1, 2]), ("ID", [5, 6]), ("a.b", [7, 8]), ("A.c.d", [9, None])],
)
def test_an_exact_name_wins_and_then_a_near_one_and_then_a_path(name, values):
    assert find_column(BATCH, name)[1].to_pylist() == values


def test_a_selection_has_the_order_and_spelling_asked_for():
    selected = select_columns(BATCH, ["a.c.d", "temp", "temp"])
    assert list(selected.to_pydict().items()) == [("a.c.d", [9, None]), ("temp", [1, 2])]


@pytest.mark.parametrize(
    ("name", "hint"),
    [("Id", "It could be 'id' or 'ID'"), ("a.C.e", "Did you mean 'a.C.d'"), ("zzz", "Choose from")],
)
def test_an_unknown_name_is_a_mistake(name, hint):
    with pytest.raises(PipelineError, match=hint):
        select_columns(BATCH, [name])


def test_the_hint_is_short_and_cannot_drive_a_terminal():
    batch = pa.record_batch({f"\x1b[{n}m": [1] for n in range(1000)})
    with pytest.raises(PipelineError, match=r"The first of 1000 are: \\x1b\[0m") as raised:
        select_columns(batch, ["zzz"])
    assert str(raised.value).isprintable()
    assert len(str(raised.value)) < 500


def test_a_column_seen_before_is_null_where_it_is_absent():
    memory = {}
    select_columns(BATCH, ["id"], ColumnLookup(memory=memory))
    later = select_columns(pa.record_batch({"x": [1]}), ["id"], ColumnLookup(memory=memory))
    assert later.to_pydict() == {"id": [None]}


def test_a_json_key_that_no_row_has_had_yet_warns_once():
    warnings = []
    lookup = ColumnLookup(warnings.append)
    for _ in range(2):
        selected = select_columns(BATCH.replace_schema_metadata(OPEN_SCHEMA), ["tmep"], lookup)
        assert selected.to_pydict() == {"tmep": [None, None]}
    [warning] = warnings
    assert "no row so far has 'tmep'" in warning


def test_asking_whether_an_absent_column_is_none_is_no_mistake():
    assert Where("error is None or error > 1").filter(BATCH) == BATCH
