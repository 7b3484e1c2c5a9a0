"""What a run reports about itself."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass
class Summary:
    """The figures of one run, and of no earlier one."""

    status: Literal["running", "finished", "stopped", "failed"] = "running"
    rows_read: int = 0
    """Rows that the sources passed on or rejected."""
    rows_rejected: int = 0
    rows_unlabelled: int = 0
    """Rows that passed a clustering stage with null labels."""
    rows_written: dict[str, int] = field(default_factory=dict)
    """Rows given to each sink, by its name."""
    checkpoints: int = 0
    seconds: float = 0.0
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """What each component counted, by its name."""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    rejects: str | None = None
    """The folder that holds this run's rejected rows, if it stored any."""
    error: str | None = None
