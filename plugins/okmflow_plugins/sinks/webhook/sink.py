"""The sink: `write` fills the outbox, the checkpoint commits it, and `serve` empties it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import anyio

from okmflow.plugin import Context, Entries, Reject, Sink
from okmflow_plugins.network import back_off, log
from okmflow_plugins.sinks.webhook.options import WebhookOptions
from okmflow_plugins.sinks.webhook.outbox import Message, Outbox
from okmflow_plugins.sinks.webhook.receiver import Outcome, Receiver, Verdict
from okmflow_plugins.waiting import Changes
from okmflow_plugins.writing.json import json_rows

if TYPE_CHECKING:
    import pyarrow as pa

MAX_BACKLOG_BYTES = 32 << 20
"""Committed messages beyond this make `write` wait."""
MAX_UNCOMMITTED_BYTES = 4 << 20
"""Uncommitted messages beyond this call for a checkpoint, since only that can free them."""
MAX_BACK_OFF = 30.0
STOP_GRACE = 3.0
"""Seconds that a stopping run goes on sending to a receiver that answers."""


class WebhookSink(Sink[WebhookOptions]):
    """POSTs rows as signed JSON messages, in order, and retries until each is taken."""

    type_name = "webhook"

    def __init__(self, options: WebhookOptions, context: Context, state: Entries) -> None:
        super().__init__(options, context, state)
        self._outbox = Outbox(state, options.max_rows)
        self._receiver: Receiver | None = None
        self._changes = Changes()
        self._retrying = False
        self._failure: str | None = None

    @property
    def pending_rows(self) -> int:
        return self._outbox.n_rows

    async def open(self) -> None:
        for counter in ("messages_sent", "messages_refused", "retries"):
            self.context.count(counter, 0)  # a metric that is absent cannot be alerted on
        self._receiver = await anyio.to_thread.run_sync(Receiver, self.options)

    async def write(self, batch: pa.RecordBatch) -> None:
        # A stopping run has only its queues left to empty, and those are bounded.
        await self._changes.until(
            lambda: self._outbox.committed_bytes < MAX_BACKLOG_BYTES, unless=self.context.stopping
        )
        self._outbox.add(await anyio.to_thread.run_sync(json_rows, batch))
        if self._outbox.uncommitted_bytes > MAX_UNCOMMITTED_BYTES:
            self.context.request_checkpoint()

    async def prepare(self, final: bool) -> None:
        self._outbox.seal()

    async def publish(self) -> None:
        self._outbox.mark_committed()
        self._outbox_changed()

    async def serve(self) -> None:
        while True:
            await self._changes.until(lambda: self._outbox.committed_bytes > 0)
            message = self._outbox.oldest()
            outcome = await self._deliver(message)
            if outcome.verdict is Verdict.DELIVERED:
                self.context.count("messages_sent")
            elif outcome.verdict is Verdict.CONTENT_REFUSED:
                self._reject(message, outcome)
            else:
                self._give_up(outcome)
                return
            self._outbox.remove_oldest()
            self._outbox_changed()

    async def finish(self) -> None:
        await self._changes.until(
            lambda: not self._outbox.committed_bytes, unless=self.context.stopping
        )
        with anyio.move_on_after(STOP_GRACE):
            await self._changes.until(
                lambda: not self._outbox.committed_bytes or self._retrying or bool(self._failure)
            )
        if self._outbox.committed_bytes:
            self._report_undelivered()

    async def close(self) -> None:
        if self._receiver is not None:
            await self._receiver.aclose()

    async def _deliver(self, message: Message) -> Outcome:
        """Post until the answer is final, or `retry_for` has passed since the first failure."""
        assert self._receiver is not None
        outcome = await self._receiver.post(message)
        deadline = anyio.current_time() + self.options.retry_for
        delays = back_off(MAX_BACK_OFF)
        while outcome.verdict is Verdict.TRY_AGAIN and anyio.current_time() < deadline:
            self.context.warn(f"could not deliver a message ({outcome.reason}); retrying.")
            self._retrying = True
            self._changes.announce()
            delay = max(next(delays), outcome.retry_after)
            await anyio.sleep_until(min(anyio.current_time() + delay, deadline))
            self.context.count("retries")
            outcome = await self._receiver.post(message)
        if self._retrying and outcome.verdict is Verdict.DELIVERED:
            log.info("sink %s: delivered %s after retrying", self.context.name, message.id)
        self._retrying = False
        return outcome

    def _reject(self, message: Message, outcome: Outcome) -> None:
        reason = f"the receiver refused message {message.id}: {outcome.reason}"
        for row in message.rows():
            self.context.reject(Reject(self.context.name, None, reason, row))
        self.context.count("messages_refused")
        self.context.warn(f"the receiver refused a message ({outcome.reason}); see the rejects.")

    def _give_up(self, outcome: Outcome) -> None:
        """Stop the run rather than raise, so that it commits what was taken and what was sent."""
        if outcome.verdict is Verdict.TRY_AGAIN:
            self._failure = (
                f"gave up on the receiver after {self.options.retry_for:g}s ({outcome.reason}). "
                "Check that it is up, or raise `retry_for`."
            )
        else:
            self._failure = (
                f"the receiver turned the message away ({outcome.reason}). "
                "Check `url`, `secret` and `headers`."
            )
        self.context.stopping.set()
        self._changes.announce()

    def _report_undelivered(self) -> None:
        fate = (
            "they stay in the outbox, and the next run sends them"
            if self.context.durable
            else "they are lost, because this run keeps no checkpoint"
        )
        report = f"Undelivered rows: {self.pending_rows:,}; {fate}."
        if self._failure:
            self.context.fail_at_end(f"{self._failure} {report}")
        elif self.context.durable:
            self.context.warn(report)
        else:
            self.context.fail_at_end(report)

    def _outbox_changed(self) -> None:
        self.context.gauge("outbox_bytes", self._outbox.committed_bytes)
        self._changes.announce()
