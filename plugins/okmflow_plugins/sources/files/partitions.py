"""Columns that Hive-style folders supply, as in `day=2026-01-05/part.parquet`."""

import re
from collections.abc import Container, Iterable, Mapping
from urllib.parse import unquote

import pyarrow as pa

from okmflow.tables import scalar_of

_NULL = "__HIVE_DEFAULT_PARTITION__"
# Only what an integer gives back unchanged: `month=01` stays text.
_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def partition_values(name: str) -> dict[str, str | None]:
    """The values that the folders in a file's name give it, outermost first."""
    values: dict[str, str | None] = {}
    for folder in name.split("/")[:-1]:
        key, equals, value = folder.partition("=")
        if key and equals:
            values[_text(key)] = None if value == _NULL else _text(value)
    return values


def _text(escaped: str) -> str:
    return unquote(escaped.encode(errors="surrogateescape"))


def text_partitions(names: Iterable[str]) -> set[str]:
    """The partition columns that have a value other than a whole number."""
    return {
        key
        for name in names
        for key, value in partition_values(name).items()
        if value is not None and not _INTEGER.fullmatch(value)
    }


def partition_columns(name: str, text: Container[str]) -> dict[str, pa.Scalar]:
    """A file's partition values: whole numbers, but for the columns named in `text`."""
    columns = {}
    for key, value in partition_values(name).items():
        if value is None:
            columns[key] = pa.nulls(1, pa.string() if key in text else pa.int64())[0]
        else:
            columns[key] = scalar_of(value if key in text else int(value))
    return columns


def with_partitions(batch: pa.RecordBatch, columns: Mapping[str, pa.Scalar]) -> pa.RecordBatch:
    """Add the columns that the file does not hold itself."""
    for key, value in columns.items():
        if key not in batch.schema.names:
            batch = batch.append_column(key, pa.repeat(value, batch.num_rows))
    return batch
