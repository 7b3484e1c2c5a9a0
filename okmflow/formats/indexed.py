"""What the built-in formats of whole files share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO

from okmflow.formats.random_access import RandomAccessFormat, RowGroups
from okmflow.formats.text.options import ReadOptions
from okmflow.plugin import Reject
from okmflow.plugin.contracts import OptionsT

if TYPE_CHECKING:
    import pyarrow as pa

_MOST_GROUPS = 32  # the file is opened anew for each


class IndexedFormat(RandomAccessFormat[OptionsT]):
    """Defines `open`, and has `read` by way of that."""

    gives_way = True

    def __init__(self, options: OptionsT) -> None:
        super().__init__(options)
        self.source_options = ReadOptions.model_validate({})

    @abstractmethod
    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        """Import the reader here: every run loads each format's class, and few need more."""

    def read(self, file: BinaryIO) -> Iterator[pa.RecordBatch | Reject]:
        import pyarrow as pa

        source = pa.PythonFile(file, "r")
        groups = self.open(source, self.open(source, "").memo())
        for group in range(groups.count):
            yield from groups.read(group, None)


def grouped(count: int, least: int = 1) -> list[range]:
    """A file's rows, batches or entries in a few runs, all but the last at least so long."""
    step = max(-(-count // _MOST_GROUPS), least)
    return [range(start, min(start + step, count)) for start in range(0, count, step)]
