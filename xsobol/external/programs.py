"""Runs a program to its end, or stops it with its children."""

import errno
import os
import signal
import subprocess
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event

from xsobol.processes import end_processes

STDOUT, _STDERR = ".stdout", ".stderr"
_STDERR_BYTES_KEPT = 2000
_SECONDS_BUSY = 5.0
_SECONDS_TO_HEED_A_SIGNAL = 1.0
"""A terminal or a batch system signals the program as well as us."""


@dataclass(eq=False, kw_only=True)
class _Program:
    """One that this process has under way."""

    owner: str
    process: subprocess.Popen[bytes]
    was_stopped: bool = False
    has_ended: Event = field(default_factory=Event)


_under_way: set[_Program] = set()


def run_program(line: Sequence[str], folder: Path, *, owner: str, timeout: float | None) -> None:
    """Raises RuntimeError if it fails, and KeyboardInterrupt if it was interrupted or stopped."""
    process = _start(line, folder)
    program = _Program(owner=owner, process=process)
    try:
        _under_way.add(program)
        code = process.wait(timeout)
    except subprocess.TimeoutExpired:
        end_processes([process.pid])
        raise RuntimeError(f"The program timed out after {timeout:g} s, and was killed.") from None
    except BaseException:
        end_processes([process.pid], after=_SECONDS_TO_HEED_A_SIGNAL)
        raise
    finally:
        _under_way.discard(program)
        process.wait()
    if program.was_stopped:
        program.has_ended.wait()  # Its children may still need the folder.
    if code == -signal.SIGINT or program.was_stopped:
        raise KeyboardInterrupt
    if code:
        ending = f"was killed by signal {-code}" if code < 0 else f"ended with exit code {code}"
        raise RuntimeError(f"The program {ending}.")


def _start(line: Sequence[str], folder: Path) -> subprocess.Popen[bytes]:
    deadline = time.monotonic() + _SECONDS_BUSY
    with (folder / STDOUT).open("wb") as stdout, (folder / _STDERR).open("wb") as stderr:
        while True:
            try:
                return subprocess.Popen(
                    line, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                )
            except OSError as error:
                # Another thread's child holds a program that was just copied, until it starts.
                if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                    raise
                time.sleep(0.01)


def stop_programs(owner: str) -> None:
    programs = [program for program in _under_way.copy() if program.owner == owner]
    for program in programs:
        program.was_stopped = True
    try:
        end_processes(program.process.pid for program in programs)
    finally:
        for program in programs:
            program.has_ended.set()


def end_of_stderr(folder: Path) -> str:
    """A sentence to add to a message, or nothing."""
    with suppress(OSError), (folder / _STDERR).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _STDERR_BYTES_KEPT))
        if text := file.read().decode(errors="replace").strip():
            return f" Its stderr ends: {text}"
    return ""
