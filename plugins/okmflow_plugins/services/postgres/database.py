"""One connection, used from worker threads, which is made anew when the server comes back."""

from __future__ import annotations

import selectors
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

import anyio

from okmflow.plugin import Context, PipelineError, RunError, back_off, missing_extra
from okmflow_plugins.services.postgres.options import PostgresOptions

if TYPE_CHECKING:
    import psycopg

T = TypeVar("T")

# Without these, a server that has vanished from the network would be waited for for hours.
_DEFAULTS = {
    "fallback_application_name": "okmflow",
    "connect_timeout": 10,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "keepalives_count": 3,
}
# Values travel as text, whose form must not depend on how the server or the role is set up.
_SESSION = """
    set timezone = 'UTC'; set datestyle = 'ISO'; set intervalstyle = 'iso_8601';
    set extra_float_digits = 3; set bytea_output = 'hex';
    set default_transaction_isolation = 'read committed'
"""
_LONGEST_DELAY = 5.0


class StatementError(RunError):
    """The server refused a statement, and the connection is still good."""


class Database:
    """`run` is for the event loop. The other methods block, and are for the work that it runs."""

    def __init__(self, options: PostgresOptions, context: Context) -> None:
        try:
            import psycopg
        except ImportError:
            raise missing_extra("PostgreSQL", "postgres") from None
        try:
            given = psycopg.conninfo.conninfo_to_dict(options.url.get_secret_value())
        except psycopg.Error:  # whose message may quote the URL
            raise PipelineError("`url` has an unknown parameter, or a % that is not %25.") from None
        self._settings: dict[str, Any] = {**_DEFAULTS, **given, "client_encoding": "UTF8"}
        if options.password:
            self._settings["password"] = options.password.get_secret_value()
        self._retry_for, self._context = options.retry_for, context
        self._connection: psycopg.Connection[Any] | None = None
        self._in_use = threading.Lock()
        self._is_closing = False

    async def run(self, work: Callable[..., T], *arguments: object) -> T:
        """Call `work` in a thread, and again if the connection is lost, so it must bear that."""
        import psycopg

        delays, lost_at = back_off(_LONGEST_DELAY), None
        while True:
            try:
                return await anyio.to_thread.run_sync(
                    self._attempt, work, arguments, abandon_on_cancel=True
                )
            except psycopg.Error as error:
                reason = _reason(error)
            if self._connection is None:
                raise RunError(f"cannot connect to PostgreSQL: {reason}")
            if not self._connection.closed:
                raise StatementError(f"PostgreSQL says: {reason}")
            if lost_at is None:
                lost_at = anyio.current_time()
                self._context.warn("lost the connection to PostgreSQL; connecting again.")
            elif (
                anyio.current_time() - lost_at > self._retry_for or self._context.stopping.is_set()
            ):
                raise RunError(
                    f"PostgreSQL did not come back: {reason}. Nothing is lost, so run again when "
                    "it is up. `retry_for` sets how long a run waits."
                )
            self._context.count("retries")
            await anyio.sleep(next(delays))

    async def close(self) -> None:
        self._is_closing = True
        await anyio.to_thread.run_sync(self._close)

    @property
    def connection(self) -> psycopg.Connection[Any]:
        assert self._connection
        return self._connection

    def query(self, statement: str, *values: object) -> list[Any]:
        """The rows of one statement, in which `$1` stands for the first value."""
        cursor = self.connection.execute(statement, values)
        return cursor.fetchall() if cursor.description else []

    def transaction(self) -> AbstractContextManager[object]:
        return self.connection.transaction()

    def copy_in(self, statement: str, data: bytes) -> None:
        with self.connection.cursor().copy(statement) as copy:
            copy.write(data)

    def copy_out(self, statement: str, chunk_bytes: int) -> Iterator[bytes]:
        """Whole rows, in chunks. It calls libpq itself, as psycopg's loop costs more than a row."""
        import psycopg

        wire, chunk = self.connection.pgconn, bytearray()
        wire.exec_(statement.encode())
        with selectors.DefaultSelector() as selector:
            selector.register(wire.socket, selectors.EVENT_READ)
            has_begun = wire.transaction_status == psycopg.pq.TransactionStatus.ACTIVE
            while has_begun:
                size, row = wire.get_copy_data(1)
                if size > 0:
                    chunk += row
                elif size < 0:
                    break
                elif len(chunk) < chunk_bytes:
                    selector.select()
                    wire.consume_input()
                else:
                    yield bytes(chunk)
                    chunk.clear()
        results = list(iter(wire.get_result, None))
        if not results or results[0].status != psycopg.pq.ExecStatus.COMMAND_OK:
            message = wire.error_message.decode(errors="replace")
            raise psycopg.OperationalError(message.removeprefix("ERROR:"))
        if chunk:
            yield bytes(chunk)

    def _attempt(self, work: Callable[..., T], arguments: tuple[object, ...]) -> T:
        import psycopg

        with self._in_use:
            if not self._is_closing and (self._connection is None or self._connection.closed):
                self._connection = psycopg.connect(
                    autocommit=True,
                    prepare_threshold=None,
                    cursor_factory=psycopg.RawCursor,
                    **self._settings,
                )
                self._connection.execute(_SESSION)
            if self._is_closing:
                raise RunError("the run has ended")
            return work(*arguments)

    def _close(self) -> None:
        """Work that a cancellation has left in its thread is interrupted, and waited for."""
        import psycopg

        while not self._in_use.acquire(timeout=0.1):
            with suppress(psycopg.Error):
                if self._connection:
                    self._connection.cancel_safe(timeout=5)
        if self._connection:
            self._connection.close()
        self._in_use.release()


def _reason(error: psycopg.Error) -> str:
    parts = (
        error.diag.message_primary or str(error).strip().split("\n")[0],
        error.diag.message_detail,
    )
    return ". ".join(" ".join(part.split()).rstrip(".") for part in parts if part)
