"""A connected socket as an anyio byte stream, which TLS can wrap."""

import socket
from contextlib import suppress

import anyio
from anyio.abc import ByteStream

from okmflow_plugins.sources.socket.endpoints import tune
from okmflow_plugins.sources.socket.inbox import Inbox

CHUNK_BYTES = 128 << 10


class Wire(ByteStream):
    """Has no buffer: unread bytes stay with the system, whose flow control slows the sender."""

    def __init__(self, sock: socket.socket, inbox: Inbox) -> None:
        tune(sock)
        self.socket = sock
        self._inbox = inbox
        self._sending = anyio.Lock(fast_acquire=True)  # TLS also sends while it receives
        self.at_end = False

    async def receive(self, max_bytes: int = CHUNK_BYTES) -> bytes:
        await self._inbox.turn()
        while True:
            try:
                chunk = self.socket.recv(max_bytes)
            except BlockingIOError:
                if self._inbox.next_take > anyio.current_time():
                    await anyio.sleep_until(self._inbox.next_take)
                else:
                    await self._inbox.readable(self.socket)
            else:
                if not chunk:
                    self.at_end = True
                    raise anyio.EndOfStream
                return chunk

    async def send(self, item: bytes) -> None:
        async with self._sending:
            while item:
                try:
                    item = item[self.socket.send(item) :]
                except BlockingIOError:
                    await anyio.wait_writable(self.socket)

    async def send_eof(self) -> None:
        self.socket.shutdown(socket.SHUT_WR)

    async def aclose(self) -> None:
        # Closing over unread bytes sends a reset, which may overtake our last line.
        with suppress(OSError):
            await self.send_eof()
            self.socket.recv(CHUNK_BYTES)
        self.socket.close()
