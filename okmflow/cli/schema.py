"""`okmflow schema`."""

import json

from okmflow.cli.messages import log


def schema() -> None:
    """Print the JSON Schema of pipeline files, for completion in editors."""
    from okmflow.config.schema import pipeline_schema
    from okmflow.plugin.registry import Registry

    registry = Registry()
    print(json.dumps(pipeline_schema(registry), indent=2))
    for broken in registry.broken:
        log.warning("%s", broken)
