"""How threads share the emulator's work, and its large matrices."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from threading import Lock
from typing import Any, TypeVar

import dask
from dask.system import CPU_COUNT

ItemT = TypeVar("ItemT")
ValueT = TypeVar("ValueT")

_MOST_THREADS = 8


def in_threads(work: Callable[[ItemT], ValueT], items: Iterable[ItemT]) -> list[ValueT]:
    """Local threads, as many as Dask would use, since the matrices are here."""
    threads = dask.config.get("num_workers", None) or CPU_COUNT
    pool = ThreadPoolExecutor(min(threads, _MOST_THREADS))
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)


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
