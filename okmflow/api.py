"""`okmflow.run` and `okmflow.run_async`."""

import signal

import anyio
from anyio.to_thread import run_sync

from okmflow.config import Recipe, load
from okmflow.distributed import choose_reader
from okmflow.engine.execute import execute
from okmflow.engine.foreground import StopSignals, run_in_foreground
from okmflow.engine.monitor import Monitor
from okmflow.plugin import Summary


async def run_async(
    pipeline: Recipe,
    *,
    fresh: bool = False,
    discard_pending: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    stop: anyio.Event | None = None,
) -> Summary:
    """Run or resume a pipeline, given as the path of its file or as a dictionary.

    `workers` runs it on a local Dask cluster of that size, and `scheduler` on an existing one.
    Setting `stop` drains the run and commits. Cancelling it is as safe as a kill: the next run
    goes on from the last checkpoint. Raises `PipelineError`, `RunError` or `StateLockedError`.
    """
    monitor = Monitor(await run_sync(load, pipeline))
    stopping = anyio.Event() if stop is None else stop
    reader = choose_reader(workers, scheduler)
    return await execute(
        monitor, stopping, fresh=fresh, discard_pending=discard_pending, reader=reader
    )


def run(
    pipeline: Recipe,
    *,
    fresh: bool = False,
    discard_pending: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Summary:
    """`run_async` for ordinary code and notebooks.

    SIGINT or SIGTERM drains the run, and then takes its usual course, such as KeyboardInterrupt,
    so that a caller never mistakes an interrupted run for a whole one. A second one cancels it.
    """

    async def work(stop: anyio.Event) -> Summary:
        return await run_async(
            pipeline,
            fresh=fresh,
            discard_pending=discard_pending,
            workers=workers,
            scheduler=scheduler,
            stop=stop,
        )

    def cancel_on_second_signal() -> None:
        if len(signals.received) > 1:
            signals.restore()  # cancelling waits for plugins, and must itself be interruptible
            raise KeyboardInterrupt

    with StopSignals() as signals:
        summary = run_in_foreground(work, signals, cancel_on_second_signal)
    if signals.received:
        signal.raise_signal(signals.received[0])
    return summary
