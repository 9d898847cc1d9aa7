"""Makes the threads of a process take turns at calling models, which may share any state."""

import os
import threading
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_locks: defaultdict[int, threading.Lock] = defaultdict(threading.Lock)
_depth = ContextVar("depth", default=0)
"""Dask hands it on to the threads of a compute."""

if hasattr(os, "register_at_fork"):  # The thread that holds a lock is not in the child.
    os.register_at_fork(after_in_child=_locks.clear)


def current_depth() -> int:
    """How many models this code is inside: 1 where a model itself calls `evaluate`."""
    return _depth.get()


@contextmanager
def turn(depth: int) -> Iterator[None]:
    """Each depth has a lock of its own, or an inner model would wait for the one around it."""
    depth = max(depth, current_depth())
    with _locks[depth]:
        before = _depth.set(depth + 1)
        try:
            yield
        finally:
            _depth.reset(before)
