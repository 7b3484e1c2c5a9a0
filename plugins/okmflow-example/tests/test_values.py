"""Every Arrow type, as SQLite gives it back."""

import sqlite3
from contextlib import closing
from datetime import date
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest

from okmflow_example.values import sqlite_values

INF, NAN = float("inf"), float("nan")
LISTS = pa.list_, pa.large_list, pa.list_view, pa.large_list_view, lambda item: pa.list_(item, 2)
DECIMALS = pa.decimal32, pa.decimal64, pa.decimal128, pa.decimal256

CASES = [
    (pa.null(), None, None),
    (pa.bool_(), True, 1),
    (pa.int8(), -3, -3),
    (pa.int64(), 2**63 - 1, 2**63 - 1),
    (pa.uint64(), 2**63 - 1, 2**63 - 1),
    (pa.uint64(), 2**63, "9223372036854775808"),
    (pa.float16(), 1.5, 1.5),
    (pa.float64(), INF, INF),
    (pa.float64(), NAN, None),
    *((kind, "0\0 é", "0\0 é") for kind in (pa.string(), pa.large_string(), pa.string_view())),
    *((kind, b"\xff", b"\xff") for kind in (pa.binary(), pa.binary(1), pa.binary_view())),
    *((kind(9, 8), Decimal("0.00000010"), "0.00000010") for kind in DECIMALS),
    *((kind, date(2026, 1, 5), "2026-01-05") for kind in (pa.date32(), pa.date64())),
    (pa.time32("s"), 61, "00:01:01"),
    (pa.time64("ns"), 1, "00:00:00.000000001"),
    (pa.timestamp("ns"), 1, "1970-01-01 00:00:00.000000001"),
    (pa.timestamp("s", "Asia/Tokyo"), 0, "1970-01-01 00:00:00Z"),
    (pa.timestamp("s"), 253402300800, "10000-01-01 00:00:00"),
    (pa.duration("ms"), 1500, 1.5),
    (pa.month_day_nano_interval(), (1, 2, 3), "[1,2,3]"),
    *((kind(pa.int8()), [1, None], "[1,null]") for kind in LISTS),
    (pa.list_(pa.float64()), [NAN, -INF], '[null,"-Infinity"]'),
    (pa.list_(pa.list_(pa.time64("ns"))), [[1], []], '[["00:00:00.000000001"],[]]'),
    (pa.struct({"é": pa.binary()}), {"é": b"\xff"}, '{"é":"/w=="}'),
    (pa.map_(pa.int8(), pa.string()), [(1, "a")], '[{"key":1,"value":"a"}]'),
    (pa.dictionary(pa.int8(), pa.string()), "word", "word"),
    (pa.uuid(), b"0123456789abcdef", b"0123456789abcdef"),
    (pa.json_(), '{"a": 1}', '{"a": 1}'),
]


def stored(array):
    with closing(sqlite3.connect(":memory:")) as db:
        return [db.execute("SELECT ?", [value]).fetchone()[0] for value in sqlite_values(array)]


@pytest.mark.parametrize(("kind", "value", "expected"), CASES, ids=[str(c[0]) for c in CASES])
def test_a_value_and_a_null_in_a_slice(kind, value, expected):
    assert stored(pa.array([value, None, value], kind)[1:]) == [None, expected]


def test_run_end_encoded():
    assert stored(pc.run_end_encode(pa.array(["a", "a", None, "b"]))[1:]) == ["a", None, "b"]


def test_unions():
    children = [pa.array([1, None, None]), pa.array([None, 1, None], pa.time64("ns"))]
    choices = pa.array([0, 1, 0], pa.int8())
    sparse = pa.UnionArray.from_sparse(choices, children)
    dense = pa.UnionArray.from_dense(choices, pa.array([0, 1, 2], pa.int32()), children)
    assert stored(sparse) == stored(dense) == [1, "00:00:00.000000001", None]
