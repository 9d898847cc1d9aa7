"""Cuts an array of (iteration, run, *cells) into the pieces that tasks read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import dask.array as da
import numpy as np
from dask.graph_manipulation import clone
from dask.system import CPU_COUNT
from dask.task_spec import List, Task, TaskRef

from xsobol.design.labels import MODEL_TASK
from xsobol.tiles import split, tile_shape

PIECE_BYTES = 2**25
"""Small chunks are gathered up to this size, since sums can outweigh a few iterations."""
MOST_BYTES_HELD = 2**29
"""The most that one tile may keep in memory. A wider one is read in several passes."""
_MOST_CHUNKS_GATHERED = 256
_CELLS_IN_MEMORY = 1024

Tile = tuple[int, ...]


def _slices(sizes: Sequence[int]) -> list[slice]:
    return [slice(*bounds) for bounds in pairwise(accumulate(sizes, initial=0))]


@dataclass(frozen=True)
class Needs:
    state_bytes_per_cell: int
    all_iterations: bool
    """Whether a task must see all the iterations of its cells at once, as ranking does."""


class ArrayPieces:
    """Views of an array in memory, enough of them to keep all cores busy."""

    def __init__(self, array: np.ndarray, needs: Needs) -> None:
        self.array = array
        self.dependencies: list[da.Array] = []
        n, runs, *shape = array.shape
        most_cells = min(_CELLS_IN_MEMORY, 2 * PIECE_BYTES // needs.state_bytes_per_cell)
        if needs.all_iterations:
            most_cells = min(most_cells, PIECE_BYTES // (8 * n * runs))
        if needs.state_bytes_per_cell > n * runs * array.itemsize:
            # Sums that outweigh their data are too dear to merge, so split the cells instead.
            most_cells = min(most_cells, max(16, prod(shape) // (8 * CPU_COUNT)))
        self.cell_chunks = tuple(map(split, shape, tile_shape(shape, most_cells)))
        tiles = prod(map(len, self.cell_chunks))
        pieces = max(array.nbytes // (4 * PIECE_BYTES), min(4 * CPU_COUNT, array.size // 2**20), 1)
        spans = 1 if needs.all_iterations else -(-pieces // tiles)
        self.spans = _slices(split(n, -(-n // spans)))
        self._cells = [_slices(chunks) for chunks in self.cell_chunks]

    def source(self, span: int, tile: Tile, graph: dict[Any, Any], name: str) -> np.ndarray:
        cells = (slices[i] for slices, i in zip(self._cells, tile))
        return self.array[(self.spans[span], slice(None), *cells)]


class DaskPieces:
    """The chunks of a lazy array, gathered across runs, and cut where they are too wide."""

    def __init__(self, array: da.Array, needs: Needs) -> None:
        self.array = array
        n, runs = array.shape[:2]
        widest = [int(size) for size in array.chunksize[2:]]
        row_bytes = runs * array.itemsize
        most_cells = cells_per_pass = max(1, MOST_BYTES_HELD // needs.state_bytes_per_cell)
        if needs.all_iterations:
            most_cells = max(1, min(most_cells, PIECE_BYTES // (8 * n * runs)))
            cells_per_pass = max(most_cells, MOST_BYTES_HELD // (2 * n * row_bytes))
        strip = tile_shape(widest, most_cells)
        self._strips_per_pass = max(1, cells_per_pass // prod(strip))
        self._strips = [-(-size // step) for size, step in zip(widest, strip)]
        # Along each axis, for each tile: its chunk, its place in the chunk, and its cells there.
        self._parts = [
            [
                (chunk, place, cells)
                for chunk, size in enumerate(chunks)
                for place, cells in enumerate(_slices(split(size, step)))
            ]
            for chunks, step in zip(array.chunks[2:], strip)
        ]
        self.cell_chunks = tuple(tuple(c.stop - c.start for *_, c in axis) for axis in self._parts)

        least = n if needs.all_iterations else PIECE_BYTES / (row_bytes * prod(strip))
        most_chunks = n if needs.all_iterations else _MOST_CHUNKS_GATHERED
        self._groups = list(_gather(array.chunks[0], least, most_chunks))
        self.spans = _slices([sum(array.chunks[0][i] for i in group) for group in self._groups])

        # Copies of the graph let each pass read a chunk again, and so not hold on to it.
        layers = array.dask.layers
        rereadable = len(layers) > 1 and not any(
            str(name).startswith(MODEL_TASK) for name in layers
        )
        passes = -(-prod(self._strips) // self._strips_per_pass) if rereadable else 1
        self.dependencies = [array, *(clone(array, seed=i) for i in range(1, passes))]
        self._names = [copy.name for copy in self.dependencies]

    def source(self, span: int, tile: Tile, graph: dict[Any, Any], name: str) -> Any:
        parts = [axis[i] for axis, i in zip(self._parts, tile)]
        chunk = [part[0] for part in parts]
        is_cut = prod(self._strips) > 1
        strip = np.ravel_multi_index([part[1] for part in parts], self._strips) if is_cut else 0
        copy = self._names[strip // self._strips_per_pass % len(self._names)]

        def reference(iterations: int, runs: int) -> TaskRef:
            key: Any = (copy, iterations, runs, *chunk)
            if is_cut:
                whole, key = TaskRef(key), (f"cut-{name}", iterations, runs, *tile)
                graph[key] = Task(key, _cut, whole, (..., *(part[2] for part in parts)))
            return TaskRef(key)

        rows = [
            [reference(i, j) for j in range(self.array.numblocks[1])] for i in self._groups[span]
        ]
        return rows[0][0] if len(rows) == len(rows[0]) == 1 else List(*(List(*row) for row in rows))


def _gather(chunks: Sequence[int], least: float, most_chunks: int) -> Iterator[list[int]]:
    group, size = [], 0
    for i, length in enumerate(chunks):
        group.append(i)
        size += length
        if size >= least or len(group) == most_chunks or i == len(chunks) - 1:
            yield group
            group, size = [], 0


def _cut(chunk: np.ndarray, cells: tuple[Any, ...]) -> np.ndarray:
    return np.array(chunk[cells])  # A view would keep the whole chunk alive.


def as_block(source: Any) -> np.ndarray:
    """What `source` refers to, as one array of (iteration, run, cell)."""
    if isinstance(source, list):
        rows = [row[0] if len(row) == 1 else np.concatenate(row, axis=1) for row in source]
        source = rows[0] if len(rows) == 1 else np.concatenate(rows)
    if np.ma.isMaskedArray(source):
        source = np.where(source.mask, np.nan, source.data)
    return np.asarray(source).reshape(*source.shape[:2], -1)
