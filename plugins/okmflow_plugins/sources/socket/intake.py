"""The three ways in which senders come: we accept them, we connect, or datagrams arrive.

Each loop runs until `IntakeOver`, and gives its connections to a task group that outlives it,
because they still have acks to send.
"""

import logging
import socket
from contextlib import suppress
from pathlib import Path

import anyio
from anyio.abc import TaskGroup

from okmflow.formats import Ending
from okmflow.plugin import Changes, back_off, network_trouble
from okmflow_plugins.sources.socket.address import Address
from okmflow_plugins.sources.socket.connection import Connection, ConnectionSetup, after_token
from okmflow_plugins.sources.socket.endpoints import connected, dropped_by_system, has_unread
from okmflow_plugins.sources.socket.inbox import IntakeOver, Sender
from okmflow_plugins.sources.socket.wire import Wire

log = logging.getLogger("okmflow")

MAX_RECONNECT_DELAY = 10.0
DATAGRAM_BACKLOG_BYTES = 8 << 20
"""Larger than the inbox's own capacity, because UDP senders cannot be slowed down."""
_MAX_DATAGRAM_BYTES = 65536
_DATAGRAMS_PER_TURN = 256


class Acceptor:
    """Serves a limited number of clients. The rest wait in the system's queue, losing nothing."""

    def __init__(
        self, address: Address, limit: int, setup: ConnectionSetup, tasks: TaskGroup
    ) -> None:
        self._address = address
        self._limit = limit
        self._setup = setup
        self._tasks = tasks
        self._open = self._accepted = 0
        self._changes = Changes()
        self._count_open(0)
        setup.context.count("connections_refused", 0)

    async def run(self, listener: socket.socket) -> None:
        try:
            await self._accept_all(listener)
        except IntakeOver:
            with suppress(OSError):
                listener.accept()[0].close()
                self._setup.warn_of_loss("the run stopped while clients waited to be served")
            raise

    async def _accept_all(self, listener: socket.socket) -> None:
        inbox, context = self._setup.inbox, self._setup.context
        while True:
            await inbox.turn()
            if self._open >= self._limit:
                context.warn(f"reached `max_connections` ({self._limit}); new clients must wait.")
                with inbox.until_stopped():
                    await self._changes.until(lambda: self._open < self._limit)
                continue
            try:
                sock, name = listener.accept()
            except BlockingIOError:
                await inbox.readable(listener)
            except OSError as error:  # out of file descriptors, or the client has left already
                context.warn(f"could not accept a client ({network_trouble(error)}).")
                await anyio.sleep(0.1)
            else:
                self._accepted += 1
                self._count_open(+1)
                connection = Connection(Wire(sock, inbox), self._origin(name), self._setup)
                self._tasks.start_soon(self._serve, connection)

    def _origin(self, name: object) -> str:
        if isinstance(name, tuple):
            return str(Address("tcp", *name[:2]))
        return f"{self._address}#{self._accepted}"  # Unix clients have no address

    async def _serve(self, connection: Connection) -> None:
        await connection.run()
        self._count_open(-1)

    def _count_open(self, change: int) -> None:
        self._open += change
        self._setup.context.gauge("connections", self._open)
        self._changes.announce()


async def keep_connected(
    address: Address, folder: Path, setup: ConnectionSetup, tasks: TaskGroup
) -> None:
    async def serve(connection: Connection, done: anyio.Event) -> None:
        await connection.run()
        done.set()

    setup.context.count("retries", 0)
    delays = back_off(MAX_RECONNECT_DELAY)
    while True:
        with setup.inbox.until_stopped():
            try:
                wire = Wire(await connected(address, folder), setup.inbox)
            except OSError as error:
                trouble = network_trouble(error)
                setup.context.warn(f"cannot connect to {address} ({trouble}); retrying.")
            else:
                log.info("connected to %s", address)
                connection, done = Connection(wire, str(address), setup), anyio.Event()
                tasks.start_soon(serve, connection, done)
                await done.wait()
                log.info("the connection to %s ended; reconnecting", address)
                if connection.received:  # a server that accepts and hangs up has not recovered
                    delays = back_off(MAX_RECONNECT_DELAY)
            await anyio.sleep(next(delays))
            setup.context.count("retries")


class DatagramReceiver:
    """Reads a UDP socket as one sequence of lines, and counts what it cannot keep."""

    def __init__(self, sock: socket.socket, setup: ConnectionSetup) -> None:
        self._socket = sock
        self._setup = setup
        self._system_drops = 0
        for counter in ("datagrams_dropped", "datagrams_refused"):
            setup.context.count(counter, 0)

    async def run(self) -> None:
        inbox = self._setup.inbox
        sender = inbox.admit(str(Address("udp", *self._socket.getsockname()[:2])))
        try:
            while True:
                await inbox.turn()
                exhausted = self._read_some(sender)
                drops = dropped_by_system(self._socket)
                self._count_dropped(drops - self._system_drops)
                self._system_drops = drops
                if exhausted:
                    await inbox.readable(self._socket)
        finally:
            inbox.end(sender, Ending.CLOSED)
            if has_unread(self._socket):
                self._setup.warn_of_loss("the run stopped before it had read every datagram")

    def _read_some(self, sender: Sender) -> bool:
        """Return whether the socket is empty."""
        for _ in range(_DATAGRAMS_PER_TURN):
            try:
                self._take(sender, self._socket.recv(_MAX_DATAGRAM_BYTES))
            except BlockingIOError:
                return True
        return False

    def _take(self, sender: Sender, datagram: bytes) -> None:
        inbox, token = self._setup.inbox, self._setup.token
        lines = datagram if token is None else after_token(datagram, token)
        if lines is None:
            self._setup.context.count("datagrams_refused")
            self._setup.context.warn("ignored a datagram whose first line is not the token.")
        elif inbox.waiting_bytes >= DATAGRAM_BACKLOG_BYTES:
            self._count_dropped(1)
        elif lines:
            inbox.put(sender, lines if lines.endswith(b"\n") else lines + b"\n")

    def _count_dropped(self, datagrams: int) -> None:
        if datagrams > 0:
            self._setup.context.count("datagrams_dropped", datagrams)
            self._setup.context.warn(
                "datagrams came faster than they could be taken; some are lost."
            )
