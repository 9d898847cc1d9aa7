"""Any Zarr store, as a study uses it: by whole keys, ranges and moves, and with patience."""

import asyncio
import errno
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import numpy as np
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.buffer import default_buffer_prototype
from zarr.storage import FsspecStore, ObjectStore

from xsobol.store.zarr_insides import copy_on_server, remove_file, sync

T = TypeVar("T")
Content = Callable[[], Iterable[bytes]]
"""Gives a key's bytes in parts, and gives them again if the write has to be repeated."""

PATIENCE_SECONDS = 20.0
_LONGEST_WAIT_SECONDS = 1800.0
_REQUESTS_AT_ONCE = 32
_MISTAKES = (ValueError, TypeError, LookupError, NotImplementedError, FileNotFoundError)
_NEED_THE_USER = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


class Range(NamedTuple):
    """Bytes of a key: all by default, and the last so many if `start` is negative."""

    key: str
    start: int = 0
    stop: int | None = None


class PatientStore(Store):
    """A store whose passing errors are retried, for longer the more work is at stake."""

    supports_writes = supports_deletes = supports_listing = True
    least_read_bytes = 2**22
    """The size of a read at which its fixed cost stops mattering."""

    def __init__(self, inner: Store) -> None:
        super().__init__(read_only=inner.read_only)
        self.inner = inner
        self.seconds_at_stake = 0.0
        """How long the model took to make what is being saved."""
        self._has_answered = False

    def __str__(self) -> str:
        return str(self.inner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PatientStore) and self.inner == other.inner

    def raise_stakes(self, seconds: float) -> None:
        self.seconds_at_stake = max(self.seconds_at_stake, seconds)

    def free_bytes(self) -> int | None:
        return None

    def _pause_after(self, error: Exception, waited: float) -> float:
        """The seconds until the next try. If there is to be none, the error is raised."""
        patience = min(self.seconds_at_stake, _LONGEST_WAIT_SECONDS)
        if not (isinstance(error, PermissionError) or getattr(error, "errno", 0) in _NEED_THE_USER):
            patience += PATIENCE_SECONDS
        # A store that has never answered has a wrong address or key, which no waiting mends.
        if waited >= patience or isinstance(error, _MISTAKES) or not self._has_answered:
            raise error
        return min(0.02 + waited / 2, 10.0)

    def _retried(self, call: Callable[[], T]) -> T:
        started = time.monotonic()
        while True:
            try:
                answer = call()
            except Exception as error:
                time.sleep(self._pause_after(error, time.monotonic() - started))
            else:
                self._has_answered = True
                return answer

    async def _awaited(self, call: Callable[..., Awaitable[T]], *arguments: Any) -> T:
        started = time.monotonic()
        while True:
            try:
                answer = await call(*arguments)
            except Exception as error:
                await asyncio.sleep(self._pause_after(error, time.monotonic() - started))
            else:
                self._has_answered = True
                return answer

    # What Zarr calls.

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        return await self._awaited(self.inner.get, key, prototype, byte_range)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await _together(self.get(key, prototype, part) for key, part in key_ranges)

    async def exists(self, key: str) -> bool:
        return await self._awaited(self._uncached().exists, key)

    async def set(self, key: str, value: Buffer) -> None:
        await self._awaited(self.inner.set, key, value)

    async def delete(self, key: str) -> None:
        if isinstance(self.inner, FsspecStore) and not self.read_only:
            await self._awaited(remove_file, self.inner, key)
        else:
            await self._awaited(self.inner.delete, key)

    async def delete_dir(self, prefix: str) -> None:
        if isinstance(self.inner, FsspecStore):
            keys = await _names(self.list_prefix, f"{prefix.rstrip('/')}/".lstrip("/"))
            await _together(map(self.delete, keys))
        else:
            await self._awaited(self.inner.delete_dir, prefix)

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return self._listed(self._uncached().list_prefix, prefix)

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return self._listed(self._uncached().list_dir, prefix)

    async def _listed(
        self, listing: Callable[[str], AsyncIterator[str]], prefix: str
    ) -> AsyncIterator[str]:
        for name in await self._awaited(_names, listing, prefix):
            yield name

    def _uncached(self) -> Store:
        if isinstance(self.inner, FsspecStore):
            self.inner.fs.invalidate_cache()
        return self.inner

    # What a study calls.

    def has(self, key: str) -> bool:
        return sync(self.exists(key))

    def require_visible(self) -> None:
        """Before a missing key is blamed on the store, see that the store itself is there."""
        if not self.has("zarr.json"):
            raise ValueError(
                f"A worker on {socket.gethostname()} cannot see the store {self}. Unless it has "
                "been moved or deleted, put it on a file system that all workers share, or in "
                "object storage."
            )

    def require_apart(self, names: Iterable[object]) -> None:
        """Refuse the names of a group's arrays if this store would take two of them for one."""
        seen: dict[str, str] = {}
        for name in map(str, names):
            twin = seen.setdefault(name.casefold(), name)
            if twin != name and self.has("ZARR.JSON"):
                raise ValueError(
                    f"The names {twin!r} and {name!r} differ only in case, which the disk of "
                    f"{self} ignores. Rename one of them."
                )

    def children(self, folder: str) -> list[str]:
        return [name for name in sync(_names(self.list_dir, folder)) if name]

    def keys_below(self, folder: str) -> list[str]:
        return sync(_names(self.list_prefix, f"{folder}/"))

    def read(self, key: str) -> bytes | None:
        (content,) = self.read_ranges([Range(key)])
        return None if content is None else content.tobytes()

    def read_ranges(self, ranges: Iterable[Range]) -> Iterator[np.ndarray | None]:
        """The bytes of each in turn, or None for a missing key."""
        remaining = iter(ranges)
        while wave := [(each.key, _request(each)) for each in islice(remaining, _REQUESTS_AT_ONCE)]:
            for buffer in sync(self.get_partial_values(default_buffer_prototype(), wave)):
                yield None if buffer is None else buffer.as_numpy_array()

    def write(self, key: str, content: bytes) -> None:
        self.write_all({key: lambda: [content]})

    def write_all(self, contents: Mapping[str, Content]) -> None:
        """Each key is replaced whole or not at all."""
        as_buffer = default_buffer_prototype().buffer.from_bytes
        buffers = {key: as_buffer(b"".join(content())) for key, content in contents.items()}
        sync(_together(self.set(key, buffer) for key, buffer in buffers.items()))

    def write_drafts(self, contents: Mapping[str, Content]) -> None:
        """Write keys that nobody reads until they have been moved."""
        self.write_all(contents)

    def move_all(self, targets: Mapping[str, str]) -> None:
        sync(_together(self._awaited(self._copy, *pair) for pair in targets.items()))
        sync(_together(map(self.delete, targets)))

    async def _copy(self, source: str, target: str) -> None:
        """On the server, where the store allows that."""
        inner = self.inner
        if isinstance(inner, ObjectStore):
            await inner.store.copy_async(source, target)
        elif isinstance(inner, FsspecStore) and {"s3", "gs", "abfs"} & {*inner.fs.protocol}:
            await copy_on_server(inner, source, target)
        elif (content := await inner.get(source, default_buffer_prototype())) is not None:
            await inner.set(target, content)
        else:
            raise FileNotFoundError(f"{self}/{source}")

    def remove(self, key: str) -> None:
        sync(self.delete(key))

    def remove_folder(self, folder: str) -> None:
        sync(_together(map(self.delete, self.keys_below(folder))))

    # Last, since its name hides the built-in from the annotations below it.
    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")


def _request(part: Range) -> ByteRequest | None:
    if part.start < 0:
        return SuffixByteRequest(-part.start)
    return None if part.stop is None else RangeByteRequest(part.start, part.stop)


async def _names(listing: Callable[[str], AsyncIterator[str]], prefix: str) -> list[str]:
    return [name async for name in listing(prefix)]


async def _together(requests: Iterable[Awaitable[Any]]) -> list[Any]:
    """All must end before an error is raised, or a write could outlive its task."""
    results = await asyncio.gather(*requests, return_exceptions=True)
    for result in results:
        if isinstance(result, BaseException):
            raise result
    return results
