"""Formats: bytes to Arrow batches and back. They know no file system and no event loop.

To add one, extend `LineFormat` or `RandomAccessFormat`, and return the class from the hook
`okmflow_formats`; `contract.py` is the place to start. Each built-in one has a folder, with its
class in `format.py`, and `text/` holds what the formats of text share.

To read any of them in a source, use `detect` and a `Reader` for input that can be read again, and
a `StreamGroup` for input that passes once. To write one in a sink, give its `encoder` an `Output`.
All of this blocks, so call it from a worker thread.

Names are imported on first use, so that checking a sink's options does not load pyarrow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from okmflow.formats.arrow.widening import GrowingSchema
    from okmflow.formats.contract import Encoder, Format, Output
    from okmflow.formats.identification import identify
    from okmflow.formats.line_format import LineFormat
    from okmflow.formats.options import FormatOptions, WriteOptions
    from okmflow.formats.parquet.segments import ParquetSegments, ParquetSegmentWriter
    from okmflow.formats.random_access import RandomAccessFormat, RowGroups
    from okmflow.formats.text.detection import detect
    from okmflow.formats.text.layout import Layout, Position
    from okmflow.formats.text.limits import Unreadable
    from okmflow.formats.text.options import ReadOptions, StreamOptions
    from okmflow.formats.text.reader import ParsedBatch, Reader
    from okmflow.formats.text.streams import Ending, StreamGroup
    from okmflow.formats.text.survey import Survey, skim
    from okmflow.formats.text.types import Types

__all__ = [
    "Encoder",
    "Ending",
    "Format",
    "FormatOptions",
    "GrowingSchema",
    "Layout",
    "LineFormat",
    "Output",
    "ParquetSegmentWriter",
    "ParquetSegments",
    "ParsedBatch",
    "Position",
    "RandomAccessFormat",
    "ReadOptions",
    "Reader",
    "RowGroups",
    "StreamGroup",
    "StreamOptions",
    "Survey",
    "Types",
    "Unreadable",
    "WriteOptions",
    "detect",
    "identify",
    "skim",
]

_NAMES_IN = {
    "arrow.widening": ("GrowingSchema",),
    "contract": ("Encoder", "Format", "Output"),
    "identification": ("identify",),
    "line_format": ("LineFormat",),
    "options": ("FormatOptions", "WriteOptions"),
    "parquet.segments": ("ParquetSegments", "ParquetSegmentWriter"),
    "random_access": ("RandomAccessFormat", "RowGroups"),
    "text.detection": ("detect",),
    "text.layout": ("Layout", "Position"),
    "text.limits": ("Unreadable",),
    "text.options": ("ReadOptions", "StreamOptions"),
    "text.reader": ("ParsedBatch", "Reader"),
    "text.streams": ("Ending", "StreamGroup"),
    "text.survey": ("Survey", "skim"),
    "text.types": ("Types",),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        for module, names in _NAMES_IN.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
