"""Arrow IPC as a registered format."""

from __future__ import annotations

from typing import TYPE_CHECKING

from okmflow.formats.indexed import IndexedFormat
from okmflow.formats.random_access import RowGroups
from okmflow.plugin import hookimpl

if TYPE_CHECKING:
    import pyarrow as pa


class ArrowFormat(IndexedFormat):
    """Arrow IPC, as a file with a footer or as a stream. Feather is the first of these."""

    name = "arrow"
    title = "Arrow"
    suffixes = (".arrow", ".feather", ".arrows", ".ipc")
    magic = b"ARROW1\0\0"

    @classmethod
    def recognises(cls, head: bytes, tail: bytes | None) -> bool:
        return head.startswith((cls.magic, b"\xff\xff\xff\xff"))

    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        from okmflow.formats.ipc.reader import IpcRowGroups

        return IpcRowGroups(file, has_footer=file.read_at(len(self.magic), 0) == self.magic)


@hookimpl
def okmflow_formats() -> list[type[ArrowFormat]]:
    return [ArrowFormat]
