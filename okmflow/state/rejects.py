"""Rejected rows, as JSON Lines files under `rejects/`, each row exactly once.

New lines are committed inside the checkpoint, with the place where they belong, and only then
written there. Writing them a second time, after a crash, gives the same file.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from okmflow.errors import RunError
from okmflow.plugin import Entries, Reject
from okmflow.state.folder import set_aside
from okmflow.storage import Location, make_folder, sync


class RejectLog(ABC):
    folder: Path | Location
    _file_bytes: ClassVar[int]
    """The size from which a file is not added to."""

    def __init__(self, state: Entries) -> None:
        self._state = state
        self._end: int | None = None  # each run starts a file of its own

    def prepare(self, rejects: Sequence[Reject]) -> None:
        if not rejects:
            return
        if self._end is None or self._end >= self._file_bytes:
            self._state["file"] = b"%d" % (int(self._state.get("file", b"0")) + 1)
            self._end = 0
        self._state["offset"] = b"%d" % self._end
        self._state["lines"] = b"".join(map(_line, rejects))
        self._end += len(self._state["lines"])

    def publish(self) -> None:
        if "lines" not in self._state:
            return
        name = self._name(int(self._state["file"]))
        try:
            start = self._write(name, int(self._state["offset"]), self._state["lines"])
        except OSError as error:
            reason = error.strerror or error
            raise RunError(
                f"cannot write rejected rows to {self.folder / name}: {reason}"
            ) from error
        self._end = start + len(self._state.pop("lines"))

    def copy_from(self, other: "RejectLog") -> None:
        """Take another log's published files as the first ones."""
        source = Location.of(other.folder)
        names = [file.key for file in source.list() if file.key.endswith(".jsonl")]
        for number, name in enumerate(names, 1):
            self._write(self._name(number), 0, (source / name).read())
        self._state["file"] = b"%d" % len(names)

    def set_aside(self) -> None:
        """Keep an earlier state's rejects apart from a fresh start's. They may be the only copy."""
        try:
            self._move_aside()
        except OSError as error:
            raise RunError(f"cannot move {self.folder} aside: {error.strerror or error}") from error

    @abstractmethod
    def _name(self, number: int) -> str: ...

    @abstractmethod
    def _write(self, name: str, offset: int, lines: bytes) -> int:
        """End a file with these lines, and say at which offset they start."""

    @abstractmethod
    def _move_aside(self) -> None: ...


class LocalRejectLog(RejectLog):
    """In a local state folder."""

    folder: Path
    _file_bytes = 64 * 2**20

    def __init__(self, state_folder: Path, state: Entries) -> None:
        super().__init__(state)
        self.folder = state_folder / "rejects"

    def _name(self, number: int) -> str:
        return f"{number:06}.jsonl"

    def _write(self, name: str, offset: int, lines: bytes) -> int:
        make_folder(self.folder)
        with (self.folder / name).open("ab") as file:
            # Someone may have emptied or removed the file, having dealt with its rows.
            start = min(file.tell(), offset)
            file.truncate(start)
            file.write(lines)
            file.flush()
            sync(file.fileno())
        sync(self.folder)
        return start

    def _move_aside(self) -> None:
        if self.folder.exists():
            set_aside(self.folder)


def _line(reject: Reject) -> bytes:
    fields = {name: getattr(reject, name) for name in Reject.__match_args__}
    return json.dumps(fields).encode() + b"\n"
