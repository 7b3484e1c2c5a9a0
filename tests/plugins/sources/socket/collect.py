"""A plugin with one sink, which hands its rows to the test and can be made to stall."""

import anyio

from okmflow.plugin import Sink, hookimpl
from tests.plugins.sources.socket.served import Collected


class Collect(Sink):
    type_name = "collect"

    async def write(self, batch):
        collected = Collected.current
        while collected.stalled:
            await anyio.sleep(0.01)
        collected.batches.append(batch)


@hookimpl
def okmflow_components():
    return [Collect]
