"""The sink: `write` fills the outbox, the checkpoint commits it, and `serve` empties it."""

from __future__ import annotations

import logging
import math
import time
from functools import partial
from http import HTTPStatus
from typing import TYPE_CHECKING

import anyio

from okmflow.plugin import Changes, Context, Entries, Reject, RunError, Sink, back_off
from okmflow_plugins.sinks.webhook import columns, throttle
from okmflow_plugins.sinks.webhook.chat.form import ChatForm
from okmflow_plugins.sinks.webhook.chat.template import Template
from okmflow_plugins.sinks.webhook.forms import Form
from okmflow_plugins.sinks.webhook.options import WebhookOptions
from okmflow_plugins.sinks.webhook.outbox import Message, Outbox, is_outbox_entry
from okmflow_plugins.sinks.webhook.receiver import Attempt, Disposition, Receiver
from okmflow_plugins.sinks.webhook.refusals import Refusal, Refusals
from okmflow_plugins.sinks.webhook.rows import JsonRows

if TYPE_CHECKING:
    import pyarrow as pa

log = logging.getLogger("okmflow")

MAX_BACKLOG_BYTES = 32 << 20
"""Committed messages beyond this make `write` wait."""
MAX_UNCOMMITTED_BYTES = 4 << 20
"""Uncommitted messages beyond this call for a checkpoint, since only that can free them."""
MAX_BACK_OFF = 30.0
CONFLICT_RETRIES = 4
"""A 409 may mean "later" or "never", so it is retried this often before it counts as a refusal."""
STOP_GRACE = 3.0
"""Seconds that a stopping run goes on sending to a receiver that answers."""
LONG_WAIT = 60.0
"""Seconds of pauses ahead of a new chat message, beyond which the user is told."""
_ROWS_AT_ONCE = 500


