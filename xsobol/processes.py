"""Ends processes with all that they have started: by SIGTERM, and by SIGKILL if they stay."""

import time
from collections.abc import Iterable
from contextlib import suppress

import dask
import psutil
from dask.utils import parse_timedelta

_SECONDS_BETWEEN_LOOKS = 0.02


def seconds_to_clean_up() -> float:
    """By default, less than the 30 seconds that Slurm leaves us before its own SIGKILL."""
    return parse_timedelta(dask.config.get("xsobol.clean-up-time", "20 seconds"))


def end_processes(ids: Iterable[int], *, after: float = 0.0) -> None:
    """Return when all are gone. `after` is for those that may be acting on a signal already."""
    family = set()
    for pid in ids:
        with suppress(psutil.NoSuchProcess):
            family.add(psutil.Process(pid))
    family = _with_descendants(family)
    try:
        # What they start from here on is part of their cleaning up, and gets no SIGTERM.
        later = _wait_for(family, after)
        for process in sorted(family, key=_depth):
            with suppress(psutil.Error):
                process.terminate()
        family = _wait_for(later, seconds_to_clean_up())
    finally:
        for process in _with_descendants(family):
            with suppress(psutil.Error):
                process.kill()


def _depth(process: psutil.Process) -> int:
    """Parents are told first, or a script would take its child's end for a cue to go on."""
    try:
        return len(process.parents())
    except psutil.NoSuchProcess:
        return 0


def _wait_for(family: set[psutil.Process], seconds: float) -> set[psutil.Process]:
    """Give those that are left. It reaps none, since their owners want their exit codes."""
    deadline = time.monotonic() + seconds
    while (family := _with_descendants(family)) and time.monotonic() < deadline:
        time.sleep(_SECONDS_BETWEEN_LOOKS)
    return family


def _with_descendants(processes: set[psutil.Process]) -> set[psutil.Process]:
    living = set()
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process not in living and process.is_running():
                living |= {process, *process.children(recursive=True)}
    return set(filter(_is_alive, living))


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
