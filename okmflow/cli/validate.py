"""`okmflow validate`."""

from okmflow.cli.arguments import PipelineFile
from okmflow.tables import printable


def validate(pipeline: PipelineFile) -> None:
    """Check a pipeline file, and list every mistake in it. Reads no data and no state."""
    from okmflow.config import load

    loaded = load(pipeline)
    steps = [
        ", ".join(source.name for source in loaded.sources),
        *(stage.name for stage in loaded.stages),
        ", ".join(sink.name for sink in loaded.sinks),
    ]
    print(printable(f"{pipeline} is valid: {' -> '.join(steps)}"))
