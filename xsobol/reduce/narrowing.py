"""Gives a lazy array narrower chunks by changing what it reads, where that wastes nothing."""

from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np

from xsobol.box_arrays import tile_of_grains
from xsobol.reduce.dask_insides import chunk_shape, replayed, sources
from xsobol.reduce.xarray_insides import is_contiguous
from xsobol.tiles import BoxReader, tile_shape


def largest_read(array: da.Array) -> int:
    """The bytes of the array's largest chunk, or of one that it was selected from."""
    reads = [
        prod(chunk_shape(array, name)) * source.dtype.itemsize for name, source in sources(array)
    ]
    return int(max([prod(array.chunksize) * array.itemsize, *reads]))


@dataclass(frozen=True)
class Boxes:
    """The reader behind an array of (iteration, run, *cells)."""

    reader: BoxReader
    like: da.Array

    @classmethod
    def behind(cls, array: da.Array) -> "Boxes | None":
        """None unless the array is a reader's first iterations, with at most a run axis added."""
        for name, source in sources(array):
            if isinstance(source, BoxReader):
                boxes, chunks = cls(source, array), chunk_shape(array, name)
                # Dask names a selection by what it selects from, and how.
                if name == array.name or (chunks and boxes._lazy(chunks, name).name == array.name):
                    return boxes
        return None

    @property
    def grain(self) -> list[int]:
        """Along the cell axes."""
        shape = self.like.shape[2:]
        grain = self.reader.grain[len(self.reader.shape) - len(shape) :]
        return [min(step, size) for step, size in zip(grain, shape)]

    def in_tiles(self, most_cells: int) -> da.Array:
        """The same values in chunks of all iterations and runs, by a whole number of grains."""
        tile = tile_of_grains(self.like.shape[2:], self.grain, most_cells)
        leading = self.like.shape[: len(self.reader.shape) - len(tile)]
        return self._lazy((*leading, *tile), f"read-tiles-{uuid4().hex}")

    def _lazy(self, chunks: tuple[Any, ...], name: str) -> da.Array:
        meta = np.empty((0,) * len(chunks), self.like.dtype)
        array = da.from_array(self.reader, chunks, name=name, fancy=False, meta=meta)
        array = array[: len(self.like)]
        return array if array.ndim == self.like.ndim else array[:, None]


def in_smaller_reads(array: da.Array, most_bytes: int) -> da.Array | None:
    """The same array, with the contiguous files behind it read so many bytes of a run at a time.

    xarray makes one chunk of such a file, however large. None if anything but plain selections
    and arithmetic lies between the files and the array.
    """
    if not any(is_contiguous(source) for _, source in sources(array)):
        return None
    return replayed(array, partial(_read_in_parts, most_bytes=most_bytes))


def _read_in_parts(source: Any, box: tuple[slice, ...], *, most_bytes: int) -> da.Array:
    """A chunk that is all of a contiguous source, in smaller chunks."""
    is_whole = all(part.indices(size) == (0, size, 1) for part, size in zip(box, source.shape))
    if not (is_whole and is_contiguous(source)):
        raise NotImplementedError("a source that has chunks of its own")
    chunks = tile_shape(source.shape, most_bytes // source.dtype.itemsize)
    meta = np.empty((0,) * len(chunks), source.dtype)
    return da.from_array(source, chunks, name=f"read-part-{uuid4().hex}", meta=meta)
