"""A program whose log is emptied under it goes on writing rows, but no header.

So a CSV file without a header takes the column names of the last one that had its name, if it fits.
"""

from dataclasses import replace

from okmflow_plugins.reading import Layout
from okmflow_plugins.sources.files.ledger import Ledger
from okmflow_plugins.sources.files.rotation import unrotated
from okmflow_plugins.sources.files.text_file import TextFile

_CARRIED_OVER = "the columns keep their earlier names"


class EarlierHeaders:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._by_name: dict[str, Layout] | None = None
        """Gathered when a file first lacks its header."""

    def add(self, name: str, layout: Layout) -> None:
        if self._by_name is not None and (layout.header or layout.remark == _CARRIED_OVER):
            self._by_name[unrotated(name)] = layout

    def applied(self, name: str, file: TextFile, detected: Layout) -> Layout:
        if detected.format != "csv" or (detected.header and not detected.doubt):
            return detected
        earlier = self._earlier(name)
        if earlier is None or set(earlier.names) & set(detected.names):
            return detected
        if detected.header and earlier.doubt:  # such as a row of years, which has moved on
            return detected
        layout = file.detect_without_header()
        if layout is None or _shape(layout) != _shape(earlier):
            return detected
        return replace(layout, names=earlier.names, doubt=earlier.doubt, remark=_CARRIED_OVER)

    def _earlier(self, name: str) -> Layout | None:
        if self._by_name is None:
            self._by_name = {}
            for _, record in sorted(self._ledger.records().items()):
                if not record.is_parquet:
                    self.add(record.name, self._ledger.layout(record.layout))
        return self._by_name.get(unrotated(name))


def _shape(layout: Layout) -> tuple[str, int]:
    return layout.delimiter, len(layout.names)
