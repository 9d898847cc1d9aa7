"""Reads a box of a variable's stored numbers, in the quickest way that its layout allows.

The NetCDF library reads megabytes to open a file, and serves one thread at a time. An analysis
reads a part of every file for each tile, so it goes around the library where it can.
"""

import os
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from io import FileIO
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from xarray.backends.locks import HDF5_LOCK

from xsobol.decoding.run_result import Box

_MOST_BYTES_SKIPPED = 2**14
"""Reading over a gap of this size costs less than another call."""
_MOST_BYTES_BUFFERED = 2**24
_LEAST_BYTES_INFLATED = 2**16
"""HDF5's own loop over smaller chunks is quicker than ours."""
_DEFLATE, _SHUFFLE = 1, 2


class Placement(Protocol):
    """Where and how a variable's numbers lie."""

    @property
    def least_read_bytes(self) -> int: ...

    def read_into(self, path: Path, target: np.ndarray, box: Box) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Strided:
    """Uncompressed numbers at known places in the file."""

    offset: int
    strides: tuple[int, ...]
    dtype: np.dtype
    least_read_bytes = 2**18

    def read_into(self, path: Path, target: np.ndarray, box: Box) -> None:
        start = self.offset + sum([part.start * step for part, step in zip(box, self.strides)])
        # The fewest system calls, since after each a thread must wait for the GIL again.
        file = os.open(path, os.O_RDONLY | getattr(os, "O_BINARY", 0))
        try:
            self._read(file, start, target, self.strides)
        finally:
            os.close(file)

    def _read(self, file: int, start: int, target: np.ndarray, strides: tuple[int, ...]) -> None:
        span = self.dtype.itemsize + sum((n - 1) * step for n, step in zip(target.shape, strides))
        skipped = span - target.size * self.dtype.itemsize
        if not skipped and target.dtype == self.dtype and target.flags.c_contiguous:
            _fill(file, start, target)
        elif skipped <= _MOST_BYTES_SKIPPED * _rows(target) and span <= _MOST_BYTES_BUFFERED:
            _fill(file, start, buffer := np.empty(span, np.uint8))
            target[...] = np.ndarray(target.shape, self.dtype, buffer, strides=strides)
        elif len(target) == 1:
            self._read(file, start, target[0, ...], strides[1:])
        else:
            half = len(target) // 2
            self._read(file, start, target[:half], strides)
            self._read(file, start + half * strides[0], target[half:], strides)


def _rows(target: np.ndarray) -> int:
    """Into how many parts the box falls along its outermost axis of any extent."""
    return next((size for size in target.shape if size > 1), 1)


def _fill(file: int, start: int, target: np.ndarray) -> None:
    buffer = target.reshape(-1).view(np.uint8).data
    while buffer:
        if hasattr(os, "preadv"):
            count = os.preadv(file, [buffer], start)
        else:
            os.lseek(file, start, os.SEEK_SET)
            count = FileIO(file, closefd=False).readinto(buffer)
        if not count:
            raise ValueError("it is cut short")
        start, buffer = start + count, buffer[count:]


def dense_strides(shape: tuple[int, ...], itemsize: int) -> tuple[int, ...]:
    strides = [itemsize]
    for size in shape[:0:-1]:
        strides.insert(0, strides[0] * size)
    return tuple(strides[: len(shape)])


@dataclass(frozen=True, kw_only=True)
class Hdf5:
    """A chunked variable that h5py can read. Unlike netCDF4, it opens a file at little cost."""

    name: str
    filters: tuple[int, ...]
    chunk_bytes: int
    inflates: bool
    """Whether we inflate its chunks ourselves."""
    least_read_bytes = 2**19

    def read_into(self, path: Path, target: np.ndarray, box: Box) -> None:
        import h5py

        deflated = []
        with HDF5_LOCK, h5py.File(path, "r", rdcc_nbytes=0) as file:
            dataset = file[self.name]
            if not self.inflates:
                target[...] = dataset[box]
                return
            dtype, chunks = dataset.dtype, dataset.chunks
            for corner, part in _chunks_in(box, chunks):
                place = target[_from(part, [each.start for each in box])]
                stored = dataset.id.get_chunk_info_by_coord(corner)
                if (
                    stored.byte_offset is None or stored.filter_mask
                ):  # Unwritten, or left as it was.
                    place[...] = dataset[part]
                else:
                    content = dataset.id.read_direct_chunk(corner)[1]
                    deflated.append((place, _from(part, corner), content))
        # Outside the lock, so that threads share the work.
        for place, within, content in deflated:
            chunk = np.frombuffer(zlib.decompress(content, bufsize=self.chunk_bytes), np.uint8)
            if _SHUFFLE in self.filters:
                chunk = np.stack(list(chunk.reshape(dtype.itemsize, -1)), axis=1)
            place[...] = chunk.view(dtype).reshape(chunks)[within]


