"""Which objects the `path` option means right now, by the same rules as for local files."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import takewhile
from pathlib import PurePosixPath

from okmflow.plugin import RunError
from okmflow.storage import FileInfo, Location, StoreError
from okmflow_plugins.sources.files.content import Stamp
from okmflow_plugins.sources.files.local.table_logs import LOG_FOLDERS
from okmflow_plugins.sources.files.messages import Messages
from okmflow_plugins.sources.files.planning.names import (
    ALL_BELOW,
    WILDCARD,
    is_hidden,
    is_partition,
    is_wanted,
    looks_like_table,
    matcher_for,
)
from okmflow_plugins.sources.files.settings import SourceSettings

# Each pass of a run then shares the copy of a file whose server has no ranges.
_location_of = lru_cache(maxsize=64)(Location.of)


class ObjectLister:
    """Objects go by their URL, without a password or a query."""

    def __init__(self, settings: SourceSettings, messages: Messages) -> None:
        self._settings = settings
        self._messages = messages
        self._own = tuple(f"{url}/" for url in settings.context.own_urls)
        self._web: dict[str, Location] = {}
        self._patterns: list[_KeyPattern] = []
        self._said: set[str] = set()
        self._is_first = True
        self.named: set[str] = set()
        """The objects that were given by a plain URL."""
        seen = Counter[str]()
        for pattern in dict.fromkeys(settings.patterns):
            if (name := str(location := _location_of(pattern))).startswith("http"):
                seen[name] += 1  # two addresses may differ only in their queries
                self._web[name + f" ({seen[name]})" * (seen[name] > 1)] = location
            else:
                self._patterns.append(_KeyPattern(name, pattern.endswith("/")))

    def location(self, name: str) -> Location:
        return self._web.get(name) or Location.of(name)

    def covers(self, name: str) -> bool:
        """Whether an object of this name would have been listed."""
        return name in self._web or any(each.covers(name) for each in self._patterns)

    def list(self) -> dict[str, Stamp]:
        try:
            found = [*self._on_the_web(), *(f for p in self._patterns for f in self._matching(p))]
        except OSError as error:
            raise RunError(str(error)) from None
        self._is_first = False
        # An empty object has no rows, and is often a console's marker for a folder.
        return {name: Stamp(file.size, 0, 0, file.version) for name, file in found if file.size}

    def _on_the_web(self) -> Iterator[tuple[str, FileInfo]]:
        for name, location in self._web.items():
            self.named.add(name)
            try:
                yield name, location.stat()
            except FileNotFoundError:
                if self._is_first:  # once following, files may come and go
                    raise RunError(f"there is no file {name}") from None

    def _matching(self, pattern: "_KeyPattern") -> Iterator[tuple[str, FileInfo]]:
        root, refusal, is_empty = Location.of(pattern.root), None, False
        if pattern.may_be_object:
            try:
                with suppress(FileNotFoundError):
                    if (file := root.stat()).size:
                        self.named.add(pattern.root)
                        yield pattern.root, file
                        return
                    is_empty = True  # an object without rows, or the marker of a folder
            except StoreError as error:  # a key that may read only below the prefix
                refusal = error
        if self._is_first:
            self._look_above_partitions(pattern.root)
        count, own = 0, ""
        for file in root.list(recursive=True):
            name, pattern.may_be_object = f"{pattern.root}/{file.key}", False
            if f"{name}/".startswith(self._own):
                own = " other than this pipeline's own output and state"
            elif _selects(pattern.parts, file.key.split("/")):
                count += 1
                yield name, file
            else:
                self._pass_over(name, pattern)
        if not count and refusal and pattern.may_be_object:
            raise refusal
        if not count and self._is_first:
            # A prefix exists only while it holds objects, so an empty one is no mistake.
            if pattern.may_be_object and PurePosixPath(pattern.root).suffix:
                if is_empty:
                    return
                raise RunError(f"there is no object {pattern.root}. End a prefix with /")
            self._settings.context.warn(f"no object matches {pattern.text}{own}")

    def _look_above_partitions(self, root: str) -> None:
        """The listing of a table's partition does not show the table's log."""
        table = "/".join(takewhile(lambda part: not is_partition(part), root.split("/")))
        with suppress(StoreError):  # a key that may read only below the prefix
            if table != root and any(Location.of(f"{table}/_delta_log").list()):
                self._messages.unused_log(f"{table}/", LOG_FOLDERS["_delta_log"])

    def _pass_over(self, name: str, pattern: "_KeyPattern") -> None:
        folder, _, base = name.rpartition("/")
        table, _, log = folder.rpartition("/")
        if log in LOG_FOLDERS and is_hidden(log):
            if table not in self._said:
                self._said.add(table)
                self._messages.unused_log(f"{table}/", LOG_FOLDERS[log])
        elif (
            self._is_first
            and is_hidden(base)
            and looks_like_table(base)
            and pattern.covers(f"{folder}/{base.lstrip('_')}")
        ):
            why = "its name starts with _; to read it, name it in `path`"
            self._messages.note("were passed over", f"{name} was passed over, as {why}")


class _KeyPattern:
    """The prefix to list, and the parts that the keys below it must match."""

    def __init__(self, text: str, is_prefix: bool) -> None:
        parts = text.split("/")
        first = next((n for n, part in enumerate(parts) if WILDCARD.search(part)), len(parts))
        self.text, self.root, rest = text, "/".join(parts[:first]), parts[first:]
        self.parts = (*rest, "*") if rest[-1:] == ["**"] else tuple(rest) or ALL_BELOW
        self.may_be_object = not (rest or is_prefix) and text.count("/") > 2

    def covers(self, name: str) -> bool:
        key = name.removeprefix(f"{self.root}/")
        return name == self.text or (key != name and _selects(self.parts, key.split("/")))


def _selects(parts: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a key, split at its slashes, matches. A folder that matches gives all below it."""
    deep = parts[0] == "**"
    part, rest, name, below = parts[deep], parts[deep + 1 :], names[0], names[1:]
    matched = matcher_for(part)(name)
    if not below:
        return matched and not rest
    wanted = is_wanted(name) or is_partition(name)
    matched = matched or (wanted and part == "*")
    if matched and (rest or not deep) and _selects(rest or ALL_BELOW, below):
        return True
    return deep and (matched or wanted) and not is_hidden(name) and _selects(parts, below)
