"""Any text is either refused as a `where` with a message, or can be applied to any batch."""

from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal

import pyarrow as pa

from okmflow.errors import PipelineError
from okmflow.tables import Where

# One-letter names, so that a mutation readily turns one type into another.
BATCH = pa.record_batch(
    {
        "a": [2**63 - 1, -1, None],
        "b": [True, False, None],
        "c": pa.array(["x", "1.5", None]).dictionary_encode(),
        "d": [date(2026, 1, 5), date.max, None],
        "e": [Decimal("0.10"), Decimal(-5), None],
        "f": [1.5, float("nan"), float("inf")],
        "g": pa.array([0.5, 0, None], pa.float16()),
        "h": [time(12), time.max, None],
        "i": pa.array([2**64 - 1, 0, None], pa.uint64()),
        "j": [b"\xff", b"1", None],
        "k": [[1], [], None],
        "l": [{"x": 1}, {"x": None}, None],
        "m": pa.array([datetime(2026, 1, 5), datetime.max, None], pa.timestamp("us", "Etc/GMT-1")),
        "n": [None, None, None],
        "o": ["true", "NA", "2026-01-05"],
    }
)
WORDS = [" and ", " or ", "not ", " in ", " is ", "None", "abs(", "==", "**", '"0001-01-01"']


def where_seeds():
    return [
        b'a > 1 and o in ["x", 2, 1.5, None, True] or not b',
        b'0 <= abs(-f ** 2 // 3 % e) < col("l").x != i',
        b'"x" in c and n is not None and j == "1"',
        b'd < "2026-01-06" < m or h not in ("12:00", "13:00:00+01:00")',
        b"i == 99999999999999999999 or g / 0 or k is None",
    ]


def check_where(data):
    try:
        where = Where(data.decode(errors="surrogateescape"))
    except ValueError as error:
        assert type(error) is ValueError  # noqa: PT017 - its subclasses are not written for users
        return
    with suppress(PipelineError):
        kept = where.filter(BATCH)
        assert len(kept) == sum(len(where.filter(BATCH.slice(row, 1))) for row in range(len(BATCH)))
