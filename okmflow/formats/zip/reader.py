"""Reading the tables in an archive, each by its own format. Text shares one set of columns."""

import gzip
import json
import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import IO, Any, cast
from zipfile import ZipInfo

import pyarrow as pa

from okmflow.formats.identification import identify
from okmflow.formats.indexed import grouped
from okmflow.formats.npy.format import NpyFormat
from okmflow.formats.random_access import RandomAccessFormat, RowGroups, length
from okmflow.formats.text.detection import detect
from okmflow.formats.text.embedded import EmbeddedText
from okmflow.formats.text.limits import Unreadable, check_unpacked
from okmflow.formats.text.options import ReadOptions
from okmflow.formats.text.types import Types
from okmflow.formats.zip.archive import Archive
from okmflow.formats.zip.format import ZipFormat
from okmflow.plugin import Reject
from okmflow.spelling import counted, listed

_CHUNK_BYTES = 2**20
_NO_TABLE = re.compile(
    r"(^|/)(__macosx/|\.[^./]|~\$|_[^/=.]*$|read_?me[^/]*$|thumbs\.db$|desktop\.ini$)"
    r"|(^|/)(licen[cs]e|copying|notice|changelog|citation|index)(\.txt)?$"
    r"|\.(md|rst|pdf|html?|docx?|rtf|names|ya?ml|crc|png|jpe?g|gif|svg|py|r|ipynb)$"
)
_LAYOUT_OPTIONS = {"format", "header", "delimiter", "quote", "escape", "records", "sheet"}


def open_zip(file: pa.NativeFile, memo: str, options: ReadOptions) -> RowGroups:
    archive = Archive(file)
    if any(entry.filename == "xl/workbook.xml" for entry in archive.entries):
        return _whole_file_format("excel", "", options).open(file, memo)
    return ZipRowGroups(archive, memo, options)


class ZipRowGroups(RowGroups):
    """Planning reads every entry, to count the rows, settle the types and find any damage."""

    def __init__(self, archive: Archive, memo: str, options: ReadOptions) -> None:
        if options.format == ZipFormat.name:
            options = options.model_copy(update={"format": None})
        self._archive = archive
        self.data_bytes = max(archive.end, len("PK"))  # how even an empty one begins
        files = [entry for entry in archive.entries if not _path(entry).endswith("/")]
        self._entries = [entry for entry in files if not _NO_TABLE.search(_path(entry))]
        self._names: dict[str, None] = {}
        self._first = ""
        """How the first table was read."""
        self._warnings: list[str] = []
        self._rows: list[int]
        entries, self._rows, types = json.loads(memo) if memo else (len(self._entries), [], [])
        self._groups = grouped(entries)
        self.count = len(self._groups)
        self._text = EmbeddedText(options, Types.from_json(types))
        if not memo:
            self._plan([entry.filename for entry in files if _NO_TABLE.search(_path(entry))])
        self.schema = pa.schema([(name, pa.null()) for name in self._names])

    def _plan(self, skipped: Sequence[str]) -> None:
        for group in range(self.count):
            self._rows.append(0)
            for item in self.read(group, None):
                self._rows[-1] += length(item)
                if not isinstance(item, Reject):
                    self._names |= dict.fromkeys(item.schema.names)
        remarks = [counted(len(self._entries), "table"), self._first, self._text.remark]
        if skipped:
            remarks.append(f"{len(skipped):,} skipped as no table: {listed(skipped, show=repr)}")
        self.remark = "; ".join(filter(None, remarks))
        self.warnings = self._text.warnings + self._warnings
        if not any(self._rows):
            self.warnings = [*self.warnings, f"it holds no rows ({self.remark})"]

    def rows(self, group: int) -> int:
        return self._rows[group]

    def memo(self) -> str:
        return json.dumps([len(self._entries), self._rows, self._text.types.to_json()])

    def signature(self) -> str:
        """What decides which rows there are. An added entry may well add columns."""
        return self._text.options.model_dump_json(include=_LAYOUT_OPTIONS, exclude_none=True)

    def read(self, group: int, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch | Reject]:
        for place in self._groups[group]:
            with self._archive.naming(entry := self._entries[place]):
                yield from self._read(entry)

    def _read(self, entry: ZipInfo) -> Iterator[pa.RecordBatch | Reject]:
        name, options = entry.filename, self._text.options
        with self._archive.open(entry) as file:
            head = file.read(1024)
        format = identify(name, head, None, options) if head else None
        is_gzip = head.startswith(b"\x1f\x8b")
        if format and issubclass(format, RandomAccessFormat) and not is_gzip:
            yield from self._read_whole(entry, _whole_file_format(format.name, name, options))
            return
        with closing(self._chunks(entry, is_gzip)) as chunks:
            layout = detect(name, chunks, options)
        if layout:
            self._remark(name, layout.describe())
            yield from self._text.read(name, layout, self._chunks(entry, is_gzip))

    def _chunks(self, entry: ZipInfo, is_gzip: bool) -> Generator[bytes]:
        with self._archive.open(entry) as file:
            read = gzip.open(file).read if is_gzip else file.read  # noqa: SIM115
            yield from iter(partial(read, _CHUNK_BYTES), b"")

    def _read_whole(
        self, entry: ZipInfo, format: RandomAccessFormat[Any]
    ) -> Iterator[pa.RecordBatch | Reject]:
        name = entry.filename
        if isinstance(format, ZipFormat):
            raise Unreadable("is an archive too. Unpack the outer one first.")
        with self._archive.open(entry) as file:
            # An array is read from front to back. Others jump, and each jump back starts anew.
            in_order = isinstance(format, NpyFormat) and file.seekable()
            source = pa.PythonFile(file, "r") if in_order else _in_memory(file, entry)
            groups = format.open(source, "")
            self._remark(name, "; ".join(filter(None, [format.title, groups.remark])))
            self._warnings += [f"{name}: {warning}" for warning in groups.warnings]
            groups = format.open(source, memo) if (memo := groups.memo()) else groups
            for group in range(groups.count):
                for item in groups.read(group, None):
                    if isinstance(item, Reject):
                        item = replace(item, origin=f"{name}/{item.origin}".rstrip("/"))
                    yield item

    def _remark(self, name: str, description: str) -> None:
        self._first = self._first or f"{name} is {description}"


def _path(entry: ZipInfo) -> str:
    return entry.filename.lower().replace("\\", "/")


def _whole_file_format(name: str, origin: str, options: ReadOptions) -> RandomAccessFormat[Any]:
    return cast(RandomAccessFormat[Any], options.create_format(name, origin))


def _in_memory(file: IO[bytes], entry: ZipInfo) -> pa.NativeFile:
    check_unpacked("it", entry.file_size, entry.compress_size, "Unpack the archive first.")
    data = bytearray()
    while len(data) <= entry.file_size and (chunk := file.read(_CHUNK_BYTES)):
        data += chunk
    return pa.BufferReader(data)
