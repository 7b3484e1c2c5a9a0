"""A hidden folder where files are written, until a rename makes each of them appear whole."""

import errno
import os
import re
import secrets
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
from filelock import FileLock, Timeout

from okmflow.plugin import RunError

_LOCK = "lock"
_KEEP = "keep"
_STAGED = "*.tmp"


class Staging:
    """One writer's staging folder for `target`. It is created when first needed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path / _LOCK, thread_local=False)

    @staticmethod
    def path_for(target: Path, owner: str) -> Path:
        """Beside the target, and named after it."""
        return target.with_name(_prefix(target) + owner)

    def hold(self) -> None:
        """Create the folder, and tell other runs that it is in use."""
        if not self._lock.is_locked:
            make_folder(self.path)
            try:
                self._lock.acquire(timeout=5)  # long enough for another run's `sweep` to look
            except Timeout:
                raise RunError(
                    f"{self.path} is in use by a run with a copy of this pipeline's state"
                ) from None

    def new_file(self) -> Path:
        """A name that no other attempt has, so that a stale file can never pass for this one."""
        self.hold()
        return self.path / _STAGED.replace("*", secrets.token_hex(8))

    def make_durable(self, *, keep: bool) -> None:
        """Make the names durable. `keep` says that a checkpoint will depend on them."""
        if keep:
            (self.path / _KEEP).touch()
        sync(self.path)

    def discard(self, but: Collection[str] = ()) -> None:
        """Remove the staged files, except those named."""
        if self._lock.is_locked:
            for file in self.path.glob(_STAGED):
                if file.name not in but:
                    file.unlink()

    def release(self) -> None:
        """Let go of the folder, and remove it unless it holds staged files."""
        if self._lock.is_locked:
            if not any(self.path.glob(_STAGED)):
                shutil.rmtree(self.path, ignore_errors=True)
            self._lock.release()


def sweep(target: Path, *, kept_too_unless: str | None = None) -> None:
    """Remove the staging folders for `target` that killed runs left and no checkpoint needs.

    With `kept_too_unless`, only the checkpoints of owners that start with that text still count.
    """
    pattern = re.compile(re.escape(_prefix(target)) + "([0-9a-f]+)")
    with suppress(OSError):  # tidying up is never a reason to fail
        for path in list(target.parent.iterdir()):
            if match := pattern.fullmatch(path.name):
                replaced = kept_too_unless is not None and not match[1].startswith(kept_too_unless)
                with suppress(OSError), FileLock(path / _LOCK, blocking=False):
                    if replaced or not (path / _KEEP).exists():
                        shutil.rmtree(path)


def _prefix(target: Path) -> str:
    return f".{target.name[:50]}.okmflow-"  # 50 characters leave room within 255 bytes


def sync(path: Path) -> None:
    """Wait until a file's content, or a folder's list of names, is on the disk."""
    is_folder = path.is_dir()
    if is_folder and os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_RDWR)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if not (is_folder and error.errno == errno.EINVAL):  # some network file systems
            raise
    finally:
        os.close(descriptor)


def make_folder(path: Path) -> None:
    """Create a folder and its parents, durably."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(exist_ok=True)
        sync(path.parent)


@contextmanager
def explaining_failure(target: Path) -> Iterator[None]:
    """Turn a full disk, a missing permission and the like into a message for the user."""
    try:
        yield
    except (OSError, pa.ArrowException) as error:
        code = getattr(error, "errno", None)
        reason = os.strerror(code) if code else str(error)
        raise RunError(f"cannot write {target}: {reason}") from error
