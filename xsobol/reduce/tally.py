"""Lines of progress for a lazy result, which the user computes out of our sight."""

import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from threading import Lock
from typing import Any
from uuid import uuid4

from xsobol.active import active_client
from xsobol.progress import duration, say, seconds_between_lines

_TOPIC = "xsobol-progress"


@dataclass
class _Count:
    """The steps of one computation that are done."""

    started: float
    last_said: float
    done: int = 0


_counts: dict[str, _Count] = {}
_counting = Lock()


@dataclass
class Tally:
    """Each step of a graph passes its result through it. A cluster's workers tell the client."""

    total: int = 0
    name: str = field(default_factory=lambda: uuid4().hex)

    def __post_init__(self) -> None:
        if client := active_client():
            client.subscribe_topic(_TOPIC, _hear)

    def __call__(self, result: Any) -> Any:
        if distributed := sys.modules.get("distributed"):
            with suppress(ValueError):  # This is no worker.
                distributed.get_worker().log_event(_TOPIC, (self.name, self.total))
                return result
        _count(self.name, self.total)
        return result


def _hear(event: tuple[float, Any]) -> None:
    _count(*event[1])


def _count(name: str, total: int) -> None:
    now = time.monotonic()
    with _counting:
        count = _counts.setdefault(name, _Count(started=now, last_said=now))
        count.done += 1
        if count.done >= total:
            del _counts[name]
        if now - count.last_said >= seconds_between_lines():
            count.last_said = now
            elapsed = duration(now - count.started)
            say(f"Analysing: {count.done:,} of {total:,} steps after {elapsed}.")
