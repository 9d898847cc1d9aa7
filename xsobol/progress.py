"""Progress: a bar in a terminal or a notebook, and a line every few minutes in a batch log."""

import sys
import time
from importlib.util import find_spec
from threading import Event, Thread
from typing import Any, TextIO

import dask
from dask.utils import parse_timedelta

_UNITS = {"days": 86400, "hours": 3600, "minutes": 60}


def progress_bar(total: int | None, shown: bool | None, **options: Any) -> Any:
    """Use it with `with`, and call its `update`. By default a log gets lines in place of a bar.

    The options are `desc`, `unit` and `initial`, as tqdm has them.
    """
    options = {"unit": "run", **options}
    if shown is None and not is_watched():
        return LogLines(total, **options)
    if "ipykernel" in sys.modules and find_spec("ipywidgets"):
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm
    return tqdm(total=total, disable=shown is False, **options)


def is_watched() -> bool:
    """Whether a person is looking on, at a terminal or a notebook."""
    return "ipykernel" in sys.modules or sys.stderr.isatty()


def seconds_between_lines() -> float:
    usual = "20 seconds" if is_watched() else "3 minutes"
    return parse_timedelta(dask.config.get("xsobol.log-interval", usual))


def say(line: str) -> None:
    """Write a line to the log, with the time."""
    print(time.strftime("%F %T"), line, file=sys.stderr, flush=True)


def duration(seconds: float) -> str:
    for unit, length in _UNITS.items():
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} seconds" if seconds >= 1.5 else "a second"


class LogLines:
    """Stands in for a bar. A thread writes the lines, so they come during a long step too."""

    disable = True
    """As on a bar that is not drawn."""

    def __init__(
        self, total: int | None, *, unit: str, desc: str = "Progress", initial: int = 0, **_: Any
    ) -> None:
        self.total, self.unit, self.desc, self.n = total, unit, desc, initial
        self._started = time.monotonic()
        self._closed = Event()
        self._has_written = False

    def __enter__(self) -> "LogLines":
        Thread(target=self._write_until_closed, args=[seconds_between_lines()], daemon=True).start()
        return self

    def __exit__(self, *_: Any) -> None:
        self._closed.set()
        if self._has_written:
            say(str(self))

    def update(self, count: int = 1) -> None:
        self.n += count

    def write(self, line: str, file: TextIO | None = None) -> None:
        print(line, file=file or sys.stderr, flush=True)

    def _write_until_closed(self, interval: float) -> None:
        while not self._closed.wait(interval):
            self._has_written = True
            say(str(self))

    def __str__(self) -> str:
        count = f"{self.n:,}" if self.total is None else f"{self.n:,} of {self.total:,}"
        elapsed = duration(time.monotonic() - self._started)
        return f"{self.desc}: {count} {self.unit}s after {elapsed}."
