"""How threads share the emulator's work, and its large matrices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock, Semaphore
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT

ItemT = TypeVar("ItemT")
ValueT = TypeVar("ValueT")

_MOST_THREADS = 8


def in_threads(work: Callable[[ItemT], ValueT], items: Iterable[ItemT]) -> list[ValueT]:
    """Local threads, as many as Dask would use. Items are drawn only as threads fall free."""
    threads = min(dask.config.get("num_workers", None) or CPU_COUNT, _MOST_THREADS)
    free, futures = Semaphore(threads), []
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            free.acquire()
            futures.append(pool.submit(work, item))
            futures[-1].add_done_callback(lambda _: free.release())
    return [future.result() for future in futures]


class LocalCache:
    """Values that each process makes once for all its threads. A pickled cache is empty.

    The matrices of a fit are far larger than what they are made from, so this keeps a graph small.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}
        self._locks: defaultdict[Hashable, Lock] = defaultdict(Lock)
        self._choosing = Lock()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return LocalCache, ()

    def get(self, key: Hashable, make: Callable[[], ValueT]) -> ValueT:
        with self._choosing:
            lock = self._locks[key]
        with lock:
            if key not in self._values:
                self._values[key] = make()
            return self._values[key]
