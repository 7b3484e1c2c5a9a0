"""What the source remembers, and the form in which it is stored. Every value is JSON.

| key | value |
|---|---|
| `file/ID` | a `Record` |
| `unread/ID/GROUP` | a `Span` of that Parquet file, which began at that row group |
| `layout/DIGEST` | a detected layout, shared by all files that have it |
| `types` | the types of the text files' columns |
| `text_partitions` | the partition columns that are not whole numbers |
| `column/NAME` | nothing: some file had this name in `columns` |

Shares of one plan change different `file` and `unread` entries, so they can be read in any order.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from okmflow.plugin import Entries
from okmflow_plugins.reading import Layout, Position, Types
from okmflow_plugins.sources.files.content import Fingerprint, Stamp

PARQUET = "parquet"
"""Stands where a text file has its layout's digest."""


class Record(NamedTuple):
    """One file, under whatever name it has had since it was first seen."""

    name: str
    stamp: Stamp
    fingerprint: Fingerprint
    """Of the bytes that were planned. For Parquet, without the footer, which an append moves."""
    layout: str
    position: Position = Position()
    """How far a text file is read. For Parquet, `offset` counts the row groups planned."""
    finished: bool = False
    """Whether nothing is left of the planned bytes, other than `Span`s."""
    gone_since: int | None = None
    """When the file was first missed, in seconds since 1970."""
    replaced: bool = False
    """Whether another file has taken its name."""


class Span(NamedTuple):
    """The unread part of a run of row groups."""

    group: int
    row: int
    stop: int
    size: int
    """The bytes that the whole run takes in the file."""
    int96_unit: str


def _encode(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode()


class Ledger:
    """A typed copy of the state, which a worker thread can change ahead of the real one."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.entries = Entries(state)
        self._records: dict[int, Record] | None = None
        self._digests: dict[Layout, str] = {}
        self._layouts: dict[str, Layout] = {}
        self._types = Types.from_json(json.loads(state["types"])) if "types" in state else None

    def records(self) -> Mapping[int, Record]:
        """All of them, by id. Decoded on first use, since reading one share needs few."""
        if self._records is None:
            ids = [int(key[5:]) for key in self.entries if key.startswith("file/")]
            self._records = {file_id: self.record(file_id) for file_id in sorted(ids)}
        return self._records

    def record(self, file_id: int) -> Record:
        if self._records is not None:
            return self._records[file_id]
        name, stamp, mark, layout, position, *rest = json.loads(self.entries[f"file/{file_id}"])
        return Record(name, Stamp(*stamp), Fingerprint(*mark), layout, Position(*position), *rest)

    def put(self, file_id: int, record: Record) -> None:
        self.entries[f"file/{file_id}"] = _encode(record)
        if self._records is not None:
            self._records[file_id] = record

    def forget(self, file_ids: Iterable[int]) -> None:
        """Drop these files, and whatever only they needed."""
        if not (forgotten := set(file_ids)):
            return
        for file_id in forgotten:
            del self.entries[f"file/{file_id}"]
            if self._records is not None:
                del self._records[file_id]
        for file_id, spans in self.spans().items():
            for key in spans if file_id in forgotten else ():
                del self.entries[key]
        used = {f"layout/{record.layout}" for record in self.records().values()}
        for key in [key for key in self.entries if key.startswith("layout/") and key not in used]:
            del self.entries[key]
        self._digests.clear()

    def spans(self) -> dict[int, list[str]]:
        """The keys of each file's unread spans, in the file's order."""
        places = (key.split("/")[1:] for key in self.entries if key.startswith("unread/"))
        spans: dict[int, list[str]] = {}
        for file_id, group in sorted((int(file_id), int(group)) for file_id, group in places):
            spans.setdefault(file_id, []).append(f"unread/{file_id}/{group}")
        return spans

    def add_span(self, file_id: int, span: Span) -> None:
        self.move_span(f"unread/{file_id}/{span.group}", span)

    def span(self, key: str) -> Span | None:
        return Span(*json.loads(self.entries[key])) if key in self.entries else None

    def move_span(self, key: str, span: Span) -> None:
        if span.group < span.stop:
            self.entries[key] = _encode(span)
        else:
            self.entries.pop(key, None)

    def layout(self, digest: str) -> Layout:
        if digest not in self._layouts:
            self._layouts[digest] = Layout.from_json(json.loads(self.entries[f"layout/{digest}"]))
        return self._layouts[digest]

    def add_layout(self, layout: Layout) -> str:
        if layout not in self._digests:
            encoded = _encode(layout.to_json())
            digest = self._digests[layout] = hashlib.sha256(encoded).hexdigest()[:12]
            self.entries[f"layout/{digest}"] = encoded
        return self._digests[layout]

    @property
    def types(self) -> Types | None:
        """None until a run has found a text file to settle them from."""
        return self._types

    def set_types(self, types: Types) -> None:
        if types is not self._types and types != self._types:
            self._types = types
            self.entries["types"] = _encode(types.to_json())

    @property
    def text_partitions(self) -> set[str]:
        return set(json.loads(self.entries.get("text_partitions", b"[]")))

    def add_text_partitions(self, keys: set[str]) -> None:
        if keys:
            self.entries["text_partitions"] = _encode(sorted(keys | self.text_partitions))
