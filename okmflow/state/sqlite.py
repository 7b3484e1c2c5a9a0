"""The local state backend: one SQLite file of (owner, key, value) entries.

SQLite does not notice damage inside a value, so each entry carries a checksum, and the sum of all
checksums seals the set against entries that vanish. The rollback journal is used, and not the
write-ahead log, because it leaves a single file at rest and needs no shared memory.

SQLite limits a value to a gigabyte, so a large one goes on in further rows, whose keys end in a
number after a byte that no text has.
"""

import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, closing, contextmanager
from pathlib import Path
from typing import Any

from okmflow.errors import RunError
from okmflow.plugin.entries import Changes, Entries
from okmflow.state.backend import (
    Saved,
    StaleCheckpointError,
    StateBackend,
    UnreadableCheckpointError,
    Waiting,
    as_bytes,
    as_text,
    damaged,
    silently,
    too_new,
)
from okmflow.state.folder import locked, set_aside
from okmflow.state.rejects import LocalRejectLog
from okmflow.storage import sync

FORMAT = 1
_APPLICATION_ID = int.from_bytes(b"okmf")
_WAIT_FOR_READERS = 60  # seconds; `okmflow inspect` holds a read lock while it loads
_PIECE_BYTES = 64 * 2**20  # well under the limit, since SQLite copies each value that it is given
_LARGE_PAGE, _LARGE_COMMIT = 2**16, 2**24  # bytes
_CONTINUED = b"\xff"
_SCHEMA = f"""
    PRAGMA auto_vacuum = FULL;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = {FORMAT};
    BEGIN;
    CREATE TABLE entries (
        owner BLOB NOT NULL, key BLOB NOT NULL, checksum INTEGER NOT NULL, value BLOB NOT NULL,
        PRIMARY KEY (owner, key)
    );
    CREATE TABLE seal (total INTEGER NOT NULL);
    INSERT INTO seal VALUES (0);
    COMMIT;
"""
_SELECT = "SELECT owner, key, value, checksum FROM entries"
_SEAL = "SELECT total FROM seal"
_FAULTS_OF_THE_MACHINE = {
    sqlite3.SQLITE_BUSY,
    sqlite3.SQLITE_CANTOPEN,
    sqlite3.SQLITE_FULL,
    sqlite3.SQLITE_IOERR,
    sqlite3.SQLITE_PERM,
    sqlite3.SQLITE_READONLY,
}


