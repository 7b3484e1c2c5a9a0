"""What the engine asks of a source, a stage and a sink, and in which order.

A component's life is `open`, its work, `close`. All that must outlive a run goes in `self.state`,
which holds the last checkpoint's entries when `open` is called and is empty on a first start.

Every method runs on the event loop, so blocking work belongs in `anyio.to_thread.run_sync`. The
engine makes one call at a time to a component, except for `serve` and `acknowledge`. Any `await`
may be cancelled when another component fails, and the process may be killed at any moment.

Raise `RunError` with a message for the user, or `PipelineError` if the pipeline must be changed.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic

from typing_extensions import TypeVar

from okmflow.plugin.context import Context
from okmflow.plugin.entries import Entries
from okmflow.plugin.options import Options, options_argument

if TYPE_CHECKING:
    import pyarrow as pa

OptionsT = TypeVar("OptionsT", bound=Options, default=Options)


class Component(Generic[OptionsT]):
    """What all three kinds share. The type argument, as in `Sink[MyOptions]`, gives the options.

    Args:
        options: Its options, validated.
        context: Its link to the run.
        state: What it stored at the last checkpoint.
    """

    kind: ClassVar[str]
    type_name: ClassVar[str]
    """What a pipeline file writes after `type:`."""
    options_model: ClassVar[type[Options]] = Options
    fixed_options: ClassVar[tuple[str, ...]] = ()
    """Options that the state depends on. A run is refused when one has changed."""
    gives_way: ClassVar[bool] = False
    """Whether another plugin's component of the same `type_name` takes its place."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.options_model = options_argument(cls) or cls.options_model

    def __init__(self, options: OptionsT, context: Context, state: Entries) -> None:
        """Touches nothing outside the object: resources are acquired in `open`."""
        self.options = options
        self.context = context
        self.state = state

    async def open(self) -> None:
        """Pick up from `self.state`, and acquire resources."""

    async def serve(self) -> None:
        """Background work, such as accepting connections or sending an outbox.

        Starts after `open`, and is cancelled after the last checkpoint. An error ends the run.
        """

    async def close(self) -> None:
        """Release resources. Called once, shielded, however the run ends, even if `open` failed.

        Nothing is committed after it, so it must not make uncommitted rows visible.
        """


class Source(Component[OptionsT], ABC):
    """Where rows come from.

    Examples:
        >>> import pyarrow as pa
        >>> from okmflow.testing import check_source
        >>> class Countdown(Source):
        ...     type_name = "countdown"
        ...     async def read(self):
        ...         for n in range(int(self.state.get("next", b"3")), 0, -1):
        ...             self.state["next"] = b"%d" % (n - 1)
        ...             yield pa.record_batch({"n": [n]})
        >>> check_source(Countdown)
    """

    kind = "source"

    @property
    def finite(self) -> bool:
        """Finite sources are read in turn, as listed. The others interleave as rows arrive."""
        return True

    @abstractmethod
    def read(self) -> AsyncIterator[pa.RecordBatch]:
        """Yield batches of at most a few megabytes, starting from the position in `self.state`.

        Move the position past a batch, and report its rejects, just before yielding it: the engine
        commits the three together. A batch without rows records a position or rejects alone.

        A stop cancels this at its next `await`, and discards what was recorded since the last
        yield. A batch that has been yielded is always delivered.
        """

    async def drain(self) -> AsyncIterator[pa.RecordBatch]:
        """After a stop has cancelled `read`, yield what was received and cannot be read again."""
        return
        yield

    async def acknowledge(self, batches: int) -> None:
        """Be told what is durable. Be quick.

        Args:
            batches: How many of this run's yields, empty ones included, are committed.
        """


class ReplayableSource(Source[OptionsT]):
    """A source that can be read twice, which `labels: final`, `audit` and Dask all need.

    To replay, the engine opens a second instance on a copy of the state, and discards its changes,
    rejects and messages. So reading must change nothing but `self.state`.
    """

    @abstractmethod
    async def plan(self) -> Sequence[bytes]:
        """Freeze what is unread now into shares, in reading order. They are stored as they are."""

    async def plan_for_workers(self) -> Sequence[bytes]:
        """`plan` on Dask, where it may pay to take longer over it and make more shares."""
        return await self.plan()

    @abstractmethod
    def read_share(self, share: bytes) -> AsyncIterator[pa.RecordBatch]:
        """Yield what `self.state` does not yet cover of a planned `share`, by the rules of `read`.

        Input that arrived after the plan is left out. Shares may be read on different workers,
        each from the state as it stood after `plan`; their changes are then applied in plan order.
        """

    async def read(self) -> AsyncIterator[pa.RecordBatch]:
        for share in await self.plan():
            async for batch in self.read_share(share):
                yield batch


