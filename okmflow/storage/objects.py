"""Object stores, through obstore: S3 and its like, Google Cloud Storage and Azure."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache
from importlib.util import find_spec
from itertools import chain
from typing import TYPE_CHECKING, Any, Self, TypeVar

from okmflow.errors import missing_extra
from okmflow.storage.location import FileChanged, FileInfo, Location, StoreError
from okmflow.storage.object_errors import RangeError, explain
from okmflow.storage.retries import TransientError, retrying

if TYPE_CHECKING:
    from obstore import GetOptions, ListStream, ObjectMeta, PutMode, PutResult
    from obstore.store import AzureStore, GCSStore, S3Store

    Client = S3Store | GCSStore | AzureStore

T = TypeVar("T")

_VARIABLES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_PAGE = 1000  # the most keys that S3 lists in one reply
_PART_BYTES = 8 << 20
_PARTS_AT_ONCE = 4


@dataclass(frozen=True)
class ObjectLocation(Location):
    """An object, or a prefix. It holds no key and no connection, so it can be sent to a worker."""

    scheme: str
    bucket: str
    key: str

    @classmethod
    def parse(cls, scheme: str, rest: str) -> Self:
        """The key is taken as written, as the stores' own commands take it: `%20` is no space."""
        bucket, _, key = rest.partition("/")
        if scheme not in _VARIABLES:
            raise ValueError("write a path, or a URL with s3://, gs://, az:// or https://")
        if not re.fullmatch(r"[\w.-]+", bucket):
            raise ValueError(
                f"write {scheme}://BUCKET/PATH. Keys and the endpoint come from the "
                f"{_VARIABLES[scheme]}* variables"
            )
        if not find_spec("obstore"):
            raise missing_extra(f"a URL with {scheme}://", "s3")
        return cls(scheme, bucket, "") / key

    def __str__(self) -> str:
        return f"{self.scheme}://{self.bucket}/{self.key}".removesuffix("/")

    def __truediv__(self, key: str) -> Self:
        return replace(self, key="/".join(filter(None, f"{self.key}/{key}".split("/"))))

    def list(self, *, recursive: bool = False, hidden: bool = False) -> Iterator[FileInfo]:
        """With `hidden`, names that start with a dot are listed too."""
        start = len(self.key) + 1 if self.key else 0
        for found in self._below() if recursive else self._level()["objects"]:
            key = found["path"][start:]  # empty for the marker that consoles make for a folder
            if key and (hidden or "/." not in f"/{key}"):
                yield FileInfo(key, found["size"], _etag(found))

    def _level(self) -> Any:
        return self._request(lambda client: client.list_with_delimiter(self.key or None))

    def _below(self) -> Iterator["ObjectMeta"]:
        pages: ListStream[Any] | None = None
        last: str | None = None

        def next_page(client: "Client") -> Any:
            nonlocal pages
            # A stream that has failed is dropped, and another goes on after the last key.
            stream, pages = pages, None
            stream = stream or client.list(self.key or None, offset=last, chunk_size=_PAGE)
            page = next(stream, None)
            pages = stream
            return page

        while page := self._request(next_page):
            yield from page
            last = page[-1]["path"]

    def stat(self) -> FileInfo:
        try:
            found = self._request(lambda client: client.head(self.key))
        except TransientError:
            raise
        except OSError:  # only the reply to a GET says why
            found = self._request(lambda client: client.get(self.key).meta)
        return FileInfo(self.name, found["size"], _etag(found))

    def read(self, start: int = 0, end: int | None = None, *, version: str | None = None) -> bytes:
        options: GetOptions = {}
        if version:
            options["if_match"] = f'"{version.split()[0]}"'
        if end is not None:
            options["range"] = (start, max(end, start + 1))  # HTTP has no empty range
        elif start:
            options["range"] = {"offset": start}
        try:
            content, found = self._get(options)
        except RangeError:  # which some stores tell before they look at the version
            content, found = b"", self.stat().version
        if version and version.split()[0] != found.split()[0]:
            raise FileChanged(f"{self} has changed since it was listed")
        return content if end is None or end > start else b""

    def get(self) -> tuple[bytes, str]:
        """The whole object, and the version to give to `put_if`, in one request."""
        return self._get({})

    def _get(self, options: "GetOptions") -> tuple[bytes, str]:
        def get(client: "Client") -> tuple[bytes, str]:
            reply = client.get(self.key, options=options)
            version = self._version(reply.meta)
            return b"".join(reply.stream(0)), version  # one copy fewer than `bytes()` makes

        return self._request(get)

    def put_if(self, content: bytes | memoryview, version: str | None) -> str:
        """Write the object only if it is at `version`, or with None, only if there is none.

        When a reply is lost, the next attempt is refused because of the first. So an object that
        holds this very content counts as written, and rivals must write contents that differ.
        Deleting an object stops no writer: MinIO accepts any version for one that is missing.

        Returns:
            The new version.

        Raises:
            FileChanged: Another writer came first.
        """
        mode: PutMode = "create"
        if version is not None:
            etag, _, generation = version.partition(" ")
            mode = {"e_tag": f'"{etag}"', "version": generation}

        def attempt() -> str:
            with suppress(FileChanged, FileNotFoundError):
                return self._version(self._once(lambda c: c.put(self.key, content, mode=mode)))
            try:
                stored, found = self.get()
            except FileNotFoundError:
                stored, found = None, None
            if found and stored == content:
                return found
            if found == version:  # S3 refuses a put while a rival's is under way, which may fail
                raise TransientError(f"{self}: the store keeps refusing a conditional put")
            raise FileChanged(f"{self} has been changed by another writer")

        return retrying(attempt)

    def upload(self, pieces: Iterable[bytes]) -> None:
        rest, head, size = iter(pieces), [], 0
        for piece in rest:
            head.append(piece)
            if (size := size + len(piece)) > _PART_BYTES:
                self._upload_parts(chain(head, rest))
                return
        content = b"".join(head)
        self._request(lambda client: client.put(self.key, content, use_multipart=False))

    def _upload_parts(self, pieces: Iterator[bytes]) -> None:
        """The pieces cannot be had again, so only obstore retries here, one request at a time."""
        from obstore import open_writer

        mark = os.urandom(8).hex()
        writer = self._once(
            lambda _: open_writer(
                self._client(retries=10),
                self.key,
                attributes={"okmflow": mark},
                buffer_size=_PART_BYTES,
                max_concurrency=_PARTS_AT_ONCE,
            )
        )
        for piece in pieces:
            self._once(lambda _, piece=piece: writer.write(piece))  # type: ignore[misc]
        try:
            self._once(lambda _: writer.close())
        except OSError as error:
            # If the last reply was lost, the upload that obstore then completes again is gone.
            with suppress(OSError):
                found = self._request(lambda c: c.get(self.key, options={"head": True}).attributes)
                if found.get("okmflow") == mark:
                    return
            raise StoreError(f"the upload failed: {error}") from None

    def copy_to(self, target: "ObjectLocation") -> None:
        """Copy an object of up to 5 GB within its bucket, without fetching it."""
        self._request(lambda client: client.copy(self.key, target.key))

    def delete(self) -> None:
        self.delete_all([""])

    def delete_all(self, keys: Collection[str]) -> None:
        """Remove objects below this prefix, of which some may be gone, many in each request."""
        if paths := [(self / key).key for key in keys]:
            try:
                self._request(lambda client: client.delete(paths))
            except FileNotFoundError:  # only S3 goes on after a missing one
                for key in keys if len(keys) > 1 else ():
                    (self / key).delete()

    def sync(self) -> None:
        """An object is durable once it can be seen."""

    def _version(self, found: "ObjectMeta | PutResult") -> str:
        """Google's conditional put goes by a generation, and the others' by the ETag."""
        return f"{_etag(found)} {found['version']}" if self.scheme == "gs" else _etag(found)

    def _request(self, request: Callable[["Client"], T]) -> T:
        return retrying(lambda: self._once(request))

    def _once(self, request: Callable[["Client"], T]) -> T:
        from obstore.exceptions import BaseError

        try:
            return request(self._client())
        except (BaseError, OSError, ValueError) as error:
            failure = explain(error, str(self))
        raise failure  # out here, so that it does not keep obstore's error as its context

    def _client(self, retries: int = 0) -> "Client":
        names = [name for name in os.environ if name.startswith(_VARIABLES[self.scheme])]
        settings = frozenset((name, os.environ[name]) for name in names)
        return _connect(self.scheme, self.bucket, retries, settings)


@lru_cache(maxsize=32)
def _connect(scheme: str, bucket: str, retries: int, _settings: object) -> "Client":
    """obstore reads the environment itself, so `_settings` only tells when to connect anew."""
    from obstore.store import AzureStore, GCSStore, S3Store

    kinds: dict[str, type[Client]] = {"s3": S3Store, "gs": GCSStore, "az": AzureStore}
    return kinds[scheme](
        bucket,
        # Plain HTTP is used only where the user's endpoint says so.
        client_options={"allow_http": True, "timeout": "1h", "read_timeout": "60s"},
        retry_config={"max_retries": retries, "backoff": {"max_backoff": timedelta(seconds=5)}},
    )


def _etag(found: "ObjectMeta | PutResult") -> str:
    return (found["e_tag"] or "").strip('"')  # Azure's listings have no quotes
