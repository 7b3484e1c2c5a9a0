"""Which rows a `where` keeps."""

import math
from datetime import date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from okmflow import PipelineError
from okmflow.tables import OPEN_SCHEMA, ColumnLookup, Where
from tests.plugins.writing.samples import SAMPLES

ID = 12345678901234567890
NUMBERS = [1, 2.5, None, math.nan, -4]
MIXED = ["1", "oops", "NA", None, "30"]
IDS = [str(ID), str(ID + 1), "00123", "none"]
TIMES = [datetime(2026, 1, 5, 12), datetime(9999, 1, 1), None]


def kept(text, **columns):
    """The positions of the rows that pass."""
    rows = len(next(iter(columns.values())))
    return Where(text).filter(pa.record_batch(columns | {"#": range(rows)}))["#"].to_pylist()


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a > 1", [1]),
        ("not a > 1", [0, 4]),
        ("a != 1", [1, 4]),
        ("-5 < a <= 1", [0, 4]),
        ("a > 1 or a is None", [1, 2, 3]),
        ("a == null", [2, 3]),
        ("a is not None", [0, 1, 4]),
        ("a in [1, 2.5]", [0, 1]),
        ("a not in (1,)", [1, 4]),
        ("a in [1, None]", [0, 2, 3]),
        ("a in []", []),
        ("abs(a) ** 2 > 9", [4]),
        ("-a == 4", [4]),
        ("a % 3 == 2", [4]),
        ("a / 0 > 0 or a % 0 == 0", []),
        ("a > 2e-3\n  and a < 2", [0]),
        ('a > "1"', [1]),
    ],
)
def test_a_missing_value_meets_no_comparison(text, rows):
    assert kept(text, a=NUMBERS) == rows


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a > 5", [4]),
        ("a <= 5", [0]),
        ("a + 1 == 31", [4]),
        ("a != 1", [1, 4]),
        ("a in [1, 30]", [0, 4]),
        ("a not in [1]", [1, 4]),
        ('a == "NA"', [2]),
        ('a in ["oops", 1]', [0, 1]),
        ('"op" in a', [1]),
        ("a is None", [3]),
    ],
)
@pytest.mark.parametrize(
    "data_type",
    [pa.string(), pa.large_string(), pa.string_view(), pa.dictionary(pa.int8(), pa.string())],
    ids=str,
)
def test_a_stray_word_does_not_hide_the_numbers(text, rows, data_type):
    assert kept(text, a=pa.array(MIXED, data_type)) == rows


def test_text_is_read_with_its_files_decimal_comma():
    field = pa.field("a", pa.string(), metadata={"okmflow.decimal": ","})
    batch = pa.record_batch([["1.234,5", "2,5", "kaputt"]], pa.schema([field]))
    assert Where("a > 1000").filter(batch)["a"].to_pylist() == ["1.234,5"]


def test_two_text_columns_are_ordered_as_numbers_where_both_are():
    assert kept("a < b", a=["9", "b", str(ID), "10"], b=["10", "a", str(ID + 1), "9"]) == [0, 2]


@pytest.mark.parametrize(
    ("text", "values", "rows"),
    [
        (f"a == {ID}", IDS, [0]),
        (f"a != {ID}", IDS[:3], [1, 2]),
        (f"a > {ID}", IDS, [1]),
        (f"a in [{ID + 1}, 123]", IDS, [1, 2]),
        ("a % 10 == 1 or a % 10 == 3", IDS, [1, 2]),
        ('a == "123"', IDS, []),
        (f"a == {2**60 + 1}", [2**60, 2**60 + 1], [1]),
        (f'a == "{2**60 + 1}"', [2**60, 2**60 + 1], [1]),
        ("a % 2 == 1", [2**60, 2**60 + 1, -(2**60) - 1], [1, 2]),
        (f"a in [{ID}, -1]", pa.array([ID + 1, ID], pa.uint64()), [1]),
        ("a % 2", pa.array([ID + 1, ID], pa.uint64()), [0]),
    ],
)
def test_long_ids_are_never_rounded(text, values, rows):
    assert kept(text, a=values) == rows