class Stage(Component[OptionsT], ABC):
    """Turns each batch into another. It may be opened on a copy of its state, to look at it.

    Examples:
        >>> from okmflow.testing import check_stage
        >>> class FirstColumn(Stage):
        ...     type_name = "first_column"
        ...     row_by_row = True
        ...     async def process(self, batch):
        ...         return batch.select([0])
        >>> check_stage(FirstColumn)
    """

    kind = "stage"
    row_by_row: bool = False
    """True if no row's result depends on other rows, so that copies can work side by side on Dask.

    What such a copy changes in its state is applied in the order of the rows.
    """
    most_rows: int | None = None
    """Set by a stage that is slow or makes rows much larger, to be given batches in such pieces."""
    preferred_rows: int = 0
    """Set by a stage that pays much for each batch, to have smaller batches joined."""
    checkpoint_seconds: float = 0
    """Set by a stage with a large state, to about what a checkpoint of it will cost."""
    adaptable_options: ClassVar[tuple[str, ...]] = ()
    """Those of `fixed_options` that may change after all. They still tell one job from another."""

    async def adapt(self) -> None:
        """Bring `self.state` into line with the options, before a run reads new input.

        A look-ahead that was cut short has been finished by then, as it began.
        """

    @abstractmethod
    async def process(self, batch: pa.RecordBatch) -> pa.RecordBatch:
        """Return the rows to pass on.

        Args:
            batch: The next rows. It is never empty, and its schema may differ from the last one's.
        """

    async def snapshot(self) -> None:
        """A checkpoint is passing: bring `self.state` up to date. Also called while idle."""

    async def describe(self, key: str | None = None) -> dict[str, Any]:
        """The state as JSON values, for `okmflow inspect`, whose `--key` is `key`."""
        return {}


class LookAheadStage(Stage[OptionsT]):
    """A stage that may want to see all of a run's input before it passes on the first row.

    A second instance, opened on a copy of the state, is given every batch to `study` and is asked
    for its `findings`. The real one is told to `adopt` them, which is committed, with the plan,
    before it processes anything.
    """

    @property
    @abstractmethod
    def looks_ahead(self) -> bool:
        """Whether these options call for it."""

    async def study(self, batch: pa.RecordBatch) -> None:
        """Learn during the first pass, from a `batch` that `process` will be given later."""
        await self.process(batch)

    @abstractmethod
    async def findings(self) -> bytes:
        """What the first pass found."""

    @abstractmethod
    async def adopt(self, findings: bytes) -> None:
        """Use the other instance's `findings` from now on, and keep them at the next `snapshot`."""


class Sink(Component[OptionsT], ABC):
    """Where rows go. With `write` alone they arrive at least once.

    For exactly once, keep written rows invisible, name them in `self.state` in `prepare`, and show
    them in `publish`. `open` then discards whatever is staged but not named in the state.

    Examples:
        >>> from okmflow.testing import check_sink
        >>> delivered = {}  # stands for a remote system
        >>> class Remote(Sink):
        ...     type_name = "remote"
        ...     async def write(self, batch):
        ...         place = delivered.setdefault(self.context.pipeline_folder, [])
        ...         place += batch["id"].to_pylist()
        >>> check_sink(Remote, read_ids=lambda folder: delivered.get(folder, []))
    """

    kind = "sink"

    @property
    def outputs(self) -> Sequence[Path]:
        """The files and folders that this sink writes, known before `open`."""
        return ()

    @property
    def keeps_row_labels(self) -> bool:
        """Whether to be given pandas' unnamed RangeIndex, as a column marked with `ROW_LABELS`."""
        return False

    @property
    def writes_while_publishing(self) -> bool:
        """Whether `write` may be called from the end of `prepare` on, and so during `publish`."""
        return False

    @property
    def pending_rows(self) -> int:
        """Rows that are prepared but not yet delivered, and would be lost with the state."""
        return 0

    def recognises_state(self) -> bool | None:
        """Whether `self.state` was written for this destination, or None if there is no telling.

        Asked of an instance that is never opened, to find the owner of a state that no name claims.
        """
        return None

    def preview_schema(self, schema: pa.Schema) -> None:
        """See each batch's columns before `write`, even if the sink's `where` leaves it no row.

        A sink that rarely gets a row can raise here for a column that its options misspell.

        Args:
            schema: The columns that `write` would be given.
        """

    @abstractmethod
    async def write(self, batch: pa.RecordBatch) -> None:
        """Take rows. A wait here slows the sources and holds up checkpoints, so never await one.

        Args:
            batch: The next rows. It is never empty, and its schema may differ from the last one's.
        """

    async def prepare(self, final: bool) -> None:
        """A checkpoint is passing: make every written row durable, and record it in `self.state`.

        Called at each interval even while idle, so it also serves as a clock. The commit that
        follows may fail, or never happen.

        Args:
            final: Whether this is the run's last call.
        """

    async def publish(self) -> None:
        """`self.state` is committed: make the rows that it names visible.

        Called after each `prepare`, and once after `open`. It must be safe to repeat, because what
        it changes in the state is only stored at the next checkpoint. It may be slow: the run goes
        on, and unless the sink `writes_while_publishing`, holds up to 128 MiB of rows back for it.
        """

    async def finish(self) -> None:
        """After the last `publish`, wait for background delivery. The state is stored once more.

        Once `context.stopping` is set, return within a few seconds and leave the rest pending.
        """
