"""Rejected rows in an object store, which cannot append: each checkpoint's are one object."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from okmflow.plugin import Entries
from okmflow.state.rejects import RejectLog
from okmflow.storage.objects import ObjectLocation


class BucketRejectLog(RejectLog):
    """Names hold the pipeline's id, so that a run from before a fresh start replaces none."""

    folder: ObjectLocation
    _file_bytes = 0

    def __init__(
        self, place: ObjectLocation, state: Entries, pipeline_id: str, confirm: Callable[[], None]
    ) -> None:
        super().__init__(state)
        self.folder, self._aside = place / "rejects", place / "rejects.old"
        self._pipeline_id, self._confirm = pipeline_id, confirm

    def _name(self, number: int) -> str:
        return f"{number:010}-{self._pipeline_id}.jsonl"

    def _write(self, name: str, offset: int, lines: bytes) -> int:
        (self.folder / name).put(lines)
        return 0

    def _move_aside(self) -> None:
        if names := [file.key for file in self.folder.list()]:
            self._confirm()  # or they may be those of a run that has taken over
            with ThreadPoolExecutor(16) as threads:
                list(threads.map(lambda n: (self.folder / n).copy_to(self._aside / n), names))
            self.folder.delete_all(names)
