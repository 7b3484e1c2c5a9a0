"""A local plugin: a stage that traces its batches, and holds up one when a file asks it to."""

import os

import anyio

from okmflow.plugin import Stage, hookimpl


class Gate(Stage):
    type_name = "gate"
    row_by_row = True

    async def process(self, batch):
        folder, name = self.context.pipeline_folder, self.context.name
        first = batch["id"][0].as_py()
        with (folder / "trace").open("a") as trace:
            trace.write(f"{name} {first} {os.getpid()}\n")
        try:  # only one attempt can take the request
            (folder / f"hold-{name}-{first}").rename(folder / f"held-{os.getpid()}")
        except FileNotFoundError:
            return batch
        while not (folder / "release").exists():
            await anyio.sleep(0.02)
        return batch


@hookimpl
def okmflow_components():
    return [Gate]