def _from(box: Box, corner: Sequence[int]) -> Box:
    return tuple(slice(part.start - at, part.stop - at) for part, at in zip(box, corner))


def _chunks_in(box: Box, chunks: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], Box]]:
    """The corner of each chunk that a box touches, and the part of the box that lies in it."""
    starts = [range(p.start - p.start % size, p.stop, size) for p, size in zip(box, chunks)]
    for corner in product(*starts):
        ends = zip(corner, chunks, box)
        yield corner, tuple(slice(max(at, p.start), min(at + n, p.stop)) for at, n, p in ends)


@dataclass(frozen=True, kw_only=True)
class Library:
    """Any other variable of a NetCDF-4 file."""

    name: str
    least_read_bytes = 2**23

    def read_into(self, path: Path, target: np.ndarray, box: Box) -> None:
        with open_library(path) as file:
            read_by_library(file[self.name], target, box)


def read_by_library(variable: Any, target: np.ndarray, box: Box) -> None:
    """One step at a time along the unlimited dims, unless only the first dim is one.

    Where a variable stops short of such a dim, the NetCDF library packs the values that it has
    at the start of the box, and so in other cells.
    """
    dims = variable.get_dims() if hasattr(variable, "get_dims") else ()
    unlimited = {axis for axis, dim in enumerate(dims) if dim.isunlimited()}
    stepped = unlimited if unlimited - {0} else set()
    steps = [
        [slice(i, i + 1) for i in range(part.start, part.stop)] if axis in stepped else [part]
        for axis, part in enumerate(box)
    ]
    for part in product(*steps):
        target[_from(part, [each.start for each in box]) or ...] = variable[part or ...]


@contextmanager
def open_library(path: Path) -> Iterator[Any]:
    """A NetCDF-4 file that gives its numbers as stored. The lock is xarray's, whom we may meet."""
    try:
        from netCDF4 import Dataset
    except ImportError:
        if not find_spec("h5netcdf"):
            raise ValueError("NetCDF-4 needs the netcdf extra") from None
        from h5netcdf.legacyapi import Dataset  # type: ignore[no-redef]
    with HDF5_LOCK, Dataset(str(path), "r") as file:
        if hasattr(type(file), "set_auto_maskandscale"):
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
        yield file


def hdf5_layouts(path: Path, shapes: dict[str, tuple[int, ...]]) -> dict[str, Placement]:
    """The layouts of these variables of a NetCDF-4 file."""
    try:
        import h5py
    except ImportError:
        return {name: Library(name=name) for name in shapes}
    with HDF5_LOCK, h5py.File(path, "r") as file:
        return {k: _own_layout(file, k, shape) or Library(name=k) for k, shape in shapes.items()}


def _own_layout(file: Any, name: str, shape: tuple[int, ...]) -> Strided | Hdf5 | None:
    """None unless the variable is plain in every way. The library reads all others."""
    import h5py

    group, _, own_name = name.rpartition("/")
    dataset = file.get(name)
    is_plain = (
        isinstance(dataset, h5py.Dataset)
        and dataset.id.fileno == file.id.fileno  # No link leads to another file.
        and not file.userblock_size
        and dataset.shape == shape  # NetCDF pads a variable that is shorter than its dim.
        and f"{group}/_nc4_non_coord_{own_name}" not in file  # Else this is a dim of its name.
        and dataset.id.get_type() == h5py.h5t.py_create(np.dtype(dataset.dtype.str))
    )
    if not is_plain:
        return None
    properties = dataset.id.get_create_plist()
    if properties.get_layout() == h5py.h5d.CONTIGUOUS:
        if properties.get_external_count() or (offset := dataset.id.get_offset()) is None:
            return None
        strides = dense_strides(shape, dataset.dtype.itemsize)
        return Strided(offset=offset, strides=strides, dtype=dataset.dtype)
    filters = tuple(properties.get_filter(i)[0] for i in range(properties.get_nfilters()))
    if not dataset.chunks or not all(map(h5py.h5z.filter_avail, filters)):
        return None
    chunk_bytes = int(np.prod(dataset.chunks)) * dataset.dtype.itemsize
    is_deflated = filters in ((_DEFLATE,), (_SHUFFLE, _DEFLATE))
    inflates = is_deflated and chunk_bytes >= _LEAST_BYTES_INFLATED
    return Hdf5(name=name, filters=filters, chunk_bytes=chunk_bytes, inflates=inflates)
