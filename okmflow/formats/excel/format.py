"""Excel workbooks as a registered format."""

from __future__ import annotations

from typing import TYPE_CHECKING

from okmflow.errors import missing_extra
from okmflow.formats.indexed import IndexedFormat
from okmflow.formats.random_access import RowGroups
from okmflow.formats.text.limits import Unreadable
from okmflow.formats.zip.format import OFFICE_PARTS, ZipFormat, first_entry
from okmflow.plugin import hookimpl

if TYPE_CHECKING:
    import pyarrow as pa


class ExcelFormat(IndexedFormat):
    """One sheet of a workbook, as Excel has saved them since 2007."""

    name = "excel"
    title = "Excel"
    suffixes = (".xlsx", ".xlsm")
    magic = ZipFormat.magic

    @classmethod
    def recognises(cls, head: bytes, tail: bytes | None) -> bool:
        return first_entry(head).startswith(OFFICE_PARTS)

    def open(self, file: pa.NativeFile, memo: str) -> RowGroups:
        try:
            from okmflow.formats.excel.reader import SheetRowGroups
        except ModuleNotFoundError:
            raise Unreadable(f"is {missing_extra('a workbook, which', 'excel')}") from None

        return SheetRowGroups(file, memo, self.source_options)


@hookimpl
def okmflow_formats() -> list[type[ExcelFormat]]:
    return [ExcelFormat]
