"""Finds in a table's log the files that hold unread rows, and refuses what it cannot follow."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pyarrow as pa

from okmflow.plugin import RunError
from okmflow_plugins.services.delta.table import DeltaFolder

if TYPE_CHECKING:
    from deltalake import DeltaTable

START_OVER = "To read the table anew as it is now, run with --fresh."
# The first three do no harm until they are used, which is checked.
_FEATURES = {
    *("columnMapping", "deletionVectors", "variantType"),
    *("timestampNtz", "typeWidening", "v2Checkpoint", "vacuumProtocolCheck"),
}


class TablePosition(NamedTuple):
    """All is read that comes before so many `rows` of a version's `file`-th file."""

    version: int
    file: int
    rows: int
    is_snapshot: bool
    """Whether the files are all that the table had then, and not only those that were added."""


@dataclass(frozen=True)
class AddedFile:
    """One without a `path` ends a plan, and moves the position past versions that added nothing."""

    version: int
    index: int = 0
    is_snapshot: bool = False
    path: str = ""
    size: int = 0
    partition: dict[str, str | None] = field(default_factory=dict)

    @property
    def start(self) -> TablePosition:
        return TablePosition(self.version, self.index, 0, self.is_snapshot)


class DeltaLog:
    def __init__(
        self, folder: DeltaFolder, warn: Callable[[str], None], skip_changes: bool
    ) -> None:
        self._folder, self._warn, self._skip_changes = folder, warn, skip_changes

    def unread(
        self, known: str | None, position: TablePosition | None
    ) -> tuple[str, pa.Schema, list[AddedFile]]:
        """The table's id, its columns, and the files from `position` on."""
        if not (table := self._folder.load()):
            raise RunError(f"there is no Delta table at {self._folder}: it has no _delta_log")
        identity, latest = str(table.metadata().id), table.version()
        position = position or TablePosition(latest, 0, 0, is_snapshot=True)
        if known not in (None, identity) or position.version > latest + 1:
            raise RunError(f"{self._folder} is not the table that was read before. {START_OVER}")
        self._check_features(table)
        files: list[AddedFile] = []
        for version in range(position.version, latest + 1):
            if not self._folder.has_version(version) and version != latest:
                raise RunError(
                    f"version {version} of {self._folder} has been cleaned from its log before it "
                    f"was read. {START_OVER}"
                )
            if position.is_snapshot and version == position.version:
                files += self._snapshot(table if version == latest else self._folder.load(version))
            else:
                files += self._added(version)
        if position.version <= latest:
            files.append(AddedFile(latest + 1))
        schema = pa.schema(each.remove_metadata() for each in pa.schema(table.schema().to_arrow()))
        return identity, schema, files[position.file :]

    def _check_features(self, table: DeltaTable) -> None:
        unknown = set(table.protocol().reader_features or ()) - _FEATURES
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            unknown.add("columnMapping")
        if '"type":"variant"' in table.schema().to_json():
            unknown.add("variantType")
        if unknown:
            raise RunError(
                f"{self._folder} uses the table feature {', '.join(sorted(unknown))}, which "
                "okmflow cannot read. Drop the feature, or copy the rows to a table without it."
            )

    def _snapshot(self, table: DeltaTable | None) -> Iterator[AddedFile]:
        assert table
        may_hide_rows = "deletionVectors" in (table.protocol().reader_features or ())
        if may_hide_rows and any(batch.num_rows for batch in table.deletion_vectors()):
            raise RunError(
                f"{self._folder} hides deleted rows by deletion vectors, which okmflow cannot "
                "read. Rewrite those files, as Spark's REORG TABLE ... APPLY (PURGE) does."
            )
        if not (adds := pa.table(table.get_add_actions(flatten=True))):
            return
        keys = table.metadata().partition_columns
        texts = {key: adds[f"partition.{key}"].cast(pa.string()).to_pylist() for key in keys}
        found = adds.select(["modification_time", "path", "size_bytes"]).to_pydict().values()
        for index, (_, path, size, row) in enumerate(
            sorted(zip(*found, range(len(adds)), strict=True))
        ):
            partition = {key: texts[key][row] for key in keys}
            yield AddedFile(table.version(), index, True, path, size, partition)

    def _added(self, version: int) -> Iterator[AddedFile]:
        """Compaction adds and removes files too, but without `dataChange`."""
        actions = self._folder.actions(version)
        adds, removes = (
            [action[kind] for action in actions if action.get(kind, {}).get("dataChange")]
            for kind in ("add", "remove")
        )
        operations = [a["commitInfo"].get("operation") for a in actions if "commitInfo" in a]
        if removes or "RESTORE" in operations or any(add.get("deletionVector") for add in adds):
            fact = f"version {version} of {self._folder} updates or deletes rows"
            if not self._skip_changes:
                raise RunError(
                    f"{fact}, and rows that were read cannot be taken back. To pass over such "
                    f"versions, set `skip_changes: true`. {START_OVER}"
                )
            self._warn(f"{fact}, and is passed over.")
            return
        for index, add in enumerate(adds):
            yield AddedFile(version, index, False, add["path"], add["size"], add["partitionValues"])
