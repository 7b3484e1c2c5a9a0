"""What a `where` refuses, and how it says so."""

import re

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from okmflow import PipelineError
from okmflow.plugin import Options
from okmflow.tables import Where
from okmflow.tables.syntax import MAX_DEPTH, MAX_LENGTH

ONE = pa.record_batch({"a": [1]})


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        (" ", "the condition is empty"),
        ("a = 1", "Compare with == or !="),
        ("a <> 1", "Compare with == or !="),
        ("a > 1 AND b", "in lower case"),
        ("a && b", "in lower case"),
        ("(a > 1) & (b > 1)", "in place of &, | and ~"),
        ("wind speed > 1", 'col("the name")'),
        ("class == 1", 'col("the name")'),
        ('"wind speed" > 1', "names no column"),
        ('"wind speed" * 2 > a', "arithmetic needs numbers"),
        ('a == "x" or "y"', "'y' alone is not a condition"),
        ("a > 1,5", "written with a point"),
        ("day > 2026-01-05", 'in quotes: day >= "2026-01-31"'),
        ("day > 2026-10-12", "would be a subtraction"),
        ("at > 12:30", "in quotes"),
        ("zip == 00123", "in quotes"),
        ("a in [b]", "only numbers and quoted text"),
        ("a in b", "write `in` with a list"),
        ("a in [1] < 2", "join an `in`"),
        ("a is 1", "`is` goes only with None"),
        ("a > None", "None has no order"),
        ("(a > 1) + 1", "join conditions"),
        (f"a == {10**38}", "at most 38 digits"),
        (r'a == "\ud800"', "surrogate"),
        ("a[0] > 1", "may hold only"),
        ("a.lower() == 'x'", "the only functions"),
        ("a\0", "cannot read the condition"),
    ],
)
def test_a_mistake_gets_advice(text, advice):
    with pytest.raises(ValueError, match=re.escape(advice)):
        Where(text)


@pytest.mark.parametrize("form", ["{}", "a > {}", "a in [{}]", "col({})", "abs({})", "{}.a"])
def test_nothing_is_run(form, tmp_path):
    with pytest.raises(ValueError, match="the only functions"):
        Where(form.format(f"open({str(tmp_path / 'made')!r}, 'w')"))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("count", [MAX_DEPTH + 110, MAX_LENGTH // 6])
@pytest.mark.parametrize(
    ("before", "after"), [("(", ")"), ("not ", ""), ("-", ""), ("a+", ""), ("", ".a"), ("a**", "")]
)
def test_deep_nesting_is_refused(before, after, count):
    with pytest.raises(ValueError, match="nested more than 100 levels deep"):
        Where(before * count + "a" + after * count)


def test_a_condition_at_the_limits_works():
    longest = f"a in {list(range(3000))}".ljust(MAX_LENGTH)
    for text in longest, "not " * MAX_DEPTH + "a", " or ".join(["a == 1"] * 500):
        assert Where(text).filter(ONE) == ONE
    with pytest.raises(ValueError, match="longer than 20,000 characters"):
        Where(longest + " ")


@pytest.mark.parametrize("operator", ["<", "==", "in", "%", "+", "and"])
def test_any_two_operands_give_rows_or_a_clear_error(operator):
    batch = pa.record_batch(
        {
            "whole": [-(2**63), None],
            "huge": pa.array([2**64 - 1, 0], pa.uint64()),
            "real": [float("inf"), 0.0],
            "text": ["9" * 38, "x"],
            "raw": [b"\xff", b"1"],
            "truth": [True, False],
            "day": pa.array([0, 2**31 - 1], pa.date32()),
            "clock": pa.array([0, 1], pa.time32("s")),
            "nested": [[1], None],
            "empty": [None, None],
        }
    )
    literals = ["-1", str(10**38 - 1), "1e999", "True", '"x"', '"2026-01-05"', f'"{10**20}"']
    outcomes = set()
    for left in batch.schema.names:
        for right in (
            [f"[{x}]" for x in literals] if operator == "in" else batch.schema.names + literals
        ):
            try:
                where = Where(f"{left} {operator} {right}")
            except ValueError:
                continue
            try:
                outcomes.add(where.filter(batch).num_rows)
            except PipelineError:
                outcomes.add("refused")
    assert {0, 1, "refused"} <= outcomes


TOKENS = "a b 1 1e9 'x' None ( ) [ ] , . < == in not is and + - % ** abs col \n # \\ : é"


@settings(max_examples=200)
@given(st.lists(st.sampled_from(TOKENS.split(" ")), max_size=7).map(" ".join))
def test_any_text_is_a_condition_or_a_value_error(text):
    try:
        where = Where(text)
    except ValueError:
        return
    assert where.text == text


def test_it_is_an_option_that_survives_being_saved():
    class Filtering(Options):
        where: Where

    options = Filtering(where="a > 1")
    assert Filtering.model_validate_json(options.model_dump_json()) == options
    assert Filtering.model_json_schema()["properties"]["where"]["type"] == "string"