class WebhookSink(Sink[WebhookOptions]):
    """POSTs rows as signed JSON or as chat messages, in order, and retries until each is taken."""

    type_name = "webhook"

    def __init__(self, options: WebhookOptions, context: Context, state: Entries) -> None:
        super().__init__(options, context, state)
        for key, value in state.items():
            if not (
                key.startswith((columns.PREFIX, throttle.PREFIX)) or is_outbox_entry(key, value)
            ):
                raise RunError("its outbox comes from a later okmflow. Upgrade to deliver it.")
        template = Template(options.message) if options.message else None
        service = options.format or ("slack" if template else "json")
        self._form = Form() if service == "json" else ChatForm(service, template)
        fields = template.fields if template else []
        self._columns = columns.NamedColumns(fields, options.throttle_by, context, state)
        self._throttle = throttle.Throttle(state, options.throttle, options.throttle_by)
        self._outbox = Outbox(state, options.max_rows, self._form)
        self._next_message_at = -math.inf
        self._refusals = Refusals(())
        self._receiver: Receiver | None = None
        self._changes = Changes()
        self._sending = self._ended = False
        self._retrying = False
        self._retries = 0
        self._may_have_arrived = False
        """Whether the last message was left without a final answer."""
        self._failure: str | None = None

    @property
    def pending_rows(self) -> int:
        return self._outbox.n_rows + self._throttle.held

    async def open(self) -> None:
        for counter in ("messages_sent", "messages_refused", "retries"):
            self.context.count(counter, 0)  # a metric that is absent cannot be alerted on
        if self.options.throttle:
            self.context.count("rows_throttled", 0)
        self._json_rows = JsonRows(self.context.formats)
        self._receiver = await anyio.to_thread.run_sync(Receiver, self.options)
        self._refusals = Refusals(self._outbox.take_refused())

    def preview_schema(self, schema: pa.Schema) -> None:
        self._columns.check(schema)

    async def write(self, batch: pa.RecordBatch) -> None:
        # A stopping run has only its queues left to empty, and those are bounded.
        await self._changes.until(self._has_room, unless=self.context.stopping)
        if self.options.throttle:
            rows = await self._throttled(batch)
        else:
            rows = await anyio.to_thread.run_sync(self._json_rows.of, batch)
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            self._outbox.add(rows[start : start + _ROWS_AT_ONCE])
            await anyio.lowlevel.checkpoint()  # chat text takes a while to make
        if self._outbox.uncommitted_bytes > MAX_UNCOMMITTED_BYTES:
            self.context.request_checkpoint()

    async def prepare(self, final: bool) -> None:
        self._outbox.add(self._throttle.end_windows(time.time()), "digest")
        if final:
            self._outbox.add(self._throttle.end_run(is_last=not self.context.durable), "digest")
        self._throttle.save()
        self._outbox.seal()

    async def publish(self) -> None:
        self._outbox.mark_committed()
        self._outbox_changed()
        if len(self._outbox) * self._form.pause > LONG_WAIT:
            self.context.warn(
                "chat messages leave at one a second, and over a minute's worth are waiting. "
                "Narrow `where`, or send fewer rows with `throttle`."
            )

    async def serve(self) -> None:
        while not self._failure:
            # A receiver that was mended should not have to wait for a new row.
            with anyio.move_on_after(MAX_BACK_OFF if self._refusals.held else None):
                await self._changes.until(self._has_untried)
            if self._ended:
                return
            self._sending = True
            await self._send_all()
            self._sending = False
            self._changes.announce()

    async def finish(self) -> None:
        await self._changes.until(self._is_idle, unless=self.context.stopping)
        with anyio.move_on_after(STOP_GRACE):
            await self._changes.until(lambda: self._is_idle() or self._retrying)
        self._ended = True
        if held := self._throttle.held:
            self.context.note(
                f"sink {self.context.name}: throttled rows that wait for a digest: {held:,}; "
                "the first run after their window ends sends it"
            )
        if self._refusals.held and not self._sending:
            self._end_with_refusals()
        if self._outbox.committed_bytes:
            self._report_undelivered()
        elif self._failure:
            self.context.fail_at_end(self._failure)

    async def close(self) -> None:
        if self._receiver is not None:
            await self._receiver.aclose()

    async def _throttled(self, batch: pa.RecordBatch) -> list[bytes]:
        now = time.time()
        self._outbox.add(self._throttle.end_windows(now), "digest")
        keys = await anyio.to_thread.run_sync(
            self._json_rows.values, batch, self.options.throttle_by
        )
        rows_at = partial(self._json_rows.at, batch)
        rows = await anyio.to_thread.run_sync(self._throttle.admit, keys, rows_at, now)
        self.context.count("rows_throttled", batch.num_rows - len(rows))
        return rows

    def _has_untried(self) -> bool:
        return len(self._outbox) > len(self._refusals.held)

    def _has_room(self) -> bool:
        """Held messages do not count, since only a further one can decide about them."""
        backlog = self._outbox.committed_bytes - self._refusals.held_bytes
        return backlog < MAX_BACKLOG_BYTES or not self._has_untried()

    def _is_idle(self) -> bool:
        return not self._sending and (bool(self._failure) or not self._has_untried())

    async def _send_all(self) -> None:
        """Go through the outbox once. Held messages come first, which keeps the order."""
        refused: set[str] = set()
        while not self._failure and self._outbox.oldest(but=refused):
            await self._pause()  # before the choice, since a waiting message can still grow
            if not (key := self._outbox.oldest(but=refused)):
                break
            retries = self._retries
            if await self._send(key) is Disposition.DELIVERED:
                await self._reject_suspects(refused, at_once=self._retries == retries)
            elif key in self._refusals.held:
                refused.add(key)
                if self._refusals.are_too_many:
                    self._give_up(self._refusals.explanation())

    async def _reject_suspects(self, refused: set[str], at_once: bool) -> None:
        """The receiver has taken a message after refusing these.

        It may have been mended in between, so they get one more attempt, unless there was just one
        refusal and the next answer followed it `at_once`.
        """
        for key in self._refusals.suspects():
            if key not in refused or self._failure:
                continue
            is_certain = at_once and len(refused) == 1
            if is_certain or await self._send(key) is Disposition.CONTENT_REFUSED:
                self._reject(key)
        refused.intersection_update(self._refusals.held)

    async def _pause(self) -> None:
        if self._form.pause:
            await anyio.sleep_until(self._next_message_at)

    async def _send(self, key: str) -> Disposition:
        message = self._outbox.to_send(key)
        await self._pause()
        attempt = await self._deliver(message)
        self._next_message_at = anyio.current_time() + self._form.pause
        match attempt.disposition:
            case Disposition.DELIVERED:
                self.context.count("messages_sent")
                self._refusals.last_taken = message
                self._remove(key)
            case Disposition.CONTENT_REFUSED:
                self._refusals.held[key] = Refusal(message, attempt)
                self._changes.announce()
                if self.options.on_refusal == "reject":
                    self._reject(key)
                elif not self.context.finite:  # the decision may be days away
                    self.context.warn(
                        f"the receiver refused a message ({attempt.reason}); holding it."
                    )
            case Disposition.TRY_AGAIN:
                self._give_up(
                    f"gave up on the receiver after {self.options.retry_for:g}s "
                    f"({attempt.reason}). Check that it is up, or raise `retry_for`."
                )
            case Disposition.TURNED_AWAY:
                self._give_up(
                    f"the receiver turned the message away ({attempt.reason}). "
                    "Check `url`, `secret` and `headers`."
                )
        return attempt.disposition

    async def _deliver(self, message: Message) -> Attempt:
        """Post until the answer is final, or `retry_for` has passed since the first failure."""
        assert self._receiver is not None
        attempt = await self._receiver.post(message)
        deadline = anyio.current_time() + self.options.retry_for
        delays, conflicts = back_off(MAX_BACK_OFF), 0
        while anyio.current_time() < deadline:
            if attempt.status == HTTPStatus.CONFLICT and conflicts < CONFLICT_RETRIES:
                conflicts += 1
            elif attempt.disposition is not Disposition.TRY_AGAIN:
                break
            self.context.warn(f"could not deliver a message ({attempt.reason}); retrying.")
            self._retrying = True
            self._changes.announce()
            delay = max(next(delays), attempt.retry_after, self._form.pause)
            await anyio.sleep_until(min(anyio.current_time() + delay, deadline))
            self._retries += 1
            self.context.count("retries")
            attempt = await self._receiver.post(message)
        if self._retrying and attempt.disposition is Disposition.DELIVERED:
            log.info("sink %s: delivered %s after retrying", self.context.name, message.id)
        self._retrying = False
        self._may_have_arrived = attempt.disposition is Disposition.TRY_AGAIN
        return attempt

    def _reject(self, key: str) -> None:
        message, attempt = self._refusals.held[key]
        reason = f"the receiver refused message {message.id}: {attempt.reason}"
        for row in message.rows():
            self.context.reject(Reject(self.context.name, None, reason, row))
        self.context.count("messages_refused")
        self.context.warn(f"the receiver refused a message ({attempt.reason}); see the rejects.")
        self._remove(key)

    def _remove(self, key: str) -> None:
        self._refusals.held.pop(key, None)
        self._outbox.remove(key)
        self._outbox_changed()

    def _give_up(self, failure: str) -> None:
        """Stop the run rather than raise, so that it commits what was taken and what was sent."""
        self._failure = failure
        self.context.stopping.set()
        self._changes.announce()

    def _end_with_refusals(self) -> None:
        """No further message will come in this run to decide about the held ones."""
        refusals = self._refusals
        if not refusals.is_isolated:
            self._failure = self._failure or refusals.explanation()
        input_ended = not self.context.stopping.is_set()
        if (refusals.is_isolated and input_ended) or not self.context.durable:
            for key in list(refusals.held):
                self._reject(key)
        elif not self._may_have_arrived:
            self._outbox.mark_refused(refusals.held)

    def _report_undelivered(self) -> None:
        fate = (
            "they stay in the outbox, and the next run sends them"
            if self.context.durable
            else "they are lost, because this run keeps no checkpoint"
        )
        report = f"Undelivered rows: {self._outbox.n_rows:,}; {fate}."
        if self._failure:
            self.context.fail_at_end(f"{self._failure} {report}")
        elif self.context.durable:
            self.context.warn(report)
        else:
            self.context.fail_at_end(report)

    def _outbox_changed(self) -> None:
        self.context.gauge("outbox_bytes", self._outbox.committed_bytes)
        self._changes.announce()
