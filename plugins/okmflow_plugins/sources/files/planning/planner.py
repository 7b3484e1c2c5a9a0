"""Brings the manifest up to date with the files in the store, and lists what is then unread.

All that depends on more than one file is decided here and stored: identity, order and types. So
reading needs only the manifest, and gives the same rows wherever it is interrupted or carried out.
"""

from collections.abc import Iterator

from anyio import from_thread

from okmflow_plugins.sources.files.content import Stamp
from okmflow_plugins.sources.files.local.rotation import oldest_first
from okmflow_plugins.sources.files.messages import FILE_PROBLEMS, Messages
from okmflow_plugins.sources.files.planning.inspection import Inspector
from okmflow_plugins.sources.files.planning.scan import FileStore, ScanResult
from okmflow_plugins.sources.files.planning.splitting import FileSplitter
from okmflow_plugins.sources.files.settings import SourceSettings
from okmflow_plugins.sources.files.shares import FileSplit
from okmflow_plugins.sources.files.state.manifest import Manifest


class Planner:
    """Lasts for a run, in which `follow` plans again and again. Works in a worker thread."""

    def __init__(
        self, settings: SourceSettings, manifest: Manifest, messages: Messages, store: FileStore
    ) -> None:
        self._settings = settings
        self._manifest = manifest
        self._messages = messages
        self._store = store
        self._tried: dict[str, Stamp] | None = None
        """Under `follow`, the files that are not worth another look until they change."""

    def plan(self, for_workers: bool = False) -> tuple[list[FileSplit], bool]:
        """What is unread, and whether any record has changed."""
        if self._store.list() == self._tried:
            return [], False
        self._messages.begin_plan()
        planned = self._inspect(scan := self._store.identify())
        splits = list(self._splits(planned)) if planned else []
        if for_workers:
            FileSplitter(
                self._settings, self._manifest, self._messages, self._store
            ).divide_largest(splits)
            splits = list(self._splits(planned))
        unread = {self._manifest.record(split.file_id).name for split in splits}
        self._store.conclude(scan, planned, unread)
        if self._settings.follow:
            self._tried = scan.files
        return splits, self._manifest.write_pages()

    def _inspect(self, scan: ScanResult) -> dict[str, int]:
        """The id of each file that may have something to read, in the order of reading."""
        if not (turns := dict(self._queue(scan))):
            return {}
        inspector = Inspector(self._settings, self._manifest, self._messages, self._store, scan)
        ids = {}
        names = oldest_first(list(turns), scan.files)  # only the oldest may have a header
        self._store.will_open(names)
        for name in names:
            from_thread.check_cancelled()
            try:
                with self._store.open(name) as content:
                    if content:
                        ids[name] = inspector.inspect(name, content, turns[name])
            except FILE_PROBLEMS as error:
                self._messages.problem(name, error)
        planned = {name: file_id for name in turns if (file_id := ids.get(name)) is not None}
        inspector.settle(list(planned))
        return planned

    def _queue(self, scan: ScanResult) -> list[tuple[str, int]]:
        """The files that need a look, each with its turn.

        What an earlier plan left unread keeps its order, so that a resumed run is the same run.
        Then come the files that have grown, as rotation makes them the older, and then new ones.
        """
        records, spans, tried = self._manifest.records(), self._manifest.spans(), self._tried or {}
        waiting, grown, new = [], [], []
        last_turn = 0
        for name, stamp in scan.files.items():
            if (match := scan.matches.get(name)) is None:
                if tried.get(name) != stamp:
                    new.append(name)
                continue
            record = records[match.file_id]
            changed = (record.stamp, record.name, record.gone_since) != (match.stamp, name, None)
            if not record.finished or match.file_id in spans:
                last_turn = max(last_turn, record.turn)
                if changed or tried.get(name) != stamp:
                    waiting.append((name, record.turn))
            elif changed:
                grown.append(name)
        later = [name for names in (grown, new) for name in sorted(names, key=_by_path)]
        waiting.sort(key=lambda entry: entry[1])
        return waiting + [(name, turn) for turn, name in enumerate(later, last_turn + 1)]

    def _splits(self, planned: dict[str, int]) -> Iterator[FileSplit]:
        spans = self._manifest.spans()
        for file_id in planned.values():
            record = self._manifest.record(file_id)
            span_at = self._manifest.span if record.table_format else self._manifest.text_span
            for key in spans.get(file_id, ()):
                yield FileSplit(file_id, key, max(span_at(key).size, 1))
            if not record.finished:
                left = record.fingerprint.size - record.position.offset
                yield FileSplit(file_id, None, max(left, 1))


def _by_path(name: str) -> list[str]:
    return name.split("/")
