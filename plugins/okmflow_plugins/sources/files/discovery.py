"""Which files the `path` option means right now. Opens none of them, and stats each once."""

import fnmatch
import os
import re
import stat
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from operator import attrgetter
from pathlib import Path, PurePath

from okmflow_plugins.sources.files.content import Stamp

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_ALL_BELOW = ("**", "*")
_NOT_DATA = {"thumbs.db", "desktop.ini", "lost+found"}
_NOT_DATA_ENDINGS = (
    "~",
    ".tmp",
    ".part",
    ".partial",
    ".crdownload",
    ".crc",
    ".yaml",
    ".yml",
    ".md",
)
_HIDDEN_TABLE = re.compile(
    r"_.*\.(csv|tsv|jsonl|ndjson|parquet)(\.(gz|zst|bz2|xz))?", re.IGNORECASE
)


@dataclass
class Listing:
    """Files go by their path from the pipeline's folder, with forward slashes."""

    files: dict[str, Stamp] = field(default_factory=dict)
    folders: dict[str, Stamp] = field(default_factory=dict)
    """Those that were searched, by their real paths."""
    named: set[str] = field(default_factory=set)
    """The files that were given by a plain path."""
    missing: list[str] = field(default_factory=list)
    """Plain paths at which there is nothing."""
    empty: dict[str, str] = field(default_factory=dict)
    """Each folder or glob that matched no file, and the prefix its files' names would have."""
    unreadable: list[str] = field(default_factory=list)
    """What could not be listed, and why."""
    own_files: bool = False
    """Whether the pipeline's own output or state was passed over."""
    hidden_tables: list[str] = field(default_factory=list)
    """Files such as `_a.csv`, which were passed over but may well be data."""
    delta_tables: list[str] = field(default_factory=list)
    """Folders with a Delta Lake log."""
    seconds: float = 0.0


def discover(patterns: Sequence[str], folder: Path, own_paths: Iterable[Path]) -> Listing:
    """List the files that match, each once, however many patterns or links lead to it."""
    started, search = time.monotonic(), _Search(folder, own_paths)
    for pattern in patterns:
        search.add(pattern)
    search.listing.seconds = time.monotonic() - started
    return search.listing


