"""What the source remembers, and the form in which it is stored. Every value is JSON.

| key | value |
|---|---|
| `file/ID` | a `Record` |
| `unread/ID/GROUP/ROW` | a `Span` of that Parquet file, which began there |
| `layout/DIGEST` | a detected layout, shared by all files that have it |
| `types` | the types of the text files' columns, as the last plan settled them |
| `widened/TURN` | the types as the file with that turn has since widened them |
| `text_partitions` | the partition columns that are not whole numbers |
| `column/NAME` | nothing: some file had this name in `columns` |

The shares of one plan never change the same entry, so they can be read in any order.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from okmflow.plugin import Entries
from okmflow_plugins.reading import Layout, Position, Types
from okmflow_plugins.sources.files.content import Fingerprint, Stamp

PARQUET = "parquet:"


class Record(NamedTuple):
    """One file, under whatever name it has had since it was first seen."""

    name: str
    stamp: Stamp
    born: int | None
    fingerprint: Fingerprint
    """Of the bytes that were planned. For Parquet, without the footer, which an append moves."""
    layout: str
    """The digest of a text file's layout, or `PARQUET` and that of a Parquet file's columns."""
    turn: int
    """Its place in the order of reading, while some of it is unread."""
    position: Position = Position()
    """How far a text file is read. For Parquet, `offset` counts the rows planned."""
    finished: bool = False
    """Whether nothing is left of the planned bytes, other than `Span`s."""
    gone_since: int | None = None
    """When the file was first missed, in seconds since 1970."""
    replaced: bool = False
    """Whether another file has taken its name."""
    passed: Fingerprint | None = None
    """Of the bytes read so far, where the user may be asked to mend a row that follows them."""

    @property
    def identity(self) -> Fingerprint:
        """What a file must begin with to be this one."""
        return self.passed or self.fingerprint

    @property
    def is_parquet(self) -> bool:
        return self.layout.startswith(PARQUET)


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


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


def _decode_record(stored: list[Any]) -> Record:
    name, stamp, born, known, layout, turn, position, finished, gone_since, replaced, passed = (
        stored
    )
    return Record(
        name,
        Stamp(*stamp),
        born,
        Fingerprint(*known),
        layout,
        turn,
        Position(*position),
        finished,
        gone_since,
        replaced,
        passed and Fingerprint(*passed),
    )


class Ledger:
    """A typed copy of the state, which a worker thread can change ahead of the real one."""

    def __init__(self, state: Mapping[str, bytes]) -> None:
        self.entries = Entries(state)
        self._records: dict[int, Record] | None = None
        self._digests: dict[Layout, str] = {}
        self._layouts: dict[str, Layout] = {}
        self._widenings = {key for key in self.entries if key.startswith("widened/")}
        self.types = Types()
        """Those that hold every value of the text files so far."""
        for key in ["types", *sorted(self._widenings, key=lambda key: int(key.split("/")[1]))]:
            self.types = self.types.join(Types.from_json(json.loads(state.get(key, b"[]"))))

    def records(self) -> Mapping[int, Record]:
        """All of them, by id. Decoded on first use, since reading one share needs few."""
        if self._records is None:
            ids = [int(key[5:]) for key in self.entries if key.startswith("file/")]
            self._records = {file_id: self.record(file_id) for file_id in sorted(ids)}
        return self._records

    def record(self, file_id: int) -> Record:
        if self._records is not None:
            return self._records[file_id]
        return _decode_record(json.loads(self.entries[f"file/{file_id}"]))

    def knows(self, file_id: int) -> bool:
        return f"file/{file_id}" in self.entries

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
        for file_id, group, row in sorted(tuple(map(int, place)) for place in places):
            spans.setdefault(file_id, []).append(f"unread/{file_id}/{group}/{row}")
        return spans

    def add_span(self, file_id: int, span: Span) -> None:
        self.move_span(f"unread/{file_id}/{span.group}/{span.row}", span)

    def span(self, key: str) -> Span | None:
        return Span(*json.loads(self.entries[key])) if key in self.entries else None

    def move_span(self, key: str, span: Span) -> None:
        if span.group < span.stop:
            self.entries[key] = _encode(span)
        else:
            self.entries.pop(key, None)

    def layout(self, key: str) -> Layout:
        if key not in self._layouts:
            self._layouts[key] = Layout.from_json(json.loads(self.entries[f"layout/{key}"]))
        return self._layouts[key]

    def add_layout(self, layout: Layout) -> str:
        if layout not in self._digests:
            encoded = _encode(layout.to_json())
            key = self._digests[layout] = digest(encoded)
            self.entries[f"layout/{key}"] = encoded
        return self._digests[layout]

    def settle_types(self, types: Types) -> None:
        self.types = types
        if types:
            self.entries["types"] = _encode(types.to_json())
        while self._widenings:
            del self.entries[self._widenings.pop()]

    def widen_types(self, turn: int, types: Types) -> None:
        """Under the file's own key, since another worker may be widening another column."""
        if types is not self.types and types != self.types:
            self.types = types
            self._widenings.add(key := f"widened/{turn}")
            self.entries[key] = _encode(types.to_json())

    @property
    def text_partitions(self) -> set[str]:
        return set(json.loads(self.entries.get("text_partitions", b"[]")))

    def add_text_partitions(self, keys: set[str]) -> None:
        if keys:
            self.entries["text_partitions"] = _encode(sorted(keys | self.text_partitions))
