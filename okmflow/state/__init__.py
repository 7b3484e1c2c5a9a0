"""The state folder on disk: the checkpoint, its lock and the rejected rows."""

from okmflow.state.lock import locked
from okmflow.state.rejects import RejectLog
from okmflow.state.store import Saved, Store, UnreadableCheckpointError

__all__ = ["RejectLog", "Saved", "Store", "UnreadableCheckpointError", "locked"]
