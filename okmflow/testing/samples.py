"""The rows that a stage or a sink is given."""

from collections.abc import Iterable

import pyarrow as pa

_WORDS = ("plain", 'it\'s "quoted"', "naïve, 数据", None)


def batches_or_samples(batches: Iterable[pa.RecordBatch] | None) -> list[pa.RecordBatch]:
    if batches is None:
        return _samples()
    given = list(batches)
    if not given or not all(isinstance(each, pa.RecordBatch) and each.num_rows for each in given):
        raise ValueError("`batches` takes one or more pyarrow.RecordBatch, none of them empty")
    return given


def _samples() -> list[pa.RecordBatch]:
    """Twenty rows in four uneven batches. The third has a column that the others lack."""
    ids = range(20)
    rows = pa.record_batch(
        {
            "id": ids,
            "x": [n % 3 * 10 + n / 8 for n in ids],
            "y": [n * 7 % 11 / 2 for n in ids],
            "word": [_WORDS[n % len(_WORDS)] for n in ids],
        }
    )
    return [rows[:8], rows[8:9], rows[9:14].append_column("note", ["new"] * 5), rows[14:]]
