"""NumPy arrays of one length as a table, in batches of bounded size."""

import io
from collections.abc import Iterator, Sequence

import pyarrow as pa

from okmflow.formats.csv.names import name_columns
from okmflow.formats.indexed import grouped
from okmflow.formats.npy.array import StoredArray
from okmflow.formats.parquet.reader import rows_that_fit
from okmflow.formats.random_access import FileCursor, RowGroups
from okmflow.formats.text.limits import RECORD_BYTES, Unreadable, size
from okmflow.formats.zip.archive import Archive
from okmflow.plugin import spell_option, suggest
from okmflow.spelling import listed

_MOST_ARRAYS = 1_024


class ArrayRowGroups(RowGroups):
    def __init__(self, arrays: Sequence[StoredArray], data_bytes: int, *, can_jump: bool) -> None:
        self._arrays, self.data_bytes = arrays, data_bytes
        if not (arrays and all(array.shape and array.row_bytes for array in arrays)):
            raise Unreadable("holds no array with rows of values.")
        if (row_bytes := sum(array.row_bytes for array in arrays)) > RECORD_BYTES:
            raise Unreadable(
                f"has rows of {row_bytes:,} bytes, and the limit is {size(RECORD_BYTES)}. "
                "If its columns are the points, save it transposed."
            )
        self._step, rows = rows_that_fit(row_bytes), arrays[0].shape[0]
        self._groups = grouped(rows, self._step) if can_jump else [range(rows)]
        self.count = len(self._groups)
        self.schema = self._batch(0, 0).schema

    def rows(self, group: int) -> int:
        return len(self._groups[group])

    def read(self, group: int, columns: Sequence[str] | None) -> Iterator[pa.RecordBatch]:
        rows = self._groups[group]
        for start in rows[:: self._step]:
            yield self._batch(start, min(start + self._step, rows.stop))

    def _batch(self, start: int, stop: int) -> pa.RecordBatch:
        columns = [column for array in self._arrays for column in array.columns(start, stop)]
        names = name_columns([name for name, _ in columns])
        return pa.RecordBatch.from_arrays([values for _, values in columns], names=names)


def open_npy(file: pa.NativeFile, vector: bool | None) -> RowGroups:
    if file.size() < 8:
        raise EOFError("its header is not whole")
    array = StoredArray(io.BufferedReader(FileCursor(file)), file.size(), "", vector)
    return ArrayRowGroups([array], file.size(), can_jump=True)


def open_npz(file: pa.NativeFile, vector: bool | None, wanted: Sequence[str] | None) -> RowGroups:
    archive = Archive(file)
    entries = {entry.filename.removesuffix(".npy"): entry for entry in archive.entries}
    choose = (
        f"Choose among them with {spell_option('format', 'npz')} and `arrays` in "
        f"{spell_option('format_options')}."
    )
    if len(wanted or entries) > _MOST_ARRAYS:
        raise Unreadable(f"has more than {_MOST_ARRAYS:,} arrays. {choose}")
    arrays = {}
    for name in wanted or entries:
        if not (entry := entries.get(name)):
            raise Unreadable(f"has no array {name!r}. {suggest(name, entries)}")
        with archive.naming(entry):
            arrays[name] = StoredArray(archive.open(entry), entry.file_size, name, vector)
    columns = {name: array for name, array in arrays.items() if array.shape}
    if len({array.shape[0] for array in columns.values()}) > 1:
        shapes = listed([f"{name} {array.shape}" for name, array in columns.items()], show=repr)
        raise Unreadable(f"has arrays of different lengths: {shapes}. {choose}")
    groups = ArrayRowGroups(list(columns.values()), file.size(), can_jump=False)
    if single := [name for name in arrays if name not in columns]:
        groups.remark = f"left out, as single values: {listed(single, show=repr)}"
    return groups
