"""A table's files, as batches in the table's columns."""

from collections.abc import Generator, Iterator, Sequence
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq

from okmflow.plugin import RunError
from okmflow.tables import array_of
from okmflow_plugins.services.delta.fetching import openers
from okmflow_plugins.services.delta.log import START_OVER, AddedFile, TablePosition
from okmflow_plugins.services.delta.table import DeltaFolder

_LEAST_BATCH_BYTES, _BATCH_BYTES = 2 << 20, 4 << 20
_MOST_BATCH_ROWS = 65_536

Progress = tuple[pa.RecordBatch, TablePosition]
"""Rows, and the position after them."""


def read_files(
    folder: DeltaFolder, files: Sequence[AddedFile], schema: pa.Schema, now: TablePosition | None
) -> Generator[Progress, None, None]:
    """What lies after `now`. Small files are joined, since each batch costs the stages time."""
    unread = [file for file in files if not now or now[:2] <= file.start[:2]]
    held, size = [], 0
    with closing(_pieces(folder, [file for file in unread if file.path], schema, now)) as pieces:
        for batch, position in pieces:
            held.append(batch)
            if (size := size + batch.get_total_buffer_size()) >= _LEAST_BATCH_BYTES:
                yield pa.concat_batches(held) if len(held) > 1 else batch, position
                held, size = [], 0
    if held:
        yield pa.concat_batches(held), position
    if unread and not unread[-1].path:
        yield pa.RecordBatch.from_pylist([], schema), unread[-1].start


def _pieces(
    folder: DeltaFolder, files: Sequence[AddedFile], schema: pa.Schema, now: TablePosition | None
) -> Generator[Progress, None, None]:
    with closing(openers(folder, files)) as each_opener:
        for file, opener in zip(files, each_opener, strict=True):
            rows = now.rows if now and now[:2] == file.start[:2] else 0
            keys = {k.lower(): _parsed(v, schema.field(k).type) for k, v in file.partition.items()}
            try:
                with opener() as content:
                    for batch in _batches(content, rows):
                        rows += len(batch)
                        yield _conformed(batch, keys, schema), file.start._replace(rows=rows)
            except FileNotFoundError:
                raise RunError(
                    f"{folder.data_file(file.path)}, of version {file.version}, was vacuumed "
                    f"before it was read. {START_OVER}"
                ) from None


def _batches(content: pa.NativeFile, skip: int) -> Iterator[pa.RecordBatch]:
    is_remote = isinstance(content, pa.PythonFile)
    file = pq.ParquetFile(
        content,
        pre_buffer=is_remote,
        buffer_size=0 if is_remote else 1 << 16,  # a page of each column, and not a row group
        coerce_int96_timestamp_unit="us",  # Spark's may lie beyond the range of nanoseconds
    )
    for number in range(file.num_row_groups):
        group = file.metadata.row_group(number)
        if skip >= group.num_rows:
            skip -= group.num_rows
            continue
        rows = min(_BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1), _MOST_BATCH_ROWS)
        for batch in file.iter_batches(rows or 1, [number], use_threads=rows < group.num_rows):
            if skip < len(batch):
                yield batch.slice(skip)
            skip = max(skip - len(batch), 0)


def _conformed(
    batch: pa.RecordBatch, keys: dict[str, pa.Scalar], schema: pa.Schema
) -> pa.RecordBatch:
    own = dict(zip(map(str.lower, batch.schema.names), batch.columns, strict=True))
    own |= {key: pa.repeat(value, len(batch)) for key, value in keys.items()}
    columns = [_as(own.get(each.name.lower()), each.type, len(batch)) for each in schema]
    return pa.RecordBatch.from_arrays(columns, schema=schema)


def _as(values: pa.Array | None, kind: pa.DataType, rows: int) -> pa.Array:
    if values is None:  # the column is younger than the file
        return pa.nulls(rows, kind)
    return values if values.type == kind else values.cast(kind)


def _parsed(text: str | None, kind: pa.DataType) -> pa.Scalar:
    """The log has a partition's value as text, in which empty means null."""
    if not text:
        return pa.nulls(1, kind)[0]
    if pa.types.is_timestamp(kind):  # always UTC, whether it says so or not
        return array_of([text.removesuffix("Z")]).cast(pa.timestamp("us")).cast(kind)[0]
    return array_of([text]).cast(kind)[0]
