"""The part store on a local disk: a hidden folder of files, each published by a rename."""

import errno
import filecmp
import os
import re
import shutil
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

from filelock import BaseFileLock, FileLock, Timeout

from okmflow.errors import RunError
from okmflow.storage.flushing import Flusher, WriteQueue
from okmflow.storage.local import LocalLocation, make_folder, replace, sync
from okmflow.storage.parts import PartStore, Staging

# The staging folder holds these beside the staged files.
_LOCK, _KEEP, _VERSION = "lock", "keep", "version"
_STAGING = re.compile(r"\..*\.okmflow-[0-9a-f]+")
_LOCK_SECONDS = 5  # long enough for another run's `sweep` to look


class LocalPartStore(PartStore):
    def __init__(
        self, folder: Path, owner: str, keeper: str | None, home: Path | None, label: str
    ) -> None:
        self._folder, self._owner, self._keeper = folder, owner, keeper
        self._home = home and home.resolve()
        self._places = [folder / _hidden(label, owner)]
        """Where the staging folder can be, best first."""
        # Staging beside the folder keeps it clean, for Polars and for whoever empties it. But it
        # must not leave the pipeline's own folder, which may be moved.
        if self._home and not self._home.is_relative_to(folder):
            self._places.insert(0, folder.with_name(_hidden(folder.name, owner)))
        self._probe = folder / f".{owner}.tmp"
        self._lock: BaseFileLock | None = None
        self._writes, self._flusher = WriteQueue(), Flusher()
        self._synced_names: set[str] = set()
        self._version: int | None = None

    @property
    def _staging(self) -> Path:
        if self._lock:
            return Path(self._lock.lock_file).parent
        return next(filter(Path.is_dir, self._places), self._places[0])

    def create(self) -> None:
        if self._folder.exists() and not self._folder.is_dir():
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(self._folder))
        make_folder(self._folder)

    def published(self, *, recursive: bool = False) -> list[str]:
        if recursive:
            return [file.key for file in LocalLocation(self._folder).list(recursive=True)]
        return sorted(
            path.name for path in self._folder.glob("*") if not _STAGING.fullmatch(path.name)
        )

    def staged(self) -> Staging:
        self._writes.join()
        place, files = self._staging, {}
        for path in place.glob("*.tmp"):
            with suppress(FileNotFoundError):  # a worker has given it up
                files[path.name] = path.stat().st_size
        version = _note(place / _VERSION)
        is_own = _note(place / _KEEP) in ("", self._keeper)
        moves_along = self._home is not None and place.is_relative_to(self._home)
        number = int(version) if version.isdecimal() else 0
        return Staging(str(place), place.is_dir(), files, number, not (is_own or moves_along))

    def open(self, name: str, *, published: bool = False) -> BinaryIO:
        self._writes.wait()
        return ((self._folder if published else self._staging) / name).open("rb")

    def hold(self) -> None:
        if self._lock:
            return
        if (place := self._staging).is_dir() or len(self._places) == 1:
            self._hold(place)
            return
        self.create()
        try:
            self._hold(place)
            (probe := place / "probe").touch()
            probe.replace(self._probe).unlink()
        except OSError:  # the place is read-only, or on another file system
            self.close()
            self._hold(self._places[-1])

    def _hold(self, place: Path) -> None:
        make_folder(place)
        lock = FileLock(place / _LOCK, thread_local=False)
        try:
            lock.acquire(timeout=_LOCK_SECONDS)
        except Timeout:
            raise RunError(
                f"{place} is in use by a run with a copy of this pipeline's state"
            ) from None
        self._lock, self.is_held = lock, True

    def stage(self, name: str, offset: int, piece: bytes) -> None:
        self._writes.add(
            partial(self._write, self._staging / name, offset, bytes(piece)), len(piece)
        )

    def _write(self, path: Path, offset: int, piece: bytes) -> None:
        with path.open("r+b" if offset else "wb") as file:
            if (size := file.seek(0, os.SEEK_END)) < offset:
                raise FileNotFoundError(f"{path} has been cut short")
            if size > offset:
                file.truncate(file.seek(offset))
            file.write(piece)
            self._flusher.wrote(path, file.fileno(), len(piece))

    def sync(self, names: Collection[str]) -> None:
        self._writes.wait()
        self._flusher.wait()
        for name in names:
            sync(self._staging / name)
        if not self._synced_names.issuperset(names):
            if self._keeper:
                (self._staging / _KEEP).write_text(self._keeper, "ascii")
            sync(self._staging)
            self._synced_names = set(names)

    def publish(
        self,
        parts: Mapping[str, str],
        *,
        replacing: Collection[str] = (),
        version: int | None = None,
    ) -> None:
        if self._lock and version not in (None, self._version):
            # Never synced, so it may lag. Not truncated either, which makes ext4 flush it.
            descriptor = os.open(self._staging / _VERSION, os.O_WRONLY | os.O_CREAT, 0o666)
            with os.fdopen(descriptor, "wb") as file:
                file.write(b"%020d" % (version or 0))
            self._version = version
        if parts or replacing:
            self.create()
        if removed := set(replacing).difference(parts.values()):
            for name in removed:
                (self._folder / name).unlink(missing_ok=True)
            for folder in self._folders_of(removed):
                with suppress(OSError):  # it holds other files, or has gone already
                    folder.rmdir()
                with suppress(FileNotFoundError):
                    sync(folder)
            sync(self._folder)
        if parts and self._lock:
            folders = self._folders_of(parts.values())
            for name, part in parts.items():
                self._move(self._staging / name, self._folder / part, part in replacing)
            for folder in filter(Path.is_dir, folders):
                sync(folder)
            sync(self._folder)
            sync(self._staging)

    def _folders_of(self, names: Collection[str]) -> list[Path]:
        """Those that lead to the named files, the deepest first."""
        below = {folder for name in names for folder in Path(name).parents[:-1]}
        return [self._folder / folder for folder in sorted(below, reverse=True)]

    def _move(self, source: Path, target: Path, may_replace: bool) -> None:
        if not source.exists():
            return
        if not target.exists():
            if not target.parent.is_dir():
                make_folder(target.parent)
            source.rename(target)
        elif may_replace or filecmp.cmp(source, target, shallow=False):
            replace(source, target)
        else:
            raise RunError(
                f"{target} holds other rows than this job has staged under that name, so "
                "a copy of the job wrote it. Rename it, and run again."
            )

    def discard(self, names: Collection[str]) -> None:
        for path in map(self._staging.joinpath, names):
            self._writes.join()  # or one might make its file anew
            self._flusher.join()  # Windows removes no file that is open
            if path.is_dir():  # in the first release, workers had a folder of their own
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink(missing_ok=True)

    def sweep(self, *, fresh: bool = False) -> None:
        with suppress(OSError):
            self._probe.unlink()
        for own in self._places:
            siblings = re.compile(re.escape(own.name.removesuffix(self._owner)) + "[0-9a-f]+")
            with suppress(OSError):
                for path in list(own.parent.iterdir()):
                    if siblings.fullmatch(path.name) and path != own:
                        with suppress(OSError), FileLock(path / _LOCK, blocking=False):
                            keep = path / _KEEP
                            if not keep.exists() or (fresh and _note(keep) == self._keeper):
                                shutil.rmtree(path)

    def close(self) -> None:
        self._writes.join()
        self._flusher.join()
        if self._lock:
            if not self.staged().files:
                shutil.rmtree(self._staging, ignore_errors=True)
            self._lock.release()
            self._lock, self.is_held = None, False


def _hidden(label: str, owner: str) -> str:
    return f".{label[:50]}.okmflow-{owner}"  # 50 characters leave room within 255 bytes


def _note(path: Path) -> str:
    with suppress(FileNotFoundError, NotADirectoryError):
        return path.read_text("ascii", "replace")
    return ""
