"""Brings the ledger up to date with the files on disk, and lists what is then unread.

All that depends on more than one file is decided here and stored: identity, order and types. So
reading needs only the ledger, and gives the same rows wherever it is interrupted or carried out.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import PurePath

import pyarrow as pa

from okmflow.plugin import Context
from okmflow.tables import ColumnLookup, find_column
from okmflow_plugins.reading import Position, Survey, Unreadable
from okmflow_plugins.sources.files.content import Content, FileChanged, Fingerprint, Stamp
from okmflow_plugins.sources.files.discovery import Listing
from okmflow_plugins.sources.files.identity import Match, Matcher
from okmflow_plugins.sources.files.ledger import PARQUET, Ledger, Record
from okmflow_plugins.sources.files.messages import FILE_PROBLEMS, Messages
from okmflow_plugins.sources.files.parquet_file import (
    ParquetFile,
    empty_batch,
    is_parquet,
    no_footer,
)
from okmflow_plugins.sources.files.partitions import partition_values, text_partitions
from okmflow_plugins.sources.files.settings import Settings
from okmflow_plugins.sources.files.shares import Part
from okmflow_plugins.sources.files.text_file import TextFile

_REMEMBER_GONE = 7 * 86400
_REMEMBER_REPLACED = 3600  # it can only turn up under another name, and would do so at once
_CLOCK_TICK = 0.02  # file times advance in steps of up to 10 ms on Linux, and 16 ms on Windows
_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


class Planner:
    """Lasts for a run, in which `follow` plans again and again."""

    def __init__(
        self, settings: Settings, context: Context, ledger: Ledger, messages: Messages
    ) -> None:
        self.settings = settings
        self.folder = context.pipeline_folder
        self.ledger = ledger
        self.messages = messages
        self.compared: set[int] = set()
        self.tried: dict[str, Stamp] = {}
        """Under `follow`, the files that are not worth another look until they change."""

    def plan(self, listing: Listing, check_cancelled: Callable[[], None]) -> list[Part]:
        self.messages.begin_plan()
        parts = _Plan(self, listing, check_cancelled).make()
        if self.settings.follow:
            self.tried = listing.files
        return parts


class _Plan:
    def __init__(
        self, planner: Planner, listing: Listing, check_cancelled: Callable[[], None]
    ) -> None:
        self._planner = planner
        self._settings = planner.settings
        self._ledger = planner.ledger
        self._messages = planner.messages
        self._listing = listing
        self._check_cancelled = check_cancelled
        self._next_id = max(self._ledger.records(), default=0) + 1
        self._spans = self._ledger.spans()
        self._survey: Survey | None = None
        self._detected: dict[str, list[str]] = defaultdict(list)
        self._schemas: list[pa.Schema] = []
        self._displaced: dict[str, list[int]] = defaultdict(list)

    def make(self) -> list[Part]:
        files = self._listing.files
        matcher = Matcher(
            self._planner.folder, files, self._ledger.records(), self._planner.compared
        )
        matcher.run(self._check_cancelled)
        for name, error in matcher.failed.items():
            self._messages.problem(name, error)
        self._miss(matcher.unclaimed)
        names = [
            name
            for name in files
            if name not in matcher.failed and self._needs_a_look(name, matcher.matches.get(name))
        ]
        names.sort(key=lambda name: (self._urgency(matcher.matches.get(name)), name.split("/")))
        _let_clock_pass(max((files[name].changed for name in names), default=0))
        planned = {
            name: file_id
            for name in names
            if (file_id := self._look(name, matcher.matches.get(name))) is not None
        }
        self._settle(list(planned))
        self._spans = self._ledger.spans()
        parts = [part for file_id in planned.values() for part in self._parts(file_id)]
        self._forget(matcher.unclaimed)
        return parts

    def _needs_a_look(self, name: str, match: Match | None) -> bool:
        tried = self._planner.tried.get(name) == self._listing.files[name]
        if match is None:
            return not tried
        record = self._ledger.record(match.file_id)
        if record.stamp != match.stamp or record.name != name or record.gone_since is not None:
            return True
        return not tried and (not record.finished or match.file_id in self._spans)

    def _urgency(self, match: Match | None) -> int:
        """An interrupted file comes first, then those that have grown, then the new ones."""
        if match is None:
            return 2
        record = self._ledger.record(match.file_id)
        if record.layout == PARQUET:
            if not (keys := self._spans.get(match.file_id)):
                return 1
            span = self._ledger.span(keys[0])
            return 0 if span and (span.group or span.row) else 2
        if not record.position.offset:
            return 2
        return 1 if record.finished else 0

    def _look(self, name: str, match: Match | None) -> int | None:
        """Record what the file holds now. Returns its id, unless it cannot be read yet."""
        self._check_cancelled()
        try:
            with Content(self._planner.folder / name) as content:
                if match is not None:
                    return self._update(name, content, match)
                if content.stamp.inode != self._listing.files[name].inode:
                    raise FileChanged
                return self._add(name, content)
        except FILE_PROBLEMS as error:
            self._messages.problem(name, error)
            return None

    def _add(self, name: str, content: Content) -> int | None:
        file_id = self._next_id
        if is_parquet(content) and self._allows_parquet():
            self._plan_parquet(file_id, name, content, None)
        elif self._settings.text is None or not content.stamp.size:
            self._pass_over(name, content)
            return None
        elif not self._plan_text(file_id, name, content, content.fingerprint(content.stamp.size)):
            return None
        self._next_id += 1
        self._planner.compared.add(file_id)
        if displaced := self._displaced.pop(name, None):
            for old_id in displaced:
                self._ledger.put(old_id, self._ledger.record(old_id)._replace(replaced=True))
            self._messages.warn(
                "were rewritten",
                f"{self._messages.shown(name)} was rewritten or replaced since it was last read, "
                "so it is read as a new file.",
            )
        return file_id

    def _allows_parquet(self) -> bool:
        return self._settings.text is None or self._settings.text.format is None

    def _pass_over(self, name: str, content: Content) -> None:
        """An empty file, or one that is not Parquet where only Parquet is read."""
        expected = PurePath(name).suffix.lower() in _PARQUET_SUFFIXES or (
            self._settings.text is None and name in self._listing.named
        )
        shown = self._messages.shown(name)
        if expected and b"PAR1".startswith(content.first_bytes()):
            raise no_footer()
        if expected:
            raise Unreadable(
                f"{shown} is not a Parquet file. CSV and JSON are read by the `files` source, "
                "with no `format` or the right one."
            )
        if content.stamp.size:
            self._messages.warn("are not Parquet", f"{shown} is not Parquet, and was skipped.")

    def _update(self, name: str, content: Content, match: Match) -> int | None:
        old = self._ledger.record(match.file_id)
        if content.stamp != match.stamp and (
            match.packed or not content.resembles(old.fingerprint)
        ):
            raise FileChanged
        if name != old.name:
            self._messages.note(
                "were renamed",
                f"{self._messages.shown(name)} was known as {self._messages.shown(old.name)}; "
                "its rows are read only once",
            )
        record = old._replace(name=name, gone_since=None, replaced=False)
        if record.layout == PARQUET:
            self._plan_parquet(match.file_id, name, content, record)
            return match.file_id
        size, known = content.stamp.size, old.fingerprint
        if match.packed or size > known.size:
            known = content.fingerprint(size, None if match.packed else known)
            record = record._replace(fingerprint=known, finished=False)
        self._ledger.put(match.file_id, record._replace(stamp=content.stamp))
        if record.finished:
            return None
        if not record.position.offset:  # nothing is read yet, so changed options still apply
            return match.file_id if self._plan_text(match.file_id, name, content, known) else None
        self._detected[self._ledger.layout(record.layout).describe()].append(name)
        return match.file_id

    def _plan_text(self, file_id: int, name: str, content: Content, known: Fingerprint) -> bool:
        if (options := self._settings.text) is None:
            return False
        file = TextFile(self._messages.shown(name), content, known, options, self._settings.follow)
        if (layout := file.detect()) is None:
            return False
        if self._ledger.types is None:
            self._survey = self._survey or Survey(options)
            if not self._survey.full:
                file.survey(self._survey, layout)
        digest = self._ledger.add_layout(layout)
        self._ledger.put(file_id, Record(name, content.stamp, known, digest))
        self._detected[layout.describe()].append(name)
        return True

    def _plan_parquet(self, file_id: int, name: str, content: Content, old: Record | None) -> None:
        with ParquetFile(self._messages.shown(name), content) as file:
            spans = file.spans(old.position.offset if old else 0)
        known = old.fingerprint if old else None
        if known is None or file.data_size > known.size:
            known = content.fingerprint(file.data_size, known)
        content.check(known)
        record = Record(name, content.stamp, known, PARQUET, Position(file.groups), finished=True)
        self._ledger.put(file_id, record)
        for span in spans:
            self._ledger.add_span(file_id, span)
        if spans or file_id in self._spans:
            count = len(file.schema)
            self._detected[f"Parquet, {count} column{'s' * (count != 1)}"].append(name)
            if self._settings.columns and file.schema not in self._schemas[-1:]:
                self._schemas.append(file.schema)

    def _settle(self, names: list[str]) -> None:
        if self._survey is not None:
            self._ledger.set_types(self._survey.types)
        self._ledger.add_text_partitions(text_partitions(names))
        if self._settings.columns and self._schemas:
            self._check_columns(self._settings.columns, names)
        self._messages.detected(self._detected)

    def _check_columns(self, columns: list[str], names: list[str]) -> None:
        """A name is a mistake only if no file has it, as later files may have added columns."""
        keys = dict.fromkeys(key for name in names for key in partition_values(name))
        folders = [pa.field(key, pa.string()) for key in keys]
        batches = [
            empty_batch(pa.schema([*schema, *(f for f in folders if f.name not in schema.names)]))
            for schema in self._schemas
        ]
        lookup = ColumnLookup(memory=self._ledger.entries)
        for column in columns:
            lookup.find(next((b for b in batches if find_column(b, column)), batches[-1]), column)

    def _parts(self, file_id: int) -> Iterator[Part]:
        record = self._ledger.record(file_id)
        if not record.finished:
            yield Part(file_id, None, max(record.fingerprint.size - record.position.offset, 1))
        for key in self._spans.get(file_id, ()):
            if span := self._ledger.span(key):
                yield Part(file_id, key, max(span.size, 1))

    def _miss(self, unclaimed: dict[int, Record]) -> None:
        now = int(time.time())
        for file_id, record in unclaimed.items():
            if not record.replaced and record.name in self._listing.files:
                self._displaced[record.name].append(file_id)
            if record.gone_since is not None:
                continue
            self._ledger.put(file_id, record._replace(gone_since=now))
            if not record.finished or file_id in self._spans:
                self._messages.warn(
                    "went before they were read",
                    f"{self._messages.shown(record.name)} was removed or overwritten before all "
                    "of it was read.",
                )

    def _forget(self, unclaimed: dict[int, Record]) -> None:
        # A folder that shows nothing may only be unmounted, for however long.
        in_doubt = tuple(self._listing.empty.values())
        now = time.time()
        self._ledger.forget(
            file_id
            for file_id, record in unclaimed.items()
            if record.gone_since is not None
            and now - record.gone_since
            > (_REMEMBER_REPLACED if record.replaced else _REMEMBER_GONE)
            and not (self._listing.unreadable or record.name.startswith(in_doubt))
        )


def _let_clock_pass(changed: int) -> None:
    """A write in the same tick as the last would leave a file's stamp as it is, and go unseen."""
    if 0 < (wait := changed / 1e9 + _CLOCK_TICK - time.time()) <= _CLOCK_TICK:
        time.sleep(wait)
