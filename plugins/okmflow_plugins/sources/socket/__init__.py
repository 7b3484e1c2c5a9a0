"""The `socket` source: lines from TCP, Unix and UDP sockets, acknowledged once they are durable.

`intake` finds senders, and each `connection` puts its bytes in the `inbox`. The `source` empties
it, parses, and later tells each sender how many of its lines a checkpoint has covered.
"""

from okmflow.plugin import hookimpl
from okmflow_plugins.sources.socket.source import SocketSource


@hookimpl
def okmflow_components() -> list[type[SocketSource]]:
    return [SocketSource]
