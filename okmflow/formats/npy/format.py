"""NumPy's two kinds of file as registered formats."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pydantic import Field

from okmflow.formats.indexed import IndexedFormat
from okmflow.formats.random_access import RowGroups
from okmflow.formats.zip.format import ZipFormat, first_entry
from okmflow.plugin import Options, hookimpl

if TYPE_CHECKING:
    import pyarrow as pa


class NpyOptions(Options):
    vector: bool | None = Field(
        None, description="Whether a matrix is one column of vectors. By default, if it is wide."
    )


class NpzOptions(NpyOptions):
    arrays: list[str] | None = Field(None, min_length=1, description="The arrays to read.")


class NpyFormat(IndexedFormat[NpyOptions]):
    """One NumPy array, whose first axis is the rows."""

    name = "npy"
    title = "NumPy"
    suffixes = (".npy",)
    magic = b"\x93NUMPY"

    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        from okmflow.formats.npy.reader import open_npy

        return open_npy(file, self.options.vector)


class NpzFormat(IndexedFormat[NpzOptions]):
    """Named NumPy arrays of one length, read side by side."""

    name = "npz"
    title = "NumPy"
    suffixes = (".npz",)
    magic = ZipFormat.magic

    @classmethod
    def recognises(cls, head: bytes, tail: bytes | None) -> bool:
        return first_entry(head).endswith(b".npy")

    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        from okmflow.formats.npy.reader import open_npz

        return open_npz(file, self.options.vector, self.options.arrays)


@hookimpl
def okmflow_formats() -> list[type[IndexedFormat[Any]]]:
    return [NpyFormat, NpzFormat]
