"""The life of one connection: TLS, the token, lines in and acks out.

Whatever the peer does ends here, so that it can harm no other connection.
"""

import hmac
import ssl
from codecs import BOM_UTF8
from contextlib import suppress
from dataclasses import dataclass

import anyio
from anyio.abc import ByteStream
from anyio.streams.tls import TLSStream

from okmflow.formats import Ending
from okmflow.plugin import Context, network_trouble
from okmflow_plugins.sources.socket.endpoints import has_unread
from okmflow_plugins.sources.socket.inbox import Inbox, IntakeOver, Sender
from okmflow_plugins.sources.socket.options import MAX_TOKEN_BYTES
from okmflow_plugins.sources.socket.wire import CHUNK_BYTES, Wire

HANDSHAKE_SECONDS = 10.0
FAREWELL_SECONDS = 0.5
_BROKEN = (OSError, anyio.BrokenResourceError, anyio.EndOfStream)


@dataclass(frozen=True, slots=True)
class ConnectionSetup:
    """What all of a source's connections share."""

    inbox: Inbox
    context: Context
    ack: bool
    token: bytes | None
    tls: ssl.SSLContext | None
    server_name: str | None
    """The host that we connected to. None when we are the server."""

    def warn_of_loss(self, cause: str) -> None:
        """With acks, senders know what to send again. Without, nobody would know."""
        if not self.ack:
            self.context.warn(f"{cause}, so lines that were sent may be lost.")


def after_token(data: bytes, token: bytes) -> bytes | None:
    """What follows the first line, if that is the token. The comparison takes constant time."""
    line, _, rest = data.partition(b"\n")
    return rest if hmac.compare_digest(line.removeprefix(BOM_UTF8).strip(), token) else None


class Connection:
    def __init__(self, wire: Wire, origin: str, setup: ConnectionSetup) -> None:
        self._wire = wire
        self._stream: ByteStream = wire
        self._setup = setup
        self._sender: Sender = setup.inbox.admit(origin)
        self._acked = 0
        self._can_send = True
        self.received = False
        """Whether the peer got as far as sending data."""

    async def run(self) -> None:
        """Serve the peer until it leaves and has its last ack, or until cancelled. Then close."""
        try:
            if await self._shake_hands():
                async with anyio.create_task_group() as tasks:
                    if self._setup.ack:
                        tasks.start_soon(self._send_acks)
                    await self._receive()
        finally:
            self._setup.inbox.end(self._sender, Ending.ABORTED)
            # The run's last checkpoint is acknowledged just before this task is cancelled.
            with anyio.move_on_after(FAREWELL_SECONDS, shield=True):
                await self._send_ack()
                await self._close_tls()
            await self._wire.aclose()

    async def _shake_hands(self) -> bool:
        try:
            with anyio.move_on_after(HANDSHAKE_SECONDS):
                await self._start_tls()
                if await self._exchange_token():
                    return True
                await self._send(b'{"error": "the first line must be the token"}\n')
                return self._fail("wrong token")
        except IntakeOver:
            self._check_all_read()
            return False
        except _BROKEN as error:
            return self._fail(network_trouble(error))
        return self._fail(f"not finished within {HANDSHAKE_SECONDS:g}s")

    def _fail(self, reason: str) -> bool:
        self._setup.context.count("connections_refused")
        self._setup.context.warn(f"closed a connection during its handshake ({reason}).")
        return False

    async def _start_tls(self) -> None:
        if self._setup.tls is not None:
            self._stream = await TLSStream.wrap(
                self._wire, hostname=self._setup.server_name, ssl_context=self._setup.tls
            )

    async def _exchange_token(self) -> bool:
        token = self._setup.token
        if token is None:
            return True
        if self._setup.server_name is not None:
            await self._stream.send(token + b"\n")
            return True
        data = b""
        while b"\n" not in data and len(data) < 2 * MAX_TOKEN_BYTES:
            data += await self._stream.receive(MAX_TOKEN_BYTES)
        if rest := after_token(data, token):
            self._setup.inbox.put(self._sender, rest)
            self.received = True
        return rest is not None

    async def _receive(self) -> None:
        inbox = self._setup.inbox
        try:
            while True:
                inbox.put(self._sender, await self._stream.receive(CHUNK_BYTES))
                self.received = True
                await inbox.room()
        except anyio.EndOfStream:
            truncated = self._setup.tls is not None and self._wire.at_end  # no close_notify
            inbox.end(self._sender, Ending.ABORTED if truncated else Ending.CLOSED)
        except IntakeOver:
            inbox.end(self._sender, Ending.ABORTED)
            self._check_all_read()
        except _BROKEN as error:
            inbox.end(self._sender, Ending.ABORTED)
            if self.received:  # or else it was a health check
                self._setup.warn_of_loss(f"a connection broke ({network_trouble(error)})")

    def _check_all_read(self) -> None:
        if has_unread(self._wire.socket):
            self._setup.warn_of_loss("the run stopped before it had read all that a client sent")

    async def _send_acks(self) -> None:
        """A peer that does not read holds up this task alone, and later gets the newest count."""
        sender = self._sender
        while self._can_send and not sender.settled:
            await sender.changes.until(lambda: sender.durable_lines > self._acked or sender.settled)
            await self._send_ack()

    async def _send_ack(self) -> None:
        if self._sender.durable_lines > self._acked:
            self._acked = self._sender.durable_lines
            await self._send(b'{"ack": %d}\n' % self._acked)

    async def _send(self, line: bytes) -> None:
        if self._can_send:
            self._can_send = False  # for good, if this line fails or is cut short
            with suppress(*_BROKEN):
                await self._stream.send(line)
                self._can_send = True

    async def _close_tls(self) -> None:
        if self._stream is not self._wire and self._can_send:
            with suppress(IntakeOver, *_BROKEN):
                await self._stream.aclose()
