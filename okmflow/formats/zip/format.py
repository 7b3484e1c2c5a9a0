"""A ZIP archive of tables as a registered format."""

from __future__ import annotations

from typing import TYPE_CHECKING

from okmflow.formats.indexed import IndexedFormat
from okmflow.formats.random_access import RowGroups
from okmflow.plugin import hookimpl

if TYPE_CHECKING:
    import pyarrow as pa

OFFICE_PARTS = (b"[Content_Types].xml", b"_rels/", b"docProps/", b"xl/", b"customXml/")
"""An Office file is an archive too, and begins with one of these."""


class ZipFormat(IndexedFormat):
    """Files of any other format, read one after another."""

    name = "zip"
    title = "ZIP"
    suffixes = (".zip",)
    magic = b"PK\x03\x04"

    @classmethod
    def recognises(cls, head: bytes, tail: bytes | None) -> bool:
        name = first_entry(head)
        is_document = name.startswith(OFFICE_PARTS) or name == b"mimetype"
        return head.startswith((cls.magic, b"PK\x05\x06")) and not is_document

    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        from okmflow.formats.zip.reader import open_zip

        return open_zip(file, memo, self.source_options)


def first_entry(head: bytes) -> bytes:
    """The name of an archive's first entry. It is empty for any other file."""
    length = int.from_bytes(head[26:28], "little")
    return head[30 : 30 + length] if head.startswith(ZipFormat.magic) else b""


@hookimpl
def okmflow_formats() -> list[type[ZipFormat]]:
    return [ZipFormat]
