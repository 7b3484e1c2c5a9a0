"""Adds the result columns to a batch."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from okmflow.cluster import Assignment
from okmflow.plugin import Context, PipelineError, spell_option

from .arrays import Mask, to_arrow
from .keys import Groups
from .options import ClusterOptions

_ADDED = {
    "cluster": pa.int64(),
    "cluster_distance": pa.float64(),
    "center_id": pa.int64(),
    "online_loss": pa.float64(),
    "novelty": pa.float64(),
}
_OF_ANOMALIES = {
    "anomaly_score": pa.float64(),
    "anomaly_p": pa.float64(),
    "anomaly_reason": pa.string(),
}
_EXPLAINED = 0.05  # no row with a higher p has a reason


class OutputColumns:
    def __init__(self, options: ClusterOptions, context: Context) -> None:
        self._prefix = options.prefix
        self._added = _ADDED | _OF_ANOMALIES if options.anomaly else _ADDED
        self._context = context
        self._input: pa.Schema | None = None
        self._output: pa.Schema | None = None

    def adapt_to(self, schema: pa.Schema) -> bool:
        """Get ready for batches of this schema, and say whether it differs from the last."""
        if self._input is not None and schema.equals(self._input, check_metadata=True):
            return False
        added = [pa.field(self._prefix + name, kind) for name, kind in self._added.items()]
        kept = schema
        for field in added:
            for index in kept.get_all_field_indices(field.name):
                kept = kept.set(index, kept.field(index).with_name(self._renamed(field.name, kept)))
        self._input, self._output = schema, pa.schema([*kept, *added], schema.metadata)
        return True

    def _renamed(self, name: str, schema: pa.Schema) -> str:
        """A clash is an error, except later in a live stream, which no single row may stop."""
        problem = f"the input already has a column {name!r}, which this stage adds"
        option, example = spell_option("prefix"), spell_option("prefix", f"new_{self._prefix}")
        way_out = f"Set {option}, such as {example}, to name the added ones apart."
        if self._input is None or self._context.finite:
            raise PipelineError(f"{problem}. {way_out}")
        while name in schema.names:
            name = f"input_{name}"
        self._context.warn(f"{problem}, so the input's is passed on as {name!r}. {way_out}")
        return name

    def added_to(
        self, batch: pa.RecordBatch, groups: Groups, result: Assignment | None
    ) -> pa.RecordBatch:
        """The batch with the results of the rows in `groups`, and nulls for its other rows."""
        if unlabelled := batch.num_rows - len(groups.rows):
            self._context.count("rows_unlabelled", unlabelled)
        if result is None:
            added = [pa.nulls(batch.num_rows, kind) for kind in self._added.values()]
        else:
            added = _in_row_order(result, groups, batch.num_rows)
        return pa.RecordBatch.from_arrays([*batch.columns, *added], schema=self._output)


def _in_row_order(result: Assignment, groups: Groups, n_rows: int) -> list[pa.Array]:
    places, labelled = groups.places, None
    if places is not None and len(places) < n_rows:
        labelled = np.zeros(n_rows, bool)
        labelled[places] = True
    columns: dict[str, Any] = result._asdict()
    if places is not None:
        for name, values in columns.items():
            columns[name] = np.zeros(n_rows, values.dtype)
            columns[name][places] = values
    p, reasons = columns.pop("anomaly_p", None), columns.pop("anomaly_reason", None)
    arrays = [to_arrow(values, _bitmap(labelled)) for values in columns.values()]
    if p is not None:
        has_p = ~np.isnan(p) if labelled is None else ~np.isnan(p) & labelled
        arrays += to_arrow(p, _bitmap(has_p)), _texts(reasons, has_p & (p <= _EXPLAINED))
    return arrays


def _bitmap(valid: Mask | None) -> pa.Buffer | None:
    return None if valid is None else pa.py_buffer(np.packbits(valid, bitorder="little"))


def _texts(objects: NDArray[np.object_], is_text: Mask) -> pa.Array:
    """With null for what is no text, and without the import of pandas that `pa.array` causes."""
    is_text[is_text] = objects[is_text].astype(bool)
    offsets = np.zeros(len(objects) + 1, np.int32)
    encoded = [text.encode(errors="replace") for text in objects[is_text].tolist()]
    offsets[1:][is_text] = list(map(len, encoded))
    data = pa.py_buffer(offsets.cumsum(out=offsets)), pa.py_buffer(b"".join(encoded))
    return pa.Array.from_buffers(pa.string(), len(objects), [_bitmap(is_text), *data])