class SqliteBackend(StateBackend):
    """The seal serves as the version, since it changes with any entry."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "checkpoint.sqlite"
        self._journal = folder / "checkpoint.sqlite-journal"
        self._version: int | None = None

    def locked(self, waiting: Waiting = silently) -> AbstractContextManager[None]:
        return locked(self.path.parent)

    def confirm(self, *, surely: bool = False) -> None:
        """The kernel's lock lasts as long as the process."""

    def rejects(self, state: Entries, pipeline_id: str) -> LocalRejectLog:
        return LocalRejectLog(self.path.parent, state)

    def load(self) -> Saved:
        self._version = None
        if not self.path.exists():
            return {}
        with self._reading() as database:
            if database.execute("PRAGMA integrity_check(1)").fetchone() != (b"ok",):
                raise self._damaged("its structure is broken")
            saved, total = self._entries(database.execute(_SELECT))
            if database.execute(_SEAL).fetchall() != [(total,)]:
                raise self._damaged("entries are missing")
        self._version = total
        return saved

    def peek(self, *owners: str) -> Saved:
        saved: Saved = {}
        if self.path.exists():
            with self._reading() as database:
                query = f"{_SELECT} WHERE owner BETWEEN ? AND ?"
                for owner in map(as_bytes, owners):
                    saved |= self._entries(database.execute(query, (owner, owner + b"\xff")))[0]
        return saved

    def commit(self, changes: Mapping[str, Changes]) -> None:
        with self._explained("write"), closing(_connect(self.path, "rw")) as database:
            self._fit_pages(database, changes)
            self._version = self._apply(database, changes, self._version)
            # The journal's removal is the commit. SQLite's own sync of it is never a full one.
            sync(self.path.parent)

    def create(self, changes: Mapping[str, Changes]) -> None:
        """By a rename, so that an empty file is always damage."""
        if self.path.exists():
            with self._reading() as database:
                self._expect(database, self._version)
        draft = self.path.with_name(".checkpoint.tmp")
        with self._explained("write"):
            draft.unlink(missing_ok=True)
            with closing(_connect(draft, "rwc")) as database:
                database.execute("PRAGMA journal_mode = MEMORY")
                database.executescript(_SCHEMA)
                version = self._apply(database, changes, 0)
            # A journal left by another database would be played back into this one.
            self._journal.unlink(missing_ok=True)
            sync(self.path.parent)  # that, and whatever was set aside, must not come back
            draft.replace(self.path)
            self._version = version
            sync(self.path.parent)

    def set_aside(self) -> str:
        with self._explained("move"):
            aside = set_aside(self.path)
            if self._journal.exists():
                self._journal.rename(f"{aside}-journal")
            return str(aside)

    def _fit_pages(self, database: sqlite3.Connection, changes: Mapping[str, Changes]) -> None:
        """Large pages halve the cost of large commits, and would multiply what small ones write."""
        size = sum(len(value or b"") for entries in changes.values() for value in entries.values())
        # The change rewrites the file, so it waits for a commit that outweighs that.
        is_large = size > max(_LARGE_COMMIT, self.path.stat().st_size)
        if is_large and database.execute("PRAGMA page_size").fetchone() != (_LARGE_PAGE,):
            self._expect(database, self._version)
            database.execute("PRAGMA synchronous = FULL")
            database.execute("PRAGMA temp_store = MEMORY")
            database.execute(f"PRAGMA page_size = {_LARGE_PAGE}")
            database.execute("VACUUM")

    def _apply(
        self, database: sqlite3.Connection, changes: Mapping[str, Changes], expected: int | None
    ) -> int:
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA secure_delete = FAST")  # an entry may have held input rows
        database.execute("BEGIN IMMEDIATE")
        total = self._expect(database, expected)
        size = min(_PIECE_BYTES, database.getlimit(sqlite3.SQLITE_LIMIT_LENGTH) // 2)
        for owner, entries in changes.items():
            for key, value in entries.items():
                rows = {} if value is None else _split(as_bytes(key), value, size)
                total += _replace(database, as_bytes(owner), as_bytes(key), rows)
        database.execute("UPDATE seal SET total = ?", (total,))
        database.execute("COMMIT")
        return total

    def _expect(self, database: sqlite3.Connection, version: int | None) -> int:
        if version is None or database.execute(_SEAL).fetchall() != [(version,)]:
            raise StaleCheckpointError(self.path)
        return version

    @contextmanager
    def _reading(self) -> Iterator[sqlite3.Connection]:
        with self._explained("read"), closing(_connect(self.path, "rw")) as database:
            database.execute("BEGIN")
            self._check_format(database)
            yield database

    def _check_format(self, database: sqlite3.Connection) -> None:
        (application,) = database.execute("PRAGMA application_id").fetchone()
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if application != _APPLICATION_ID or version < 1:
            raise self._damaged("it is empty, or not okmflow's")
        if version > FORMAT:
            raise too_new(self.path, version, FORMAT)

    def _entries(self, rows: Iterable[Any]) -> tuple[Saved, int]:
        """The rows' values, checked and joined, and the sum of their checksums."""
        saved: Saved = {}
        further: dict[tuple[str, str], dict[bytes, bytes]] = {}
        total = 0
        for *entry, checksum in rows:
            if set(map(type, entry)) != {bytes} or _checksum(*entry) != checksum:
                raise self._damaged("an entry fails its checksum")
            owner, key, value = entry
            key, _, number = key.partition(_CONTINUED)
            if number:
                further.setdefault((as_text(owner), as_text(key)), {})[number] = value
            else:
                saved.setdefault(as_text(owner), {})[as_text(key)] = value
            total += checksum
        while further:
            (owner, key), pieces = further.popitem()
            if key not in saved.get(owner, ()):
                raise self._damaged("entries are missing")
            saved[owner][key] = b"".join([saved[owner][key], *map(pieces.pop, sorted(pieces))])
        return saved, total

    def _damaged(self, how: str) -> UnreadableCheckpointError:
        return damaged(self.path, how)

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            code = getattr(error, "sqlite_errorcode", 0) & 0xFF
            if action == "read" and code not in _FAULTS_OF_THE_MACHINE:
                raise self._damaged(str(error)) from error
            raise RunError(
                f"cannot {action} the checkpoint {self.path}: {error}. "
                "Check the disk's free space and the folder's permissions, then run again."
            ) from error


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    database = sqlite3.connect(
        f"{path.as_uri()}?mode={mode}", uri=True, timeout=_WAIT_FOR_READERS, isolation_level=None
    )
    database.text_factory = bytes
    database.execute("PRAGMA fullfsync = ON")  # on macOS, as `sync` does
    return database


def _split(key: bytes, value: bytes, size: int) -> dict[bytes, memoryview]:
    whole = memoryview(value)
    rows = {key: whole[:size]}
    for number, start in enumerate(range(size, len(value), size), 1):
        rows[b"%b%b%08d" % (key, _CONTINUED, number)] = whole[start : start + size]
    return rows


def _replace(
    database: sqlite3.Connection, owner: bytes, key: bytes, rows: Mapping[bytes, memoryview]
) -> int:
    """Put these rows in place of an entry's, and return the change in the sum of checksums."""
    old = database.execute(
        "SELECT key, checksum FROM entries WHERE owner=:owner AND key=:key UNION ALL "
        "SELECT key, checksum FROM entries WHERE owner=:owner AND key BETWEEN :low AND :high",
        {"owner": owner, "key": key, "low": key + _CONTINUED, "high": key + 2 * _CONTINUED},
    )
    difference = 0
    for name, checksum in old.fetchall():
        difference -= checksum
        if name not in rows:
            database.execute("DELETE FROM entries WHERE owner=? AND key=?", (owner, name))
    for name, value in rows.items():
        checksum = _checksum(owner, name, value)
        database.execute("REPLACE INTO entries VALUES (?,?,?,?)", (owner, name, checksum, value))
        difference += checksum
    return difference


def _checksum(owner: bytes, key: bytes, value: bytes | memoryview) -> int:
    return zlib.crc32(value, zlib.crc32(b"%b\0%b\0" % (owner, key)))
