"""Text inside another file, such as an archive's entry, read as that file's batches and rejects."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pyarrow as pa

from okmflow.formats.text.layout import Layout
from okmflow.formats.text.options import ReadOptions
from okmflow.formats.text.reader import ParsedBatch, Reader
from okmflow.formats.text.types import Types
from okmflow.plugin import Reject
from okmflow.spelling import counted

_MOST_WARNINGS = 10


class EmbeddedText:
    """Reads one text after another into the same columns.

    Args:
        options: The source's. A bad row is always passed on, for the source to stop at or not.
        types: Those to start from. After a first pass they hold every row.
    """

    def __init__(self, options: ReadOptions, types: Types) -> None:
        self.options = options.model_copy(update={"on_bad_row": "reject"})
        self.types = types
        self.warnings: list[str] = []
        self._skipped = 0

    @property
    def remark(self) -> str:
        lines = counted(self._skipped, "line")
        return f"skipped {lines} of later headers and their titles" * bool(self._skipped)

    def read(
        self, origin: str, layout: Layout, chunks: Iterable[bytes]
    ) -> Iterator[pa.RecordBatch | Reject]:
        reader = Reader(origin, layout, self.options, self.types)
        for data in chain(chunks, [None]):
            for parsed in reader.finish() if data is None else reader.feed(data):
                self.types, self._skipped = parsed.types, self._skipped + parsed.skipped
                self.warnings = (self.warnings + parsed.warnings)[:_MOST_WARNINGS]
                yield from _in_order(parsed)


def _in_order(parsed: ParsedBatch) -> Iterator[pa.RecordBatch | Reject]:
    """A run resumes by counting rows, so their order must not depend on where batches end."""
    batch, start = parsed.batch, 0
    for reject, place in zip(parsed.rejects, parsed.rows_before, strict=True):
        if batch is not None and place > start:
            yield batch.slice(start, place - start)
        yield reject
        start = place
    if batch is not None and start < len(batch):
        yield batch.slice(start)
