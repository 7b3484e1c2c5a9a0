"""All that the command says on stderr, as text for people or as JSON lines for log collectors."""

import json
import logging
import os
import sys
from datetime import UTC, datetime
from typing import Literal

from okmflow.spelling import counted
from okmflow.tables import printable

LogFormat = Literal["text", "json"]

log = logging.getLogger("okmflow")


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        lines = map(printable, record.getMessage().strip("\n").split("\n"))
        if record.levelno >= logging.ERROR:  # each line is a mistake of its own
            return "\n".join(line if line.startswith(" ") else prefix + line for line in lines)
        return prefix + "\n".join(lines)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "message": record.getMessage(),
        }
        if summary := getattr(record, "summary", None):
            entry["summary"] = summary
        return json.dumps(entry)


class _Stderr(logging.Handler):
    """Looks up `sys.stderr` each time, because the progress bar stands in for it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except OSError:  # nobody is listening, which is no reason to stop the rows
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)


def log_to_stderr(log_format: LogFormat) -> None:
    handler = _Stderr()
    handler.setFormatter(_Json() if log_format == "json" else _Text())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    log.setLevel(logging.INFO)


def rows(count: int) -> str:
    return counted(count, "row")
