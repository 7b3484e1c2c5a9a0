"""Choosing a workbook's sheet, and reading it as a table."""

import json
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace

import pyarrow as pa

from okmflow.formats.excel import cache, values
from okmflow.formats.excel.sheet import Sheet
from okmflow.formats.excel.workbook import SheetEntry, Workbook
from okmflow.formats.random_access import RowGroups, length
from okmflow.formats.text.detection import detect
from okmflow.formats.text.embedded import EmbeddedText
from okmflow.formats.text.layout import Layout
from okmflow.formats.text.limits import Unreadable
from okmflow.formats.text.options import ReadOptions
from okmflow.formats.text.types import Types
from okmflow.plugin import Reject, spell_option
from okmflow.spelling import counted, listed

_DIALECT = {
    "format": "csv",
    "format_options": {},
    "encoding": "utf-8",
    "delimiter": ",",
    "quote": '"',
    "escape": "",
}
_COVER_ROWS = 20


class SheetRowGroups(RowGroups):
    """Planning reads the whole sheet, to count its rows and to settle its columns and types."""

    def __init__(self, file: pa.NativeFile, memo: str, options: ReadOptions) -> None:
        workbook, self.data_bytes = Workbook(file), file.size()
        self._checksum = workbook.checksum
        self._options = options.model_copy(update=_DIALECT)
        if memo:
            self._name, self._columns, self._rows, self._times, *rest = json.loads(memo)
            gaps, layout, types = rest
            self._layout, self._types = Layout.from_json(layout), Types.from_json(types)
            self._sheet = Sheet(workbook, _named(workbook.sheets, self._name))
            self._sheet.decimal = self._layout.decimal
            self._sheet.long_gaps = dict(gaps)
        else:
            wanted = getattr(options, "sheet", None)  # only the `files` source has the option
            entry = _first_table(workbook) if wanted is None else _named(workbook.sheets, wanted)
            self._name, self._sheet = entry.name, Sheet(workbook, entry)
            self._plan()
            others = [each.name for each in workbook.sheets if each.part and each != entry]
            if others and wanted is None:
                self.remark += (
                    f"; left out {listed(others, show=repr)} ({spell_option('sheet')} chooses one)"
                )
        # A title may stand in a column that the table does not use.
        self._unused = {
            name
            for place, name in enumerate(self._layout.names, 1)
            if name == f"column_{place}" and self._types.kinds.get(name) == "empty"
        }
        self.schema = pa.schema([f for f in self._types.schema if f.name not in self._unused])

    def _plan(self) -> None:
        sheet = self._sheet
        sheet.first_widths()
        sheet.decimal = ""  # so that only text has a say
        found = self._detect(sorted(sheet.used), trial=False)
        sheet.decimal = "," if found and found.decimal == "," else "."
        self._options = self._options.model_copy(update={"decimal": sheet.decimal})
        self._survey()
        if len(sheet.used) > len(self._columns):  # a column begins further down
            self._survey()
        layout = self._layout
        top = f"header on row {sheet.row_of(layout.start.line)}" if layout.header else "no header"
        doubt = f" (a close call, which {spell_option('header')} settles)" * layout.doubt
        self.remark = f"sheet {self._name!r}, {top}{doubt}"
        self.remark += ", decimal commas in text" * (sheet.decimal == ",")
        self.remark += f", {self._skipped}" * bool(self._skipped)
        if errors := sheet.blanks["error"]:
            self.remark += f", {counted(errors, 'error cell')} read as missing"
        if formulas := sheet.blanks["formula"]:
            self.warnings = [
                *self.warnings,
                f"{formulas:,} of its formulas had no saved value, and were read as missing. "
                "Open the workbook in a spreadsheet and save it, so that they are calculated.",
            ]

    def _detect(self, columns: Sequence[int], *, trial: bool = True) -> Layout | None:
        origin = f"sheet {self._name!r}"
        try:
            return detect(origin, self._sheet.csv(columns), self._options, trial=trial)
        except Unreadable as error:
            raise Unreadable(
                "cannot be read, in " * str(error).startswith(origin) + str(error)
            ) from None

    def _survey(self) -> None:
        sheet, text = self._sheet, EmbeddedText(self._options, Types())
        self._columns, self._rows, self._times = sorted(sheet.used), 0, {}
        layout = self._detect(self._columns)
        self._layout = layout or Layout("csv")
        fitting = defaultdict[str, list[str]](lambda: list(values.TIMES))
        chunks = cache.keeping(self._key(), sheet.csv(self._columns))
        for item in text.read(self._name, self._layout, chunks) if layout else ():
            self._rows += length(item)
            if not isinstance(item, Reject):
                for name, cells in zip(item.schema.names, item.columns, strict=True):
                    fitting[name] = [
                        k for k in fitting[name] if values.as_times(cells, k) is not None
                    ]
        for name, column in zip(self._layout.names, self._columns, strict=False):
            shown = set().union(*map(values.time_kinds, sheet.spellings[column]))
            if name not in self._options.types and (kinds := shown.intersection(fitting[name])):
                self._times[name] = min(kinds, key=list(values.TIMES).index)
        self._types, self._skipped = text.types, text.remark
        self.warnings = text.warnings if self._rows else [f"sheet {self._name!r} has no rows"]

    def _key(self) -> Hashable:
        return self._checksum, self._name, tuple(self._columns), self._sheet.decimal

    def rows(self, group: int) -> int:
        return int(self._rows)

    def memo(self) -> str:
        stored = [*self._sheet.long_gaps.items()], self._layout.to_json(), self._types.to_json()
        return json.dumps([self._name, self._columns, self._rows, self._times, *stored])

    def signature(self) -> str:
        return repr((self._name, self._layout.start.line))

    def read(self, group: int, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch | Reject]:
        text = EmbeddedText(self._options, self._types)
        chunks = cache.kept(self._key()) or self._sheet.csv(self._columns)
        for item in text.read(self._name, self._layout, chunks):
            if isinstance(item, Reject):
                line = item.line and self._sheet.row_of(item.line)
                yield replace(item, line=line, raw=values.with_breaks(item.raw))
            else:
                yield self._restored(item)

    def _restored(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        batch = batch.drop_columns(list(self._unused))
        for place, field in enumerate(batch.schema):
            column, kind = batch.column(place), self._times.get(field.name)
            if field.type == pa.string():
                times = values.as_times(column, kind) if kind else None
                column = values.column_with_breaks(column) if times is None else times
            if column.type != field.type:
                field = pa.field(field.name, column.type)
            batch = batch.set_column(place, field.with_name(values.with_breaks(field.name)), column)
        return batch


def _named(sheets: Sequence[SheetEntry], wanted: int | str) -> SheetEntry:
    """A name comes before a number, since a sheet may well be called 2024."""
    by_name = {sheet.name.strip().casefold(): sheet for sheet in sheets}
    by_number = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    exact = {sheet.name: sheet for sheet in sheets}.get(str(wanted))
    if found := exact or (by_number | by_name).get(str(wanted).strip().casefold()):
        return found
    names = ", ".join(f"{number} {sheet.name!r}" for number, sheet in by_number.items())
    raise Unreadable(f"has no sheet {wanted!r}. Set {spell_option('sheet')} to one of: {names}.")


def _first_table(workbook: Workbook) -> SheetEntry:
    """A cover sheet, which has a few lines of one cell, gives way to a later sheet."""
    best, its_rank = None, (-1, -1, -1)
    for entry in (each for each in workbook.sheets if each.part):
        widths = Sheet(workbook, entry).first_widths()
        is_table = len(widths) > _COVER_ROWS or sum(width > 1 for width in widths) > 1
        if (rank := (bool(widths), not entry.is_hidden, is_table)) > its_rank:
            best, its_rank = entry, rank
        if all(rank):
            break
    if best is None:
        raise Unreadable("is a workbook without a sheet of cells.")
    return best
