"""What the source tells the user, kept short however many files there are."""

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from okmflow.formats import Unreadable
from okmflow_plugins.sources.files.content import ContentChanged
from okmflow_plugins.sources.files.settings import SourceSettings

_MOST_OF_A_KIND = 10


class Unfinished(Exception):
    """A file is still being written. The message says how that shows."""


class Damaged(Exception):
    """A compressed file cannot be decoded from here on. The message follows its name."""


FILE_PROBLEMS = (OSError, ContentChanged, Damaged, Unfinished, Unreadable)
"""What sets one file aside, and leaves the others to be read."""


class Messages:
    def __init__(self, settings: SourceSettings) -> None:
        self._context = settings.context
        self._follow = settings.follow
        self._absolute = any(each[0] == "~" or Path(each).anchor for each in settings.patterns)
        self._told: Counter[str] = Counter()
        self._noted: Counter[str] = Counter()
        self._last_problem = ("", "")

    def shown(self, name: str) -> str:
        """A file's name as the user knows it."""
        if self._absolute and name.startswith("../"):
            name = os.path.normpath(self._context.pipeline_folder.resolve() / name)
        return name.encode(errors="surrogateescape").decode(errors="replace")

    def warn(self, kind: str, message: str) -> None:
        _limited(self._told, self._context.warn, kind, message)

    def note(self, kind: str, message: str) -> None:
        _limited(self._noted, self._context.note, kind, message)

    def fail(self, message: str) -> None:
        _limited(self._noted, self._context.fail_at_end, "could not be read", message)
        if self._follow:  # the end may be days away
            self.warn("could not be read", message)

    def problem(self, name: str, error: Exception) -> None:
        """Report one of `FILE_PROBLEMS`."""
        if self._last_problem == (name, repr(error)):  # each span of a file meets it again
            return
        self._last_problem, name = (name, repr(error)), self.shown(name)
        if isinstance(error, Unfinished):
            self._postpone("are still being written", f"{name} {error}")
        elif isinstance(error, ContentChanged | FileNotFoundError):
            self._postpone("changed in the meantime", f"{name} changed or vanished during the run")
        elif isinstance(error, OSError):
            self.fail(f"{name} could not be read: {error.strerror or error}")
        else:
            self.fail(f"{name} {error}" if isinstance(error, Damaged) else str(error))

    def _postpone(self, kind: str, message: str) -> None:
        if self._context.durable or self._follow:
            self.warn(kind, f"{message}. What is unread of it is left for later.")
        else:  # without state there is no later
            self.fail(f"{message}, so it was not read in full.")

    def detected(self, names_by_layout: dict[str, list[str]]) -> None:
        for description, names in names_by_layout.items():
            others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
            if not (self._follow and self._noted[description]):
                self._noted[description] = 1
                self.note("have other layouts", f"{self.shown(names[0])}{others}: {description}")

    def unused_log(self, folder: str, table: str) -> None:
        advice = "Export it to plain Parquet first."
        if table == "a Delta table":
            advice = (
                "To read it as its table, use a source of `type: delta`, or give `okmflow explore` "
                "that folder alone."
            )
        self.warn(
            "are in tables with a log",
            f"{self.shown(folder)} is {table}, whose log is not used: rows that it has deleted, "
            f"rewritten or never committed are read too. {advice}",
        )
        # By the end of a run, the warning may have scrolled away.
        self.note(
            "were read without their logs",
            f"{self.shown(folder)} was read without its log, so rows may be stale or doubled.",
        )

    def went_unread(self, name: str) -> None:
        self.warn(
            "went before they were read",
            f"{self.shown(name)} was removed or overwritten before all of it was read.",
        )

    def skipped(self, origin: str, count: int) -> None:
        if count:
            lines = f"{count:,} line{'s' * (count != 1)} of later headers and their titles"
            self.note("repeat their header", f"{origin}: skipped {lines}")

    def begin_plan(self) -> None:
        self._told.clear()  # so that a long `follow` does not fall silent
        self._last_problem = ("", "")


def _limited(told: Counter[str], tell: Callable[[str], None], kind: str, message: str) -> None:
    told[kind] += 1
    if told[kind] <= _MOST_OF_A_KIND:
        tell(message)
    elif told[kind] == _MOST_OF_A_KIND + 1:
        tell(f"more files {kind}; only the first {_MOST_OF_A_KIND} are named")
