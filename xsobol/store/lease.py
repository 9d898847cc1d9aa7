"""Lets one writer at a time into a store, on any file system or object store.

A writer announces itself under a key of its own and then looks for others, so of two that arrive
together at least one sees the other. It checks that the key is still there before each
change, and so stops if it was taken for dead.
"""

import json
import os
import random
import socket
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from threading import Event, Thread
from typing import Any
from uuid import uuid4

import psutil

from xsobol.store.access import PatientStore
from xsobol.store.folder import UNFINISHED_SUFFIX

FOLDER = "runs/status"
"""Inside an array, where readers of Zarr do not look for members."""
PREFIX = "writer-"
EXPIRY_SECONDS = 60.0
_RENEWAL_SECONDS = 10.0
_ATTEMPTS = 4
_given_up: set[str] = set()
"""Keys that this process has released, but could not remove while the store was away."""


@dataclass(frozen=True)
class Lease:
    """The right to write to a store, for as long as its key is there."""

    store: PatientStore
    key: str

    def check(self) -> None:
        if self.store.has(self.key):
            return
        self.store.require_visible()
        raise ValueError(f"Another writer has taken over {self.store}, so this one has stopped.")

    def _announce(self) -> None:
        holder = {
            "host": socket.gethostname(),
            "processes": _process_table(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
            "renewed": time.time(),
        }
        self.store.write(self.key, json.dumps(holder).encode())

    def _rivals(self) -> list[dict[str, Any]]:
        """The other live writers. Dead ones are cleared away."""
        rivals = []
        for name in self.store.children(FOLDER):
            key = f"{FOLDER}/{name}"
            is_lease = name.startswith(PREFIX) and not name.endswith(UNFINISHED_SUFFIX)
            if is_lease and key != self.key and (content := self.store.read(key)) is not None:
                if key not in _given_up and (holder := _live_holder(content)):
                    rivals.append(holder)
                else:
                    self.store.remove(key)
        return rivals

    def _acquire(self) -> None:
        for attempt in range(_ATTEMPTS):
            time.sleep(random.SystemRandom().uniform(0, 0.1 * attempt))
            self._announce()
            if not (rivals := self._rivals()):
                return
            self.store.remove(self.key)
        raise ValueError(
            f"Another writer is using {self.store}: process {rivals[0]['pid']} on "
            f"{rivals[0]['host']}. Wait for it to end. If it has died, its claim lapses within "
            f"{EXPIRY_SECONDS:.0f} seconds."
        )

    def _renew_until(self, released: Event) -> None:
        while not released.wait(_RENEWAL_SECONDS):
            # Client libraries have errors of their own. The writer itself reports a broken store.
            with suppress(Exception):
                if self.store.has(self.key):
                    self._announce()

    def _remove_when_possible(self) -> None:
        while self.key in _given_up:
            time.sleep(_RENEWAL_SECONDS)
            with suppress(Exception):
                self.store.remove(self.key)
                _given_up.discard(self.key)


def _process_table() -> str | None:
    """Names the processes that this one can see. Containers that share a host name differ in it."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return None


def _live_holder(content: bytes) -> dict[str, Any] | None:
    try:
        holder = json.loads(content)
        return holder if _is_alive(holder) else None
    except (ValueError, KeyError, TypeError):  # Leases are written whole, so a crash left this one.
        return None


def _is_alive(holder: dict[str, Any]) -> bool:
    ours = _process_table()
    if holder["host"] != socket.gethostname() or holder.get("processes", ours) != ours:
        return time.time() - holder["renewed"] < EXPIRY_SECONDS
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@contextmanager
def sole_writer(store: PatientStore) -> Iterator[Lease]:
    lease, released = Lease(store, f"{FOLDER}/{PREFIX}{uuid4().hex}"), Event()
    renewal = Thread(target=lease._renew_until, args=[released], daemon=True)
    renewal.start()
    try:
        lease._acquire()
        yield lease
    finally:
        released.set()
        store.seconds_at_stake = 0
        renewal.join()
        try:
            store.remove(lease.key)
        except Exception:  # An earlier error matters more.
            _given_up.add(lease.key)
            Thread(target=lease._remove_when_possible, daemon=True).start()
