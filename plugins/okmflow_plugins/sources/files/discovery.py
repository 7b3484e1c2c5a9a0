"""Which files the `path` option means right now. Opens none of them, and stats each once."""

import fnmatch
import os
import re
import stat
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePath

from okmflow_plugins.sources.files.content import Stamp

_WILDCARD = re.compile(r"[*?]|\[.+\]")
_NOT_DATA = re.compile(
    r"~\$.*|.*(~|\.(tmp|part|partial|crdownload|crc|ya?ml|md))|thumbs\.db|desktop\.ini",
    re.IGNORECASE,
)


@dataclass
class Listing:
    """Files go by their path from the pipeline's folder, with forward slashes."""

    files: dict[str, Stamp] = field(default_factory=dict)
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


def discover(patterns: Sequence[str], folder: Path, own_paths: Iterable[Path]) -> Listing:
    """List the files that match, each once, however many patterns or links lead to it."""
    search = _Search(folder, own_paths)
    for pattern in patterns:
        search.add(pattern)
    return search.finish()


def _is_hidden(name: str) -> bool:
    """Hadoop's rule, which Spark and pyarrow follow. `_key=value` is a partition, though."""
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _matches(name: str, part: str) -> bool:
    if part == "*":
        return not _is_hidden(name) and not _NOT_DATA.fullmatch(name)
    if name.startswith(".") and not part.startswith("."):
        return False
    # An extension's case says nothing about a file: `*.csv` means DATA.CSV too.
    stem, dot, extension = name.rpartition(".")
    spellings = (name, stem + dot + extension.lower(), name.lower() if part[0] == "*" else name)
    return name == part or any(fnmatch.fnmatchcase(spelling, part) for spelling in spellings)


class _Search:
    def __init__(self, folder: Path, own_paths: Iterable[Path]) -> None:
        self._folder = folder.resolve()
        self._own = {os.path.realpath(path) for path in own_paths}
        self._listing = Listing()
        self._by_real_path: dict[str, tuple[bool, str, Stamp]] = {}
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
                self._listing.missing.append(pattern)
                return
        except OSError as error:
            self._listing.unreadable.append(f"{pattern}: {error.strerror}")
            return
        else:
            real = os.path.realpath(path)
            if any(str(parent) in self._own for parent in (Path(real), *Path(real).parents)):
                self._listing.own_files = True
            elif stat.S_ISDIR(status.st_mode):
                self._walk(real, prefix, parts or ("**", "*"))
            elif not stat.S_ISREG(status.st_mode):
                self._listing.unreadable.append(
                    f"{pattern}: it is a pipe or a device; pipe it to the `stdin` source instead"
                )
                return
            elif not parts:
                self._listing.named.add(name)
                self._keep(real, name, status, path.is_symlink())
        if self._found == found:
            self._listing.empty[pattern] = prefix

    def finish(self) -> Listing:
        self._listing.files = {name: stamp for _, name, stamp in self._by_real_path.values()}
        return self._listing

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

    def _walk(self, folder: str, prefix: str, parts: tuple[str, ...]) -> None:
        """Keep the files that `parts` match in `folder`, which is a real path."""
        if (folder, parts) in self._visited:  # links can form a loop
            return
        self._visited.add((folder, parts))
        deep = parts[0] == "**"
        part, *rest = parts[deep:]
        for entry in self._entries(folder, prefix):
            matched = _matches(entry.name, part)
            if not matched and not (deep and _matches(entry.name, "*")):
                continue
            real = os.path.realpath(entry.path) if entry.is_symlink() else entry.path
            name = prefix + entry.name
            if real in self._own:
                self._listing.own_files = True
            elif (status := self._stat(entry, name)) is None:
                continue
            elif stat.S_ISDIR(status.st_mode):
                if matched and (rest or not deep):
                    self._walk(real, f"{name}/", tuple(rest) or ("**", "*"))
                if deep and not _is_hidden(entry.name):
                    self._walk(real, f"{name}/", parts)
            elif stat.S_ISREG(status.st_mode) and matched and not rest:
                self._keep(real, name, status, entry.is_symlink())

    def _entries(self, folder: str, prefix: str) -> Iterator[os.DirEntry[str]]:
        try:
            with os.scandir(folder) as entries:
                yield from sorted(entries, key=lambda entry: entry.name)
        except FileNotFoundError:
            pass
        except OSError as error:
            self._listing.unreadable.append(f"{prefix or '.'}: {error.strerror}")

    def _stat(self, entry: os.DirEntry[str], name: str) -> os.stat_result | None:
        try:
            # On Windows, an entry's own stat has no inode.
            return os.stat(entry.path)  # noqa: PTH116
        except FileNotFoundError:  # a dangling link, or a file that has just been moved
            return None
        except OSError as error:
            self._listing.unreadable.append(f"{name}: {error.strerror}")
            return None

    def _keep(self, real: str, name: str, status: os.stat_result, is_link: bool) -> None:
        """A file's own name wins over a link such as `latest.csv`, which may move on."""
        self._found += 1
        candidate = (is_link, name, Stamp.of(status))
        self._by_real_path[real] = min(candidate, self._by_real_path.get(real, candidate))
