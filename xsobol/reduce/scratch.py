"""Parks wide chunks on disk, so that each is computed once and read back one tile at a time."""

import os
import shutil
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from threading import Lock
from typing import Any
from weakref import WeakValueDictionary, finalize

import dask
import numpy as np

Cells = tuple[slice, ...]

REMEDY = (
    "Name a larger folder with dask.config.set({'temporary-directory': folder}), or give the "
    "outputs narrower chunks where they are opened or made. open_runs does that for result files."
)


def folder() -> str:
    """Where scratch files go. It is made if need be, as Dask's workers make it."""
    path = str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())
    with suppress(OSError):  # Writing there will say why.
        os.makedirs(path, exist_ok=True)
    return path


def free_bytes() -> int:
    """The room for scratch files."""
    try:
        return shutil.disk_usage(folder()).free
    except OSError:
        return 0


class _File:
    """A file with no name, which goes with its last chunk and cannot outlive a crash."""

    def __init__(self) -> None:
        self.stream = tempfile.TemporaryFile(dir=folder())  # noqa: SIM115
        self.lock = Lock()
        finalize(self, self.stream.close)

    def append(self, values: np.ndarray) -> int:
        with self.lock:
            offset = self.stream.seek(0, 2)
            self.stream.write(values.data)
            self.stream.flush()
        return offset

    def read_into(self, values: np.ndarray, offset: int) -> None:
        with self.lock:
            self.stream.seek(offset)
            if self.stream.readinto(values.data) != values.nbytes:
                raise OSError(f"A scratch file in {folder()} was cut short.")


_files: WeakValueDictionary[Any, _File] = WeakValueDictionary()
_opening = Lock()


class Parked:
    """A chunk of (iteration, run, *cells) in a scratch file, with each tile's values together.

    `cuts` are the tiles' slices along each cell axis. Chunks of one `column` share a file.
    """

    def __init__(self, chunk: np.ndarray, cuts: Sequence[Sequence[slice]], column: Any) -> None:
        self.shape, self.dtype, self.cuts, self.column = chunk.shape, chunk.dtype, cuts, column
        self._offsets = np.empty([len(axis) for axis in cuts], np.int64)
        try:
            with _opening:
                self._file = _files[column] = _files.get(column) or _File()
            for place, cells in self._tiles():
                self._offsets[place] = self._file.append(np.ascontiguousarray(chunk[:, :, *cells]))
        except OSError as error:
            raise OSError(
                f"These outputs' chunks are too wide for memory, and could not be written to "
                f"{folder()} ({error}). {REMEDY}"
            ) from error

    def _tiles(self) -> Any:
        return zip(np.ndindex(self._offsets.shape), product(*self.cuts))

    def read_into(self, target: np.ndarray, place: tuple[int, ...]) -> None:
        """Fill the target with the tile at this place in the chunk."""
        in_place = target.flags.c_contiguous and target.dtype == self.dtype
        values = target if in_place else np.empty(target.shape, self.dtype)
        self._file.read_into(values, int(self._offsets[place]))
        if not in_place:
            target[...] = values

    def __reduce__(self) -> tuple[Any, ...]:
        # Another process cannot open the file, so it gets the values and parks them itself.
        chunk = np.empty(self.shape, self.dtype)
        for place, cells in self._tiles():
            self.read_into(chunk[:, :, *cells], place)
        return Parked, (chunk, self.cuts, self.column)
