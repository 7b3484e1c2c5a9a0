"""Divides a large text file into spans that workers can read side by side.

Nothing in the middle of a file tells whether a quote is open there, or which header, line number
and types are in force. So the file is skimmed once, and each span records them for its start.
"""

from collections.abc import Sequence
from contextlib import suppress

from anyio import from_thread

from okmflow_plugins.sources.files.messages import FILE_PROBLEMS, Messages
from okmflow_plugins.sources.files.planning.scan import FileStore
from okmflow_plugins.sources.files.reading.text_file import TextFile
from okmflow_plugins.sources.files.settings import SourceSettings
from okmflow_plugins.sources.files.shares import FileSplit
from okmflow_plugins.sources.files.state.manifest import Manifest
from okmflow_plugins.sources.files.state.record import TextSpan

SMALLEST_SPAN = 8 << 20
_MOST_SPANS = 256
_LEAST_SHARE = 1 / 4  # of the plan; smaller files keep workers busy without the cost of a skim
_FORMATS = ("csv", "jsonl")  # for the others, skimming takes about as long as reading


class FileSplitter:
    def __init__(
        self, settings: SourceSettings, manifest: Manifest, messages: Messages, store: FileStore
    ) -> None:
        self._store = store
        self._settings = settings
        self._manifest = manifest
        self._messages = messages
        self._types = manifest.types

    def divide_largest(self, splits: Sequence[FileSplit]) -> None:
        # Mending a row, as `fail` asks the user to, would move the spans after it.
        if self._settings.only or self._settings.options.on_bad_row == "fail":
            return
        least = max(2 * SMALLEST_SPAN, _LEAST_SHARE * sum(split.size for split in splits))
        for split in splits:
            if split.span is None and split.size > least:
                with suppress(*FILE_PROBLEMS):  # whoever reads it whole will report them
                    self._divide(split.file_id, max(SMALLEST_SPAN, split.size // _MOST_SPANS))

    def _divide(self, file_id: int, span_bytes: int) -> None:
        record = self._manifest.record(file_id)
        layout, origin = self._manifest.layout(record.layout), self._messages.shown(record.name)
        position, types, end = record.position, self._types, record.fingerprint.size
        starts, skipped = [(position, types)], 0
        with self._store.reopen(record) as content:
            file = TextFile(origin, content, record.fingerprint, self._settings)
            if file.compression or layout.format not in _FORMATS:
                return
            for skimmed in file.skim(layout, types, position):
                from_thread.check_cancelled()
                position, types, skipped = skimmed.end, skimmed.types, skipped + skimmed.skipped
                if starts[-1][0].offset + span_bytes <= position.offset <= end - span_bytes / 2:
                    starts.append((position, types))
        stops = [start.offset for start, _ in starts[1:]] + [end]
        for (start, types_there), stop in zip(starts, stops, strict=True):
            self._manifest.add_text_span(file_id, TextSpan(start, types_there, stop, end))
        self._manifest.put(file_id, record._replace(position=position, finished=True, passed=None))
        self._messages.skipped(origin, skipped)
        self._types = types
