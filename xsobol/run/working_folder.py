"""A model's working folder: one of its own for each run, or a watch on the one that it shares."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import xarray as xr

from xsobol.run_folders import RunFolders

_MOST_FILES_WATCHED = 10_000
_WRITTEN_BY_OTHERS = ("*.ipynb", "*.py", ".*", "__pycache__", "slurm-*", "dask-*")
"""Editors, batch systems and Dask save these while a run is under way."""
_MARKS_OF_OTHERS = ("runs/status/zarr.json", "pyvenv.cfg", "conda-meta")
"""A study, or a Python environment."""
_PATH_ARGUMENTS = {
    "open": 0,
    "os.rename": 1,
    "os.remove": 0,
    "shutil.rmtree": 0,
    "os.chdir": 0,
    "subprocess.Popen": 2,
}
"""Python's audit events that are watched, and where each has its path."""
_thread = threading.local()


def loaded(result: Any) -> Any:
    """A result that no longer leans on files, which the next run may overwrite."""
    if isinstance(result, xr.DataArray | xr.Dataset):
        with result:
            return result.load()
    if isinstance(result, dict):
        return {name: loaded(value) for name, value in result.items()}
    is_lazy = isinstance(result, np.memmap) or hasattr(result, "__dask_graph__")
    return np.array(result) if is_lazy else result


@dataclass(frozen=True)
class InOwnFolder:
    """The model, called in a new folder each time."""

    model: Callable[..., Any]
    folders: RunFolders

    def __call__(self, /, **inputs: Any) -> Any:
        with self.folders.new() as folder, chdir(folder.path):
            try:
                return loaded(self.model(**inputs))
            except (Exception, SystemExit) as error:
                if self.folders.workdir:
                    error.add_note(f"Its folder is {folder.path}.")
                raise

    def stop_runs(self) -> None:
        self.folders.close()


def call_and_watch(model: Callable[..., Any], inputs: Mapping[str, Any]) -> tuple[Any, set[str]]:
    """The model's result, and the files other than logs that it wrote where it worked.

    Python says which files it writes or removes. What compiled code and other programs write shows
    in the listings of the working folder, and of those in which the model starts a program.
    """
    _listen_to_python()
    here = Path.cwd()
    logs = {Path(file.path) for file in psutil.Process().open_files()}
    seen = _thread.seen = _Seen(listings={here: _listing(here)})
    try:
        result = loaded(model(**inputs))
    finally:
        _thread.seen = None
    logs |= {path for path, appends in seen.touched.items() if appends}
    changed = {
        path
        for folder, before in seen.listings.items()
        for path, state in _listing(folder).items()
        if before.get(path) != state and not any(map(path.match, _WRITTEN_BY_OTHERS))
    }
    written = {path for path in seen.touched if any(map(path.is_relative_to, seen.listings))}
    return result, {
        str(path.relative_to(here) if path.is_relative_to(here) else path)
        for path in (changed | written) - logs
        if "__pycache__" not in path.parts
    }


@dataclass(kw_only=True)
class _Seen:
    """What Python has said of a call that is being watched."""

    listings: dict[Path, dict[Path, tuple[int, int, int]]]
    """Of each folder that the model works in, from before it did."""
    touched: dict[Path, bool] = field(default_factory=dict)
    """Each file that it wrote or removed, and whether it only added to its end."""


def _listing(top: Path) -> dict[Path, tuple[int, int, int]]:
    states = {}
    for entry in islice(_entries(top), _MOST_FILES_WATCHED):
        with suppress(OSError):
            if entry.is_file():
                state = entry.stat()
                states[Path(entry.path)] = state.st_mtime_ns, state.st_size, state.st_ino
    return states


def _entries(top: Path) -> Iterator[os.DirEntry[str]]:
    """All that lie below a folder, the nearest first."""
    folders = deque([top])
    while folders:
        with suppress(OSError), os.scandir(folders.popleft()) as entries:
            for entry in entries:
                yield entry
                if entry.is_dir() and not _belongs_to_others(Path(entry.path)):
                    folders.append(Path(entry.path))


def _belongs_to_others(folder: Path) -> bool:
    is_marked = any(os.path.exists(folder / mark) for mark in _MARKS_OF_OTHERS)
    return is_marked or any(map(folder.match, _WRITTEN_BY_OTHERS))


@cache
def _listen_to_python() -> None:
    sys.addaudithook(_note_event)


def _note_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in _PATH_ARGUMENTS or (seen := getattr(_thread, "seen", None)) is None:
        return
    given = arguments[_PATH_ARGUMENTS[event]]
    is_in_open_folder = event == "os.remove" and arguments[1] not in (None, -1)
    if given is None or isinstance(given, int) or is_in_open_folder:
        return
    path = Path(os.path.abspath(os.fsdecode(given)))
    flags = arguments[2] if event == "open" else os.O_WRONLY
    if event in ("subprocess.Popen", "os.chdir"):
        if path not in seen.listings:
            seen.listings[path] = _listing(path)
    elif flags & (os.O_WRONLY | os.O_RDWR):
        seen.touched[path] = seen.touched.get(path, True) and bool(flags & os.O_APPEND)


class FolderWatch:
    """Whether several processes may call a model at once in one working folder.

    They may if a run writes no file there, or if two runs write none of the same name.
    """

    def __init__(self, *, needed: bool) -> None:
        self.is_open = needed
        """Whether another run must be made alone, and watched."""
        self.shared_files: set[str] = set()
        self._first: set[str] = set()

    def add(self, written: set[str]) -> None:
        if self.is_open:
            self.shared_files = self._first & written
            self.is_open = bool(written) and not self._first
            self._first = written
