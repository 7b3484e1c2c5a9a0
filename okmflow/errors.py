"""The errors okmflow raises, divided by who must act. Each knows its exit code."""

import shlex
import shutil
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from importlib.util import find_spec
from typing import ClassVar, Self


@dataclass(frozen=True)
class Problem:
    """One thing that is wrong, in parts, so that each command can word it for its own user."""

    text: str
    component: str = ""
    """What it concerns, such as `source files-1` or `the files source`."""
    option: str = ""
    """The component's option that is at fault, such as `delimiter`."""
    place: str = ""
    """Where that is written, such as `pipeline.yaml:3`."""

    def __str__(self) -> str:
        subject = f"{self.option!r} of {self.component}" if self.option else self.component
        return ": ".join(filter(None, [self.place, subject, self.text]))


class OkmflowError(Exception):
    """An error whose message is written for the user, and shown without a traceback.

    Examples:
        >>> import okmflow
        >>> try:
        ...     okmflow.run({"sources": [{"type": "generate"}]})
        ... except okmflow.OkmflowError as error:
        ...     print(error.exit_code, error)
        2 pipeline['sinks']: the pipeline needs 'sinks'.
    """

    exit_code: ClassVar[int] = 1
    """What the command exits with."""
    problems: tuple[Problem, ...] = ()
    """What the message says, in parts. Empty if the error was made from plain text."""

    @classmethod
    def of(cls, *problems: Problem) -> Self:
        """The error whose message has a line for each of `problems`."""
        error = cls("\n".join(map(str, problems)))
        error.problems = problems
        return error


class PipelineError(OkmflowError):
    """The pipeline or the command is wrong, and its author must change it."""

    exit_code = 2


class RunError(OkmflowError):
    """The run failed on its data, a disk or a service. The last checkpoint is still good."""


class StateLockedError(OkmflowError):
    """Another run holds the state. Nobody need act: try again later."""

    exit_code = 75  # EX_TEMPFAIL in sysexits.h


class OutputClosed(Exception):
    """Raised by a sink whose reader has left, as `| head` does, to end the run quietly.

    No further checkpoint is taken, so the next run offers the undelivered rows again.
    """


def problems_of(error: Exception) -> tuple[Problem, ...]:
    """Any error's message in parts, of which plain text makes one."""
    parts = error.problems if isinstance(error, OkmflowError) else ()
    return parts or (Problem(str(error)),)


def first_error(error: BaseException) -> BaseException:
    """Task groups wrap an error once for each level. The first leaf is the cause."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def missing_extra(purpose: str, extra: str) -> PipelineError:
    """The error for a feature whose optional dependencies are not installed.

    The command names this interpreter, which has okmflow already, so that no index need have it.

    Args:
        purpose: What needs the extra, as the subject of a sentence.
        extra: One of okmflow's extras.

    Examples:
        >>> str(missing_extra("a report", "report")).split(".")[0]
        "a report needs the 'report' extra"
    """
    command = install_command(f"okmflow[{extra}]", sys.executable)
    return PipelineError(f"{purpose} needs the '{extra}' extra. Install it with: {command}")


def install_command(requirement: str, python: str) -> str:
    """With pip, unless this environment has none, as one that uv has made."""
    python = shlex.quote(python)
    if find_spec("pip") or not shutil.which("uv"):
        return f'{python} -m pip install "{requirement}"'
    return f'uv pip install --python {python} "{requirement}"'


def suggest(wrong: str, valid: Iterable[str]) -> str:
    """A sentence that names the valid name nearest to `wrong`, or else lists them.

    Args:
        wrong: What the user wrote.
        valid: What it could have been. With none, the sentence is empty.

    Examples:
        >>> suggest("tmep", ["temp", "wind"])
        "Did you mean 'temp'?"
    """
    names = {name.casefold(): name for name in valid}
    if nearest := get_close_matches(wrong.casefold(), names, n=1):
        return f"Did you mean {names[nearest[0]]!r}?"
    return f"Choose from: {', '.join(names.values())}." if names else ""