@pytest.mark.parametrize(
    ("text", "values", "rows"),
    [
        ("a == 0.1", pa.array([0.1, 0.2], pa.float32()), [0]),
        ("a > 1", pa.array([0.5, 1.5], pa.float16()), [1]),
        ("a == 0.1", [Decimal("0.10"), Decimal("0.11")], [0]),
        ("a in [0]", [-0.0, 1.0], [0]),
        ("a", [True, False, None], [0]),
        ("not a", [True, False, None], [1]),
        ("a == true", ["TRUE", "false", "1"], [0, 2]),
        ('a == "x"', [b"x", b"\xff"], [0]),
        ('a > "2026-01-05T12:00:00"', TIMES, [1]),
        ('a == "2026-01-05T13:00+01:00"', TIMES, [0]),
        ('a == "2026-01-05T13:00"', pa.array(TIMES, pa.timestamp("s", "Europe/Oslo")), [0]),
        ('a in ["2026-01-05"]', [date(2026, 1, 4), date(2026, 1, 5)], [1]),
        ('"12:00" < a', [time(11), time(13)], [1]),
        ('a >= "2026-01-05"', ["2026-01-04", "2026-01-05T10:00"], [1]),
        ("a.b > 1", [{"b": 1}, None, {"b": 2}], [2]),
        ("a > 1", [None, None], []),
    ],
)
def test_each_type_is_compared_by_its_values(text, values, rows):
    assert kept(text, a=values) == rows


def test_any_name_can_be_written():
    columns = {"wind speed": [1, 2], "class": [1, 1], "µ": [0, 1], " Temp": [1, 1]}
    assert kept('col("wind speed") > col("class") and µ == temp', **columns) == [1]


@pytest.mark.parametrize("name", SAMPLES)
def test_a_column_of_any_type_passes_through(name):
    array, _ = SAMPLES[name]
    batch = pa.record_batch({"a": array, "n": range(len(array))})
    assert repr(Where("n != 1").filter(batch).to_pylist()) == repr(
        [row for row in batch.to_pylist() if row["n"] != 1]
    )
    assert Where("n < 0").filter(batch).equals(batch[:0])
    assert kept("a is None", a=array)[-1] == len(array) - 1


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("tmep > 1", [1], "there is no column 'tmep'. Did you mean 'temp'?"),
        ("temp == hot", ["hot"], "Text needs quotes"),
        ("temp > 5", TIMES, "'temp' (timestamp[us]) cannot be compared with a number"),
        ('temp > "5 May"', TIMES, "needs text such as 2026-01-31"),
        ("temp + 1 > 2", [[1]], "is not a number"),
        ("temp % 2", [[1]], "is not a number"),
        ('"x" in temp', [["x"]], "is not text"),
    ],
)
def test_a_condition_that_does_not_fit_the_data_is_named(text, values, message):
    with pytest.raises(PipelineError) as raised:
        kept(text, temp=values)
    assert str(raised.value).startswith(f"in `where: {text}`, ")
    assert message in str(raised.value)


def joining(parts, *operators):
    return st.builds("({} {} {})".format, parts, st.sampled_from(operators), parts)


small = st.integers(-9, 9)
terms = st.recursive(
    st.sampled_from("ab") | small.map(str),
    lambda inner: (
        joining(inner, "+", "-", "*")
        | st.builds("({} {})".format, inner, st.sampled_from(["% 3", "% -2", "// 2", "/ 4"]))
    ),
    max_leaves=4,
)
conditions = st.recursive(
    joining(terms, "<", "<=", "==", "!=", ">", ">=")
    | st.builds("({} in {})".format, terms, st.lists(small, max_size=4)),
    lambda inner: joining(inner, "and", "or") | inner.map("(not {})".format),
    max_leaves=4,
)


@settings(max_examples=150)
@given(conditions, st.sampled_from([int, float]), st.sampled_from([int, float, str]))
def test_it_means_what_it_means_in_python(condition, a_type, b_type):
    text = f"a == a and {condition}"
    rows = [{"a": a, "b": b} for a in range(-3, 4) for b in range(-3, 4)]
    a, b = [a_type(row["a"]) for row in rows], [b_type(row["b"]) for row in rows]
    assert kept(text, a=a, b=b) == [n for n, row in enumerate(rows) if eval(text, {}, row)]


@pytest.mark.parametrize("odd", [{"a": 1}, [1]], ids=["object", "array"])
@pytest.mark.parametrize("test", ["x > 5", "x + 1 > 5", "x in [1]", "not x > 5", "x", "'a' in x"])
def test_in_a_live_stream_a_value_of_the_wrong_type_counts_as_missing(odd, test):
    batch, warnings = pa.record_batch({"x": [odd, odd], "y": [0, 9]}), []
    where, lookup = Where(f"{test} or y > 1"), ColumnLookup(warnings.append)
    with pytest.raises(PipelineError, match="'x'"):
        where.filter(batch, lookup)
    for _ in range(2):
        assert where.filter(batch.replace_schema_metadata(OPEN_SCHEMA), lookup)[
            "y"
        ].to_pylist() == [9]
    [warning] = warnings
    assert "`types`" in warning
