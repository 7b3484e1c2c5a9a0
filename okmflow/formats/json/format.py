"""JSON Lines and JSON as registered formats. Files are often misnamed, so both look for either."""

import pyarrow as pa

from okmflow.formats.arrow.arrays import named_columns, slices
from okmflow.formats.arrow.values import json_objects
from okmflow.formats.contract import Encoder, Output
from okmflow.formats.json.detection import JSON_LINES_SUFFIXES, detect_json
from okmflow.formats.json.elements import ElementSplitter
from okmflow.formats.json.parser import JsonParser
from okmflow.formats.json.wrappers import WrapperSplitter, unwrap_lines
from okmflow.formats.text.arrays import concatenated
from okmflow.formats.text.format import Regrouper, TextFormat
from okmflow.formats.text.layout import Layout, Position
from okmflow.formats.text.options import ReadOptions
from okmflow.formats.text.records import Parser, Splitter
from okmflow.formats.text.sample import Sample
from okmflow.plugin import hookimpl


class _AnyJson(TextFormat):
    is_sniffed = True

    def detect(self, sample: Sample, options: ReadOptions) -> Layout | None:
        return detect_json(sample, options)

    def parser(self, layout: Layout, options: ReadOptions) -> Parser:
        return JsonParser(options.types)

    def line_layout(self, options: ReadOptions) -> Layout | None:
        # Programs write JSON, and as UTF-8: a byte that is not must be damage.
        is_certain = options.format == "jsonl" or options.records
        return Layout("jsonl", encoding="utf-8") if is_certain else None

    def line_records(self, layout: Layout, options: ReadOptions) -> Regrouper:
        keys = tuple(options.records.split(".")) if options.records else ()
        return lambda lines: [unwrap_lines(lines, keys) if keys else lines]


class JsonLinesFormat(_AnyJson):
    """A JSON object on each line."""

    name = "jsonl"
    title = "JSON Lines"
    suffixes = JSON_LINES_SUFFIXES

    def encoder(self, output: Output) -> Encoder:
        return JsonLinesEncoder(output)


class JsonFormat(_AnyJson):
    """An array of JSON objects, or an object that holds one."""

    name = "json"
    title = "JSON"
    suffixes = (".json",)
    line_based = False

    def splitter(
        self, origin: str, layout: Layout, options: ReadOptions, start: Position
    ) -> Splitter:
        return (WrapperSplitter if layout.records else ElementSplitter)(origin, layout, start)


class JsonLinesEncoder(Encoder):
    """Rows as strict JSON objects, each on one line."""

    def write(self, batch: pa.RecordBatch) -> None:
        for rows in slices(batch):
            lines = json_objects(named_columns(rows), rows.num_rows, end="\n")
            self.output.write(concatenated(lines))


@hookimpl
def okmflow_formats() -> list[type[_AnyJson]]:
    return [JsonLinesFormat, JsonFormat]
