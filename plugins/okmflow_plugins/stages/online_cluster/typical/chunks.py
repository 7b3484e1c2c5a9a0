"""Kept rows beside what is known of them. They stay in columns, since keys may be many."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from okmflow_plugins.stages.online_cluster.arrays import Integers, joined, to_arrow

from .candidates import RowFacts
from .cells import taken_rows


class KeptRows(NamedTuple):
    """Rows of one schema."""

    facts: RowFacts
    batch: pa.RecordBatch

    def take(self, places: Integers) -> "KeptRows":
        return KeptRows(self.facts.take(places), taken_rows(self.batch, places))

    def to_bytes(self) -> bytes:
        """An Arrow stream, with the facts as its first columns."""
        columns = [*(to_arrow(np.asarray(values)) for values in self.facts), *self.batch.columns]
        fields = map(pa.field, RowFacts._fields, (column.type for column in columns))
        schema, sink = pa.schema([*fields, *self.batch.schema]), pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, schema) as writer:
            writer.write_batch(pa.RecordBatch.from_arrays(columns, schema=schema))
        return bytes(sink.getvalue())

    @classmethod
    def from_bytes(cls, data: bytes) -> "KeptRows":
        batch, count = pa.ipc.open_stream(data).read_next_batch(), len(RowFacts._fields)
        facts = RowFacts._make(np.from_dlpack(column) for column in batch.columns[:count])
        return cls(facts, batch.select(range(count, batch.num_columns)))


def one_for_each_schema(chunks: Iterable[KeptRows]) -> list[KeptRows]:
    alike: dict[pa.Schema, list[KeptRows]] = {}
    for chunk in chunks:
        alike.setdefault(chunk.batch.schema, []).append(chunk)
    return [
        KeptRows(joined([c.facts for c in same]), pa.concat_batches([c.batch for c in same]))
        for same in alike.values()
    ]