def _is_hidden(name: str) -> bool:
    """Hadoop's rule, which Spark and pyarrow follow. `_key=value` is a partition, though."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _may_be_data(name: str) -> bool:
    lower = name.lower()
    return not (
        _is_hidden(name)
        or name.startswith("~$")  # Excel's lock file
        or lower.endswith(_NOT_DATA_ENDINGS)
        or lower in _NOT_DATA
    )


@cache
def _test_for(part: str) -> Callable[[str], bool]:
    """Whether a name matches one part of a pattern."""
    if part == "*":
        return _may_be_data
    match = re.compile(fnmatch.translate(part)).match

    def test(name: str) -> bool:
        if name.startswith(".") and not part.startswith("."):
            return False
        if match(name) or name == part:
            return True
        # An extension's case says nothing about a file: `*.csv` means DATA.CSV too.
        stem, dot, extension = name.rpartition(".")
        return bool(
            match(stem + dot + extension.lower()) or (part[0] == "*" and match(name.lower()))
        )

    return test


def _redirected_output() -> set[tuple[int, int]]:
    """The files that stdout and stderr go to, as after `>> job.log`, by inode and device."""
    files = set()
    for descriptor in (1, 2):
        with suppress(OSError):
            if stat.S_ISREG((status := os.fstat(descriptor)).st_mode) and status.st_ino:
                files.add((status.st_ino, status.st_dev))
    return files


class _Search:
    def __init__(self, folder: Path, own_paths: Iterable[Path]) -> None:
        self._folder = folder.resolve()
        self._own = {os.path.realpath(path) for path in own_paths}
        self._redirected = _redirected_output()
        self.listing = Listing()
        self._names: dict[str, str] = {}
        """Each kept file's name, by its real path."""
        self._links: set[str] = set()
        self._visited: set[tuple[str, tuple[str, ...]]] = set()
        self._found = 0

    def add(self, pattern: str) -> None:
        root, parts = self._split(pattern)
        name = self._name(root)
        prefix = "" if name == "." else f"{name}/"
        path = self._folder / root
        found = self._found
        self._visited.clear()
        try:
            status = path.stat()
        except (FileNotFoundError, NotADirectoryError):
            if not parts and not pattern.endswith(("/", os.sep)):
                self.listing.missing.append(pattern)
                return
        except OSError as error:
            self.listing.unreadable.append(f"{pattern}: {error.strerror}")
            return
        else:
            real = os.path.realpath(path)
            if self._is_own(real):
                self.listing.own_files = True
            elif stat.S_ISDIR(status.st_mode):
                self._walk(real, status, prefix, parts or _ALL_BELOW)
            elif not stat.S_ISREG(status.st_mode):
                self.listing.unreadable.append(
                    f"{pattern}: it is a pipe or a device; pipe it to the `stdin` source instead"
                )
                return
            elif not parts:
                self.listing.named.add(name)
                self._keep(real, name, status, path.is_symlink())
        if self._found == found:
            self.listing.empty[pattern] = prefix

    def _is_own(self, real: str) -> bool:
        return real in self._own or any(str(above) in self._own for above in Path(real).parents)

    def _split(self, pattern: str) -> tuple[PurePath, tuple[str, ...]]:
        """The literal start of a pattern, and the rest. A name that exists is always literal."""
        parts = Path(os.path.expanduser(pattern)).parts  # noqa: PTH111 (keeps `~$x` as it is)
        for index, part in enumerate(parts):
            if _WILDCARD.search(part) and not os.path.lexists(
                self._folder.joinpath(*parts[: index + 1])
            ):
                rest = parts[index:]
                return PurePath(*parts[:index]), (*rest, "*") if rest[-1] == "**" else rest
        return PurePath(*parts), ()

    def _name(self, root: PurePath) -> str:
        if root.is_absolute() and root.drive == self._folder.drive:
            real = Path(root.parent).resolve() / root.name
            root = PurePath(os.path.relpath(real, self._folder))
        return root.as_posix()

    def _walk(
        self, folder: str, found: os.stat_result, prefix: str, parts: tuple[str, ...]
    ) -> None:
        """Keep the files that `parts` match in `folder`, which is a real path."""
        if (folder, parts) in self._visited:  # links can form a loop
            return
        self._visited.add((folder, parts))
        self.listing.folders.setdefault(folder, Stamp.of(found))
        deep = parts[0] == "**"
        matches, rest = _test_for(parts[deep]), parts[deep + 1 :]
        for entry in self._entries(folder, prefix):
            name = prefix + entry.name
            matched = matches(entry.name)
            if not matched and not (deep and _may_be_data(entry.name)):
                if entry.name == "_delta_log":
                    self.listing.delta_tables.append(prefix or "./")
                elif parts[deep:] == ("*",) and _HIDDEN_TABLE.fullmatch(entry.name):
                    self.listing.hidden_tables.append(name)
                continue
            is_link = entry.is_symlink()
            real = os.path.realpath(entry.path) if is_link else entry.path
            if real in self._own or (is_link and self._is_own(real)):
                self.listing.own_files = True
            elif (status := self._stat(entry, name)) is None:
                continue
            elif stat.S_ISDIR(status.st_mode):
                if matched and (rest or not deep):
                    self._walk(real, status, f"{name}/", rest or _ALL_BELOW)
                if deep and not _is_hidden(entry.name):
                    self._walk(real, status, f"{name}/", parts)
            elif stat.S_ISREG(status.st_mode) and matched and not rest:
                self._keep(real, name, status, is_link)

    def _entries(self, folder: str, prefix: str) -> list[os.DirEntry[str]]:
        try:
            with os.scandir(folder) as entries:
                return sorted(entries, key=attrgetter("name"))
        except FileNotFoundError:
            pass
        except OSError as error:
            self.listing.unreadable.append(f"{prefix or '.'}: {error.strerror}")
        return []

    def _stat(self, entry: os.DirEntry[str], name: str) -> os.stat_result | None:
        try:
            # On Windows, an entry's own stat has no inode.
            return os.stat(entry.path)  # noqa: PTH116
        except FileNotFoundError:  # a dangling link, or a file that has just been moved
            return None
        except OSError as error:
            self.listing.unreadable.append(f"{name}: {error.strerror}")
            return None

    def _keep(self, real: str, name: str, status: os.stat_result, is_link: bool) -> None:
        """A file's own name wins over a link such as `latest.csv`, which may move on."""
        if (status.st_ino, status.st_dev) in self._redirected:
            self.listing.own_files = True
            return
        self._found += 1
        if is_link:
            self._links.add(name)
        if (other := self._names.get(real)) is not None:
            if (other in self._links, other) <= (is_link, name):
                return
            self.listing.files.pop(other, None)
        self._names[real] = name
        self.listing.files[name] = Stamp.of(status)
