"""The contract for a folder whose files appear whole, and only once a checkpoint has named them."""

import os
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import BinaryIO, NamedTuple

from okmflow.storage.location import Location, is_url, local_path


class Staging(NamedTuple):
    """What one owner has staged."""

    place: str
    """Where that is, or would be, for messages."""
    exists: bool
    """Whether a run has held the place, and left files or was killed."""
    files: dict[str, int]
    """The size of each file, by its name."""
    version: int = 0
    """The last that was given to `publish`. After a power cut it may be an earlier one."""
    is_foreign: bool = False
    """Whether the files were synced for another keeper, in a place that both can reach."""


class PartStore(ABC):
    """A folder of published files, and a hidden place where one owner stages more.

    A sink calls `hold`, writes a `Draft`, calls `sync` before a checkpoint names the file, and
    `publish` once that is committed. Nothing needs a rename or an append: a bucket keeps
    the pieces as objects, and joins them to publish. The methods block, and fail with `OSError`.

    Examples:
        >>> store = PartStore.of("out", owner="1f")
        >>> store.hold()
        >>> draft = Draft(store)
        >>> draft.write(b"rows")
        >>> store.sync([draft.name])
        >>> store.publish({draft.name: "part-1"})
        >>> store.close()
        >>> store.published()
        ['part-1']
    """

    locks = True
    """Whether `hold` keeps other runs away. In a bucket, only the checkpoint's lease does."""
    is_held = False
    """Whether this store is between `hold` and `close`."""

    @staticmethod
    def of(
        folder: str | Path | Location,
        owner: str,
        *,
        keeper: str | None = None,
        home: Path | None = None,
        label: str = "parts",
    ) -> "PartStore":
        """The store for a folder. Nothing is written yet.

        Args:
            folder: Where files are published, as for `Location.of`.
            owner: Hex digits. Whoever gives the same ones sees the same staged files.
            keeper: Names the state whose checkpoints depend on the files. Without one, what a
                killed run staged is swept away.
            home: The pipeline's folder. With it, files are staged beside `folder` if they can be.
            label: Tells a staging place inside `folder` from those for other purposes.
        """
        from okmflow.storage.local_parts import LocalPartStore
        from okmflow.storage.object_parts import ObjectPartStore
        from okmflow.storage.objects import ObjectLocation

        if is_url(str(folder)) and isinstance(bucket := Location.of(folder), ObjectLocation):
            return ObjectPartStore(bucket, owner, keeper, beside=home is not None)
        return LocalPartStore(local_path(str(folder)).resolve(), owner, keeper, home, label)

    @abstractmethod
    def create(self) -> None:
        """Make sure that the folder exists. Raises `FileExistsError` if it is a file."""

    @abstractmethod
    def published(self, *, recursive: bool = False) -> list[str]:
        """The names in the folder, whoever put them there, sorted.

        Args:
            recursive: Whether to give the files at any depth instead, with `/` between the levels.
        """

    @abstractmethod
    def staged(self) -> Staging:
        """What is staged now, by this run or by earlier ones."""

    @abstractmethod
    def open(self, name: str, *, published: bool = False) -> BinaryIO:
        """Open a file for reading and seeking.

        Args:
            name: That of a staged file.
            published: Whether it is that of a published one instead.
        """

    @abstractmethod
    def hold(self) -> None:
        """Make the staging place, and if it `locks`, keep other runs from it until `close`.

        Raises:
            RunError: Another run holds it.
        """

    @abstractmethod
    def stage(self, name: str, offset: int, piece: bytes) -> None:
        """Add a piece to a file, and drop whatever followed. Workers may, while a run holds.

        It may be stored in the background. A failure is then raised later, by `sync` at the latest.

        Args:
            name: From a `Draft`.
            offset: 0 to start the file, or where one of its pieces ends.
            piece: The next bytes.

        Raises:
            FileNotFoundError: The staging place, or the file's earlier pieces, are gone.
        """

    @abstractmethod
    def sync(self, names: Collection[str]) -> None:
        """Make staged files survive a power cut, and be kept for the keeper.

        Args:
            names: The files that have changed.
        """

    @abstractmethod
    def publish(
        self,
        parts: Mapping[str, str],
        *,
        replacing: Collection[str] = (),
        version: int | None = None,
    ) -> None:
        """Make synced files appear, each whole and for good. It is safe to repeat.

        Args:
            parts: The name that each staged file gets, which may have folders in it. One that is
                gone was published before.
            replacing: Published files to remove first. One whose name is taken goes in that step.
            version: That of the committed checkpoint, by which an outdated copy can be told.

        Raises:
            RunError: A name is taken by a file with other content.
        """

    @abstractmethod
    def discard(self, names: Collection[str]) -> None:
        """Remove the staged files with these `names`, of which some may be gone already."""

    @abstractmethod
    def sweep(self, *, fresh: bool = False) -> None:
        """Remove what other owners staged, if no run holds it and it has no keeper. Never fails.

        Args:
            fresh: Whether this keeper has started over, so that its earlier files can go too.
        """

    @abstractmethod
    def close(self) -> None:
        """Let go of the staging place, and remove it unless it holds files."""


class Draft:
    """A new staged file, under a name that no other attempt has.

    Args:
        store: Where to stage it.
        prefix: The start of its name.
    """

    def __init__(self, store: PartStore, prefix: str = "") -> None:
        self.name = f"{prefix}{os.urandom(8).hex()}.tmp"
        self.size = 0
        self._store = store
        store.stage(self.name, 0, b"")

    def write(self, piece: bytes) -> None:
        """Add `piece` to the file."""
        self._store.stage(self.name, self.size, piece)
        self.size += len(piece)
