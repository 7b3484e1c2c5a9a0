"""JSON records to typed rows: Arrow reads the stretches that fit their types, Python the rest."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.json

from okmflow.formats.csv.cells import read_times
from okmflow.formats.json.values import BadRecord, convert, load, pin, widen
from okmflow.formats.text import patterns
from okmflow.formats.text.arrays import characters, matches, strings, to_mask, values
from okmflow.formats.text.limits import batch_bytes, batch_rows
from okmflow.formats.text.records import Records, Rows
from okmflow.formats.text.types import EXACT, Kind, ListOf, Types
from okmflow.tables import is_missing

_OPEN, _CLOSE = b"{}"
_NO_JSON = r"-NaN|Inf[\s,\]}]"  # Arrow takes these, which not even Python writes
_LONG_WHOLE = r"[\s:,\[]-?\d{16,}[\s,\]}]"  # an id, perhaps, that a float has rounded
_TIMES = ("date", "timestamp")
_BLANK = b" \t\r\n"
# Where Arrow fails, Python reads this much before Arrow is tried again, on ever longer stretches.
_SLOW_RECORDS = 128
_WORTH_RESPELLING = 64  # fewer records are read in Python sooner than the patterns are compiled


@dataclass
class JsonParser:
    declared: Mapping[str, str]

    def parse(self, records: Records, types: Types) -> Iterator[Rows]:
        types = pin(types, self.declared)
        start, stretch = 0, len(records)
        while start < len(records):
            room = records.bounds[start] + batch_bytes(types.listed_width)
            stop = max(int(np.searchsorted(records.bounds, room, "right")) - 1, start + 1)
            part = records.cut(start, min(stop, start + stretch, start + batch_rows(types.width)))
            if rows := _read_fitting(part, start, types) or _read_respelled(part, start, types):
                yield rows
                start, stretch = rows.stop, stretch * 2
            elif len(part) > _SLOW_RECORDS:
                stretch = _SLOW_RECORDS
            else:
                for rows in self._read_each(part, start, types):
                    start, types = rows.stop, rows.types
                    yield rows

    def pattern(self, types: Types) -> str | None:
        return patterns.json_record(types) if pin(types, self.declared) == types else None

    def _read_each(self, records: Records, start: int, types: Types) -> Iterator[Rows]:
        good: dict[int, dict[str, Any]] = {}
        bad: list[tuple[int, str]] = []
        for index, raw in enumerate(records, start):
            try:
                if index - start in records.faults:
                    raise BadRecord(records.faults[index - start])
                if not raw.strip(_BLANK):
                    continue
                record = load(raw, self.declared)
                wider = widen(types, record, raw)
            except BadRecord as error:
                bad.append((index, str(error)))
                continue
            if wider is not types and index > start:
                yield _rows(index, types, good, bad)
                good, bad = {}, []
            good[index], types = record, wider
            if len(records.text) > batch_bytes(types.listed_width):  # the rest must be cut anew
                yield _rows(index + 1, types, good, bad)
                return
        yield _rows(start + len(records), types, good, bad)


def _rows(stop: int, types: Types, good: dict[int, Any], bad: list[tuple[int, str]]) -> Rows:
    indices = np.fromiter(good, np.int64, len(good))
    return Rows(stop, types, indices, bad, partial(_batch, list(good.values()), types))


def _batch(records: list[dict[str, Any]], types: Types) -> pa.RecordBatch:
    present = set[str]().union(*records)
    arrays = [
        pa.array([convert(record.get(name), kind) for record in records], field.type)
        if name in present
        else pa.nulls(len(records), field.type)
        for (name, kind), field in zip(types.columns, types.schema, strict=True)
    ]
    return pa.RecordBatch.from_arrays(arrays, schema=types.schema)


def _read_respelled(records: Records, start: int, types: Types) -> Rows | None:
    """Arrow takes no number in quotes, nor a bare one in a column that a stray word made text."""
    if len(records) < _WORTH_RESPELLING or records.faults or not types:
        return None
    try:
        respelled = records.rewritten(patterns.json_respellings(types))
    except pa.ArrowInvalid:  # too large for RE2
        return None
    return None if respelled is records else _read_fitting(respelled, start, types)


def _read_fitting(records: Records, start: int, types: Types) -> Rows | None:
    """The records as Arrow reads them, if that is certainly how `values` would."""
    if records.faults or not types or len(records.text) > batch_bytes(types.listed_width):
        return None
    text, bounds = characters(pc.ascii_trim(strings(records.text, records.bounds), _BLANK.decode()))
    good = np.flatnonzero(bounds[1:] > bounds[:-1])
    # With the count below, this makes each record exactly one object.
    if (text[bounds[good]] != _OPEN).any() or (text[bounds[good + 1] - 1] != _CLOSE).any():
        return None
    if not len(good):
        return _rows(start + len(records), types, {}, [])
    times = {name: str(kind) for name, kind in types.columns if kind in _TIMES}
    written = types.replace((name, "text") for name in times)
    try:
        table = pa.concat_tables(records.in_parts(partial(_read_json, written.schema)))
    except pa.ArrowException:
        return None
    if table.num_rows != len(good):
        return None
    (batch,) = table.combine_chunks().to_batches()
    columns = zip(batch.columns, written.columns, strict=True)
    if not all(_fits(column, kind, records.text) for column, (_, kind) in columns):
        return None
    for name, kind in times.items():
        column = read_times(batch[name], kind)
        if column.null_count > batch[name].null_count:
            return None
        batch = batch.set_column(batch.schema.get_field_index(name), name, column)
    return Rows(start + len(records), types, good + start, [], lambda: batch)


def _read_json(schema: pa.Schema, text: memoryview) -> pa.Table:
    # One block, because Arrow would cut blocks at newlines, which may be inside a record.
    table = pyarrow.json.read_json(
        pa.BufferReader(text if text[-1] == ord("\n") else b"".join((text, b"\n"))),
        pyarrow.json.ReadOptions(use_threads=False, block_size=len(text) + 2),
        pyarrow.json.ParseOptions(schema, unexpected_field_behavior="error"),
    )
    table.validate()  # Arrow builds a broken column from a list of nulls
    return table


def _fits(column: pa.Array, kind: Kind, text: bytes) -> bool:
    """Whether what Arrow accepted for this kind leaves the kind as it is."""
    if kind in ("text", "long", "bool") or column.null_count == len(column):
        return True
    if kind in ("int", "float"):
        found = values(column, np.int64 if kind == "int" else np.float64)
        if column.null_count:
            found = found[to_mask(column.is_valid())]
        if found.min() > -EXACT and found.max() < EXACT:
            return True
        if kind == "int":
            return False
        is_large = ((found <= -EXACT) | (found >= EXACT)).any()
        return not matches(text, f"{_NO_JSON}|{_LONG_WHOLE}" if is_large else _NO_JSON)
    if isinstance(kind, ListOf):
        return _fits(column.values, kind.item, text)
    if isinstance(kind, Types) and kind:
        return all(_fits(column.field(i), k, text) for i, (_, k) in enumerate(kind.columns))
    if kind == "code":
        return not pc.match_substring_regex(column, f"^(?:{patterns.CODE})$").false_count
    return kind == "gaps" and not is_missing(column.unique()).false_count
