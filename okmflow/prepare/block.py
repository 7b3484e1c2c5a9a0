"""Rows that are prepared together, in the forms of `cells`."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa

from okmflow.cluster.results import FloatArray, IntArray
from okmflow.tables.constants import arrow_of
from okmflow.tables.numbers import as_floats

from .cells import FORMS, Form


class Block(NamedTuple):
    arrays: dict[str, pa.Array]
    """Under `FORM:NAME`. One that is absent has no value in these rows."""
    weights: FloatArray

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    @property
    def names(self) -> set[str]:
        return {key.partition(":")[2] for key in self.arrays}

    def get(self, form: Form, name: str) -> pa.Array:
        array = self.arrays.get(f"{form}:{name}")
        return pa.nulls(self.n_rows, FORMS[form]) if array is None else array

    def take(self, places: IntArray) -> "Block":
        indices = arrow_of(places)
        return Block({key: a.take(indices) for key, a in self.arrays.items()}, self.weights[places])

    def only(self, forms: Iterable[tuple[Form, str]]) -> "Block":
        """These forms, if they have a value, in an order that does not depend on the batches."""
        keys = sorted(self.arrays.keys() & {f"{form}:{name}" for form, name in forms})
        arrays = {key: a for key in keys if (a := self.arrays[key]).null_count < self.n_rows}
        return Block(arrays, self.weights)

    @classmethod
    def joined(cls, blocks: Sequence[Self]) -> Self:
        if len(blocks) == 1:
            return blocks[0]
        kinds = {key: array.type for block in blocks for key, array in block.arrays.items()}
        arrays = {
            key: pa.concat_arrays(
                [each.arrays.get(key) or pa.nulls(each.n_rows, kind) for each in blocks]
            )
            for key, kind in kinds.items()
        }
        return cls(arrays, np.concatenate([np.empty(0), *(block.weights for block in blocks)]))

    def to_bytes(self) -> bytes:
        """An Arrow IPC stream, whose first column holds the weights."""
        if not self.n_rows:
            return b""
        batch = pa.record_batch({"weight": arrow_of(self.weights), **self.arrays})
        options = pa.ipc.IpcWriteOptions(compression="zstd", use_threads=False)
        with pa.ipc.new_stream(
            out := pa.BufferOutputStream(), batch.schema, options=options
        ) as ipc:
            ipc.write(batch)
        return bytes(out.getvalue())

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        if not data:
            return cls.joined([])
        batch = pa.ipc.open_stream(data).read_next_batch()
        batch.validate(full=True)
        arrays = dict(zip(batch.schema.names, batch.columns, strict=True))
        weights = as_floats(arrays.pop("weight"))
        return cls(arrays, weights)
