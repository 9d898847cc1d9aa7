"""Gives a lazy array narrower chunks by changing what it reads, where that wastes nothing."""

import logging
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from math import prod
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.task_spec import Alias, DataNode, Task, TaskRef
from dask.utils import funcname

from xsobol.tiles import BoxReader, tile_shape

_SOURCE_PREFIX = "original-"
"""Dask keeps the argument of `from_array` under this and the array's name."""
_STEPS = {
    ("dask.array.chunk", "getitem"): operator.getitem,
    ("dask.array._shuffle", "_getitem"): lambda values, index: values[index[1]],
    ("dask.array.chunk", "astype"): lambda values, astype_dtype: values.astype(astype_dtype),
    ("dask.utils", "reshape"): lambda values, shape: values.reshape(shape),
    ("numpy", "transpose"): da.transpose,
    ("numpy", "where"): da.where,
}
"""Tasks of selections and arithmetic, by module and name, and how to do each to a lazy array."""

_log = logging.getLogger(__name__)


def _sources(array: da.Array) -> Iterator[tuple[str, Any]]:
    """Each object behind the array that `from_array` was given, with its lazy array's name."""
    for key, layer in array.dask.layers.items():
        if str(key).startswith(_SOURCE_PREFIX) and hasattr(layer.get(key), "dtype"):
            yield key.removeprefix(_SOURCE_PREFIX), layer[key]


def _chunk_shape(array: da.Array, name: str) -> tuple[int, ...]:
    """That of a lazy array behind this one, or nothing if Dask has not kept it."""
    described = getattr(array.dask.layers.get(name), "collection_annotations", None) or {}
    return described.get("chunksize", ())


def largest_read(array: da.Array) -> int:
    """The bytes of the array's largest chunk, or of one that it was selected from."""
    reads = [
        prod(_chunk_shape(array, name)) * source.dtype.itemsize for name, source in _sources(array)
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
        for name, source in _sources(array):
            if isinstance(source, BoxReader):
                boxes, chunks = cls(source, array), _chunk_shape(array, name)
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
        counts = [-(-size // step) for size, step in zip(self.like.shape[2:], self.grain)]
        grains = tile_shape(counts, most_cells // prod(self.grain))
        tile = [count * step for count, step in zip(grains, self.grain)]
        leading = self.like.shape[: len(self.reader.shape) - len(tile)]
        return self._lazy((*leading, *tile), f"read-tiles-{uuid4().hex}")

    def _lazy(self, chunks: tuple[Any, ...], name: str) -> da.Array:
        meta = np.empty((0,) * len(chunks), self.like.dtype)
        array = da.from_array(self.reader, chunks, name=name, fancy=False, meta=meta)
        array = array[: len(self.like)]
        return array if array.ndim == self.like.ndim else array[:, None]


class _NotDivisible(Exception):
    """Some task behind the array cannot be done a part at a time."""


def in_smaller_reads(array: da.Array, most_bytes: int) -> da.Array | None:
    """The same array, with the contiguous files behind it read so many bytes of a run at a time.

    xarray makes one chunk of such a file, however large. Each chunk's tasks are replayed on lazy
    arrays, so that Dask works out the parts. None if a task is no plain selection or arithmetic.
    """
    if not any(_is_contiguous(source) for _, source in _sources(array)):
        return None
    graph = dict(array.dask)

    @cache
    def value_of(key: Any) -> Any:
        node = graph[key]
        if isinstance(node, Alias):
            return value_of(node.target)
        if isinstance(node, tuple) and node and isinstance(node[0], str):
            return value_of(node)  # The older forms of an alias, and of a task.
        if isinstance(node, tuple) and node and callable(node[0]):
            return replay(node[0], [older_argument(each) for each in node[1:]], {})
        return argument(node)

    def older_argument(each: Any) -> Any:
        is_key = isinstance(each, tuple) and each and isinstance(each[0], str)
        return value_of(each) if is_key else each

    def argument(each: Any) -> Any:
        if isinstance(each, DataNode):
            return each.value
        if isinstance(each, TaskRef | Alias):
            if each.key not in graph or hasattr(each, "result"):  # A future, on a cluster.
                raise _NotDivisible(each)
            return value_of(each.target if isinstance(each, Alias) else each.key)
        if isinstance(each, Task):
            options = {name: argument(option) for name, option in each.kwargs.items()}
            return replay(each.func, [argument(part) for part in each.args], options)
        return each

    def replay(function: Callable[..., Any], arguments: list[Any], options: dict[str, Any]) -> Any:
        if function is da.core.getter:
            return _read_lazily(arguments[0], arguments[1], most_bytes)
        return _lazy_step(function)(*arguments, **options)

    chunks = np.empty(array.numblocks, object)
    try:
        for index in np.ndindex(array.numblocks):
            chunks[index] = value_of((array.name, *index))
        finer = da.block(chunks.tolist())
    except Exception as error:  # Whatever a lazy array cannot do, the whole chunks still can.
        _log.info("Large chunks are read whole, because of %r.", error)
        return None
    return finer if (finer.shape, finer.dtype) == (array.shape, array.dtype) else None


def _lazy_step(function: Callable[..., Any]) -> Callable[..., Any]:
    module = getattr(function, "__module__", None)
    if isinstance(function, np.ufunc) or module == "_operator":
        return function
    if step := _STEPS.get((str(module), funcname(function))):
        return step  # type: ignore[return-value]
    raise _NotDivisible(funcname(function))


def _read_lazily(source: Any, box: tuple[slice, ...], most_bytes: int) -> da.Array:
    """A chunk that is all of a contiguous source, in smaller chunks."""
    is_whole = all(part.indices(size) == (0, size, 1) for part, size in zip(box, source.shape))
    if not (is_whole and _is_contiguous(source)):
        raise _NotDivisible("a source that has chunks of its own")
    chunks = tile_shape(source.shape, most_bytes // source.dtype.itemsize)
    meta = np.empty((0,) * len(chunks), source.dtype)
    return da.from_array(source, chunks, name=f"read-part-{uuid4().hex}", meta=meta)


def _is_contiguous(source: Any) -> bool:
    """Whether xarray's wrappers hold a NetCDF variable that has no chunks to decompress."""
    while hasattr(source, "array"):
        source = source.array
    if not hasattr(source, "get_array"):
        return False
    variable = source.get_array()
    if hasattr(variable, "chunking"):
        return variable.chunking() in ("contiguous", None)
    return getattr(variable, "chunks", ()) is None
