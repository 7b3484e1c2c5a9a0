"""The `parquet` sink: a folder of whole Parquet parts, holding each row exactly once."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field

from okmflow.plugin import Options, OutputLocation, SharedSink, hookimpl, writing_to
from okmflow.rolling import Roll, RollOption
from okmflow_plugins.sinks.parquet.folder import Folder
from okmflow_plugins.sinks.parquet.state import PartsState

if TYPE_CHECKING:
    import pyarrow as pa

    from okmflow_plugins.sinks.parquet.shares import ShareWriter
    from okmflow_plugins.sinks.parquet.writer import PartWriter


def _listed(keys: Any) -> Any:
    return [keys] if isinstance(keys, str) else keys


def _fit_for_folders(keys: list[str]) -> list[str]:
    """Readers do not agree on escapes in a column's name, and skip folders that look hidden."""
    for key in keys:
        if not re.fullmatch(r"[^\W_][\w .()-]{0,79}", key):
            raise ValueError(
                f"{key!r} cannot start a folder's name. Rename the column, so that it starts with "
                "a letter or a digit, and has only those, spaces and _.-()"
            )
    if len({key.casefold() for key in keys}) < len(keys):
        raise ValueError("name each column once")
    return keys


class ParquetSinkOptions(Options):
    path: OutputLocation = Field(
        description="The folder, or the URL in a bucket, that receives the `*.parquet` parts."
    )
    existing: Literal["error", "keep", "replace"] = Field(
        "error",
        description="What a run without a checkpoint does about parts already in the folder. "
        "`replace` removes only those that okmflow wrote.",
    )
    roll: RollOption = Field(
        default_factory=Roll,
        description="When a part is published: after a time (`10m`), at a size (`128MB`), or at "
        "whichever comes first (`{every: 10m, size: 128MB}`, the default).",
    )
    partition_by: Annotated[
        list[str],
        BeforeValidator(_listed, json_schema_input_type=str | list[str]),
        AfterValidator(_fit_for_folders),
    ] = Field(
        default_factory=list,
        description="Columns whose values name Hive folders, as in `day=2026-01-05/`.",
    )


class ParquetSink(SharedSink[ParquetSinkOptions]):
    """Writes each row exactly once, to a folder of Parquet files that are always whole."""

    type_name = "parquet"
    _parts: PartWriter
    _share: ShareWriter
    _writer: PartWriter | ShareWriter | None = None
    """Whichever of the two this instance has opened."""

    @property
    def outputs(self) -> Sequence[Path]:
        return [self.options.path] if isinstance(self.options.path, Path) else []

    @property
    def keeps_row_labels(self) -> bool:
        return True

    @property
    def writes_while_publishing(self) -> bool:
        return not isinstance(self.options.path, Path)  # a rename takes no time

    @property
    def pending_rows(self) -> int:
        return sum(staged.rows for staged in PartsState.load(self.state).staged)

    def recognises_state(self) -> bool | None:
        saved = PartsState.load(self.state)
        if saved.place is None:
            return None
        folder = Folder(self.options.path, self.context, saved.owner, bool(saved.partition_by))
        return saved.place == folder.place or bool(folder.own_parts())

    async def open(self) -> None:
        # Imported here, so that checking a pipeline file does not load pyarrow.
        from okmflow_plugins.sinks.parquet.writer import PartWriter

        self._writer = self._parts = PartWriter(self.options, self.context, self.state)
        await writing_to(self.options.path, self._parts.open)

    async def write(self, batch: pa.RecordBatch) -> None:
        assert self._writer
        await writing_to(self.options.path, self._writer.write, batch)

    async def prepare(self, final: bool) -> None:
        await writing_to(self.options.path, self._parts.prepare, final)

    async def publish(self) -> None:
        await writing_to(self.options.path, self._parts.publish)

    async def close(self) -> None:
        if self._writer:
            await writing_to(self.options.path, self._writer.close)

    async def invite(self) -> bytes:
        return await writing_to(self.options.path, self._parts.invite)

    async def open_share(self, invitation: bytes) -> None:
        from okmflow_plugins.sinks.parquet.shares import ShareWriter

        self._writer = self._share = ShareWriter(invitation, self.options, self.context, self.state)

    async def end_share(self) -> bytes:
        return await writing_to(self.options.path, self._share.end)

    async def accept(self, token: bytes) -> None:
        await writing_to(self.options.path, self._parts.accept, token)


@hookimpl
def okmflow_components() -> list[type[ParquetSink]]:
    return [ParquetSink]
